//! Changes the disk beneath the cache, so that no crash can leave the two in disagreement.

use std::io;
use std::ops::Range;
use std::rc::Rc;

use super::index::Cached;
use super::log::Purpose;
use super::{Flash, lost_data};
use crate::device::buffer::BLOCK;
use crate::engine::disk::{Change, Origin};
use crate::engine::payload::blocks_of;
use crate::engine::sectors::Sectors;
use crate::units::BLOCK_BYTES;

const STRETCH_POSITIONS: u64 = 4096;

impl Flash {
    /// The caller holds the blocks. Those in `dirty` have their new contents in the log already,
    /// unless the cache has failed.
    pub async fn change_disk(
        &self,
        bytes: Range<u64>,
        change: Change,
        dirty: &[u64],
    ) -> io::Result<()> {
        let blocks = blocks_of(&bytes);
        self.drop_clean(blocks.clone(), dirty).await?;
        if dirty.is_empty() {
            self.make_drops_durable().await?;
            // The cleaner may still be writing a copy that an earlier change has dropped.
            let _cleaner_waits = self.cleaner.keep_out(blocks).await;
            return self.write_disk(bytes, change, Origin::Client).await;
        }
        if self.writer.sync(self).await.is_err() || self.has_failed() {
            self.mark_outdated().await?;
        }
        let cleaner_waits = self.cleaner.keep_out(blocks.clone()).await;
        let (origin, flush_failures) = (Origin::FlushingClient, self.disk.flush_failures.get());
        // The change covers these only in part, and their other sectors must reach the disk too.
        for edge in [blocks.start, blocks.end - 1] {
            let covered = Sectors::of(edge, &bytes);
            let Some(cached) = self.find(edge, false) else { continue };
            if !covered.contains(cached.sectors)
                && !self.copy_to_disk(&[cached], origin).await?.is_empty()
                && self.is_dirty(edge)
            {
                return Err(lost_data());
            }
        }
        self.write_disk(bytes, change, origin).await?;
        self.disk.flush().await?;
        if self.disk.flush_failures.get() != flush_failures {
            return Err(io::Error::other("a flush of the disk failed meanwhile"));
        }
        if self.has_failed() {
            self.change_log(|log| log.drop_blocks(blocks.clone()));
            self.notify_all();
            self.mark_obsolete_if_clean().await;
        }
        // Room may depend on the cleaner.
        drop(cleaner_waits);
        self.drop_if_cached(blocks).await
    }

    /// Drops the blocks that are not in `dirty`. The caller holds them.
    async fn drop_clean(&self, blocks: Range<u64>, dirty: &[u64]) -> io::Result<()> {
        let mut start = blocks.start;
        for &end in dirty.iter().chain([&blocks.end]) {
            self.drop_if_cached(start..end).await?;
            start = end + 1;
        }
        Ok(())
    }

    /// Like `drop_clean`, for a change that has happened and so cannot be refused.
    pub async fn drop_stale(&self, blocks: Range<u64>, dirty: &[u64]) -> io::Result<()> {
        if self.drop_clean(blocks.clone(), dirty).await.is_err() {
            self.fail(&io::Error::other("dirty data leaves it no room to drop stale blocks"));
            self.drop_clean(blocks, dirty).await?;
        }
        Ok(())
    }

    /// The clean blocks of the log's next stretch, until `position` has reached its end.
    pub fn next_clean_blocks(&self, position: &mut u64) -> Option<Vec<u64>> {
        let log = self.log.borrow();
        let start = log.tail_position().max(*position);
        *position = start + STRETCH_POSITIONS;
        let clean = log.blocks_at(start..*position).filter(|cached| !cached.is_dirty());
        (start < log.end_position()).then(|| clean.map(|cached| cached.block).collect())
    }

    async fn drop_if_cached(&self, blocks: Range<u64>) -> io::Result<()> {
        let is_cached = |block: &u64| self.log.borrow().index().find(*block).is_some();
        let (Some(first), Some(last)) =
            (blocks.clone().find(is_cached), blocks.rev().find(is_cached))
        else {
            return Ok(());
        };
        self.wait_for_room(|| self.log.borrow().has_room(Purpose::Request)).await?;
        tracing::trace!("{}: dropping blocks {first} to {last}", self.disk.name);
        self.change_log(|log| log.drop_blocks(first..last + 1));
        self.appended();
        self.progressed.notify();
        Ok(())
    }

    /// Writes blocks that lie within one run's reach, in order, and returns those it could not read.
    pub(super) async fn copy_to_disk(
        &self,
        blocks: &[Cached],
        origin: Origin,
    ) -> io::Result<Vec<Cached>> {
        let (Some(first), Some(last)) = (blocks.first(), blocks.last()) else {
            return Ok(Vec::new());
        };
        let mut buffer = self.disk.device.buffer((last.block + 1 - first.block) as usize * BLOCK);
        let index_of = |cached: &Cached| (cached.block - first.block) as usize;
        let deliver =
            |it: &Cached, data: &[u8]| Sectors::ALL.copy(data, buffer.block_mut(index_of(it)));
        let unreadable = self.fetch(blocks, deliver).await;
        let mut parts: Vec<Range<usize>> = Vec::new();
        for cached in blocks.iter().filter(|cached| !unreadable.contains(cached)) {
            for run in cached.sectors.runs() {
                let base = index_of(cached) * BLOCK;
                match parts.last_mut() {
                    Some(part) if part.end == base + run.start => part.end = base + run.end,
                    _ => parts.push(base + run.start..base + run.end),
                }
            }
        }
        let (buffer, base) = (Rc::new(buffer), first.block * BLOCK_BYTES);
        for part in parts {
            let bytes = base + part.start as u64..base + part.end as u64;
            self.write_disk(bytes, Change::Write(buffer.clone(), part), origin).await?;
        }
        Ok(unreadable)
    }
}
