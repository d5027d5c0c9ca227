//! Changes the disk beneath the cache, so that no crash can leave the two in disagreement.

use std::io;
use std::ops::Range;
use std::rc::Rc;

use super::index::Cached;
use super::log::Purpose;
use super::{Flash, lost_data};
use crate::device::buffer::{BLOCK, Buffer};
use crate::engine::disk::{Change, Origin};
use crate::engine::payload::blocks_of;
use crate::engine::sectors::Sectors;
use crate::units::BLOCK_BYTES;

const STRETCH_POSITIONS: u64 = 4096;

/// Blocks from the log, as the disk is to get them.
pub(super) struct DiskCopy {
    buffer: Rc<Buffer>,
    offset_bytes: u64,
    /// Of the buffer.
    parts: Vec<Range<usize>>,
    pub unreadable: Vec<Cached>,
}

impl Flash {
    /// The caller holds the blocks. Those in `dirty` have their new contents in the log already,
    /// unless the cache has failed. A change that `spares_flushes` is flushed before it returns.
    pub async fn change_disk(
        &self,
        bytes: Range<u64>,
        change: Change,
        dirty: &[u64],
        spares_flushes: bool,
    ) -> io::Result<()> {
        let blocks = blocks_of(&bytes);
        self.settle_zeroes(blocks.clone()).await?;
        self.drop_clean(blocks.clone(), dirty).await?;
        if dirty.is_empty() {
            self.write_drops().await?;
            // The cleaner may still be writing a copy that an earlier change has dropped.
            let _cleaner_waits = self.cleaner.keep_out(blocks).await;
            if spares_flushes {
                let flush_failures = self.disk.flush_failures.get();
                self.write_disk(bytes.clone(), change.clone(), Origin::FlushingClient).await?;
                if self.disk.flush_after(self.disk.gathering_ns()).await.is_ok()
                    && self.disk.flush_failures.get() == flush_failures
                {
                    return Ok(());
                }
            }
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
            let Some(cached) = self.find(edge, false).filter(|it| !covered.contains(it.sectors))
            else {
                continue;
            };
            let copy = self.read_for_disk(&[cached]).await;
            self.write_copy(&copy, origin, ()).await?;
            if !copy.unreadable.is_empty() && self.is_dirty(edge) {
                return Err(lost_data());
            }
        }
        self.write_disk(bytes, change, origin).await?;
        self.flush_disk_since(flush_failures).await?;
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
        let start = log.tail_position().max(log.index().visible_position).max(*position);
        *position = start + STRETCH_POSITIONS;
        let clean = log.blocks_at(start..*position).filter(|cached| !cached.is_dirty());
        (start < log.end_position()).then(|| clean.map(|cached| cached.block).collect())
    }

    async fn drop_if_cached(&self, blocks: Range<u64>) -> io::Result<()> {
        let Some(blocks) = self.log.borrow().to_drop(blocks) else { return Ok(()) };
        self.wait_for_room(|| self.log.borrow().has_room(Purpose::Request)).await?;
        tracing::trace!("{}: dropping blocks {blocks:?}", self.disk.name);
        self.change_log(|log| log.drop_blocks(blocks));
        self.appended();
        self.progressed.notify();
        Ok(())
    }

    /// `blocks` are in order, and within one run's reach.
    pub(super) async fn read_for_disk(&self, blocks: &[Cached]) -> DiskCopy {
        let first_block = blocks.first().map_or(0, |it| it.block);
        let index_of = |cached: &Cached| (cached.block - first_block) as usize;
        let mut buffer =
            self.disk.device.buffer(blocks.last().map_or(0, |it| index_of(it) + 1) * BLOCK);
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
        DiskCopy {
            buffer: Rc::new(buffer),
            offset_bytes: first_block * BLOCK_BYTES,
            parts,
            unreadable,
        }
    }

    /// `turn` is dropped as the last write starts.
    pub(super) async fn write_copy(
        &self,
        copy: &DiskCopy,
        origin: Origin,
        turn: impl Sized,
    ) -> io::Result<()> {
        let mut turn = Some(turn);
        for (nth, part) in copy.parts.iter().enumerate() {
            turn.take_if(|_| nth + 1 == copy.parts.len());
            let bytes = copy.offset_bytes + part.start as u64..copy.offset_bytes + part.end as u64;
            self.write_disk(bytes, Change::Write(copy.buffer.clone(), part.clone()), origin)
                .await?;
        }
        Ok(())
    }

    /// What the disk is about to get must be in any log that a crash could leave, unless that log is
    /// known to be outdated. Returns the position up to which that holds.
    pub(super) async fn secure_for_disk(&self, end_position: u64) -> io::Result<u64> {
        if self.writer.durable().end_position < end_position
            && self.writer.sync(self).await.is_err()
        {
            return self.mark_outdated().await.map(|()| u64::MAX);
        }
        Ok(self.writer.durable().end_position)
    }

    /// Fails too if any flush has since the disk counted this many, which may have lost a write.
    pub(super) async fn flush_disk_since(&self, flush_failures: u64) -> io::Result<()> {
        self.disk.flush().await?;
        if self.disk.flush_failures.get() != flush_failures {
            return Err(io::Error::other("a flush of the disk failed meanwhile"));
        }
        Ok(())
    }

    /// Moves the cleaned mark up to the oldest dirty data, and returns whether that was a move.
    pub(super) async fn advance_cleaned_mark(&self) -> bool {
        let (position, is_move) = {
            let log = self.log.borrow();
            let position = log.next_dirty_position(0);
            (position, position > log.marks().cleaned_position)
        };
        if is_move {
            // What was passed over for a newer copy depends on that copy from now on.
            if self.writer.durable().end_position < self.log.borrow().dirty_end_position() {
                let _ = self.writer.sync(self).await;
            }
            self.change_log(|log| log.mark_cleaned(position));
        }
        is_move
    }
}
