//! Takes a disk out of the daemon and its cache, in named steps with one undo.

use std::rc::Rc;

use anyhow::{Result, anyhow, ensure};

use super::Local;
use super::attached::AttachedDisk;
use super::evidence::{Lineage, needs_other_cache};
use super::export::{Export, Offer, Release, all_survivors};
use super::identity::Identity;
use super::markers::{Markers, Standing};
use super::request::DiskKind;
use super::state::{Absence, Conflict, DiskState, Event};
use crate::engine::format::catalog::CatalogEntry;
use crate::engine::health::Fault;
use crate::units::{SECOND_NS, format_size};

/// A client that has just hung up may not have been noticed yet.
const HANG_UP_PATIENCE_NS: u64 = SECOND_NS;

impl<S: Clone + 'static> AttachedDisk<S> {
    pub async fn detach(&self, disconnect: bool, discard_dirty: bool) -> Result<()> {
        let (name, table) = (self.volume.name(), &self.local.shared.disks);
        table.transition(name, Event::Detach)?;
        let prepared = self.prepare_detach(disconnect, discard_dirty).await;
        let mut is_running = self.is_running.lock().await;
        if let Err(error) = prepared {
            // A stop may have taken the disk over meanwhile.
            if table.transition(name, Event::Undo).is_ok() && table.serving(name).is_some() {
                self.start_exports().await?;
            }
            return Err(error);
        }
        table.transition(name, Event::Commit)?;
        *is_running = false;
        let released = self.release().await;
        self.has_ended.set(true);
        table.transition(name, Event::Finish)?;
        tracing::info!("{name}: detached");
        released
    }

    /// All that can fail, and be undone by starting the exports again.
    async fn prepare_detach(&self, disconnect: bool, discard_dirty: bool) -> Result<()> {
        if !discard_dirty {
            self.check_drainable()?;
        }
        if !disconnect {
            self.wait_for_hang_ups().await?;
        }
        self.withdraw_exports(disconnect).await?;
        // Even with leave to discard, whatever can be saved is.
        match self.drain().await {
            Err(_) if discard_dirty && !self.local.shared.disks.is_stopping() => {
                let (name, amount) = (self.volume.name(), self.dirty_amount());
                tracing::warn!("{name}: discarding {amount} of dirty data, as asked");
                Ok(())
            }
            drained => drained,
        }
    }

    async fn wait_for_hang_ups(&self) -> Result<()> {
        let connections = || self.exports.iter().map(|export| export.connections()).sum::<u64>();
        let runtime = &self.local.runtime;
        let deadline_ns = runtime.now_ns() + HANG_UP_PATIENCE_NS;
        while connections() > 0 {
            ensure!(
                runtime.now_ns() < deadline_ns,
                "{} has {} open connections; stop its clients, or cut them off with --disconnect",
                self.volume.name(),
                connections()
            );
            runtime.sleep(HANG_UP_PATIENCE_NS / 100).await;
        }
        Ok(())
    }

    async fn withdraw_exports(&self, disconnect: bool) -> Result<()> {
        let is_running = self.is_running.lock().await;
        ensure!(*is_running, Conflict::Stopping);
        for export in &self.exports {
            let withdrawn = export.withdraw(disconnect).await;
            withdrawn.map_err(|error| anyhow!("{error}; unmount or release it first"))?;
        }
        self.quiesce_exports().await;
        Ok(())
    }

    async fn release(&self) -> Result<()> {
        let (name, health) = (self.volume.name(), self.volume.health());
        let flushes_had_failed = health.has(Fault::FlushFailed);
        if self.exports.iter().any(|export| export.uses_epoch()) {
            self.local.end_epoch(name, &self.markers).await;
        }
        let entry = self.volume.abandon().await;
        let is_noted = self.kind != DiskKind::RemoteCopy && {
            let noted = self.markers.update_last_use(|last| {
                // Without a cache, the note is about a log that this daemon has never seen.
                last.standing = if entry.is_some() { Standing::Obsolete } else { last.standing };
                last.open_in_boot = None;
            });
            noted.await.is_ok()
        };
        let freed = self.local.free(entry).await;
        let is_recorded = is_noted || freed.is_ok();
        if is_recorded {
            self.forget_write_back().await;
        }
        let _ = self.markers.forget_lost_writes().await;
        for export in &self.exports {
            export.release(&self.offer, Release::Detached).await;
        }
        ensure!(
            flushes_had_failed || !health.has(Fault::FlushFailed),
            "{name} is detached, but its last flush failed, so recent writes may be lost; check the disk and its filesystem"
        );
        freed.or_else(|error| if is_recorded { Ok(()) } else { Err(error) }).map_err(|error| {
            anyhow!("{name} is detached, but the cache could not record it: {error}; format the cache before you use it again")
        })
    }
}

impl<S: Clone> Local<S> {
    async fn end_epoch(&self, name: &str, markers: &Markers) {
        if let Err(error) = markers.write_epoch(self.random_id()).await {
            tracing::warn!("{name}: restart its gateways: {error}");
        }
    }

    /// If the cache does not take the record, its segments stay out of use until the next start.
    async fn free(&self, entry: Option<CatalogEntry>) -> std::io::Result<()> {
        let Some(((cache, device), mut entry)) = self.cache().zip(entry) else { return Ok(()) };
        let record = entry.record.freed();
        let emptied = cache.empty(&**device, &mut entry, record).await;
        let (record_number, record) = (entry.number, entry.record.freed());
        cache.put_back(CatalogEntry { number: record_number, record, ..CatalogEntry::default() });
        emptied
    }

    /// Detaches a disk that is missing or refused. `exports` gives those of the disk, if it is known.
    pub async fn detach_absent(
        &self,
        name: &str,
        exports: impl FnOnce(Option<&Identity>) -> Vec<Rc<dyn Export>>,
        disconnect: bool,
        discard_dirty: bool,
    ) -> Result<()> {
        let table = &self.shared.disks;
        let before = table.transition(name, Event::Detach)?;
        let released = match before.as_ref().and_then(DiskState::absence) {
            Some(absence) => {
                let exports = exports(absence.identity.as_ref());
                self.release_absent(name, absence, &exports, disconnect, discard_dirty).await
            }
            None => Err(anyhow!("{name} has been attached meanwhile; try again")),
        };
        match released {
            Ok(()) => {
                table.transition(name, Event::Commit).and(table.transition(name, Event::Finish))
            }
            Err(_) => table.transition(name, Event::Undo),
        }?;
        released
    }

    async fn release_absent(
        &self,
        name: &str,
        absence: &Absence,
        exports: &[Rc<dyn Export>],
        disconnect: bool,
        discard_dirty: bool,
    ) -> Result<()> {
        let kept_bytes = absence.dirty_bytes.filter(|_| !discard_dirty);
        let survivors = all_survivors(exports).await?;
        if let (Some(survivor), false, None) = (survivors.first(), disconnect, kept_bytes) {
            anyhow::bail!(
                "/dev/ringcache/{} is in use; fail its requests with --disconnect",
                survivor.name
            );
        }
        // A device can be released without giving up the dirty data.
        for export in exports.iter().filter(|_| disconnect || kept_bytes.is_none()) {
            export.fence().await?;
        }
        if let Some(bytes) = kept_bytes {
            let done = if disconnect && !survivors.is_empty() {
                "has lost its block device, but "
            } else {
                ""
            };
            anyhow::bail!(
                "{name} {done}has {} of dirty data in the cache; attach and drain it, or lose that with --discard-dirty",
                format_size(bytes)
            );
        }
        let Some(identity) = &absence.identity else { return Ok(()) };
        let markers = self.markers(name, identity).await;
        let epoch = markers.notes.epoch.found().cloned().unwrap_or_default();
        for export in exports {
            export
                .release(&Offer { epoch: epoch.clone(), ..Offer::default() }, Release::Detached)
                .await;
        }
        if markers.notes.epoch.exists() {
            self.end_epoch(name, &markers).await;
        }
        let cache = self.cache().map(|(cache, _)| cache);
        let mut entry =
            cache.zip(absence.record_number).and_then(|(it, number)| it.take_number(number));
        // Another disk may have taken the entry over and left it again.
        if let Some((cache, other)) = cache.zip(entry.take_if(|it| !identity.may_own(&it.record))) {
            cache.put_back(other);
        }
        let (notes, record) = (&markers.notes, entry.as_ref().map(|entry| &entry.record));
        let is_newest =
            record.is_some_and(|it| matches!(Lineage::of(it, notes), Lineage::Newest(_)));
        // A note about another cache's dirty data stays, unless that is given up too.
        let is_elsewhere = needs_other_cache(notes, record, cache.map(|it| it.layout.cache_id));
        let noted = match (is_newest, is_elsewhere && discard_dirty) {
            (false, false) => Ok(()),
            (_, is_given_up) => {
                let standing = if is_given_up { Standing::Changed } else { Standing::Obsolete };
                markers.update_last_use(|last| last.standing = standing).await
            }
        };
        let freed = self.free(entry).await;
        if is_elsewhere && discard_dirty || freed.is_err() && is_newest {
            noted?;
        } else {
            freed.map_err(|error| {
                anyhow!("the cache could not record it: {error}; check the device")
            })?;
        }
        if !is_elsewhere || discard_dirty {
            let _ = markers.remove_write_back().await;
        }
        let _ = markers.forget_lost_writes().await;
        Ok(())
    }
}
