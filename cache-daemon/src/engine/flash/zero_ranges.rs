//! The ranges of blocks that the log says are zeroes, until it also says that the disk has them.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use crate::device::Zeroing;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ZeroState {
    Pending,
    /// The disk has failed to zero it, last in this round of the cleaner.
    Refused(u64),
    /// The disk has flushed it, or durable dirty blocks cover it. But a recovery would zero it again.
    Applied,
}

/// What is left of one entry. A block of it that the index has too is newer, and dirty.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ZeroRange {
    pub blocks: Range<u64>,
    pub how: Zeroing,
    pub position: u64,
    pub state: ZeroState,
}

impl ZeroRange {
    pub fn is_refused(&self) -> bool {
        matches!(self.state, ZeroState::Refused(_))
    }
}

#[derive(Default)]
pub struct ZeroRanges {
    /// By their first block. None overlap.
    ranges: BTreeMap<u64, ZeroRange>,
    /// The position and the first block of each.
    in_log_order: BTreeSet<(u64, u64)>,
    /// Of the ranges that are no discards, for which a disk may have to write every byte.
    pub costly_blocks: u64,
    pub refused_blocks: u64,
    pub refused_ranges: u64,
    /// Those that the cleaner passes over until the next round.
    pub set_aside_ranges: u64,
    round: u64,
    /// Counts changes to the refused ones.
    pub version: u64,
}

impl ZeroRanges {
    pub fn count(&self) -> u64 {
        self.ranges.len() as u64
    }

    pub fn begin_round(&mut self) {
        (self.round, self.set_aside_ranges) = (self.round + 1, 0);
    }

    /// The state of a range that the disk has refused in this round.
    pub fn set_aside(&self) -> ZeroState {
        ZeroState::Refused(self.round)
    }

    pub fn all(&self) -> impl Iterator<Item = &ZeroRange> {
        self.ranges.values()
    }

    /// The whole of each range that has some of these blocks, in order.
    pub fn overlapping(&self, blocks: Range<u64>) -> impl Iterator<Item = &ZeroRange> {
        let before = self.ranges.range(..blocks.start).next_back();
        let before = before.filter(|(_, it)| it.blocks.end > blocks.start && !blocks.is_empty());
        before.into_iter().chain(self.ranges.range(blocks)).map(|(_, range)| range)
    }

    pub fn has_any_in(&self, blocks: Range<u64>) -> bool {
        !self.ranges.is_empty() && self.overlapping(blocks).next().is_some()
    }

    pub fn has(&self, block: u64) -> bool {
        self.has_any_in(block..block + 1)
    }

    /// In the log's order.
    pub fn at(&self, positions: Range<u64>) -> impl Iterator<Item = &ZeroRange> {
        let keys = self.in_log_order.range((positions.start, 0)..);
        keys.take_while(move |it| it.0 < positions.end).filter_map(|it| self.ranges.get(&it.1))
    }

    /// In place of whatever its blocks had.
    pub fn insert(&mut self, range: ZeroRange) {
        self.remove(range.blocks.clone());
        self.add(range);
    }

    pub fn remove(&mut self, blocks: Range<u64>) {
        let touched: Vec<ZeroRange> = self.overlapping(blocks.clone()).cloned().collect();
        for old in touched {
            self.ranges.remove(&old.blocks.start);
            self.in_log_order.remove(&(old.position, old.blocks.start));
            self.tally(&old, -1);
            for rest in [old.blocks.start..blocks.start, blocks.end..old.blocks.end] {
                self.add(ZeroRange { blocks: rest, ..old });
            }
        }
    }

    /// Changes the state of what the entry at `part`'s position still has of its blocks. What
    /// is applied stays so, since the cleaned mark may be about to pass it.
    pub fn set_state(&mut self, part: &ZeroRange, state: ZeroState) {
        let same = self
            .overlapping(part.blocks.clone())
            .filter(|it| it.position == part.position && it.state != ZeroState::Applied);
        let same: Vec<Range<u64>> = same.map(|it| overlap(&it.blocks, &part.blocks)).collect();
        same.into_iter().for_each(|blocks| self.insert(ZeroRange { blocks, state, ..*part }));
    }

    fn add(&mut self, range: ZeroRange) {
        if !range.blocks.is_empty() {
            self.tally(&range, 1);
            self.in_log_order.insert((range.position, range.blocks.start));
            self.ranges.insert(range.blocks.start, range);
        }
    }

    fn tally(&mut self, range: &ZeroRange, sign: i64) {
        let blocks = sign * (range.blocks.end - range.blocks.start) as i64;
        if range.how != Zeroing::Discard {
            self.costly_blocks = self.costly_blocks.wrapping_add_signed(blocks);
        }
        if range.state == self.set_aside() {
            self.set_aside_ranges = self.set_aside_ranges.wrapping_add_signed(sign);
        }
        if range.is_refused() {
            self.refused_blocks = self.refused_blocks.wrapping_add_signed(blocks);
            self.refused_ranges = self.refused_ranges.wrapping_add_signed(sign);
            self.version += 1;
        }
    }
}

pub fn overlap(one: &Range<u64>, other: &Range<u64>) -> Range<u64> {
    one.start.max(other.start)..one.end.min(other.end)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_a_list_of_blocks() {
        let (mut ranges, mut model) = (ZeroRanges::default(), [None; 64]);
        let mut random = fastrand::Rng::with_seed(1);
        for position in 0..2000u64 {
            let start = random.usize(..64);
            let end = random.usize(start..=64.min(start + 20));
            let (blocks, how) = (start as u64..end as u64, Zeroing::MayFree);
            let range =
                ZeroRange { blocks: blocks.clone(), how, position, state: ZeroState::Pending };
            match (random.u8(..3), model[start]) {
                (0, _) => {
                    ranges.remove(blocks);
                    model[start..end].fill(None);
                }
                (1, Some((position, _))) => {
                    ranges.set_state(&ZeroRange { position, ..range }, ZeroState::Refused(0));
                    let same = model[start..end].iter_mut().flatten().filter(|it| it.0 == position);
                    same.for_each(|it| it.1 = ZeroState::Refused(0));
                }
                _ => {
                    ranges.insert(range);
                    model[start..end].fill(Some((position, ZeroState::Pending)));
                }
            }
            let of = |block| ranges.overlapping(block..block + 1).next();
            assert!((0..64).map(|block| of(block).map(|it| (it.position, it.state))).eq(model));
            let refused = model.iter().flatten().filter(|it| it.1 == ZeroState::Refused(0));
            assert_eq!(ranges.refused_blocks, refused.count() as u64);
            assert_eq!(ranges.costly_blocks, model.iter().flatten().count() as u64);
            let oldest = ranges.at(0..u64::MAX).next().map(|it| it.position);
            assert_eq!(oldest, model.iter().flatten().map(|it| it.0).min());
        }
    }
}
