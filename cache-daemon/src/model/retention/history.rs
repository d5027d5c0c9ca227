//! The zones that the model follows: a sample of the disk, by hash, that fits a memory budget.

use std::ops::Range;

use rustc_hash::FxHashMap;

use super::Writes;
use super::zone::{ZONE_BLOCKS, Zone};
use crate::model::access::Access;
use crate::model::category::Category;
use crate::model::hash::mix;

/// When memory is short, a zone is forgotten once it has been idle for this many turnovers.
const HORIZON_TURNOVERS: f32 = 8.0;
/// The sample shrinks and grows by this factor.
const RATE_STEP: f64 = 0.8;
/// A hash table is between half full and full.
const ENTRY_BYTES: usize = 2 * size_of::<(u64, Entry)>();

#[derive(Clone, Debug)]
pub struct Entry {
    pub zone: Box<Zone>,
    /// The model needs categories to divide the blocks between them, or one would pay for a
    /// prefetch and another collect the hits. So a zone belongs to the category that opened it.
    pub category: Category,
    opened_at: f32,
    touched_at: f32,
}

#[derive(Clone, Debug)]
pub struct History {
    zones: FxHashMap<u64, Entry>,
    memory_bytes: usize,
    pub budget_bytes: usize,
    /// The traffic in which as many blocks miss as the cache holds.
    pub turnover_blocks: f32,
    /// After this much traffic, a zone passes to the next category that misses in it.
    pub tenure_blocks: f32,
    /// The share of the zones in the sample.
    rate: f64,
    reviewed_at: f32,
}

impl History {
    pub fn new(budget_bytes: usize, turnover_blocks: f32) -> Self {
        Self {
            zones: FxHashMap::default(),
            memory_bytes: 0,
            budget_bytes,
            turnover_blocks,
            tenure_blocks: turnover_blocks,
            rate: 1.0,
            reviewed_at: 0.0,
        }
    }

    pub fn rate(&self) -> f64 {
        self.rate
    }

    pub fn zones(&self) -> usize {
        self.zones.len()
    }

    #[cfg(test)]
    pub fn memory_bytes(&self) -> usize {
        self.zones.values().map(|entry| ENTRY_BYTES + entry.zone.memory_bytes()).sum()
    }

    /// The entry for one zone's part of a request, if the zone is in the sample.
    pub fn touch(&mut self, part: &Range<u64>, access: &Access, now: f32) -> Option<&mut Entry> {
        let number = part.start / ZONE_BLOCKS as u64;
        if !sampled(number, self.rate) {
            return None;
        }
        let category = access.category;
        let entry = self.zones.entry(number).or_insert_with(|| {
            self.memory_bytes += ENTRY_BYTES + size_of::<Zone>();
            Entry { zone: Box::default(), category, opened_at: now, touched_at: now }
        });
        let since = if access.missed { entry.opened_at } else { entry.touched_at };
        if now - since > self.tenure_blocks {
            (entry.category, entry.opened_at) = (category, now);
        }
        entry.touched_at = now;
        self.memory_bytes += entry.zone.reserve(&within_zone(part));
        Some(entry)
    }

    /// Takes time in proportion to the history at most, since a discard may span the disk.
    pub fn discard(&mut self, blocks: Range<u64>, now: f32) {
        let mut void = |number: u64, entry: &mut Entry| {
            let part = part_in_zone(&blocks, number);
            if !part.is_empty() {
                self.memory_bytes += entry.zone.reserve(&within_zone(&part));
                entry.zone.change(within_zone(&part), now, Writes::Uncached);
            }
        };
        if (blocks.end - blocks.start) / ZONE_BLOCKS as u64 > self.zones.len() as u64 {
            self.zones.iter_mut().for_each(|(&number, entry)| void(number, entry));
        } else {
            for number in zone_numbers(&blocks) {
                self.zones.entry(number).and_modify(|entry| void(number, entry));
            }
        }
    }

    /// Shrinks the sample to its budget, and lets it grow back once a turnover if there is room.
    pub fn fit(&mut self, now: f32) {
        while self.memory_bytes > self.budget_bytes && self.zones.len() > 1 {
            self.forget_idle(now);
            if self.memory_bytes > self.budget_bytes / 8 * 7 {
                self.thin(RATE_STEP);
            }
        }
        if self.rate < 1.0 && now - self.reviewed_at > self.turnover_blocks {
            self.reviewed_at = now;
            self.forget_idle(now);
            if self.memory_bytes < self.budget_bytes / 2 {
                self.rate = (self.rate / RATE_STEP).min(1.0);
            }
        }
    }

    pub fn thin(&mut self, factor: f64) {
        self.rate *= factor;
        let rate = self.rate;
        self.retain(|number, _| sampled(number, rate));
    }

    /// Moves the origin of the clock forward.
    pub fn rebase(&mut self, ticks: f32) {
        self.reviewed_at -= ticks;
        for entry in self.zones.values_mut() {
            entry.zone.rebase(ticks);
            entry.opened_at -= ticks;
            entry.touched_at -= ticks;
        }
    }

    fn forget_idle(&mut self, now: f32) {
        let oldest = now - HORIZON_TURNOVERS * self.turnover_blocks;
        self.retain(|_, entry| entry.touched_at >= oldest);
    }

    fn retain(&mut self, keep: impl Fn(u64, &Entry) -> bool) {
        self.zones.retain(|&number, entry| {
            let kept = keep(number, entry);
            if !kept {
                self.memory_bytes -= ENTRY_BYTES + entry.zone.memory_bytes();
            }
            kept
        });
    }
}

fn sampled(zone: u64, rate: f64) -> bool {
    // Salted, to be independent of any sampling that the source has done.
    ((mix(zone ^ (0x5ac4 << 48)) >> 11) as f64) < rate * (1u64 << 53) as f64
}

fn zone_numbers(blocks: &Range<u64>) -> Range<u64> {
    blocks.start / ZONE_BLOCKS as u64..blocks.end.div_ceil(ZONE_BLOCKS as u64)
}

fn part_in_zone(blocks: &Range<u64>, number: u64) -> Range<u64> {
    let first = number * ZONE_BLOCKS as u64;
    blocks.start.max(first)..blocks.end.min(first + ZONE_BLOCKS as u64)
}

/// The blocks, cut where zones meet.
pub fn zone_parts(blocks: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    zone_numbers(&blocks)
        .map(move |number| part_in_zone(&blocks, number))
        .filter(|part| !part.is_empty())
}

pub fn within_zone(part: &Range<u64>) -> Range<usize> {
    let start = (part.start % ZONE_BLOCKS as u64) as usize;
    start..start + (part.end - part.start) as usize
}
