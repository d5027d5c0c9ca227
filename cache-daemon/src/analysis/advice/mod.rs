//! Whether a cache would help, and which: found by replaying each disk's miniature.

mod command;
mod trials;

use std::path::PathBuf;

pub use self::trials::Assessor;
use self::trials::sizes_down_from;
use crate::config::memory::Footprint;
use crate::config::options::CacheOptions;
use crate::engine::format::layout::Layout;
use crate::policy::split::cheapest_shares;
use crate::telemetry::report::DiskReport;
use crate::telemetry::report::advice::{
    Advice, DAY_SECONDS, LEAST_REQUESTS, LEAST_SECONDS, Prediction, Share, SizeAdvice, Verdict,
};
use crate::telemetry::report::costs::{Basis, Cost, CostCurve, CostPoint, WORTHWHILE_SHARE};

/// Smaller sizes than a quarter of the advised one are left out while there are more than this.
const SHOWN_SIZES: usize = 6;
/// What a disk must gain to get the whole cache, as a share of its time without one. Less is noise.
const LEAST_GAIN: f64 = 0.005;

struct Disk<'a> {
    report: &'a DiskReport,
    costs: &'a CostCurve,
    path: Option<&'a PathBuf>,
}

/// `paths` has one for each disk, or none. `wanted_sizes` may be empty.
pub fn advise(reports: &[DiskReport], paths: &[PathBuf], wanted_sizes: &[u64]) -> Advice {
    let disk = |(index, report): (usize, _)| {
        let report: &DiskReport = report;
        Some(Disk { report, costs: report.costs.as_ref()?, path: paths.get(index) })
    };
    let disks: Vec<Disk> = reports.iter().enumerate().filter_map(disk).collect();
    let uncached = sum(disks.iter().map(|disk| disk.costs.uncached));
    let mut sizes: Vec<SizeAdvice> = total_sizes(&disks, wanted_sizes)
        .into_iter()
        .filter_map(|it| size(&disks, &uncached, it))
        .collect();
    let point = |size: &SizeAdvice| CostPoint {
        cache_bytes: size.cache_bytes,
        write_through: size.write_through.cost,
        write_back: size.write_back.map(|it| it.cost),
    };
    let is_rough = disks.iter().any(|disk| disk.costs.basis == Basis::Curve);
    let basis = if is_rough { Basis::Curve } else { Basis::Replay };
    let total = CostCurve { basis, uncached, points: sizes.iter().map(point).collect() };
    let (knee, writes_back) = (total.knee(), total.needs_write_back());
    let cache_bytes = knee.map(|knee| knee.cache_bytes);
    if wanted_sizes.is_empty() {
        let small =
            sizes.partition_point(|it| it.cache_bytes < cache_bytes.unwrap_or(u64::MAX) / 4);
        sizes.drain(..small.min(sizes.len().saturating_sub(SHOWN_SIZES)));
    }

    let cached = cache_bytes.map_or(Vec::new(), |bytes| worth_caching(&disks, bytes, writes_back));
    let share = |&(disk, cache_bytes): &(&Disk, u64)| Share {
        name: disk.report.name.clone(),
        cache_bytes,
        saved_share: disk.costs.at(cache_bytes, writes_back).saving(&disk.costs.uncached),
    };
    let named =
        cached.iter().map(|(disk, _)| (&*disk.report.name, disk.path.map(PathBuf::as_path)));
    let requests = reports.iter().map(|it| it.counts.reads + it.counts.writes).sum();
    let observed_seconds = (reports.iter().map(|it| it.observed_seconds))
        .try_fold(0.0, |longest: f64, seconds| Some(longest.max(seconds?)));
    Advice {
        verdict: match knee {
            _ if disks.is_empty() => Verdict::NoTraffic,
            None => Verdict::DoesNotHelp,
            Some(_) if writes_back => Verdict::HelpsWithWriteBack,
            Some(_) => Verdict::Helps,
        },
        too_short: requests < LEAST_REQUESTS
            || observed_seconds.is_some_and(|it| it < LEAST_SECONDS),
        basis,
        observed_seconds,
        requests,
        uncached,
        sizes,
        cache_bytes,
        write_back_helps: writes_back
            || knee.is_some_and(|knee| {
                let [through, back] = [false, true].map(|it| knee.cost(it).saving(&uncached));
                back - through >= WORTHWHILE_SHARE
            }),
        split: cached.iter().map(share).collect(),
        command: cache_bytes.map(|bytes| command::serve(named, bytes, writes_back)),
        lacks_paths: paths.is_empty(),
    }
}

fn sum(costs: impl Iterator<Item = Cost>) -> Cost {
    costs.fold(Cost::default(), |sum, cost| sum.zip(cost, |sum, figure| sum + figure))
}

/// Smallest first.
fn total_sizes(disks: &[Disk], wanted_sizes: &[u64]) -> Vec<u64> {
    let mut sizes: Vec<u64> = match (disks, trials::cache_sizes(wanted_sizes)) {
        ([], _) => Vec::new(),
        (_, wanted) if !wanted.is_empty() => wanted,
        ([disk], _) => disk.costs.points.iter().map(|point| point.cache_bytes).collect(),
        _ => {
            let footprints = disks.iter().map(|disk| disk.report.footprint_bytes);
            sizes_down_from(footprints.fold(0, u64::saturating_add)).collect()
        }
    };
    sizes.sort_unstable();
    sizes
}

fn size(disks: &[Disk], uncached: &Cost, cache_bytes: u64) -> Option<SizeAdvice> {
    let predict = |writes_back: bool| {
        let shares = disks.iter().zip(divide(disks, cache_bytes, writes_back));
        let costs: Vec<Cost> =
            shares.map(|(disk, bytes)| disk.costs.at(bytes, writes_back)).collect();
        let daily = |(disk, cost): (&Disk, &Cost)| {
            let seconds = disk.report.observed_seconds.filter(|&seconds| seconds > 0.0)?;
            Some(cost.flash_written_bytes as f64 * DAY_SECONDS / seconds)
        };
        let daily_bytes: Option<f64> = disks.iter().zip(&costs).map(daily).sum();
        let cost = sum(costs.into_iter());
        let flash_bytes_per_day = daily_bytes.map(|bytes| bytes as u64);
        Prediction { cost, saved_share: cost.saving(uncached), flash_bytes_per_day }
    };
    let layout = Layout::new(1, cache_bytes).ok()?;
    let footprint =
        Footprint { disks: disks.len() as u64, ..CacheOptions::default().footprint(Some(&layout)) };
    let mut points = disks.iter().flat_map(|disk| &disk.costs.points);
    Some(SizeAdvice {
        cache_bytes,
        ram_bytes: footprint.bytes_with_runs(),
        most_ram_bytes: footprint.bytes_with_scattered_blocks(),
        write_through: predict(false),
        write_back: points.any(|point| point.write_back.is_some()).then(|| predict(true)),
    })
}

/// Each disk's share of the flash, for the least disk time.
fn divide(disks: &[Disk], cache_bytes: u64, writes_back: bool) -> Vec<u64> {
    if disks.len() == 1 {
        return vec![cache_bytes];
    }
    // A cache has room for only so many disks, and those with the most to gain come first.
    let gain = |&index: &usize| {
        let costs = disks[index].costs;
        costs.uncached.disk_seconds() - costs.at(cache_bytes, writes_back).disk_seconds()
    };
    let mut chosen: Vec<usize> = (0..disks.len()).collect();
    chosen.sort_by(|one, other| gain(other).total_cmp(&gain(one)));
    chosen.truncate(Layout::new(1, cache_bytes).map_or(0, |layout| layout.records as usize));

    let units = (8 * chosen.len()).next_power_of_two().clamp(64, 512);
    let bytes = |count: usize| cache_bytes / units as u64 * count as u64;
    let seconds = |&index: &usize| -> Vec<f64> {
        let costs = disks[index].costs;
        let unit_seconds = LEAST_GAIN * costs.uncached.disk_seconds() / units as f64;
        let seconds = |count: usize| costs.at(bytes(count), writes_back).disk_seconds();
        (0..=units).map(|count| seconds(count) + unit_seconds * count as f64).collect()
    };
    let costs: Vec<Vec<f64>> = chosen.iter().map(seconds).collect();
    let mut shares = vec![0; disks.len()];
    for (index, count) in chosen.into_iter().zip(cheapest_shares(&costs, units)) {
        shares[index] = bytes(count);
    }
    shares
}

/// The disks that gain, with their shares, largest first.
fn worth_caching<'a>(
    disks: &'a [Disk],
    cache_bytes: u64,
    writes_back: bool,
) -> Vec<(&'a Disk<'a>, u64)> {
    // What is left over goes to any disk that noise favours, which is no reason to cache it.
    let gains = |(disk, bytes): &(&Disk, u64)| {
        disk.costs.at(*bytes, writes_back).saving(&disk.costs.uncached) >= WORTHWHILE_SHARE / 5.0
    };
    let shares = disks.iter().zip(divide(disks, cache_bytes, writes_back));
    let mut shares: Vec<(&Disk, u64)> = shares.filter(gains).collect();
    shares.sort_by_key(|&(_, bytes)| std::cmp::Reverse(bytes));
    shares
}
