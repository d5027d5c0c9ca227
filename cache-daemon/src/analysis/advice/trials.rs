//! Chooses the sizes and modes to try, and tries them.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result};

use super::evidence::Disk;
use super::forecast::{Forecast, Point, Share};
use super::sizes;
use super::trial::{OnProgress, Samples, Tried};
use crate::engine::format::layout::Layout;
use crate::engine::settings::Mode;
use crate::telemetry::report::DiskReport;
use crate::telemetry::report::costs::{Basis, Cost, CostPoint, WORTHWHILE_SHARE};

/// So many sizes are tried, and then a few smaller ones at a time while they might do as well.
const FIRST_SIZES: usize = 6;
const FURTHER_SIZES: usize = 2;
/// Of the sizes that a user names. The rest are interpolated.
const MAX_WANTED_SIZES: usize = 8;
const MAX_THREADS: usize = 4;
/// Commits that wait for this share of the disk time are felt, though they save the disk little.
const NOTICED_COMMIT_SHARE: f64 = 0.01;
/// Two halves can agree by chance, and share the errors that come from being small.
const LEAST_MARGIN: f64 = 0.02;
const MARGIN_PER_DEVIATION: f64 = 1.5;

/// Hears how many requests have been replayed, and of how many so far planned.
pub type Progress = Arc<dyn Fn(u64, u64) + Send + Sync>;

pub struct Trials<'a> {
    disks: &'a [Disk],
    /// The disks with traffic. If the cache lacks room for some, those that come first get it.
    ranking: Vec<usize>,
    uncached: Vec<Cost>,
    modes: &'static [Mode],
    planned_requests: Arc<AtomicU64>,
    on_progress: OnProgress,
}

impl<'a> Trials<'a> {
    pub fn new(disks: &'a [Disk], reports: &[DiskReport], progress: Progress) -> Self {
        let uncached: Vec<Cost> = disks.iter().map(Disk::uncached).collect();
        let promise = |&disk: &usize| {
            let read_share = reports[disk].costs.as_ref().map_or(0.0, |it| it.best_saving(false));
            uncached[disk].disk_seconds() * (read_share + WORTHWHILE_SHARE)
        };
        let mut ranking: Vec<usize> =
            (0..disks.len()).filter(|&it| reports[it].costs.is_some()).collect();
        ranking.sort_by(|one, other| promise(other).total_cmp(&promise(one)));
        let total = uncached.iter().copied().fold(Cost::default(), Cost::plus);
        let writes_matter = total.writing_seconds() >= WORTHWHILE_SHARE * total.disk_seconds()
            || total.commit_wait_seconds >= NOTICED_COMMIT_SHARE * total.disk_seconds();
        let modes = &[Mode::WriteThrough, Mode::WriteBack][..1 + usize::from(writes_matter)];

        let (planned_requests, done_requests): (Arc<AtomicU64>, AtomicU64) = Default::default();
        let planned = planned_requests.clone();
        let on_progress = Arc::new(move |count: u64| {
            progress(done_requests.fetch_add(count, Relaxed) + count, planned.load(Relaxed))
        });
        Self { disks, ranking, uncached, modes, planned_requests, on_progress }
    }

    /// `None` if the samples are too thin for any size. `wanted_sizes` may be empty.
    pub fn run(
        &self,
        samples: &Samples,
        footprint_bytes: u64,
        wanted_sizes: &[u64],
    ) -> Result<Option<Forecast>> {
        let mut sizes: Vec<u64> = match wanted_sizes.len().div_ceil(MAX_WANTED_SIZES) {
            0 => sizes::to_try(footprint_bytes, self.ranking.len()),
            step => wanted_sizes.iter().copied().rev().step_by(step).collect(),
        };
        sizes.retain(|&bytes| self.layout(samples, bytes).is_some());
        if sizes.is_empty() || samples.request_count() == 0 {
            return Ok(None);
        }
        let first_count =
            if wanted_sizes.is_empty() { FIRST_SIZES.min(sizes.len()) } else { sizes.len() };
        let mut forecast = Forecast::new(Basis::Replay, self.uncached.clone());
        let size_requests = samples.request_count() * self.modes.len() as u64;
        self.planned_requests.store(if samples.are_whole() { 0 } else { size_requests }, Relaxed);
        let (first, smaller) = sizes.split_at(first_count);
        for batch in [first].into_iter().chain(smaller.chunks(FURTHER_SIZES)) {
            self.planned_requests.fetch_add(size_requests * batch.len() as u64, Relaxed);
            let cases: Vec<(&Samples, u64)> = batch.iter().map(|&bytes| (samples, bytes)).collect();
            self.try_all(&cases)?.into_iter().for_each(|point| forecast.points.insert(0, point));
            if forecast.total().knee().map(|it| it.cache_bytes)
                != Some(forecast.points[0].cache_bytes)
            {
                break;
            }
        }
        if !samples.are_whole() {
            forecast.margins = Some(self.margins(samples, &forecast)?);
        }
        Ok(Some(forecast))
    }

    /// For each mode, by how far the two halves of the samples stray from the whole.
    fn margins(&self, samples: &Samples, forecast: &Forecast) -> Result<[f64; 2]> {
        let (total, halves) = (forecast.total(), samples.halves());
        let knee_bytes = total.knee().map_or(u64::MAX, |knee| knee.cache_bytes);
        // The halves may be too small for the advised size.
        let fits = |it: &&CostPoint| self.layout(&halves[0], it.cache_bytes).is_some();
        let larger = total.points.iter().filter(|it| it.cache_bytes >= knee_bytes).find(fits);
        let Some(whole) = larger.or(total.points.last().filter(fits)) else {
            return Ok([1.0; 2]);
        };
        let points = self.try_all(&halves.each_ref().map(|half| (half, whole.cache_bytes)))?;
        Ok([false, true].map(|writes_back| {
            let saving = |point: &CostPoint| point.cost(writes_back).saving(&total.uncached);
            let deviations =
                points.iter().map(|half| (saving(&half.total()) - saving(whole)).abs());
            LEAST_MARGIN + MARGIN_PER_DEVIATION * deviations.fold(0.0, f64::max)
        }))
    }

    fn cached_disks(&self, cache_bytes: u64) -> &[usize] {
        &self.ranking[..self.ranking.len().min(sizes::room(cache_bytes))]
    }

    fn layout(&self, samples: &Samples, cache_bytes: u64) -> Option<Layout> {
        samples.layout(cache_bytes, self.cached_disks(cache_bytes).len())
    }

    fn try_one(
        &self,
        (samples, cache_bytes): (&Samples, u64),
        mode: Mode,
    ) -> Result<Vec<Option<Tried>>> {
        let mut is_cached = vec![false; self.disks.len()];
        self.cached_disks(cache_bytes).iter().for_each(|&disk| is_cached[disk] = true);
        let layout = self.layout(samples, cache_bytes).context("the sample is too thin")?;
        samples.try_cache(self.disks, &is_cached, (cache_bytes, layout), mode, &self.on_progress)
    }

    fn try_all(&self, cases: &[(&Samples, u64)]) -> Result<Vec<Point>> {
        let modes = self.modes;
        let results = in_parallel(cases.len() * modes.len(), |index| {
            self.try_one(cases[index / modes.len()], modes[index % modes.len()])
        });
        let results = (results.into_iter().collect::<Result<Vec<Vec<Option<Tried>>>>>())
            .context("cannot work out the advice; --no-advice leaves it out")?;
        let shares = |results: &Vec<Option<Tried>>| -> Vec<Share> {
            let share = |(tried, &cost): (&Option<Tried>, &Cost)| match tried.clone() {
                Some(Tried { cache_bytes, cost, plan }) => {
                    Share { cache_bytes, cost, plan: Some(plan) }
                }
                None => Share { cache_bytes: 0, cost, plan: None },
            };
            results.iter().zip(&self.uncached).map(share).collect()
        };
        let point = |(case, by_mode): (&(&Samples, u64), &[Vec<Option<Tried>>])| Point {
            cache_bytes: case.1,
            write_through: shares(&by_mode[0]),
            write_back: by_mode.get(1).map(shares),
        };
        Ok(cases.iter().zip(results.chunks(modes.len())).map(point).collect())
    }
}

/// The results of `work` on `0..count`, in that order.
fn in_parallel<T: Send>(count: usize, work: impl Fn(usize) -> T + Sync) -> Vec<T> {
    let (next, done) = (AtomicUsize::new(0), Mutex::new(Vec::new()));
    let take_turns = || {
        while let Some(index) = Some(next.fetch_add(1, Relaxed)).filter(|&index| index < count) {
            let result = work(index);
            done.lock().unwrap_or_else(|poison| poison.into_inner()).push((index, result));
        }
    };
    let threads = std::thread::available_parallelism().map_or(1, usize::from).min(MAX_THREADS);
    std::thread::scope(|scope| {
        // A thread that cannot start leaves its turns to this one.
        (1..threads)
            .for_each(|_| drop(std::thread::Builder::new().spawn_scoped(scope, take_turns)));
        take_turns();
    });
    let mut done = done.into_inner().unwrap_or_else(|poison| poison.into_inner());
    done.sort_by_key(|&(index, _)| index);
    done.into_iter().map(|(_, result)| result).collect()
}
