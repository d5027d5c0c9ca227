//! The traces of FIU's I/O deduplication study: `NANOSECONDS PID PROCESS SECTOR SECTORS R|W MAJOR
//! MINOR MD5`.

use smallvec::SmallVec;

use crate::analysis::trace::cells::{DELIMITERS, digits, is_filler};
use crate::analysis::trace::names::owner_of;
use crate::analysis::trace::{Line, Row, quoted};
use crate::model::access::Op;
use crate::units::SECTOR_BYTES;

pub(in super::super) fn row(line: &[u8]) -> Option<Row<'static>> {
    let words = line.split(|byte| DELIMITERS.contains(byte) || *byte == b'"');
    let words: SmallVec<[&[u8]; 12]> = words.filter(|word| !word.is_empty()).collect();
    let op_place = words.iter().rposition(|word| matches!(word, [b'R' | b'W' | b'r' | b'w']))?;
    let ([time, pid, process @ .., sector, sectors], [op, major, minor, hashes @ ..]) =
        words.split_at(op_place)
    else {
        return None;
    };
    let is_hash = |word: &&[u8]| word.iter().all(u8::is_ascii_hexdigit);
    let is_whole = !process.is_empty() && hashes.first()?.len() >= 8 && hashes.iter().all(is_hash);
    digits(pid).filter(|_| is_whole)?;
    let op = if op.eq_ignore_ascii_case(b"R") { Op::Read } else { Op::Write };
    let bytes = |word| Some(digits(word)?.saturating_mul(SECTOR_BYTES));
    Some(Row {
        disk: Some(format!("{},{}", digits(major)?, digits(minor)?).into_bytes().into()),
        category: owner_of(&process.join(&b' ')).to_vec().into(),
        ..Row::new(digits(time)?, op, bytes(sector)?, bytes(sectors)?)
    })
}

pub(in super::super) fn line(line: &[u8]) -> Result<Line<'static>, String> {
    match row(line) {
        Some(row) => Ok(Line::Request(row)),
        None if is_filler(line) => Ok(Line::Nothing),
        None => Err(format!(
            "{} is no request of FIU's; write TIME PID PROCESS SECTOR SECTORS R|W MAJOR MINOR MD5",
            quoted(line)
        )),
    }
}
