//! What requests wait for: the log on stable storage, or what stands in for that on a failed cache.

use std::io;

use super::index::Cached;
use super::log::Log;
use super::troubles::Trouble;
use super::{Flash, Staleness};
use crate::device::retry::PASSING_NS;
use crate::engine::ranges::ByteRanges;

impl Flash {
    /// Returns once everything so far would survive the daemon's death.
    pub async fn commit(&self) -> io::Result<()> {
        self.writer.commit(self).await
    }

    /// Returns once nothing is dirty. Clients' writes must go to the disk meanwhile.
    pub async fn drain(&self, patience_ns: u64) -> io::Result<()> {
        let is_done = || {
            let log = self.log.borrow();
            !log.needs_cleaning() || self.has_failed.get() && log.index().dirty_blocks == 0
        };
        self.cleaner.clean_until(self, is_done, patience_ns).await
    }

    pub fn dirty_ranges(&self, most: usize) -> ByteRanges {
        let log = self.log.borrow();
        let positions = log.marks().cleaned_position..log.dirty_end_position();
        let dirty = log.blocks_at(positions).filter(Cached::is_dirty);
        ByteRanges::of_unsorted(dirty.map(|it| (it.block, it.sectors)), most)
    }

    /// Makes the dirty data durable, and then a mark that says so. Without that mark, recovery
    /// would take data that has since gone bad for a write that never finished.
    pub async fn secure_dirty_data(&self) -> io::Result<()> {
        let goal_position = self.log.borrow().dirty_end_position();
        let is_secure = || self.writer.durable().durable_position >= goal_position;
        let secure = async {
            if self.writer.durable().end_position < goal_position {
                self.writer.sync(self).await?;
            }
            if !is_secure() {
                self.change_log(Log::touch_marks);
                self.writer.sync(self).await?;
            }
            Ok(())
        };
        match secure.await {
            Err(_) if self.has_failed() => Box::pin(self.secure_on_disk()).await,
            result => result,
        }
    }

    /// A failed cache secures nothing, so the disk has to take what no flush has covered.
    async fn secure_on_disk(&self) -> io::Result<()> {
        // A block that the flush is to cover may have been written again since it began.
        let positions =
            self.writer.durable().durable_position..self.log.borrow().dirty_end_position();
        let is_any_left = |is_meant: &dyn Fn(Option<Trouble>) -> bool| {
            let log = self.log.borrow();
            let start = positions.start.max(log.marks().cleaned_position);
            let mut dirty = log.blocks_at(start..positions.end).filter(Cached::is_dirty);
            dirty.any(|it| is_meant(log.troubles().of(it.block)))
        };
        let secured = self.cleaner.clean_until(self, || !is_any_left(&|_| true), PASSING_NS).await;
        // Without the note, the next start would take that data for secured.
        if secured.is_err()
            && !self.disk.is_halted()
            && (is_any_left(&|it| it == Some(Trouble::Lost)) || self.mark_outdated().await.is_err())
        {
            self.disk.fail_flushes();
        }
        secured
    }

    /// Makes sure that no recovery can serve a copy that the index has given up.
    pub async fn make_drops_durable(&self) -> io::Result<()> {
        let version = self.log.borrow().drops_version();
        if self.writer.sync_version(self, version).await.is_ok() {
            Ok(())
        } else {
            self.mark_outdated().await
        }
    }

    /// Says, wherever that still can be said, that the log no longer describes the disk.
    pub(super) async fn mark_outdated(&self) -> io::Result<()> {
        self.disk.check_running()?;
        if self.staleness.get().is_none() {
            let on_cache = self.update_record(|record| record.outdated = true).await;
            on_cache.or((self.note_staleness)(Staleness::Outdated).await)?;
            self.staleness.set(self.staleness.get().or(Some(Staleness::Outdated)));
        }
        self.mark_obsolete_if_clean().await;
        Ok(())
    }

    /// Once the disk has all dirty data of an outdated log, no later start may offer it again.
    pub(super) async fn mark_obsolete_if_clean(&self) {
        let is_clean = self.log.borrow().index().dirty_blocks == 0;
        if is_clean && !self.disk.is_halted() && self.staleness.get() == Some(Staleness::Outdated) {
            // Without this note the next start asks the operator, which is safe too.
            let _ = (self.note_staleness)(Staleness::Obsolete).await;
            self.staleness.set(Some(Staleness::Obsolete));
        }
    }
}
