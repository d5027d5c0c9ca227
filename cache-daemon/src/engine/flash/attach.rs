//! Starts and stops a disk's flash tier.

use std::cell::{Cell, RefCell};
use std::io;
use std::rc::Rc;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;

use super::index::State;
use super::log::Log;
use super::recovery::{Recovered, read_block};
use super::tamper::{self, Verdict};
use super::writer::Writer;
use super::{Flash, Testimony, Witness};
use crate::device::Device;
use crate::engine::disk::Disk;
use crate::engine::format::catalog::CatalogEntry;
use crate::engine::format::layout::Layout;
use crate::engine::format::pool::{Pool, SharedDevice};
use crate::engine::format::record::{Closed, Record};
use crate::engine::settings::Settings;
use crate::units::{BLOCK_BYTES, format_size};

/// The operator's word on dirty data that may not belong on the disk as it is now.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum DirtyChoice {
    Discard,
    /// Write it to the disk.
    Keep,
}

pub struct FlashSetup {
    pub device: Rc<dyn Device>,
    pub layout: Layout,
    pub pool: Arc<Pool>,
    pub witness: Rc<dyn Witness>,
    /// The disk's record, or a free one.
    pub catalog_entry: CatalogEntry,
    pub identity: String,
    pub testimony: Option<Testimony>,
    pub choice: Option<DirtyChoice>,
    /// Random, for the case that the log starts afresh.
    pub new_log_id: u64,
}

#[derive(Debug, thiserror::Error)]
pub enum AttachError {
    /// Nothing has been written.
    #[error("the cache holds {} of dirty data for it, but {reason}", format_size(*.dirty_bytes))]
    Doubtful { reason: String, dirty_bytes: u64 },
    #[error(
        "{} of its dirty data, from byte {offset_bytes} on, is unreadable or beyond the disk's end",
        format_size(*.lost_bytes)
    )]
    Unsalvaged { lost_bytes: u64, offset_bytes: u64 },
    #[error("the cache device fails: {0}")]
    Cache(io::Error),
    #[error("the disk fails: {0}")]
    Disk(io::Error),
}

/// Why the log cannot be taken as it is, and whether that puts its dirty data in doubt.
async fn find_fault(
    disk: &Disk,
    setup: &FlashSetup,
    recovered: &Recovered,
) -> Result<Option<(String, bool)>, AttachError> {
    let record = &setup.catalog_entry.record;
    let has_dirty = recovered.dirty_bytes() > 0;
    let meanwhile = |how: &str| format!("the disk was changed while ringcache was down: {how}");
    Ok(if setup.testimony == Some(Testimony::Obsolete) {
        Some(("the disk carried on without the failed cache".to_owned(), false))
    } else if recovered.damaged {
        Some(("part of its log is damaged, and may have held more".to_owned(), record.may_be_dirty))
    } else if record.outdated || setup.testimony.is_some() {
        Some(("the disk has been in use without it since, and may be newer".to_owned(), has_dirty))
    } else if record.identity != setup.identity {
        Some(("that was for another device of this name".to_owned(), has_dirty))
    } else {
        match tamper::examine(disk, record, recovered).await.map_err(AttachError::Disk)? {
            Verdict::Unchanged => None,
            // The sample agreed, and a change of owner or mode is no reason to hold up dirty data.
            Verdict::Suspect(_) if has_dirty => None,
            Verdict::Suspect(how) => Some((meanwhile(how), false)),
            Verdict::Changed(how) => {
                disk.stats.changed_while_down.set(1);
                Some((meanwhile(how), has_dirty))
            }
        }
    })
}

/// Writes whatever dirty data it can to the disk, and fails if that was not all.
async fn salvage(
    disk: &Disk,
    cache: &dyn Device,
    recovered: &Recovered,
) -> Result<(), AttachError> {
    let (mut lost_blocks, mut first_lost_block) = (0, u64::MAX);
    for cached in recovered.blocks().filter(|cached| cached.is_dirty()) {
        let data = read_block(cache, &recovered.log, &cached).await.ok().flatten();
        let is_usable =
            cached.state != State::Lost && disk.whole(cached.block).contains(cached.sectors);
        let Some(data) = data.filter(|_| is_usable).map(Rc::new) else {
            (lost_blocks, first_lost_block) = (lost_blocks + 1, first_lost_block.min(cached.block));
            continue;
        };
        for part in cached.sectors.runs() {
            let offset_bytes = cached.block * BLOCK_BYTES + part.start as u64;
            disk.device.write(offset_bytes, data.clone(), part).await.map_err(AttachError::Disk)?;
        }
    }
    disk.device.flush().await.map_err(AttachError::Disk)?;
    match lost_blocks * BLOCK_BYTES {
        0 => Ok(()),
        lost_bytes => Err(AttachError::Unsalvaged {
            lost_bytes,
            offset_bytes: first_lost_block * BLOCK_BYTES,
        }),
    }
}

/// The log to go on with, if any, and the segments that are no longer part of it.
async fn recover(disk: &Disk, setup: &FlashSetup) -> Result<(Option<Log>, Vec<u32>), AttachError> {
    let (cache, name) = (&*setup.device, &disk.name);
    let mut recovered = Recovered::read(cache, setup.layout, &setup.catalog_entry)
        .await
        .map_err(AttachError::Cache)?;
    let (cached, dirty) =
        (format_size(recovered.cached_bytes()), format_size(recovered.dirty_bytes()));
    let dirty_bytes = recovered.dirty_bytes();
    match (find_fault(disk, setup, &recovered).await?, setup.choice) {
        (Some((reason, true)), None) => return Err(AttachError::Doubtful { reason, dirty_bytes }),
        (Some((reason, true)), Some(DirtyChoice::Discard)) => {
            tracing::warn!("{name}: {reason}; discarding {dirty} of dirty data, as asked");
        }
        (Some((reason, true)), Some(DirtyChoice::Keep)) => {
            salvage(disk, cache, &recovered).await?;
            tracing::warn!("{name}: {reason}; wrote {dirty} of dirty data over it, as asked");
        }
        (Some((reason, false)), _) => {
            tracing::warn!("{name}: {reason}; dropping {cached} of cached data")
        }
        (None, _) if recovered.log.chain().is_empty() => {
            return Ok((None, setup.catalog_entry.segment_numbers()));
        }
        (None, _) => {
            recovered.repair(cache).await.map_err(AttachError::Cache)?;
            tracing::info!("{name}: the cache is warm, with {cached}, of which {dirty} is dirty");
            return Ok((Some(recovered.log), recovered.orphans));
        }
    }
    disk.stats.cold_starts.set(1);
    Ok((None, setup.catalog_entry.segment_numbers()))
}

impl Flash {
    pub async fn attach(
        disk: Rc<Disk>,
        setup: FlashSetup,
        settings: Settings,
    ) -> Result<Rc<Self>, AttachError> {
        let (pool, runtime) = (setup.pool.clone(), disk.runtime.clone());
        let setup = FlashSetup {
            device: Rc::new(SharedDevice { device: setup.device, pool, runtime }),
            ..setup
        };
        // A killed daemon leaves writes in the disk's cache, and what is read now may be trusted.
        disk.device.flush().await.map_err(AttachError::Disk)?;
        let old = &setup.catalog_entry.record;
        let (log, freed) =
            if old.is_free() { (None, Vec::new()) } else { recover(&disk, &setup).await? };
        let mut record = Record {
            revision: old.revision,
            log_id: log.as_ref().map_or(setup.new_log_id.max(1), |log| log.id()),
            session: log.as_ref().map_or(1, |_| old.session + 1),
            name: disk.name.clone(),
            identity: setup.identity,
            disk_bytes: disk.device.size_bytes(),
            may_be_dirty: log.is_some() && old.may_be_dirty,
            stamp: Some(disk.device.stamp()),
            ..Record::default()
        };
        let FlashSetup { device, layout, pool, witness, catalog_entry, .. } = setup;
        record.write(&*device, &layout, catalog_entry.number).await.map_err(AttachError::Cache)?;
        pool.give(freed);
        let (log, session) =
            (log.unwrap_or_else(|| Log::new(layout, record.log_id)), record.session);
        // The device has the entries, but not yet the marks that recovery raised.
        let on_device = super::log::Progress {
            durable_position: catalog_entry.marks.durable_position.min(log.end_position()),
            ..log.progress()
        };
        let flash = Rc::new(Self {
            disk,
            device,
            layout,
            pool,
            witness,
            record_number: catalog_entry.number,
            may_be_dirty: Cell::new(record.may_be_dirty),
            record: Mutex::new(record),
            testimony: Cell::new(None),
            log: RefCell::new(log),
            settings: Cell::new(settings),
            writer: Writer::new(on_device),
            cleaner: Default::default(),
            activity: Default::default(),
            filling_bytes: Cell::new(0),
            reclaimer: Default::default(),
            read_errors_in_a_row: Cell::new(0),
            stopping: Cell::new(false),
            background_tasks: Cell::new(0),
            progressed: Default::default(),
            changed: Default::default(),
        });
        flash.activity.stamped.set(true);
        flash.change_log(|log| log.start_session(session));
        flash.start();
        // What recovery has accepted must not be taken for an unfinished write by the next one.
        let _ = flash.secure_dirty_data().await;
        Ok(flash)
    }

    fn start(self: &Rc<Self>) {
        self.reclaimer.take_spares(self);
        self.publish();
        let flash = self.clone();
        self.disk.runtime.spawn(async move { flash.writer.run(&flash).await });
        self.spawn_background(async |flash| flash.reclaimer.run(flash).await);
        self.spawn_background(async |flash| flash.cleaner.run(flash).await);
        self.spawn_background(async |flash| flash.run_trust_checkpoints().await);
        self.spawn_background(async |flash| flash.run_dirty_checkpoints().await);
        self.spawn_background(async |flash| flash.run_stamps().await);
    }

    fn spawn_background(self: &Rc<Self>, task: impl AsyncFnOnce(&Self) + 'static) {
        let flash = self.clone();
        flash.background_tasks.set(flash.background_tasks.get() + 1);
        self.disk.runtime.spawn(async move {
            task(&flash).await;
            flash.background_tasks.set(flash.background_tasks.get() - 1);
            flash.changed.notify();
        });
    }

    async fn stop_background_tasks(&self) {
        self.progressed.wait_until(|| self.filling_bytes.get() == 0).await;
        self.stopping.set(true);
        self.notify_all();
        self.changed.wait_until(|| self.background_tasks.get() == 0).await;
    }

    /// Fails if an acknowledged write may not be on stable storage.
    pub async fn close(&self) -> io::Result<()> {
        let on_flash = self.secure_dirty_data().await;
        self.stop_background_tasks().await;
        let on_disk = self.disk.flush_client_changes().await;
        // After a failed flush, the disk may show bytes that it will not keep.
        if on_disk.is_ok() && self.disk.flush_failures.get() == 0 {
            // Failure here only makes the next start like one after a crash.
            let _ = self.record_clean_stop().await;
        }
        self.writer.stop();
        on_flash.and(on_disk)
    }

    async fn record_clean_stop(&self) -> io::Result<()> {
        self.trust_clean_data().await?;
        self.writer.sync(self).await?;
        self.clear_dirty_flag().await?;
        let fingerprint = tamper::fingerprint(&*self.disk.device).await?;
        let closed = Closed { end_entry: self.log.borrow().progress().end_entry, fingerprint };
        let stamp = self.disk.device.stamp();
        self.update_record(|record| (record.closed, record.stamp) = (Some(closed), Some(stamp)))
            .await
    }

    /// Frees the disk's record and segments, and returns the record's revision.
    pub async fn forget(&self) -> io::Result<u64> {
        self.stop_background_tasks().await;
        // Nothing may still be on its way to a segment that another disk is about to get.
        let _ = self.commit().await;
        self.writer.stop();
        // A halted log may hold dirty data that its index does not show.
        self.disk.check_running()?;
        let freed =
            self.update_record(|it| *it = Record { revision: it.revision, ..Record::default() });
        if freed.await.is_err() {
            let log_id = self.log.borrow().id();
            self.witness.record(log_id, Testimony::Obsolete).await?;
        } else if !self.has_failed() {
            let log = self.log.borrow();
            self.pool.give(
                log.chain().iter().map(|segment| segment.number).chain(log.spares().to_vec()),
            );
        }
        Ok(self.record.lock().await.revision)
    }
}
