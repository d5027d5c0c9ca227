//! Writes the log to the device in batches, so that all who wait share one commit and one flush.

use std::cell::{Cell, RefCell};
use std::io;
use std::rc::Rc;

use futures_util::future::join_all;
use tokio::sync::Mutex;

use super::Flash;
use super::anchor::Opener;
use super::index::Cached;
use super::log::Progress;
use super::primer::Primer;
use crate::device::Device;
use crate::device::buffer::{BLOCK, Buffer};
use crate::engine::format::layout::SECTORS_PER_PAGE;
use crate::engine::format::metadata::SECTOR;
use crate::runtime::event::Event;

/// Summaries that nobody waits for are written once this many have gathered.
const MAX_OPEN_SUMMARIES: usize = 16;
/// Beyond half of this many blocks that wait for their repair, a scrub waits. Beyond all, a client's
/// read leaves its bad copy to the scrub that follows.
const MAX_REWRITES: usize = 512;

/// How many copies of the entries somebody waits for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Copies {
    /// A commit page will do. That is enough for a client's own write.
    One,
    /// Both copies of the summary. Cleaning and the reuse of a segment rest on these.
    Two,
}

/// How far the log has got, for each of `Copies`.
type Reached = [Progress; 2];

#[derive(Default)]
pub struct Writer {
    work: Event,
    wanted_versions: Cell<[u64; 2]>,
    /// What a killed daemon would leave, and what a power cut would.
    written: Cell<Reached>,
    flushed: Cell<Reached>,
    flushing: Mutex<()>,
    opener: Opener,
    primer: Primer,
    /// Blocks that are bad on one member. Only here can their writes not meet a reuse of their slots.
    rewrites: RefCell<Vec<(Cached, Rc<Buffer>)>>,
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
        let reached = Cell::new([on_device; 2]);
        Self { written: reached.clone(), flushed: reached, ..Self::default() }
    }

    pub fn committed(&self) -> Progress {
        self.written.get()[Copies::One as usize]
    }

    /// What is on stable storage, if only in a commit page.
    pub fn flushed(&self) -> Progress {
        self.flushed.get()[Copies::One as usize]
    }

    /// What is on stable storage in both copies of the summaries.
    pub fn durable(&self) -> Progress {
        self.flushed.get()[Copies::Two as usize]
    }

    pub fn wake(&self) {
        self.work.notify();
    }

    pub fn takes_rewrites(&self) -> bool {
        self.rewrites.borrow().len() < MAX_REWRITES / 2
    }

    pub fn rewrite(&self, cached: &Cached, data: Rc<Buffer>) {
        let mut rewrites = self.rewrites.borrow_mut();
        if rewrites.len() < MAX_REWRITES {
            rewrites.push((*cached, data));
            self.wake();
        }
    }

    /// Returns once no write or flush is waited for.
    pub async fn stop(&self) {
        self.closed.set(true);
        self.wake();
        drop((self.running.lock().await, self.flushing.lock().await));
    }

    fn due_commit(&self, flash: &Flash) -> Option<Copies> {
        let is_due = |copies: Copies| {
            self.wanted_versions.get()[copies as usize]
                > self.written.get()[copies as usize].version
        };
        match is_due(Copies::Two) || flash.log.borrow().open_segments().len() > MAX_OPEN_SUMMARIES {
            true => Some(Copies::Two),
            false => is_due(Copies::One).then_some(Copies::One),
        }
    }

    pub async fn run(&self, flash: &Flash) {
        let _running = self.running.lock().await;
        let has_work = || {
            !flash.log.borrow().runs().is_empty()
                || self.due_commit(flash).is_some()
                || !self.rewrites.borrow().is_empty()
        };
        loop {
            self.work.wait_until(|| self.closed.get() || has_work()).await;
            if self.closed.get() || flash.has_failed() {
                return;
            }
            if let Err(error) = self.write_batch(flash, self.due_commit(flash)).await {
                flash.disk.stats.cache_errors.add(1);
                return flash.fail(&error);
            }
            flash.progressed.notify();
        }
    }

    /// The parts of the summaries that a commit has to write. There are none if it gets a page.
    fn prepare_commit(&self, flash: &Flash, copies: Copies) -> Vec<([u64; 2], Buffer)> {
        flash.change_log(|log| {
            // Recovery looks for pages only in a log that may be dirty.
            let has_dirty_data = log.dirty_end_position() > self.committed().end_position;
            if copies == Copies::One && has_dirty_data && log.append_commit_page(&*flash.device) {
                return Vec::new();
            }
            // A discard's commit has no data, and must not cost more than one that has.
            let is_small = copies == Copies::One && log.runs().is_empty();
            let device_sectors = flash.device.sector_bytes() as usize / SECTOR;
            log.take_summaries(if is_small { device_sectors } else { SECTORS_PER_PAGE })
        })
    }

    /// Data and entries go out together. An entry whose data a crash lost fails its checksum.
    async fn write_batch(&self, flash: &Flash, commit: Option<Copies>) -> io::Result<()> {
        while let Some(segment) = commit.and_then(|_| self.opener.next_segment(flash)) {
            Box::pin(self.opener.prepare(flash, segment)).await?;
        }
        flash.disk.check_running()?;
        let summaries = commit.map(|it| self.prepare_commit(flash, it)).unwrap_or_default();
        let runs: Vec<(u64, Rc<Buffer>, usize)> = (flash.log.borrow().runs().iter())
            .map(|run| {
                (flash.layout.slot_offset(run.first_slot), run.buffer.clone(), run.blocks * BLOCK)
            })
            .collect();
        let (progress, has_summaries) = (flash.log.borrow().progress(), !summaries.is_empty());
        let data_bytes: usize = runs.iter().map(|run| run.2).sum();
        let summary_bytes: usize = summaries.iter().map(|(_, it)| 2 * it.length_bytes()).sum();
        // Priming is worth its wear only for clients that flush.
        let is_flushed_often = commit == Some(Copies::One) && flash.owed_marks.has_any();
        let priming = is_flushed_often.then(|| self.primer.next_write(flash)).flatten();
        let primed_bytes = priming.as_ref().map_or(0, |it| it.2);
        let rewrites = self.rewrites.take().into_iter().filter(|it| !flash.is_evicted(&it.0));
        let rewrites: Vec<(u64, Rc<Buffer>, usize)> =
            rewrites.map(|(it, data)| (flash.layout.slot_offset(it.slot), data, BLOCK)).collect();
        let written_bytes = data_bytes + summary_bytes + primed_bytes + rewrites.len() * BLOCK;
        flash.disk.count_flash_writes(written_bytes as u64);

        let summaries = summaries.into_iter().flat_map(|(offsets, part)| {
            let (length_bytes, part) = (part.length_bytes(), Rc::new(part));
            offsets.map(|offset_bytes| (offset_bytes, part.clone(), length_bytes))
        });
        let write = async |(offset_bytes, buffer, length_bytes): (u64, Rc<Buffer>, usize)| {
            let written = flash.retrying.write(offset_bytes, buffer, 0..length_bytes).await;
            written.inspect_err(|_| {
                let start = offset_bytes / BLOCK as u64 * BLOCK as u64;
                let bytes = start..offset_bytes + length_bytes as u64;
                flash.suspects.note(flash.layout.segment_at(offset_bytes), bytes);
            })
        };
        let written = join_all(
            runs.iter().cloned().chain(summaries).chain(priming).chain(rewrites).map(write),
        )
        .await;
        // After a failure the runs stay, so that their dirty data can still reach the disk.
        written.into_iter().collect::<io::Result<()>>()?;
        flash.change_log(|log| log.release_runs(runs.len()));
        flash.count_staged_runs();
        if let Some(copies) = commit {
            let has_both = has_summaries || copies == Copies::Two;
            self.written.update(|[_, both]| [progress, if has_both { progress } else { both }]);
        }
        Ok(())
    }

    async fn write_version(&self, flash: &Flash, version: u64, copies: Copies) -> io::Result<()> {
        let mut wanted = self.wanted_versions.get();
        wanted[copies as usize] = wanted[copies as usize].max(version);
        self.wanted_versions.set(wanted);
        flash.appended();
        let is_written = || self.written.get()[copies as usize].version >= version;
        flash.progressed.wait_until(|| is_written() || flash.has_failed()).await;
        if flash.has_failed() { Err(cache_failed()) } else { Ok(()) }
    }

    /// Returns once the log up to this version would survive the daemon's death.
    pub async fn commit_version(&self, flash: &Flash, version: u64) -> io::Result<()> {
        self.write_version(flash, version, Copies::One).await
    }

    /// Flushes what has been written, unless another's flush meanwhile makes `is_done` true.
    pub async fn flush_unless(&self, flash: &Flash, is_done: impl Fn() -> bool) -> io::Result<()> {
        if is_done() {
            return Ok(());
        }
        let _turn = self.flushing.lock().await;
        if is_done() {
            return Ok(());
        }
        let written = self.written.get();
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
        let before = self.flushed.replace(written);
        flash.change_log(|log| log.mark_durable(self.flushed()));
        // The anchor may be due.
        let segment_of = |it: Reached| {
            it[Copies::Two as usize].end_entry / u64::from(flash.layout.segment_entries)
        };
        if segment_of(written) != segment_of(before) {
            flash.changed.notify();
        }
        Ok(())
    }

    pub async fn sync_version(&self, flash: &Flash, version: u64) -> io::Result<()> {
        let is_durable = || self.durable().version >= version;
        if !is_durable() {
            self.write_version(flash, version, Copies::Two).await?;
        }
        self.flush_unless(flash, is_durable).await
    }

    /// Returns once everything so far would survive a power cut, and the loss of one copy.
    pub async fn sync(&self, flash: &Flash) -> io::Result<()> {
        let version = flash.log.borrow().version();
        self.sync_version(flash, version).await
    }
}
