//! The cells of a line, and the numbers in them.

use std::borrow::Cow;

use super::quoted;
use crate::units::SECOND_NS;

pub(super) const DELIMITERS: [u8; 5] = *b",;\t| ";

/// A comment, or a row with nothing in its cells. 0x1a ends a file from DOS.
pub(super) fn is_filler(line: &[u8]) -> bool {
    let is_blank = |byte: &u8| DELIMITERS.contains(byte) || b"\"\x1a".contains(byte);
    // `#N/A` and `#REF!` are a spreadsheet's broken cells.
    let is_comment = line.starts_with(b"#") && !line.get(1).is_some_and(u8::is_ascii_uppercase);
    is_comment || line.iter().all(is_blank)
}

/// A title has words, and a request mostly numbers.
pub(super) fn is_mostly_numbers(line: &[u8]) -> bool {
    let parts = line.split(|byte| DELIMITERS.contains(byte) || *byte == b'"');
    let parts = parts.filter(|part| !part.is_empty());
    let is_number = |part: &&[u8]| part.iter().all(|&byte| byte.is_ascii_digit() || byte == b'.');
    let numbers = parts.clone().filter(is_number).count();
    numbers >= 2 && 2 * numbers >= parts.count()
}

/// The first word, and the text after it.
pub(super) fn first_word(text: &[u8]) -> (&[u8], &[u8]) {
    let text = text.trim_ascii_start();
    text.split_at(text.iter().position(u8::is_ascii_whitespace).unwrap_or(text.len()))
}

/// The first words, which are empty beyond the text's end, and the text after them.
pub(super) fn words<const COUNT: usize>(mut text: &[u8]) -> ([&[u8]; COUNT], &[u8]) {
    let words = [(); COUNT].map(|()| {
        let word;
        (word, text) = first_word(text);
        word
    });
    (words, text)
}

/// The value of a cell such as `0x1F00`.
pub(super) fn hexadecimal(cell: &[u8]) -> Option<u64> {
    let [b'0', b'x' | b'X', digits @ ..] = cell else { return None };
    u64::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()
}

/// The value of a cell of digits alone, if it surely fits.
#[inline]
pub(super) fn digits(cell: &[u8]) -> Option<u64> {
    let add =
        |value: u64, byte: &u8| byte.is_ascii_digit().then(|| value * 10 + u64::from(byte - b'0'));
    (1..20).contains(&cell.len()).then(|| cell.iter().try_fold(0, add))?
}

pub(super) fn number(cell: &[u8], column: &str, unit: &str) -> Result<u64, String> {
    if let Some(value) = digits(cell) {
        return Ok(value);
    }
    let text = String::from_utf8_lossy(cell);
    let text = text.trim();
    // Spreadsheets add two decimals. Three zeroes may be a group of thousands, so they are refused.
    let whole = [".0", ".00", ",0", ",00"].iter().find_map(|zeroes| text.strip_suffix(zeroes));
    whole.unwrap_or(text).parse().map_err(|_| {
        format!("{}; write a whole number of {unit}, in digits alone", bad_number(cell, column))
    })
}

/// Seconds with a decimal point or comma, as nanoseconds.
pub(super) fn seconds_as_ns(cell: &[u8], column: &str) -> Result<u64, String> {
    decimal_as_ns(cell, column, SECOND_NS, "seconds")
}

/// `unit_ns` is at most a second.
pub(super) fn decimal_as_ns(
    cell: &[u8],
    column: &str,
    unit_ns: u64,
    unit: &str,
) -> Result<u64, String> {
    let mut parts = cell.splitn(2, |byte| b".,".contains(byte));
    let (whole, fraction) = (parts.next().unwrap_or_default(), parts.next().unwrap_or(b"0"));
    let parse = || {
        let (kept, beyond) = fraction.split_at(fraction.len().min(9));
        let fraction_ns = digits(kept)? * 10u64.pow(9 - kept.len() as u32) * unit_ns / SECOND_NS;
        let time_ns = digits(whole)?.saturating_mul(unit_ns).saturating_add(fraction_ns);
        beyond.iter().all(u8::is_ascii_digit).then_some(time_ns)
    };
    parse().ok_or_else(|| format!("{}; write {unit}, like 12.5", bad_number(cell, column)))
}

fn bad_number(cell: &[u8], column: &str) -> String {
    let text = String::from_utf8_lossy(cell);
    let found = if text.trim().is_empty() { "missing".to_owned() } else { quoted(cell) };
    let is_rounded = text.contains(['e', 'E']) && text.replace(',', ".").parse::<f64>().is_ok();
    let cause = if is_rounded { ", which a spreadsheet may have rounded" } else { "" };
    format!("{column} is {found}{cause}")
}

/// The cells of one line, trimmed and unquoted. A cell cannot span lines.
pub(super) struct Cells<'a> {
    rest: Option<&'a [u8]>,
    delimiter: u8,
}

impl<'a> Cells<'a> {
    pub(super) fn new(line: &'a [u8], delimiter: u8) -> Self {
        Self { rest: Some(line), delimiter }
    }

    /// Takes the text up to the next delimiter.
    fn plain(&mut self, text: &'a [u8]) -> &'a [u8] {
        let end = text.iter().position(|&byte| byte == self.delimiter);
        self.rest = end.map(|end| &text[end + 1..]);
        text[..end.unwrap_or(text.len())].trim_ascii()
    }

    /// Takes a cell whose opening quote has been read.
    fn quoted(&mut self, mut text: &'a [u8]) -> Result<Cow<'a, [u8]>, String> {
        let mut cell = Vec::new();
        while let Some(quote) = memchr::memchr(b'"', text) {
            cell.extend_from_slice(&text[..quote]);
            text = &text[quote + 1..];
            if let Some(after_doubled_quote) = text.strip_prefix(b"\"") {
                cell.push(b'"');
                text = after_doubled_quote;
            } else if self.plain(text).is_empty() {
                return Ok(Cow::Owned(cell.trim_ascii().to_vec()));
            } else {
                break;
            }
        }
        Err("the double quotes do not pair up; close each quoted cell on its own line".to_owned())
    }
}

impl<'a> Iterator for Cells<'a> {
    type Item = Result<Cow<'a, [u8]>, String>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let mut text = self.rest.take()?;
        while let [b' ', rest @ ..] = text {
            text = rest;
        }
        Some(match text {
            [b'"', rest @ ..] => self.quoted(rest),
            _ => Ok(Cow::Borrowed(self.plain(text))),
        })
    }
}
