//! Judges a last line that has no line end and yet can be read.

use super::Row;
use super::intake::Intake;
use super::tables::schema::{Ending, Role, Unit};
use crate::model::access::Op;
use crate::units::{BLOCK_BYTES, SECOND_NS, SECTOR_BYTES};

pub(super) const WARNING: &str = "the last line is cut short, and was left out";

/// Whether the last cell breaks with the rows before it, in the way that lost characters would.
pub(super) fn is_evident(row: &Row, (role, unit): Ending, intake: &Intake) -> bool {
    let Intake { tally, disks, labels, .. } = intake;
    let is_misaligned = |bytes: u64, earlier_bits: u64| {
        let grain_bytes = if unit == Unit::BYTES { SECTOR_BYTES } else { BLOCK_BYTES };
        row.op != Op::Flush
            && tally.rows > 1
            && earlier_bits != 0
            && earlier_bits.is_multiple_of(grain_bytes)
            && !bytes.is_multiple_of(grain_bytes)
    };
    let begins = |name: &[u8], other: &[u8]| other.len() > name.len() && other.starts_with(name);
    let is_part_of = |name: &[u8], known: &mut dyn Iterator<Item = &[u8]>| {
        let known: Vec<&[u8]> = known.collect();
        !name.is_empty() && !known.contains(&name) && known.iter().any(|it| begins(name, it))
    };
    match role {
        Role::Length => is_misaligned(row.length_bytes, tally.length_bits),
        Role::Offset => is_misaligned(row.offset_bytes, tally.offset_bits),
        Role::Time => {
            let earliest_ns = disks.states.iter().filter_map(|disk| disk.latest_read_ns).min();
            earliest_ns.is_some_and(|it| row.time_ns < it / 5 && it - row.time_ns > SECOND_NS)
        }
        Role::Disk => row
            .disk
            .as_deref()
            .is_some_and(|name| is_part_of(name, &mut disks.names.iter().map(String::as_bytes))),
        Role::Category => is_part_of(&row.category, &mut labels.texts()),
        Role::Op | Role::Host | Role::Ignored => false,
    }
}
