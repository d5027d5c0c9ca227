//! Attaches a disk, in named steps with one undo. A start and the `attach` command both come here.
//!
//! Evidence is erased only after what it called for has been done, so the daemon may die anywhere.

use std::io;
use std::rc::Rc;

use anyhow::{Context, Result, anyhow, ensure};

use super::Local;
use super::attached::AttachedDisk;
use super::cache::{CacheFails, Taken};
use super::cache_return::{flash_setup, keep_cached};
use super::change::{self, Change, Sign};
use super::decision::{AttachPlan, DirtyChoice, LogPlan, Refusal, decide, has_outgrown};
use super::evidence::{Evidence, Lineage, LogFacts};
use super::export::{Claim, Offer, Release, Survivor, all_survivors};
use super::identity::{Candidate, check_not_a_cache, is_replaceable};
use super::markers::{LastUse, Markers, Note, Standing, hash_of};
use super::request::{AttachRequest, DiskKind, Equipment};
use super::rest::Rest;
use super::state::Event;
use crate::device::retry::Retrying;
use crate::device::{Shape, Stamp};
use crate::engine::flash::recovery::{Recovered, SalvageError};
use crate::engine::format::catalog::CatalogEntry;
use crate::engine::format::record::Record;
use crate::engine::health::Fault;
use crate::engine::ranges::MAX_LISTED_RANGES;
use crate::engine::settings::{Mode, Settings};
use crate::engine::volume::{Volume, VolumeSetup};
use crate::units::format_size;

/// An attach under way, with all that its undo must give back.
struct Attach<S> {
    local: Rc<Local<S>>,
    request: AttachRequest,
    markers: Rc<Markers>,
    offer: Offer,
    was_elsewhere: bool,
    /// The highest that the cache has for this disk.
    generation_number: u64,
    entry: Option<CatalogEntry>,
    log: Option<Recovered>,
    disk: Option<Rc<AttachedDisk<S>>>,
}

impl<S: Clone + 'static> Local<S> {
    /// `equip` runs once the disk has its part of the cache, and `handle` once it is served.
    pub async fn attach(
        self: &Rc<Self>,
        mut request: AttachRequest,
        equip: impl Fn() -> Equipment,
        handle: impl FnOnce(&AttachedDisk<S>) -> S,
    ) -> Result<Rc<AttachedDisk<S>>> {
        let (name, table) = (request.name.clone(), &self.shared.disks);
        ensure!(
            !request.device.is_read_only() || request.choice != Some(DirtyChoice::Keep),
            "{name} is read-only, and --keep-dirty would write to it; drop one"
        );
        self.shared.check_mode_of(&name, &*request.device, request.mode)?;
        request.device = request.watchdog.wrap(request.device);
        table.transition(&name, Event::Attach(request.identity.clone()))?;
        // A record that is spoken for under another name is not this name's to replace.
        let others = table.all().into_iter().filter(|(other, _)| *other != name);
        let others = others.filter_map(|(_, state)| state.absence()?.identity.clone());
        request.others.extend(others.filter(|other| other.text != request.identity.text));
        let mut attach = Attach::new(self.fork(), request.clone()).await;
        let mut attached = attach.run(&equip).await;
        let is_complete = attach.entry.as_ref().is_some_and(|it| !it.record.may_be_dirty);
        if let Some(error) =
            attached.as_ref().err().filter(|it| it.is::<CacheFails>() && is_complete)
        {
            tracing::error!("{name}: {error}");
            attach.undo().await;
            // A choice was made about that cache.
            let request = AttachRequest { choice: None, ..request };
            attach = Attach::new(self.without_cache(), request).await;
            let error = anyhow!("{error}");
            attached = attach.run(&equip).await.map_err(|_| error);
            if let Ok(disk) = &attached {
                disk.volume.health().set(Fault::CacheFailed, true);
                disk.volume.health().set_cache_problem("it did not work at the attach");
            }
        }
        match attached {
            Ok(disk) => {
                table.transition(&name, Event::Publish(handle(&disk)))?;
                disk.report_hangs();
                let kept = keep_cached(Rc::downgrade(&disk));
                self.runtime.spawn(async move { kept.await.unwrap_or(()) });
                // It may have missed an order while it was being attached.
                if self.shared.wanted_cache().paths.len() > 1 || disk.mode() != disk.wanted_mode() {
                    let _ = disk.refresh().await;
                }
                Ok(disk)
            }
            Err(error) => {
                let device = attach.request.device.clone();
                attach.undo().await;
                let _ = device.close().await;
                table.transition(&name, Event::Undo)?;
                Err(if error.is::<Refusal>() { error } else { error.context(name) })
            }
        }
    }
}

fn cache_fails(error: io::Error) -> anyhow::Error {
    super::cache::cache_fails("device", &error)
}

fn disk_fails(error: io::Error) -> anyhow::Error {
    anyhow!("the disk fails: {error}; check the device")
}

impl<S: Clone + 'static> Attach<S> {
    async fn new(local: Rc<Local<S>>, request: AttachRequest) -> Self {
        let markers = Rc::new(local.markers(&request.name, &request.identity).await);
        let (offer, was_elsewhere, generation_number, entry, log, disk) = Default::default();
        Self { local, request, markers, offer, was_elsewhere, generation_number, entry, log, disk }
    }

    async fn run(&mut self, equip: &impl Fn() -> Equipment) -> Result<Rc<AttachedDisk<S>>> {
        let survivors = all_survivors(&self.request.exports).await?;
        self.claim_name().await?;
        let lost_writes = self.flush_disk().await?;
        let evidence = self.gather_evidence(survivors).await?;
        self.keep_evidence(&evidence).await;
        let plan = decide(&evidence, self.request.choice)?;
        self.fence_survivors(&plan, &evidence).await?;
        if lost_writes.is_none() {
            self.continue_history(&plan, &evidence).await?;
        }
        self.settle_log(&plan).await?;
        self.write_records(&plan, &evidence).await?;
        let disk =
            self.start_volume(&plan, lost_writes.filter(|_| !plan.uses_choice), equip()).await?;
        let check_disk = || match self.request.watchdog.has_given_up() {
            true => Err(disk_fails(crate::device::failure::unanswered())),
            false => Ok(()),
        };
        check_disk()?;
        disk.start_exports().await?;
        check_disk().map(|()| disk)
    }

    async fn undo(mut self) {
        if let Some(disk) = self.disk.take() {
            self.entry = disk.shut_down(|| false).await.entry;
        }
        self.local
            .cache()
            .zip(self.entry)
            .into_iter()
            .for_each(|((cache, _), it)| cache.put_back(it));
        for export in &self.request.exports {
            export.release(&self.offer, Release::NeverServed).await;
        }
    }

    fn shape(&self) -> Shape {
        let device = &self.request.device;
        let (size_bytes, sector_bytes) = (device.size_bytes(), device.sector_bytes());
        Shape { size_bytes, sector_bytes, is_read_only: device.is_read_only() }
    }

    fn uses_epoch(&self) -> bool {
        self.request.exports.iter().any(|export| export.uses_epoch())
    }

    async fn claim_name(&mut self) -> Result<()> {
        let name = &self.request.name;
        self.offer.shape = self.shape();
        self.offer.epoch = match &self.markers.notes.epoch {
            Note::Found(epoch) => epoch.clone(),
            _ if !self.uses_epoch() => Vec::new(),
            _ => {
                // One that is not on record ends with this run.
                let id = self.local.random_id();
                self.markers.write_epoch(id).await.unwrap_or_else(|error| {
                    tracing::warn!(
                        "{name}: guests and gateways' clients will not outlive a restart: {error}"
                    );
                    id.to_le_bytes().into()
                })
            }
        };
        for export in &self.request.exports {
            if export.claim(&self.offer, false).await? == Claim::WasElsewhere {
                self.was_elsewhere = true;
                self.offer.epoch = self.markers.write_epoch(self.local.random_id()).await?;
                self.note_change().await?;
                export.claim(&self.offer, true).await?;
            }
        }
        Ok(())
    }

    async fn note_change(&self) -> Result<()> {
        self.markers.update_last_use(|last| last.standing = Standing::Changed).await
    }

    /// A killed daemon leaves writes in the disk's cache, and what is read next may be trusted.
    /// Returns why flushes must fail from now on, if they must.
    async fn flush_disk(&self) -> Result<Option<&'static str>> {
        let (notes, is_copy) = (&self.markers.notes, self.request.kind == DiskKind::RemoteCopy);
        let flushed = if is_copy { Ok(()) } else { self.request.device.flush().await };
        let Err(error) = flushed else { return Ok(notes.lost_writes) };
        let has_lost = notes.may_have_unflushed_writes(self.local.shared.folder.boot());
        if has_lost && !self.request.watchdog.has_given_up() {
            self.markers.note_lost_writes();
        }
        ensure!(
            self.local.cache().is_none() && !self.request.watchdog.has_given_up(),
            disk_fails(error)
        );
        Ok(notes.lost_writes.or(has_lost.then_some("its flush at this start failed")))
    }

    async fn gather_evidence(&mut self, survivors: Vec<Survivor>) -> Result<Evidence> {
        let AttachRequest { name, identity, others, device, kind, .. } = &self.request;
        let mut notes = self.markers.notes.clone();
        notes.last_use = self.markers.last_use().await.map_or(notes.last_use, Note::Found);
        let candidate = Candidate { name, identity, others };
        let (mut record, mut log): (Option<Record>, Option<LogFacts>) = (None, None);
        if let Some((cache, cache_device)) = self.local.cache() {
            let Taken { entry, own_record, generation_number } = cache.take(candidate, &notes)?;
            self.generation_number = generation_number;
            let entry = self.entry.insert(entry);
            record = own_record;
            if !entry.record.is_free() {
                let found = Recovered::read(
                    &*cache_device,
                    cache.layout,
                    entry,
                    self.local.shared.rules.start_limits.loaded_slots,
                )
                .await;
                let (found, old) = (self.log.insert(found.map_err(cache_fails)?), &entry.record);
                let standing = match self.markers.log_standing(old.log_id).await {
                    Standing::Current if old.outdated => Standing::Outdated,
                    standing => standing,
                };
                log = Some(LogFacts {
                    dirty_bytes: found.dirty_bytes(),
                    is_damaged: found.damaged,
                    may_be_dirty: old.may_be_dirty,
                    standing,
                    other_disk: (!candidate.owns(old))
                        .then(|| (old.identity.clone(), is_replaceable(old))),
                });
            }
        }
        check_not_a_cache(self.request.cache_at.as_ref(), record.is_some())?;
        let is_remote_copy = *kind == DiskKind::RemoteCopy;
        let last_use = notes.last_use.found().copied().unwrap_or_default();
        let own_log = log.as_ref().filter(|log| log.other_disk.is_none());
        let comparable = record.as_ref().filter(|record| {
            Lineage::of(record, &notes).may_be_current()
                && own_log.is_none_or(|log| log.standing == Standing::Current)
        });
        let has_grown = has_outgrown(&survivors, name, self.shape())
            || last_use.size_bytes.is_some_and(|it| it < device.size_bytes());
        let now = device.stamp().await.map_err(disk_fails)?;
        let since = |stamp: Option<Stamp>| match change::compare(stamp, now) {
            Change::Found(Sign::FileTime) if has_grown => Change::Unknown,
            change => change,
        };
        let by_note = since(last_use.stamp);
        let stamps = [last_use.stamp, record.as_ref().and_then(|it| it.stamp)];
        let was_served_in_this_boot = stamps.iter().flatten().any(|it| it.boot == now.boot)
            || last_use.open_in_boot == Some(self.local.shared.folder.boot());
        let may_have_survivors = !survivors.is_empty()
            || was_served_in_this_boot
                && notes.epoch.exists()
                && self.request.exports.iter().any(|export| export.has_guests());
        let has_remote_clients = notes.epoch.exists()
            && self.request.exports.iter().any(|it| it.uses_epoch() && !it.has_guests());
        // A note that was put back can pass for the newer one, so it must speak for a survivor itself.
        let has_noted_stop = last_use.stamp.is_some_and(|it| it.boot == now.boot);
        let superseded =
            record.as_ref().filter(|it| Lineage::of(it, &notes) == Lineage::Superseded);
        let by_older_record = superseded
            .filter(|_| may_have_survivors && !has_noted_stop)
            .map(|record| since(record.stamp))
            .filter(|change| matches!(change, Change::Found(_)));
        let change = match comparable {
            _ if is_remote_copy => Change::Unknown,
            _ if last_use.standing == Standing::Changed => Change::Found(Sign::Noted),
            Some(record) => {
                let log = self.log.as_mut().filter(|log| own_log.is_some() && !log.damaged);
                // Only dirty data and survivors need a verdict before the disk is served.
                let can_wait = !may_have_survivors
                    && !has_remote_clients
                    && log.as_ref().is_some_and(|it| it.has_backlog() && it.dirty_bytes() == 0);
                let rules = self.local.shared.rules;
                let time_ns =
                    if can_wait { rules.brief_comparison_ns } else { rules.comparison_ns };
                let runtime = &self.local.runtime;
                let may_follow_power_cut = !may_have_survivors
                    && last_use.open_in_boot != Some(self.local.shared.folder.boot());
                let examined =
                    change::examine(device, runtime, record, log, may_follow_power_cut, time_ns);
                // Either may be the newer one then, and a survivor cannot be verified.
                let is_open = matches!(Lineage::of(record, &notes), Lineage::Unconfirmed(_));
                match (examined.await.map_err(disk_fails)?, by_note) {
                    (Change::Unknown, Change::Found(_)) if is_open && may_have_survivors => by_note,
                    (change, _) => change,
                }
            }
            None => match by_older_record.unwrap_or(by_note) {
                Change::Unknown if notes.epoch.exists() => {
                    self.change_by_notes(now, &last_use, notes.idle_stamp).await
                }
                change => change,
            },
        };
        let cache_id = self.local.cache().map(|(cache, _)| cache.layout.cache_id);
        let (name, shape) = (name.clone(), self.shape());
        let can_catch_up =
            |it: &Record| it.home_version.is_some() && it.disk_bytes == shape.size_bytes;
        let is_lost_copy = is_remote_copy && !record.as_ref().is_some_and(can_catch_up);
        Ok(Evidence { name, shape, notes, cache_id, record, log, change, survivors, is_lost_copy })
    }

    /// For a disk that no record describes, and whose last stop has left no stamp that tells.
    async fn change_by_notes(&self, now: Stamp, last: &LastUse, idle: Option<Rest>) -> Change {
        let device = &*self.request.device;
        // A power cut can undo the note's erasure, and a cache or an older version would not erase it.
        let is_latest = last.open_in_boot == Some(self.local.shared.folder.boot())
            && last.standing != Standing::Current
            && last.name.is_some();
        let idle = idle.filter(|it| is_latest && it.size_bytes == device.size_bytes());
        if let found @ Change::Found(_) = change::compare(idle.map(|it| it.stamp), now) {
            return found;
        }
        match last.fingerprint.zip(last.size_bytes) {
            Some((_, size_bytes)) if size_bytes > device.size_bytes() => Change::Found(Sign::Size),
            Some((noted, size_bytes))
                if change::fingerprint(device, size_bytes).await.is_ok_and(|it| it != noted) =>
            {
                Change::Found(Sign::Fingerprint)
            }
            _ => Change::Unknown,
        }
    }

    /// The kernel's counters end with this boot, and a later sample may miss what this one found.
    async fn keep_evidence(&self, evidence: &Evidence) {
        let (Change::Found(Sign::Counters | Sign::Blocks), Some(record)) =
            (evidence.change, &evidence.record)
        else {
            return;
        };
        if matches!(evidence.lineage(), Some(Lineage::Newest(Standing::Current))) {
            let (generation, standing) = (record.generation, Standing::Changed);
            let note = |last: &mut LastUse| *last = LastUse { generation, standing, ..*last };
            let _ = self.markers.update_last_use(note).await;
        }
    }

    async fn fence_survivors(&mut self, plan: &AttachPlan, evidence: &Evidence) -> Result<()> {
        for export in self.request.exports.iter().filter(|_| plan.must_fence) {
            export.fence().await?;
        }
        // Guests and clients on other hosts cannot follow what is done to the disk where they do not see it.
        let is_renamed = evidence.record.as_ref().is_some_and(|it| it.name != evidence.name);
        let has_epoch = self.uses_epoch() || evidence.notes.epoch.exists();
        if has_epoch && !self.was_elsewhere && (plan.must_fence || is_renamed || !self.uses_epoch())
        {
            match self.markers.write_epoch(self.local.random_id()).await {
                Ok(epoch) => self.offer.epoch = epoch,
                Err(error) if self.uses_epoch() => return Err(error),
                Err(error) => {
                    tracing::warn!("{}: restart its guests and gateways: {error}", evidence.name)
                }
            }
        }
        if self.uses_epoch() {
            self.markers.add_size_to_epoch(&mut self.offer).await;
        }
        Ok(())
    }

    /// Nodes keep their copies only if it is proved that the disk is as the last stop left it.
    async fn continue_history(&self, plan: &AttachPlan, evidence: &Evidence) -> Result<()> {
        let Some(note) = self.markers.take_history().await else { return Ok(()) };
        let Some((then, history)) = Rest::decode(&note) else { return Ok(()) };
        let stamp = self.request.device.stamp().await.map_err(disk_fails)?;
        let generation = evidence.record.as_ref().map(|record| record.generation);
        let now = Rest { stamp, generation, size_bytes: evidence.shape.size_bytes };
        if plan.log == LogPlan::Keep && !plan.must_fence && then.proves_unchanged(&now) {
            self.request.exports.iter().for_each(|export| export.continue_history(history));
        }
        Ok(())
    }

    /// Leaves the log ready to go on with, or ready to be forgotten.
    async fn settle_log(&mut self, plan: &AttachPlan) -> Result<()> {
        if plan.uses_choice {
            // From here on the disk may differ from what any other copy of the log expects.
            self.note_change().await?;
        }
        let (Some((_, cache)), Some(mut log)) = (self.local.cache(), self.log.take()) else {
            return Ok(());
        };
        let name = &self.request.name;
        let disk = &Retrying::new(self.request.device.clone(), &self.local.runtime);
        let (cached, dirty) = (format_size(log.cached_bytes()), format_size(log.dirty_bytes()));
        match plan.log {
            LogPlan::Keep if log.is_empty() => {}
            LogPlan::Keep => {
                log.repair(&*cache).await.map_err(cache_fails)?;
                tracing::info!(
                    "{name}: the cache is warm, with {cached}, of which {dirty} is dirty"
                );
                self.log = Some(log);
            }
            LogPlan::Drop(doubt) => {
                tracing::warn!("{name}: {doubt}; dropping {cached} of cached data")
            }
            LogPlan::Discard(doubt) => {
                let ranges = log.dirty_ranges(MAX_LISTED_RANGES);
                tracing::warn!(
                    "{name}: {doubt}; discarding {dirty} of dirty data, as asked: {ranges}"
                );
            }
            LogPlan::Salvage(doubt) => {
                log.salvage(&*cache, disk).await.map_err(|error| match error {
                    SalvageError::Disk(error) => disk_fails(error),
                    lost => anyhow!(
                        "{lost}; the rest is on the disk now, so give that part up with --discard-dirty {name}"
                    ),
                })?;
                tracing::warn!("{name}: {doubt}; wrote {dirty} of dirty data over it, as asked");
            }
        }
        Ok(())
    }

    /// The cache comes first, and names the note that it has seen, so either may be the last write.
    async fn write_records(&mut self, plan: &AttachPlan, evidence: &Evidence) -> Result<()> {
        let AttachRequest { name, identity, device, kind, .. } = &self.request;
        let (markers, noted) =
            (self.markers.clone(), evidence.notes.last_use.found().map(|it| it.generation));
        let highest = self.generation_number.max(noted.map_or(0, |it| it.number));
        let generation = self.local.generation_after(highest);
        if let Err(error) = markers.migrate().await {
            tracing::warn!("{name}: {error}");
        }
        // If it stays, the next start may report a changed disk, which is safe too.
        let _ = markers.forget_idle_stamp().await;
        if plan.uses_choice {
            markers.forget_lost_writes().await?;
        }
        let mut old_log_id: Option<u64> = None;
        if let (Some(view), Some((cache, cache_device)), Some(entry)) =
            (self.local.view(), self.local.cache(), &mut self.entry)
        {
            cache.secure_first_use(&view.mirror).await.map_err(cache_fails)?;
            let stamp = device.stamp().await.map_err(disk_fails)?;
            let (old, log) = (&entry.record, self.log.as_ref());
            let record = Record {
                revision: old.revision,
                log_id: log.map_or_else(|| self.local.random_id(), |_| old.log_id),
                session: log.map_or(1, |_| old.session + 1),
                name: name.clone(),
                identity: identity.text.clone(),
                disk_bytes: device.size_bytes(),
                may_be_dirty: log.is_some() && old.may_be_dirty,
                resumed_sequence: log.and_then(Recovered::head_sequence),
                stale_position: log.map_or(0, Recovered::stale_position),
                stamp: Some(log.map_or(stamp, |log| log.limit_stamp(stamp))),
                generation,
                noted_id: noted.map_or(0, |noted| noted.id),
                home_version: log.and(old.home_version),
                ..Record::default()
            };
            match &mut self.log {
                Some(log) => {
                    entry.record = record;
                    let written = entry.record.write(&*cache_device, &cache.layout, entry.number);
                    written.await.map_err(cache_fails)?;
                    cache.pool.give(log.take_orphans(entry));
                }
                None => {
                    old_log_id = Some(old.log_id).filter(|&id| id != 0);
                    cache.empty(&*cache_device, entry, record).await.map_err(cache_fails)?;
                }
            }
        }
        if *kind == DiskKind::RemoteCopy {
            return Ok(());
        }
        let (has_cache, open_in_boot) =
            (self.entry.is_some(), Some(self.local.shared.folder.boot()));
        let place = self.local.cache().map(|(cache, _)| cache.label().place);
        let written = markers.update_last_use(|last| {
            let cache_place = place.or(last.cache_place);
            let (generation, standing) = match last.standing {
                _ if has_cache => (generation, Standing::Current),
                Standing::Obsolete => (last.generation, Standing::Obsolete),
                _ => (last.generation, Standing::Outdated),
            };
            *last = LastUse {
                generation,
                standing,
                open_in_boot,
                stamp: None,
                size_bytes: None,
                fingerprint: None,
                cache_place,
                name: Some(hash_of(name)),
            };
        });
        match written.await {
            Err(error) if plan.uses_choice => return Err(error),
            Err(error) if has_cache || noted.is_some() => tracing::warn!("{name}: {error}"),
            Err(_) => {}
            Ok(()) => self.confirm_note().await?,
        }
        if plan.uses_choice {
            markers.disown_aliases().await?;
            markers.remove_write_back().await?;
        }
        if let Some(log_id) = old_log_id {
            markers.forget_log(log_id).await;
        }
        Ok(())
    }

    /// From then on, a note that is missing or older has been lost or put back.
    async fn confirm_note(&mut self) -> Result<()> {
        if let (Some((cache, device)), Some(CatalogEntry { record, number: record_number, .. })) =
            (self.local.cache(), &mut self.entry)
        {
            record.noted_id = record.generation.id;
            record.write(&*device, &cache.layout, *record_number).await.map_err(cache_fails)?;
        }
        Ok(())
    }

    async fn start_volume(
        &mut self,
        plan: &AttachPlan,
        lost_writes: Option<&str>,
        equipment: Equipment,
    ) -> Result<Rc<AttachedDisk<S>>> {
        let AttachRequest { name, device, kind, mode, exports, .. } = &self.request;
        let Equipment { settings, plan: admission, stats, health, sink } = equipment;
        let markers = self.markers.clone();
        if !device.can_flush() {
            health.set(Fault::NoFlush, true);
            tracing::warn!(
                "{name}: its server offers no flush, so flushed writes may be lost with its power; \
                 use a server that has one"
            );
        }
        if let Some(cause) = lost_writes {
            markers.note_lost_writes();
            health.set(Fault::FlushFailed, true);
            tracing::error!(
                "{name}: {cause}, so all flushes still fail; repair the device, then detach and \
                 attach the disk and check its filesystem"
            );
        } else {
            // One of an earlier boot would be doubt if it were damaged.
            let _ = markers.forget_lost_writes().await;
        }
        // A client of NBD sees the daemon die. Lasting ones would trust the next daemon's flush.
        let has_lasting_clients = exports.iter().any(|export| export.has_lasting_clients());
        let on_unflushed = match *kind == DiskKind::Networked && has_lasting_clients {
            true => Some(markers.track_unflushed().await.context("cannot note unflushed writes")?),
            false => None,
        };
        let idle_stamps =
            match *kind == DiskKind::Local && self.uses_epoch() && self.entry.is_none() {
                true => markers.track_idle_stamp().await.ok(),
                false => None,
            };
        let has_dirty_data = self.log.as_ref().is_some_and(|log| log.dirty_bytes() > 0);
        let (mut wanted_mode, mut mode) = (*mode, self.local.shared.possible_mode(*mode));
        if let Some((cache, _)) = self.local.cache()
            && (has_dirty_data || mode == Mode::WriteBack && !device.is_read_only())
            && let Err(error) = markers.add_write_back(&cache.label()).await
        {
            tracing::error!("{name}: it gets no write-back: {error}");
            health.set(Fault::StateUnwritable, true);
            mode = if mode == Mode::WriteBack { Mode::WriteThrough } else { mode };
            wanted_mode = mode;
        }
        let settings = Settings { mode, ..settings };
        let flash = (self.local.view().zip(self.entry.take())).map(|(view, entry)| {
            flash_setup(
                view,
                entry,
                self.log.take(),
                &markers,
                self.local.shared.rules.start_limits,
            )
        });
        let (runtime, disk) = (self.local.runtime.clone(), device.clone());
        let setup = VolumeSetup {
            name: name.clone(),
            runtime,
            disk,
            is_remote_copy: *kind == DiskKind::RemoteCopy,
            flash,
            settings,
            plan: admission,
            stats,
            health,
            sink,
            memory: self.local.shared.memory.clone(),
            endurance: self.local.shared.endurance.clone(),
        };
        let volume = Volume::new(setup);
        volume.on_lost_writes(Box::new(move || markers.note_lost_writes()));
        on_unflushed.into_iter().for_each(|note| volume.on_unflushed(note));
        let (local, markers, offer) =
            (self.local.clone(), self.markers.clone(), self.offer.clone());
        let disk =
            AttachedDisk::new(local, &self.request, markers, volume, offer, settings, plan.log);
        disk.wanted_mode.set(wanted_mode);
        idle_stamps.into_iter().for_each(|note| disk.keep_idle_stamp(note));
        // What recovery has accepted must not be taken for an unfinished write by the next one.
        let _ = disk.volume.secure_dirty_data().await;
        // A note on dirty data that stayed would blame a later failure of the cache on this disk.
        if mode != Mode::WriteBack && !has_dirty_data && self.markers.notes.write_back.exists() {
            let _ = disk.drain_within(0).await;
        }
        Ok(self.disk.insert(disk).clone())
    }
}
