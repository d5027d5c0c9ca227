//! Draws the conclusions from a forecast: the size, the mode and the disks to cache.

use super::forecast::{Forecast, Point};
use super::prediction::Predictor;
use super::{rough, sizes};
use crate::telemetry::report::DiskReport;
use crate::telemetry::report::advice::{
    Advice, LEAST_REQUESTS, LEAST_SECONDS, Remarks, Share, SizeAdvice, Verdict,
};
use crate::telemetry::report::costs::{Basis, CostPoint, WORTHWHILE_SHARE};

/// So many sizes below the advised one are shown.
const SHOWN_SMALLER_SIZES: usize = 3;

/// All but what is said of the advised size.
pub fn summarise(
    forecast: &Forecast,
    reports: &[DiskReport],
    predictor: &Predictor,
    wanted_sizes: &[u64],
) -> Advice {
    let mut total = forecast.total();
    let tried: Vec<u64> = total.points.iter().map(|point| point.cache_bytes).collect();
    let shown: Vec<u64> = match tried.last() {
        Some(&last) if wanted_sizes.is_empty() => {
            tried.iter().copied().chain(sizes::beyond(last)).collect()
        }
        _ => wanted_sizes.to_vec(),
    };
    let mut sizes: Vec<SizeAdvice> =
        shown.into_iter().filter_map(|it| predictor.size(it)).collect();
    let point = |size: &SizeAdvice| CostPoint {
        cache_bytes: size.cache_bytes,
        write_through: size.write_through.cost,
        write_back: size.write_back.map(|it| it.cost),
    };
    total.points = sizes.iter().map(point).collect();
    let cache_bytes = total.knee().map(|knee| knee.cache_bytes);
    if wanted_sizes.is_empty() {
        let smaller =
            tried.partition_point(|&it| it < cache_bytes.or(tried.last().copied()).unwrap_or(0));
        sizes.drain(..smaller.saturating_sub(SHOWN_SMALLER_SIZES).min(sizes.len()));
    }
    let requests = reports.iter().map(|it| it.counts.reads + it.counts.writes).sum();
    let observed_seconds = (reports.iter().map(|it| it.observed_seconds))
        .try_fold(0.0, |longest: f64, seconds| Some(longest.max(seconds?)));
    let busy_shares = reports.iter().zip(&forecast.uncached);
    let busy_shares =
        busy_shares.filter_map(|(it, cost)| Some(cost.disk_seconds() / it.observed_seconds?));
    Advice {
        verdict: match cache_bytes {
            _ if requests == 0 => Verdict::NoTraffic,
            None => Verdict::DoesNotHelp,
            Some(_) if total.needs_write_back() => Verdict::HelpsWithWriteBack,
            Some(_) => Verdict::Helps,
        },
        too_short: requests < LEAST_REQUESTS
            || observed_seconds.is_some_and(|it| it < LEAST_SECONDS),
        basis: if requests == 0 { Basis::Replay } else { forecast.basis },
        observed_seconds,
        requests,
        sampled_share: if forecast.basis == Basis::Curve && requests > 0 { 0.0 } else { 1.0 },
        uncached: total.uncached,
        uncached_latency: predictor.uncached_latency(),
        sizes,
        cache_bytes,
        write_back_helps: false,
        mirror: false,
        wears_out_early: false,
        miss_ratio: None,
        split: Vec::new(),
        command: None,
        remarks: Remarks {
            speeds: reports.iter().filter_map(|report| report.speed).collect(),
            busiest_share: busy_shares.fold(0.0, f64::max),
            ..Remarks::default()
        },
    }
}

/// Adds what holds at the advised size. Returns the disks that are worth caching, in the split's order.
pub fn describe_choice(
    advice: &mut Advice,
    reports: &[DiskReport],
    forecast: &Forecast,
    point: &Point,
    is_judged: impl Fn(usize) -> bool,
) -> Vec<usize> {
    let (writes_back, cache_bytes) = (advice.writes_back(), advice.cache_bytes);
    let Some(chosen) = advice.sizes.iter_mut().find(|it| Some(it.cache_bytes) == cache_bytes)
    else {
        return Vec::new();
    };
    let predictions = [&mut chosen.write_through].into_iter().chain(&mut chosen.write_back);
    for (mode, it) in predictions.enumerate() {
        let around = |margins: [f64; 2]| {
            [-1.0, 1.0].map(|sign| (it.saved_share + sign * margins[mode]).min(1.0))
        };
        it.saved_share_range = match forecast.basis {
            Basis::Replay => forecast
                .margins
                .map(around)
                .map(|[least, most]| [least.max(it.saved_share.min(0.0)), most]),
            Basis::Curve => Some(rough::range(reports, &point.write_through)),
        };
    }
    let [through, back] = [false, true].map(|it| *chosen.prediction(it));
    advice.write_back_helps =
        writes_back || back.saved_share - through.saved_share >= WORTHWHILE_SHARE;
    advice.mirror = advice.write_back_helps;
    advice.wears_out_early = !writes_back && through.wears_out_early()
        || advice.write_back_helps && back.wears_out_early();

    let shares = point.shares(writes_back);
    let cache_of = |disk: usize| {
        if reports.len() == 1 { chosen.cache_bytes } else { shares[disk].cache_bytes }
    };
    let accesses = |disk: usize| reports[disk].block_accesses as f64;
    let misses =
        (0..reports.len()).map(|disk| accesses(disk) * reports[disk].miss_ratio(cache_of(disk)));
    advice.miss_ratio =
        Some(misses.sum::<f64>() / (0..reports.len()).map(accesses).sum::<f64>().max(1.0));

    let overall_share = chosen.prediction(writes_back).saved_share;
    let saving = |disk: usize, writes_back: bool| match is_judged(disk) {
        true => point.shares(writes_back)[disk].cost.saving(&forecast.uncached[disk]),
        false => overall_share,
    };
    // What is left over goes to any disk that noise favours, which is no reason to cache it.
    let gains = |&disk: &usize| {
        let best = saving(disk, writes_back).max(saving(disk, advice.write_back_helps));
        shares[disk].cache_bytes > 0 && best >= WORTHWHILE_SHARE / 5.0
    };
    let mut cached: Vec<usize> = (0..reports.len()).filter(gains).collect();
    cached.sort_by_key(|&disk| std::cmp::Reverse(cache_of(disk)));
    let share = |&disk: &usize| Share {
        name: reports[disk].name.clone(),
        cache_bytes: cache_of(disk),
        saved_share: saving(disk, writes_back),
    };
    advice.split = cached.iter().map(share).collect();
    cached
}
