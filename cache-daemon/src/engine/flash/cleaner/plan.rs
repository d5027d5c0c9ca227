//! Chooses what the cleaner writes next: runs of dirty blocks, in the order of their addresses.

use std::ops::Range;

use crate::engine::flash::Flash;
use crate::engine::flash::index::Cached;
use crate::engine::flash::log::Log;
use crate::model::cost::{CostModel, Head, NEAR_BYTES};
use crate::units::{BLOCK_BYTES, SECOND_NS};

pub const MAX_RUN_BLOCKS: u64 = 256;
/// Dirty blocks that are this close share a seek, so they go together whatever their age.
const NEAR_BLOCKS: u64 = NEAR_BYTES / BLOCK_BYTES;
/// A gap of up to this many blocks is written too, if the cache has all of it.
const MAX_GAP_BLOCKS: u64 = 16;
/// Fewer neighbours than this cost less to move to the log's head, lap after lap, than their seek.
const DENSE_BLOCKS: usize = 32;
const MAX_BATCH_RUNS: usize = 4096;

/// The block, if the cleaner may write it now.
pub fn due(log: &Log, block: u64) -> Option<Cached> {
    log.index().find(block).filter(|it| is_due(log, it))
}

pub fn is_due(log: &Log, cached: &Cached) -> bool {
    cached.is_dirty()
        && !log.troubles().is_set_aside(cached.block)
        && !log.zeroes().has(cached.block)
}

/// The block, if writing it changes nothing on the disk.
pub fn gap_block(flash: &Flash, block: u64) -> Option<Cached> {
    flash
        .find(block, !flash.disk.is_written_around.get())
        .filter(|it| !it.is_dirty() && it.sectors == flash.disk.whole(block))
}

/// `blocks` are in order.
pub fn keep_dense(blocks: &[u64]) -> Vec<u64> {
    let clusters = blocks.chunk_by(|one, next| next - one <= NEAR_BLOCKS);
    clusters.filter(|cluster| cluster.len() >= DENSE_BLOCKS).flatten().copied().collect()
}

/// What one flush of the disk is to cover.
#[derive(Default)]
pub struct Batch {
    pub runs: Vec<Range<u64>>,
    pub dirty_blocks: u64,
    /// Just past the newest of them.
    pub end_position: u64,
    /// What a usual hard disk would take.
    pub modelled_ns: u64,
    head: Head,
}

impl Batch {
    pub fn add_time(&mut self, blocks: &Range<u64>) {
        let bytes = (blocks.end - blocks.start) * BLOCK_BYTES;
        let seeks = self.head.seek(blocks.start * BLOCK_BYTES, bytes);
        let seconds = CostModel::default().disk_seconds(seeks.into(), bytes);
        self.modelled_ns += (seconds * SECOND_NS as f64) as u64;
    }

    fn add(&mut self, flash: &Flash, cached: &Cached) {
        let block = cached.block;
        let can_reach = |run: &Range<u64>| {
            block - run.start < MAX_RUN_BLOCKS
                && block - run.end <= MAX_GAP_BLOCKS
                && (run.end..block).all(|it| gap_block(flash, it).is_some())
        };
        let start = self.runs.pop_if(|run| can_reach(run)).map_or(block, |run| run.start);
        self.runs.push(start..block + 1);
        self.add_time(&(block..block + 1));
        self.dirty_blocks += 1;
        self.end_position = self.end_position.max(cached.position + 1);
    }
}

/// The blocks that a pass has found dirty, and how far it has got with them.
pub struct Sweep {
    blocks: std::vec::IntoIter<u64>,
    next_block: u64,
}

impl Sweep {
    /// `blocks` are in order.
    pub fn new(blocks: Vec<u64>) -> Self {
        Self { blocks: blocks.into_iter(), next_block: 0 }
    }

    pub fn is_over(&self) -> bool {
        self.blocks.as_slice().last().is_none_or(|&last| last < self.next_block)
    }

    /// The next of those blocks that are still dirty, with whatever is dirty near them by now.
    pub fn next_batch(&mut self, flash: &Flash, budget_ns: u64, most_blocks: u64) -> Batch {
        let (log, mut batch) = (flash.log.borrow(), Batch::default());
        while batch.modelled_ns < budget_ns
            && batch.dirty_blocks < most_blocks
            && batch.runs.len() < MAX_BATCH_RUNS
            && let Some(found) = self.blocks.next()
        {
            if found < self.next_block || due(&log, found).is_none() {
                continue;
            }
            let lowest = self.next_block.max(found.saturating_sub(MAX_RUN_BLOCKS));
            let before = |&block: &u64| {
                (lowest.max(block.saturating_sub(NEAR_BLOCKS))..block)
                    .find(|&it| due(&log, it).is_some())
            };
            let after = |cached: &Cached| {
                let end = (cached.block + 1 + NEAR_BLOCKS).min(found + MAX_RUN_BLOCKS);
                (cached.block + 1..end).find_map(|it| due(&log, it))
            };
            let first =
                std::iter::successors(Some(found), before).last().and_then(|it| due(&log, it));
            for cached in std::iter::successors(first, after) {
                batch.add(flash, &cached);
                self.next_block = cached.block + 1;
            }
        }
        batch
    }
}
