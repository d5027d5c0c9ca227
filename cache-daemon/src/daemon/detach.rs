//! Takes a disk out of the running daemon and its cache.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Result, anyhow, bail, ensure};
use tokio::task::block_in_place;

use super::failed_flush::FailedFlush;
use super::worker::Command;
use super::{Absent, Daemon, Served, locked};
use crate::cluster::registry::Departure;
use crate::engine::flash::attach::DirtyChoice;
use crate::engine::format::catalog::CatalogEntry;
use crate::engine::format::record::Record;
use crate::engine::health::Fault;
use crate::units::format_size;

/// A client that has just hung up may not have been noticed yet.
const HANG_UP_PATIENCE: Duration = Duration::from_secs(1);

impl Daemon {
    pub(super) async fn detach(
        &self,
        name: &str,
        disconnect: bool,
        discard_dirty: bool,
    ) -> Result<()> {
        let absent = locked(&self.absent).get(name).cloned();
        if let Some(Absent { dirty_bytes, .. }) = absent {
            if let Some(bytes) = dirty_bytes.filter(|_| !discard_dirty) {
                let amount = format_size(bytes);
                bail!(
                    "{name} has {amount} of dirty data in the cache; attach and drain it, or lose that with --discard-dirty"
                );
            }
            let mut places = self.places.lock().await;
            if let Some(places) = places.as_mut() {
                let record = places.absent().map(|it| &it.record).find(|it| it.name == name);
                let identity = record.map(|record| record.identity.clone());
                if let Some(identity) = &identity {
                    self.abandon_block_device(name, identity, disconnect)?;
                    if let Some(cluster) = &self.cluster {
                        cluster.withdraw_absent(name, identity, &self.state_dir).await;
                    }
                    self.end_tenure(identity);
                    FailedFlush::of(&self.state_dir, identity).clear();
                }
                block_in_place(|| places.release(name, false))?;
                // A note about another cache's dirty data stays, unless that is given up too.
                let choice = discard_dirty.then_some(DirtyChoice::Discard);
                let settled = identity.filter(|it| self.reminders.check(name, it, choice).is_ok());
                settled.iter().for_each(|identity| self.reminders.remove(identity));
            }
            locked(&self.absent).remove(name);
            self.share_out(&places);
            return Ok(());
        }
        let disk = self.named(name)?;
        ensure!(
            !disk.detaching.swap(true, Relaxed),
            "{name} is being detached already; wait for that"
        );
        if let Err(error) = self.prepare_detach(&disk, disconnect, discard_dirty).await {
            disk.detaching.store(false, Relaxed);
            self.export_block_device(&disk).await?;
            return Err(error);
        }
        let mut places = self.places.lock().await;
        let flushes_had_failed = disk.health.has(Fault::FlushFailed);
        let forgotten = disk.mailbox.ask(Command::Forget).await;
        locked(&self.served).remove(name);
        // The disk is free for others only once its worker has closed it.
        block_in_place(|| locked(&disk.thread).take().map(|thread| thread.join()));
        if let (Some(places), Some(number), Ok(&generation)) =
            (places.as_mut(), disk.place, forgotten.as_ref())
        {
            let record = Record { revision: generation, ..Record::default() };
            places.put_back(CatalogEntry { number, record, ..CatalogEntry::default() });
        }
        self.forget_model(disk.id, &places);
        self.reminders.remove(&disk.identity);
        self.end_tenure(&disk.identity);
        FailedFlush::of(&self.state_dir, &disk.identity).clear();
        self.withdraw_from_cluster(name, Departure::Detached).await;
        tracing::info!("{name}: detached");
        ensure!(
            flushes_had_failed || !disk.health.has(Fault::FlushFailed),
            "{name} is detached, but its last flush failed, so recent writes may be lost; check the disk and its filesystem"
        );
        forgotten.map(drop).map_err(|error| {
            anyhow!("{name} is detached, but the cache could not record it: {error}; format the cache before you use it again")
        })
    }

    async fn prepare_detach(
        &self,
        disk: &Served,
        disconnect: bool,
        discard_dirty: bool,
    ) -> Result<()> {
        let gateways = || disk.peering.as_ref().map_or(0, |it| it.counters.gateways.get());
        let (name, connections) = (&disk.export.name, || disk.stats.connections.get() + gateways());
        if !discard_dirty {
            disk.check_drainable()?;
        }
        let deadline = tokio::time::Instant::now() + HANG_UP_PATIENCE;
        disk.mailbox.ask(Command::Ping).await?;
        while !disconnect && connections() > 0 {
            ensure!(
                tokio::time::Instant::now() < deadline,
                "{name} has {} open connections; stop its clients, or cut them off with --disconnect",
                connections()
            );
            tokio::time::sleep(HANG_UP_PATIENCE / 100).await;
        }
        self.withdraw_block_device(disk)
            .map_err(|error| anyhow!("{error}; unmount or release it first"))?;
        disk.mailbox.ask(Command::Disconnect).await?;
        // Even with leave to discard, whatever can be saved is.
        match self.drain(name).await {
            Err(_) if discard_dirty && !self.stopping.load(Relaxed) => {
                let amount = format_size(disk.stats.dirty_bytes.get());
                tracing::warn!("{name}: discarding {amount} of dirty data, as asked");
                Ok(())
            }
            drained => drained,
        }
    }
}
