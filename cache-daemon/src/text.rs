//! Text as people save it: UTF-8 or UTF-16, with or without a byte-order mark.
//! And names from outside, made safe to show.

use std::io::{self, BufRead, Chain, Cursor, ErrorKind, Read};

const UTF16_CHUNK_BYTES: u64 = 16 << 10;

/// A stream that still begins with the bytes that were looked at.
pub type Peeked<R> = Chain<Cursor<Vec<u8>>, R>;

/// Up to `count` bytes from the start of a stream, and the whole stream.
pub fn peek<R: Read>(mut input: R, count: u64) -> io::Result<(Vec<u8>, Peeked<R>)> {
    let mut start = Vec::new();
    input.by_ref().take(count).read_to_end(&mut start)?;
    Ok((start.clone(), Cursor::new(start).chain(input)))
}

/// A control character, or one that breaks the line or changes the direction of writing.
pub fn can_steer(character: char) -> bool {
    character.is_control() || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// A name from outside, with what could steer a terminal spelt out as escapes.
pub fn printable(name: &str) -> String {
    let mut text = String::new();
    for character in name.chars() {
        if can_steer(character) {
            text.extend(character.escape_default());
        } else {
            text.push(character);
        }
    }
    text
}

/// A whole file as text. The error gives the line, the cause and the next step.
pub fn to_string(bytes: &[u8]) -> Result<String, String> {
    let mut decoded = Vec::new();
    let result = Decoder::new(bytes).and_then(|mut decoder| decoder.read_to_end(&mut decoded));
    let valid = decoded.utf8_chunks().next().map_or("", |chunk| chunk.valid());
    let text = valid.split('\0').next().unwrap_or_default();
    let problem = match result {
        Ok(length) if length == text.len() => return Ok(text.to_owned()),
        Ok(_) => "the file is not UTF-8 text; save it as UTF-8".to_owned(),
        Err(error) => error.to_string(),
    };
    Err(format!("line {}: {problem}", text.split('\n').count()))
}

/// Drops a byte-order mark and turns UTF-16 to UTF-8. Any other bytes pass unchecked.
///
/// Its own errors are [`ErrorKind::Unsupported`], and say what to do.
pub struct Decoder<R> {
    input: Peeked<R>,
    utf16: Option<Utf16>,
}

impl<R: Read> Decoder<R> {
    pub fn new(input: R) -> io::Result<Self> {
        let (start, mut input) = peek(input, 4)?;
        let (little, big) = (Utf16::new(u16::from_le_bytes), Utf16::new(u16::from_be_bytes));
        let (mark_bytes, utf16) = match start[..] {
            [0xff, 0xfe, 0, 0] | [0, 0, 0xfe, 0xff] => return Err(refusal("UTF-32")),
            [0xef, 0xbb, 0xbf, ..] => (3, None),
            [0xff, 0xfe, ..] => (2, Some(little)),
            [0xfe, 0xff, ..] => (2, Some(big)),
            [1..=0x7f, 0, 1..=0x7f, 0] => (0, Some(little)),
            [0, 1..=0x7f, 0, 1..=0x7f] => (0, Some(big)),
            _ => (0, None),
        };
        input.get_mut().0.set_position(mark_bytes);
        Ok(Self { input, utf16 })
    }
}

impl<R: Read> Read for Decoder<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Some(utf16) = &mut self.utf16 else { return self.input.read(buffer) };
        if utf16.decoded.fill_buf()?.is_empty() {
            utf16.decode_more(&mut self.input)?;
        }
        utf16.decoded.read(buffer)
    }
}

fn refusal(what: &str) -> io::Error {
    io::Error::new(ErrorKind::Unsupported, format!("the file is {what}; save it as UTF-8"))
}

struct Utf16 {
    unit: fn([u8; 2]) -> u16,
    /// Half of a pair, or a fault that is reported once the text before it has been read.
    undecoded: Vec<u8>,
    decoded: Cursor<Vec<u8>>,
}

impl Utf16 {
    fn new(unit: fn([u8; 2]) -> u16) -> Self {
        Self { unit, undecoded: Vec::new(), decoded: Cursor::default() }
    }

    fn decode_more(&mut self, input: impl Read) -> io::Result<()> {
        let room_bytes = UTF16_CHUNK_BYTES - self.undecoded.len() as u64;
        input.take(room_bytes).read_to_end(&mut self.undecoded)?;
        let units = self.undecoded.as_chunks().0.iter().map(|&pair| (self.unit)(pair));
        let text: String = char::decode_utf16(units).map_while(Result::ok).collect();
        if text.is_empty() && !self.undecoded.is_empty() {
            return Err(refusal("UTF-16 that is damaged or cut short"));
        }
        self.undecoded.drain(..2 * text.encode_utf16().count());
        self.decoded = Cursor::new(text.into_bytes());
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
        text.encode_utf16().flat_map(bytes).collect()
    }

    #[test]
    fn every_encoding_gives_the_same_text() {
        // Long enough for a pair to straddle two chunks.
        let text = "name = é\u{1f4be}\r\n".repeat(3000) + "x" + &"\u{1f4be}".repeat(9000);
        for text_as_saved in [text.clone(), format!("\u{feff}{text}")] {
            let [little, big] =
                [u16::to_le_bytes, u16::to_be_bytes].map(|order| utf16(&text_as_saved, order));
            for bytes in [little, big, text_as_saved.into_bytes()] {
                assert_eq!(to_string(&bytes).as_ref(), Ok(&text));
            }
        }
        assert_eq!(to_string(b""), Ok(String::new()));
    }

    #[test]
    fn what_is_no_text_is_refused_with_its_line() {
        let start = utf16("\u{feff}a\nb", u16::to_le_bytes);
        for (bytes, message) in [
            (b"a\nb\ncaf\xe9\n".to_vec(), "line 3: the file is not UTF-8"),
            (b"ab\n\0".to_vec(), "line 2: the file is not UTF-8"),
            (b"\xff\xfe\0\0a\0\0\0".to_vec(), "line 1: the file is UTF-32"),
            ([&start[..], b"c"].concat(), "line 2: the file is UTF-16 that is damaged"),
            ([&start[..], b"\0\xd8c\0"].concat(), "line 2: the file is UTF-16 that is damaged"),
        ] {
            let error = to_string(&bytes).unwrap_err();
            assert!(error.starts_with(message), "{error}");
        }
    }
}
