//! Changes to a running daemon. Each goes to the disk's worker, where its life cycle runs.

use std::ops::Range;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use tokio::task::block_in_place;
use tokio::time::timeout;

use super::caller::Caller;
use super::daemon::{Daemon, Served, run_step};
use super::mailbox::Command;
use super::opening::Opening;
use super::worker::{self, Arrival, Source};
use crate::config::memory::Footprint;
use crate::config::options::{Bytes, Rate, Spelt};
use crate::config::serve::{DiskSpec, check_name};
use crate::engine::flash::warming::Warmed;
use crate::engine::settings::Mode;
use crate::export::peers::disk::Peers;
use crate::export::ublk::device::{BlockDevice, Devices};
use crate::host::sysfs::is_same_file;
use crate::lifecycle::decision::DirtyChoice;
use crate::lifecycle::detach::{Discarded, Leave};
use crate::lifecycle::export::Export;
use crate::lifecycle::identity::Identity;
use crate::lifecycle::state::DiskState;
use crate::policy::planner::{AdmissionRule, PlannerConfig};
use crate::runtime::locked;

/// How often a stop looks whether the changes that it found under way have ended.
const STOP_POLL: Duration = Duration::from_millis(10);
/// A worker that is stuck in the kernel must not hold up a change to all.
const PING_PATIENCE: Duration = Duration::from_secs(1);

fn is_at(disk: &Served, path: &Path) -> bool {
    let is_same =
        disk.metadata.as_ref().and_then(|it| Some(is_same_file(it, &path.metadata().ok()?)));
    is_same.unwrap_or(disk.path == path)
}

#[derive(Clone, Copy, Debug, clap::Args, Serialize, Deserialize)]
#[group(skip)]
pub struct Changes {
    /// Where writes go. Leaving write-back returns once the disk has all dirty data
    #[arg(long)]
    pub mode: Option<Mode>,
    /// What is written to flash, as for serve
    #[arg(long, value_name = "POLICY")]
    pub admission: Option<Spelt<AdmissionRule>>,
    /// Size of the RAM tier, which all disks share
    #[arg(long, value_name = "SIZE")]
    pub ram: Option<Spelt<Bytes>>,
    /// The most dirty data written to a disk a second, or off
    #[arg(long, value_name = "SIZE")]
    pub drain_rate: Option<Spelt<Rate>>,
}

impl Changes {
    pub fn is_empty(&self) -> bool {
        self.mode.is_none()
            && self.admission.is_none()
            && self.ram.is_none()
            && self.drain_rate.is_none()
    }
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
        {
            let (mode, admission) = (spec.mode, spec.admission);
            let changes = Changes { mode, admission, ram: None, drain_rate: None };
            return self.change(&disk, changes).await;
        }
        let (served, read_only) = (self.all_served(), spec.read_only.unwrap_or(self.read_only));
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
        let (name, cluster, driver) =
            (name.to_owned(), self.cluster.clone(), self.ublk_driver.clone());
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

    pub async fn set(&self, name: Option<String>, changes: Changes, caller: Caller) -> Result<()> {
        let disks = match &name {
            Some(name) => vec![self.lifecycle.disks.handle(name)?],
            None => self.all_served(),
        };
        changes.mode.map_or(Ok(()), |mode| self.lifecycle.check_mode(mode))?;
        if let Some(ram_bytes) = changes.ram.map(|size| size.0.0) {
            Footprint { ram_tier_bytes: ram_bytes, ..self.tuning.with(|it| self.footprint(it)) }
                .check()?;
            self.tuning.with(|it| {
                it.planner.reconfigure(PlannerConfig { ram_bytes, ..it.planner.config() })
            });
            self.share_out();
            block_in_place(|| self.reserve_memory());
        }
        if name.is_none() {
            let mut defaults = locked(&self.defaults);
            defaults.mode = changes.mode.or(defaults.mode);
            defaults.admission = changes.admission.or(defaults.admission);
            defaults.drain_rate = changes.drain_rate.or(defaults.drain_rate);
        }
        let changed = join_all(disks.iter().map(|disk| self.change(disk, changes))).await;
        let all = self.all_served();
        join_all(all.iter().map(|it| timeout(PING_PATIENCE, it.mailbox.ask(Command::Ping)))).await;
        changed.into_iter().collect::<Result<()>>()?;
        // The other modes promise that the disk alone is complete.
        let to_drain =
            disks.iter().filter(|_| changes.mode.is_some_and(|it| it != Mode::WriteBack));
        let drained = join_all(to_drain.map(|disk| disk.mailbox.ask(Command::Drain)));
        caller.waits_for(async { drained.await.into_iter().collect() }).await
    }

    async fn change(&self, disk: &Served, changes: Changes) -> Result<()> {
        // The rate comes first, as a change of mode may set the cleaner off.
        self.tuning.with(|models| {
            if let Some(rule) = changes.admission {
                *locked(&disk.admission) = rule.0;
                models.planner.set_rule(disk.id, rule.0);
            }
            if let Some((rate, subscriber)) =
                changes.drain_rate.zip(models.subscribers.get_mut(&disk.id))
            {
                subscriber.settings.drain_bytes_per_second = rate.0.limit();
                subscriber.send();
            }
        });
        let Some(mode) = changes.mode else { return Ok(()) };
        disk.mailbox.ask(|answer| Command::SetMode(mode, answer)).await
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
