//! Checks a table's first rows against the units that were taken for it.

use rustc_hash::FxHashSet;

use super::named::EXAMPLE;
use super::schema::{Role, Schema, Unit};
use crate::analysis::trace::Row;
use crate::analysis::trace::cells::{DELIMITERS, digits};
use crate::model::access::Op;
use crate::units::{BLOCK_BYTES, KIB, MIB, SECOND_NS, SECTOR_BYTES};

/// Fewer rows than these give no more than a doubt.
const TELLING_ROWS: usize = 3;
/// This many different offsets do not share an alignment by chance.
const TELLING_OFFSETS: usize = 16;
/// No disk serves requests this fast, over this many.
const IMPOSSIBLE_GAP_NS: u64 = 200;
const TIMED_ROWS: usize = 100;
/// A disk that is worth tracing is rarely asked less often than this.
const UNLIKELY_GAP_NS: u64 = 600 * SECOND_NS;

pub(in super::super) struct Finding {
    /// If not, it is only a doubt.
    pub is_evident: bool,
    pub text: String,
}

/// Whether it is evident, and what.
type Sign = Option<(bool, &'static str)>;

pub(in super::super) fn check(schema: &Schema, rows: &[Row]) -> Option<Finding> {
    let moves_data = |row: &&Row| matches!(row.op, Op::Read | Op::Write) && row.length_bytes > 0;
    let rows: Vec<&Row> = rows.iter().filter(moves_data).collect();
    let signs = [lengths(schema, &rows), offsets(schema, &rows), times(schema, &rows)];
    let (is_evident, sign) = signs.into_iter().flatten().min_by_key(|sign| !sign.0)?;
    let text = match schema.format {
        Some(format) => format!(
            "{sign}; name the units with --columns, as in {EXAMPLE}, or confirm them with \
             --format {format}"
        ),
        None => format!("{sign}; check the units in --columns"),
    };
    Some(Finding { is_evident, text })
}

fn most<T>(items: &[T], test: impl Fn(&T) -> bool) -> bool {
    2 * items.iter().filter(|item| test(item)).count() > items.len()
}

fn lengths(schema: &Schema, rows: &[&Row]) -> Sign {
    let lengths: Vec<u64> = rows.iter().map(|row| row.length_bytes).collect();
    let is_telling = rows.len() >= TELLING_ROWS;
    if schema.length_unit == Unit::BYTES {
        // Counted in sectors, whole pages are multiples of 8.
        let are_round = most(&lengths, |it| it.is_multiple_of(8) || it.is_power_of_two());
        let sign = "most lengths are under 512 bytes, so they look like sectors";
        return most(&lengths, |&it| it < SECTOR_BYTES).then_some((is_telling && are_round, sign));
    }
    let are_round = lengths.iter().all(|it| it.is_multiple_of(SECTOR_BYTES * SECTOR_BYTES));
    let sign = "most lengths come to 2 MiB or more, so they look like bytes";
    (are_round && most(&lengths, |&it| it >= 2 * MIB)).then_some((is_telling, sign))
}

/// How many requests start where an earlier one ends, if that one's length is scaled.
fn joins(rows: &[&Row], scale: impl Fn(u64) -> u64) -> usize {
    let (mut ends, mut seen) = (FxHashSet::default(), FxHashSet::default());
    let is_joined = |row: &&&Row| {
        let is_joined = ends.contains(&row.offset_bytes) && seen.insert(row.offset_bytes);
        ends.insert(row.offset_bytes.saturating_add(scale(row.length_bytes)));
        is_joined
    };
    rows.iter().filter(is_joined).count()
}

fn offsets(schema: &Schema, rows: &[&Row]) -> Sign {
    if !rows.iter().all(|row| row.length_bytes.is_multiple_of(SECTOR_BYTES)) {
        return None;
    }
    let mut offsets: Vec<u64> = rows.iter().map(|row| row.offset_bytes).collect();
    offsets.sort_unstable();
    offsets.dedup();
    let is_telling = offsets.len() >= TELLING_OFFSETS;
    let least_joins = 2.max(4 * joins(rows, |length| length)).max(offsets.len() / 20);
    let all_multiples_of = |bytes: u64| offsets.iter().all(|it| it.is_multiple_of(bytes));
    if schema.offset_unit == Unit::BYTES {
        if all_multiples_of(SECTOR_BYTES) {
            return None;
        }
        let are_joined = joins(rows, |length| length / SECTOR_BYTES) >= least_joins;
        let are_unaligned = most(&offsets, |it| !it.is_multiple_of(SECTOR_BYTES));
        let are_pages = most(&offsets, |it| it.is_multiple_of(8) && !it.is_multiple_of(100));
        let sign = "the lengths are whole sectors and the offsets are not, so the offsets look \
                    like sectors";
        let is_evident = are_joined || (are_unaligned && are_pages && is_telling);
        return (is_evident || are_unaligned).then_some((is_evident, sign));
    }
    let are_joined = all_multiples_of(SECTOR_BYTES * SECTOR_BYTES)
        && joins(rows, |length| length.saturating_mul(SECTOR_BYTES)) >= least_joins;
    let are_sparse = is_telling
        && all_multiples_of(BLOCK_BYTES * SECTOR_BYTES)
        && most(rows, |row| row.length_bytes <= 256 * KIB);
    let sign = "all offsets are multiples of 512 sectors, so they look like bytes";
    (are_joined || are_sparse).then_some((is_telling || are_joined, sign))
}

fn times(schema: &Schema, rows: &[&Row]) -> Sign {
    let mut times_ns: Vec<u64> = rows.iter().map(|row| row.time_ns).collect();
    times_ns.sort_unstable();
    let span_ns = times_ns.last()? - times_ns[0];
    if !schema.has(Role::Time) || span_ns == 0 {
        return None;
    }
    if rows.len() >= TIMED_ROWS && span_ns / (rows.len() as u64) < IMPOSSIBLE_GAP_NS {
        let is_date_in_seconds = (946_684_800..4_102_444_800).contains(&(times_ns[0] / 1000));
        let sign = "over 5 million requests come in a second, so the times look like a larger unit";
        return Some((is_date_in_seconds, sign));
    }
    let gaps_ns: Vec<u64> = times_ns.windows(2).map(|pair| pair[1] - pair[0]).collect();
    let sign = "most requests are over 10 minutes apart, so the times look like a smaller unit";
    (gaps_ns.len() > TELLING_ROWS && most(&gaps_ns, |&it| it > UNLIKELY_GAP_NS))
        .then_some((false, sign))
}

/// Whether rows are `TIME, VALUE, DIRECTION, SIZE`, with perhaps an offset and a priority.
/// ARC's rows differ by their spaces, or by a last column that counts up.
pub(in super::super) fn is_fio_log(rows: &[&[u8]]) -> bool {
    let numbers = |row: &[u8]| {
        let cells = row.split(|byte| DELIMITERS.contains(byte) || *byte == b'"');
        let cells: Vec<&[u8]> = cells.filter(|cell| !cell.is_empty()).collect();
        let is_number = |cell: &&[u8]| digits(cell).is_some() || cell.starts_with(b"0x");
        let fits = (3..=7).contains(&cells.len()) && cells.iter().all(is_number);
        let [time, _, direction, size] = std::array::from_fn(|at| digits(cells.get(at)?));
        (fits && direction? <= 2).then_some((time?, size.unwrap_or(0), cells.len()))
    };
    // The last may be cut short.
    let whole_rows = &rows[..rows.len().saturating_sub(1).clamp(rows.len().min(2), TIMED_ROWS)];
    let Some(table) = whole_rows.iter().map(|row| numbers(row)).collect::<Option<Vec<_>>>() else {
        return false;
    };
    let Some(first) = rows.first() else { return false };
    let counts_up = table.len() > 1 && table.windows(2).all(|it| it[0].1 + 1 == it[1].1);
    let is_spaced_as_by_fio = memchr::memmem::find(first, b", ").is_some();
    let was_saved_anew = first.iter().any(|byte| b",;\t".contains(byte))
        && rows.len() >= TELLING_ROWS
        && table.iter().all(|row| row.1 == 0 && row.2 == 4)
        && table.is_sorted_by_key(|row| row.0);
    !counts_up && (is_spaced_as_by_fio || was_saved_anew)
}
