//! Changes to a running daemon. Each goes to the disk's worker, where its life cycle runs.

use std::ops::Range;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use futures_util::future::join_all;
use tokio::task::block_in_place;

use super::caller::Caller;
use super::daemon::{Daemon, Served, run_step};
use super::mailbox::Command;
use super::opening::Opening;
use super::worker::{self, Arrival, Source};
use crate::config::changes::Changes;
use crate::config::memory::Footprint;
use crate::config::serve::{DiskSpec, check_name};
use crate::engine::flash::warming::Warmed;
use crate::export::peers::disk::Peers;
use crate::export::ublk::device::{BlockDevice, Devices};
use crate::host::sysfs::is_same_file;
use crate::lifecycle::decision::DirtyChoice;
use crate::lifecycle::detach::{Discarded, Leave};
use crate::lifecycle::export::Export;
use crate::lifecycle::identity::Identity;
use crate::lifecycle::state::DiskState;
use crate::runtime::locked;

/// How often a stop looks whether the changes that it found under way have ended.
const STOP_POLL: Duration = Duration::from_millis(10);

pub(super) fn is_at(disk: &Served, path: &Path) -> bool {
    let is_same =
        disk.metadata.as_ref().and_then(|it| Some(is_same_file(it, &path.metadata().ok()?)));
    is_same.unwrap_or(disk.path == path)
}

impl Daemon {
    pub async fn attach(
        self: &Arc<Self>,
        spec: DiskSpec,
        choice: Option<DirtyChoice>,
        caller: Caller,
    ) -> Result<()> {
        check_name(&spec.name).map_err(|error| anyhow!(error))?;
        spec.mode.map_or(Ok(()), |mode| self.lifecycle.check_mode(mode))?;
        let mut turn = self.turns.take(&spec.name).await;
        // The daemon may have been quicker than an operator who has seen the disk return.
        let is_taken_up = turn.as_deref_mut().is_some_and(std::mem::take);
        if let (true, Ok(disk)) = (is_taken_up, self.lifecycle.disks.handle(&spec.name))
            && block_in_place(|| is_at(&disk, &spec.path))
            && spec.read_only.is_none_or(|it| it == disk.export.is_read_only)
            && spec.one_writer.is_none_or(|it| it == disk.health.writers.is_enforced())
            && (spec.socket_group.is_none() || spec.socket_group == locked(&disk.spec).socket_group)
        {
            let DiskSpec { name, mode, admission, let_sleep, .. } = spec;
            let changes = Changes { mode, admission, let_sleep, ..Changes::default() };
            return self.set(Some(name), changes, caller).await;
        }
        let (served, read_only) = (self.all_served(), locked(&self.config).is_read_only(&spec));
        let spec = DiskSpec { read_only: Some(read_only), ..spec };
        let check = move |path: &Path| match served.iter().find(|disk| is_at(disk, path)) {
            Some(it) => {
                bail!("{} is served already, as {}; check the path", path.display(), it.export.name)
            }
            None => Ok(()),
        };
        let disk =
            caller.waits_for(Opening::begin(spec.path.clone(), read_only, check)?.opened()).await?;
        let footprint = self.tuning.with(|models| self.footprint(models));
        Footprint { disks: footprint.disks + 1, ..footprint }.check()?;
        worker::spawn(
            self.clone(),
            Arrival { choice, caller, ..Arrival::new(spec, Source::Open(disk)) },
        )
        .await
    }

    pub async fn detach(
        self: &Arc<Self>,
        name: &str,
        leave: Leave,
        caller: Caller,
    ) -> Result<Discarded> {
        let turn = self.turns.take(name).await;
        let Ok(disk) = self.lifecycle.disks.handle(name) else {
            return self.detach_absent(name, leave).await;
        };
        drop(turn);
        let detached = disk.mailbox.ask(|answer| Command::Detach(leave, caller, answer)).await;
        if !self.lifecycle.disks.handle(name).is_ok_and(|it| it.id == disk.id) {
            disk.mailbox.join().await;
        }
        detached
    }

    async fn detach_absent(self: &Arc<Self>, name: &str, leave: Leave) -> Result<Discarded> {
        let (name, cluster, driver) = (
            name.to_owned(),
            self.cluster.clone().filter(|_| self.has_own_disks()),
            self.ublk_driver.clone(),
        );
        let detached = run_step(&self.lifecycle, async move |local, ring, runtime| {
            let exports = |identity: Option<&Identity>| {
                let mut exports: Vec<Rc<dyn Export>> = Vec::new();
                if let Some((cluster, identity)) = cluster.as_ref().zip(identity) {
                    exports.push(Peers::at_home(
                        cluster,
                        &runtime,
                        &name,
                        identity,
                        Instant::now(),
                        false,
                    ));
                }
                // The disk's devices, and whichever has its name.
                for identity in [identity.cloned()].into_iter().chain(identity.map(|_| None)) {
                    let devices =
                        |driver| Devices { driver, name: name.clone(), identity, hooks: None };
                    exports.extend(
                        driver
                            .clone()
                            .map(|it| BlockDevice::new(devices(it), &ring, &runtime) as _),
                    );
                }
                exports
            };
            local.detach_absent(&name, exports, leave).await
        });
        let detached = detached.await;
        self.share_out();
        detached
    }

    pub async fn drain(&self, name: &str, caller: Caller) -> Result<()> {
        caller.waits_for(self.lifecycle.disks.handle(name)?.mailbox.ask(Command::Drain)).await
    }

    pub async fn warm(&self, name: &str, bytes: Range<u64>, caller: Caller) -> Result<Warmed> {
        let disk = self.lifecycle.disks.handle(name)?;
        caller.waits_for(disk.mailbox.ask(|answer| Command::Warm(bytes, answer))).await
    }

    pub async fn warm_reads(&self, name: &str, duration: Duration) -> Result<()> {
        let disk = self.lifecycle.disks.handle(name)?;
        disk.mailbox.ask(|answer| Command::WarmReads(duration, answer)).await
    }

    pub async fn resize(&self, name: &str) -> Result<()> {
        self.lifecycle.disks.handle(name)?.mailbox.ask(Command::Resize).await
    }

    /// Fails if any disk's acknowledged writes may not be on stable storage.
    pub async fn stop(&self) -> Result<()> {
        let (table, round) = (&self.lifecycle.disks, self.guard.round());
        table.begin_stop();
        let stop = async |disk: &Arc<Served>| {
            let stopped = disk.mailbox.try_ask(|answer| Command::Stop(round, answer)).await;
            disk.mailbox.join().await;
            let name = &disk.export.name;
            stopped.unwrap_or_else(|| match table.get(name) {
                Some(_) => Err(anyhow!("{name}: its worker had ended; check the filesystem")),
                None => Ok(()),
            })
        };
        let first = self.all_served();
        let stop_latecomers = async {
            while table.all().iter().any(|(_, state)| match state {
                DiskState::Attaching(..) => true,
                DiskState::Detaching(_) => state.handle().is_none(),
                _ => false,
            }) {
                tokio::time::sleep(STOP_POLL).await;
            }
            let mut rest = self.all_served();
            rest.retain(|disk| first.iter().all(|it| it.id != disk.id));
            join_all(rest.iter().map(stop)).await
        };
        let (first, rest) = tokio::join!(join_all(first.iter().map(stop)), stop_latecomers);
        first.into_iter().chain(rest).collect()
    }
}
