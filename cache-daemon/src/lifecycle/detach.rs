//! Takes a disk out of the daemon and its cache, in named steps with one undo.

use std::pin::pin;
use std::rc::Rc;

use anyhow::{Result, anyhow, ensure};
use futures_util::future::{Either, select};
use serde::{Deserialize, Serialize};

use super::Local;
use super::attached::AttachedDisk;
use super::evidence::{Lineage, needs_other_cache};
use super::export::{Export, Offer, Release, all_survivors};
use super::identity::Identity;
use super::markers::{Markers, Standing};
use super::request::DiskKind;
use super::state::{Absence, Conflict, DiskState, Event};
use crate::engine::flash::recovery::Recovered;
use crate::engine::format::catalog::CatalogEntry;
use crate::engine::health::Fault;
use crate::engine::ranges::ByteRanges;
use crate::units::{SECOND_NS, format_size};

/// A client that has just hung up may not have been noticed yet.
const HANG_UP_PATIENCE_NS: u64 = SECOND_NS;

/// Dirty data is discarded only after none of it has reached the disk for this long.
const DISCARD_PATIENCE_NS: u64 = 5 * SECOND_NS;
/// Each takes about 50 bytes of the answer.
const MAX_DISCARDED_RANGES: usize = 1 << 20;

#[derive(Clone, Copy, Default)]
pub struct Leave {
    pub disconnect: bool,
    pub discard_dirty: bool,
}

/// The dirty data that a detach has given up.
#[derive(Default, Serialize, Deserialize)]
pub struct Discarded {
    pub discarded_bytes: u64,
    pub discarded_ranges: ByteRanges,
}

impl Discarded {
    fn logged(name: &str, discarded_bytes: u64, discarded_ranges: ByteRanges) -> Self {
        if discarded_bytes > 0 {
            let amount = format_size(discarded_bytes);
            tracing::warn!(
                "{name}: discarding {amount} of dirty data, as asked: {discarded_ranges}"
            );
        }
        Self { discarded_bytes, discarded_ranges }
    }
}

impl<S: Clone + 'static> AttachedDisk<S> {
    /// If `called_off` ends while it waits for the disk, the detach is undone.
    pub async fn detach(
        &self,
        leave: Leave,
        called_off: impl Future<Output = ()>,
    ) -> Result<Discarded> {
        let (name, table) = (self.volume.name(), &self.local.shared.disks);
        table.transition(name, Event::Detach)?;
        let flushes_had_failed = self.volume.health().has(Fault::FlushFailed);
        let prepared = self.prepare_detach(leave, called_off).await;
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
        let released = self.giving_up_if_hung(self.release(flushes_had_failed)).await;
        let _ = self.device.close().await;
        self.has_ended.set(true);
        table.transition(name, Event::Finish)?;
        tracing::info!("{name}: detached");
        released
    }

    /// All that can fail, and be undone by starting the exports again.
    async fn prepare_detach(
        &self,
        leave: Leave,
        called_off: impl Future<Output = ()>,
    ) -> Result<()> {
        if !leave.discard_dirty {
            self.check_drainable()?;
        }
        if !leave.disconnect {
            self.wait_for_hang_ups().await?;
        }
        self.withdraw_exports(leave.disconnect).await?;
        let drain = async {
            self.quiesce_exports().await;
            // Even with leave to discard, whatever can be saved is.
            match leave.discard_dirty {
                true => self.drain_within(DISCARD_PATIENCE_NS).await.or_else(|error| {
                    if self.local.shared.disks.is_stopping() { Err(error) } else { Ok(()) }
                }),
                false => self.drain().await,
            }?;
            // What follows cannot be called off, so the wait for a silent disk belongs here.
            self.volume.flush_disk().await;
            Ok(())
        };
        // Nothing but a stop undoes a detach that has given the disk up.
        let drain = async {
            if leave.discard_dirty { self.giving_up_if_hung(drain).await } else { drain.await }
        };
        match select(pin!(drain), pin!(called_off)).await {
            Either::Left((drained, _)) => drained,
            Either::Right((_, drain)) if self.watchdog.has_given_up() => drain.await,
            Either::Right(_) => {
                self.reapply();
                Err(anyhow!("{}: its detach was called off", self.volume.name()))
            }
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
        Ok(())
    }

    async fn release(&self, flushes_had_failed: bool) -> Result<Discarded> {
        let name = self.volume.name();
        if self.exports.iter().any(|export| export.uses_epoch()) {
            self.local.end_epoch(name, &self.markers).await;
        }
        let (entry, is_flushed) = self.volume.abandon().await;
        let (dirty_bytes, ranges) =
            (self.volume.stats().dirty_bytes.get(), self.volume.dirty_ranges(MAX_DISCARDED_RANGES));
        let discarded = Discarded::logged(name, dirty_bytes, ranges);
        let remains = self.remains.take().unwrap_or_default();
        let entry = entry.or(Some(remains.entry).filter(|it| !it.record.is_free()));
        let is_noted = self.kind != DiskKind::RemoteCopy && {
            let noted = self.markers.update_last_use(|last| {
                // Without a cache, the note is about a log that this daemon has never seen.
                last.standing = if entry.is_some() { Standing::Obsolete } else { last.standing };
                (last.open_in_boot, last.name) = (None, None);
            });
            noted.await.is_ok()
        };
        let freed = self.local.free(entry).await;
        if let (Some((cache, _)), Ok(())) = (self.local.cache(), &freed) {
            cache.pool.give(remains.segments);
        }
        let is_recorded = is_noted || freed.is_ok();
        if is_recorded {
            self.forget_write_back().await;
        }
        let _ = self.markers.forget_lost_writes().await;
        for export in &self.exports {
            export.release(&self.offer(), Release::Detached).await;
        }
        ensure!(
            flushes_had_failed || is_flushed,
            "{name} is detached, but its last flush failed, so recent writes may be lost; check the disk and its filesystem"
        );
        freed.or_else(|error| if is_recorded { Ok(()) } else { Err(error) }).map_err(|error| {
            anyhow!("{name} is detached, but the cache could not record it: {error}; format the cache before you use it again")
        })?;
        Ok(discarded)
    }
}

impl<S: Clone> Local<S> {
    async fn end_epoch(&self, name: &str, markers: &Markers) {
        if let Err(error) = markers.write_epoch(self.random_id()).await {
            tracing::warn!("{name}: restart its guests and gateways: {error}");
        }
    }

    /// If the cache does not take the record, its segments stay out of use until the next start.
    pub(super) async fn free(&self, entry: Option<CatalogEntry>) -> std::io::Result<()> {
        let Some(((cache, device), mut entry)) = self.cache().zip(entry) else { return Ok(()) };
        let record = entry.record.freed();
        let emptied = cache.empty(&*device, &mut entry, record).await;
        let (record_number, record) = (entry.number, entry.record.freed());
        cache.put_back(CatalogEntry { number: record_number, record, ..CatalogEntry::default() });
        emptied
    }

    /// Detaches a disk that is missing or refused. `exports` gives those of the disk, if it is known.
    pub async fn detach_absent(
        &self,
        name: &str,
        exports: impl FnOnce(Option<&Identity>) -> Vec<Rc<dyn Export>>,
        leave: Leave,
    ) -> Result<Discarded> {
        let table = &self.shared.disks;
        let before = table.transition(name, Event::Detach)?;
        let released = match before.as_ref().and_then(DiskState::absence) {
            Some(absence) => {
                let exports = exports(absence.identity.as_ref());
                self.fork().release_absent(name, absence, &exports, leave).await
            }
            None => Err(anyhow!("{name} has been attached meanwhile; try again")),
        };
        match released {
            Ok(_) => {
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
        Leave { disconnect, discard_dirty }: Leave,
    ) -> Result<Discarded> {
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
        let Some(identity) = &absence.identity else { return Ok(Discarded::default()) };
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
        let view = self.cache();
        let cache = view.as_ref().map(|(cache, _)| cache);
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
        let mut ranges = ByteRanges::default();
        if let (Some((cache, device)), Some(entry), Some(1..)) =
            (&view, &entry, absence.dirty_bytes)
            && let Ok(log) = Recovered::read(
                &**device,
                cache.layout,
                entry,
                self.shared.rules.start_limits.loaded_slots,
            )
            .await
        {
            ranges = log.dirty_ranges(MAX_DISCARDED_RANGES);
        }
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
        Ok(Discarded::logged(name, absence.dirty_bytes.unwrap_or(0), ranges))
    }
}
