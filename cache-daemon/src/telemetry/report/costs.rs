//! What a workload costs with a cache of each size, and what follows from that.

use serde::Serialize;

use crate::model::category::Pattern;
use crate::model::cost::{CostModel, FLUSH_SECONDS};
use crate::model::tally::Tally;
use crate::model::workload::Workload;
use crate::units::BLOCK_BYTES;

/// A cache, or write-back, is worth its trouble if it saves this share of the disk's time.
pub const WORTHWHILE_SHARE: f64 = 0.1;
/// More flash buys little once a size saves this share of what the best one saves.
const NEARLY_ALL_SHARE: f64 = 0.95;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Cost {
    /// With background fill, which takes time that the disk has to spare.
    pub disk_read_seconds: f64,
    pub read_wait_seconds: f64,
    /// The transfer of the fill that was read later. That time is moved, and not saved.
    pub used_fill_seconds: f64,
    pub disk_write_seconds: f64,
    pub disk_flush_seconds: f64,
    /// The part of the writes and flushes that commits wait for.
    pub commit_wait_seconds: f64,
    pub flash_written_bytes: u64,
}

impl Cost {
    pub fn uncached(tally: &Tally, prices: &CostModel) -> Self {
        Self {
            disk_read_seconds: tally.reads.seconds(prices),
            read_wait_seconds: tally.reads.seconds(prices),
            disk_write_seconds: tally.writes.seconds(prices),
            disk_flush_seconds: tally.flush_seconds(),
            commit_wait_seconds: tally.commit_wait_seconds(prices),
            ..Self::default()
        }
    }

    /// Without a tally. Supposes that each random request seeks.
    pub fn roughly_uncached(workload: &Workload, prices: &CostModel) -> Self {
        let traffic = workload.traffic();
        let categories = workload.categories();
        let random = categories.iter().filter(|(category, _)| category.pattern == Pattern::Random);
        let (reads, writes) =
            random.fold((0, 0), |sum, it| (sum.0 + it.1.reads, sum.1 + it.1.writes));
        let read_seconds = prices.disk_seconds(reads, traffic.read_bytes);
        let write_seconds = prices.disk_seconds(writes, traffic.write_bytes);
        let commits = traffic.flushes.min(traffic.writes) as f64;
        Self {
            disk_read_seconds: read_seconds,
            read_wait_seconds: read_seconds,
            disk_write_seconds: write_seconds,
            disk_flush_seconds: commits * FLUSH_SECONDS,
            commit_wait_seconds: commits
                * (FLUSH_SECONDS + write_seconds / traffic.writes.max(1) as f64),
            ..Self::default()
        }
    }

    /// Without the idle time that fill spends beyond that.
    pub fn disk_seconds(&self) -> f64 {
        self.read_wait_seconds + self.used_fill_seconds + self.writing_seconds()
    }

    pub fn writing_seconds(&self) -> f64 {
        self.disk_write_seconds + self.disk_flush_seconds
    }

    pub fn plus(self, other: Self) -> Self {
        self.zip(other, |one, other| one + other)
    }

    /// The share of `uncached`'s disk time that this saves.
    pub fn saving(&self, uncached: &Self) -> f64 {
        if uncached.disk_seconds() > 0.0 {
            1.0 - self.disk_seconds() / uncached.disk_seconds()
        } else {
            0.0
        }
    }

    /// Combines each figure with the same figure of another.
    pub fn zip(self, other: Self, combine: impl Fn(f64, f64) -> f64) -> Self {
        let flash_bytes =
            combine(self.flash_written_bytes as f64, other.flash_written_bytes as f64);
        Self {
            disk_read_seconds: combine(self.disk_read_seconds, other.disk_read_seconds),
            read_wait_seconds: combine(self.read_wait_seconds, other.read_wait_seconds),
            used_fill_seconds: combine(self.used_fill_seconds, other.used_fill_seconds),
            disk_write_seconds: combine(self.disk_write_seconds, other.disk_write_seconds),
            disk_flush_seconds: combine(self.disk_flush_seconds, other.disk_flush_seconds),
            commit_wait_seconds: combine(self.commit_wait_seconds, other.commit_wait_seconds),
            flash_written_bytes: flash_bytes as u64,
        }
    }
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct CostPoint {
    pub cache_bytes: u64,
    pub write_through: Cost,
    /// Absent where write-back was not tried.
    pub write_back: Option<Cost>,
}

impl CostPoint {
    pub fn cost(&self, writes_back: bool) -> Cost {
        self.write_back.filter(|_| writes_back).unwrap_or(self.write_through)
    }
}

/// Where the figures come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Basis {
    /// The engine has replayed the workload, or a miniature of it.
    Replay,
    /// The miss ratio curve alone, which knows nothing of prefetch or write-back.
    Curve,
}

#[derive(Clone, Debug, Serialize)]
pub struct CostCurve {
    pub basis: Basis,
    pub uncached: Cost,
    /// Smallest first.
    pub points: Vec<CostPoint>,
}

impl CostCurve {
    /// Supposes that the reads miss as all accesses do.
    pub fn from_miss_ratios(workload: &Workload, uncached: Cost, sizes: &[u64]) -> Self {
        let curve = workload.curve();
        let point = |&cache_bytes: &u64| {
            let miss_ratio = curve.miss_ratio(cache_bytes);
            let missed_blocks = (curve.block_accesses() * miss_ratio) as u64;
            let write_through = Cost {
                disk_read_seconds: uncached.disk_read_seconds * miss_ratio,
                read_wait_seconds: uncached.read_wait_seconds * miss_ratio,
                flash_written_bytes: missed_blocks.saturating_mul(BLOCK_BYTES),
                ..uncached
            };
            CostPoint { cache_bytes, write_through, write_back: None }
        };
        Self { basis: Basis::Curve, uncached, points: sizes.iter().map(point).collect() }
    }

    /// Interpolates between the points, from no cache at size zero, and is flat beyond the last.
    pub fn at(&self, cache_bytes: u64, writes_back: bool) -> Cost {
        let next = self.points.partition_point(|point| point.cache_bytes <= cache_bytes);
        let of = |point: &CostPoint| (point.cache_bytes, point.cost(writes_back));
        let (low_bytes, low) = self.points[..next].last().map_or((0, self.uncached), of);
        let Some((high_bytes, high)) = self.points.get(next).map(of) else { return low };
        let share = (cache_bytes - low_bytes) as f64 / (high_bytes - low_bytes) as f64;
        low.zip(high, |low, high| low + (high - low) * share)
    }

    pub fn best_saving(&self, writes_back: bool) -> f64 {
        let savings = self.points.iter().map(|it| it.cost(writes_back).saving(&self.uncached));
        savings.fold(0.0, f64::max)
    }

    /// Whether a cache is worthwhile with write-back alone.
    pub fn needs_write_back(&self) -> bool {
        self.best_saving(false) < WORTHWHILE_SHARE && self.best_saving(true) >= WORTHWHILE_SHARE
    }

    /// The point beyond which more flash buys little. `None` if no cache is worthwhile.
    pub fn knee(&self) -> Option<&CostPoint> {
        let writes_back = self.needs_write_back();
        let best = Some(self.best_saving(writes_back)).filter(|&it| it >= WORTHWHILE_SHARE)?;
        let saving = |point: &CostPoint| point.cost(writes_back).saving(&self.uncached);
        self.points.iter().find(|point| saving(point) >= NEARLY_ALL_SHARE * best)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Of 60 s of reads and 40 s of writes, with these seconds of reads left at sizes 10, 20, ...
    fn curve(read_seconds: &[f64], write_back_seconds: f64) -> CostCurve {
        let cost = |seconds, disk_write_seconds| Cost {
            disk_read_seconds: seconds,
            read_wait_seconds: seconds,
            disk_write_seconds,
            ..Cost::default()
        };
        let point = |(step, &seconds): (u64, &f64)| CostPoint {
            cache_bytes: 10 * step,
            write_through: cost(seconds, 40.0),
            write_back: Some(cost(seconds, write_back_seconds)),
        };
        let points = (1..).zip(read_seconds).map(point).collect();
        CostCurve { basis: Basis::Replay, uncached: cost(60.0, 40.0), points }
    }

    #[test]
    fn costs_between_and_beyond_the_points() {
        let curve = curve(&[40.0, 10.0], 4.0);
        let seconds = [0, 5, 10, 15, 20, 99].map(|size| curve.at(size, false).disk_read_seconds);
        assert_eq!(seconds, [60.0, 50.0, 40.0, 25.0, 10.0, 10.0]);
        assert_eq!(curve.at(5, true).disk_write_seconds, 22.0);
    }

    #[test]
    fn the_knee_lies_past_any_plateau_and_only_where_a_cache_helps() {
        let knee =
            |curve: CostCurve| (curve.knee().map(|it| it.cache_bytes), curve.needs_write_back());
        assert_eq!(knee(curve(&[40.0, 40.0, 11.0, 10.0], 4.0)), (Some(30), false));
        assert_eq!(knee(curve(&[60.0, 55.0], 4.0)), (Some(20), true));
        assert_eq!(knee(curve(&[60.0, 55.0], 39.0)), (None, false));
    }
}
