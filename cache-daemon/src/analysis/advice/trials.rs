//! Tries caches of several sizes on one disk's miniature, with the real engine.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result};

use crate::analysis::replay::replay;
use crate::analysis::trace::{Record, Records, TraceError};
use crate::config::options::{Bytes, CacheOptions, Spelt};
use crate::engine::format::layout::{Layout, MAX_CACHE_BYTES, MIN_CACHE_BYTES};
use crate::engine::settings::Mode;
use crate::model::access::Access;
use crate::model::cost::CostModel;
use crate::model::miniature::Miniature;
use crate::model::owner::OwnerNames;
use crate::model::workload::Workload;
use crate::policy::explanation::CategoryExplanation;
use crate::policy::plan::Plan;
use crate::telemetry::report::DiskReport;
use crate::telemetry::report::admission::AdmissionReport;
use crate::telemetry::report::costs::{Basis, Cost, CostCurve, CostPoint, WORTHWHILE_SHARE};
use crate::units::{GIB, MIB};

/// So many sizes are tried, and then a few smaller ones at a time while they might do as well.
const FIRST_SIZES: usize = 6;
const FURTHER_SIZES: usize = 2;
const MAX_SIZES: usize = 12;
/// Of the sizes that a user names. The rest are interpolated.
const MAX_WANTED_SIZES: usize = 8;
const MAX_THREADS: usize = 4;
/// This bounds a trial's memory and time.
const MAX_TRIAL_BYTES: u64 = 32 * GIB;

/// Halving sizes, from the first round one that holds the footprint with room for the log.
pub(super) fn sizes_down_from(footprint_bytes: u64) -> impl Iterator<Item = u64> {
    let roomy_bytes = footprint_bytes.saturating_add(footprint_bytes / 4);
    let largest = roomy_bytes.clamp(16 * MIB, MAX_CACHE_BYTES).next_power_of_two();
    (0..).map(move |step| largest >> step).take_while(|&bytes| bytes > MIN_CACHE_BYTES)
}

/// Those that a cache can have, smallest first.
pub(super) fn cache_sizes(sizes: &[u64]) -> Vec<u64> {
    let mut sizes = sizes.to_vec();
    sizes.retain(|size| (MIN_CACHE_BYTES..=MAX_CACHE_BYTES).contains(size));
    sizes.sort_unstable();
    sizes.dedup();
    sizes
}

/// Adds to each disk's report what caches would do for it.
pub struct Assessor<'a> {
    /// The sizes to try, if the disk is to have the whole cache. Otherwise empty.
    pub wanted_sizes: &'a [u64],
    /// Called with the share of one disk's first trials that has just been done.
    pub progress: &'a (dyn Fn(f64) + Sync),
}

impl Assessor<'_> {
    pub fn assess(
        &self,
        report: &mut DiskReport,
        workload: &Workload,
        owners: &OwnerNames,
    ) -> Result<()> {
        if report.counts.reads + report.counts.writes == 0 {
            return Ok(());
        }
        let wanted = cache_sizes(self.wanted_sizes);
        let is_chosen = wanted.is_empty();
        let mut sizes: Vec<u64> = match is_chosen {
            true => sizes_down_from(report.footprint_bytes).take(MAX_SIZES).collect(),
            false => {
                let step = wanted.len().div_ceil(MAX_WANTED_SIZES);
                wanted.into_iter().rev().step_by(step).collect()
            }
        };
        let rate = workload.miniature().map_or(0.0, Miniature::rate);
        let can_try = |bytes: &u64| *bytes as f64 * rate >= MIN_CACHE_BYTES as f64;
        let miniature =
            workload.miniature().filter(|it| it.access(0).is_some() && can_try(&sizes[0]));
        let Some(miniature) = miniature else {
            sizes.reverse();
            report.costs = Some(CostCurve::from_miss_ratios(workload, &sizes));
            return Ok(());
        };
        sizes.retain(can_try);

        let mut bench = Bench::new(Arc::new(miniature.for_replay()));
        let first_count = if is_chosen { FIRST_SIZES.min(sizes.len()) } else { sizes.len() };
        let (first, smaller) = sizes.split_at(first_count);
        let mut try_sizes = || {
            bench.try_sizes(first, self.progress)?;
            for further in smaller.chunks(FURTHER_SIZES) {
                let knee_bytes = bench.costs.knee().map(|knee| knee.cache_bytes);
                if knee_bytes != Some(bench.costs.points[0].cache_bytes) {
                    break;
                }
                bench.try_sizes(further, &|_| ())?;
            }
            anyhow::Ok(())
        };
        try_sizes().context("cannot work out the advice; --no-advice leaves it out")?;

        let Bench { miniature, costs, plans, .. } = bench;
        let shown_bytes = costs.knee().map_or(sizes[0], |knee| knee.cache_bytes);
        let plan = plans.iter().find(|(cache_bytes, _)| *cache_bytes == shown_bytes);
        report.admission = plan.and_then(|(cache_bytes, plan)| {
            AdmissionReport::new(&miniature, &costs, (*cache_bytes, plan), &report.curve, owners)
        });
        report.costs = Some(costs);
        Ok(())
    }
}

struct Bench {
    miniature: Arc<Miniature>,
    costs: CostCurve,
    /// For each size, the plan at which write-through arrived.
    plans: Vec<(u64, Plan)>,
}

impl Bench {
    fn new(miniature: Arc<Miniature>) -> Self {
        let [disk_read_seconds, disk_write_seconds] =
            miniature.uncached_seconds(&CostModel::default());
        let uncached = Cost::uncached(disk_read_seconds, disk_write_seconds);
        let costs = CostCurve { basis: Basis::Replay, uncached, points: Vec::new() };
        Self { miniature, costs, plans: Vec::new() }
    }

    /// Each of `sizes` is smaller than any before it.
    fn try_sizes(&mut self, sizes: &[u64], progress: &(dyn Fn(f64) + Sync)) -> Result<()> {
        let uncached = self.costs.uncached;
        let writes_matter =
            uncached.disk_write_seconds >= WORTHWHILE_SHARE * uncached.disk_seconds();
        let modes = &[Mode::WriteThrough, Mode::WriteBack][..1 + usize::from(writes_matter)];
        let count = sizes.len() * modes.len();
        let results = in_parallel(count, |index| {
            let result = self.trial(sizes[index / modes.len()], modes[index % modes.len()]);
            progress((count as f64).recip());
            result
        });
        let results = results.into_iter().collect::<Result<Vec<(Cost, Plan)>>>()?;
        for (&cache_bytes, by_mode) in sizes.iter().zip(results.chunks(modes.len())) {
            let (write_through, write_back) = (by_mode[0].0, by_mode.get(1).map(|it| it.0));
            self.costs.points.insert(0, CostPoint { cache_bytes, write_through, write_back });
            self.plans.push((cache_bytes, by_mode[0].1.clone()));
        }
        Ok(())
    }

    fn trial(&self, cache_bytes: u64, mode: Mode) -> Result<(Cost, Plan)> {
        let scaled = |bytes: u64| (bytes as f64 * self.miniature.rate()) as u64;
        let layout = Layout::new(1, cache_bytes).map_err(anyhow::Error::msg)?;
        let ram_bytes = CacheOptions::default().planner_config(Some(&layout), false).ram_bytes;
        let options = CacheOptions {
            cache_size: Some(Spelt(Bytes(scaled(cache_bytes).min(MAX_TRIAL_BYTES)))),
            ram: Some(Spelt(Bytes(scaled(ram_bytes)))),
            mode: Some(mode),
            ..CacheOptions::default()
        };
        let source =
            OneDisk { miniature: self.miniature.clone(), next: 0, names: ["trial".to_owned()] };
        let mut outcome = replay(vec![source], options, None)?;
        let (figures, weight) = (outcome.total, self.miniature.weight());
        let uncached = self.costs.uncached;
        // A sample strays most in its hot zones, which are hits. So misses are scaled up as they
        // are, and not as a share of the sample's own time without a cache.
        let cost = Cost {
            disk_read_seconds: figures.disk_read_seconds * weight,
            read_wait_seconds: figures.read_wait_seconds * weight,
            used_fill_seconds: CostModel::default().disk_seconds(0, figures.used_fill_bytes)
                * weight,
            disk_write_seconds: match mode {
                Mode::WriteBack => figures.disk_write_seconds * weight,
                _ => uncached.disk_write_seconds,
            },
            flash_written_bytes: (figures.flash_written_bytes as f64 * weight) as u64,
        };
        let tuning = outcome.disks.pop().and_then(|disk| disk.tuning);
        Ok((cost, plan_of(tuning.as_ref().map_or(&[], |tuning| &tuning.categories))))
    }
}

fn plan_of(categories: &[CategoryExplanation]) -> Plan {
    let catch_all = categories.iter().find(|it| it.category.is_none());
    let choices = categories.iter().filter_map(|it| Some((it.category?, it.choice)));
    Plan::new(choices.collect(), catch_all.map_or(Plan::initial().catch_all(), |it| it.choice))
}

struct OneDisk {
    miniature: Arc<Miniature>,
    next: usize,
    names: [String; 1],
}

impl Records for OneDisk {
    fn next_record(&mut self) -> Result<Option<Record>, TraceError> {
        self.next += 1;
        // Time shrinks with the disk, which so has as little of it idle as the real one.
        let scaled = |access: Access| Access {
            time_ns: (access.time_ns as f64 * self.miniature.rate()) as u64,
            ..access
        };
        Ok(self.miniature.access(self.next - 1).map(|it| Record { disk: 0, access: scaled(it) }))
    }

    fn disk_names(&self) -> &[String] {
        &self.names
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
