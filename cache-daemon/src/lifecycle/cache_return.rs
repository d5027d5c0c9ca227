//! Gives a served disk its cache back: one that has failed, or one that was missing at its attach.
//!
//! The old log ends once the disk has all its dirty data and that is on record. The new one starts
//! empty, so the daemon may die at any step and nothing stale can be found.

use std::io;
use std::rc::{Rc, Weak};

use anyhow::{Result, anyhow, ensure};

use super::attached::AttachedDisk;
use super::cache::{Taken, cache_fails, dirty_bytes};
use super::evidence::Lineage;
use super::identity::{Candidate, is_replaceable};
use super::manager::CacheView;
use super::markers::{LastUse, Markers, Note, Standing};
use super::request::DiskKind;
use crate::device::retry::answers;
use crate::engine::flash::Staleness;
use crate::engine::flash::recovery::Recovered;
use crate::engine::flash::setup::{FlashSetup, Remains};
use crate::engine::format::catalog::CatalogEntry;
use crate::engine::format::record::Record;
use crate::engine::health::Fault;
use crate::engine::settings::{Mode, StartLimits};
use crate::runtime::back_off::BackOff;
use crate::units::SECOND_NS;

/// Between tries of a cache that does not work.
const PAUSES_NS: std::ops::Range<u64> = SECOND_NS..8 * SECOND_NS;
/// Before the first try. It grows for a cache that fails again soon after each return.
const PROBATION_NS: std::ops::Range<u64> = SECOND_NS..600 * SECOND_NS;
/// How long new requests are held up for those in flight, so that none misses the new log.
const PAUSE_PATIENCE_NS: u64 = 2 * SECOND_NS;

pub(super) fn flash_setup(
    CacheView { cache, device, .. }: CacheView,
    entry: CatalogEntry,
    log: Option<Recovered>,
    markers: &Rc<Markers>,
    limits: StartLimits,
) -> FlashSetup {
    let markers = markers.clone();
    let note_staleness = Box::new(move |it| Box::pin(note_staleness(markers.clone(), it)) as _);
    FlashSetup {
        device,
        layout: cache.layout,
        pool: cache.pool.clone(),
        entry,
        log,
        note_staleness,
        keeps_trail: cache.roster.extent().segments() > limits.scanned_segments,
        loading_pause_ns: limits.loading_pause_ns,
    }
}

/// For a log that its cache device could not keep up to date.
async fn note_staleness(markers: Rc<Markers>, staleness: Staleness) -> io::Result<()> {
    let noted = markers.update_last_use(|last| {
        if last.standing != Standing::Obsolete {
            let is_obsolete = staleness == Staleness::Obsolete;
            last.standing = if is_obsolete { Standing::Obsolete } else { Standing::Outdated };
        }
    });
    noted.await.map_err(|error| {
        tracing::error!("cannot note the cache's failure: {error}");
        io::Error::other(error)
    })
}

/// Runs for as long as the disk is served.
pub(super) async fn keep_cached<S: Clone + 'static>(disk: Weak<AttachedDisk<S>>) -> Option<()> {
    let (runtime, call) =
        disk.upgrade().map(|it| (it.local.runtime.clone(), it.cache_call.clone()))?;
    let mut probation = BackOff::new(PROBATION_NS);
    loop {
        let (spent, returned_ns) =
            (disk.upgrade()?.volume.until_flash_is_spent(), runtime.now_ns());
        spent.await.then_some(())?;
        if runtime.now_ns() > returned_ns + PROBATION_NS.end {
            probation.reset();
        }
        let (mut pause_ns, mut pauses) = (probation.next_ns(), BackOff::new(PAUSES_NS));
        while !disk.upgrade()?.try_cache(pause_ns > 0).await? {
            let shared = disk.upgrade()?.local.shared.clone();
            let probation_ns = std::mem::take(&mut pause_ns).saturating_sub(PAUSES_NS.start);
            let pause_ns = match shared.cache() {
                Some(_) => Some(probation_ns + pauses.next_ns()),
                None => shared.expects_cache().then_some(PAUSES_NS.start),
            };
            call.pause(&runtime, pause_ns).await;
        }
    }
}

impl<S: Clone + 'static> AttachedDisk<S> {
    /// Returns whether the disk has a log again, and `None` once it is no longer served. While a
    /// pause is due, it only lets go of the old log.
    async fn try_cache(&self, is_pause_due: bool) -> Option<bool> {
        let (name, health) = (self.volume.name(), self.volume.health());
        let is_running = self.is_running.lock().await;
        (*is_running && !health.has(Fault::Halted)).then_some(())?;
        if self.retire_log().await.is_err() || is_pause_due {
            return Some(false);
        }
        self.local.renew_view();
        drop(is_running);
        // A cache that is still silent must hold up no command.
        let Some(view) = self.local.view() else {
            health.set_cache_problem(&self.local.shared.missing_cache().unwrap_or_default());
            return Some(false);
        };
        if view.cache.is_leaving() || health.has(Fault::DiskHung) || !answers(&*view.device).await {
            return Some(false);
        }
        let is_running = self.is_running.lock().await;
        is_running.then_some(())?;
        if view.cache.is_leaving() || self.local.view().is_none() {
            return Some(false);
        }
        let started = self.start_log(view).await;
        match &started {
            Ok(()) => tracing::info!("{name}: the cache is back in service, and starts empty"),
            Err(error) if health.set_cache_problem(&error.to_string()) => {
                tracing::warn!("{name}: it stays uncached: {error}")
            }
            Err(_) => {}
        }
        Some(started.is_ok())
    }

    async fn retire_log(&self) -> io::Result<()> {
        if let Some(remains) = self.volume.retire_flash().await? {
            self.remains.replace(Some(remains));
            self.forget_write_back_if_obsolete().await;
        }
        Ok(())
    }

    /// Until the log is noted as obsolete, its entries on the cache still look like dirty data.
    async fn forget_write_back_if_obsolete(&self) {
        let mark = |last: &mut LastUse| last.standing = Standing::Obsolete;
        if self.kind != DiskKind::RemoteCopy && self.markers.update_last_use(mark).await.is_ok() {
            self.forget_write_back().await;
        }
    }

    /// For a disk that has had no log in this run. An old one may be forgotten only if it is clean.
    async fn take_entry(&self, view: &CacheView) -> Result<(Remains, u64)> {
        let (cache, name) = (&view.cache, self.volume.name());
        let mut notes = self.markers.notes.clone();
        notes.last_use = self.markers.last_use().await.map_or(notes.last_use, Note::Found);
        let mut others = self.local.shared.disks.identities();
        others.retain(|other| *other != self.identity);
        let candidate = Candidate { name, identity: &self.identity, others: &others };
        let Taken { entry, generation_number, .. } = cache.take(candidate, &notes)?;
        let (record, is_own) = (&entry.record, candidate.owns(&entry.record));
        let is_obsolete =
            is_own && Lineage::of(record, &notes) == Lineage::Newest(Standing::Obsolete);
        let check = async {
            let dirty = dirty_bytes(&*view.device, cache.layout, &entry).await;
            let dirty = dirty.map_err(|error| cache_fails(&cache.label().path, &error))?;
            ensure!(
                is_obsolete
                    || dirty.is_none() && (is_own || record.is_free() || is_replaceable(record)),
                "the cache has dirty data or another drive under this name; detach and attach \
                 {name} to be given the choices"
            );
            Ok(())
        };
        if let Err(error) = check.await {
            cache.put_back(entry);
            return Err(error);
        }
        let (segments, entry) =
            (entry.segment_numbers(), CatalogEntry { segments: Vec::new(), ..entry });
        Ok((Remains { entry, segments, ..Remains::default() }, generation_number))
    }

    async fn start_log(&self, view: CacheView) -> Result<()> {
        let (mut remains, highest) = match self.remains.take() {
            Some(remains) => (remains, 0),
            None => self.take_entry(&view).await?,
        };
        let prepared = async {
            self.write_records(&view, &mut remains, highest).await?;
            let runtime = &self.local.runtime;
            let paused = runtime.until(runtime.now_ns() + PAUSE_PATIENCE_NS, self.volume.pause());
            paused.await.ok_or_else(|| anyhow!("its requests wait for the disk"))
        };
        match prepared.await {
            Ok(paused) => {
                self.on_cache_return.get().into_iter().for_each(|note| note());
                self.volume.add_flash(
                    flash_setup(
                        view,
                        remains.entry,
                        None,
                        &self.markers,
                        self.local.shared.rules.start_limits,
                    ),
                    paused,
                );
                Ok(())
            }
            Err(error) => {
                self.remains.replace(Some(remains));
                Err(error)
            }
        }
    }

    /// In the order of an attach. The record has no stamp, since clients write to the disk meanwhile.
    async fn write_records(
        &self,
        view: &CacheView,
        remains: &mut Remains,
        highest: u64,
    ) -> Result<()> {
        let (CacheView { cache, mirror, device, .. }, Remains { entry, segments, suspects }) =
            (view, remains);
        let failed = |error: io::Error| cache_fails(&cache.label().path, &error);
        let noted = self.markers.last_use().await.unwrap_or_default().generation;
        let highest = highest.max(noted.number).max(entry.record.generation.number);
        let (generation, old_log_id) = (self.local.generation_after(highest), entry.record.log_id);
        cache.secure_first_use(mirror).await.map_err(failed)?;
        let record = Record {
            log_id: self.local.random_id(),
            session: 1,
            name: self.volume.name().to_owned(),
            identity: self.identity.text.clone(),
            disk_bytes: self.volume.size_bytes(),
            generation,
            noted_id: noted.id,
            ..Record::default()
        };
        cache.empty(&**device, entry, record).await.map_err(failed)?;
        while let Some(segment) = segments.pop() {
            let is_usable = suspects.clear(segment, &**device, &cache.layout, &cache.pool).await;
            cache.pool.give(is_usable.then_some(segment));
        }
        if self.kind == DiskKind::RemoteCopy {
            return Ok(());
        }
        let (standing, cache_place) = (Standing::Current, Some(cache.label().place));
        let note =
            |last: &mut LastUse| *last = LastUse { generation, standing, cache_place, ..*last };
        self.markers.update_last_use(note).await?;
        entry.record.noted_id = generation.id;
        entry.record.write(&**device, &cache.layout, entry.number).await.map_err(failed)?;
        self.markers.forget_log(old_log_id).await;
        if self.mode() == Mode::WriteBack && !self.device.is_read_only() {
            let added = self.markers.add_write_back(&cache.label()).await;
            added.map_err(|error| anyhow!("it gets no write-back: {error}"))?;
        }
        Ok(())
    }
}
