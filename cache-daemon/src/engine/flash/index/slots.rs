//! What one segment's slots hold: a checksum and a state for each, and an address for each run.
//!
//! A run is up to a group's worth of neighbouring blocks in neighbouring slots, within one zone of
//! the disk and one page of slots. It keeps its slots when blocks leave it.

use super::cached::{Cached, STATES, State};
use crate::engine::format::entry::BLOCK_BITS;
use crate::engine::sectors::Sectors;

pub const GROUP_BLOCKS: u64 = 16;
pub const ZONE_BLOCKS: u64 = 1 << 20;
const PAGE_SLOTS: u32 = u64::BITS;
const IS_LONG: u8 = 0x80;

/// The masks have a bit for each slot.
#[derive(Clone, Copy)]
#[repr(C, packed(4))]
struct Page {
    run_starts: u64,
    taken: u64,
    state_bits: [u64; 3],
    /// The runs of earlier pages.
    earlier_runs: u32,
    checksums: [u32; PAGE_SLOTS as usize],
}

#[derive(Clone, Copy)]
#[repr(C, packed)]
pub struct Run {
    block_low: u32,
    block_high: u8,
    /// In its hash chain.
    pub next: u32,
}

const _: () = assert!(BLOCK_BITS < 40, "`IS_LONG` lies above the block");

impl Run {
    pub fn first_block(self) -> u64 {
        u64::from(self.block_low) | u64::from(self.block_high & !IS_LONG) << 32
    }

    /// It has had more than one block, or was cut off from a neighbour.
    pub fn is_long(self) -> bool {
        self.block_high & IS_LONG != 0
    }

    pub fn set_long(&mut self) {
        self.block_high |= IS_LONG;
    }
}

/// The bits of this slot and of those before it in its page.
fn up_to(within: u32) -> u64 {
    u64::MAX >> (PAGE_SLOTS - 1 - within % PAGE_SLOTS)
}

/// A slot is named by its place `within` the segment. A run has an `index`, and a slot for its `start`.
pub struct Slots {
    pub number: u32,
    pub first_position: u64,
    pub dirty_blocks: u64,
    pages: Vec<Page>,
    pub runs: Vec<Run>,
    /// Empty while all blocks are whole.
    sectors: Vec<Sectors>,
}

impl Slots {
    pub fn new(number: u32, first_position: u64) -> Self {
        let (dirty_blocks, pages, runs, sectors) = Default::default();
        Self { number, first_position, dirty_blocks, pages, runs, sectors }
    }

    pub fn memory_bytes(&self) -> usize {
        self.pages.capacity() * size_of::<Page>()
            + self.runs.capacity() * size_of::<Run>()
            + self.sectors.capacity()
    }

    pub fn shrink_to_fit(&mut self) {
        self.pages.shrink_to_fit();
        self.runs.shrink_to_fit();
    }

    fn page(&self, within: u32) -> &Page {
        &self.pages[(within / PAGE_SLOTS) as usize]
    }

    /// Of the run that has this slot.
    pub fn run_index(&self, within: u32) -> usize {
        let page = self.page(within);
        (page.earlier_runs + (page.run_starts & up_to(within)).count_ones()) as usize - 1
    }

    pub fn start_at(&self, index: u32) -> u32 {
        // Runs are mostly spread evenly.
        let mut nth = (index * self.pages.len() as u32 / self.runs.len() as u32) as usize;
        while self.pages[nth].earlier_runs > index {
            nth -= 1;
        }
        while index - self.pages[nth].earlier_runs >= self.pages[nth].run_starts.count_ones() {
            nth += 1;
        }
        let (starts, skipped) = (self.pages[nth].run_starts, index - self.pages[nth].earlier_runs);
        let bit = match starts {
            u64::MAX => skipped,
            _ => (0..skipped).fold(starts, |rest, _| rest & (rest - 1)).trailing_zeros(),
        };
        nth as u32 * PAGE_SLOTS + bit
    }

    /// Of the run that has this slot, or of the last before it in its page.
    pub fn start_of(&self, within: u32) -> Option<u32> {
        let starts = self.pages.get((within / PAGE_SLOTS) as usize)?.run_starts & up_to(within);
        Some(within / PAGE_SLOTS * PAGE_SLOTS + starts.checked_ilog2()?)
    }

    /// A bit for each block that a run still has, from its first on.
    pub fn blocks_of(&self, start: u32) -> u64 {
        let page = self.page(start);
        let later_starts = page.run_starts & !up_to(start);
        (page.taken & later_starts.wrapping_sub(1) & !later_starts) >> (start % PAGE_SLOTS)
    }

    /// Those of the runs that still have blocks.
    pub fn starts(&self) -> impl Iterator<Item = u32> {
        let of_page = |(nth, page): (usize, &Page)| {
            set_bits(page.run_starts).map(move |bit| nth as u32 * PAGE_SLOTS + bit)
        };
        self.pages.iter().enumerate().flat_map(of_page).filter(|&start| self.blocks_of(start) != 0)
    }

    pub fn block_at(&self, within: u32) -> Option<u64> {
        let start = self.start_of(within)?;
        (self.page(within).taken >> (within % PAGE_SLOTS) & 1 != 0)
            .then(|| self.runs[self.run_index(start)].first_block() + u64::from(within - start))
    }

    pub fn state(&self, within: u32) -> State {
        let bits =
            self.page(within).state_bits.map(|it| (it >> (within % PAGE_SLOTS)) as usize & 1);
        STATES[bits[0] | bits[1] << 1 | bits[2] << 2]
    }

    /// For a slot that holds `block`.
    pub fn cached(&self, within: u32, block: u64, slot_bits: u32) -> Cached {
        Cached {
            block,
            sectors: self.sectors.get(within as usize).copied().unwrap_or(Sectors::ALL),
            checksum: self.page(within).checksums[(within % PAGE_SLOTS) as usize],
            state: self.state(within),
            slot: self.number << slot_bits | within,
            position: self.first_position + u64::from(within),
        }
    }

    /// The run that this block would continue, in a slot behind all that are in use.
    pub fn continued_run(&self, within: u32, block: u64) -> Option<u32> {
        let start = self.start_of(within)?;
        let first_block = self.runs.last()?.first_block();
        let follows = first_block + u64::from(within - start) == block
            && u64::from(within - start) < GROUP_BLOCKS
            && first_block / ZONE_BLOCKS == block / ZONE_BLOCKS;
        (follows && self.blocks_of(start) != 0).then_some(start)
    }

    /// Whether the slot before this one has the block before this one.
    pub fn is_next(&self, within: u32, block: u64) -> bool {
        within.checked_sub(1).and_then(|it| self.block_at(it)).is_some_and(|it| it + 1 == block)
    }

    /// Starts a run behind all slots that are in use. The segment has `slots`.
    pub fn start_run(&mut self, within: u32, block: u64, slots: u32) {
        self.pages.reserve_exact(slots.div_ceil(PAGE_SLOTS) as usize - self.pages.len());
        let nth = (within / PAGE_SLOTS) as usize;
        while self.pages.len() <= nth {
            self.pages.push(Page {
                run_starts: 0,
                taken: 0,
                state_bits: [0; 3],
                earlier_runs: self.runs.len() as u32,
                checksums: [0; PAGE_SLOTS as usize],
            });
        }
        self.pages[nth].run_starts |= 1 << (within % PAGE_SLOTS);
        self.runs.push(Run { block_low: block as u32, block_high: (block >> 32) as u8, next: 0 });
    }

    /// Puts a block in a slot of its run.
    pub fn fill(&mut self, within: u32, cached: &Cached, slots: u32) {
        let page = &mut self.pages[(within / PAGE_SLOTS) as usize];
        page.taken |= 1 << (within % PAGE_SLOTS);
        page.checksums[(within % PAGE_SLOTS) as usize] = cached.checksum;
        self.set_state(within, cached.state);
        if cached.sectors != Sectors::ALL {
            self.sectors.resize(slots as usize, Sectors::ALL);
            self.sectors[within as usize] = cached.sectors;
        }
    }

    pub fn set_state(&mut self, within: u32, state: State) {
        let (page, shift) = (&mut self.pages[(within / PAGE_SLOTS) as usize], within % PAGE_SLOTS);
        let old = page.state_bits;
        page.state_bits = std::array::from_fn(|bit| {
            old[bit] & !(1 << shift) | (state as u64 >> bit & 1) << shift
        });
    }

    pub fn empty(&mut self, within: u32) {
        self.pages[(within / PAGE_SLOTS) as usize].taken &= !(1 << (within % PAGE_SLOTS));
    }
}

pub fn set_bits(mut mask: u64) -> impl Iterator<Item = u32> {
    std::iter::from_fn(move || {
        let bit = (mask != 0).then(|| mask.trailing_zeros())?;
        mask &= mask - 1;
        Some(bit)
    })
}
