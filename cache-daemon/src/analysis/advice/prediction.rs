//! Turns the costs of one size into what a buyer asks: waits, RAM and the SSD's life.

use super::evidence::Disk;
use super::forecast::Forecast;
use super::sizes::{room, ssd_bytes_for};
use crate::config::memory::Footprint;
use crate::config::options::CacheOptions;
use crate::engine::format::layout::Layout;
use crate::model::cost::FLUSH_SECONDS;
use crate::policy::endurance::DEFAULT_DRIVE_WRITES_PER_DAY;
use crate::telemetry::report::DiskReport;
use crate::telemetry::report::advice::{
    DAY_SECONDS, Latency, Prediction, SSD_FLUSH_SECONDS, SSD_RATED_DRIVE_WRITES, SSD_READ_SECONDS,
    SizeAdvice, YEAR_DAYS,
};
use crate::telemetry::report::costs::{Cost, CostCurve};

/// A life is reckoned with at least this much a day, so that it is a number.
const LEAST_DAILY_BYTES: f64 = 1e6;

/// One disk with traffic.
struct Busy {
    costs: CostCurve,
    /// How many such observations a day has.
    per_day: Option<f64>,
    logged_bytes: u64,
}

pub struct Predictor {
    disks: Vec<Busy>,
    uncached: Cost,
    reads: u64,
    commits: u64,
    /// What each disk's block device takes, if it has one.
    queue_bytes: u64,
}

impl Predictor {
    pub fn new(
        forecast: &Forecast,
        reports: &[DiskReport],
        disks: &[Disk],
        queue_bytes: u64,
    ) -> Self {
        let numbers = || (0..disks.len()).filter(|&number| reports[number].costs.is_some());
        let busy = |number: usize| Busy {
            costs: forecast.of_disk(number),
            per_day: reports[number]
                .observed_seconds
                .filter(|&it| it > 0.0)
                .map(|it| DAY_SECONDS / it),
            logged_bytes: disks[number].totals.logged_bytes,
        };
        let commits = |number: usize| {
            (forecast.uncached[number].disk_flush_seconds / FLUSH_SECONDS).round() as u64
        };
        Self {
            disks: numbers().map(busy).collect(),
            uncached: forecast.total().uncached,
            reads: reports.iter().map(|report| report.counts.reads).sum(),
            commits: numbers().map(commits).sum(),
            queue_bytes,
        }
    }

    pub fn uncached_latency(&self) -> Latency {
        self.latency(&self.uncached, [0.0; 2])
    }

    fn latency(&self, cost: &Cost, [read_seconds, flush_seconds]: [f64; 2]) -> Latency {
        let mean = |seconds: f64, count: u64| (count > 0).then(|| seconds / count as f64);
        Latency {
            read_seconds: mean(cost.read_wait_seconds, self.reads).map(|it| it + read_seconds),
            commit_seconds: mean(cost.commit_wait_seconds, self.commits)
                .map(|it| it + flush_seconds),
        }
    }

    pub fn size(&self, cache_bytes: u64) -> Option<SizeAdvice> {
        let layout = Layout::new(1, cache_bytes).ok()?;
        let footprint = Footprint {
            disks: self.disks.len().min(room(cache_bytes)) as u64,
            queue_bytes: self.queue_bytes,
            ..CacheOptions::default().footprint(Some(&layout))
        };
        let has_write_back = self.disks.first()?.costs.points.first()?.write_back.is_some();
        Some(SizeAdvice {
            cache_bytes,
            ssd_bytes: ssd_bytes_for(cache_bytes),
            ram_bytes: footprint.bytes_with_runs(),
            most_ram_bytes: footprint.bytes_with_scattered_blocks(),
            write_through: self.predict(cache_bytes, false),
            write_back: has_write_back.then(|| self.predict(cache_bytes, true)),
        })
    }

    fn predict(&self, cache_bytes: u64, writes_back: bool) -> Prediction {
        let cost_of = |disk: &Busy| disk.costs.at(cache_bytes, writes_back);
        let cost = self.disks.iter().map(cost_of).fold(Cost::default(), Cost::plus);
        let daily = |bytes: &dyn Fn(&Busy) -> u64| -> Option<f64> {
            self.disks.iter().map(|disk| Some(bytes(disk) as f64 * disk.per_day?)).sum()
        };
        let daily_bytes = daily(&|disk| cost_of(disk).flash_written_bytes);
        let logged_bytes = daily(&|disk| if writes_back { disk.logged_bytes } else { 0 });
        let lasting_bytes = daily_bytes.zip(logged_bytes).map(|(daily_bytes, logged_bytes)| {
            lasting_daily_bytes(daily_bytes, logged_bytes, cost.flash_written_bytes, cache_bytes)
        });
        let rated_bytes = SSD_RATED_DRIVE_WRITES * ssd_bytes_for(cache_bytes) as f64;
        let flush_seconds = if writes_back { SSD_FLUSH_SECONDS } else { 0.0 };
        Prediction {
            cost,
            saved_share: cost.saving(&self.uncached),
            saved_share_range: None,
            latency: self.latency(&cost, [SSD_READ_SECONDS, flush_seconds]),
            flash_bytes_per_day: daily_bytes.map(|bytes| bytes as u64),
            lasting_flash_bytes_per_day: lasting_bytes.map(|bytes| bytes as u64),
            ssd_life_years: lasting_bytes
                .map(|it| rated_bytes / it.max(LEAST_DAILY_BYTES) / YEAR_DAYS),
        }
    }
}

/// A new cache spends its first filling freely, and far faster than it could go on. What lasts is
/// the budget, or more if write-back's log needs it or more was written even so.
fn lasting_daily_bytes(
    daily_bytes: f64,
    daily_logged_bytes: f64,
    written_bytes: u64,
    cache_bytes: u64,
) -> f64 {
    let budget_bytes = DEFAULT_DRIVE_WRITES_PER_DAY * cache_bytes as f64;
    let later_share =
        written_bytes.saturating_sub(cache_bytes) as f64 / written_bytes.max(1) as f64;
    daily_bytes.min(budget_bytes.max(daily_logged_bytes).max(daily_bytes * later_share))
}
