//! Writes the log to the device in batches, so that all who wait share one commit and one flush.

use std::cell::Cell;
use std::io;
use std::rc::Rc;

use futures_util::future::{join, join_all};
use tokio::sync::Mutex;

use super::log::{Log, Progress};
use super::{Flash, Testimony};
use crate::device::buffer::{BLOCK, Buffer};
use crate::engine::format::mirror;
use crate::runtime::event::Event;

/// Summaries that nobody waits for are written once this many have gathered.
const MAX_OPEN_SUMMARIES: usize = 16;

#[derive(Default)]
pub struct Writer {
    pub work: Event,
    wanted_version: Cell<u64>,
    /// What a killed daemon would leave, and what a power cut would.
    pub committed: Cell<Progress>,
    pub durable: Cell<Progress>,
    flushing: Mutex<()>,
    pub closed: Cell<bool>,
}

fn cache_failed() -> io::Error {
    io::Error::other("the cache device has failed")
}

impl Flash {
    pub(super) async fn run_writer(self: Rc<Self>) {
        let writer = &self.writer;
        let commit_is_due = || {
            writer.wanted_version.get() > writer.committed.get().version
                || self.log.borrow().open_summaries() > MAX_OPEN_SUMMARIES
        };
        loop {
            let has_data = || !self.log.borrow().runs().is_empty();
            writer.work.wait_until(|| writer.closed.get() || has_data() || commit_is_due()).await;
            if writer.closed.get() || self.has_failed() {
                return;
            }
            if let Err(error) = self.write_batch(commit_is_due()).await {
                self.disk.stats.cache_errors.add(1);
                return self.fail(&error);
            }
            self.progressed.notify();
        }
    }

    /// Data and summaries go out together. An entry whose data a crash lost fails its checksum.
    async fn write_batch(&self, commit: bool) -> io::Result<()> {
        let runs: Vec<(u64, Rc<Buffer>, usize)> = (self.log.borrow().runs().iter())
            .map(|run| {
                (self.layout.slot_offset(run.first_slot), run.buffer.clone(), run.blocks * BLOCK)
            })
            .collect();
        let progress = self.log.borrow().progress();
        let pages: Vec<([u64; 2], Buffer)> =
            if commit { self.change_log(Log::take_summary_pages) } else { Vec::new() };
        let data_bytes: usize = runs.iter().map(|run| run.2).sum();
        let summary_bytes: usize = pages.iter().map(|(_, pages)| 2 * pages.length_bytes()).sum();
        self.disk.stats.flash_written_bytes.add((data_bytes + summary_bytes) as u64);

        let device = &*self.device;
        let data =
            runs.iter().map(|(at, buffer, length)| mirror::write(device, *at, buffer, *length));
        let summaries = pages.into_iter().map(|(at, pages)| mirror::write_both(device, at, pages));
        let (data, summaries) = join(join_all(data), join_all(summaries)).await;
        // After a failure the runs stay, so that their dirty data can still reach the disk.
        data.into_iter().chain(summaries).collect::<io::Result<()>>()?;
        self.change_log(|log| log.release_runs(runs.len()));
        if commit {
            self.writer.committed.set(progress);
        }
        Ok(())
    }

    async fn commit_version(&self, version: u64) -> io::Result<()> {
        let writer = &self.writer;
        writer.wanted_version.set(writer.wanted_version.get().max(version));
        self.appended();
        let committed = || writer.committed.get().version >= version;
        self.progressed.wait_until(|| committed() || self.has_failed()).await;
        if self.has_failed() { Err(cache_failed()) } else { Ok(()) }
    }

    /// Returns once everything so far would survive the daemon's death.
    pub async fn commit(&self) -> io::Result<()> {
        let version = self.log.borrow().version();
        self.commit_version(version).await
    }

    async fn sync_version(&self, version: u64) -> io::Result<()> {
        let is_durable = || self.writer.durable.get().version >= version;
        if is_durable() {
            return Ok(());
        }
        self.commit_version(version).await?;
        let _turn = self.writer.flushing.lock().await;
        if is_durable() {
            return Ok(());
        }
        let progress = self.writer.committed.get();
        // A flush is never tried again: the second may succeed although the data is gone.
        if !self.has_failed()
            && let Err(error) = self.device.flush().await
        {
            self.disk.stats.cache_errors.add(1);
            self.fail(&error);
        }
        if self.has_failed() {
            return Err(cache_failed());
        }
        self.writer.durable.set(progress);
        self.change_log(|log| log.mark_durable(progress));
        Ok(())
    }

    /// Returns once everything so far would survive a power cut.
    pub(super) async fn sync(&self) -> io::Result<()> {
        let version = self.log.borrow().version();
        self.sync_version(version).await
    }

    /// Makes the dirty data durable, and then a mark that says so. Without that mark, recovery
    /// would take data that has since gone bad for a write that never finished.
    pub async fn secure_dirty_data(&self) -> io::Result<()> {
        let goal_slot = self.log.borrow().dirty_end_slot();
        let is_secure = || self.writer.durable.get().durable_slot >= goal_slot;
        let secure = async {
            if self.writer.durable.get().end_slot < goal_slot {
                self.sync().await?;
            }
            if !is_secure() {
                self.change_log(Log::touch_marks);
                self.sync().await?;
            }
            Ok(())
        };
        // A failed cache cannot, so the disk has to take the data.
        match secure.await {
            Err(_) if self.has_failed() => self.clean_up_to(goal_slot, true).await,
            result => result,
        }
    }

    /// Makes sure that no recovery can serve a copy that the index has given up.
    pub async fn lift_guard(&self) -> io::Result<()> {
        let version = self.log.borrow().guard_version();
        if self.sync_version(version).await.is_ok() { Ok(()) } else { self.disown().await }
    }

    /// Says, wherever that still can be said, that the log no longer describes the disk.
    pub(super) async fn disown(&self) -> io::Result<()> {
        self.disk.check_running()?;
        if self.testimony.get().is_none() {
            let log_id = self.log.borrow().id();
            let on_cache = self.update_record(|record| record.outdated = true).await;
            on_cache.or(self.witness.record(log_id, Testimony::Outdated).await)?;
            self.testimony.set(self.testimony.get().or(Some(Testimony::Outdated)));
        }
        self.renounce_if_clean().await;
        Ok(())
    }

    /// Once the disk has all dirty data of a disowned log, no later start may offer it again.
    pub(super) async fn renounce_if_clean(&self) {
        let (log_id, is_clean) =
            (self.log.borrow().id(), self.log.borrow().index().dirty_blocks == 0);
        if is_clean && !self.disk.is_halted() && self.testimony.get() == Some(Testimony::Outdated) {
            // Without this note the next start asks the operator, which is safe too.
            let _ = self.witness.record(log_id, Testimony::Obsolete).await;
            self.testimony.set(Some(Testimony::Obsolete));
        }
    }
}
