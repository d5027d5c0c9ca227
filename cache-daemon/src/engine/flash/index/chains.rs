//! A hash table of runs. The runs themselves are its chains, so it needs no second copy of any key,
//! and it grows one bucket at a time (linear hashing), so that it never stalls.

use std::ops::Range;

use slab::Slab;

use super::heads::Heads;
use super::slots::{GROUP_BLOCKS, Run, Slots};
use crate::engine::format::hash::mix;

const END: u32 = u32::MAX;
/// Neighbouring keys share a cache line of heads.
const LINE_KEYS: u64 = 16;
/// While an index has fewer runs than this, its tables are sparse for speed, in 1 MiB at most.
const SPARSE_RUNS: u64 = 1 << 17;

/// One disk's segments. A link names a run by its segment's key here and its index.
pub struct Segments {
    pub all: Slab<Slots>,
    pub slot_bits: u32,
    /// Those that are in a chain.
    pub runs: u64,
}

impl Segments {
    pub fn link(&self, key: usize, index: usize) -> u32 {
        (key << self.slot_bits | index) as u32
    }

    pub fn split(&self, link: u32) -> (usize, u32) {
        ((link >> self.slot_bits) as usize, link & ((1 << self.slot_bits) - 1))
    }

    #[inline]
    pub fn run(&self, link: u32) -> Run {
        let (key, index) = self.split(link);
        self.all[key].runs[index as usize]
    }

    pub fn run_mut(&mut self, link: u32) -> &mut Run {
        let (key, index) = self.split(link);
        &mut self.all[key].runs[index as usize]
    }

    fn chain(&self, mut link: u32) -> impl Iterator<Item = (u32, Run)> {
        std::iter::from_fn(move || {
            let run = (link != END).then(|| self.run(link))?;
            Some((std::mem::replace(&mut link, run.next), run))
        })
    }
}

/// Long runs are found by the group of their first block. Single blocks, of which a group may have many, are not.
fn key_of(block: u64, is_long: bool) -> u64 {
    if is_long { block / GROUP_BLOCKS } else { block }
}

/// Of the runs that may have any block from `first` to `last`.
pub fn keys_of(first: u64, last: u64, is_long: bool) -> Range<u64> {
    let reach = if is_long { GROUP_BLOCKS - 1 } else { 0 };
    key_of(first.saturating_sub(reach), is_long)..key_of(last, is_long) + 1
}

#[derive(Default)]
pub struct Chains {
    heads: Heads,
    pub runs: u32,
}

impl Chains {
    pub fn memory_bytes(&self) -> usize {
        self.heads.memory_bytes()
    }

    fn bucket(&self, key: u64) -> usize {
        let mask = self.heads.count().next_power_of_two() - 1;
        let hash = mix(key / LINE_KEYS).wrapping_add(key % LINE_KEYS) as usize;
        if hash & mask < self.heads.count() { hash & mask } else { hash & mask >> 1 }
    }

    fn bucket_of(&self, run: Run) -> usize {
        self.bucket(key_of(run.first_block(), run.is_long()))
    }

    fn wanted_buckets(&self, segments: &Segments) -> usize {
        let runs = self.runs as usize;
        if segments.runs < SPARSE_RUNS { 2 * runs } else { runs / 2 }.max(1)
    }

    /// The runs with this key, each with its link.
    pub fn find(&self, segments: &Segments, key: u64) -> impl Iterator<Item = (u32, Run)> {
        let head = if self.runs == 0 { END } else { self.heads[self.bucket(key)] };
        segments.chain(head).filter(move |(_, it)| key_of(it.first_block(), it.is_long()) == key)
    }

    pub fn all(&self, segments: &Segments) -> impl Iterator<Item = (u32, Run)> {
        self.heads.all().flat_map(|head| segments.chain(head))
    }

    pub fn add(&mut self, segments: &mut Segments, link: u32) {
        (self.runs, segments.runs) = (self.runs + 1, segments.runs + 1);
        while self.heads.count() < self.wanted_buckets(segments) {
            let newest = self.heads.count();
            self.heads.push(END);
            if let Some(level) = newest.checked_ilog2() {
                let parent = std::mem::replace(&mut self.heads[newest ^ 1 << level], END);
                self.rehash(segments, parent);
            }
        }
        segments.run_mut(link).next = END;
        self.rehash(segments, link);
    }

    pub fn remove(&mut self, segments: &mut Segments, link: u32) {
        let run = segments.run(link);
        let bucket = self.bucket_of(run);
        let earlier = segments.chain(self.heads[bucket]).take_while(|it| it.0 != link).last();
        match earlier {
            Some((earlier, _)) => segments.run_mut(earlier).next = run.next,
            None => self.heads[bucket] = run.next,
        }
        (self.runs, segments.runs) = (self.runs - 1, segments.runs - 1);
        if self.heads.count() > self.wanted_buckets(segments) / 4 * 5 + 4 {
            for _ in 0..3 {
                let last = self.heads.pop().unwrap_or(END);
                self.rehash(segments, last);
            }
        }
    }

    fn rehash(&mut self, segments: &mut Segments, mut link: u32) {
        while link != END {
            let run = segments.run_mut(link);
            let (bucket, next) = (self.bucket_of(*run), run.next);
            run.next = std::mem::replace(&mut self.heads[bucket], link);
            link = next;
        }
    }
}
