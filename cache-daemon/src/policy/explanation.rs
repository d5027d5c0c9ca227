//! Why a disk has the plan that it has, for `status` and the metrics.

use super::plan::{Choice, Plan};
use crate::model::category::Category;
use crate::model::retention::Window;

/// Counts cover the same recent traffic as the training, with older requests weighing less.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Explanation {
    pub trainings: u64,
    /// How long an unread block stays on flash, at the recent rate of traffic.
    pub retention_seconds: f64,
    /// The share of the disk that the model follows.
    pub sample_rate: f64,
    /// The disk reads that the model expected of the plans in force.
    pub predicted_disk_reads: f64,
    /// The reads that did need the disk.
    pub measured_disk_reads: f64,
    /// At most 1,000, in order, after the catch-all. Empty until the first training.
    pub categories: Vec<CategoryExplanation>,
}

/// Counts are estimates: categories that read the same parts of the disk share them out.
#[derive(Clone, Debug, PartialEq)]
pub struct CategoryExplanation {
    /// `None` is the catch-all for rare and new categories.
    pub category: Option<Category>,
    pub choice: Choice,
    pub reads: f64,
    pub predicted_disk_reads: f64,
    pub measured_disk_reads: f64,
}

impl Explanation {
    /// Predictions are checked on the sample, and both sides are scaled to the exact count.
    pub(super) fn of(plan: &Plan, window: &Window, measured_disk_reads: f64) -> Self {
        let sampled: f32 = window.categories.values().map(|stats| stats.measured_disk_reads).sum();
        let scale = if sampled > 0.0 { measured_disk_reads / f64::from(sampled) } else { 1.0 };
        let categories: Vec<CategoryExplanation> = (window.categories.iter())
            .map(|(&category, stats)| CategoryExplanation {
                category,
                choice: plan.choice_or_catch_all(category),
                reads: f64::from(stats.reads) * scale,
                predicted_disk_reads: f64::from(stats.predicted_disk_reads) * scale,
                measured_disk_reads: f64::from(stats.measured_disk_reads) * scale,
            })
            .collect();
        let predicted_disk_reads = categories.iter().map(|it| it.predicted_disk_reads).sum();
        Self { predicted_disk_reads, measured_disk_reads, categories, ..Self::default() }
    }
}
