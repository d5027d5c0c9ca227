//! Starts and stops a disk's flash tier.

use std::cell::{Cell, RefCell};
use std::io;
use std::rc::Rc;
use std::sync::Arc;

use tokio::sync::Mutex;

use super::append::MAX_RUNS;
use super::log::{Log, Progress};
use super::recovery::Recovered;
use super::suspects::Suspects;
use super::verifier::Verifier;
use super::writer::Writer;
use super::{Flash, NoteStaleness, anchor, loader, scrubber};
use crate::device::Device;
use crate::device::retry::Retrying;
use crate::engine::disk::Disk;
use crate::engine::format::catalog::CatalogEntry;
use crate::engine::format::layout::{Format, Layout};
use crate::engine::format::pool::Pool;
use crate::engine::settings::Settings;
use crate::engine::working::{Work, WorkingMemory};

pub struct FlashSetup {
    pub device: Rc<dyn Device>,
    pub layout: Layout,
    pub pool: Arc<Pool>,
    /// With the record that the device has for this run.
    pub entry: CatalogEntry,
    /// The record's log, once it is repaired. `None` starts an empty one.
    pub log: Option<Recovered>,
    pub note_staleness: NoteStaleness,
    /// The cache is too large for a start to scan.
    pub keeps_trail: bool,
    pub loading_pause_ns: u64,
}

/// What is left of a volume that has stopped.
pub struct Stopped {
    /// Whether every acknowledged write is on stable storage.
    pub flushed: io::Result<()>,
    /// The disk has answered everything, so that no write of the daemon's can change it later.
    pub is_at_rest: bool,
    pub entry: Option<CatalogEntry>,
    /// The log's end, if the cache and the disk agree on stable storage.
    pub end_entry: Option<u64>,
}

/// What a log that has failed still holds of its cache.
#[derive(Default)]
pub struct Remains {
    pub entry: CatalogEntry,
    /// Its spares too. They are free once the record no longer names the log.
    pub segments: Vec<u32>,
    pub suspects: Suspects,
}

impl Flash {
    pub fn new(
        disk: Rc<Disk>,
        setup: FlashSetup,
        settings: Settings,
        memory: &Arc<WorkingMemory>,
    ) -> Rc<Self> {
        let FlashSetup {
            device,
            layout,
            pool,
            entry,
            log,
            note_staleness,
            keeps_trail,
            loading_pause_ns,
        } = setup;
        let keeps_trail = keeps_trail && layout.format >= Format::Two;
        let CatalogEntry { number, record, marks, .. } = entry;
        let fresh = || (Log::new(layout, record.log_id), Default::default());
        let (log, unverified) = log.map_or_else(fresh, |it| (it.log, it.unverified));
        // The device has the entries, but not yet the marks that recovery raised.
        let durable_position = marks.durable_position.min(log.end_position());
        let (on_device, session) =
            (Progress { durable_position, ..log.progress() }, record.session);
        let is_stamped = record.stamp.is_some();
        let flash = Rc::new(Self {
            retrying: Retrying::new(device.clone(), &disk.runtime),
            has_failed: Cell::new(false),
            is_retired: Cell::new(false),
            suspects: Suspects::default(),
            listed_version: Cell::new(0),
            dead_until_ns: Cell::new(0),
            disk,
            device,
            layout,
            pool,
            note_staleness,
            verifier: Verifier::new(unverified),
            record_number: number,
            may_be_dirty: Cell::new(record.may_be_dirty),
            record: Mutex::new(record),
            staleness: Cell::new(None),
            log: RefCell::new(log),
            settings: Cell::new(settings),
            indexable_segments: Cell::new(u32::MAX),
            writer: Writer::new(on_device),
            owed_marks: Default::default(),
            cleaner: Default::default(),
            zeroing: Mutex::new(()),
            filler: Default::default(),
            ages: Default::default(),
            mover: Default::default(),
            activity: Default::default(),
            admitting: memory.allowance(Work::Admissions),
            staging: memory.allowance(Work::Staging),
            cleaning: memory.allowance(Work::Cleaning),
            most_runs: Cell::new(MAX_RUNS),
            reclaimer: Default::default(),
            read_errors_in_a_row: Cell::new(0),
            stopping: Cell::new(false),
            background_tasks: Cell::new(0),
            progressed: Default::default(),
            changed: Default::default(),
        });
        flash.activity.stamped.set(is_stamped);
        flash
            .change_log(|log| log.start_session(session, keeps_trail, flash.disk.size_bytes.get()));
        flash.start();
        flash.spawn_background(async move |flash| loader::run(flash, loading_pause_ns).await);
        if keeps_trail {
            flash.spawn_background(anchor::run);
        }
        flash
    }

    fn start(self: &Rc<Self>) {
        self.cleaner.limit.ease_from_here(self);
        self.reclaimer.take_spares(self);
        self.publish_troubles(true);
        self.publish();
        let flash = self.clone();
        self.disk.runtime.spawn(async move { flash.writer.run(&flash).await });
        self.spawn_background(async |flash| flash.reclaimer.run(flash).await);
        self.spawn_background(async |flash| flash.cleaner.run(flash).await);
        self.spawn_background(async |flash| flash.verifier.run(flash).await);
        self.spawn_background(async |flash| flash.run_fill().await);
        self.spawn_background(scrubber::run);
        self.spawn_background(async |flash| flash.run_trust_checkpoints().await);
        self.spawn_background(async |flash| flash.run_dirty_checkpoints().await);
        self.spawn_background(async |flash| flash.run_marks().await);
        self.spawn_background(async |flash| flash.run_stream_flushes().await);
        self.spawn_background(async |flash| flash.run_stamps().await);
    }

    pub(super) fn spawn_background(self: &Rc<Self>, task: impl AsyncFnOnce(&Self) + 'static) {
        let flash = self.clone();
        flash.background_tasks.set(flash.background_tasks.get() + 1);
        self.disk.runtime.spawn(async move {
            task(&flash).await;
            flash.background_tasks.set(flash.background_tasks.get() - 1);
            flash.changed.notify();
        });
    }

    async fn stop_background_tasks(&self) {
        self.progressed.wait_until(|| self.admitting.held_bytes() == 0).await;
        self.stopping.set(true);
        self.notify_all();
        self.changed.wait_until(|| self.background_tasks.get() == 0).await;
    }

    pub async fn close(&self) -> Stopped {
        let on_flash = self.secure_dirty_data().await;
        self.stop_background_tasks().await;
        let on_disk = self.disk.flush_at_end().await;
        // After a failed flush, the disk may show bytes that it will not keep.
        let is_at_rest = matches!(on_disk, Ok(true));
        let is_sound = is_at_rest && self.disk.flush_failures.get() == 0;
        // Failure here only makes the next start like one after a crash.
        let is_settled = is_sound && self.settle().await.is_ok();
        let end_entry = is_settled.then(|| self.log.borrow().progress().end_entry);
        let flushed = on_flash.and(on_disk.map(drop));
        Stopped { flushed, is_at_rest, entry: Some(self.end().await), end_entry }
    }

    async fn settle(&self) -> io::Result<()> {
        self.advance_cleaned_mark().await;
        self.trust_clean_data().await?;
        self.writer.sync(self).await?;
        self.clear_dirty_flag().await
    }

    /// For a log that is about to be forgotten. A failed one keeps its segments out of use.
    pub async fn abandon(&self) -> CatalogEntry {
        self.stop_background_tasks().await;
        let entry = self.end().await;
        if self.has_failed() { CatalogEntry { segments: Vec::new(), ..entry } } else { entry }
    }

    /// Returns once the log has failed, has no dirty data and has ended its background tasks, or
    /// false if it is stopped first.
    pub async fn until_spent(&self) -> bool {
        let is_spent = || self.has_failed.get() && self.log.borrow().dirty_slots() == 0;
        if !self.wait_for(is_spent).await {
            return false;
        }
        self.stop_background_tasks().await;
        true
    }

    /// Ends a log that is spent, once it is on record that the disk goes on without it.
    pub async fn retire(&self) -> io::Result<Remains> {
        self.mark_outdated().await?;
        self.is_retired.set(true);
        let mut entry = self.end().await;
        let stats = &self.disk.stats;
        for gauge in [
            &stats.cached_bytes,
            &stats.unverified_bytes,
            &stats.unloaded_bytes,
            &stats.index_bytes,
            &stats.held_bytes,
            &stats.spare_bytes,
            &stats.fills,
        ] {
            gauge.set(0);
        }
        let mut segments = entry.segment_numbers();
        entry.segments.clear();
        segments.extend(self.log.borrow().spares().iter().chain(&self.reclaimer.evicted.take()));
        Ok(Remains { entry, segments, suspects: self.suspects.take() })
    }

    async fn end(&self) -> CatalogEntry {
        // Nothing may still be on its way to a segment that another disk is about to get.
        let _ = self.writer.sync(self).await;
        self.writer.stop().await;
        let record = self.record.lock().await.clone();
        let log = self.log.borrow();
        if !self.has_failed() {
            self.pool.give(log.spares().iter().copied());
        }
        let segments = log.chain().iter().copied().collect();
        CatalogEntry { number: self.record_number, record, marks: log.marks(), segments }
    }
}
