//! The dirty blocks that cannot reach the disk, and which of them the cleaner has tried this round.

use std::collections::BTreeMap;

use crate::engine::ranges::{ByteRanges, MAX_LISTED_RANGES, TroubledRanges};
use crate::engine::sectors::Sectors;

/// Beyond 4 GiB of them, blocks stay dirty and are tried again, but are not listed. The unit tests
/// have a bound that they can reach.
const MAX_BLOCKS: usize = if cfg!(test) { 1 << 9 } else { 1 << 20 };
/// The round of a block that is never tried again.
const FOR_GOOD: u64 = u64::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trouble {
    /// Its checksum is wrong.
    Lost,
    Unreadable,
    Unwritable,
}

#[derive(Default)]
pub struct Troubles {
    /// Each with the round in which it was last tried.
    blocks: BTreeMap<u64, (Trouble, Sectors, u64)>,
    counts: [u64; 3],
    round: u64,
    tried_blocks: u64,
    final_blocks: u64,
    /// Counts changes.
    pub version: u64,
}

impl Troubles {
    pub fn total(&self) -> u64 {
        self.blocks.len() as u64
    }

    pub fn count(&self, trouble: Trouble) -> u64 {
        self.counts[trouble as usize]
    }

    pub fn of(&self, block: u64) -> Option<Trouble> {
        self.blocks.get(&block).map(|it| it.0)
    }

    /// The blocks that the cleaner passes over until the next round.
    pub fn set_aside_blocks(&self) -> u64 {
        self.tried_blocks + self.final_blocks
    }

    pub fn is_set_aside(&self, block: u64) -> bool {
        self.blocks.get(&block).is_some_and(|it| it.2 >= self.round)
    }

    pub fn has_any_to_try_again(&self) -> bool {
        self.tried_blocks > 0
    }

    pub fn round(&self) -> u64 {
        self.round
    }

    pub fn begin_round(&mut self) {
        (self.round, self.tried_blocks) = (self.round + 1, 0);
    }

    /// Returns whether the block had no such trouble before.
    pub fn note(&mut self, block: u64, sectors: Sectors, trouble: Trouble) -> bool {
        let is_news = self.of(block) != Some(trouble);
        self.forget(block);
        if self.blocks.len() < MAX_BLOCKS {
            self.tried_blocks += 1;
            self.insert(block, (trouble, sectors, self.round));
        }
        is_news
    }

    /// For a block whose state in the index says that it is lost.
    pub fn note_for_good(&mut self, block: u64, sectors: Sectors, trouble: Trouble) {
        self.forget(block);
        self.final_blocks += 1;
        self.insert(block, (trouble, sectors, FOR_GOOD));
    }

    fn insert(&mut self, block: u64, entry: (Trouble, Sectors, u64)) {
        self.counts[entry.0 as usize] += 1;
        self.blocks.insert(block, entry);
        self.version += 1;
    }

    pub fn forget(&mut self, block: u64) {
        let Some((trouble, _, round)) = self.blocks.remove(&block) else { return };
        self.counts[trouble as usize] -= 1;
        self.tried_blocks -= u64::from(round == self.round);
        self.final_blocks -= u64::from(round == FOR_GOOD);
        self.version += 1;
    }

    pub fn ranges(&self) -> TroubledRanges {
        let list = |trouble: Trouble| {
            let blocks = self.blocks.iter().filter(|(_, it)| it.0 == trouble);
            ByteRanges::of(blocks.map(|(&block, it)| (block, it.1)), MAX_LISTED_RANGES)
        };
        let [lost, unreadable, unwritable] =
            [Trouble::Lost, Trouble::Unreadable, Trouble::Unwritable].map(list);
        TroubledRanges { lost, unreadable, unwritable }
    }
}
