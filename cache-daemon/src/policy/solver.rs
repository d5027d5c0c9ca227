//! Finds the retention time, and with it the plan, of least cost.

use super::knapsack::{Offer, Packing, pack};
use super::plan::{Choice, Plan, Policy};
use crate::model::cost::CostModel;
use crate::model::retention::{CategoryStats, Grid, LANES, Lanes, Window};
use crate::units::BLOCK_BYTES;

/// Retention times tried from one modelled lane to the next, by interpolation.
const STEPS_PER_LANE: usize = 4;
const FINE_STEPS: usize = 16;
/// The share of the flash that plans may count on. The model renews a stay at each hit, but the
/// log grants a whole further lap, which takes more room.
const USABLE_SHARE: f64 = 0.85;

#[derive(Clone, Copy, Debug)]
pub struct Problem<'a> {
    pub window: &'a Window,
    pub grid: Grid,
    pub cost: CostModel,
    pub flash_blocks: f64,
    /// The most that the window's traffic may write to flash.
    pub endurance_blocks: f64,
    /// What it may write beyond that which the cache turns over, since the room is not in use.
    pub spare_blocks: f64,
    /// At 1, a prefetch is trusted to save twice its transfer, beyond what the window shows.
    pub boldness: f64,
    /// So is a write that is admitted.
    pub trusts_writes: bool,
    /// The share of first reads that are expected to recur, beyond those that the window shows.
    pub unseen_reuse: f64,
    /// Likewise for reuse that RAM hides. It is priced as a seek for each read.
    pub hidden_reuse: f64,
}

#[derive(Clone, Debug)]
pub struct Solution {
    pub plan: Plan,
    /// The retention time, as a place on the grid.
    pub lane: f64,
    pub cost_seconds: f64,
}

/// The order of preference among equals. Where nothing is read twice, `on-second-miss` writes
/// no more than `never`, and is ready for the day when something is.
const PREFERENCE: [Policy; Policy::COUNT] = {
    let mut policies = Policy::ALL;
    policies.swap(Policy::Never.index(), Policy::OnSecondMiss.index());
    policies
};

impl<'a> Problem<'a> {
    /// With no limit on writes, and no reuse assumed.
    pub fn new(window: &'a Window, grid: Grid, cost: CostModel, flash_blocks: f64) -> Self {
        Self {
            window,
            grid,
            cost,
            flash_blocks,
            endurance_blocks: f64::INFINITY,
            spare_blocks: 0.0,
            boldness: 0.0,
            trusts_writes: false,
            unseen_reuse: 0.0,
            hidden_reuse: 0.0,
        }
    }

    pub fn solve(&self) -> Solution {
        let priced: Vec<[(Lanes, Lanes); Policy::COUNT]> =
            self.window.categories.values().map(|stats| self.price(stats)).collect();
        let mut offers = Vec::with_capacity(priced.len());
        let mut pack_at = |lane: f64| -> (Packing, bool) {
            let offer = |&(written, cost): &(Lanes, Lanes)| Offer {
                usage: written.at(lane),
                cost: cost.at(lane),
            };
            offers.clear();
            offers.extend(priced.iter().map(|policies| policies.each_ref().map(offer)));
            let room_blocks = self.room_blocks(lane) * USABLE_SHARE;
            let packing = pack(&offers, room_blocks.min(self.endurance_blocks));
            // Writes in write-back mode take room under every policy. The margin is for rounding.
            let fits = packing.usage <= room_blocks * 1.001;
            (packing, fits)
        };

        let (mut best, mut lane) = (pack_at(0.0).0, 0.0);
        for step in 1..=(LANES - 1) * STEPS_PER_LANE {
            let next_lane = step as f64 / STEPS_PER_LANE as f64;
            let (packing, fits) = pack_at(next_lane);
            if fits && packing.cost <= best.cost {
                (best, lane) = (packing, next_lane);
            }
        }
        Solution { plan: self.plan(&best), lane, cost_seconds: best.cost }
    }

    /// The retention time at which a plan fills the whole cache, as a place on the grid.
    /// It is a little longer than the solution's, which leaves a margin.
    pub fn filling_lane(&self, plan: &Plan) -> f64 {
        let mut written = Lanes::ZERO;
        for (&category, stats) in &self.window.categories {
            for (policy, share) in plan.choice_or_catch_all(category).shares() {
                written += stats.outcomes[policy.index()].written_blocks * share as f32;
            }
        }
        let lanes = (0..=(LANES - 1) * FINE_STEPS).map(|step| step as f64 / FINE_STEPS as f64);
        lanes.take_while(|&lane| written.at(lane) <= self.room_blocks(lane)).last().unwrap_or(0.0)
    }

    /// What the window may write, as the log goes round once in each retention time.
    fn room_blocks(&self, lane: f64) -> f64 {
        self.flash_blocks * self.window.traffic_blocks.max(1.0) / self.grid.retention_blocks(lane)
            + self.spare_blocks
    }

    /// The blocks written and the cost of each policy, in order of preference.
    fn price(&self, stats: &CategoryStats) -> [(Lanes, Lanes); Policy::COUNT] {
        let first_reads = &stats.outcomes[Policy::OnMiss.index()];
        let unseen = first_reads.disk_seconds(&self.cost) * self.unseen_reuse as f32;
        let hidden =
            first_reads.disk_reads * (self.cost.positioning_seconds * self.hidden_reuse) as f32;
        let credit = Lanes::all(unseen.max(hidden).0[LANES - 1]);
        let unforeseen = (stats.measured_disk_reads - stats.predicted_disk_reads).max(0.0);
        PREFERENCE.map(|policy| {
            // The model takes every policy's cache for warm. Where the real one misses more, a wide
            // prefetch can evict what the model counts on, and so keep itself missing.
            let prefetched =
                policy.region().map_or(0.0, |region| unforeseen * region.blocks() as f32);
            let outcome = &stats.outcomes[policy.index()];
            let credit =
                (credit + self.bold_credit(stats, policy)) * f32::from(policy.admits_first_miss());
            (
                outcome.written_blocks + Lanes::all(prefetched),
                outcome.cost_seconds(&self.cost) - credit,
            )
        })
    }

    /// What is trusted to come of the blocks that a policy adds to those that are asked for.
    fn bold_credit(&self, stats: &CategoryStats, policy: Policy) -> Lanes {
        if self.boldness == 0.0 {
            return Lanes::ZERO;
        }
        let written = |policy: Policy| stats.outcomes[policy.index()].written_blocks.0[LANES - 1];
        let trusted = match policy {
            Policy::OnWrite if !self.trusts_writes => Policy::OnMiss,
            Policy::PrefetchOnWrite(region) if !self.trusts_writes => {
                Policy::PrefetchOnMiss(region)
            }
            _ => policy,
        };
        let added_blocks = (written(trusted) - written(Policy::OnMiss)).max(0.0);
        let block_seconds = self.cost.disk_seconds(0, BLOCK_BYTES);
        Lanes::all(added_blocks * (2.0 * self.boldness * block_seconds) as f32)
    }

    fn plan(&self, packing: &Packing) -> Plan {
        let (mut choices, mut catch_all) = (Vec::new(), Choice::whole(PREFERENCE[0]));
        for (category, pick) in self.window.categories.keys().zip(&packing.picks) {
            let (base, upgrade) = (PREFERENCE[pick.base], PREFERENCE[pick.upgrade]);
            let choice = Choice { base, upgrade, upgrade_share: pick.upgrade_share };
            match category {
                Some(category) => choices.push((*category, choice)),
                None => catch_all = choice,
            }
        }
        Plan::new(choices, catch_all)
    }
}
