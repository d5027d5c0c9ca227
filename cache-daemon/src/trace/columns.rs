//! The project's own CSV format: finds the columns in a header, and reads rows by them.

use std::borrow::Cow;

use super::{HEADER, quoted};
use crate::model::access::Op;

const DELIMITERS: [u8; 5] = *b",;\t| ";
const NAMES: [&str; 6] = ["time_us", "op", "offset", "length", "disk", "category"];
const REQUIRED: usize = 4;

/// One request as its line spells it.
pub(super) struct Row<'a> {
    pub time_us: u64,
    pub op: Op,
    pub offset_bytes: u64,
    pub length_bytes: u64,
    pub disk: Option<Cow<'a, [u8]>>,
    pub category: Cow<'a, [u8]>,
}

#[derive(Debug, PartialEq)]
pub(super) struct Columns {
    delimiter: u8,
    /// For each column, its index in `NAMES`. Other columns are ignored.
    roles: Vec<Option<usize>>,
    has_disk: bool,
    /// Just the required columns, in order, with commas.
    is_plain: bool,
}

impl Columns {
    /// `None` if the line is not a header, and an error if it is a faulty one.
    pub(super) fn from_header(line: &[u8]) -> Result<Option<Self>, String> {
        let line = without_byte_order_mark(line);
        let line = line.strip_prefix(b"#").unwrap_or(line);
        let mut problem = None;
        for delimiter in DELIMITERS {
            let cells = Cells { rest: Some(line), delimiter };
            let roles: Vec<Option<usize>> = cells.map(|cell| role_of(&cell.ok()?)).collect();
            let count = |role: usize| roles.iter().filter(|&&other| other == Some(role)).count();
            let missing = (0..REQUIRED).find(|&role| count(role) == 0);
            let repeated = (0..NAMES.len()).find(|&role| count(role) > 1);
            let fault = match (missing, repeated) {
                (None, None) => {
                    let has_disk = count(REQUIRED) == 1;
                    let is_plain = delimiter == b',' && roles == [0, 1, 2, 3].map(Some);
                    return Ok(Some(Self { delimiter, roles, has_disk, is_plain }));
                }
                (None, Some(role)) => format!("has two columns named {}", NAMES[role]),
                (Some(role), _) => format!("has no column named {}", NAMES[role]),
            };
            // A title may well mention a column or two.
            if (0..REQUIRED).filter(|&role| count(role) > 0).count() >= REQUIRED - 1 {
                problem.get_or_insert(format!("the header {fault}; it needs each of {HEADER}"));
            }
        }
        problem.map_or(Ok(None), Err)
    }

    pub(super) fn has_disk(&self) -> bool {
        self.has_disk
    }

    /// `None` for a line that holds no request: a blank row, a comment or the header again.
    #[inline]
    pub(super) fn row<'a>(&self, line: &'a [u8]) -> Result<Option<Row<'a>>, String> {
        if self.is_plain
            && let Some(row) = plain_row(line)
        {
            return Ok(Some(row));
        }
        self.request(line).map(Some).or_else(|problem| {
            let repeats_header = Self::from_header(line).ok().flatten().as_ref() == Some(self);
            if is_filler(line) || repeats_header { Ok(None) } else { Err(problem) }
        })
    }

    fn request<'a>(&self, line: &'a [u8]) -> Result<Row<'a>, String> {
        let mut cells: [Cow<'a, [u8]>; NAMES.len()] = Default::default();
        for (index, cell) in (Cells { rest: Some(line), delimiter: self.delimiter }).enumerate() {
            let cell = cell?;
            match self.roles.get(index) {
                Some(&Some(role)) => cells[role] = cell,
                None if !cell.is_empty() => {
                    return Err(format!(
                        "the row has more cells than the header's {}; write numbers without \
                         separators, and put names in double quotes",
                        self.roles.len()
                    ));
                }
                _ => {}
            }
        }
        let [time, op, offset, length, disk, category] = cells;
        Ok(Row {
            time_us: number(&time, "time_us", "microseconds")?,
            op: operation(&op)?,
            offset_bytes: number(&offset, "offset", "bytes")?,
            length_bytes: number(&length, "length", "bytes")?,
            disk: self.has_disk.then_some(disk),
            category,
        })
    }
}

/// A short cut for a row such as `0,R,4096,512`.
#[inline]
fn plain_row(line: &[u8]) -> Option<Row<'static>> {
    let (time_us, [b',', op @ (b'R' | b'W'), b',', rest @ ..]) = digits(line)? else { return None };
    let (offset_bytes, [b',', rest @ ..]) = digits(rest)? else { return None };
    let (length_bytes, []) = digits(rest)? else { return None };
    let op = if *op == b'R' { Op::Read } else { Op::Write };
    Some(Row { time_us, op, offset_bytes, length_bytes, disk: None, category: Cow::Borrowed(b"") })
}

/// The number that the text starts with, if it surely fits, and the rest of the text.
#[inline]
fn digits(text: &[u8]) -> Option<(u64, &[u8])> {
    let (mut value, mut rest) = (0u64, text);
    while let [digit @ b'0'..=b'9', after @ ..] = rest {
        value = value.wrapping_mul(10).wrapping_add(u64::from(digit - b'0'));
        rest = after;
    }
    (1..20).contains(&(text.len() - rest.len())).then_some((value, rest))
}

fn without_byte_order_mark(line: &[u8]) -> &[u8] {
    line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line)
}

/// A comment, or a row with nothing in its cells. 0x1a ends a file from DOS.
pub(super) fn is_filler(line: &[u8]) -> bool {
    let line = without_byte_order_mark(line);
    let is_blank = |byte: &u8| DELIMITERS.contains(byte) || b"\"\x1a".contains(byte);
    // `#N/A` and `#REF!` are a spreadsheet's broken cells.
    let is_comment = line.starts_with(b"#") && !line.get(1).is_some_and(u8::is_ascii_uppercase);
    is_comment || line.iter().all(is_blank)
}

fn role_of(cell: &[u8]) -> Option<usize> {
    let name = String::from_utf8_lossy(cell).trim().to_ascii_lowercase().replace([' ', '-'], "_");
    NAMES.iter().position(|&known| known == name)
}

fn operation(cell: &[u8]) -> Result<Op, String> {
    match cell {
        b"R" | b"r" => Ok(Op::Read),
        b"W" | b"w" => Ok(Op::Write),
        _ => match String::from_utf8_lossy(cell).trim().to_ascii_lowercase().as_str() {
            "r" | "read" => Ok(Op::Read),
            "w" | "write" => Ok(Op::Write),
            "d" | "discard" | "trim" => Ok(Op::Discard),
            _ => Err(format!("op is {}; write R, W or D (discard)", quoted(cell))),
        },
    }
}

fn number(cell: &[u8], column: &str, unit: &str) -> Result<u64, String> {
    if let Some((value, [])) = digits(cell) {
        return Ok(value);
    }
    let text = String::from_utf8_lossy(cell);
    let text = text.trim();
    // Spreadsheets add two decimals. Three zeroes may be a group of thousands, so they are refused.
    let whole = [".0", ".00", ",0", ",00"].iter().find_map(|zeroes| text.strip_suffix(zeroes));
    whole.unwrap_or(text).parse().map_err(|_| {
        let found = if text.is_empty() { "missing".to_owned() } else { quoted(cell) };
        let is_rounded = text.contains(['e', 'E']) && text.parse::<f64>().is_ok();
        let cause = if is_rounded { ", which a spreadsheet may have rounded" } else { "" };
        format!("{column} is {found}{cause}; write a whole number of {unit}, in digits alone")
    })
}

/// The cells of one line, trimmed and unquoted. A cell cannot span lines.
struct Cells<'a> {
    rest: Option<&'a [u8]>,
    delimiter: u8,
}

impl<'a> Cells<'a> {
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
