//! A disk while it is served: changes of mode, drains, and its stop.

use std::cell::{Cell, OnceCell, RefCell};
use std::pin::pin;
use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;

use anyhow::{Result, anyhow, ensure};
use futures_util::future::{Either, select};
use tokio::sync::Mutex;

use super::Local;
use super::cache_call::CacheCall;
use super::change::fingerprint;
use super::decision::LogPlan;
use super::export::{Export, Offer};
use super::identity::Identity;
use super::markers::{Markers, Standing};
use super::request::{AttachRequest, DiskKind};
use super::rest::{IdleStamp, Rest};
use super::state::Event;
use crate::device::Device;
use crate::device::retry::PASSING_NS;
use crate::device::watchdog::Watchdog;
use crate::engine::flash::setup::Remains;
use crate::engine::format::catalog::CatalogEntry;
use crate::engine::format::record::{Closed, Record};
use crate::engine::health::Fault;
use crate::engine::settings::{Mode, Settings};
use crate::engine::volume::Volume;
use crate::units::{SECOND_NS, format_size};

/// How often a disk that has left write-back mode is asked whether it is complete.
const COMPLETION_POLL_NS: u64 = SECOND_NS;

pub struct AttachedDisk<S> {
    pub volume: Rc<Volume>,
    pub(super) offer: RefCell<Offer>,
    /// What became of the log that the attach found.
    pub log_plan: LogPlan,
    /// Hears when the disk takes a part of the cache after its attach.
    pub on_cache_return: OnceCell<Box<dyn Fn()>>,
    pub(super) local: Rc<Local<S>>,
    pub(super) markers: Rc<Markers>,
    pub(super) exports: Vec<Rc<dyn Export>>,
    pub(super) kind: DiskKind,
    pub(super) identity: Identity,
    pub(super) device: Rc<dyn Device>,
    pub(super) watchdog: Rc<Watchdog>,
    /// What it holds of the cache while it has no log.
    pub(super) remains: RefCell<Option<Remains>>,
    pub(super) cache_call: Rc<CacheCall>,
    /// The mode that the operator has asked for, which the cache may not allow for now.
    pub(super) wanted_mode: Cell<Mode>,
    settings: Cell<Settings>,
    /// How often write-back mode has been entered.
    write_back_turns: Cell<u64>,
    /// Held for each change of mode, of the exports or of the notes, but never during a drain.
    /// It is false once the volume has ended.
    pub(super) is_running: Mutex<bool>,
    pub(super) has_ended: Cell<bool>,
}

pub(super) struct ShutDown {
    pub flushed: std::io::Result<()>,
    pub entry: Option<CatalogEntry>,
    /// Present if the disk and its log have all that clients have seen.
    rest: Option<Rest>,
}

impl<S: Clone + 'static> AttachedDisk<S> {
    pub(super) fn new(
        local: Rc<Local<S>>,
        request: &AttachRequest,
        markers: Rc<Markers>,
        volume: Rc<Volume>,
        offer: Offer,
        settings: Settings,
        log_plan: LogPlan,
    ) -> Rc<Self> {
        let disk = Rc::new(Self {
            volume,
            offer: RefCell::new(offer),
            cache_call: Rc::default(),
            wanted_mode: Cell::new(settings.mode),
            log_plan,
            local,
            markers,
            exports: request.exports.clone(),
            kind: request.kind,
            identity: request.identity.clone(),
            device: request.device.clone(),
            watchdog: request.watchdog.clone(),
            remains: RefCell::default(),
            on_cache_return: OnceCell::new(),
            settings: Cell::new(settings),
            write_back_turns: Cell::new(0),
            is_running: Mutex::new(true),
            has_ended: Cell::new(false),
        });
        if let Some(problem) =
            disk.local.shared.missing_cache().filter(|_| !disk.volume.has_flash())
        {
            disk.volume.health().set(Fault::CacheMissing, true);
            disk.volume.health().set_cache_problem(&problem);
        }
        if disk.markers.notes.write_back.exists() || disk.volume.health().has_dirty_data() {
            disk.note_when_complete();
        }
        disk
    }

    /// For a disk that has no record in a cache, where its stamp would be kept.
    pub(super) fn keep_idle_stamp(self: &Rc<Self>, note: Box<dyn Fn(Option<Rest>)>) {
        let (disk, stamp) = (Rc::downgrade(self), IdleStamp::start(&self.volume, note));
        let volume =
            move || disk.upgrade().filter(|it| !it.has_ended()).map(|it| it.volume.clone());
        self.local.runtime.spawn(stamp.keep(self.local.runtime.clone(), volume));
    }

    /// From its publication on, a hang of the disk shows.
    pub(super) fn report_hangs(&self) {
        let (name, health) = (self.volume.name().to_owned(), self.volume.health().clone());
        self.watchdog.on_hang(Box::new(move |is_hung| {
            health.set(Fault::DiskHung, is_hung);
            match is_hung {
                true => tracing::error!("{name}: the disk does not answer, so its requests wait"),
                false => tracing::info!("{name}: the disk answers again"),
            }
        }));
    }

    /// Fails the disk's operations once it has hung, so that `work` ends. The disk is never used again.
    pub(super) async fn giving_up_if_hung<T>(&self, work: impl Future<Output = T>) -> T {
        let hung = self.watchdog.silent_for(self.watchdog.timeout_ns, || true);
        match select(pin!(work), pin!(hung)).await {
            Either::Left((result, _)) => result,
            Either::Right((_, work)) => {
                tracing::error!(
                    "{}: giving up on the disk, which does not answer",
                    self.volume.name()
                );
                self.volume.health().set(Fault::DiskHung, true);
                self.volume.note_given_up();
                self.watchdog.give_up();
                work.await
            }
        }
    }

    pub fn mode(&self) -> Mode {
        self.settings.get().mode
    }

    pub fn wanted_mode(&self) -> Mode {
        self.wanted_mode.get()
    }

    pub fn offer(&self) -> Offer {
        self.offer.borrow().clone()
    }

    /// Whether it has been detached or stopped, and nothing of that is still under way.
    pub fn has_ended(&self) -> bool {
        self.has_ended.get()
    }

    /// Takes everything but the mode, which only `set_mode` changes.
    pub fn apply(&self, settings: Settings) {
        self.settings.set(Settings { mode: self.mode(), ..settings });
        self.volume.apply(self.settings.get());
    }

    /// After leaving write-back mode, the disk is complete only once it has been drained.
    pub async fn set_mode(self: &Rc<Self>, mode: Mode) -> Result<()> {
        let (is_running, name) = (self.is_running.lock().await, self.volume.name());
        ensure!(*is_running, "{name} is no longer served");
        self.local.shared.check_mode(mode)?;
        self.local.shared.check_mode_of(name, &*self.device, mode)?;
        self.enter_mode(self.local.shared.possible_mode(mode)).await?;
        self.wanted_mode.set(mode);
        Ok(())
    }

    /// The caller holds `is_running`.
    pub(super) async fn enter_mode(self: &Rc<Self>, mode: Mode) -> Result<()> {
        let name = self.volume.name();
        if let (Mode::WriteBack, Some((cache, _))) = (mode, self.local.cache()) {
            // Without a log, the note comes with the next one.
            if !self.device.is_read_only() && self.volume.has_flash() {
                let added = self.markers.add_write_back(&cache.label()).await;
                added.map_err(|error| anyhow!("{name}: it gets no write-back: {error}"))?;
            }
            self.volume.health().set(Fault::StateUnwritable, false);
            self.write_back_turns.set(self.write_back_turns.get() + 1);
        }
        let was_write_back = self.mode() == Mode::WriteBack;
        self.settings.set(Settings { mode, ..self.settings.get() });
        self.apply(self.settings.get());
        if was_write_back {
            self.note_when_complete();
        }
        Ok(())
    }

    /// The cleaner drains a disk that has left write-back mode, whether or not anybody waits.
    fn note_when_complete(self: &Rc<Self>) {
        let (disk, turns) = (Rc::downgrade(self), self.write_back_turns.get());
        let runtime = self.local.runtime.clone();
        self.local.runtime.spawn(async move {
            while let Some(disk) = disk.upgrade()
                && disk.mode() != Mode::WriteBack
                && disk.write_back_turns.get() == turns
                && *disk.is_running.lock().await
                && (disk.volume.health().has_dirty_data() || disk.drain().await.is_err())
            {
                drop(disk);
                runtime.sleep(COMPLETION_POLL_NS).await;
            }
        });
    }

    pub fn check_drainable(&self) -> Result<()> {
        ensure!(
            !self.device.is_read_only() || !self.volume.health().has_dirty_data(),
            "{} is read-only, so its {} of dirty data stays in the cache; serve it writable to drain it",
            self.volume.name(),
            self.dirty_amount()
        );
        Ok(())
    }

    pub(super) fn dirty_amount(&self) -> String {
        format_size(self.volume.stats().dirty_bytes.get())
    }

    /// Returns once the disk holds all dirty data.
    pub async fn drain(&self) -> Result<()> {
        self.drain_within(PASSING_NS).await
    }

    /// Fails once it has got nowhere for `patience_ns`.
    pub(super) async fn drain_within(&self, patience_ns: u64) -> Result<()> {
        self.check_drainable()?;
        let name = self.volume.name();
        let turns = (self.mode() != Mode::WriteBack).then(|| self.write_back_turns.get());
        self.volume.drain(patience_ns).await.map_err(|error| {
            let (stats, ranges) = (self.volume.stats(), self.volume.health().troubled_ranges());
            let give_up = format!("give it up with: ringcache detach --discard-dirty {name}");
            if self.local.shared.disks.is_stopping() {
                anyhow!("{name}: the daemon is stopping; its dirty data is kept, so start it and try again")
            } else if stats.lost_bytes.is_set() {
                let amount = format_size(stats.lost_bytes.get());
                anyhow!("{name}: {amount} of dirty data is lost ({}); overwrite it, or {give_up}", ranges.lost)
            } else if stats.unreadable_bytes.is_set() {
                anyhow!(
                    "{name}: {} of dirty data cannot be read from the cache ({}); it is tried again, so wait, overwrite it, or {give_up}",
                    format_size(stats.unreadable_bytes.get()),
                    ranges.unreadable
                )
            } else if stats.unwritable_bytes.is_set() {
                anyhow!(
                    "{name}: the disk refuses {} ({}): {}; its dirty data is kept, so repair the disk and try again, or {give_up}",
                    format_size(stats.unwritable_bytes.get()),
                    ranges.unwritable,
                    error.kind()
                )
            } else {
                anyhow!("{name}: cannot drain: {error}; its dirty data is kept, so repair the disk and try again")
            }
        })?;
        let is_running = self.is_running.lock().await;
        if *is_running && turns == Some(self.write_back_turns.get()) {
            self.forget_write_back().await;
        }
        Ok(())
    }

    /// A note that stays only makes a start without this cache ask.
    pub(super) async fn forget_write_back(&self) {
        if let Err(error) = self.markers.remove_write_back().await {
            tracing::debug!("{}: {error}", self.volume.name());
        }
    }

    pub(super) async fn start_exports(&self) -> Result<()> {
        for export in &self.exports {
            export.start(&self.volume, &self.offer()).await?;
        }
        Ok(())
    }

    pub(super) async fn quiesce_exports(&self) {
        // No write may wait for a rate cap now.
        self.volume.apply(Settings { drain_bytes_per_second: None, ..self.settings.get() });
        for export in &self.exports {
            export.quiesce().await;
        }
        self.volume.finish_invalidations().await;
        self.reapply();
    }

    pub(super) fn reapply(&self) {
        self.volume.apply(self.settings.get());
    }

    /// Hangs up on all clients for good, since another host serves the disk now.
    pub async fn oust(&self) {
        if self.local.shared.disks.transition(self.volume.name(), Event::Oust).is_ok() {
            let _no_other_change = self.is_running.lock().await;
            self.quiesce_exports().await;
        }
    }

    /// Fails if an acknowledged write may not be on stable storage. `was_written_around` is asked
    /// last, whether somebody else's write may have left a stale copy in the cache.
    pub async fn stop(&self, was_written_around: impl FnOnce() -> bool) -> Result<()> {
        self.giving_up_if_hung(self.run_stop(was_written_around)).await
    }

    async fn run_stop(&self, was_written_around: impl FnOnce() -> bool) -> Result<()> {
        let name = self.volume.name();
        let is_running = self.is_running.lock().await;
        if !*is_running || self.local.shared.disks.transition(name, Event::Stop).is_err() {
            return Ok(());
        }
        drop(is_running);
        let ShutDown { flushed: stopped, rest, .. } = self.shut_down(was_written_around).await;
        if let Some((rest, history)) = rest.zip(self.exports.iter().find_map(|it| it.history()))
            && let Err(error) = self.markers.write_history(rest.encode(&history)).await
        {
            tracing::warn!("{name}: the cluster's nodes will start cold: {error}");
        }
        let _ = self.device.close().await;
        if self.kind == DiskKind::Networked && self.watchdog.late_changes.load(SeqCst) > 0 {
            tracing::warn!(
                "{name}: its server may yet make a write that it has not answered; let it close \
                 the old connection before you serve the disk again"
            );
        }
        if self.volume.health().has_dirty_data() {
            tracing::warn!(
                "{name}: {} of dirty data stays in the cache; use the disk only through ringcache until it is drained",
                self.dirty_amount()
            );
        }
        stopped.map_err(|error| {
            anyhow!(
                "{name}: recent writes may be lost: {error}; check the devices and the filesystem"
            )
        })
    }

    /// Ends the volume, and leaves the cache ready for a warm start.
    pub(super) async fn shut_down(&self, was_written_around: impl FnOnce() -> bool) -> ShutDown {
        let mut is_running = self.is_running.lock().await;
        *is_running = false;
        for export in &self.exports {
            if let Err(error) = export.withdraw(false).await {
                tracing::warn!("{error}; its requests wait until ringcache serves the disk again");
            }
        }
        self.quiesce_exports().await;
        let closed = self.volume.close().await;
        let (mut entry, is_flushed) = (closed.entry, closed.flushed.is_ok());
        let size_bytes = self.volume.size_bytes();
        let stamp = if closed.is_at_rest { self.volume.stamp().await.ok() } else { None };
        let is_stale = was_written_around();
        let noted = self.markers.last_use().await.map(|last| last.generation);
        let mut generation = None;
        // A copy of the cache that was made while it ran must not pass for it.
        if let (Some((cache, device)), Some(entry)) = (self.local.cache(), &mut entry)
            && ![Fault::CacheFailed, Fault::Halted].iter().any(|&it| self.volume.health().has(it))
        {
            let record = &mut entry.record;
            if let Some((end_entry, stamp)) = closed.end_entry.zip(stamp)
                && let Ok(fingerprint) = fingerprint(&*self.device, size_bytes).await
            {
                (record.closed, record.stamp) =
                    (Some(Closed { end_entry, fingerprint }), Some(stamp));
            }
            // The note must be there before a record can name it.
            if self.kind != DiskKind::RemoteCopy
                && self.markers.update_last_use(|_| {}).await.is_ok()
            {
                let next = self.local.generation_after(record.generation.number);
                (record.generation, record.noted_id) = (next, noted.map_or(0, |it| it.id));
            }
            *record = Record { outdated: record.outdated || is_stale, ..record.clone() };
            let written = record.write(&*device, &cache.layout, entry.number).await;
            generation = written.is_ok().then_some(record.generation);
        }
        if self.kind != DiskKind::RemoteCopy {
            let has_epoch = self.exports.iter().any(|export| export.uses_epoch());
            let fingerprint = match entry.as_ref().and_then(|it| it.record.closed) {
                _ if !has_epoch || !is_flushed || stamp.is_none() => None,
                Some(closed) => Some(closed.fingerprint),
                None => fingerprint(&*self.device, size_bytes).await.ok(),
            };
            // Failure here only makes the next start like one after a crash.
            let _ = (self.markers.update_last_use(|last| {
                last.generation = generation.unwrap_or(last.generation);
                last.open_in_boot = last.open_in_boot.filter(|_| !is_flushed);
                last.stamp = stamp.filter(|_| is_flushed);
                last.size_bytes = last.stamp.map(|_| size_bytes);
                last.fingerprint = fingerprint;
                if is_stale && last.standing == Standing::Current {
                    last.standing = Standing::Outdated;
                }
            }))
            .await;
        }
        if !self.volume.health().has_dirty_data() {
            self.forget_write_back().await;
        }
        self.has_ended.set(true);
        let is_whole = is_flushed && !is_stale && generation.is_some() == entry.is_some();
        let rest = stamp.filter(|_| is_whole).map(|stamp| Rest { stamp, generation, size_bytes });
        ShutDown { flushed: closed.flushed, entry, rest }
    }
}
