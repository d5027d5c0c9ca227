//! Where rows go once they are parsed: checked against the limits, named, counted and sorted.

use super::disks::Disks;
use super::labels::Labels;
use super::order::{Request, Sorter};
use super::{MAX_DISCARD_BYTES, MAX_END_BYTES, MAX_TIME_NS, MAX_TRANSFER_BYTES, Row};
use crate::model::access::Op;
use crate::model::category::Kind;
use crate::units::{MILLISECOND_NS, format_size};

/// In a trace without times, requests follow each other as fast as a hard disk would serve them.
const UNTIMED_STEP_NS: u64 = 10 * MILLISECOND_NS;

/// What has been taken of one file, or of one member of an archive.
#[derive(Default)]
pub(super) struct Tally {
    pub rows: u64,
    /// The rows that are only a flush, and the flushes that other rows bring with them.
    pub flush_rows: u64,
    pub attached_flushes: u64,
    /// All lengths and all offsets ORed together, which tells their alignment.
    pub length_bits: u64,
    pub offset_bits: u64,
}

#[derive(Default)]
pub(super) struct Intake {
    pub disks: Disks,
    pub labels: Labels,
    pub sorter: Sorter,
    pub tally: Tally,
    /// The disk of rows that name none.
    pub own_disk: usize,
    /// The next request's time, if the trace has none.
    pub made_up_ns: Option<u64>,
    disorder: Option<String>,
    /// Of a disk's name, a category's name and the order of times: each is said once.
    warned: [bool; 3],
}

impl Intake {
    /// Returns whether the row has raised a doubt.
    #[inline(always)]
    pub(super) fn take(&mut self, row: Row) -> Result<bool, String> {
        let Row { mut time_ns, op, mut offset_bytes, mut length_bytes, .. } = row;
        if op == Op::Flush {
            (offset_bytes, length_bytes) = (0, 0);
            self.tally.flush_rows += 1;
        }
        if length_bytes > MAX_TRANSFER_BYTES
            || offset_bytes > MAX_END_BYTES - MAX_TRANSFER_BYTES
            || time_ns > MAX_TIME_NS
        {
            check_limits(time_ns, op, offset_bytes, length_bytes)?;
        }
        if let Some(made_up_ns) = &mut self.made_up_ns {
            time_ns = *made_up_ns;
            *made_up_ns += if op == Op::Flush { 0 } else { UNTIMED_STEP_NS };
        }
        let disk = row.disk.as_deref().map_or(Ok(self.own_disk), |name| self.disks.index(name))?;
        let label = self.labels.label(&row.category, row.kind)?;
        let (time_ns, doubt) = self.disks.states[disk].mend_time(time_ns, self.sorter.sorts_all());
        if let Some(doubt) = doubt {
            self.disorder = Some(doubt.to_owned());
        }
        self.tally.rows += 1;
        self.tally.length_bits |= length_bytes;
        self.tally.offset_bits |= offset_bytes;
        let (length_bytes, disk) = (length_bytes as u32, disk as u16);
        let request = Request { time_ns, offset_bytes, length_bytes, disk, op, label };
        if row.flushes_before {
            self.attach_flush(request, &row.category)?;
        }
        self.sorter.push(request);
        if row.flushes_after {
            self.attach_flush(request, &row.category)?;
        }
        let doubts = [&self.disks.spellings.doubt, &self.labels.spellings.doubt, &self.disorder];
        Ok(doubts.iter().any(|doubt| doubt.is_some()))
    }

    /// It has the request's own time, so sorting leaves it on its side of that request.
    fn attach_flush(&mut self, request: Request, category: &[u8]) -> Result<(), String> {
        let label = self.labels.label(category, Kind::Data)?;
        self.sorter.push(Request {
            op: Op::Flush,
            offset_bytes: 0,
            length_bytes: 0,
            label,
            ..request
        });
        self.tally.attached_flushes += 1;
        Ok(())
    }

    /// The doubts of kinds that have not been raised before.
    #[cold]
    pub(super) fn new_doubts(&mut self) -> Vec<String> {
        let Self { disks, labels, disorder, warned, .. } = self;
        let doubts = [&mut disks.spellings.doubt, &mut labels.spellings.doubt, disorder];
        let doubts = doubts.map(Option::take).into_iter().zip(warned);
        doubts
            .filter_map(|(doubt, warned)| doubt.filter(|_| !std::mem::replace(warned, true)))
            .collect()
    }
}

#[cold]
fn check_limits(time_ns: u64, op: Op, offset_bytes: u64, length_bytes: u64) -> Result<(), String> {
    let limit_bytes = if op == Op::Discard { MAX_DISCARD_BYTES } else { MAX_TRANSFER_BYTES };
    if length_bytes > limit_bytes {
        return Err(format!(
            "a length of {length_bytes} bytes is over the limit of {}; \
             check that offset and length are not swapped, or split the request",
            format_size(limit_bytes)
        ));
    }
    if offset_bytes > MAX_END_BYTES - length_bytes {
        return Err("the request ends beyond 1 EiB; check the unit of its offset".to_owned());
    }
    if time_ns > MAX_TIME_NS {
        return Err("the time is over 292 years; check its unit, as time_us is microseconds".into());
    }
    Ok(())
}
