//! What a stream of operations asks of a hard disk, in seeks, bytes and flushes.
//!
//! The engine keeps one meter for its clients' requests and one for what reaches the disk. The
//! difference is what the cache has saved.

use std::ops::Range;

use super::cost::{CostModel, FLUSH_SECONDS};
use crate::units::{MIB, MILLISECOND_NS};

/// A shorter gap ahead passes under the head sooner than a seek would end.
const SEEK_GAP_BYTES: u64 = 2_000_000;
/// A disk takes writes into its own cache, and writes them out in address order.
const WRITE_CACHE_BYTES: u64 = 32 * MIB;
const MAX_CACHED_WRITES: usize = 4096;
/// Writes that are further apart than this find the cache empty.
const WRITE_NS: u64 = 10 * MILLISECOND_NS;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Work {
    pub seeks: u64,
    /// All that has passed under the head, short gaps too.
    pub bytes: u64,
    /// Those that had something to write.
    pub flushes: u64,
}

impl Work {
    pub fn since(self, earlier: Self) -> Self {
        Self {
            seeks: self.seeks.wrapping_sub(earlier.seeks),
            bytes: self.bytes.wrapping_sub(earlier.bytes),
            flushes: self.flushes.wrapping_sub(earlier.flushes),
        }
    }

    pub fn seconds(self, cost: &CostModel) -> f64 {
        cost.disk_seconds(self.seeks, self.bytes) + self.flushes as f64 * FLUSH_SECONDS
    }

    /// Moves the head from `last` over `bytes`.
    pub fn add(&mut self, last: &mut Range<u64>, bytes: Range<u64>) {
        let gap_bytes = bytes.start.saturating_sub(last.end);
        let seeks = bytes.start < last.start || gap_bytes >= SEEK_GAP_BYTES;
        self.seeks += u64::from(seeks);
        self.bytes =
            self.bytes.wrapping_add(bytes.end - bytes.start + if seeks { 0 } else { gap_bytes });
        *last = bytes;
    }
}

#[derive(Default)]
pub struct Meter {
    pub reads: Work,
    /// Without those that are still cached.
    pub writes: Work,
    last_bytes: Range<u64>,
    cached: Vec<Range<u64>>,
    cached_bytes: u64,
    /// By then the disk has written them all.
    written_ns: u64,
    has_unflushed: bool,
}

impl Meter {
    pub fn read(&mut self, bytes: Range<u64>) {
        self.reads.add(&mut self.last_bytes, bytes);
    }

    pub fn write(&mut self, bytes: Range<u64>, now_ns: u64) {
        let is_full =
            self.cached.len() == MAX_CACHED_WRITES || self.cached_bytes >= WRITE_CACHE_BYTES;
        if is_full || now_ns >= self.written_ns {
            self.write_out();
        }
        self.cached_bytes += bytes.end - bytes.start;
        self.written_ns = self.written_ns.max(now_ns) + WRITE_NS;
        self.has_unflushed = true;
        match self.cached.last_mut() {
            Some(last) if last.end == bytes.start => last.end = bytes.end,
            _ => self.cached.push(bytes),
        }
    }

    pub fn flush(&mut self) {
        self.write_out();
        self.writes.flushes += u64::from(std::mem::take(&mut self.has_unflushed));
    }

    pub fn has_cached_writes(&self) -> bool {
        !self.cached.is_empty()
    }

    /// In one sweep, from the head on and then from the disk's start.
    pub fn write_out(&mut self) {
        let mut cached = std::mem::take(&mut self.cached);
        cached.sort_unstable_by_key(|it| it.start);
        cached.dedup_by(|next, kept| {
            let touches = next.start <= kept.end;
            kept.end = if touches { kept.end.max(next.end) } else { kept.end };
            touches
        });
        let behind = cached.partition_point(|it| it.start < self.last_bytes.end);
        cached.rotate_left(behind);
        cached.into_iter().for_each(|bytes| self.writes.add(&mut self.last_bytes, bytes));
        (self.cached_bytes, self.written_ns) = (0, 0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::units::{GIB, SECOND_NS};

    #[test]
    fn writes_that_meet_in_the_disks_cache_share_their_seeks() {
        let work = |pause_ns: u64, flushes: bool| {
            let mut meter = Meter::default();
            for nth in 0..100 {
                let start = (1 + nth % 2) * GIB;
                meter.write(start..start + 4096, nth * pause_ns);
                (0..2).filter(|_| flushes).for_each(|_| meter.flush());
            }
            meter.write_out();
            meter.writes
        };
        assert_eq!(work(1000, false), Work { seeks: 2, bytes: 2 * 4096, flushes: 0 });
        assert_eq!(work(SECOND_NS, false), Work { seeks: 100, bytes: 100 * 4096, flushes: 0 });
        assert_eq!(work(1000, true), Work { seeks: 100, bytes: 100 * 4096, flushes: 100 });
    }
}
