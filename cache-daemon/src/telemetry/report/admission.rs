//! What automatic admission would do with each category of a disk, and what that would save.
//!
//! The plan and the totals are a replay's. CacheSack's model shares the totals among the categories.

use serde::Serialize;

use super::CurvePoint;
use super::costs::CostCurve;
use crate::model::access::{Access, Op};
use crate::model::category::{Category, Classifier};
use crate::model::cost::CostModel;
use crate::model::outlook::{GRID, Outlook};
use crate::model::owner::OwnerNames;
use crate::model::policy::Policy;
use crate::model::retention::{CategoryStats, LANES, Window};
use crate::policy::plan::{Choice, Plan};
use crate::policy::solver::Problem;
use crate::units::BLOCK_BYTES;

/// Estimates for a flash cache that starts cold.
#[derive(Clone, Debug, Serialize)]
pub struct AdmissionReport {
    /// With no cache.
    pub disk_read_seconds: f64,
    /// The share of the disk that the estimates followed in the end.
    pub sample_rate: f64,
    pub forecasts: Vec<Forecast>,
    /// The size for which the categories' figures hold.
    pub cache_bytes: u64,
    pub categories: Vec<CategoryForecast>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Forecast {
    pub cache_bytes: u64,
    pub disk_read_seconds: f64,
    pub flash_written_bytes: u64,
}

#[derive(Clone, Debug, Serialize)]
pub struct CategoryForecast {
    pub name: String,
    /// The share of the reads that ask only for what was read before.
    pub reread_share: f64,
    pub policy: String,
    pub uncached_disk_read_seconds: f64,
    pub disk_read_seconds: f64,
    pub flash_written_bytes: u64,
}

fn window_of(accesses: impl Iterator<Item = Access>) -> Window {
    let (mut outlook, mut classifier) = (Outlook::default(), Classifier::default());
    for access in accesses.filter(|access| access.op != Op::Flush) {
        let Category { pattern, size, .. } =
            classifier.classify(access.op, access.offset_bytes, access.length_bytes);
        outlook
            .observe(&Access { category: Category { pattern, size, ..access.category }, ..access });
    }
    let mut window = outlook.window();
    window.merge_rare();
    window
}

/// By the model: disk read seconds without a cache and with it, and blocks written to flash.
fn modelled(stats: &CategoryStats, choice: Choice, lane: f64) -> [f64; 3] {
    let seconds =
        |policy: Policy| stats.outcomes[policy.index()].disk_seconds(&CostModel::default());
    let mut figures = [seconds(Policy::Never).at(0.0), 0.0, 0.0];
    for (policy, share) in choice.shares() {
        figures[1] += share * seconds(policy).at(lane);
        figures[2] += share * stats.outcomes[policy.index()].written_blocks.at(lane);
    }
    figures
}

impl AdmissionReport {
    /// Explains the plan of one size, and forecasts at the curve's sizes. `None` without reads.
    pub fn new(
        (sampled, sample_rate): (impl Iterator<Item = Access>, f64),
        costs: &CostCurve,
        (cache_bytes, plan): (u64, &Plan),
        curve: &[CurvePoint],
        owners: &OwnerNames,
    ) -> Option<Self> {
        let disk_read_seconds = Some(costs.uncached.disk_read_seconds).filter(|&it| it > 0.0)?;
        let window = window_of(sampled);
        let flash_blocks = (cache_bytes / BLOCK_BYTES) as f64 * sample_rate;
        let lane =
            Problem::new(&window, GRID, CostModel::default(), flash_blocks).filling_lane(plan);
        let read = || window.categories.iter().filter(|(_, stats)| stats.reads > 0.0);
        let figures =
            |(&category, stats)| modelled(stats, plan.choice_or_catch_all(category), lane);
        let cost = costs.at(cache_bytes, false);
        let totals = [disk_read_seconds, cost.read_wait_seconds, cost.flash_written_bytes as f64];
        let scales: [f64; 3] = std::array::from_fn(|index| {
            let sum: f64 = read().map(|it| figures(it)[index]).sum();
            if sum > 0.0 { totals[index] / sum } else { 0.0 }
        });
        let describe = |entry| {
            let (&category, stats): (&Option<Category>, &CategoryStats) = entry;
            let [uncached_seconds, cached_seconds, written_blocks] = figures(entry);
            let first_reads = stats.outcomes[Policy::OnMiss.index()].disk_reads.0[LANES - 1];
            CategoryForecast {
                name: category.map_or("others".into(), |it| owners.category_name(it)),
                reread_share: f64::from(1.0 - first_reads / stats.reads).max(0.0),
                policy: plan.choice_or_catch_all(category).to_string(),
                uncached_disk_read_seconds: uncached_seconds * scales[0],
                disk_read_seconds: cached_seconds * scales[1],
                flash_written_bytes: (written_blocks * scales[2]) as u64,
            }
        };
        let mut categories: Vec<CategoryForecast> = read().map(describe).collect();
        categories.sort_by(|left, right| {
            right.uncached_disk_read_seconds.total_cmp(&left.uncached_disk_read_seconds)
        });
        let forecast = |&CurvePoint { cache_bytes, .. }: &CurvePoint| {
            let cost = costs.at(cache_bytes, false);
            let (disk_read_seconds, flash_written_bytes) =
                (cost.read_wait_seconds, cost.flash_written_bytes);
            Forecast { cache_bytes, disk_read_seconds, flash_written_bytes }
        };
        let forecasts = curve.iter().map(forecast).collect();
        Some(Self { disk_read_seconds, sample_rate, forecasts, cache_bytes, categories })
    }
}
