//! Counts a stream of disk operations in the terms of the cost model, to be priced later.

use std::ops::Range;

use super::access::Op;
use super::cost::{CostModel, FLUSH_SECONDS, Head};
use crate::units::SECOND_NS;

#[derive(Clone, Copy, Debug, Default)]
pub struct Direction {
    head: Head,
    pub operations: u64,
    seeks: u64,
    pub bytes: u64,
}

impl Direction {
    fn count(&mut self, bytes: &Range<u64>) -> bool {
        let seeks = self.head.seek(bytes.start, bytes.end - bytes.start);
        self.operations += 1;
        self.seeks += u64::from(seeks);
        self.bytes = self.bytes.saturating_add(bytes.end - bytes.start);
        seeks
    }

    pub fn seconds(&self, cost: &CostModel) -> f64 {
        cost.disk_seconds(self.seeks, self.bytes)
    }
}

/// Writes that the disk has acknowledged from its own cache, and has yet to make.
#[derive(Clone, Copy, Debug, Default)]
struct Backlog {
    seeks: f64,
    bytes: f64,
}

impl Backlog {
    /// What a disk's cache holds. Beyond it, the writer waits and not the flush.
    const MAX_BYTES: f64 = (32 << 20) as f64;
    const MAX_SEEKS: f64 = 256.0;

    fn seconds(self, cost: &CostModel) -> f64 {
        self.seeks * cost.positioning_seconds + self.bytes / cost.disk_bytes_per_second
    }

    fn work_off(&mut self, seconds: f64, cost: &CostModel) {
        let room = (Self::MAX_BYTES / self.bytes).min(Self::MAX_SEEKS / self.seeks);
        let left = (1.0 - seconds / self.seconds(cost)).min(room).max(0.0);
        (self.seeks, self.bytes) = (self.seeks * left.min(1.0), self.bytes * left.min(1.0));
    }
}

/// Reads are judged against the previous read, and writes against the previous write.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub reads: Direction,
    pub writes: Direction,
    /// The flushes that follow a write. Others are free.
    pub commits: u64,
    /// Since the latest flush, with the time of the latest write.
    unflushed: Option<(Backlog, u64)>,
    /// What the commits have found in all.
    awaited: Backlog,
    /// The writes that came in one request with a flush before them, and so at the same time.
    preflush_writes: u64,
    flushed_ns: Option<u64>,
}

impl Tally {
    /// Returns whether it took a seek. Discards are free. `cost` tells how fast a backlog goes.
    #[inline]
    pub fn count(&mut self, op: Op, bytes: &Range<u64>, now_ns: u64, cost: &CostModel) -> bool {
        match op {
            Op::Read => self.reads.count(bytes),
            Op::Write => {
                let seeks = self.writes.count(bytes);
                self.preflush_writes += u64::from(self.flushed_ns.take() == Some(now_ns));
                let mut backlog = self.take_backlog(now_ns, cost).unwrap_or_default();
                backlog.seeks += f64::from(seeks);
                backlog.bytes += (bytes.end - bytes.start) as f64;
                self.unflushed = Some((backlog, now_ns));
                seeks
            }
            Op::Flush => {
                self.flushed_ns = Some(now_ns);
                if let Some(backlog) = self.take_backlog(now_ns, cost) {
                    self.commits += 1;
                    self.awaited.seeks += backlog.seeks;
                    self.awaited.bytes += backlog.bytes;
                }
                false
            }
            Op::Discard => false,
        }
    }

    fn take_backlog(&mut self, now_ns: u64, cost: &CostModel) -> Option<Backlog> {
        let (mut backlog, since_ns) = self.unflushed.take()?;
        backlog.work_off(now_ns.saturating_sub(since_ns) as f64 / SECOND_NS as f64, cost);
        Some(backlog)
    }

    /// Takes the seeks that the disk has made for the writes. A journal's last write waits for a
    /// flush, and others that were queued after it pass it. More than a seek for each of those would
    /// only be the disk answering out of order.
    pub fn correct_write_seeks(&mut self, made_seeks: u64) {
        self.writes.seeks =
            made_seeks.clamp(self.writes.seeks, self.writes.seeks + self.preflush_writes);
    }

    pub fn flush_seconds(&self) -> f64 {
        self.commits as f64 * FLUSH_SECONDS
    }

    /// The flushes' own time, and that of the writes which were not yet made when each came.
    pub fn commit_wait_seconds(&self, cost: &CostModel) -> f64 {
        self.flush_seconds() + self.awaited.seconds(cost)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::units::{GIB, MILLISECOND_NS};

    #[test]
    fn a_flush_costs_only_after_a_write_and_waits_for_what_is_still_unwritten() {
        let cost = CostModel::default();
        let (mut tally, mut waited_ms) = (Tally::default(), 0.0);
        let mut commit = |writes: u64, pause_ms: u64| {
            for _ in 0..writes {
                let start = (tally.writes.operations + 1) * GIB;
                tally.count(Op::Write, &(start..start + 200_000), 0, &cost);
            }
            tally.count(Op::Flush, &(0..0), pause_ms * MILLISECOND_NS, &cost);
            let all_ms = tally.commit_wait_seconds(&cost) * 1e3;
            let wait_ms = all_ms - std::mem::replace(&mut waited_ms, all_ms);
            (tally.commits, (wait_ms * 100.0).round() / 100.0)
        };
        assert_eq!(commit(0, 0), (0, 0.0));
        assert_eq!(commit(2, 0), (1, 26.17));
        assert_eq!(commit(0, 0), (1, 0.0));
        assert_eq!(commit(2, 15), (2, 11.17));
        assert_eq!(commit(2, 1000), (3, 4.17));
        let corrected = [0, 7, 1000].map(|made_seeks| {
            let mut tally = tally;
            tally.correct_write_seeks(made_seeks);
            tally.writes.seeks
        });
        assert_eq!(corrected, [6, 7, 8]);
    }
}
