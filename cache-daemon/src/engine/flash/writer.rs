//! Writes the log to the device in batches, so that all who wait share one commit and one flush.

use std::cell::Cell;
use std::io;
use std::rc::Rc;

use futures_util::future::join_all;
use tokio::sync::Mutex;

use super::Flash;
use super::log::{Log, Progress};
use crate::device::Device;
use crate::device::buffer::{BLOCK, Buffer};
use crate::runtime::event::Event;

/// Summaries that nobody waits for are written once this many have gathered.
const MAX_OPEN_SUMMARIES: usize = 16;

#[derive(Default)]
pub struct Writer {
    work: Event,
    wanted_version: Cell<u64>,
    /// What a killed daemon would leave, and what a power cut would.
    committed: Cell<Progress>,
    durable: Cell<Progress>,
    flushing: Mutex<()>,
    closed: Cell<bool>,
    /// Held while the writer runs.
    running: Mutex<()>,
}

fn cache_failed() -> io::Error {
    io::Error::other("the cache device has failed")
}

impl Writer {
    /// `on_device` is what the device has flushed already.
    pub fn new(on_device: Progress) -> Self {
        Self { committed: Cell::new(on_device), durable: Cell::new(on_device), ..Self::default() }
    }

    pub fn durable(&self) -> Progress {
        self.durable.get()
    }

    pub fn wake(&self) {
        self.work.notify();
    }

    /// Returns once no write or flush is waited for.
    pub async fn stop(&self) {
        self.closed.set(true);
        self.wake();
        drop((self.running.lock().await, self.flushing.lock().await));
    }

    pub async fn run(&self, flash: &Flash) {
        let _running = self.running.lock().await;
        let commit_is_due = || {
            self.wanted_version.get() > self.committed.get().version
                || flash.log.borrow().open_summaries() > MAX_OPEN_SUMMARIES
        };
        loop {
            let has_data = || !flash.log.borrow().runs().is_empty();
            self.work.wait_until(|| self.closed.get() || has_data() || commit_is_due()).await;
            if self.closed.get() || flash.has_failed() {
                return;
            }
            if let Err(error) = self.write_batch(flash, commit_is_due()).await {
                flash.disk.stats.cache_errors.add(1);
                return flash.fail(&error);
            }
            flash.progressed.notify();
        }
    }

    /// Data and summaries go out together. An entry whose data a crash lost fails its checksum.
    async fn write_batch(&self, flash: &Flash, commit: bool) -> io::Result<()> {
        let runs: Vec<(u64, Rc<Buffer>, usize)> = (flash.log.borrow().runs().iter())
            .map(|run| {
                (flash.layout.slot_offset(run.first_slot), run.buffer.clone(), run.blocks * BLOCK)
            })
            .collect();
        let progress = flash.log.borrow().progress();
        let pages: Vec<([u64; 2], Buffer)> =
            if commit { flash.change_log(Log::take_summary_pages) } else { Vec::new() };
        let data_bytes: usize = runs.iter().map(|run| run.2).sum();
        let summary_bytes: usize = pages.iter().map(|(_, pages)| 2 * pages.length_bytes()).sum();
        flash.disk.stats.flash_written_bytes.add((data_bytes + summary_bytes) as u64);

        let summaries = pages.into_iter().flat_map(|(offsets, pages)| {
            let (length_bytes, pages) = (pages.length_bytes(), Rc::new(pages));
            offsets.map(|offset_bytes| (offset_bytes, pages.clone(), length_bytes))
        });
        let write = async |(offset_bytes, buffer, length_bytes): (u64, Rc<Buffer>, usize)| {
            let written = flash.retrying.write(offset_bytes, buffer, 0..length_bytes).await;
            written.inspect_err(|_| {
                let bytes = offset_bytes..offset_bytes + length_bytes as u64;
                flash.suspects.note(flash.layout.segment_at(offset_bytes), bytes);
            })
        };
        let written = join_all(runs.iter().cloned().chain(summaries).map(write)).await;
        // After a failure the runs stay, so that their dirty data can still reach the disk.
        written.into_iter().collect::<io::Result<()>>()?;
        flash.change_log(|log| log.release_runs(runs.len()));
        if commit {
            self.committed.set(progress);
        }
        Ok(())
    }

    async fn commit_version(&self, flash: &Flash, version: u64) -> io::Result<()> {
        self.wanted_version.set(self.wanted_version.get().max(version));
        flash.appended();
        let committed = || self.committed.get().version >= version;
        flash.progressed.wait_until(|| committed() || flash.has_failed()).await;
        if flash.has_failed() { Err(cache_failed()) } else { Ok(()) }
    }

    /// Returns once everything so far would survive the daemon's death.
    pub async fn commit(&self, flash: &Flash) -> io::Result<()> {
        let version = flash.log.borrow().version();
        self.commit_version(flash, version).await
    }

    pub async fn sync_version(&self, flash: &Flash, version: u64) -> io::Result<()> {
        let is_durable = || self.durable.get().version >= version;
        if is_durable() {
            return Ok(());
        }
        self.commit_version(flash, version).await?;
        let _turn = self.flushing.lock().await;
        if is_durable() {
            return Ok(());
        }
        let progress = self.committed.get();
        // A flush is never tried again: the second may succeed although the data is gone.
        if !flash.has_failed()
            && let Err(error) = flash.device.flush().await
        {
            flash.disk.stats.cache_errors.add(1);
            flash.fail(&error);
        }
        if flash.has_failed() {
            return Err(cache_failed());
        }
        self.durable.set(progress);
        flash.change_log(|log| log.mark_durable(progress));
        Ok(())
    }

    /// Returns once everything so far would survive a power cut.
    pub async fn sync(&self, flash: &Flash) -> io::Result<()> {
        let version = flash.log.borrow().version();
        self.sync_version(flash, version).await
    }
}
