//! What a replay reports of a disk.

use serde::Serialize;

use crate::engine::stats::Stats;
use crate::model::cost::CostModel;
use crate::model::tally::Tally;

/// What clients have waited for the disk.
#[derive(Clone, Copy, Default)]
pub struct Waits {
    pub read_seconds: f64,
    pub commit_seconds: f64,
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
    pub uncached_disk_write_seconds: f64,
    /// Of the flushes that follow a write, the cleaner's too.
    pub disk_flush_ops: u64,
    pub disk_flush_seconds: f64,
    pub uncached_disk_flush_seconds: f64,
    /// The trace's flushes that follow a write, and how long they wait for the disk.
    pub commits: u64,
    pub commit_wait_seconds: f64,
    pub uncached_commit_wait_seconds: f64,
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
        waits: Waits,
        ram_hit_reads: u64,
        stats: &Stats,
        cost: &CostModel,
        writes_count: bool,
    ) -> Self {
        let priced = |it: Tally| {
            it.reads.seconds(cost) + if writes_count { it.writes.seconds(cost) } else { 0.0 }
        };
        let flash_written_bytes = stats.flash_written_bytes.get();
        Self {
            disk_read_ops: reached.reads.operations,
            disk_read_bytes: reached.reads.bytes,
            disk_read_seconds: reached.reads.seconds(cost),
            read_wait_seconds: waits.read_seconds,
            uncached_read_wait_seconds: requested.reads.seconds(cost),
            disk_write_ops: reached.writes.operations,
            disk_write_bytes: reached.writes.bytes,
            disk_write_seconds: reached.writes.seconds(cost),
            uncached_disk_write_seconds: requested.writes.seconds(cost),
            disk_flush_ops: reached.commits,
            disk_flush_seconds: reached.flush_seconds(),
            uncached_disk_flush_seconds: requested.flush_seconds(),
            commits: requested.commits,
            commit_wait_seconds: waits.commit_seconds,
            uncached_commit_wait_seconds: requested.commit_wait_seconds(cost),
            flash_written_bytes,
            cost_seconds: priced(reached) + cost.flash_seconds(flash_written_bytes),
            uncached_cost_seconds: priced(requested),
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
            uncached_disk_write_seconds: self.uncached_disk_write_seconds
                + other.uncached_disk_write_seconds,
            disk_flush_ops: self.disk_flush_ops + other.disk_flush_ops,
            disk_flush_seconds: self.disk_flush_seconds + other.disk_flush_seconds,
            uncached_disk_flush_seconds: self.uncached_disk_flush_seconds
                + other.uncached_disk_flush_seconds,
            commits: self.commits + other.commits,
            commit_wait_seconds: self.commit_wait_seconds + other.commit_wait_seconds,
            uncached_commit_wait_seconds: self.uncached_commit_wait_seconds
                + other.uncached_commit_wait_seconds,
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
