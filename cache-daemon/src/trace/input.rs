//! Undoes a trace's compression and text encoding, both recognised by content.

use std::io::{self, BufRead, BufReader, Cursor, ErrorKind, Read};

pub(super) type Input = Box<dyn Read + Send>;

/// Compressors that are recognised but not read, each with its magic number and its unpacker.
const FOREIGN: [(&[u8], &str, &str); 4] = [
    (b"\x1f\x8b", "gzip", "zcat"),
    (b"\xfd7zX", "xz", "xzcat"),
    (b"BZh9", "bzip2", "bzcat"),
    (b"PK\x03\x04", "zip", "unzip -p"),
];

/// The plain bytes of a trace, with UTF-16 turned to UTF-8.
pub(super) fn decode(input: Input) -> io::Result<Input> {
    let (mut start, mut input) = peek(input)?;
    // Parallel compressors begin with a skippable frame.
    if matches!(start[..], [0x28, 0xb5, 0x2f, 0xfd] | [0x50..=0x5f, 0x2a, 0x4d, 0x18]) {
        (start, input) = peek(Box::new(zstd::Decoder::new(input)?))?;
    }
    if let Some((_, name, unpack)) = FOREIGN.iter().find(|(magic, ..)| start.starts_with(magic)) {
        let advice = format!("it is packed with {name}; pipe it from `{unpack}` and name it as -");
        return Err(io::Error::new(ErrorKind::Unsupported, advice));
    }
    let unit: fn([u8; 2]) -> u16 = match start[..] {
        [0xff, 0xfe, 0, 0] | [0, 0, 0xfe, 0xff] => {
            return Err(io::Error::new(ErrorKind::Unsupported, "it is UTF-32; save it as UTF-8"));
        }
        [0xff, 0xfe, ..] | [1..=0x7f, 0, 1..=0x7f, 0] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, 0, 1..=0x7f] => u16::from_be_bytes,
        _ => return Ok(input),
    };
    Ok(Box::new(Utf16 { input: BufReader::new(input), unit, decoded: Cursor::default() }))
}

/// The first four bytes, and a stream that still begins with them.
fn peek(mut input: Input) -> io::Result<(Vec<u8>, Input)> {
    let mut start = Vec::new();
    input.by_ref().take(4).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(input))))
}

struct Utf16 {
    input: BufReader<Input>,
    unit: fn([u8; 2]) -> u16,
    decoded: Cursor<Vec<u8>>,
}

impl Utf16 {
    fn next_unit(&mut self) -> io::Result<Option<u16>> {
        if self.input.fill_buf()?.is_empty() {
            return Ok(None);
        }
        let mut bytes = [0; 2];
        self.input.read_exact(&mut bytes)?;
        Ok(Some((self.unit)(bytes)))
    }

    fn decode_more(&mut self) -> io::Result<()> {
        let mut units = Vec::new();
        while let Some(unit) = self.next_unit()? {
            units.push(unit);
            let opens_pair = (0xd800..0xdc00).contains(&unit);
            if units.len() > 4096 + usize::from(opens_pair) {
                break;
            }
        }
        self.decoded = Cursor::new(String::from_utf16_lossy(&units).into_bytes());
        Ok(())
    }
}

impl Read for Utf16 {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.decoded.fill_buf()?.is_empty() {
            self.decode_more()?;
        }
        self.decoded.read(buffer)
    }
}

/// Says why a trace could not be read, and what to do.
pub(super) fn explain(error: &io::Error) -> String {
    let advice = match error.kind() {
        ErrorKind::Unsupported => return error.to_string(),
        ErrorKind::NotFound => "check the path",
        ErrorKind::PermissionDenied => "check its permissions",
        ErrorKind::IsADirectory => "name the trace files in it",
        _ => "it may be damaged or cut short, so copy or record it again",
    };
    format!("cannot read the trace: {error}; {advice}")
}
