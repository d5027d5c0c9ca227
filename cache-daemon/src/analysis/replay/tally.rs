//! Counts what reaches a disk, and prices it.

use std::ops::Range;

use serde::Serialize;

use crate::engine::stats::Stats;
use crate::model::access::Op;
use crate::model::cost::{CostModel, Head};
use crate::units::SECOND_NS;

/// Reads are judged against the previous read, and writes against the previous write.
#[derive(Clone, Copy, Default)]
struct Direction {
    head: Head,
    operations: u64,
    seeks: u64,
    bytes: u64,
}

#[derive(Clone, Copy, Default)]
pub struct Tally {
    reads: Direction,
    writes: Direction,
    /// Of the reads that clients wait for: their seeks, their bytes, and the background work that they meet.
    awaited_seeks: u64,
    awaited_bytes: u64,
    delay_ns: u64,
}

impl Tally {
    /// Returns whether it took a seek. Discards are free.
    pub fn count(&mut self, op: Op, bytes: &Range<u64>) -> bool {
        let direction = match op {
            Op::Read => &mut self.reads,
            Op::Write => &mut self.writes,
            Op::Discard | Op::Flush => return false,
        };
        direction.operations += 1;
        let seeks = direction.head.seek(bytes.start, bytes.end - bytes.start);
        direction.seeks += u64::from(seeks);
        direction.bytes += bytes.end - bytes.start;
        seeks
    }

    pub fn count_wait(&mut self, seeks: bool, length_bytes: u64, delay_ns: u64) {
        self.awaited_seeks += u64::from(seeks);
        self.awaited_bytes += length_bytes;
        self.delay_ns += delay_ns;
    }

    /// The seconds of reads and of writes.
    fn seconds(&self, cost: &CostModel) -> [f64; 2] {
        [self.reads, self.writes].map(|it| cost.disk_seconds(it.seeks, it.bytes))
    }
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Figures {
    pub disk_read_ops: u64,
    pub disk_read_bytes: u64,
    pub disk_read_seconds: f64,
    /// The reads that clients wait for, and what remains of background work when they arrive.
    pub read_wait_seconds: f64,
    /// The same with no cache at all.
    pub uncached_read_wait_seconds: f64,
    pub disk_write_ops: u64,
    pub disk_write_bytes: u64,
    pub disk_write_seconds: f64,
    pub flash_written_bytes: u64,
    pub cost_seconds: f64,
    /// The same cost with no cache at all.
    pub uncached_cost_seconds: f64,
    pub reads: u64,
    pub read_bytes: u64,
    pub ram_hit_reads: u64,
    pub ram_hit_bytes: u64,
    pub flash_hit_bytes: u64,
    pub reinserted_bytes: u64,
    pub filled_bytes: u64,
    pub used_fill_bytes: u64,
}

impl Figures {
    /// `requested` is what the trace asked for, and `reached` what the disk got.
    pub fn new(
        [requested, reached]: [Tally; 2],
        ram_hit_reads: u64,
        stats: &Stats,
        cost: &CostModel,
        writes_count: bool,
    ) -> Self {
        let priced = |[reads, writes]: [f64; 2]| if writes_count { reads + writes } else { reads };
        let [disk_read_seconds, disk_write_seconds] = reached.seconds(cost);
        let flash_written_bytes = stats.flash_written_bytes.get();
        Self {
            disk_read_ops: reached.reads.operations,
            disk_read_bytes: reached.reads.bytes,
            disk_read_seconds,
            read_wait_seconds: cost.disk_seconds(reached.awaited_seeks, reached.awaited_bytes)
                + reached.delay_ns as f64 / SECOND_NS as f64,
            uncached_read_wait_seconds: requested.seconds(cost)[0],
            disk_write_ops: reached.writes.operations,
            disk_write_bytes: reached.writes.bytes,
            disk_write_seconds,
            flash_written_bytes,
            cost_seconds: priced(reached.seconds(cost)) + cost.flash_seconds(flash_written_bytes),
            uncached_cost_seconds: priced(requested.seconds(cost)),
            reads: requested.reads.operations,
            read_bytes: requested.reads.bytes,
            ram_hit_reads,
            ram_hit_bytes: stats.from_ram_bytes.get(),
            flash_hit_bytes: stats.from_flash_bytes.get(),
            reinserted_bytes: stats.reinserted_bytes.get(),
            filled_bytes: stats.filled_bytes.get(),
            used_fill_bytes: stats.used_fill_bytes.get(),
        }
    }

    pub fn plus(self, other: Self) -> Self {
        Self {
            disk_read_ops: self.disk_read_ops + other.disk_read_ops,
            disk_read_bytes: self.disk_read_bytes + other.disk_read_bytes,
            disk_read_seconds: self.disk_read_seconds + other.disk_read_seconds,
            read_wait_seconds: self.read_wait_seconds + other.read_wait_seconds,
            uncached_read_wait_seconds: self.uncached_read_wait_seconds
                + other.uncached_read_wait_seconds,
            disk_write_ops: self.disk_write_ops + other.disk_write_ops,
            disk_write_bytes: self.disk_write_bytes + other.disk_write_bytes,
            disk_write_seconds: self.disk_write_seconds + other.disk_write_seconds,
            flash_written_bytes: self.flash_written_bytes + other.flash_written_bytes,
            cost_seconds: self.cost_seconds + other.cost_seconds,
            uncached_cost_seconds: self.uncached_cost_seconds + other.uncached_cost_seconds,
            reads: self.reads + other.reads,
            read_bytes: self.read_bytes + other.read_bytes,
            ram_hit_reads: self.ram_hit_reads + other.ram_hit_reads,
            ram_hit_bytes: self.ram_hit_bytes + other.ram_hit_bytes,
            flash_hit_bytes: self.flash_hit_bytes + other.flash_hit_bytes,
            reinserted_bytes: self.reinserted_bytes + other.reinserted_bytes,
            filled_bytes: self.filled_bytes + other.filled_bytes,
            used_fill_bytes: self.used_fill_bytes + other.used_fill_bytes,
        }
    }
}
