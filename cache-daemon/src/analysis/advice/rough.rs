//! A forecast from the miss ratios alone, for when nothing can be replayed.

use super::forecast::{Forecast, Point, Share};
use super::sizes;
use crate::policy::split::cheapest_shares;
use crate::telemetry::report::DiskReport;
use crate::telemetry::report::costs::{Basis, CostCurve};
use crate::units::BLOCK_BYTES;

/// What a disk must gain to get the whole cache, as a share of its time without one. Less is noise.
const LEAST_GAIN: f64 = 0.005;

/// `sizes` must rise.
pub fn forecast(reports: &[DiskReport], sizes: &[u64]) -> Forecast {
    let idle = CostCurve { basis: Basis::Curve, uncached: Default::default(), points: Vec::new() };
    let curves: Vec<&CostCurve> =
        reports.iter().map(|it| it.costs.as_ref().unwrap_or(&idle)).collect();
    let point = |&cache_bytes: &u64| {
        let share = |(curve, cache_bytes): (&&CostCurve, u64)| Share {
            cache_bytes,
            cost: curve.at(cache_bytes, false),
            plan: None,
        };
        let write_through = curves.iter().zip(divide(&curves, cache_bytes)).map(share).collect();
        Point { cache_bytes, write_through, write_back: None }
    };
    let uncached = curves.iter().map(|curve| curve.uncached).collect();
    Forecast { points: sizes.iter().map(point).collect(), ..Forecast::new(Basis::Curve, uncached) }
}

/// The least and the most that may be saved: if all of the curves' misses are reads', and if
/// prefetch spares every read.
pub fn range(reports: &[DiskReport], shares: &[Share]) -> [f64; 2] {
    let (mut all_seconds, mut saved_seconds) = (f64::MIN_POSITIVE, [0.0; 2]);
    for (report, share) in reports.iter().zip(shares) {
        let Some(CostCurve { uncached, .. }) = report.costs else { continue };
        let miss_ratio =
            share.cost.read_wait_seconds / uncached.read_wait_seconds.max(f64::MIN_POSITIVE);
        let read_blocks = report.counts.read_bytes.div_ceil(BLOCK_BYTES).max(1);
        let worst_ratio = miss_ratio * (report.block_accesses as f64 / read_blocks as f64).max(1.0);
        saved_seconds[0] += uncached.read_wait_seconds * (1.0 - worst_ratio).max(0.0);
        saved_seconds[1] += uncached.read_wait_seconds;
        all_seconds += uncached.disk_seconds();
    }
    saved_seconds.map(|seconds| seconds / all_seconds)
}

/// Each disk's share of the flash, for the least disk time.
fn divide(curves: &[&CostCurve], cache_bytes: u64) -> Vec<u64> {
    if curves.len() == 1 {
        return vec![cache_bytes];
    }
    // A cache has room for only so many disks, and those with the most to gain come first.
    let gain = |&index: &usize| {
        curves[index].uncached.disk_seconds() - curves[index].at(cache_bytes, false).disk_seconds()
    };
    let mut chosen: Vec<usize> = (0..curves.len()).collect();
    chosen.sort_by(|one, other| gain(other).total_cmp(&gain(one)));
    chosen.truncate(sizes::room(cache_bytes));

    let units = (8 * chosen.len()).next_power_of_two().clamp(64, 512);
    let bytes = |count: usize| cache_bytes / units as u64 * count as u64;
    let seconds = |&index: &usize| -> Vec<f64> {
        let unit_seconds = LEAST_GAIN * curves[index].uncached.disk_seconds() / units as f64;
        let seconds = |count: usize| curves[index].at(bytes(count), false).disk_seconds();
        (0..=units).map(|count| seconds(count) + unit_seconds * count as f64).collect()
    };
    let costs: Vec<Vec<f64>> = chosen.iter().map(seconds).collect();
    let mut shares = vec![0; curves.len()];
    for (index, count) in chosen.into_iter().zip(cheapest_shares(&costs, units)) {
        shares[index] = bytes(count);
    }
    shares
}
