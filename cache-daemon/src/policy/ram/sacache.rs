//! SACache: an LRU that makes a large extent wait for more visits than a small one.

use std::collections::VecDeque;

use rustc_hash::FxHashMap;

use super::{ExtentId, Lru, Replacement};
use crate::model::cost::CostModel;
use crate::units::BLOCK_BYTES;

/// The least benefit for each block that earns admission: that of one visit to `pivot_blocks`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SizeFilter {
    pivot_blocks: u32,
    /// The blocks that the disk transfers in the time of one seek.
    seek_blocks: u32,
}

impl SizeFilter {
    /// Admits everything at once.
    pub const OPEN: Self = Self { pivot_blocks: u32::MAX, seek_blocks: 0 };

    pub fn new(pivot_blocks: u32, cost: &CostModel) -> Self {
        let seek_blocks = cost.positioning_seconds / cost.disk_seconds(0, BLOCK_BYTES);
        Self { pivot_blocks, seek_blocks: seek_blocks as u32 }
    }

    fn admits(self, blocks: u32, visits: u32) -> bool {
        let benefit = |blocks: u32| f64::from(self.seek_blocks) / f64::from(blocks) + 1.0;
        f64::from(visits) * benefit(blocks) >= benefit(self.pivot_blocks)
    }
}

pub struct SaCache {
    lru: Lru,
    filter: SizeFilter,
    /// The visits of extents that were refused, by first block.
    visits: FxHashMap<u64, u32>,
    /// Those extents, oldest first: as many as the cache has blocks.
    visitors: VecDeque<u64>,
    capacity_blocks: u64,
}

impl SaCache {
    pub fn new(filter: SizeFilter) -> Self {
        Self {
            lru: Lru::default(),
            filter,
            visits: FxHashMap::default(),
            visitors: VecDeque::new(),
            capacity_blocks: 0,
        }
    }

    fn note_refusal(&mut self, first_block: u64, visits: u32) {
        self.visits.insert(first_block, visits);
        if visits == 1 {
            self.visitors.push_back(first_block);
        }
        let surplus = self.visitors.len().saturating_sub(self.capacity_blocks as usize);
        for oldest in self.visitors.drain(..surplus) {
            self.visits.remove(&oldest);
        }
    }
}

impl Replacement for SaCache {
    fn hit(&mut self, id: ExtentId) {
        self.lru.hit(id);
    }

    fn insert(&mut self, id: ExtentId, first_block: u64, blocks: u32, victims: &mut Vec<ExtentId>) {
        let visits = self.visits.remove(&first_block).unwrap_or(0).saturating_add(1);
        if self.filter.admits(blocks, visits) {
            return self.lru.insert(id, first_block, blocks, victims);
        }
        victims.push(id);
        self.note_refusal(first_block, visits);
    }

    fn turns_away(&mut self, first_block: u64, blocks: u32) -> bool {
        let visits = self.visits.get(&first_block).map_or(1, |visits| visits.saturating_add(1));
        if self.filter.admits(blocks, visits) {
            return self.lru.turns_away(first_block, blocks);
        }
        self.note_refusal(first_block, visits);
        true
    }

    fn remove(&mut self, id: ExtentId) {
        self.lru.remove(id);
    }

    fn set_capacity(&mut self, capacity_blocks: u64, victims: &mut Vec<ExtentId>) {
        self.capacity_blocks = capacity_blocks;
        self.lru.set_capacity(capacity_blocks, victims);
    }

    fn set_filter(&mut self, filter: SizeFilter) {
        self.filter = filter;
    }
}
