//! What the disk lacks, and how the log learns that it has it.

use std::ops::Range;

use super::{Log, Purpose};
use crate::device::Zeroing;
use crate::engine::flash::index::{Cached, State};
use crate::engine::flash::zero_ranges::{ZeroRange, ZeroState};
use crate::engine::format::entry::{Entry, Kind, MAX_RANGE_BLOCKS};
use crate::engine::format::layout::Format;
use crate::engine::format::summary::Marks;
use crate::engine::ranges::{ByteRanges, MAX_LISTED_RANGES, TroubledRanges};

impl Log {
    pub fn needs_cleaning(&self) -> bool {
        self.marks.cleaned_position < self.dirty_end_position
    }

    /// The dirty blocks between two positions, in the log's order.
    pub fn dirty_at(&self, positions: Range<u64>) -> impl Iterator<Item = Cached> {
        let (tail, slots) = (self.tail_position(), u64::from(self.layout.segment_slots));
        let start = positions.start.max(self.marks.cleaned_position).max(tail);
        let end = positions.end.min(self.dirty_end_position);
        let skipped = self.chain.len().min(((start - tail) / slots) as usize);
        let segments = self.chain.range(skipped..).map(move |it| (it.number, it.sequence * slots));
        segments
            .take_while(move |&(_, first)| first < end)
            .filter(|&(number, _)| self.index.dirty_blocks_in(number) > 0)
            .flat_map(move |(_, first)| self.blocks_at(start.max(first)..end.min(first + slots)))
            .filter(Cached::is_dirty)
    }

    /// The first position from `start` on whose block or zeroes the disk lacks, or else the end of
    /// all dirty data.
    pub fn next_dirty_position(&self, start: u64) -> u64 {
        let zeroes = self.zeroes.at(start..u64::MAX).find(|it| it.state != ZeroState::Applied);
        let end = zeroes.map_or(self.dirty_end_position, |it| it.position);
        self.dirty_at(start..end).next().map_or(end, |it| it.position)
    }

    pub fn dirty_ranges(&self, most: usize) -> ByteRanges {
        let blocks = self.dirty_at(0..u64::MAX).map(|it| (it.block, it.sectors));
        ByteRanges::of_unsorted(blocks, most).with(self.zeroes.all().map(|it| &it.blocks), most)
    }

    /// Those of `dirty_slots` that cannot reach the disk.
    pub fn troubled_slots(&self) -> u64 {
        self.troubles.total() + self.zeroes.refused_ranges
    }

    /// Those of them that the cleaner passes over until the next round.
    pub fn set_aside_slots(&self) -> u64 {
        self.troubles.set_aside_blocks() + self.zeroes.set_aside_ranges
    }

    pub fn has_any_to_try_again(&self) -> bool {
        self.troubles.has_any_to_try_again() || self.zeroes.set_aside_ranges > 0
    }

    /// The parts of `blocks` of whose every block `test` holds, given its copy.
    pub fn parts_where(
        &self,
        blocks: Range<u64>,
        test: impl Fn(Option<Cached>) -> bool,
    ) -> Vec<Range<u64>> {
        let mut parts: Vec<Range<u64>> = Vec::new();
        let mut offer = |part: Range<u64>, copy: Option<Cached>| {
            if !part.is_empty() && test(copy) {
                let joined = parts.pop_if(|last| last.end == part.start);
                parts.push(joined.map_or(part.start, |last| last.start)..part.end);
            }
        };
        let mut start = blocks.start;
        for cached in self.index.find_in(blocks.clone()) {
            offer(start..cached.block, None);
            start = cached.block + 1;
            offer(cached.block..start, Some(cached));
        }
        offer(start..blocks.end, None);
        parts
    }

    /// Changes whenever `troubled_ranges` does.
    pub fn troubles_version(&self) -> u64 {
        self.troubles.version + self.zeroes.version
    }

    pub fn troubled_ranges(&self) -> TroubledRanges {
        let (ranges, zeroes) = (self.troubles.ranges(), self.zeroes.all());
        let refused = zeroes.filter(|it| it.is_refused()).map(|it| &it.blocks);
        TroubledRanges { unwritable: ranges.unwritable.with(refused, MAX_LISTED_RANGES), ..ranges }
    }

    /// What `dirty_slots` counts, in the oldest segment.
    pub fn dirty_slots_in_tail(&self) -> u64 {
        let blocks = self.chain.front().map_or(0, |tail| self.index.dirty_blocks_in(tail.number));
        blocks + self.zeroes.at(0..self.tail_end_position()).count() as u64
    }

    /// The disk has flushed this block. Returns false if the block is no longer there.
    pub fn set_clean(&mut self, cached: &Cached) -> bool {
        let now = self.index.get(cached.slot).filter(|now| now.position == cached.position);
        let state = match now.map(|now| now.state) {
            Some(State::Dirty) => State::Clean,
            Some(State::DirtyHit) => State::CleanHit,
            _ => return false,
        };
        self.require(!self.zeroes.has(cached.block), "no block is cleaned above zeroes");
        now.inspect(|now| self.index.set_state(now, state));
        self.troubles.forget(cached.block);
        true
    }

    /// Tells a recovery that these blocks are clean, if there is room. It would clean them again.
    pub fn note_cleaned(&mut self, blocks: Range<u64>) {
        let is_sound = blocks.end - blocks.start <= MAX_RANGE_BLOCKS
            && blocks.clone().all(|it| self.index.find(it).is_some_and(|it| !it.is_dirty()));
        if self.require(is_sound, "only clean blocks are noted as cleaned")
            && self.layout.format >= Format::Two
            && self.has_room(Purpose::Request)
        {
            self.push(Entry::of_range(Kind::Cleaned, &blocks));
        }
    }

    /// All that has replaced dirty data before this position is durable.
    pub fn mark_cleaned(&mut self, cleaned_position: u64) {
        if cleaned_position <= self.marks.cleaned_position {
            return;
        }
        let skips_none =
            self.next_dirty_position(0) >= cleaned_position.min(self.dirty_end_position);
        if self.require(skips_none, "no dirty block is before the cleaned mark") {
            let applied = self.zeroes.at(0..cleaned_position).map(|it| it.blocks.clone());
            applied.collect::<Vec<Range<u64>>>().into_iter().for_each(|it| self.zeroes.remove(it));
            self.raise_marks(Marks { cleaned_position, ..self.marks });
            self.touch_marks();
            self.drops_version = self.version;
        }
    }

    /// Makes these blocks zeroes, in place of any earlier copies. The caller has checked `has_room`.
    /// Returns their position.
    pub fn append_zeroes(&mut self, blocks: Range<u64>, how: Zeroing) -> u64 {
        let is_possible = (1..=MAX_RANGE_BLOCKS).contains(&blocks.end.wrapping_sub(blocks.start))
            && self.layout.format >= Format::Two
            && self.head().is_some();
        if !self.require(is_possible, "zeroes fit in one entry, and have room") {
            return self.end_position;
        }
        let (position, state) = (self.end_position, ZeroState::Pending);
        self.push(Entry::of_zeroes(&blocks, how));
        self.end_position += 1;
        self.note_dirtied();
        self.remove_all(blocks.clone());
        self.zeroes.insert(ZeroRange { blocks, how, position, state });
        self.check();
        position
    }

    pub fn set_zero_state(&mut self, part: &ZeroRange, state: ZeroState) {
        self.zeroes.set_state(part, state);
    }

    /// Ends a range that the disk has flushed. Without room, which only a failed cache may lack, it
    /// does so in memory.
    pub fn retire_zeroes(&mut self, blocks: Range<u64>) {
        let is_applied =
            self.zeroes.overlapping(blocks.clone()).all(|it| it.state == ZeroState::Applied);
        if self.require(is_applied, "only zeroes that the disk has are retired") {
            self.push(Entry::of_range(Kind::Zeroed, &blocks));
            self.zeroes.remove(blocks);
            self.drops_version = self.version;
        }
    }
}
