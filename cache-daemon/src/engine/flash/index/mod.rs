//! Finds a block's slot, in under 5 bytes of RAM for each slot and 11 for each run.
//!
//! Each zone of 4 GiB has hash tables of its own, so that a search of a range takes time by what
//! is cached there and not by its length.

mod cached;
mod chains;
mod heads;
mod slots;
#[cfg(test)]
mod tests;

use std::cell::{Cell, RefCell};
use std::ops::Range;

use rustc_hash::FxHashMap;
use slab::Slab;

pub use self::cached::{Cached, State};
use self::chains::{Chains, Segments, keys_of};
use self::slots::{GROUP_BLOCKS, Run, Slots, ZONE_BLOCKS, set_bits};
use crate::engine::format::layout::Layout;

/// Up to this length, a range is searched block by block.
const SHORT_RANGE_BLOCKS: u64 = 64;
/// What the allocator adds to the tables of a zone or a segment.
const OVERHEAD_BYTES: usize = 32;

pub const EMPTY_SEGMENT_BYTES: u64 =
    (size_of::<Slots>() + 2 * size_of::<(u32, u32)>() + OVERHEAD_BYTES) as u64;

/// Its single blocks, and its long runs.
type Zone = [Chains; 2];

/// The long runs near the latest search, since a request asks for its blocks one by one.
#[derive(Default)]
struct Nearby {
    group: Option<u64>,
    runs: Vec<(u32, Run)>,
    /// In the group's zone.
    has_singles: bool,
}

pub struct Index {
    segments: Segments,
    /// The key in `segments`, by the segment's number.
    keys: FxHashMap<u32, u32>,
    zones: FxHashMap<u32, Zone>,
    nearby: RefCell<Nearby>,
    /// The link and the first slot of the run that was last looked into.
    latest_start: Cell<Option<(u32, u32)>>,
    /// Of what `segments` and `zones` point to.
    table_bytes: usize,
    /// Blocks before this position are not found, though they are counted, replaced and removed.
    pub visible_position: u64,
    pub blocks: u64,
    /// Lost blocks included.
    pub dirty_blocks: u64,
    pub lost_blocks: u64,
}

fn zone_of(block: u64) -> u32 {
    (block / ZONE_BLOCKS) as u32
}

impl Index {
    pub fn new(layout: &Layout) -> Self {
        let slot_bits = layout.segment_slots.ilog2();
        Self {
            segments: Segments { all: Slab::new(), slot_bits, runs: 0 },
            keys: FxHashMap::default(),
            zones: FxHashMap::default(),
            nearby: RefCell::default(),
            latest_start: Cell::new(None),
            table_bytes: 0,
            visible_position: 0,
            blocks: 0,
            dirty_blocks: 0,
            lost_blocks: 0,
        }
    }

    pub fn memory_bytes(&self) -> u64 {
        let zone_bytes = self.zones.capacity() * size_of::<(u32, Zone)>() / 7 * 8
            + self.zones.len() * OVERHEAD_BYTES;
        (self.table_bytes + zone_bytes) as u64 + self.keys.len() as u64 * EMPTY_SEGMENT_BYTES
    }

    pub fn add_segment(&mut self, number: u32, first_position: u64) {
        self.keys
            .insert(number, self.segments.all.insert(Slots::new(number, first_position)) as u32);
    }

    pub fn has_segment(&self, number: u32) -> bool {
        self.keys.contains_key(&number)
    }

    fn key_of(&self, number: u32) -> Option<usize> {
        self.keys.get(&number).map(|&key| key as usize)
    }

    pub fn dirty_blocks_in(&self, number: u32) -> u64 {
        self.key_of(number).map_or(0, |key| self.segments.all[key].dirty_blocks)
    }

    /// The segment gets no more blocks.
    pub fn seal_segment(&mut self, number: u32) {
        self.key_of(number)
            .into_iter()
            .for_each(|key| self.change_slots(key, Slots::shrink_to_fit));
    }

    pub fn remove_segment(&mut self, number: u32) {
        let Some(key) = self.keys.remove(&number).map(|key| key as usize) else { return };
        for start in self.segments.all[key].starts().collect::<Vec<u32>>() {
            for nth in set_bits(self.segments.all[key].blocks_of(start)) {
                self.count(key, self.segments.all[key].state(start + nth), -1);
            }
            self.unlink(key, start);
        }
        self.table_bytes -= self.segments.all.remove(key).memory_bytes();
        if self.keys.len() < self.keys.capacity() / 4 {
            self.keys.shrink_to_fit();
            self.segments.all.shrink_to_fit();
        }
    }

    pub fn slots_of(&self, number: u32) -> Range<u32> {
        number << self.segments.slot_bits..(number + 1) << self.segments.slot_bits
    }

    /// The key of a slot's segment, and the slot's place within it.
    fn split(&self, slot: u32) -> Option<(usize, u32)> {
        let (number, within) = self.segments.split(slot);
        Some((self.key_of(number as u32)?, within))
    }

    fn is_visible(&self, cached: &Cached) -> bool {
        cached.position >= self.visible_position
    }

    /// What a slot holds.
    pub fn get(&self, slot: u32) -> Option<Cached> {
        let (key, within) = self.split(slot)?;
        let slots = &self.segments.all[key];
        let cached = slots.cached(within, slots.block_at(within)?, self.segments.slot_bits);
        Some(cached).filter(|it| self.is_visible(it))
    }

    /// What some slots of a segment hold, visible or not.
    pub fn get_all(&self, number: u32, within: Range<u32>) -> impl Iterator<Item = Cached> {
        let slots = self.key_of(number).map(|key| &self.segments.all[key]);
        within.filter_map(move |it| {
            Some(slots?.cached(it, slots?.block_at(it)?, self.segments.slot_bits))
        })
    }

    fn in_run(&self, (link, run): (u32, Run), block: u64) -> Option<Cached> {
        let nth = block.checked_sub(run.first_block()).filter(|&nth| nth < GROUP_BLOCKS)? as u32;
        let (key, index) = self.segments.split(link);
        let slots = &self.segments.all[key];
        let latest = self.latest_start.get().filter(|it| it.0 == link);
        let start = latest.map_or_else(|| slots.start_at(index), |it| it.1);
        self.latest_start.set(Some((link, start)));
        (slots.blocks_of(start) >> nth & 1 != 0)
            .then(|| slots.cached(start + nth, block, self.segments.slot_bits))
    }

    /// Like `find`, for blocks that are not visible too.
    fn find_any(&self, block: u64) -> Option<Cached> {
        let (mut nearby, group) = (self.nearby.borrow_mut(), block / GROUP_BLOCKS);
        let zone = || self.zones.get(&zone_of(block));
        if nearby.group.replace(group) != Some(group) {
            nearby.runs.clear();
            nearby.has_singles = false;
            let [singles, long] = zone()?;
            nearby.has_singles = singles.runs > 0;
            for key in keys_of(group * GROUP_BLOCKS, block, true).rev() {
                nearby.runs.extend(long.find(&self.segments, key));
            }
        }
        nearby.runs.iter().find_map(|&run| self.in_run(run, block)).or_else(|| {
            let singles = &nearby.has_singles.then(zone)??[0];
            singles.find(&self.segments, block).find_map(|run| self.in_run(run, block))
        })
    }

    pub fn find(&self, block: u64) -> Option<Cached> {
        self.find_any(block).filter(|it| self.is_visible(it))
    }

    /// Like `find_in`, for blocks that are not visible too.
    pub fn find_any_in(&self, blocks: Range<u64>) -> impl Iterator<Item = Cached> {
        let is_short = blocks.end.saturating_sub(blocks.start) <= SHORT_RANGE_BLOCKS;
        let (probed, listed) =
            if is_short { (blocks, Vec::new()) } else { (0..0, self.list(blocks)) };
        probed.filter_map(|block| self.find_any(block)).chain(listed)
    }

    /// In the disk's order.
    pub fn find_in(&self, blocks: Range<u64>) -> impl Iterator<Item = Cached> {
        self.find_any_in(blocks).filter(|it| self.is_visible(it))
    }

    fn list(&self, blocks: Range<u64>) -> Vec<Cached> {
        let mut found: Vec<Cached> = Vec::new();
        let mut take = |(link, run): (u32, Run)| {
            let first = run.first_block();
            if first < blocks.end && first + GROUP_BLOCKS > blocks.start {
                let (key, index) = self.segments.split(link);
                let (slots, start) =
                    (&self.segments.all[key], self.segments.all[key].start_at(index));
                let cached = |nth: u32| {
                    slots.cached(start + nth, first + u64::from(nth), self.segments.slot_bits)
                };
                found.extend(
                    set_bits(slots.blocks_of(start))
                        .map(cached)
                        .filter(|it| blocks.contains(&it.block)),
                );
            }
        };
        for number in zone_of(blocks.start)..=zone_of(blocks.end - 1) {
            let first = blocks.start.max(u64::from(number) * ZONE_BLOCKS);
            let last = blocks.end.min(u64::from(number + 1) * ZONE_BLOCKS) - 1;
            for (chains, is_long) in
                self.zones.get(&number).into_iter().flatten().zip([false, true])
            {
                let keys = keys_of(first, last, is_long);
                if keys.end - keys.start < chains.runs.into() {
                    keys.flat_map(|key| chains.find(&self.segments, key)).for_each(&mut take);
                } else {
                    chains.all(&self.segments).for_each(&mut take);
                }
            }
        }
        found.sort_unstable_by_key(|cached| cached.block);
        found
    }

    /// Whether the block is still at that very position of the log.
    pub fn is_current(&self, cached: &Cached) -> bool {
        self.get(cached.slot).is_some_and(|now| now.position == cached.position)
    }

    /// The slot must lie behind all that its segment has used. Returns the block's earlier copy.
    pub fn insert(&mut self, cached: &Cached) -> Option<Cached> {
        let replaced = self.remove(cached.block);
        self.add(cached);
        replaced
    }

    pub fn insert_unless_newer(&mut self, cached: &Cached) {
        match self.find_any(cached.block) {
            None => self.add(cached),
            Some(other) if other.position < cached.position => _ = self.insert(cached),
            Some(_) => {}
        }
    }

    fn add(&mut self, cached: &Cached) {
        let Some((key, within)) = self.split(cached.slot) else { return };
        let slot_count: u32 = 1 << self.segments.slot_bits;
        let continued = self.segments.all[key].continued_run(within, cached.block);
        self.change_slots(key, |slots| {
            if continued.is_none() {
                slots.start_run(within, cached.block, slot_count);
            }
            slots.fill(within, cached, slot_count);
        });
        self.count(key, cached.state, 1);
        if continued.is_none() {
            let link = self.link_of(key, within);
            self.change_zone(link, |zone, segments| zone[0].add(segments, link));
            if !self.segments.all[key].is_next(within, cached.block) {
                return;
            }
            self.lengthen(self.link_of(key, within - 1));
        }
        self.lengthen(self.link_of(key, within));
    }

    /// So where all is cached in runs, no search has single blocks to look through.
    fn lengthen(&mut self, link: u32) {
        if !self.segments.run(link).is_long() {
            self.change_zone(link, |[singles, long], segments| {
                singles.remove(segments, link);
                segments.run_mut(link).set_long();
                long.add(segments, link);
            });
        }
    }

    pub fn remove(&mut self, block: u64) -> Option<Cached> {
        let cached = self.find_any(block)?;
        let (key, within) = self.split(cached.slot)?;
        self.count(key, cached.state, -1);
        let slots = &mut self.segments.all[key];
        slots.empty(within);
        if let Some(start) = slots.start_of(within).filter(|&start| slots.blocks_of(start) == 0) {
            self.unlink(key, start);
        }
        Some(cached)
    }

    /// `cached` must be current.
    pub fn set_state(&mut self, cached: &Cached, state: State) {
        let Some((key, within)) = self.split(cached.slot) else { return };
        self.count(key, cached.state, -1);
        self.count(key, state, 1);
        self.segments.all[key].set_state(within, state);
    }

    fn link_of(&self, key: usize, within: u32) -> u32 {
        self.segments.link(key, self.segments.all[key].run_index(within))
    }

    fn unlink(&mut self, key: usize, start: u32) {
        let link = self.link_of(key, start);
        let table = usize::from(self.segments.run(link).is_long());
        self.change_zone(link, |zone, segments| zone[table].remove(segments, link));
    }

    fn change_slots(&mut self, key: usize, change: impl FnOnce(&mut Slots)) {
        let slots = &mut self.segments.all[key];
        self.table_bytes -= slots.memory_bytes();
        change(slots);
        self.table_bytes += slots.memory_bytes();
    }

    /// The zone is that of this run.
    fn change_zone(&mut self, link: u32, change: impl FnOnce(&mut Zone, &mut Segments)) {
        (self.nearby.get_mut().group, *self.latest_start.get_mut()) = (None, None);
        let number = zone_of(self.segments.run(link).first_block());
        let bytes = |zone: &Zone| zone.iter().map(Chains::memory_bytes).sum::<usize>();
        let zone = self.zones.entry(number).or_default();
        self.table_bytes -= bytes(zone);
        change(zone, &mut self.segments);
        if zone.iter().any(|chains| chains.runs > 0) {
            self.table_bytes += bytes(zone);
            return;
        }
        self.zones.remove(&number);
        if self.zones.len() < self.zones.capacity() / 4 {
            self.zones.shrink_to(2 * self.zones.len());
        }
    }

    fn count(&mut self, key: usize, state: State, step: i64) {
        let only_if = |condition: bool| if condition { step } else { 0 };
        self.blocks = self.blocks.wrapping_add_signed(step);
        self.dirty_blocks = self.dirty_blocks.wrapping_add_signed(only_if(state.is_dirty()));
        let in_segment = &mut self.segments.all[key].dirty_blocks;
        *in_segment = in_segment.wrapping_add_signed(only_if(state.is_dirty()));
        self.lost_blocks = self.lost_blocks.wrapping_add_signed(only_if(state == State::Lost));
    }
}
