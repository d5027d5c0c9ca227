//! What one disk would gain from each quota.

use super::habit::Habit;
use crate::model::access::{Access, Op};
use crate::model::cost::{CostModel, Head};
use crate::model::curve::{CurveConfig, CurveModel};
use crate::policy::tuner::Tuner;
use crate::units::{MIB, SECOND_NS};

const CURVE_HALF_LIFE_NS: u64 = 1800 * SECOND_NS;
const WEIGHT_HALF_LIFE_NS: u64 = 600 * SECOND_NS;
/// The tuner is asked about the whole cache, half of it, and so on.
const TUNED_SIZES: usize = 8;
/// The share of its disk time that a disk is assumed to save with the whole cache, beyond what its
/// curve shows. That hands out the space that no curve asks for yet, to the disks that may use it.
const HOPED_SAVING: f64 = 0.02;

/// Follows the reads that RAM serves too, since a disk can lose its RAM within seconds.
#[derive(Debug)]
pub struct Demand {
    curve: CurveModel,
    head: Head,
    /// What the reads would take without flash, faded: the disk's weight.
    disk_seconds: f64,
    faded_at_ns: u64,
    pub habit: Habit,
}

impl Demand {
    pub fn new(cache_bytes: u64) -> Self {
        let config = CurveConfig {
            memory_bytes: 2 * MIB,
            horizon_bytes: 2 * cache_bytes,
            half_life_ns: Some(CURVE_HALF_LIFE_NS),
            ..CurveConfig::LIVE
        };
        Self {
            curve: CurveModel::new(config),
            head: Head::default(),
            disk_seconds: 0.0,
            faded_at_ns: 0,
            habit: Habit::default(),
        }
    }

    pub fn limit_memory(&mut self, memory_bytes: u64) {
        self.curve.limit_memory(memory_bytes);
    }

    /// Returns whether the access counts. A write does if it has to go to flash.
    pub fn observe(&mut self, access: &Access, writes_count: bool, cost: &CostModel) -> bool {
        let counts = access.op == Op::Read || access.op == Op::Write && writes_count;
        if counts {
            self.curve.observe(access.time_ns, access.blocks());
            let seek = self.head.seek(access.offset_bytes, access.length_bytes);
            let disk_seconds = cost.disk_seconds(seek.into(), access.length_bytes);
            self.disk_seconds += disk_seconds;
            self.habit.observe(access, disk_seconds);
        }
        counts
    }

    pub fn fade(&mut self, now_ns: u64, cache_bytes: u64) {
        let elapsed_ns = now_ns.saturating_sub(std::mem::replace(&mut self.faded_at_ns, now_ns));
        self.disk_seconds *= 0.5f64.powf(elapsed_ns as f64 / WEIGHT_HALF_LIFE_NS as f64);
        self.habit.learn(&self.curve.curve(), cache_bytes, elapsed_ns);
    }

    /// The disk time that is left with a quota of so many bytes.
    pub fn cost_by_size(
        &self,
        cache_bytes: u64,
        tuner: Option<&Tuner>,
    ) -> impl Fn(u64) -> f64 + use<> {
        let (curve, disk_seconds) = (self.curve.curve(), self.disk_seconds);
        let footprint_bytes = self.curve.footprint_bytes().max(1);
        let usable_bytes = footprint_bytes.saturating_mul(4);
        // A curve cannot show reuse that is yet to come, so a growing disk would always be short.
        // First reads are expected to recur as often as the others did, within twice the footprint.
        let first_share = curve.miss_ratio(usable_bytes);
        let coming_share = first_share * (1.0 - first_share);
        // The curve knows nothing of prefetch or selective admission, which may do better.
        let tuned: [f64; TUNED_SIZES] = match tuner {
            Some(tuner) => {
                tuner.cost_shares(std::array::from_fn(|halvings| cache_bytes >> halvings))
            }
            None => [1.0; TUNED_SIZES],
        };
        let rewarming_seconds = self.habit.rewarming_seconds(cache_bytes);
        move |bytes| {
            let halvings = (cache_bytes as f64 / bytes.max(1) as f64).log2().max(0.0);
            let at = |index: usize| tuned.get(index).copied().unwrap_or(1.0);
            let below = halvings as usize;
            let tuned_share = at(below) + (at(below + 1) - at(below)) * halvings.fract();
            let hoped = HOPED_SAVING * (bytes.min(usable_bytes) as f64 / cache_bytes as f64).sqrt();
            let lost = coming_share * (1.0 - bytes as f64 / 2.0 / footprint_bytes as f64).max(0.0);
            disk_seconds * (curve.miss_ratio(bytes).min(tuned_share) + lost - hoped)
                + rewarming_seconds(bytes)
        }
    }
}
