//! A short cut for rows as the writer spells them. Whatever it passes over takes the long way.

use crate::analysis::trace::{MAX_LINE_BYTES, Row};
use crate::model::access::Op;

const POWERS_OF_TEN: [u64; 9] =
    [1, 10, 100, 1000, 10_000, 100_000, 1_000_000, 10_000_000, 100_000_000];

/// The row at the start of `text`, such as `0,R,4096,512`, and its length with the line's end.
#[inline(always)]
pub(in super::super) fn row(text: &[u8], with_names: bool) -> Option<(Row<'_>, usize)> {
    let (time_us, [b',', op @ (b'R' | b'W' | b'F'), b',', rest @ ..]) = number(text)? else {
        return None;
    };
    let (offset_bytes, [b',', rest @ ..]) = number(rest)? else { return None };
    let (length_bytes, mut rest) = number(rest)?;
    let op = match op {
        b'R' => Op::Read,
        b'W' => Op::Write,
        _ => Op::Flush,
    };
    let mut row = Row::new(time_us.checked_mul(1000)?, op, offset_bytes, length_bytes);
    if with_names {
        let (disk, after_disk) = name(rest)?;
        let (category, after_category) = name(after_disk)?;
        (row.disk, row.category, rest) = (Some(disk.into()), category.into(), after_category);
    }
    let ([b'\n', after @ ..] | [b'\r', b'\n', after @ ..]) = rest else { return None };
    let line_bytes = text.len() - after.len();
    (line_bytes <= MAX_LINE_BYTES).then_some((row, line_bytes))
}

/// A comma and a cell that needs no unquoting, and the rest of the text.
#[inline]
fn name(text: &[u8]) -> Option<(&[u8], &[u8])> {
    let text = text.strip_prefix(b",")?;
    let (cell, rest) = text.split_at(memchr::memchr3(b',', b'\n', b'\r', text)?);
    Some((cell.trim_ascii(), rest)).filter(|(cell, _)| !cell.starts_with(b"\""))
}

/// The number of up to 16 digits that the text starts with, and the rest of the text.
#[inline(always)]
fn number(text: &[u8]) -> Option<(u64, &[u8])> {
    let (high, count) = leading_digits(*text.first_chunk()?);
    if count < 8 {
        return (count > 0).then(|| (high, &text[count..]));
    }
    let (low, count) = leading_digits(*text[8..].first_chunk()?);
    Some((high * POWERS_OF_TEN[count] + low, &text[8 + count..]))
}

/// The value and the count of the digits at the start of eight bytes, taken all at once.
#[inline(always)]
fn leading_digits(bytes: [u8; 8]) -> (u64, usize) {
    const EACH: u64 = 0x0101_0101_0101_0101;
    let values = u64::from_le_bytes(bytes) ^ (EACH * 0x30);
    // A carry spoils only the bytes after the first that is no digit.
    let beyond_nine = (values | values.wrapping_add(EACH * 6)) & (EACH * 0xf0);
    let count = beyond_nine.trailing_zeros() / 8;
    let digits = values.unbounded_shl(64 - 8 * count);
    let pairs = (digits.wrapping_mul(10 << 8 | 1) >> 8) & 0x00ff_00ff_00ff_00ff;
    let fours = (pairs.wrapping_mul(100 << 16 | 1) >> 16) & 0x0000_ffff_0000_ffff;
    (fours.wrapping_mul(10_000 << 32 | 1) >> 32, count as usize)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_of_every_length_end_at_any_other_byte() {
        let mut random = fastrand::Rng::with_seed(1);
        for length in 1..=16 {
            for end in (0..=255u8).filter(|byte| !byte.is_ascii_digit()) {
                let value = random.u64(..10u64.pow(length as u32));
                let rest = [&[end][..], b"9999999999"].concat();
                let text = [format!("{value:0length$}").as_bytes(), &rest].concat();
                assert_eq!(number(&text), Some((value, &rest[..])));
                assert_eq!(number(&rest), None);
            }
        }
    }
}
