//! CacheSack's retention-time model: every policy at every retention time, on a sample of the disk.
//!
//! Its clock counts blocks read past the RAM tier. A cache turns over with traffic, so a retention
//! time on that clock holds through bursts and idle nights, where one in seconds would not.

mod heads;
mod history;
mod lanes;
mod stats;
#[cfg(test)]
mod tests;
mod zone;

use std::ops::Range;

use self::heads::RealReads;
use self::history::{History, within_zone, zone_parts};
pub use self::lanes::{LANES, Lanes};
use self::stats::Slots;
pub use self::stats::{CategoryStats, Outcome, Window};
use self::zone::{Effects, Moment};
use super::access::{Access, Op};
use super::policy::Policy;
use crate::units::{BLOCK_BYTES, GIB};

/// Only this much of one read or write is modelled, which bounds the work that it can cause.
const MAX_REQUEST_BLOCKS: u64 = GIB / BLOCK_BYTES;

/// The clock's origin moves after this many of the shortest retention time.
const REBASE_RETENTIONS: f64 = 4096.0;
/// A policy acts on misses, so other requests have little say in whose policy governs a zone.
const IDLE_SWAY: f32 = 0.05;

/// The modelled retention times, in blocks of traffic: a geometric series.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Grid {
    pub shortest_blocks: f64,
    pub ratio: f64,
}

impl Grid {
    /// `lane` may lie between two lanes.
    pub fn retention_blocks(&self, lane: f64) -> f64 {
        self.shortest_blocks * self.ratio.powf(lane)
    }

    fn longest_blocks(&self) -> f64 {
        self.retention_blocks((LANES - 1) as f64)
    }
}

/// Which writes go to flash. It follows from the disk's mode.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Writes {
    /// Write-through.
    #[default]
    ByPolicy,
    /// Write-around.
    Uncached,
    /// Write-back.
    Cached,
}

impl Writes {
    fn are_cached_under(self, policy: Policy) -> bool {
        self == Self::Cached || (self == Self::ByPolicy && policy.admits_writes())
    }
}

#[derive(Clone, Debug)]
pub struct RetentionModel {
    pub writes: Writes,
    grid: Grid,
    laps_per_block: Lanes,
    ghost_blocks: [f32; 4],
    clock_blocks: f64,
    window_blocks: f64,
    history: History,
    slots: Slots,
    real_reads: RealReads,
    /// Where some zone's part of the current request needed the disk, by policy.
    missed_so_far: [Lanes; Policy::COUNT],
}

impl RetentionModel {
    /// The history takes at most about `budget_bytes`, and the categories another 1.5 MiB at most.
    pub fn new(grid: Grid, budget_bytes: usize) -> Self {
        let longest_blocks = grid.longest_blocks() as f32;
        Self {
            writes: Writes::default(),
            grid,
            laps_per_block: Lanes::from_fn(|lane| 1.0 / grid.retention_blocks(lane as f64) as f32),
            ghost_blocks: [longest_blocks; 4],
            clock_blocks: 0.0,
            window_blocks: 0.0,
            history: History::new(budget_bytes, longest_blocks),
            slots: Slots::default(),
            real_reads: RealReads::default(),
            missed_so_far: Default::default(),
        }
    }

    pub fn grid(&self) -> Grid {
        self.grid
    }

    pub fn sample_rate(&self) -> f64 {
        self.history.rate()
    }

    pub fn set_budget(&mut self, budget_bytes: usize) {
        self.history.budget_bytes = budget_bytes;
    }

    /// Halves the sample for the sake of speed, if that leaves about `least_zones` or more.
    pub fn halve_sample(&mut self, least_zones: usize) {
        if self.history.zones() >= 2 * least_zones {
            self.history.thin(0.5);
        }
    }

    /// Tells the model for how much traffic the real cache remembers a miss: of a block, then of
    /// a region of each size. The first is also the traffic in which the cache turns over.
    pub fn set_ghost_blocks(&mut self, ghost_blocks: [f64; 4]) {
        let (shortest, longest) = (self.grid.shortest_blocks, self.grid.longest_blocks());
        self.ghost_blocks = ghost_blocks.map(|blocks| blocks.min(longest) as f32);
        self.history.turnover_blocks = self.ghost_blocks[0].max(shortest as f32);
    }

    /// Sets for how much traffic a zone stays with the category that opened it.
    pub fn set_tenure_blocks(&mut self, tenure_blocks: f64) {
        self.history.tenure_blocks = tenure_blocks as f32;
    }

    /// The statistics since the last [`Self::take_window`].
    pub fn window(&self) -> Window {
        self.slots.window(self.window_blocks)
    }

    pub fn take_window(&mut self) -> Window {
        let window = self.window();
        self.slots.clear();
        self.window_blocks = 0.0;
        window
    }

    pub fn observe(&mut self, access: &Access) {
        // RAM is CacheSack's buffer cache. What it serves earns flash nothing, and admits nothing.
        if access.ram_hit {
            return;
        }
        let blocks = access.blocks();
        if access.op == Op::Discard {
            self.history.discard(blocks, self.clock_blocks as f32);
            return self.history.fit(self.clock_blocks as f32);
        }
        for part in zone_parts(blocks.start..blocks.end.min(blocks.start + MAX_REQUEST_BLOCKS)) {
            if access.op == Op::Read {
                self.advance((part.end - part.start) as f64);
            }
            let slot = self.observe_part(access, &part);
            if slot.is_none() && part.end < blocks.end {
                self.missed_so_far = Default::default();
            }
            if access.op == Op::Read {
                self.real_reads.note(slot, part, access.missed);
            }
            self.history.fit(self.clock_blocks as f32);
        }
    }

    /// Returns the slot of the zone's category, if the zone is in the sample.
    fn observe_part(&mut self, access: &Access, part: &Range<u64>) -> Option<usize> {
        let (now, weight) = (self.clock_blocks as f32, (1.0 / self.history.rate()) as f32);
        let entry = self.history.touch(part, access, now)?;
        let index = self.slots.find(entry.category);
        let slot = &mut self.slots.slots[index];
        slot.stats.requests += weight;
        slot.note_asker(
            access.category,
            if access.missed && access.op == Op::Read { weight } else { IDLE_SWAY * weight },
        );

        if access.op == Op::Write {
            let written = Lanes::all((part.end - part.start) as f32 * weight);
            let is_bypassed = access.missed && self.writes == Writes::Cached;
            let writes = if is_bypassed { Writes::ByPolicy } else { self.writes };
            for policy in Policy::ALL.into_iter().filter(|&it| writes.are_cached_under(it)) {
                slot.stats.outcomes[policy.index()].written_blocks += written;
            }
            entry.zone.change(within_zone(part), now, writes);
            return Some(index);
        }

        let first = part.start == access.blocks().start;
        let moment = Moment {
            now,
            laps_per_tick: self.laps_per_block,
            ghost_ticks: self.ghost_blocks,
            resumed: first && access.resumed_block().is_some(),
        };
        let mut effects = Effects::default();
        entry.zone.read(within_zone(part), &moment, &mut effects);

        // A read is counted in the zone where it ends, which is where a stream misses.
        let read_weight = if part.end == access.blocks().end { weight } else { 0.0 };
        slot.stats.reads += read_weight;
        slot.stats.measured_disk_reads += f32::from(access.missed) * read_weight;
        self.real_reads.disturb(index, &mut slot.heads);
        for (policy, effect) in Policy::ALL.into_iter().zip(&effects) {
            let outcome = &mut slot.stats.outcomes[policy.index()];
            outcome.written_blocks += effect.written_blocks * weight;
            let missed = effect.fetched_blocks.above(Lanes::ZERO);
            let so_far = &mut self.missed_so_far[policy.index()];
            *so_far = if first { missed } else { so_far.max(missed) };
            outcome.disk_reads += *so_far * read_weight;
            if !missed.any() {
                continue;
            }
            let extent = match policy.region().filter(|_| effect.prefetches) {
                Some(region) => region.around(part.start).start..region.around(part.end - 1).end,
                None => part.clone(),
            };
            let seeks = slot.heads.by_policy[policy.index()].read(&extent, missed);
            outcome.seeks += seeks * weight;
            outcome.disk_blocks += effect.fetched_blocks * weight;
        }
        Some(index)
    }

    fn advance(&mut self, blocks: f64) {
        self.clock_blocks += blocks;
        self.window_blocks += blocks;
        // Stored times are `f32`, which is precise only near its origin.
        if self.clock_blocks > self.grid.shortest_blocks * REBASE_RETENTIONS {
            let ticks = self.clock_blocks as f32;
            self.clock_blocks -= f64::from(ticks);
            self.history.rebase(ticks);
        }
    }
}
