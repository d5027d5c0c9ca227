//! Size-aware W-TinyLFU: a small LRU window before a segmented LRU, which admits by frequency.

use super::lists::Lists;
use super::sketch::Sketch;
use super::{ExtentId, Replacement};

const WINDOW: usize = 0;
const PROBATION: usize = 1;
const PROTECTED: usize = 2;
const WINDOW_PERCENT: u64 = 1;
/// Of the main cache.
const PROTECTED_PERCENT: u64 = 80;

/// Which victims a candidate must be as frequent as.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Victims {
    /// IV: the first.
    Implicit,
    /// QV: each in turn. Those that lose go, even if the candidate then fails.
    Queued,
    /// AV: all of them together.
    Aggregated,
}

pub struct TinyLfu {
    rule: Victims,
    lists: Lists<3>,
    sketch: Sketch,
    /// Each extent's first block.
    keys: Vec<u64>,
    extents: u64,
    capacity_blocks: u64,
    window_blocks: u64,
    gathered: Vec<ExtentId>,
}

impl TinyLfu {
    pub fn new(rule: Victims) -> Self {
        Self {
            rule,
            lists: Lists::default(),
            sketch: Sketch::new(0),
            keys: Vec::new(),
            extents: 0,
            capacity_blocks: 0,
            window_blocks: 0,
            gathered: Vec::new(),
        }
    }

    fn main_capacity_blocks(&self) -> u64 {
        self.capacity_blocks - self.window_blocks
    }

    fn main_blocks(&self) -> u64 {
        self.lists.blocks_in(PROBATION) + self.lists.blocks_in(PROTECTED)
    }

    fn next_victims(&self) -> impl Iterator<Item = ExtentId> {
        self.lists.oldest_first(PROBATION).chain(self.lists.oldest_first(PROTECTED))
    }

    fn frequency(&self, id: ExtentId) -> u32 {
        self.sketch.frequency(self.keys[id])
    }

    fn count(&mut self, key: u64) {
        let used_blocks = self.main_blocks() + self.lists.blocks_in(WINDOW);
        let when_full = (self.extents + 1) * self.capacity_blocks / (used_blocks + 1);
        self.sketch.count(key, when_full);
    }

    fn evict(&mut self, id: ExtentId, victims: &mut Vec<ExtentId>) {
        self.remove(id);
        victims.push(id);
    }

    fn promote(&mut self, id: ExtentId) {
        self.lists.move_to(PROTECTED, id);
        let limit_blocks = self.main_capacity_blocks() * PROTECTED_PERCENT / 100;
        while let Some(demoted) = self.lists.surplus(PROTECTED, limit_blocks) {
            self.lists.move_to(PROBATION, demoted);
        }
    }

    /// Whether a candidate gets into the main cache, and the victims that it was set against.
    fn contest(&mut self, blocks: u64, frequency: u32) -> (bool, Vec<ExtentId>) {
        let mut lacking_blocks =
            (self.main_blocks() + blocks).saturating_sub(self.main_capacity_blocks());
        let mut rival: u32 = 0;
        let mut gathered = std::mem::take(&mut self.gathered);
        for victim in self.next_victims() {
            // Stopping as soon as the candidate has lost is AV's early pruning.
            if lacking_blocks == 0 || rival > frequency {
                break;
            }
            rival = match self.rule {
                Victims::Implicit if !gathered.is_empty() => rival,
                Victims::Implicit | Victims::Queued => self.frequency(victim),
                Victims::Aggregated => rival + self.frequency(victim),
            };
            lacking_blocks = lacking_blocks.saturating_sub(self.lists.blocks_of(victim).into());
            gathered.push(victim);
        }
        (lacking_blocks == 0 && rival <= frequency, gathered)
    }

    /// Moves a candidate from the window to the main cache, or evicts it.
    fn evict_or_admit(&mut self, candidate: ExtentId, victims: &mut Vec<ExtentId>) {
        let blocks = u64::from(self.lists.blocks_of(candidate));
        let (admitted, mut gathered) = self.contest(blocks, self.frequency(candidate));
        let beaten = match self.rule {
            _ if admitted => gathered.len(),
            Victims::Queued => gathered.len().saturating_sub(1),
            Victims::Implicit | Victims::Aggregated => 0,
        };
        gathered.drain(..beaten).for_each(|victim| self.evict(victim, victims));
        gathered.drain(..).for_each(|winner| self.promote(winner));
        self.gathered = gathered;
        if admitted {
            self.lists.move_to(PROBATION, candidate)
        } else {
            self.evict(candidate, victims)
        }
    }

    fn drain_window(&mut self, victims: &mut Vec<ExtentId>) {
        while let Some(candidate) = self.lists.surplus(WINDOW, self.window_blocks) {
            self.evict_or_admit(candidate, victims);
        }
    }
}

impl Replacement for TinyLfu {
    fn hit(&mut self, id: ExtentId) {
        self.count(self.keys[id]);
        if self.lists.list_of(id) == WINDOW {
            self.lists.move_to(WINDOW, id)
        } else {
            self.promote(id)
        }
    }

    fn insert(&mut self, id: ExtentId, first_block: u64, blocks: u32, victims: &mut Vec<ExtentId>) {
        if u64::from(blocks) > self.main_capacity_blocks() {
            return victims.push(id);
        }
        self.count(first_block);
        self.keys.resize(self.keys.len().max(id + 1), 0);
        self.keys[id] = first_block;
        self.extents += 1;
        self.lists.push(WINDOW, id, blocks);
        if u64::from(blocks) > self.window_blocks {
            self.evict_or_admit(id, victims);
        }
        self.drain_window(victims);
    }

    /// The window would take any small extent, for a moment. So the main cache decides.
    fn turns_away(&mut self, first_block: u64, blocks: u32) -> bool {
        let frequency = self.sketch.frequency(first_block) + 1;
        let (admitted, mut gathered) = self.contest(blocks.into(), frequency);
        if !admitted {
            self.count(first_block);
            gathered.iter().for_each(|&winner| self.promote(winner));
        }
        gathered.clear();
        self.gathered = gathered;
        !admitted
    }

    fn remove(&mut self, id: ExtentId) {
        self.lists.remove(id);
        self.extents -= 1;
    }

    fn set_capacity(&mut self, capacity_blocks: u64, victims: &mut Vec<ExtentId>) {
        self.capacity_blocks = capacity_blocks;
        self.window_blocks = capacity_blocks * WINDOW_PERCENT / 100;
        self.sketch.resize(capacity_blocks);
        while self.main_blocks() > self.main_capacity_blocks() {
            let Some(victim) = self.next_victims().next() else { break };
            self.evict(victim, victims);
        }
        self.drain_window(victims);
    }
}
