//! All that is known of one disk's workload: its counts, its curve and its categories.

use rustc_hash::FxHashMap;

use super::access::{Access, Traffic};
use super::category::{Category, OwnerId};
use super::curve::{Curve, CurveConfig, CurveModel};
use super::sample::Sampler;
use super::timeline::Timeline;

/// Beyond this many, new categories lose their owner, which leaves at most 18 more.
const MAX_CATEGORIES: usize = 400;
/// How far back a timeline reaches where history fades.
const SHOWN_HALF_LIVES: u64 = 4;

/// Takes the memory that its [`CurveConfig`] allows, and under 32 KiB for categories.
#[derive(Clone, Debug)]
pub struct Workload {
    sampler: Sampler,
    traffic: Traffic,
    /// The times of the first and the latest access.
    span_ns: Option<(u64, u64)>,
    curve: CurveModel,
    /// Of the requests that start in `sampler`'s regions.
    categories: FxHashMap<Category, Traffic>,
    timeline: Timeline,
}

impl Workload {
    pub fn new(config: CurveConfig) -> Self {
        Self {
            sampler: config.sampler,
            traffic: Traffic::default(),
            span_ns: None,
            curve: CurveModel::new(config),
            categories: FxHashMap::default(),
            timeline: Timeline::new(config.half_life_ns.map(|ns| SHOWN_HALF_LIVES * ns)),
        }
    }

    /// Takes the disk's requests in order. Now and then it rebuilds a table, so keep it off workers.
    pub fn observe(&mut self, access: &Access) {
        self.traffic.count(access);
        let (_, latest_ns) = self.span_ns.get_or_insert((access.time_ns, access.time_ns));
        *latest_ns = access.time_ns.max(*latest_ns);
        self.timeline.at(*latest_ns).count(access);
        if !access.op.moves_data() {
            return;
        }
        let blocks = access.blocks();
        if self.sampler.keeps_block(blocks.start) {
            let mut category = access.category;
            if self.categories.len() >= MAX_CATEGORIES && !self.categories.contains_key(&category) {
                category.owner = OwnerId::UNKNOWN;
            }
            self.categories.entry(category).or_default().count(access);
        }
        self.curve.observe(access.time_ns, blocks);
    }

    /// Counts requests that the source left out because they touch none of the sampler's regions.
    pub fn count_unsampled(&mut self, traffic: Traffic, block_accesses: u64) {
        self.traffic = self.traffic.plus(&traffic);
        self.timeline.add_to_latest(&traffic);
        self.curve.count_unsampled(block_accesses);
    }

    /// See [`CurveModel::limit_memory`].
    pub fn limit_memory(&mut self, memory_bytes: u64) {
        self.curve.limit_memory(memory_bytes);
    }

    /// Carries the timeline on through a time without requests.
    pub fn pass_time(&mut self, now_ns: u64) {
        self.timeline.at(now_ns);
    }

    pub fn timeline(&self) -> &Timeline {
        &self.timeline
    }

    /// Exact, whatever the sample.
    pub fn traffic(&self) -> Traffic {
        self.traffic
    }

    /// From the first access to the latest.
    pub fn duration_ns(&self) -> u64 {
        self.span_ns.map_or(0, |(first_ns, latest_ns)| latest_ns - first_ns)
    }

    /// A snapshot, which answers any number of sizes cheaply.
    pub fn curve(&self) -> Curve {
        self.curve.curve()
    }

    pub fn sample_rate(&self) -> f64 {
        self.curve.sample_rate()
    }

    pub fn footprint_bytes(&self) -> u64 {
        self.curve.footprint_bytes()
    }

    /// Reads and writes by category, most reads first, scaled up from the sample.
    pub fn categories(&self) -> Vec<(Category, Traffic)> {
        let sampled = self.categories.values().fold(Traffic::default(), Traffic::plus);
        let scale = |count: u64, all: u64, sampled: u64| {
            (u128::from(count) * u128::from(all) / u128::from(sampled.max(1))) as u64
        };
        let all = self.traffic;
        let scaled = |part: &Traffic| Traffic {
            reads: scale(part.reads, all.reads, sampled.reads),
            writes: scale(part.writes, all.writes, sampled.writes),
            read_bytes: scale(part.read_bytes, all.read_bytes, sampled.read_bytes),
            write_bytes: scale(part.write_bytes, all.write_bytes, sampled.write_bytes),
            ..Traffic::default()
        };
        let mut categories: Vec<(Category, Traffic)> =
            self.categories.iter().map(|(&category, part)| (category, scaled(part))).collect();
        categories.sort_by_key(|&(category, part)| (!part.reads, !part.writes, category));
        categories
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::access::Op;

    #[test]
    fn owners_beyond_the_limit_share_a_category() {
        let mut workload = Workload::new(CurveConfig::LIVE);
        for owner in 1..=1000 {
            workload.observe(&Access {
                time_ns: owner.into(),
                offset_bytes: 0,
                length_bytes: 512,
                op: Op::Read,
                category: Category { owner: OwnerId(owner), ..Category::default() },
                ram_hit: false,
                missed: false,
            });
        }
        let categories = workload.categories();
        assert_eq!(categories.len(), MAX_CATEGORIES + 1);
        assert_eq!((categories[0].0, categories[0].1.reads), (Category::default(), 600));
        assert_eq!(workload.duration_ns(), 999);
    }
}
