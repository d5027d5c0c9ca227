//! What CacheSack would do with a cache on this disk, and what that would save.

use std::fmt::{Display, Formatter, Result};

use serde::Serialize;

use super::Table;
use crate::model::cost::CostModel;
use crate::model::outlook::{GRID, Outlook};
use crate::model::owner::OwnerNames;
use crate::model::policy::Policy;
use crate::model::retention::{CategoryStats, LANES, Lanes, Outcome, Window};
use crate::policy::plan::Choice;
use crate::policy::solver::{Problem, Solution};
use crate::units::{BLOCK_BYTES, format_size};

const SHOWN_CATEGORIES: usize = 12;

/// Estimates for a flash cache that starts cold, with no RAM tier before it.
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

/// The sample's statistics, and the factor that makes its uncached disk time the true one.
struct Estimator {
    window: Window,
    cost: CostModel,
    scale: f64,
}

impl Estimator {
    fn solve(&self, cache_bytes: u64) -> Solution {
        let flash_blocks = (cache_bytes / BLOCK_BYTES) as f64;
        Problem::new(&self.window, GRID, self.cost, flash_blocks).solve()
    }

    /// Disk read seconds, and bytes written to flash.
    fn estimate(&self, stats: &CategoryStats, choice: Choice, lane: f64) -> (f64, u64) {
        let total = |figure: &dyn Fn(&Outcome) -> Lanes| -> f64 {
            let part = |(policy, share): (Policy, f64)| {
                share * figure(&stats.outcomes[policy.index()]).at(lane)
            };
            choice.shares().map(part).sum::<f64>() * self.scale
        };
        let written_blocks = total(&|outcome| outcome.written_blocks) as u64;
        (
            total(&|outcome| outcome.disk_seconds(&self.cost)),
            written_blocks.saturating_mul(BLOCK_BYTES),
        )
    }

    fn uncached_seconds(&self, stats: &CategoryStats) -> f64 {
        self.estimate(stats, Choice::whole(Policy::Never), 0.0).0
    }

    fn forecast(&self, cache_bytes: u64) -> Forecast {
        let Solution { plan, lane, .. } = self.solve(cache_bytes);
        let mut forecast = Forecast { cache_bytes, disk_read_seconds: 0.0, flash_written_bytes: 0 };
        for (&category, stats) in &self.window.categories {
            let (seconds, bytes) = self.estimate(stats, plan.choice_or_catch_all(category), lane);
            forecast.disk_read_seconds += seconds;
            forecast.flash_written_bytes = forecast.flash_written_bytes.saturating_add(bytes);
        }
        forecast
    }
}

impl AdmissionReport {
    /// Explains the categories at the middle one of `sizes`. `None` if no read was sampled.
    pub fn new(outlook: &Outlook, owners: &OwnerNames, sizes: &[u64]) -> Option<Self> {
        let mut estimator =
            Estimator { window: outlook.window(), cost: CostModel::default(), scale: 1.0 };
        estimator.window.merge_rare();
        let all = estimator.window.categories.values();
        let sampled_seconds: f64 = all.map(|stats| estimator.uncached_seconds(stats)).sum();
        let disk_read_seconds = outlook.disk_read_seconds(&estimator.cost);
        estimator.scale = (sampled_seconds > 0.0).then(|| disk_read_seconds / sampled_seconds)?;

        let cache_bytes = *sizes.get(sizes.len() / 2)?;
        let Solution { plan, lane, .. } = estimator.solve(cache_bytes);
        let read = estimator.window.categories.iter().filter(|(_, stats)| stats.reads > 0.0);
        let mut categories: Vec<CategoryForecast> = read
            .map(|(&category, stats)| {
                let choice = plan.choice_or_catch_all(category);
                let (disk_read_seconds, flash_written_bytes) =
                    estimator.estimate(stats, choice, lane);
                let first_reads = stats.outcomes[Policy::OnMiss.index()].disk_reads.0[LANES - 1];
                CategoryForecast {
                    name: category.map_or("others".into(), |it| owners.category_name(it)),
                    reread_share: f64::from(1.0 - first_reads / stats.reads).max(0.0),
                    policy: choice.to_string(),
                    uncached_disk_read_seconds: estimator.uncached_seconds(stats),
                    disk_read_seconds,
                    flash_written_bytes,
                }
            })
            .collect();
        categories.sort_by(|left, right| {
            right.uncached_disk_read_seconds.total_cmp(&left.uncached_disk_read_seconds)
        });
        let forecasts = sizes.iter().map(|&size| estimator.forecast(size)).collect();
        Some(Self {
            disk_read_seconds,
            sample_rate: outlook.sample_rate(),
            forecasts,
            cache_bytes,
            categories,
        })
    }
}

impl Display for AdmissionReport {
    fn fmt(&self, out: &mut Formatter) -> Result {
        let saved = |cached: f64, uncached: f64| {
            format!("{}%", ((1.0 - cached / uncached) * 100.0).round() as i64)
        };
        let mut sizes = Table::new(&["Cache size", "Disk time saved", "Written to flash"]);
        for forecast in &self.forecasts {
            sizes.row([
                format_size(forecast.cache_bytes),
                saved(forecast.disk_read_seconds, self.disk_read_seconds),
                format_size(forecast.flash_written_bytes),
            ]);
        }
        let mut categories =
            Table::new(&["<Category", "Read again", "Disk time", "Saved", "<Policy"]);
        for category in self.categories.iter().take(SHOWN_CATEGORIES) {
            categories.row([
                category.name.clone(),
                format!("{:.0}%", category.reread_share * 100.0),
                format!("{:.1}s", category.uncached_disk_read_seconds),
                saved(category.disk_read_seconds, category.uncached_disk_read_seconds),
                category.policy.clone(),
            ]);
        }
        let basis = match self.sample_rate {
            1.0 => String::new(),
            rate => format!(", judging by 1 MiB in {:.1}", rate.recip()),
        };
        write!(
            out,
            "The reads take a hard disk {:.1}s. Estimates for --admission auto{basis}:\n\n{sizes}\n\
             With a cache of {}:\n\n{categories}",
            self.disk_read_seconds,
            format_size(self.cache_bytes),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::access::{Access, Op};
    use crate::model::category::Classifier;
    use crate::units::{GIB, MIB};

    #[test]
    fn a_hot_set_is_admitted_and_a_scan_is_not() {
        let (mut outlook, mut classifier) = (Outlook::new(GIB, true), Classifier::default());
        let mut random = fastrand::Rng::with_seed(1);
        let hot = (0..5000).map(|_| (random.u64(..500) * 3 * MIB, 4096));
        for (offset_bytes, length_bytes) in
            hot.chain((0..300).map(|step| (10 * GIB + step * MIB, MIB)))
        {
            let category = classifier.classify(Op::Read, offset_bytes, length_bytes);
            let (op, ram_hit, missed) = (Op::Read, false, false);
            outlook.observe(&Access {
                time_ns: 0,
                offset_bytes,
                length_bytes,
                op,
                category,
                ram_hit,
                missed,
            });
        }
        let report =
            AdmissionReport::new(&outlook, &OwnerNames::default(), &[0, 64 * MIB]).unwrap();
        let [hot, scan, ..] = &report.categories[..] else { panic!("{report}") };
        assert_eq!((&*hot.name, &*hot.policy), ("random/small", "on-miss"));
        assert!((hot.reread_share - 0.9).abs() < 0.01, "{report}");
        assert_eq!((&*scan.name, scan.flash_written_bytes), ("sequential/large", 0));
        let left =
            |index: usize| report.forecasts[index].disk_read_seconds / report.disk_read_seconds;
        assert!(left(0) > 0.999 && (0.1..0.15).contains(&left(1)), "{report}");
    }
}
