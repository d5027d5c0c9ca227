//! The requests of one trace or observation in miniature: a bounded sample that a smaller cache
//! can replay.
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
/// A full miniature has so many stretches. The first ones stay, since the cache is cold in them.
const STRETCHES: u64 = 64;
const COLD_STRETCHES: usize = 8;
/// Longer writes are mostly parts of streams, which go past the log.
const MAX_LOGGED_BYTES: u64 = 128 * KIB;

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

#[derive(Debug)]
pub struct Miniature {
    stretches: Vec<Stretch>,
    flushes: FlushFilter,
    first_disk: usize,
    halvings: u32,
    /// Bounds both the memory and the time that a replay takes.
    max_load: u64,
    load: u64,
    totals: Vec<Totals>,
}

impl Miniature {
    /// It follows at most about `rate` of the addresses. `first_disk` counts the disks of the
    /// miniatures before it.
    pub fn new(max_requests: u64, rate: f64, first_disk: usize) -> Self {
        let (stretches, flushes, load, totals) = Default::default();
        let halvings = rate.recip().log2().round() as u32;
        Self { stretches, flushes, first_disk, halvings, max_load: max_requests, load, totals }
    }

    /// For when more disks turn up.
    pub fn allow(&mut self, max_requests: u64) {
        self.max_load = self.max_load.max(max_requests);
    }

    #[inline]
    pub fn observe(&mut self, disk: usize, access: &Access) {
        if access.length_bytes == 0 && access.op != Op::Flush {
            return;
        }
        if disk >= self.totals.len() {
            self.totals.resize(disk + 1, Totals::default());
        }
        let (totals, mut request) = (&mut self.totals[disk], Kept::of(disk, access));
        totals.tally.count(access.op, &request.bytes(), access.time_ns, &CostModel::default());
        totals.logged_bytes = totals.logged_bytes.saturating_add(logged_bytes(access));
        if (0..self.halvings).all(|number| request.halve(self.halving(number)))
            && self.flushes.keeps(&request)
        {
            self.keep(request);
        }
    }

    fn halving(&self, number: u32) -> Halving {
        Halving { number, first_disk: self.first_disk, is_inverse: false }
    }

    fn keep(&mut self, request: Kept) {
        match self.stretches.last_mut().filter(|it| it.load < self.max_load / STRETCHES) {
            Some(stretch) => {
                stretch.requests.push(request);
                stretch.load += request.load();
            }
            None => {
                self.stretches
                    .iter_mut()
                    .last()
                    .into_iter()
                    .for_each(|it| it.requests.shrink_to_fit());
                let (requests, load) = (vec![request], request.load());
                self.stretches.push(Stretch { requests, load, weight: 1.0, skipped_ns: 0 });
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
        while is_full(self) && self.drop_stretch().is_some() {}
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
        let (halving, mut flushes) = (self.halving(self.halvings), FlushFilter::default());
        for stretch in &mut self.stretches {
            stretch.requests.retain_mut(|it| it.halve(halving) && flushes.keeps(it));
            stretch.requests.shrink_to_fit();
            stretch.load = stretch.requests.iter().map(Kept::load).sum();
        }
        self.stretches.dedup_by(|next, kept| {
            kept.skipped_ns += if next.load == 0 { next.skipped_ns } else { 0 };
            next.load == 0
        });
        self.load = self.stretches.iter().map(|stretch| stretch.load).sum();
        (self.flushes, self.halvings) = (flushes, self.halvings + 1);
    }

    /// Of the two neighbours that stand for least, the first is left to stand for both. So those
    /// that stay are spread evenly over the traffic. The newest is still filling.
    fn drop_stretch(&mut self) -> Option<()> {
        let load_of_pair = |&first: &usize| {
            self.stretches[first].weighted_load() + self.stretches[first + 1].weighted_load()
        };
        let firsts = COLD_STRETCHES..self.stretches.len().saturating_sub(2);
        let first =
            firsts.min_by(|one, other| load_of_pair(one).total_cmp(&load_of_pair(other)))?;
        let dropped = self.stretches.remove(first + 1);
        let [kept, next] = self.stretches.get_disjoint_mut([first, first + 1]).ok()?;
        kept.weight += dropped.weighted_load() / kept.load as f64;
        kept.skipped_ns +=
            next.requests.first()?.time_ns.saturating_sub(dropped.requests.first()?.time_ns);
        self.load -= dropped.load;
        Some(())
    }

    pub fn halvings(&self) -> u32 {
        self.halvings
    }

    /// Exact, whatever the sample.
    pub fn totals(&self, disk: usize) -> Totals {
        self.totals.get(disk).copied().unwrap_or_default()
    }

    /// Miniatures that share a cache need the same number of halvings.
    pub fn into_sample(mut self, halvings: u32) -> Sample {
        (self.halvings..halvings).for_each(|_| self.halve());
        Sample::new(self)
    }
}
