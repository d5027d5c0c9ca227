//! What each category would have cost under each policy and retention time.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use super::heads::Heads;
use super::lanes::Lanes;
use crate::model::category::Category;
use crate::model::cost::CostModel;
use crate::model::policy::Policy;
use crate::units::{BLOCK_BYTES, GIB};

/// Categories beyond this many share the catch-all until a slot falls idle.
const MAX_SLOTS: usize = 256;
/// Categories with a smaller share of the requests go to the catch-all, as in the paper.
const RARE_SHARE: f32 = 0.001;
const CATCH_ALL_SLOT: usize = 0;
/// The categories told apart in one category's zones, within one window.
const MAX_ASKERS: usize = 32;

/// The totals of one policy. They are kept in physical units, so that prices may change.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Outcome {
    /// Read requests that needed the disk.
    pub disk_reads: Lanes,
    pub seeks: Lanes,
    pub disk_blocks: Lanes,
    pub written_blocks: Lanes,
}

impl Outcome {
    pub fn disk_seconds(&self, cost: &CostModel) -> Lanes {
        self.seeks * cost.positioning_seconds as f32
            + self.disk_blocks * cost.disk_seconds(0, BLOCK_BYTES) as f32
    }

    pub fn cost_seconds(&self, cost: &CostModel) -> Lanes {
        let block_seconds = cost.flash_seconds_per_gib / (GIB / BLOCK_BYTES) as f64;
        self.disk_seconds(cost) + self.written_blocks * block_seconds as f32
    }
}

/// One category's totals, scaled up from the sample.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct CategoryStats {
    /// Reads and writes.
    pub requests: f32,
    pub reads: f32,
    /// Reads that did need the disk, under the plans that were in force.
    pub measured_disk_reads: f32,
    /// What the model expected of those plans. The tuner fills it in.
    pub predicted_disk_reads: f32,
    pub outcomes: [Outcome; Policy::COUNT],
}

impl CategoryStats {
    /// Adds `other`, multiplied by `weight`.
    pub fn add(&mut self, other: &Self, weight: f32) {
        self.requests += other.requests * weight;
        self.reads += other.reads * weight;
        self.measured_disk_reads += other.measured_disk_reads * weight;
        self.predicted_disk_reads += other.predicted_disk_reads * weight;
        for (sum, other) in self.outcomes.iter_mut().zip(&other.outcomes) {
            sum.disk_reads += other.disk_reads * weight;
            sum.seeks += other.seeks * weight;
            sum.disk_blocks += other.disk_blocks * weight;
            sum.written_blocks += other.written_blocks * weight;
        }
    }
}

/// The statistics of a stretch of traffic.
#[derive(Clone, Debug, Default)]
pub struct Window {
    /// In order. `None` is the catch-all.
    pub categories: BTreeMap<Option<Category>, CategoryStats>,
    /// For each category's zones, the weight of each category's requests in them.
    askers: BTreeMap<(Option<Category>, Option<Category>), f32>,
    /// Blocks of the reads that RAM did not serve: the length on the model's clock.
    pub traffic_blocks: f64,
}

impl Window {
    /// Adds `other`, multiplied by `weight`.
    pub fn add(&mut self, other: &Self, weight: f64) {
        self.traffic_blocks += other.traffic_blocks * weight;
        for (&category, stats) in &other.categories {
            self.categories.entry(category).or_default().add(stats, weight as f32);
        }
        for (&pair, sway) in &other.askers {
            *self.askers.entry(pair).or_default() += sway * weight as f32;
        }
    }

    pub fn requests(&self) -> f32 {
        self.categories.values().map(|stats| stats.requests).sum()
    }

    /// Shares each category's zones among the categories that miss there, since a plan is applied
    /// by the category of the request. Categories that share their zones get like statistics.
    pub fn by_asker(&self) -> Self {
        let mut shared = Self { traffic_blocks: self.traffic_blocks, ..Self::default() };
        for (&opener, stats) in &self.categories {
            for (asker, share) in self.askers_of(opener) {
                shared.categories.entry(asker).or_default().add(stats, share);
            }
        }
        shared
    }

    /// The categories that miss in the zones of `opener`, with shares that add up to 1.
    pub fn askers_of(
        &self,
        opener: Option<Category>,
    ) -> impl Iterator<Item = (Option<Category>, f32)> {
        let askers =
            self.askers.range((opener, None)..).take_while(move |(pair, _)| pair.0 == opener);
        let total: f32 = askers.clone().map(|(_, sway)| sway).sum();
        let alone = (total == 0.0).then_some((opener, 1.0));
        askers
            .filter(|(_, sway)| **sway > 0.0)
            .map(move |(pair, sway)| (pair.1, sway / total))
            .chain(alone)
    }

    /// Moves the categories with too few requests to learn from into the catch-all.
    pub fn merge_rare(&mut self) {
        self.merge_up_to(self.requests() * RARE_SHARE);
    }

    /// Bounds the memory. It spares rare categories while it can, since new ones start out rare.
    pub fn trim(&mut self) {
        self.merge_up_to(negligible(
            self.categories.values().map(|stats| stats.requests),
            MAX_SLOTS,
        ));
        let least_sway = negligible(self.askers.values().copied(), MAX_SLOTS * 8);
        self.askers
            .retain(|(opener, _), sway| *sway > least_sway && self.categories.contains_key(opener));
    }

    fn merge_up_to(&mut self, least_requests: f32) {
        let mut catch_all = self.categories.remove(&None).unwrap_or_default();
        self.categories.retain(|_, stats| {
            let rare = stats.requests <= least_requests;
            if rare {
                catch_all.add(stats, 1.0);
            }
            !rare
        });
        self.categories.insert(None, catch_all);
    }
}

/// A weight that at most `kept` of these exceed, and that at least has faded to nothing.
fn negligible(weights: impl Iterator<Item = f32>, kept: usize) -> f32 {
    let mut weights: Vec<f32> = weights.collect();
    weights.sort_by(|left, right| right.total_cmp(left));
    weights.get(kept).copied().unwrap_or(0.0).max(weights.iter().sum::<f32>() * 1e-7)
}

#[derive(Clone, Debug, Default)]
pub struct Slot {
    category: Option<Category>,
    pub stats: CategoryStats,
    pub heads: Heads,
    askers: Vec<(Option<Category>, f32)>,
}

impl Slot {
    pub fn note_asker(&mut self, category: Category, sway: f32) {
        let place =
            self.askers.iter().position(|&(asker, _)| asker.is_none_or(|it| it == category));
        match place {
            Some(place) => self.askers[place].1 += sway,
            None => self.askers.push(((self.askers.len() < MAX_ASKERS).then_some(category), sway)),
        }
    }
}

/// The categories that are being counted.
#[derive(Clone, Debug)]
pub struct Slots {
    pub slots: Vec<Slot>,
    index: FxHashMap<Category, usize>,
}

impl Default for Slots {
    fn default() -> Self {
        Self { slots: vec![Slot::default()], index: FxHashMap::default() }
    }
}

impl Slots {
    pub fn find(&mut self, category: Category) -> usize {
        if let Some(&slot) = self.index.get(&category) {
            return slot;
        }
        if self.slots.len() == MAX_SLOTS {
            return CATCH_ALL_SLOT;
        }
        self.index.insert(category, self.slots.len());
        self.slots.push(Slot { category: Some(category), ..Slot::default() });
        self.slots.len() - 1
    }

    pub fn window(&self, traffic_blocks: f64) -> Window {
        let used = self.slots.iter().filter(|slot| slot.stats.requests > 0.0);
        let categories = used.map(|slot| (slot.category, slot.stats.clone())).collect();
        let askers = self.slots.iter().flat_map(|slot| {
            slot.askers.iter().map(|&(asker, sway)| ((slot.category, asker), sway))
        });
        Window { categories, askers: askers.collect(), traffic_blocks }
    }

    /// Zeroes the totals. A full table is emptied, and busy categories are the first to return.
    pub fn clear(&mut self) {
        if self.slots.len() == MAX_SLOTS {
            *self = Self::default();
        }
        for slot in &mut self.slots {
            slot.stats = CategoryStats::default();
            slot.askers.clear();
        }
    }
}
