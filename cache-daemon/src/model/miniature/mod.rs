//! The requests of all disks in miniature: a bounded sample that a smaller cache can replay.
//!
//! Each halving keeps one MiB of every pair, chosen by a hash, and closes the gaps. So reuse
//! survives, as in any sample by address, and a sequential stream stays sequential. Where few
//! addresses are left, each is used so often that stretches of time can go instead.

mod request;
mod sample;
#[cfg(test)]
mod tests;

use rustc_hash::FxHashSet;

use self::request::{FlushFilter, Halving, Kept};
pub use self::sample::{Part, Sample};
use super::access::{Access, Op};
use super::cost::CostModel;
use super::tally::Tally;
use crate::units::{BLOCK_BYTES, KIB};

/// A sample of fewer zones would be mostly chance. A small budget must do with the lower end.
const LEAST_ZONES: (u64, u64) = (32, 512);
const LEAST_ZONES_PER_DISK: u64 = 16;
const LOAD_PER_ZONE: u64 = 256;
/// A full miniature has so many stretches for each source. A source's first ones stay, since the
/// cache is cold in them.
const STRETCHES: u64 = 64;
const COLD_STRETCHES: usize = 8;
/// Longer writes are mostly parts of streams, which go past the log.
const MAX_LOGGED_BYTES: u64 = 128 * KIB;
/// The load that is allowed grows with the root of the disks, up to this many times.
const MAX_GROWTH: f64 = 4.0;

/// What write-back would put on flash for a request: the blocks of a short write, and a header.
#[inline]
pub fn logged_bytes(access: &Access) -> u64 {
    let is_logged = access.op == Op::Write && access.length_bytes < MAX_LOGGED_BYTES;
    if is_logged { (access.blocks().count() as u64 + 1) * BLOCK_BYTES } else { 0 }
}

/// Of all of a disk's requests, at full size.
#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    pub tally: Tally,
    pub logged_bytes: u64,
}

#[derive(Debug)]
struct Stretch {
    source: usize,
    requests: Vec<Kept>,
    load: u64,
    /// Over 1 if it also stands for stretches that followed it.
    weight: f64,
    /// The time that those took.
    skipped_ns: u64,
}

impl Stretch {
    fn weighted_load(&self) -> f64 {
        self.load as f64 * self.weight
    }
}

/// It takes its sources, the traces or the observation, one after the other. Each has its own clock.
#[derive(Debug)]
pub struct Miniature {
    stretches: Vec<Stretch>,
    flushes: FlushFilter,
    /// How many there will be, and how many have ended.
    sources: usize,
    ended_sources: usize,
    halvings: u32,
    /// These bound both the memory and the time that a replay takes.
    max_load_of_one_disk: u64,
    max_load: u64,
    load: u64,
    totals: Vec<Totals>,
}

impl Miniature {
    /// It holds so many small requests of one disk, and follows at most about `rate` of the addresses.
    pub fn new(max_requests: u64, rate: f64, sources: usize) -> Self {
        Self {
            stretches: Vec::new(),
            flushes: FlushFilter::default(),
            sources,
            ended_sources: 0,
            halvings: rate.recip().log2().round() as u32,
            max_load_of_one_disk: max_requests,
            max_load: max_requests,
            load: 0,
            totals: Vec::new(),
        }
    }

    pub fn end_source(&mut self) {
        self.ended_sources += 1;
    }

    /// Disks are numbered through all sources.
    #[inline]
    pub fn observe(&mut self, disk: usize, access: &Access) {
        if access.length_bytes == 0 && access.op != Op::Flush {
            return;
        }
        if disk >= self.totals.len() {
            self.totals.resize(disk + 1, Totals::default());
            let growth = (self.sources.max(disk + 1) as f64).sqrt().min(MAX_GROWTH);
            self.max_load = (self.max_load_of_one_disk as f64 * growth) as u64;
        }
        let (totals, mut request) = (&mut self.totals[disk], Kept::of(disk, access));
        totals.tally.count(access.op, &request.bytes(), access.time_ns, &CostModel::default());
        totals.logged_bytes = totals.logged_bytes.saturating_add(logged_bytes(access));
        if (0..self.halvings).all(|number| request.halve(Halving::nth(number)))
            && self.flushes.keeps(&request)
        {
            self.keep(request);
        }
    }

    fn keep(&mut self, request: Kept) {
        let (source, full_load) =
            (self.ended_sources, self.max_load / STRETCHES / self.sources as u64);
        let is_open = |it: &Stretch| it.load < full_load && it.source == source && it.weight == 1.0;
        match self.stretches.last_mut() {
            Some(stretch) if is_open(stretch) => {
                stretch.requests.push(request);
                stretch.load += request.load();
            }
            closed => {
                closed.into_iter().for_each(|stretch| stretch.requests.shrink_to_fit());
                let (requests, load) = (vec![request], request.load());
                self.stretches.push(Stretch { source, requests, load, weight: 1.0, skipped_ns: 0 });
            }
        }
        self.load += request.load();
        if self.load >= self.max_load {
            self.shrink();
        }
    }

    #[cold]
    fn shrink(&mut self) {
        let for_disks = LEAST_ZONES_PER_DISK * self.totals.len() as u64;
        let least_zones =
            (self.max_load / LOAD_PER_ZONE).clamp(LEAST_ZONES.0, LEAST_ZONES.1.max(for_disks));
        let is_full = |miniature: &Self| miniature.load > miniature.max_load / 4 * 3;
        while is_full(self) && self.spans_zones(2 * least_zones as usize) {
            self.halve();
        }
        while is_full(self) && self.drop_stretches() {}
        // Only a few very long requests can be left, and no sample of those would be fair.
        while self.load >= self.max_load && self.halvings < u64::BITS {
            self.halve();
        }
    }

    fn spans_zones(&self, count: usize) -> bool {
        let requests = self.stretches.iter().flat_map(|stretch| &stretch.requests);
        let transfers = requests.filter(|request| request.op.moves_data());
        let mut zones = transfers.flat_map(|it| it.zones().map(|zone| (it.disk, zone)));
        let mut seen = FxHashSet::default();
        zones.any(|zone| seen.insert(zone) && seen.len() >= count)
    }

    fn halve(&mut self) {
        let (halving, mut flushes) = (Halving::nth(self.halvings), FlushFilter::default());
        for stretch in &mut self.stretches {
            stretch.requests.retain_mut(|it| it.halve(halving) && flushes.keeps(it));
            stretch.requests.shrink_to_fit();
            stretch.load = stretch.requests.iter().map(Kept::load).sum();
        }
        self.stretches.dedup_by(|next, kept| {
            if next.load == 0 && next.source == kept.source {
                kept.skipped_ns = kept.skipped_ns.saturating_add(next.skipped_ns);
            }
            next.load == 0
        });
        self.load = self.stretches.iter().map(|stretch| stretch.load).sum();
        (self.flushes, self.halvings) = (flushes, self.halvings + 1);
    }

    /// Of the neighbours that stand for least, the first is left to stand for both. So those that
    /// stay are spread evenly over the traffic. Returns whether any has gone.
    fn drop_stretches(&mut self) -> bool {
        // The cold ones before a pair, and the one that follows it, must be of its source.
        let pairs = (COLD_STRETCHES..).zip(self.stretches.windows(COLD_STRETCHES + 3));
        let mut pairs: Vec<(usize, f64)> = pairs
            .filter(|(_, around)| around[0].source == around[COLD_STRETCHES + 2].source)
            .map(|(first, around)| {
                (first, around[COLD_STRETCHES..][..2].iter().map(Stretch::weighted_load).sum())
            })
            .collect();
        pairs.sort_by(|one, other| one.1.total_cmp(&other.1));
        let load_before = self.load;
        for &(first, _) in &pairs[..pairs.len().div_ceil(8)] {
            let [kept, dropped, next] = &mut self.stretches[first..first + 3] else { continue };
            // Pairs overlap, so one of these may have gone already.
            let (1.., [start, ..], [end, ..]) =
                (kept.load, &dropped.requests[..], &next.requests[..])
            else {
                continue;
            };
            kept.weight += dropped.weighted_load() / kept.load as f64;
            kept.skipped_ns =
                kept.skipped_ns.saturating_add(end.time_ns.saturating_sub(start.time_ns));
            self.load -= std::mem::take(&mut dropped.load);
            dropped.requests = Vec::new();
        }
        self.stretches.retain(|stretch| stretch.load > 0);
        self.load < load_before
    }

    /// Exact, whatever the sample.
    pub fn totals(&self, disk: usize) -> Totals {
        self.totals.get(disk).copied().unwrap_or_default()
    }

    /// One for each source.
    pub fn into_samples(self) -> Vec<Sample> {
        let mut by_source: Vec<Vec<Stretch>> = (0..self.sources).map(|_| Vec::new()).collect();
        self.stretches.into_iter().for_each(|stretch| by_source[stretch.source].push(stretch));
        by_source.into_iter().map(|stretches| Sample::new(stretches, self.halvings)).collect()
    }
}
