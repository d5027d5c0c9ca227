//! Learns one disk's workload and renews its plan.

use std::sync::Arc;

use crate::model::access::{Access, Op};
use crate::model::category::Category;
use crate::model::cost::CostModel;
use crate::model::policy::Region;
use crate::model::retention::{CategoryStats, Grid, LANES, RetentionModel, Window, Writes};
use crate::policy::endurance::Scarcity;
use crate::policy::experience::{Experience, Stretch};
use crate::policy::explanation::Explanation;
use crate::policy::plan::{Plan, Policy};
use crate::policy::solver::{Problem, Solution};
use crate::units::{BLOCK_BYTES, MIB, SECOND_NS};

/// What the model's history takes until the tuner is told otherwise.
const HISTORY_BYTES: usize = 6 << 20;
/// A training period ends after this time, or after traffic of this share of the cache's size.
/// There are two trainings in a period, so that a scan is soon noticed.
const PERIOD_NS: u64 = 300 * SECOND_NS;
const PERIOD_TRAFFIC: f64 = 1.0 / 8.0;
/// A training needs this many new requests, or as many blocks as that many 64 KiB reads.
const LEAST_REQUESTS: f64 = 64.0;
const LEAST_TRAFFIC_BLOCKS: f64 = LEAST_REQUESTS * 16.0;
/// An empty cache cannot have seen reuse yet, and assumes this much. It fades as the cache fills.
const UNSEEN_REUSE: f64 = 0.2;
/// RAM hides reuse until misses have replaced its content a few times.
const HIDING_TURNOVERS: u64 = 4;
/// While flash is free, wide prefetch is trusted for this many misses. A quota that has less than
/// so many MiB for each of them starts as if flash had its price.
const BOLD_MISSES: f64 = 256.0;
const MIB_PER_BOLD_MISS: f64 = 2.0;
/// Writes are trusted to be read until they reach this share of the quota, so that a copy does not fill it.
const BOLD_WRITES_SHARE: f64 = 1.0 / 64.0;
/// A plan is renewed early once the waived share of the price has fallen by this much.
const PRICE_STEP: f64 = 0.25;
const LONGEST_LANE: f64 = (LANES - 1) as f64;
const DAY_SECONDS: f64 = 86_400.0;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct TunerConfig {
    /// This disk's share of the flash.
    pub flash_bytes: u64,
    /// This disk's share of the RAM tier.
    pub ram_bytes: u64,
    pub cost: CostModel,
}

#[derive(Debug)]
pub struct Tuner {
    config: TunerConfig,
    scarcity: Scarcity,
    /// The room that can be written without evicting anything that is in use.
    spare_blocks: f64,
    /// The waived share of the price that the plan counts on.
    planned_free_share: f64,
    model: RetentionModel,
    history_bytes: usize,
    /// Since the last training.
    fresh: Stretch,
    experience: Experience,
    total_requests: u64,
    total_written_blocks: u64,
    /// The plan admits writes on trust.
    has_trusted_writes: bool,
    total_missed_reads: u64,
    total_missed_blocks: u64,
    trained_at_ns: Option<u64>,
    /// The retention time of the plan, as a place on the model's grid.
    lane: f64,
    plan: Arc<Plan>,
    explanation: Explanation,
}

impl Tuner {
    pub fn new(config: TunerConfig) -> Self {
        Self {
            config,
            scarcity: Scarcity::default(),
            spare_blocks: 0.0,
            planned_free_share: 0.0,
            model: RetentionModel::new(grid(config.flash_bytes), HISTORY_BYTES),
            history_bytes: HISTORY_BYTES,
            fresh: Stretch::default(),
            experience: Experience::default(),
            total_requests: 0,
            total_written_blocks: 0,
            has_trusted_writes: false,
            total_missed_reads: 0,
            total_missed_blocks: 0,
            trained_at_ns: None,
            lane: LONGEST_LANE,
            plan: Arc::new(Plan::initial()),
            explanation: Explanation::default(),
        }
    }

    /// Beside the history, each category takes 20 KiB.
    pub fn set_history_bytes(&mut self, history_bytes: u64) {
        self.history_bytes = history_bytes as usize;
        self.model.set_budget(self.history_bytes);
    }

    /// Takes effect at the next training. The model starts afresh if its grid no longer fits.
    pub fn set_flash_bytes(&mut self, flash_bytes: u64) {
        self.config.flash_bytes = flash_bytes;
        let drift = grid(flash_bytes).shortest_blocks / self.model.grid().shortest_blocks;
        if !(0.25..=4.0).contains(&drift) {
            let writes = self.model.writes;
            self.model = RetentionModel::new(grid(flash_bytes), self.history_bytes);
            self.model.writes = writes;
            self.lane = LONGEST_LANE;
            self.experience.fade(0.0);
        }
    }

    /// The statistics count what RAM did not serve, so they fade as far as its size changes.
    pub fn set_ram_bytes(&mut self, ram_bytes: u64) {
        let before = std::mem::replace(&mut self.config.ram_bytes, ram_bytes);
        if before != ram_bytes {
            self.experience.fade(before.min(ram_bytes) as f64 / before.max(ram_bytes) as f64);
        }
    }

    pub fn set_writes(&mut self, writes: Writes) {
        self.model.writes = writes;
    }

    pub fn set_cost(&mut self, cost: CostModel) {
        self.config.cost = cost;
    }

    /// Returns a new plan for a cold cache, which has had no training to follow these.
    pub fn set_supply(&mut self, scarcity: Scarcity, spare_bytes: u64) -> Option<Arc<Plan>> {
        (self.scarcity, self.spare_blocks) = (scarcity, (spare_bytes / BLOCK_BYTES) as f64);
        if self.explanation.trainings > 0 {
            return None;
        }
        self.planned_free_share = scarcity.free_share;
        self.has_trusted_writes = self.trusts_writes();
        let plan = match self.boldness() > 0.5 {
            true if self.trusts_writes() => Plan::fixed(Policy::PrefetchOnWrite(Region::Mib1)),
            true => Plan::fixed(Policy::PrefetchOnMiss(Region::Mib1)),
            false => Plan::initial(),
        };
        (plan != *self.plan).then(|| {
            self.plan = Arc::new(plan);
            self.plan.clone()
        })
    }

    /// From 1 to 0. What a prefetch saves shows long after its cost, so a young cache must trust it.
    fn boldness(&self) -> f64 {
        let spare_mib = self.spare_blocks * BLOCK_BYTES as f64 / MIB as f64;
        let has_room = spare_mib >= BOLD_MISSES * MIB_PER_BOLD_MISS;
        let youth = BOLD_MISSES / (BOLD_MISSES + self.total_missed_reads as f64);
        if has_room { youth * self.scarcity.free_share } else { 0.0 }
    }

    fn trusts_writes(&self) -> bool {
        let trusted_blocks = BOLD_WRITES_SHARE * self.flash_blocks();
        self.boldness() > 0.0 && (self.total_written_blocks as f64) < trusted_blocks
    }

    /// With the part of the price of flash that is not waived.
    fn cost(&self) -> CostModel {
        let cost = self.config.cost;
        let flash_seconds_per_gib = cost.flash_seconds_per_gib * (1.0 - self.scarcity.free_share);
        CostModel { flash_seconds_per_gib, ..cost }
    }

    /// Takes each of the disk's requests, hit or miss, in order. RAM hits may be left out.
    pub fn observe(&mut self, access: &Access) {
        if access.ram_hit {
            return;
        }
        self.trained_at_ns.get_or_insert(access.time_ns);
        self.model.observe(access);
        self.total_requests += 1;
        self.fresh.requests += 1.0;
        let blocks = access.blocks();
        let blocks = blocks.end - blocks.start;
        if access.op == Op::Read {
            self.fresh.traffic_blocks += blocks as f64;
        } else if access.op == Op::Write {
            self.total_written_blocks = self.total_written_blocks.saturating_add(blocks);
        }
        if access.missed && access.op == Op::Read {
            self.total_missed_reads += 1;
            self.fresh.missed_reads += 1.0;
            self.fresh.missed_blocks += blocks as f64;
            self.total_missed_blocks = self.total_missed_blocks.saturating_add(blocks);
        }
    }

    /// Cheap when nothing is due. `now_ns` has the origin of the accesses' times.
    pub fn retrain_if_due(&mut self, now_ns: u64) -> Option<Arc<Plan>> {
        let elapsed_ns = now_ns.saturating_sub(self.trained_at_ns?);
        let periods = f64::max(
            elapsed_ns as f64 / PERIOD_NS as f64,
            self.fresh.traffic_blocks / (self.flash_blocks() * PERIOD_TRAFFIC),
        );
        // A young cache also trains whenever its experience has grown by a quarter.
        let due = periods >= 0.5
            || self.fresh.requests >= self.total_requests as f64 / 5.0
            || self.has_trusted_writes && !self.trusts_writes()
            || self.planned_free_share - self.scarcity.free_share > PRICE_STEP;
        let enough = self.fresh.requests >= LEAST_REQUESTS
            || self.fresh.traffic_blocks >= LEAST_TRAFFIC_BLOCKS;
        if !(due && enough) {
            return None;
        }
        self.trained_at_ns = Some(now_ns);
        self.fresh.seconds = elapsed_ns as f64 / SECOND_NS as f64;
        self.retrain(periods);
        Some(Arc::clone(&self.plan))
    }

    /// The latest plan.
    pub fn plan(&self) -> &Arc<Plan> {
        &self.plan
    }

    pub fn explanation(&self) -> &Explanation {
        &self.explanation
    }

    /// What the best plan would cost with each of these quotas, as a share of the cost with none.
    pub fn cost_shares<const N: usize>(&self, quotas_bytes: [u64; N]) -> [f64; N] {
        let mut window = self.experience.relevant().window.by_asker();
        window.merge_rare();
        let cost_with = |flash_bytes: u64| {
            let flash_blocks = (flash_bytes / BLOCK_BYTES) as f64;
            Problem::new(&window, self.model.grid(), self.cost(), flash_blocks).solve().cost_seconds
        };
        let with_none = cost_with(0);
        quotas_bytes.map(|bytes| if with_none > 0.0 { cost_with(bytes) / with_none } else { 1.0 })
    }

    fn flash_blocks(&self) -> f64 {
        (self.config.flash_bytes / BLOCK_BYTES).max(1) as f64
    }

    fn retrain(&mut self, periods: f64) {
        let mut fresh = Stretch {
            window: self.model.take_window(),
            sample_rate: self.model.sample_rate(),
            ..std::mem::take(&mut self.fresh)
        };
        self.predict(&mut fresh.window);
        let flash_blocks = self.flash_blocks();
        self.experience.learn(&fresh, periods, flash_blocks, self.lane.ceil() as usize);

        let past = self.experience.relevant();
        let mut window = past.window.by_asker();
        window.merge_rare();
        let assumed_reuse = |until_blocks: f64| {
            UNSEEN_REUSE * (1.0 - self.total_missed_blocks as f64 / until_blocks.max(1.0)).max(0.0)
        };
        let hiding_blocks = (self.config.ram_bytes / BLOCK_BYTES * HIDING_TURNOVERS) as f64;
        let Scarcity { free_share, drive_writes_per_day } = self.scarcity;
        (self.planned_free_share, self.has_trusted_writes) = (free_share, self.trusts_writes());
        let days = past.seconds.max(1e-9) / DAY_SECONDS;
        let allowed_quotas =
            if free_share < 1.0 { drive_writes_per_day * days } else { f64::INFINITY };
        let problem = Problem {
            endurance_blocks: (allowed_quotas + free_share) * flash_blocks,
            spare_blocks: self.spare_blocks * free_share,
            boldness: self.boldness(),
            trusts_writes: self.has_trusted_writes,
            unseen_reuse: assumed_reuse(flash_blocks),
            // The cap bounds what an early scan can write to flash.
            hidden_reuse: assumed_reuse(hiding_blocks.min(flash_blocks / 2.0)),
            ..Problem::new(&window, self.model.grid(), self.cost(), flash_blocks)
        };
        let Solution { plan, lane: planned_lane, .. } = problem.solve();
        let lane = problem.filling_lane(&plan);
        (self.plan, self.lane) = (Arc::new(plan), lane);

        // Each of `Admission`'s histories holds as many misses as the cache does blocks or regions.
        let remembered = |misses: f64| flash_blocks * past.traffic_blocks / misses.max(1.0);
        let [small, medium, large] =
            Region::ALL.map(|region| remembered(past.missed_reads) / region.blocks() as f64);
        let retention_blocks = self.model.grid().retention_blocks(lane);
        let planned_blocks = self.model.grid().retention_blocks(planned_lane);
        self.model.set_tenure_blocks(planned_blocks.min(remembered(past.missed_blocks)));
        self.model.set_ghost_blocks([remembered(past.missed_blocks), small, medium, large]);

        self.explanation = Explanation {
            trainings: self.explanation.trainings + 1,
            retention_seconds: retention_blocks * past.seconds / past.traffic_blocks.max(1.0),
            sample_rate: self.model.sample_rate(),
            ..Explanation::of(&self.plan, &window, past.missed_reads)
        };
    }

    /// Notes the disk reads that the model expects of the plan that was in force.
    fn predict(&self, window: &mut Window) {
        let predict = |(&opener, stats): (&Option<Category>, &CategoryStats)| {
            let mut disk_reads = 0.0;
            for (asker, asker_share) in window.askers_of(opener) {
                for (policy, share) in self.plan.choice_or_catch_all(asker).shares() {
                    let under_policy = stats.outcomes[policy.index()].disk_reads.at(self.lane);
                    disk_reads += f64::from(asker_share) * share * under_policy;
                }
            }
            disk_reads
        };
        let predictions: Vec<f64> = window.categories.iter().map(predict).collect();
        for (stats, predicted) in window.categories.values_mut().zip(predictions) {
            stats.predicted_disk_reads = predicted as f32;
        }
    }
}

/// From a sixteenth of the cache's size, for wide prefetch, to nearly 300 times it.
fn grid(flash_bytes: u64) -> Grid {
    Grid { shortest_blocks: (flash_bytes.max(MIB) / BLOCK_BYTES) as f64 / 16.0, ratio: 1.75 }
}

#[cfg(test)]
mod tests;
