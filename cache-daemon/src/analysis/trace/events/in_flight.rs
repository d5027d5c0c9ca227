//! The sectors that have reached one stage and not yet the next.

use std::collections::BTreeMap;
use std::ops::Range;

use super::Device;
use crate::model::access::Op;

/// In a trace without the next stage nothing ever leaves, so the older half is forgotten.
const MAX_ENTRIES: usize = 1 << 16;
/// How many entries may start between a sector and the start of the entry that covers it.
const LOOK_BACK_ENTRIES: usize = 16;

/// Only the events of one device and one operation can belong together.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Lane(Device, u8);

impl Lane {
    pub(super) fn new(device: Device, op: Op) -> Self {
        Self(device, op as u8)
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Origin {
    Queued,
    Later,
    /// The number of a held request that a later event may replace.
    Provisional(u64),
}

#[derive(Clone, Copy)]
pub(super) struct Entry {
    pub end_sector: u64,
    pub time_ns: u64,
    pub origin: Origin,
}

/// The first sector, and a serial number that keeps equal requests apart.
type Key = (Lane, u64, u64);

#[derive(Default)]
pub(super) struct InFlight {
    entries: BTreeMap<Key, Entry>,
    serial: u64,
}

impl InFlight {
    pub(super) fn add(&mut self, lane: Lane, sectors: Range<u64>, time_ns: u64, origin: Origin) {
        if sectors.is_empty() {
            return;
        }
        self.serial += 1;
        let entry = Entry { end_sector: sectors.end, time_ns, origin };
        self.entries.insert((lane, sectors.start, self.serial), entry);
        if self.entries.len() > MAX_ENTRIES {
            let oldest = self.serial - MAX_ENTRIES as u64 / 2;
            self.entries.retain(|key, _| key.2 > oldest);
        }
    }

    /// The entry that covers the first sector, or else the next among the sectors.
    /// Those from before `since_ns` are dropped as they are met.
    fn find(&mut self, lane: Lane, sectors: &Range<u64>, since_ns: u64) -> Option<(Key, Entry)> {
        while !sectors.is_empty() && !self.entries.is_empty() {
            let first = (lane, sectors.start, 0);
            let within = self.entries.range(first..(lane, sectors.end, 0)).next();
            let found = within.filter(|(key, _)| key.1 == sectors.start).or_else(|| {
                let mut before =
                    self.entries.range((lane, 0, 0)..first).rev().take(LOOK_BACK_ENTRIES);
                before.find(|(_, entry)| entry.end_sector > sectors.start).or(within)
            });
            let (&key, &entry) = found?;
            if entry.time_ns >= since_ns {
                return Some((key, entry));
            }
            self.entries.remove(&key);
        }
        None
    }

    pub(super) fn peek(
        &mut self,
        lane: Lane,
        sectors: &Range<u64>,
        since_ns: u64,
    ) -> Option<Entry> {
        self.find(lane, sectors, since_ns).map(|found| found.1)
    }

    /// Takes out each of the sectors once, and hands over the pieces in rising order.
    /// So one event may end many merged requests, or a part of one that was split.
    pub(super) fn take(
        &mut self,
        lane: Lane,
        mut sectors: Range<u64>,
        since_ns: u64,
        mut taken: impl FnMut(Range<u64>, Origin),
    ) {
        while let Some((key, Entry { end_sector, time_ns, origin })) =
            self.find(lane, &sectors, since_ns)
        {
            self.entries.remove(&key);
            let piece = key.1.max(sectors.start)..end_sector.min(sectors.end);
            self.add(lane, key.1..piece.start, time_ns, origin);
            self.add(lane, piece.end..end_sector, time_ns, origin);
            sectors.start = piece.end;
            taken(piece, origin);
        }
    }
}
