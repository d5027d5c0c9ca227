//! The history of one aligned MiB of the disk, and what a request there does under each policy.
//!
//! A block stays on flash for the retention time D after it was last admitted or read. The log
//! goes round once in that time, so keeping a block for a time t writes t / D blocks: one for its
//! admission, and the rest by reinsertion. Writes therefore measure the space in use as well.

use std::ops::Range;

use super::Writes;
use super::lanes::{LANES, Lanes};
use crate::model::hash::mix;
use crate::model::policy::{Policy, Region};

// A call in an array's length sends rustc 1.95 into a cycle (E0391) wherever an async closure holds
// that array, in release builds.
pub const ZONE_BLOCKS: usize = 256;
const CHUNK_BLOCKS: usize = 16;
const _: () = assert!(
    ZONE_BLOCKS as u64 == Region::Mib1.blocks() && CHUNK_BLOCKS as u64 == Region::Kib64.blocks()
);
/// A prefetch is priced from this many of its region's blocks.
const PRICED_BLOCKS: usize = 4;
/// Longer ago than any retention time. Finite, so that it can be multiplied by zero.
pub const NEVER: f32 = -1e30;

/// What is the same for every block of a request. Times are on the model's clock.
#[derive(Clone, Copy, Debug)]
pub struct Moment {
    pub now: f32,
    /// 1 / D.
    pub laps_per_tick: Lanes,
    /// How long a miss is remembered: of a block, then of a region of each size.
    pub ghost_ticks: [f32; 4],
    /// The first block only carries on where the previous request ended.
    pub resumed: bool,
}

impl Moment {
    /// The share of the retention time that has passed since then, at most 1.
    #[inline(always)]
    fn age(&self, since: Lanes) -> Lanes {
        ((Lanes::all(self.now) - since) * self.laps_per_tick).min(Lanes::ONE)
    }
}

#[inline(always)]
fn expired(age: Lanes) -> Lanes {
    Lanes::ONE.above(age).negated()
}

/// What one request does under one policy.
#[derive(Clone, Copy, Debug, Default)]
pub struct Effect {
    /// The blocks that flash cannot serve, and those prefetched with them.
    pub fetched_blocks: Lanes,
    pub written_blocks: Lanes,
    /// Where it misses, it reads whole regions.
    pub prefetches: bool,
}

pub type Effects = [Effect; Policy::COUNT];

#[derive(Clone, Copy, Debug, PartialEq)]
struct Block {
    /// The last read, unless the block has changed since.
    read_at: f32,
    changed_at: f32,
    /// The change was a write, which can be cached, and not a discard.
    written: bool,
    /// The first lane in which `on-second-miss` held the block after that read.
    held_from_lane: u8,
}

impl Block {
    const UNSEEN: Self =
        Self { read_at: NEVER, changed_at: NEVER, written: false, held_from_lane: LANES as u8 };

    fn used_at(&self) -> f32 {
        if self.written { self.read_at.max(self.changed_at) } else { self.read_at }
    }

    /// When this block's stay was last renewed, given its region's last prefetch.
    #[inline(always)]
    fn renewed_at(&self, policy: Policy, fetched_at: Lanes) -> Lanes {
        let never = Lanes::all(NEVER);
        if policy.admits_writes() && self.written {
            return fetched_at.max(Lanes::all(self.used_at()));
        }
        let fetched = fetched_at.above(Lanes::all(self.changed_at)).select(fetched_at, never);
        let renewed = fetched.max(Lanes::all(self.read_at));
        if policy.admits_first_miss() {
            renewed
        } else {
            fetched_at.above(never).select(renewed, never)
        }
    }
}

/// One prefetch region.
#[derive(Clone, Copy, Debug)]
struct Fetches {
    /// The last prefetch on a second miss, on a miss, and with writes admitted too.
    fetched_at: [Lanes; 3],
    missed_at: f32,
}

impl Fetches {
    const NONE: Self = Self { fetched_at: [Lanes::all(NEVER); 3], missed_at: NEVER };
}

#[derive(Clone, Debug)]
struct Chunk {
    blocks: [Block; CHUNK_BLOCKS],
    fetches: Fetches,
}

#[derive(Clone, Debug)]
pub struct Zone {
    chunks: [Option<Box<Chunk>>; ZONE_BLOCKS / CHUNK_BLOCKS],
    quarters: [Fetches; 4],
    whole: Fetches,
}

impl Default for Zone {
    fn default() -> Self {
        Self { chunks: Default::default(), quarters: [Fetches::NONE; 4], whole: Fetches::NONE }
    }
}

impl Zone {
    pub fn memory_bytes(&self) -> usize {
        size_of::<Self>() + self.chunks.iter().flatten().count() * size_of::<Chunk>()
    }

    /// Makes room for the history of these blocks, and returns the bytes that this took.
    pub fn reserve(&mut self, blocks: &Range<usize>) -> usize {
        let chunks =
            &mut self.chunks[blocks.start / CHUNK_BLOCKS..blocks.end.div_ceil(CHUNK_BLOCKS)];
        let unseen = || Chunk { blocks: [Block::UNSEEN; CHUNK_BLOCKS], fetches: Fetches::NONE };
        let absent = chunks.iter_mut().filter(|chunk| chunk.is_none());
        absent.map(|chunk| size_of_val(&**chunk.insert(Box::new(unseen())))).sum()
    }

    /// A write or a discard ends the stay of the old copy. That copy takes room in the log until
    /// its lap ends, so no space comes back.
    pub fn change(&mut self, blocks: Range<usize>, now: f32, writes: Writes) {
        let changed =
            Block { changed_at: now, written: writes != Writes::Uncached, ..Block::UNSEEN };
        let held = Block { read_at: now, held_from_lane: 0, ..changed };
        self.fill(blocks, if writes == Writes::Cached { held } else { changed });
    }

    pub fn read(&mut self, blocks: Range<usize>, moment: &Moment, effects: &mut Effects) {
        effects[Policy::Never.index()].fetched_blocks = Lanes::all(blocks.len() as f32);
        for region in Region::ALL {
            let size = region.blocks() as usize;
            for number in blocks.start / size..blocks.end.div_ceil(size) {
                let part = blocks.start.max(number * size)..blocks.end.min((number + 1) * size);
                self.read_region(region, part, moment, effects);
            }
        }
        let mut start = blocks.start;
        while start < blocks.end {
            let resumed = moment.resumed && start == blocks.start;
            let (block, end) = self.run(start..if resumed { start + 1 } else { blocks.end });
            let after = read_run(block, (end - start) as f32, resumed, moment, effects);
            self.fill(start..end, after);
            start = end;
        }
    }

    /// Moves the origin of the clock forward.
    pub fn rebase(&mut self, ticks: f32) {
        let rebase = |fetches: &mut Fetches| {
            fetches.fetched_at = fetches.fetched_at.map(|at| at - Lanes::all(ticks));
            fetches.missed_at -= ticks;
        };
        self.quarters.iter_mut().chain([&mut self.whole]).for_each(rebase);
        for chunk in self.chunks.iter_mut().flatten() {
            rebase(&mut chunk.fetches);
            for block in &mut chunk.blocks {
                block.read_at -= ticks;
                block.changed_at -= ticks;
            }
        }
    }

    fn read_region(
        &mut self,
        region: Region,
        part: Range<usize>,
        moment: &Moment,
        effects: &mut Effects,
    ) {
        let Some(&mut mut fetches) = self.fetches(region, part.start) else { return };
        let size = region.blocks() as usize;
        let remembered = moment.now - fetches.missed_at <= moment.ghost_ticks[1 + region as usize];
        let policies = [
            Policy::PrefetchOnSecondMiss(region),
            Policy::PrefetchOnMiss(region),
            Policy::PrefetchOnWrite(region),
        ];
        for (policy, fetched_at) in policies.into_iter().zip(&mut fetches.fetched_at) {
            let (mut absent, mut ages) = (Lanes::ZERO, Lanes::ZERO);
            let mut start = part.start;
            while start < part.end {
                let (block, end) = self.run(start..part.end);
                let age = moment.age(block.renewed_at(policy, *fetched_at));
                absent += expired(age) * (end - start) as f32;
                ages += age * (end - start) as f32;
                start = end;
            }

            let missed = absent.above(Lanes::ZERO);
            if !policy.admits_first_miss() && !remembered {
                ages = ages - absent;
                *fetched_at = missed.select(Lanes::all(NEVER), *fetched_at);
            } else if missed.any() {
                effects[policy.index()].prefetches = true;
                let rest = self.mean_age_beside(&part, size, policy, *fetched_at, moment);
                let others = missed * (size - part.len()) as f32;
                // While the last prefetch lasts, only overwritten blocks are read again.
                absent += others * expired(moment.age(*fetched_at)) * rest;
                ages += others * rest;
                *fetched_at = missed.select(Lanes::all(moment.now), *fetched_at);
            }
            effects[policy.index()].fetched_blocks += absent;
            effects[policy.index()].written_blocks += ages;
        }
        fetches.missed_at = moment.now;
        if let Some(stored) = self.fetches(region, part.start) {
            *stored = fetches;
        }
    }

    /// Estimates the mean age of the region's blocks outside `part`, from a few evenly spaced ones.
    #[inline(always)]
    fn mean_age_beside(
        &self,
        part: &Range<usize>,
        size: usize,
        policy: Policy,
        fetched_at: Lanes,
        moment: &Moment,
    ) -> Lanes {
        let others = size - part.len();
        if others == 0 {
            return Lanes::ZERO;
        }
        let phase = (mix(u64::from(moment.now.to_bits())) as u16 as usize * others) >> 16;
        let mut sum = Lanes::ZERO;
        for step in 0..PRICED_BLOCKS {
            let past_end = (phase + step * others) / PRICED_BLOCKS;
            let index = (part.start & !(size - 1)) | ((part.end + past_end) & (size - 1));
            sum += moment.age(self.block(index).renewed_at(policy, fetched_at));
        }
        sum * (1.0 / PRICED_BLOCKS as f32)
    }

    fn fetches(&mut self, region: Region, block: usize) -> Option<&mut Fetches> {
        let number = block / region.blocks() as usize;
        match region {
            Region::Kib64 => self.chunks[number].as_mut().map(|chunk| &mut chunk.fetches),
            Region::Kib256 => Some(&mut self.quarters[number]),
            Region::Mib1 => Some(&mut self.whole),
        }
    }

    #[inline(always)]
    fn block(&self, index: usize) -> Block {
        let chunk = self.chunks[index / CHUNK_BLOCKS].as_ref();
        chunk.map_or(Block::UNSEEN, |chunk| chunk.blocks[index % CHUNK_BLOCKS])
    }

    /// The first block, and the end of the run of blocks with the same history.
    #[inline(always)]
    fn run(&self, blocks: Range<usize>) -> (Block, usize) {
        let first = self.block(blocks.start);
        let end = (blocks.start + 1..blocks.end).find(|&index| self.block(index) != first);
        (first, end.unwrap_or(blocks.end))
    }

    fn fill(&mut self, blocks: Range<usize>, block: Block) {
        for index in blocks {
            if let Some(chunk) = &mut self.chunks[index / CHUNK_BLOCKS] {
                chunk.blocks[index % CHUNK_BLOCKS] = block;
            }
        }
    }
}

/// Reads `count` blocks of the same history under the policies that do not prefetch.
fn read_run(
    block: Block,
    count: f32,
    resumed: bool,
    moment: &Moment,
    effects: &mut Effects,
) -> Block {
    let mut add = |policy: Policy, absent: Lanes, written: Lanes| {
        effects[policy.index()].fetched_blocks += absent * count;
        effects[policy.index()].written_blocks += written * count;
    };
    let age = moment.age(Lanes::all(block.used_at()));
    add(Policy::OnWrite, expired(age), age);
    let age = moment.age(Lanes::all(block.read_at));
    add(Policy::OnMiss, expired(age), age);

    let was_held = Lanes::from_fn(|lane| f32::from(lane >= usize::from(block.held_from_lane)));
    let hit = was_held * expired(age).negated();
    let admitted = !resumed && moment.now - block.read_at <= moment.ghost_ticks[0];
    add(Policy::OnSecondMiss, hit.negated(), hit.select(age, Lanes::all(f32::from(admitted))));

    let first_hit = || hit.0.iter().position(|&hit| hit > 0.0).unwrap_or(LANES) as u8;
    Block { read_at: moment.now, held_from_lane: if admitted { 0 } else { first_hit() }, ..block }
}
