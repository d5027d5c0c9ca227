//! Finds a block's slot, in about 16 bytes of RAM a slot.
//!
//! The slots themselves are the hash chains, so the index needs no second copy of any key. The
//! table of chain heads grows one bucket at a time (linear hashing), so that it never stalls.

use std::ops::Range;

use crate::engine::format::entry::BLOCK_BITS;
use crate::engine::format::hash::mix;
use crate::engine::format::layout::Layout;
use crate::engine::sectors::Sectors;

pub const BYTES_PER_SLOT: u64 = size_of::<Slot>() as u64 + 2;
const NO_SLOT: u32 = u32::MAX;
/// Neighbouring blocks share a cache line of heads.
const RUN_BLOCKS: u64 = 16;
const MIN_BUCKETS: usize = 64;
/// Up to this size, 1 MiB, the table is sparse for speed. Beyond it a chain has two blocks.
const SPARSE_BUCKETS: u64 = 1 << 18;

fn buckets_for(blocks: u64) -> usize {
    (2 * blocks).min(SPARSE_BUCKETS).max(blocks / 2) as usize
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// Not read yet. Its first read stands for the miss, and earns no second chance.
    Prefetched,
    Clean,
    CleanHit,
    Dirty,
    DirtyHit,
    /// Dirty, and not readable.
    Lost,
    /// Clean, with hits enough for two and for three more laps of the log.
    CleanHitTwice,
    CleanHitThrice,
}

impl State {
    /// The state in which a clean block is reinserted, if it has earned that.
    pub fn after_lap(self) -> Option<Self> {
        match self {
            Self::CleanHit => Some(Self::Clean),
            Self::CleanHitTwice => Some(Self::CleanHit),
            Self::CleanHitThrice => Some(Self::CleanHitTwice),
            Self::Prefetched | Self::Clean | Self::Dirty | Self::DirtyHit | Self::Lost => None,
        }
    }
}

const STATES: [State; 8] = {
    use State::*;
    [Prefetched, Clean, CleanHit, Dirty, DirtyHit, Lost, CleanHitTwice, CleanHitThrice]
};

/// A block on flash.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cached {
    pub block: u64,
    pub sectors: Sectors,
    pub checksum: u32,
    pub state: State,
    pub slot: u32,
    /// Where the block is in the log, as opposed to on the device.
    pub position: u64,
}

impl Cached {
    pub fn is_dirty(&self) -> bool {
        matches!(self.state, State::Dirty | State::DirtyHit | State::Lost)
    }
}

/// The key holds the block, the state and the sectors. A slot with no sectors is empty.
#[derive(Clone, Copy, Default)]
#[repr(C, packed(2))]
struct Slot {
    key_low: u32,
    key_high: u16,
    checksum: u32,
    next: u32,
}

impl Slot {
    fn new(cached: &Cached, next: u32) -> Self {
        let key =
            cached.block | (cached.state as u64) << BLOCK_BITS | u64::from(cached.sectors.0) << 40;
        Self { key_low: key as u32, key_high: (key >> 32) as u16, checksum: cached.checksum, next }
    }

    fn key(self) -> u64 {
        u64::from(self.key_low) | u64::from(self.key_high) << 32
    }

    fn block(self) -> u64 {
        self.key() & ((1 << BLOCK_BITS) - 1)
    }
}

#[derive(Clone, Default)]
struct SegmentSlots {
    first_position: u64,
    dirty_blocks: u64,
    slots: Box<[Slot]>,
}

pub struct Index {
    slot_bits: u32,
    /// By segment number. Those of other disks are empty.
    segments: Vec<SegmentSlots>,
    heads: Vec<u32>,
    pub blocks: u64,
    /// Lost blocks included.
    pub dirty_blocks: u64,
    pub lost_blocks: u64,
}

impl Index {
    pub fn new(layout: &Layout) -> Self {
        Self {
            slot_bits: layout.segment_slots.ilog2(),
            segments: vec![SegmentSlots::default(); layout.segments as usize],
            heads: vec![NO_SLOT; MIN_BUCKETS],
            blocks: 0,
            dirty_blocks: 0,
            lost_blocks: 0,
        }
    }

    pub fn add_segment(&mut self, number: u32, first_position: u64) {
        let slots = vec![Slot::default(); 1 << self.slot_bits].into_boxed_slice();
        if self.segments.len() <= number as usize {
            self.segments.resize_with(number as usize + 1, SegmentSlots::default);
        }
        self.segments[number as usize] = SegmentSlots { first_position, dirty_blocks: 0, slots };
    }

    pub fn has_segment(&self, number: u32) -> bool {
        self.segments.get(number as usize).is_some_and(|segment| !segment.slots.is_empty())
    }

    pub fn dirty_blocks_in(&self, number: u32) -> u64 {
        self.segments[number as usize].dirty_blocks
    }

    pub fn remove_segment(&mut self, number: u32) {
        for slot in self.slots_of(number) {
            if let Some(cached) = self.get(slot) {
                self.remove(cached.block);
            }
        }
        self.segments[number as usize] = SegmentSlots::default();
    }

    pub fn slots_of(&self, number: u32) -> Range<u32> {
        number << self.slot_bits..(number + 1) << self.slot_bits
    }

    fn split(&self, slot: u32) -> (usize, usize) {
        ((slot >> self.slot_bits) as usize, (slot & ((1 << self.slot_bits) - 1)) as usize)
    }

    fn slot(&self, slot: u32) -> Slot {
        let (segment, within) = self.split(slot);
        self.segments[segment].slots[within]
    }

    fn slot_mut(&mut self, slot: u32) -> &mut Slot {
        let (segment, within) = self.split(slot);
        &mut self.segments[segment].slots[within]
    }

    /// What a slot of one of this disk's segments holds.
    pub fn get(&self, slot: u32) -> Option<Cached> {
        let (segment, within) = self.split(slot);
        let stored = *self.segments[segment].slots.get(within)?;
        let sectors = Sectors((stored.key() >> 40) as u8);
        (sectors != Sectors::NONE).then(|| Cached {
            block: stored.block(),
            sectors,
            checksum: stored.checksum,
            state: STATES[(stored.key() >> BLOCK_BITS) as usize & 7],
            slot,
            position: self.segments[segment].first_position + within as u64,
        })
    }

    fn bucket(&self, block: u64) -> usize {
        let mask = self.heads.len().next_power_of_two() - 1;
        let hash = mix(block / RUN_BLOCKS).wrapping_add(block % RUN_BLOCKS) as usize;
        if hash & mask < self.heads.len() { hash & mask } else { hash & mask >> 1 }
    }

    /// The block's slot and the one before it in its chain.
    fn locate(&self, block: u64) -> Option<(u32, u32)> {
        let (mut previous, mut slot) = (NO_SLOT, self.heads[self.bucket(block)]);
        while slot != NO_SLOT {
            let stored = self.slot(slot);
            if stored.block() == block {
                return Some((previous, slot));
            }
            (previous, slot) = (slot, stored.next);
        }
        None
    }

    pub fn find(&self, block: u64) -> Option<Cached> {
        self.get(self.locate(block)?.1)
    }

    /// Whether the block is still at that very position of the log.
    pub fn is_current(&self, cached: &Cached) -> bool {
        self.get(cached.slot).is_some_and(|now| now.position == cached.position)
    }

    /// Returns the block's earlier copy.
    pub fn insert(&mut self, cached: &Cached) -> Option<Cached> {
        let replaced = self.remove(cached.block);
        self.count(cached, 1);
        let bucket = self.bucket(cached.block);
        let next = std::mem::replace(&mut self.heads[bucket], cached.slot);
        *self.slot_mut(cached.slot) = Slot::new(cached, next);
        while self.heads.len() < buckets_for(self.blocks) {
            self.heads.push(NO_SLOT);
            let newest = self.heads.len() - 1;
            let parent = std::mem::replace(&mut self.heads[newest ^ 1 << newest.ilog2()], NO_SLOT);
            self.rehash_chain(parent);
        }
        replaced
    }

    pub fn remove(&mut self, block: u64) -> Option<Cached> {
        let (previous, slot) = self.locate(block)?;
        let cached = self.get(slot)?;
        let next = std::mem::take(self.slot_mut(slot)).next;
        if previous == NO_SLOT {
            let bucket = self.bucket(block);
            self.heads[bucket] = next;
        } else {
            self.slot_mut(previous).next = next;
        }
        self.count(&cached, -1);
        while self.heads.len() > MIN_BUCKETS.max(2 * buckets_for(self.blocks)) {
            let last = self.heads.pop().unwrap_or(NO_SLOT);
            self.rehash_chain(last);
            if self.heads.len() < self.heads.capacity() / 4 {
                self.heads.shrink_to_fit();
            }
        }
        Some(cached)
    }

    /// `cached` must be current.
    pub fn set_state(&mut self, cached: &Cached, state: State) {
        let changed = Cached { state, ..*cached };
        self.count(cached, -1);
        self.count(&changed, 1);
        let stored = self.slot_mut(cached.slot);
        *stored = Slot::new(&changed, stored.next);
    }

    fn rehash_chain(&mut self, mut slot: u32) {
        while slot != NO_SLOT {
            let stored = self.slot(slot);
            let bucket = self.bucket(stored.block());
            self.slot_mut(slot).next = std::mem::replace(&mut self.heads[bucket], slot);
            slot = stored.next;
        }
    }

    fn count(&mut self, cached: &Cached, step: i64) {
        let only_if = |condition: bool| if condition { step } else { 0 };
        self.blocks = self.blocks.wrapping_add_signed(step);
        self.dirty_blocks = self.dirty_blocks.wrapping_add_signed(only_if(cached.is_dirty()));
        let in_segment = &mut self.segments[(cached.slot >> self.slot_bits) as usize].dirty_blocks;
        *in_segment = in_segment.wrapping_add_signed(only_if(cached.is_dirty()));
        self.lost_blocks =
            self.lost_blocks.wrapping_add_signed(only_if(cached.state == State::Lost));
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;

    #[test]
    fn agrees_with_a_map_while_it_grows_and_shrinks() {
        let layout = Layout::new(1, 64 << 20).unwrap();
        let (mut index, mut model) = (Index::new(&layout), HashMap::new());
        let mut random = fastrand::Rng::with_seed(1);
        let mut any_block = || (1 << BLOCK_BITS) - 1 - random.u64(..20_000);
        for number in 0..layout.segments {
            index.add_segment(number, layout.slot_position(number.into()));
            for slot in index.slots_of(number) {
                let (block, state) = (any_block(), STATES[slot as usize % 6]);
                let sectors = Sectors(slot as u8 | 1);
                let cached =
                    Cached { block, sectors, checksum: !slot, state, slot, position: slot.into() };
                assert_eq!(index.insert(&cached), model.insert(block, cached));
            }
        }
        for number in 0..layout.segments {
            assert_eq!(index.blocks, model.len() as u64);
            assert_eq!(
                index.dirty_blocks,
                model.values().filter(|it| it.is_dirty()).count() as u64
            );
            for block in std::iter::repeat_with(&mut any_block).take(100) {
                assert_eq!(index.find(block), model.get(&block).copied());
            }
            index.remove_segment(number);
            model.retain(|_, cached| cached.slot / layout.segment_slots != number);
        }
        assert_eq!((index.blocks, index.heads.len()), (0, MIN_BUCKETS));
    }
}
