//! What requests wait for: the log on stable storage, or what stands in for that on a failed cache.

use std::io;

use super::log::Log;
use super::{Flash, Staleness};

impl Flash {
    /// Returns once everything so far would survive the daemon's death.
    pub async fn commit(&self) -> io::Result<()> {
        self.writer.commit(self).await
    }

    /// Returns once nothing is dirty. Clients' writes must go to the disk meanwhile.
    pub async fn drain(&self) -> io::Result<()> {
        self.cleaner.drain(self).await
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
        // A failed cache cannot, so the disk has to take the data.
        match secure.await {
            Err(_) if self.has_failed() => {
                self.cleaner.clean_up_to(self, goal_position, true).await
            }
            result => result,
        }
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
