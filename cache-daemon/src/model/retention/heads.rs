//! Which misses need a seek.
//!
//! That depends on what else reaches the disk. Each category is judged as if it alone changed its
//! policy: its own misses come from the model, and those of the others are the ones that happened.

use std::ops::Range;

use super::lanes::{LANES, Lanes};
use crate::model::cost::NEAR_BYTES;
use crate::model::policy::Policy;
use crate::units::BLOCK_BYTES;

const NEAR_BLOCKS: u32 = (NEAR_BYTES / BLOCK_BYTES) as u32;

/// The last disk read in each lane. Block numbers wrap at 16 TiB, which rarely matters.
#[derive(Clone, Copy, Debug, Default)]
pub struct Head {
    start: [u32; LANES],
    /// How far past `start` the next read needs no seek.
    reach: [u32; LANES],
}

impl Head {
    fn at(blocks: &Range<u64>) -> Self {
        let length = (blocks.end - blocks.start) as u32;
        Self {
            start: [blocks.start as u32; LANES],
            reach: [length.saturating_add(NEAR_BLOCKS + 1); LANES],
        }
    }

    /// Reads the blocks in the lanes that missed, and returns the lanes that took a seek.
    #[inline(always)]
    pub fn read(&mut self, blocks: &Range<u64>, missed: Lanes) -> Lanes {
        let next = Self::at(blocks);
        Lanes::from_fn(|lane| {
            let far = next.start[lane].wrapping_sub(self.start[lane]) >= self.reach[lane];
            let moves = missed.0[lane] > 0.0;
            self.start[lane] = if moves { next.start[lane] } else { self.start[lane] };
            self.reach[lane] = if moves { next.reach[lane] } else { self.reach[lane] };
            if moves & far { 1.0 } else { 0.0 }
        })
    }
}

/// One category's heads, under each policy.
#[derive(Clone, Debug, Default)]
pub struct Heads {
    pub by_policy: [Head; Policy::COUNT],
    /// The number of real reads that they take account of.
    seen_reads: u64,
}

#[derive(Clone, Debug, Default)]
struct RealRead {
    number: u64,
    /// The category's slot, or `None` outside the sample.
    slot: Option<usize>,
    blocks: Range<u64>,
}

/// The last read that reached the disk, and the last one of any other category.
#[derive(Clone, Debug, Default)]
pub struct RealReads {
    last: RealRead,
    last_of_another: RealRead,
}

impl RealReads {
    pub fn note(&mut self, slot: Option<usize>, blocks: Range<u64>, missed: bool) {
        if missed {
            let read = RealRead { number: self.last.number + 1, slot, blocks };
            let previous = std::mem::replace(&mut self.last, read);
            if previous.slot != slot {
                self.last_of_another = previous;
            }
        } else if (self.last.blocks.start..=self.last.blocks.end).contains(&blocks.start) {
            // Hits that follow on from a miss show how far it prefetched.
            self.last.blocks.end = self.last.blocks.end.max(blocks.end);
        }
    }

    /// Moves a category's heads if another has read from the disk since its last turn.
    pub fn disturb(&self, slot: usize, heads: &mut Heads) {
        let other = if self.last.slot == Some(slot) { &self.last_of_another } else { &self.last };
        if other.number > heads.seen_reads {
            heads.by_policy = [Head::at(&other.blocks); Policy::COUNT];
            heads.seen_reads = other.number;
        }
    }
}
