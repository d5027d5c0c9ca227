//! What requests wait for: the log on stable storage, or what stands in for that on a failed cache.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io;

use super::log::Log;
use super::troubles::Trouble;
use super::zero_ranges::ZeroState;
use super::{Flash, Staleness};
use crate::device::retry::PASSING_NS;
use crate::engine::format::layout::Format;
use crate::engine::format::record::HomeVersion;
use crate::engine::ranges::ByteRanges;
use crate::units::MILLISECOND_NS;

/// A flush's mark is written after this long, unless a later commit has carried it.
const MARK_DELAY_NS: u64 = 80 * MILLISECOND_NS;

/// For each recent flush of a client, the position that it has covered and when its mark is due.
#[derive(Default)]
pub struct OwedMarks(RefCell<VecDeque<(u64, u64)>>);

impl OwedMarks {
    pub fn has_any(&self) -> bool {
        !self.0.borrow().is_empty()
    }

    fn oldest(&self, marked_position: u64) -> Option<(u64, u64)> {
        let mut owed = self.0.borrow_mut();
        while owed.pop_front_if(|it| it.0 <= marked_position).is_some() {}
        owed.front().copied()
    }
}

impl Flash {
    /// Returns once everything so far would survive the daemon's death.
    pub async fn commit(&self) -> io::Result<()> {
        let version = self.log.borrow().version();
        self.writer.commit_version(self, version).await
    }

    /// Puts the acknowledged writes on stable storage, with one flush. Its mark follows later.
    pub async fn flush(&self) -> io::Result<()> {
        self.filler.flush_ns.set(Some(self.now_ns()));
        let dirty_end_position = self.log.borrow().dirty_end_position();
        let goal_position = dirty_end_position.min(self.writer.committed().end_position);
        let is_flushed = || self.writer.flushed().end_position >= goal_position;
        if self.writer.flush_unless(self, is_flushed).await.is_err()
            || self.has_failed()
            || self.layout.format < Format::Two
        {
            return Box::pin(self.secure_dirty_data()).await;
        }
        let (owed, marked_position) = (&self.owed_marks, self.writer.flushed().durable_position);
        let is_first = owed.oldest(marked_position).is_none();
        let mut owed = owed.0.borrow_mut();
        if goal_position > owed.back().map_or(marked_position, |it| it.0) {
            owed.push_back((goal_position, self.now_ns() + MARK_DELAY_NS));
            if is_first {
                self.changed.notify();
            }
        }
        Ok(())
    }

    pub(super) async fn run_marks(&self) {
        let oldest = || self.owed_marks.oldest(self.writer.flushed().durable_position);
        while self.wait_for(|| oldest().is_some()).await && !self.has_failed() {
            let Some((position, due_ns)) = oldest() else { continue };
            let is_running = self.wait_until(due_ns, || false).await;
            if is_running && self.writer.flushed().durable_position < position {
                self.change_log(Log::touch_marks);
                let _ = self.writer.sync(self).await;
            }
        }
    }

    /// Returns once nothing is dirty. Clients' writes must go to the disk meanwhile.
    pub async fn drain(&self, patience_ns: u64) -> io::Result<()> {
        let is_done = || {
            let log = self.log.borrow();
            !log.needs_cleaning() || self.has_failed.get() && log.dirty_slots() == 0
        };
        self.cleaner.clean_until(self, is_done, patience_ns).await
    }

    pub fn dirty_ranges(&self, most: usize) -> ByteRanges {
        self.log.borrow().dirty_ranges(most)
    }

    /// Makes the dirty data durable, and then a mark that says so. Without that mark, recovery
    /// would take data that has since gone bad for a write that never finished.
    pub async fn secure_dirty_data(&self) -> io::Result<()> {
        let goal_position = self.log.borrow().dirty_end_position();
        let is_secure = || self.writer.flushed().durable_position >= goal_position;
        let secure = async {
            if self.writer.flushed().end_position < goal_position {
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
            self.writer.flushed().durable_position..self.log.borrow().dirty_end_position();
        let is_any_left = |is_meant: &dyn Fn(Option<Trouble>) -> bool| {
            let log = self.log.borrow();
            let mut zeroes = log.zeroes().at(positions.clone());
            log.dirty_at(positions.clone()).any(|it| is_meant(log.troubles().of(it.block)))
                || zeroes.any(|it| it.state != ZeroState::Applied && is_meant(None))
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

    /// What must precede a client's write to the disk. A log that is on record as having no dirty data needs no flush for
    /// it: after a power cut its blocks are compared with the disk before they are served.
    pub(super) async fn write_drops(&self) -> io::Result<()> {
        let version = self.log.borrow().drops_version();
        let is_verified_later = self.layout.format >= Format::Two && !self.disk.is_remote_copy;
        if is_verified_later
            && !self.may_be_dirty.get()
            && self.writer.durable().version < version
            && self.writer.commit_version(self, version).await.is_ok()
        {
            return Ok(());
        }
        self.make_drops_durable().await
    }

    pub async fn home_version(&self) -> Option<HomeVersion> {
        self.record.lock().await.home_version
    }

    /// A failure leaves the earlier version, which still holds, since a failed log admits nothing.
    pub async fn note_home_version(&self, version: Option<HomeVersion>) {
        if self.make_drops_durable().await.is_ok() && !self.has_failed() {
            let _ = self.update_record(|record| record.home_version = version).await;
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
        let is_clean = self.log.borrow().dirty_slots() == 0;
        if is_clean && !self.disk.is_halted() && self.staleness.get() == Some(Staleness::Outdated) {
            // Without this note the next start asks the operator, which is safe too.
            let _ = (self.note_staleness)(Staleness::Obsolete).await;
            self.staleness.set(Some(Staleness::Obsolete));
        }
    }
}
