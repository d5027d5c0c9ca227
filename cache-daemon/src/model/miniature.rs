//! A disk's requests in miniature: a bounded sample that a smaller cache can replay.
//!
//! Each halving keeps one MiB of every pair, chosen by a hash, and closes the gaps. So reuse
//! survives, as in any sample by address, and a sequential stream stays sequential.

use std::collections::BTreeSet;
use std::ops::Range;

use rustc_hash::FxHashSet;

use super::access::{Access, Op};
use super::category::{Category, Kind, OwnerId};
use super::cost::{CostModel, Head};
use super::hash::mix;
use super::policy::Region;
use crate::units::{BLOCK_BYTES, KIB, TIB};

/// No prefetch crosses a zone's edge.
const ZONE_BYTES: u64 = Region::Mib1.blocks() * BLOCK_BYTES;
/// A sample of fewer zones would be mostly chance, so then the oldest requests go instead.
/// A small budget must do with the lower end.
const LEAST_ZONES: (u64, u64) = (32, 512);
const LOAD_PER_ZONE: u64 = 256;
/// A replay spends as long on this many bytes as on a request, roughly.
const BYTES_PER_LOAD: u64 = 32 * KIB;
/// Addresses wrap here, well within what the engine serves.
const SPAN_BYTES: u64 = 256 * TIB;

#[derive(Clone, Copy, Debug)]
struct Kept {
    time_ns: u64,
    offset_bytes: u64,
    length_bytes: u32,
    owner: OwnerId,
    kind: Kind,
    op: Op,
}

impl Kept {
    fn bytes(&self) -> Range<u64> {
        self.offset_bytes..self.offset_bytes + u64::from(self.length_bytes)
    }

    fn zones(&self) -> Range<u64> {
        self.offset_bytes / ZONE_BYTES..self.bytes().end.div_ceil(ZONE_BYTES)
    }

    fn load(&self) -> u64 {
        1 + if self.op == Op::Discard { 0 } else { u64::from(self.length_bytes) / BYTES_PER_LOAD }
    }

    /// Returns whether anything is left.
    #[inline]
    fn halve(&mut self, halving: u32) -> bool {
        let [start, end] = [self.bytes().start, self.bytes().end].map(|it| halved(it, halving));
        (self.offset_bytes, self.length_bytes) = (start, (end - start) as u32);
        end > start
    }
}

/// Where an address lands. A zone that is dropped shrinks to a point.
#[inline]
fn halved(offset_bytes: u64, halving: u32) -> u64 {
    let (pair, within_bytes) = (offset_bytes / (2 * ZONE_BYTES), offset_bytes % (2 * ZONE_BYTES));
    let kept_start = (mix(pair ^ (u64::from(halving) << 56)) & 1) * ZONE_BYTES;
    pair * ZONE_BYTES + within_bytes.saturating_sub(kept_start).min(ZONE_BYTES)
}

/// What requests of one direction cost a disk without a cache.
#[derive(Clone, Copy, Debug, Default)]
struct Work {
    head: Head,
    seeks: u64,
    bytes: u64,
}

#[derive(Clone, Debug)]
pub struct Miniature {
    requests: Vec<Kept>,
    halvings: u32,
    /// Bounds both the memory and the time that a replay takes.
    max_load: u64,
    load: u64,
    /// Of the old requests that were dropped, at the present scale.
    forgotten_load: f64,
    /// All the reads and all the writes, at full size.
    work: [Work; 2],
}

impl Miniature {
    /// It follows at most about `rate` of the disk.
    pub fn new(memory_bytes: u64, rate: f64) -> Self {
        Self {
            requests: Vec::new(),
            halvings: rate.recip().log2().round() as u32,
            max_load: memory_bytes / size_of::<Kept>() as u64,
            load: 0,
            forgotten_load: 0.0,
            work: Default::default(),
        }
    }

    pub fn limit_memory(&mut self, memory_bytes: u64) {
        let max_load = memory_bytes / size_of::<Kept>() as u64;
        if max_load < self.max_load {
            self.max_load = max_load;
            self.shrink();
            self.requests.shrink_to(max_load as usize);
        }
    }

    #[inline]
    pub fn observe(&mut self, access: &Access) {
        let Access { time_ns, offset_bytes, length_bytes, op, category, .. } = *access;
        if op != Op::Discard && length_bytes > 0 {
            let work = &mut self.work[usize::from(op == Op::Write)];
            work.seeks += u64::from(work.head.seek(offset_bytes, length_bytes));
            work.bytes = work.bytes.saturating_add(length_bytes);
        }
        let (owner, kind) = (category.owner, category.kind);
        let length_bytes = length_bytes.try_into().unwrap_or(u32::MAX);
        let mut request = Kept { time_ns, offset_bytes, length_bytes, owner, kind, op };
        if length_bytes > 0 && (0..self.halvings).all(|halving| request.halve(halving)) {
            self.requests.push(request);
            self.load += request.load();
            if self.load >= self.max_load {
                self.shrink();
            }
        }
    }

    #[cold]
    fn shrink(&mut self) {
        let least_zones = (self.max_load / LOAD_PER_ZONE).clamp(LEAST_ZONES.0, LEAST_ZONES.1);
        while self.load > self.max_load / 4 * 3 && self.requests.len() > 1 {
            if self.spans_zones(2 * least_zones as usize) {
                self.requests.retain_mut(|request| request.halve(self.halvings));
                self.halvings += 1;
                self.forgotten_load /= 2.0;
            } else {
                let old = self.requests.drain(..self.requests.len().div_ceil(4));
                self.forgotten_load += old.map(|request| request.load()).sum::<u64>() as f64;
            }
            self.load = self.requests.iter().map(Kept::load).sum();
        }
    }

    fn spans_zones(&self, count: usize) -> bool {
        let transfers = self.requests.iter().filter(|request| request.op != Op::Discard);
        let mut zones = transfers.flat_map(Kept::zones);
        let mut seen = FxHashSet::default();
        zones.any(|zone| seen.insert(zone) && seen.len() >= count)
    }

    /// A copy whose discards cover only zones that a cache could hold. A trim of a whole disk would
    /// otherwise take each replay far longer than all else.
    pub fn for_replay(&self) -> Self {
        if self.requests.iter().all(|request| request.op != Op::Discard) {
            return self.clone();
        }
        let (mut requests, mut live_zones) = (Vec::new(), BTreeSet::new());
        for request in &self.requests {
            if request.op != Op::Discard {
                live_zones.extend(request.zones());
                requests.push(*request);
                continue;
            }
            let is_covered_whole = |zone: &u64| {
                let offset_bytes = request.offset_bytes.max(zone * ZONE_BYTES);
                let length_bytes = request.bytes().end.min((zone + 1) * ZONE_BYTES) - offset_bytes;
                requests.push(Kept { offset_bytes, length_bytes: length_bytes as u32, ..*request });
                length_bytes == ZONE_BYTES
            };
            live_zones.extract_if(request.zones(), is_covered_whole).for_each(drop);
        }
        Self { requests, ..*self }
    }

    /// The share of the disk that it holds, by which a cache's size is to be scaled.
    pub fn rate(&self) -> f64 {
        0.5f64.powi(self.halvings as i32)
    }

    /// How much real traffic each of its requests stands for.
    pub fn weight(&self) -> f64 {
        (1.0 + self.forgotten_load / self.load.max(1) as f64) / self.rate()
    }

    /// What all the real reads, and all the real writes, cost the disk as it is. Exact.
    pub fn uncached_seconds(&self, cost: &CostModel) -> [f64; 2] {
        self.work.map(|work| cost.disk_seconds(work.seeks, work.bytes))
    }

    pub fn accesses(&self) -> impl Iterator<Item = Access> {
        (0..).map_while(|index| self.access(index))
    }

    /// With its owner and kind, but yet to be classified.
    #[inline]
    pub fn access(&self, index: usize) -> Option<Access> {
        self.requests.get(index).map(|request| Access {
            time_ns: request.time_ns,
            offset_bytes: request.offset_bytes % SPAN_BYTES,
            length_bytes: request.length_bytes.into(),
            op: request.op,
            category: Category { owner: request.owner, kind: request.kind, ..Category::default() },
            ram_hit: false,
            missed: false,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::units::{GIB, MIB};

    const MEMORY_BYTES: u64 = 240_000;

    fn of(reads: impl Iterator<Item = (u64, u64)>) -> Miniature {
        let mut miniature = Miniature::new(MEMORY_BYTES, 1.0);
        for (time_ns, (offset_bytes, length_bytes)) in (0..).zip(reads) {
            let (op, category, ram_hit, missed) = (Op::Read, Category::default(), false, false);
            let read =
                Access { time_ns, offset_bytes, length_bytes, op, category, ram_hit, missed };
            miniature.observe(&read);
            assert!(size_of_val(&miniature.requests[..]) as u64 <= MEMORY_BYTES);
        }
        miniature
    }

    #[test]
    fn a_scan_stays_a_scan_of_the_right_length() {
        let miniature = of((0..200_000).map(|step| (step * 100 * KIB, 100 * KIB)));
        assert!(miniature.rate() <= 1.0 / 64.0);
        let mut end_bytes = 0;
        for access in miniature.accesses() {
            assert_eq!(access.offset_bytes, end_bytes);
            end_bytes += access.length_bytes;
        }
        let share = end_bytes as f64 * miniature.weight() / (200_000 * 100 * KIB) as f64;
        assert!((0.99..1.01).contains(&share), "{share}");
        let [read_seconds, write_seconds] = miniature.uncached_seconds(&CostModel::default());
        assert!((read_seconds - 102.41).abs() < 1e-6 && write_seconds == 0.0);
    }

    #[test]
    fn an_address_is_kept_every_time_or_never() {
        let miniature = of((0..90_000).map(|step| (step % 30_000 * 7 * MIB, 4096)));
        let offsets: Vec<u64> = miniature.accesses().map(|access| access.offset_bytes).collect();
        let (pass, rest) = offsets.split_at(offsets.len() / 3);
        assert!(rest == pass.repeat(2) && pass.is_sorted_by(|one, next| one < next));
        assert!((0.9..1.1).contains(&(offsets.len() as f64 * miniature.weight() / 90_000.0)));
    }

    #[test]
    fn a_long_discard_is_cut_down_to_what_was_used() {
        let mut miniature = of([(4096, 4096), (9 * MIB, 4096), (2 * GIB, 4096)].into_iter());
        let read = miniature.access(0).unwrap();
        for _ in 0..2 {
            miniature.observe(&Access { op: Op::Discard, length_bytes: GIB, ..read });
        }
        let cut = miniature.for_replay();
        let discards = cut.accesses().skip(3).map(|it| (it.offset_bytes, it.length_bytes));
        assert!(discards.eq([(4096, MIB - 4096), (9 * MIB, MIB), (4096, MIB - 4096)]));
    }

    #[test]
    fn a_small_hot_set_keeps_its_latest_requests() {
        let miniature = of((0..100_000).map(|step| (step % 50 * MIB, 4096)));
        assert_eq!((miniature.rate(), miniature.accesses().last().unwrap().time_ns), (1.0, 99_999));
        assert_eq!((miniature.accesses().count() as f64 * miniature.weight()).round(), 100_000.0);
        assert!(of((0..1000).map(|_| (0, GIB))).accesses().count() > 0);
    }
}
