//! Replays the samples of all disks together, with the real engine and a cache of their scale.

use std::ops::Range;
use std::sync::Arc;

use anyhow::Result;
use rustc_hash::FxHashMap;

use super::evidence::Disk;
use crate::analysis::replay::{DiskOutcome, Figures, Setup, Source, replay};
use crate::analysis::trace::{Record, Records, TraceError};
use crate::config::options::{Bytes, CacheOptions, Spelt};
use crate::engine::format::layout::{Layout, MIN_CACHE_BYTES};
use crate::engine::settings::Mode;
use crate::model::access::Access;
use crate::model::miniature::{Part, Sample, logged_bytes};
use crate::policy::endurance::{Account, Endurance};
use crate::policy::explanation::CategoryExplanation;
use crate::policy::plan::Plan;
use crate::telemetry::report::costs::Cost;
use crate::units::{BLOCK_BYTES, GIB, MIB};

/// These bound a trial's memory and time, and are far more than its requests can touch.
const MAX_TRIAL_BYTES: u64 = 32 * GIB;
const MAX_TRIAL_BYTES_PER_DISK: u64 = 512 * MIB;
/// With so many segments, those that each log keeps spare matter little.
const AMPLE_SEGMENTS_PER_DISK: u64 = 64;
const PROGRESS_REQUESTS: usize = 8192;

/// Hears of each further so many requests that have been replayed.
pub type OnProgress = Arc<dyn Fn(u64) + Send + Sync>;

/// What one disk has got and gained.
#[derive(Clone)]
pub struct Tried {
    pub cache_bytes: u64,
    pub cost: Cost,
    pub plan: Plan,
}

/// Samples of one rate, each with the numbers of its disks.
pub struct Samples {
    pub sources: Vec<(Arc<Sample>, Range<usize>)>,
    /// For each disk: its requests in the sample, and the [`logged_bytes`] that they stand for.
    sampled: Vec<(u64, f64)>,
}

impl Samples {
    pub fn new(sources: Vec<(Arc<Sample>, Range<usize>)>) -> Self {
        let mut sampled = vec![(0, 0.0); sources.last().map_or(0, |it| it.1.end)];
        for (sample, _) in &sources {
            for (disk, access, weight) in sample.accesses() {
                let (requests, bytes) = &mut sampled[disk];
                *requests += u64::from(access.op.moves_data());
                *bytes += logged_bytes(&access) as f64 * weight;
            }
        }
        Self { sources, sampled }
    }

    pub fn halves(&self) -> [Self; 2] {
        let mut halves: [Vec<_>; 2] = Default::default();
        for (sample, disks) in &self.sources {
            let parts = halves.iter_mut().zip(sample.halves());
            parts.for_each(|(sources, half)| sources.push((Arc::new(half), disks.clone())));
        }
        halves.map(Self::new)
    }

    pub fn rate(&self) -> f64 {
        self.sources.first().map_or(1.0, |it| it.0.rate())
    }

    /// Whether nothing has been left out.
    pub fn are_whole(&self) -> bool {
        self.sources.iter().flat_map(|it| it.0.parts()).all(|part| part.weight == 1.0)
    }

    pub fn request_count(&self) -> u64 {
        self.sources.iter().map(|it| it.0.request_count() as u64).sum()
    }

    pub fn transfers_of(&self, disk: usize) -> u64 {
        self.sampled[disk].0
    }

    fn scaled(&self, bytes: u64) -> u64 {
        (bytes as f64 * self.rate()) as u64
    }

    /// Its segments shrink too, or each disk would have too few. `None` if it is too small.
    pub fn layout(&self, cache_bytes: u64, disks: usize) -> Option<Layout> {
        let most_bytes = MAX_TRIAL_BYTES.max(MAX_TRIAL_BYTES_PER_DISK * disks as u64);
        let size_bytes =
            Some(self.scaled(cache_bytes).min(most_bytes)).filter(|&it| it >= MIN_CACHE_BYTES)?;
        let [real, usual] = [cache_bytes, size_bytes].map(|bytes| Layout::new(1, bytes).ok());
        let segments = u64::from(real?.segments).min(AMPLE_SEGMENTS_PER_DISK * disks as u64);
        let layout = usual.filter(|it| u64::from(it.segments) >= segments).unwrap_or_else(|| {
            Layout::with_most_slots(1, size_bytes, size_bytes / BLOCK_BYTES / segments)
        });
        (layout.records as usize >= disks).then_some(layout)
    }

    /// A result for each disk that `is_cached`. `layout` must be this size's.
    pub fn try_cache(
        &self,
        disks: &[Disk],
        is_cached: &[bool],
        (cache_bytes, layout): (u64, Layout),
        mode: Mode,
        on_progress: &OnProgress,
    ) -> Result<Vec<Option<Tried>>> {
        let ram_bytes = self.scaled(CacheOptions::default().ram_bytes(Some(cache_bytes)));
        let options = CacheOptions {
            ram: Some(Spelt(Bytes(ram_bytes))),
            mode: Some(mode),
            ..CacheOptions::default()
        };
        // Beyond the bound on its size, a cache still has the endurance of the real one.
        let unbounded = self.scaled(cache_bytes) as f64 / layout.size_bytes as f64;
        let endurance = Endurance::with_time_scale(self.rate());
        endurance.open(Account::default(), (layout.data_bytes() as f64 * unbounded) as u64);

        let source = |(sample, numbers): &(Arc<Sample>, Range<usize>)| {
            let cached = || numbers.clone().filter(|&disk| is_cached[disk]);
            let reader = SampleReader::new(sample, cached(), on_progress);
            let marks = reader.marks();
            let mut source = Source::new(reader);
            (source.speeds, source.marks) =
                (cached().map(|disk| disks[disk].speed).collect(), marks.into());
            source
        };
        let setup = Setup { options, layout: Some(layout), endurance };
        let mut outcomes =
            replay(self.sources.iter().map(source).collect(), setup, None)?.disks.into_iter();
        let parts = self
            .sources
            .iter()
            .flat_map(|(sample, numbers)| numbers.clone().map(|_| sample.parts()));
        let tried = |(number, parts): (usize, &[Part])| {
            let outcome = is_cached[number].then(|| outcomes.next()).flatten()?;
            let share = outcome.quota_bytes as f64 / layout.data_bytes() as f64;
            Some(Tried {
                cache_bytes: (cache_bytes as f64 * share) as u64,
                cost: self.cost(
                    &disks[number],
                    number,
                    weighted(&outcome, parts, &disks[number]),
                    mode,
                ),
                plan: plan_of(outcome.tuning.as_ref().map_or(&[], |tuning| &tuning.categories)),
            })
        };
        Ok(parts.enumerate().map(tried).collect())
    }

    /// Puts what is known exactly in place of the sample's estimates.
    fn cost(&self, disk: &Disk, number: usize, sampled: Cost, mode: Mode) -> Cost {
        let uncached = disk.uncached();
        if mode != Mode::WriteBack {
            let Cost { disk_write_seconds, disk_flush_seconds, commit_wait_seconds, .. } = uncached;
            return Cost { disk_write_seconds, disk_flush_seconds, commit_wait_seconds, ..sampled };
        }
        // A journal is a few zones with much of the wear, and a sample has it many times or never.
        let missing_bytes = disk.totals.logged_bytes as f64 - self.sampled[number].1;
        let flash_written_bytes = (sampled.flash_written_bytes as f64 + missing_bytes) as u64;
        let commit_wait_seconds = sampled.commit_wait_seconds.min(uncached.commit_wait_seconds);
        Cost { flash_written_bytes, commit_wait_seconds, ..sampled }
    }
}

/// A sample strays most in its hot zones, which are hits. So misses are scaled up as they are, and
/// not as a share of the sample's own time without a cache.
fn weighted(outcome: &DiskOutcome, parts: &[Part], disk: &Disk) -> Cost {
    let cost = |figures: &Figures| Cost {
        disk_read_seconds: figures.disk_read_seconds,
        read_wait_seconds: figures.read_wait_seconds,
        used_fill_seconds: disk.prices().disk_seconds(0, figures.used_fill_bytes),
        disk_write_seconds: figures.disk_write_seconds,
        disk_flush_seconds: figures.disk_flush_seconds,
        commit_wait_seconds: figures.commit_wait_seconds,
        flash_written_bytes: figures.flash_written_bytes,
    };
    let (mut sum, mut before) = (Cost::default(), Cost::default());
    for (index, part) in parts.iter().enumerate() {
        let after = cost(outcome.marked.get(index).unwrap_or(&outcome.figures));
        sum = sum.plus(after.zip(before, |after, before| (after - before) * part.weight));
        before = after;
    }
    // The last drain happens once, however long the traffic has lasted.
    let rate_weight = parts.first().map_or(1.0, |part| part.weight);
    sum.plus(cost(&outcome.figures).zip(before, |after, before| (after - before) * rate_weight))
}

fn plan_of(categories: &[CategoryExplanation]) -> Plan {
    let catch_all = categories.iter().find(|it| it.category.is_none());
    let choices = categories.iter().filter_map(|it| Some((it.category?, it.choice)));
    Plan::new(choices.collect(), catch_all.map_or(Plan::initial().catch_all(), |it| it.choice))
}

/// The requests of a sample's cached disks.
struct SampleReader {
    sample: Arc<Sample>,
    next: usize,
    /// For each cached disk, its index in `names`.
    indexes: FxHashMap<usize, usize>,
    names: Vec<String>,
    on_progress: OnProgress,
}

impl SampleReader {
    fn new(
        sample: &Arc<Sample>,
        cached: impl Iterator<Item = usize>,
        on_progress: &OnProgress,
    ) -> Self {
        let indexes: FxHashMap<usize, usize> = cached.zip(0..).collect();
        let names = (0..indexes.len()).map(|index| format!("trial {index}")).collect();
        Self { sample: sample.clone(), next: 0, indexes, names, on_progress: on_progress.clone() }
    }

    /// How many records it will have given at the end of each part.
    fn marks(&self) -> Vec<usize> {
        let (mut start, mut count) = (0, 0);
        let mark = |part: &Part| {
            let requests = (std::mem::replace(&mut start, part.end)..part.end)
                .filter_map(|it| self.sample.access(it));
            count += requests.filter(|(disk, _)| self.indexes.contains_key(disk)).count();
            count
        };
        self.sample.parts().iter().map(mark).collect()
    }
}

impl Records for SampleReader {
    fn next_record(&mut self) -> Result<Option<Record>, TraceError> {
        while let Some((disk, access)) = self.sample.access(self.next) {
            self.next += 1;
            if self.next.is_multiple_of(PROGRESS_REQUESTS) {
                (self.on_progress)(PROGRESS_REQUESTS as u64);
            }
            let Some(&disk) = self.indexes.get(&disk) else { continue };
            // Time shrinks with the disk, which so has as little of it idle as the real one.
            let time_ns = (access.time_ns as f64 * self.sample.rate()) as u64;
            return Ok(Some(Record { disk, access: Access { time_ns, ..access } }));
        }
        Ok(None)
    }

    fn disk_names(&self) -> &[String] {
        &self.names
    }
}
