//! The RAM tier: copies of whole blocks, admitted and evicted by extent.

use std::collections::hash_map::Entry;
use std::ops::Range;
use std::rc::Rc;

use rustc_hash::FxHashMap;
use slab::Slab;
use smallvec::SmallVec;

use super::payload::blocks_of;
use super::sectors::Sectors;
use crate::device::Device;
use crate::device::buffer::{BLOCK, Buffer};
use crate::policy::ram::{ExtentId, RamPolicy, Replacement, SizeFilter};
use crate::units::BLOCK_BYTES;

/// Memory is taken in chunks of this many pages, as the tier fills.
const CHUNK_PAGES: usize = 64;
const NO_PAGE: u32 = u32::MAX;
/// Blocks are counted by zones of this size, so that a discard passes over those that have none.
const ZONE_BLOCKS: u64 = 1 << 15;
/// A step takes a few milliseconds.
const SHRINK_STEP_BLOCKS: u64 = 4096;
/// Pages are numbered in 32 bits.
const MAX_PAGES: u64 = 1 << 31;

#[derive(Clone, Copy)]
struct Page {
    block: u64,
    extent: u32,
    /// The next page of the extent, or the next free one.
    next: u32,
}

pub struct RamTier {
    page_of_block: FxHashMap<u64, u32>,
    blocks_in_zone: FxHashMap<u64, u32>,
    pages: Vec<Page>,
    /// A reply may share a chunk. A change then goes to a copy.
    chunks: Vec<Rc<Buffer>>,
    first_free: u32,
    /// The first page of each extent.
    extents: Slab<u32>,
    replacement: Box<dyn Replacement>,
    capacity_blocks: u64,
    victims: Vec<ExtentId>,
}

impl RamTier {
    pub fn new(policy: RamPolicy, capacity_bytes: u64) -> Self {
        let mut tier = Self {
            page_of_block: FxHashMap::default(),
            blocks_in_zone: FxHashMap::default(),
            pages: Vec::new(),
            chunks: Vec::new(),
            first_free: NO_PAGE,
            extents: Slab::new(),
            replacement: policy.build(),
            capacity_blocks: 0,
            victims: Vec::new(),
        };
        tier.set_capacity(capacity_bytes);
        tier
    }

    pub fn set_filter(&mut self, filter: SizeFilter) {
        self.replacement.set_filter(filter);
    }

    pub fn is_off(&self) -> bool {
        self.capacity_blocks == 0
    }

    pub fn used_bytes(&self) -> u64 {
        self.page_of_block.len() as u64 * BLOCK_BYTES
    }

    /// Shrinking gives the memory back, a step at a time. Returns false if it is to be called again.
    pub fn set_capacity(&mut self, capacity_bytes: u64) -> bool {
        let wanted_blocks = (capacity_bytes / BLOCK_BYTES).min(MAX_PAGES);
        self.capacity_blocks =
            wanted_blocks.max((self.page_of_block.len() as u64).saturating_sub(SHRINK_STEP_BLOCKS));
        self.replacement.set_capacity(self.capacity_blocks, &mut self.victims);
        self.evict_victims();
        if self.pages.len() as u64 > self.capacity_blocks {
            self.compact(self.page_of_block.len().max(self.capacity_blocks as usize));
        }
        self.capacity_blocks == wanted_blocks
    }

    /// Moves all blocks into the first so many pages, and frees the rest.
    fn compact(&mut self, kept_pages: usize) {
        let next_free = |&page: &u32| Some(self.pages.get(page as usize)?.next);
        let free = std::iter::successors(Some(self.first_free), next_free);
        let mut free: Vec<u32> = free.filter(|&page| (page as usize) < kept_pages).collect();
        for page in kept_pages..self.pages.len() {
            let Page { block, extent, .. } = self.pages[page];
            if self.page_of_block.get(&block) == Some(&(page as u32)) {
                self.move_extent(extent as usize, kept_pages, &mut free);
            }
        }
        self.first_free = NO_PAGE;
        for page in free {
            self.pages[page as usize].next = std::mem::replace(&mut self.first_free, page);
        }
        self.pages.truncate(kept_pages);
        self.chunks.truncate(kept_pages.div_ceil(CHUNK_PAGES));
        if kept_pages < self.pages.capacity() / 4 {
            self.pages.shrink_to_fit();
            self.page_of_block.shrink_to_fit();
            self.extents.shrink_to_fit();
        }
    }

    fn move_extent(&mut self, id: ExtentId, kept_pages: usize, free: &mut Vec<u32>) {
        let (mut previous, mut page): (Option<u32>, u32) = (None, self.extents[id]);
        while page != NO_PAGE {
            if let Some(target) = free.pop_if(|_| page as usize >= kept_pages) {
                let source = self.data(page).to_vec();
                Sectors::ALL.copy(&source, self.data_mut(target));
                self.pages[target as usize] = self.pages[page as usize];
                self.page_of_block.insert(self.pages[page as usize].block, target);
                *previous.map_or(&mut self.extents[id], |it| &mut self.pages[it as usize].next) =
                    target;
                page = target;
            }
            (previous, page) = (Some(page), self.pages[page as usize].next);
        }
    }

    pub fn contains(&self, block: u64) -> bool {
        self.page_of_block.contains_key(&block)
    }

    /// Looks without counting as a use.
    pub fn peek(&self, block: u64) -> Option<&[u8]> {
        self.page_of_block.get(&block).map(|&page| self.data(page))
    }

    /// Calls `found` for each of the blocks that is here. Each extent counts one use.
    pub fn read(&mut self, blocks: Range<u64>, mut found: impl FnMut(u64, &[u8])) {
        let mut last_extent: u32 = NO_PAGE;
        for block in blocks.take_while(|_| !self.page_of_block.is_empty()) {
            let Some(&page) = self.page_of_block.get(&block) else { continue };
            let extent = self.pages[page as usize].extent;
            if std::mem::replace(&mut last_extent, extent) != extent {
                self.replacement.hit(extent as usize);
            }
            found(block, self.data(page));
        }
    }

    /// If all of these bytes are here, passes them to `lend` in order, in as few parts as it can.
    pub fn lend_all(
        &mut self,
        bytes: &Range<u64>,
        mut lend: impl FnMut(&Rc<Buffer>, Range<usize>),
    ) -> bool {
        let page_of = |block: u64| self.page_of_block.get(&block).map(|&page| page as usize);
        let Some(pages) = blocks_of(bytes).map(page_of).collect::<Option<SmallVec<[usize; 32]>>>()
        else {
            return false;
        };
        for run in pages.chunk_by(|&one, &next| self.pages[one].extent == self.pages[next].extent) {
            self.replacement.hit(self.pages[run[0]].extent as usize);
        }
        let mut skipped_bytes = (bytes.start % BLOCK_BYTES) as usize;
        let mut left_bytes = (bytes.end - bytes.start) as usize;
        for run in pages.chunk_by(|one, next| one + 1 == *next && next % CHUNK_PAGES != 0) {
            let start = run[0] % CHUNK_PAGES * BLOCK + skipped_bytes;
            let length_bytes = left_bytes.min(run.len() * BLOCK - skipped_bytes);
            lend(&self.chunks[run[0] / CHUNK_PAGES], start..start + length_bytes);
            (skipped_bytes, left_bytes) = (0, left_bytes - length_bytes);
        }
        true
    }

    /// Whether such an extent would be refused, which then counts as a visit.
    pub fn turns_away(&mut self, first_block: u64, blocks: u32) -> bool {
        self.is_off() || self.replacement.turns_away(first_block, blocks)
    }

    /// Offers blocks that are not here yet, as one extent.
    pub fn insert<'a>(
        &mut self,
        device: &dyn Device,
        blocks: &[u64],
        data: impl Fn(u64) -> &'a [u8],
    ) {
        let Some(&first_block) = blocks.first() else { return };
        let id = self.extents.insert(NO_PAGE);
        self.replacement.insert(id, first_block, blocks.len() as u32, &mut self.victims);
        self.evict_victims();
        if !self.extents.contains(id) {
            return;
        }
        for &block in blocks {
            let page = self.take_page(device);
            let next = std::mem::replace(&mut self.extents[id], page);
            self.pages[page as usize] = Page { block, extent: id as u32, next };
            self.page_of_block.insert(block, page);
            *self.blocks_in_zone.entry(block / ZONE_BLOCKS).or_default() += 1;
            Sectors::ALL.copy(data(block), self.data_mut(page));
        }
    }

    /// Brings a block up to date, if it is here.
    pub fn update(&mut self, block: u64, sectors: Sectors, data: &[u8]) {
        if let Some(&page) = self.page_of_block.get(&block) {
            sectors.copy(data, self.data_mut(page));
        }
    }

    pub fn remove(&mut self, blocks: Range<u64>) {
        for zone in blocks.start / ZONE_BLOCKS..blocks.end.div_ceil(ZONE_BLOCKS) {
            if self.blocks_in_zone.contains_key(&zone) {
                (blocks.start.max(zone * ZONE_BLOCKS)..blocks.end.min((zone + 1) * ZONE_BLOCKS))
                    .for_each(|block| self.remove_block(block));
            }
        }
    }

    pub fn clear(&mut self) {
        for page in 0..self.pages.len() {
            self.remove_block(self.pages[page].block);
        }
    }

    fn remove_block(&mut self, block: u64) {
        if let Some(&page) = self.page_of_block.get(&block) {
            let id = self.pages[page as usize].extent as usize;
            self.replacement.remove(id);
            self.free_extent(id);
        }
    }

    fn evict_victims(&mut self) {
        while let Some(id) = self.victims.pop() {
            self.free_extent(id);
        }
    }

    fn free_extent(&mut self, id: ExtentId) {
        let mut page = self.extents.remove(id);
        while page != NO_PAGE {
            let freed = &mut self.pages[page as usize];
            self.page_of_block.remove(&freed.block);
            if let Entry::Occupied(mut count) = self.blocks_in_zone.entry(freed.block / ZONE_BLOCKS)
            {
                *count.get_mut() -= 1;
                (*count.get() == 0).then(|| count.remove());
            }
            let next_free = std::mem::replace(&mut self.first_free, page);
            page = std::mem::replace(&mut freed.next, next_free);
        }
    }

    fn take_page(&mut self, device: &dyn Device) -> u32 {
        if let Some(free) = self.pages.get(self.first_free as usize) {
            return std::mem::replace(&mut self.first_free, free.next);
        }
        if self.pages.len() == self.chunks.len() * CHUNK_PAGES {
            self.chunks.push(Rc::new(device.buffer(CHUNK_PAGES * BLOCK)));
        }
        self.pages.push(Page { block: 0, extent: 0, next: NO_PAGE });
        self.pages.len() as u32 - 1
    }

    fn data(&self, page: u32) -> &[u8] {
        self.chunks[page as usize / CHUNK_PAGES].block(page as usize % CHUNK_PAGES)
    }

    fn data_mut(&mut self, page: u32) -> &mut [u8] {
        Rc::make_mut(&mut self.chunks[page as usize / CHUNK_PAGES])
            .block_mut(page as usize % CHUNK_PAGES)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::simulation::fuzzing::{blank_rig, run};

    #[test]
    fn a_tier_that_shrinks_keeps_its_newest_blocks_and_gives_back_the_rest() {
        run(async |runtime| {
            let device = blank_rig().cache_device(&runtime);
            let data: Vec<[u8; BLOCK]> = (0..=255).map(|byte| [byte; BLOCK]).collect();
            let mut tier = RamTier::new(RamPolicy::Lru, 0);
            let (mut random, mut end) = (fastrand::Rng::with_seed(1), 0);
            for _ in 0..200 {
                let (capacity, held) = (random.u64(8..500), tier.used_bytes() / BLOCK_BYTES);
                tier.set_capacity(capacity * BLOCK_BYTES);
                assert!(tier.chunks.len() <= (capacity as usize).div_ceil(CHUNK_PAGES));
                for block in end - held.min(capacity / 4 * 4)..end {
                    assert_eq!(tier.peek(block), Some(&data[block as usize % 256][..]));
                }
                for _ in 0..random.u32(..150) {
                    let blocks = Vec::from_iter(end..end + 4);
                    tier.insert(&device, &blocks, |block| &data[block as usize % 256]);
                    end += 4;
                }
            }
            tier.remove(0..end);
            assert_eq!((tier.used_bytes(), tier.blocks_in_zone.len()), (0, 0));
        });
    }
}
