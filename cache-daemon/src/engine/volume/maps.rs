//! Where a disk has no data, and where its cached data is.

use std::io;
use std::ops::Range;

use super::Volume;
use crate::engine::flash::zero_ranges::overlap;
use crate::engine::payload::blocks_of;
use crate::units::{BLOCK_BYTES, GIB, MIB};

/// What one question covers at most. Looking for dirty blocks keeps the worker from its other requests.
const REACH_BYTES: u64 = GIB;
const REACH_WITH_DIRTY_BYTES: u64 = 128 * MIB;
const FIRST_REACH_BYTES: u64 = MIB;

/// A stretch of a disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stretch {
    pub length_bytes: u64,
    /// It is known to read as zeroes. Any other stretch may do so too.
    pub is_hole: bool,
}

impl Volume {
    /// The memory that `stretches` may take.
    pub const STRETCHES_BYTES: u64 = MIB;

    /// They follow each other from the start of `bytes`, which is not empty, and may end before it does.
    pub async fn stretches(&self, bytes: Range<u64>, most: usize) -> io::Result<Vec<Stretch>> {
        let limit_bytes =
            if self.health().has_dirty_data() { REACH_WITH_DIRTY_BYTES } else { REACH_BYTES };
        let end = bytes.end.min(bytes.start + limit_bytes);
        // QEMU asks for one stretch at a time, each time up to the end of the disk.
        let mut reach_bytes = if most == 1 { FIRST_REACH_BYTES } else { limit_bytes };
        loop {
            let part = bytes.start..end.min(bytes.start + reach_bytes);
            let found = self.stretches_in(part.clone(), most).await?;
            if part.end == end || found.iter().map(|it| it.length_bytes).sum::<u64>() < reach_bytes
            {
                return Ok(found);
            }
            reach_bytes *= 8;
        }
    }

    async fn stretches_in(&self, bytes: Range<u64>, most: usize) -> io::Result<Vec<Stretch>> {
        self.disk.check_running()?;
        let blocks = blocks_of(&bytes);
        // The log is asked first. What the cleaner takes out of it meanwhile, the disk then has.
        let (zeroed, dirty) = self
            .flash()
            .map(|it| (it.zeroed_in(&blocks), it.dirty_in(blocks.clone())))
            .unwrap_or_default();
        let holes = self.disk.device.holes(self.disk.bytes_of(&blocks)).await.unwrap_or_default();
        self.disk.check_running()?;

        let index = |block: u64| (block - blocks.start) as usize;
        let mut is_hole: Vec<bool> = vec![false; index(blocks.end)];
        let on_disk = holes.iter().map(|it| it.start.div_ceil(BLOCK_BYTES)..it.end / BLOCK_BYTES);
        for hole in
            on_disk.chain(zeroed).map(|it| overlap(&it, &blocks)).filter(|it| !it.is_empty())
        {
            is_hole[index(hole.start)..index(hole.end)].fill(true);
        }
        dirty.into_iter().for_each(|block| is_hole[index(block)] = false);
        let mut start = blocks.start * BLOCK_BYTES;
        let stretch = |run: &[bool]| {
            let whole = start..start + run.len() as u64 * BLOCK_BYTES;
            start = whole.end;
            let part = overlap(&whole, &bytes);
            Stretch { length_bytes: part.end - part.start, is_hole: run[0] }
        };
        Ok(is_hole.chunk_by(|one, next| one == next).take(most).map(stretch).collect())
    }

    /// What flash holds of each part of the disk, as a sample gives it.
    pub fn cached_bytes_by_part(&self, part_bytes: u64) -> Vec<u64> {
        let mut parts: Vec<u64> = vec![0; self.size_bytes().div_ceil(part_bytes) as usize];
        let (blocks, weight) = self.flash().map(|flash| flash.sample_blocks()).unwrap_or_default();
        for block in blocks {
            parts
                .get_mut((block * BLOCK_BYTES / part_bytes) as usize)
                .into_iter()
                .for_each(|it| *it += weight * BLOCK_BYTES);
        }
        parts
    }
}
