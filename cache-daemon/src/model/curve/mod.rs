//! Miss ratio curves by RAR-CM (Zhang and others, "OSCA", USENIX ATC 2020), in bounded memory.
//!
//! The paper keeps one re-access ratio curve, which assumes a steady workload. Here the unique
//! traffic since a block's last access comes from checkpoints, which keep the dependence on time.

mod checkpoints;
mod histogram;
#[cfg(test)]
mod tests;

use std::ops::Range;

use rustc_hash::FxHashMap;

use self::checkpoints::{Checkpoints, NEVER, ROOM, Stamp};
pub use self::histogram::Curve;
use self::histogram::Histogram;
use super::sample::{REGION_BLOCKS, Sampler};
use crate::units::{BLOCK_BYTES, KIB, MIB, SECOND_NS};

/// Neighbouring blocks share a table entry, since most requests touch several.
const GROUP_BLOCKS: u64 = 8;
type Group = [Stamp; GROUP_BLOCKS as usize];
const _: () = assert!(REGION_BLOCKS.is_multiple_of(GROUP_BLOCKS), "a group is sampled whole");

/// The checkpoints and the histogram, at their largest.
const FIXED_BYTES: u64 = 512 * KIB;
/// With less memory than this, there is a quarter of the room for checkpoints.
const SMALL_BYTES: u64 = MIB;
const LEAST_BYTES: u64 = SMALL_BYTES / 4;
/// A bucket of the table with its control byte, twice over for the moments of rebuilding.
const BUCKET_BYTES: u64 = 2 * (size_of::<(u64, Group)>() as u64 + 1);
/// Keeps the count of blocks within 32 bits. It is 3.5 TiB of a disk, unsampled.
const MAX_BUCKETS: u64 = 1 << 27;
/// A checkpoint closes at one block for this many groups, so that merging stays a small cost.
const GROUPS_PER_INTERVAL_BLOCK: usize = 4096;
const FADES_PER_HALF_LIFE: u64 = 16;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct CurveConfig {
    /// The widest sample. It narrows by itself to stay within `memory_bytes`.
    pub sampler: Sampler,
    /// At least 256 KiB.
    pub memory_bytes: u64,
    /// The largest cache of interest. Forgetting what lies beyond keeps the sample wide.
    pub horizon_bytes: u64,
    /// How long it takes an access to lose half of its weight.
    pub half_life_ns: Option<u64>,
    /// One checkpoint an access, whatever memory that takes.
    pub exact: bool,
}

impl CurveConfig {
    /// For a report on all that was seen.
    pub const REPORT: Self = Self {
        sampler: Sampler::ALL,
        memory_bytes: 96 * MIB,
        horizon_bytes: u64::MAX,
        half_life_ns: None,
        exact: false,
    };

    /// For a daemon that follows a workload: 3.5 MiB a disk, and a half-life of six hours.
    pub const LIVE: Self =
        Self { memory_bytes: 3584 * KIB, half_life_ns: Some(6 * 3600 * SECOND_NS), ..Self::REPORT };

    fn room(&self) -> usize {
        if self.memory_bytes < SMALL_BYTES { ROOM / 4 } else { ROOM }
    }

    fn max_groups(&self) -> usize {
        let fixed_bytes = FIXED_BYTES * self.room() as u64 / ROOM as u64;
        let affordable = (self.memory_bytes.max(LEAST_BYTES) - fixed_bytes) / BUCKET_BYTES;
        let buckets = if self.exact { MAX_BUCKETS } else { affordable.min(MAX_BUCKETS) };
        // The table has a power of two of buckets, and fills seven eighths of them.
        (1 << buckets.ilog2()) / 8 * 7
    }
}

#[derive(Clone, Debug)]
pub struct CurveModel {
    config: CurveConfig,
    max_groups: usize,
    sampler: Sampler,
    /// How many blocks a sampled one stands for.
    scale: f64,
    groups: FxHashMap<u64, Group>,
    checkpoints: Checkpoints,
    histogram: Histogram,
    faded_at_ns: u64,
}

impl CurveModel {
    pub fn new(config: CurveConfig) -> Self {
        Self {
            config,
            max_groups: config.max_groups(),
            sampler: config.sampler,
            scale: config.sampler.rate().recip(),
            groups: FxHashMap::default(),
            checkpoints: Checkpoints::default(),
            histogram: Histogram::new(config.exact),
            faded_at_ns: 0,
        }
    }

    pub fn observe(&mut self, time_ns: u64, blocks: Range<u64>) {
        self.fade(time_ns);
        self.count_unsampled(blocks.end - blocks.start);
        let mut block = blocks.start;
        while block < blocks.end {
            let key = block / GROUP_BLOCKS;
            let first = key * GROUP_BLOCKS;
            let end = blocks.end.min(first + GROUP_BLOCKS);
            if self.sampler.keeps_block(block) {
                self.touch(key, (block - first) as usize..(end - first) as usize);
            }
            block = end;
        }
    }

    /// Counts block accesses that the source left out, as its sampler is `config.sampler`.
    pub fn count_unsampled(&mut self, block_accesses: u64) {
        self.histogram.all_accesses += block_accesses as f64;
    }

    pub fn curve(&self) -> Curve {
        self.histogram.curve()
    }

    /// The share of regions that the model follows now.
    pub fn sample_rate(&self) -> f64 {
        self.sampler.rate()
    }

    /// The size of the distinct blocks seen, up to about the horizon.
    pub fn footprint_bytes(&self) -> u64 {
        ((f64::from(self.checkpoints.blocks()) * self.scale) as u64).saturating_mul(BLOCK_BYTES)
    }

    /// Lowers the memory budget, as when more disks come to share one.
    pub fn limit_memory(&mut self, memory_bytes: u64) {
        self.config.memory_bytes = self.config.memory_bytes.min(memory_bytes);
        self.max_groups = self.config.max_groups();
        if self.groups.capacity() > self.max_groups {
            self.make_room();
        }
    }

    #[inline]
    fn touch(&mut self, key: u64, within: Range<usize>) {
        let interval_blocks = match self.config.exact {
            true => 1,
            false => (self.groups.len() / GROUPS_PER_INTERVAL_BLOCK).max(1),
        };
        let mut stamps = &mut self.groups.entry(key).or_default()[within];
        while let Some(&stamp) = stamps.first() {
            let count = stamps.iter().take(interval_blocks).take_while(|&&s| s == stamp).count();
            let weight = count as f64 * self.scale;
            if stamp == NEVER {
                self.histogram.first_accesses += weight;
            } else {
                let distance_blocks = self.checkpoints.take(stamp, count as u32);
                self.histogram
                    .add_reuse((f64::from(distance_blocks) * self.scale) as i64 as u64, weight);
            }
            let (run, rest) = stamps.split_at_mut(count);
            run.fill(self.checkpoints.put(count as u32, interval_blocks as u32));
            stamps = rest;
        }
        let unmergeable = if self.config.exact { 2 * self.checkpoints.blocks() } else { 0 };
        if self.groups.len() >= self.max_groups {
            self.make_room();
        } else if self.checkpoints.len() + GROUP_BLOCKS as usize
            > self.config.room() + unmergeable as usize
        {
            self.merge_checkpoints();
        }
    }

    #[cold]
    fn merge_checkpoints(&mut self) {
        let horizon_blocks = (self.config.horizon_bytes / BLOCK_BYTES) as f64 / self.scale;
        let renamed = self.checkpoints.merge(self.config.exact, horizon_blocks.ceil() as u32);
        for group in self.groups.values_mut() {
            *group = group.map(|stamp| renamed[stamp as usize]);
        }
    }

    /// Forgets what is beyond the horizon, and narrows the sample if that is not enough.
    #[cold]
    fn make_room(&mut self) {
        self.merge_checkpoints();
        // Removing in place would leave tombstones, for which the table would grow.
        let mut groups: Vec<(u64, Group)> = std::mem::take(&mut self.groups).into_iter().collect();
        groups.retain(|(_, group)| *group != Group::default());
        while groups.len() > self.max_groups / 16 * 15 {
            let narrowed = self.sampler.narrowed();
            // Only regions chosen against the hash can fill the narrowest sample.
            let is_stuck = std::mem::replace(&mut self.sampler, narrowed) == narrowed;
            groups.retain(|(key, group)| {
                let keep = !is_stuck && narrowed.keeps_block(key * GROUP_BLOCKS);
                if !keep {
                    self.checkpoints.forget(group);
                }
                keep
            });
        }
        self.scale = self.sampler.rate().recip();
        self.groups = groups.into_iter().collect();
    }

    fn fade(&mut self, now_ns: u64) {
        let Some(half_life_ns) = self.config.half_life_ns else { return };
        let elapsed_ns = now_ns.saturating_sub(self.faded_at_ns);
        if elapsed_ns > half_life_ns / FADES_PER_HALF_LIFE {
            self.histogram.fade(0.5f64.powf(elapsed_ns as f64 / half_life_ns as f64));
            self.faded_at_ns = now_ns;
        }
    }
}
