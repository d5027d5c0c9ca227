//! Finds SACache's filter, by replaying recent reads in a shadow cache. It runs off the data path.

use std::collections::{BTreeMap, VecDeque};

use rustc_hash::FxHashMap;

use super::Replacement;
use super::sacache::{SaCache, SizeFilter};
use crate::model::access::{Access, Op};
use crate::model::cost::CostModel;
use crate::model::hash::{mix, scale};
use crate::units::BLOCK_BYTES;

const KEPT_READS: usize = 1 << 16;
/// Searches start after this many reads, and grow further apart up to the second figure.
const FIRST_SEARCH_READS: u64 = 1 << 11;
const SEARCH_EVERY_READS: u64 = 1 << 18;
/// A larger RAM tier is shadowed by a sample of the extents.
const SHADOW_BLOCKS: u64 = 1 << 14;
/// The pivot lies between one block and 2 to this power. Each round halves the range of the exponent.
const MAX_PIVOT_LOG: f64 = 12.0;
const ROUNDS: u32 = 4;
const STEPS: u32 = 6;

/// Takes at most 1 MiB, and as much again during a search.
#[derive(Debug, Default)]
pub struct Shadow {
    /// The first block and the length of each.
    reads: VecDeque<(u64, u32)>,
    total_reads: u64,
    searched_at_reads: u64,
}

impl Shadow {
    /// Returns the best filter whenever a search is due.
    pub fn observe(
        &mut self,
        access: &Access,
        ram_bytes: u64,
        cost: &CostModel,
    ) -> Option<SizeFilter> {
        let (blocks, ram_blocks) = (access.blocks(), ram_bytes / BLOCK_BYTES);
        if access.op != Op::Read
            || blocks.is_empty()
            || scale(mix(blocks.start), ram_blocks) >= SHADOW_BLOCKS
        {
            return None;
        }
        if self.reads.len() == KEPT_READS {
            self.reads.pop_front();
        }
        self.reads
            .push_back((blocks.start, (blocks.end - blocks.start).min(u32::MAX.into()) as u32));
        self.total_reads += 1;
        let interval = self.searched_at_reads.clamp(FIRST_SEARCH_READS, SEARCH_EVERY_READS);
        (self.total_reads >= self.searched_at_reads + interval).then(|| {
            self.searched_at_reads = self.total_reads;
            self.search(ram_blocks.min(SHADOW_BLOCKS), cost)
        })
    }

    fn search(&self, capacity_blocks: u64, cost: &CostModel) -> SizeFilter {
        let mut seconds_by_pivot: BTreeMap<u32, f64> = BTreeMap::new();
        let (mut centre, mut best) = (MAX_PIVOT_LOG / 2.0, 1);
        for round in 0..ROUNDS {
            let width = MAX_PIVOT_LOG / f64::from(1 << round);
            for step in 0..=STEPS {
                let log = centre + width * (f64::from(step) / f64::from(STEPS) - 0.5);
                let pivot = log.clamp(0.0, MAX_PIVOT_LOG).exp2().round() as u32;
                let replay =
                    || self.disk_seconds(SizeFilter::new(pivot, cost), capacity_blocks, cost);
                seconds_by_pivot.entry(pivot).or_insert_with(replay);
            }
            // Of equals, the one that admits most.
            let least =
                seconds_by_pivot.iter().rev().min_by(|left, right| left.1.total_cmp(right.1));
            best = least.map_or(best, |(&pivot, _)| pivot);
            centre = f64::from(best).log2();
        }
        SizeFilter::new(best, cost)
    }

    /// An extent is known by its first block, and numbered by the read that brought it in.
    fn disk_seconds(&self, filter: SizeFilter, capacity_blocks: u64, cost: &CostModel) -> f64 {
        let (mut cache, mut victims) = (SaCache::new(filter), Vec::new());
        cache.set_capacity(capacity_blocks, &mut victims);
        let mut cached: FxHashMap<u64, usize> = FxHashMap::default();
        let (mut misses, mut missed_blocks) = (0, 0);
        for (id, &(first_block, blocks)) in self.reads.iter().enumerate() {
            if let Some(&earlier) = cached.get(&first_block) {
                cache.hit(earlier);
                continue;
            }
            misses += 1;
            missed_blocks += u64::from(blocks);
            cached.insert(first_block, id);
            cache.insert(id, first_block, blocks, &mut victims);
            for victim in victims.drain(..) {
                cached.remove(&self.reads[victim].0);
            }
        }
        cost.disk_seconds(misses, missed_blocks * BLOCK_BYTES)
    }
}
