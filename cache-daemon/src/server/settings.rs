//! Changes the daemon's settings, and brings the models and the workers in line with them.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use anyhow::Result;
use futures_util::future::join_all;
use tokio::task::block_in_place;
use tokio::time::timeout;

use super::caller::Caller;
use super::daemon::{Daemon, Served};
use super::mailbox::Command;
use crate::config::changes::Changes;
use crate::config::memory::Footprint;
use crate::config::serve::{Config, DiskSpec};
use crate::engine::settings::Mode;
use crate::lifecycle::state::DiskState;
use crate::policy::planner::PlannerConfig;
use crate::runtime::locked;

/// A worker that is stuck in the kernel must not hold up a change to all.
const PING_PATIENCE: Duration = Duration::from_secs(1);

impl Daemon {
    /// The settings as a file would have to give them.
    pub fn running_config(&self) -> Config {
        let (mut config, cache) = (locked(&self.config).clone(), self.lifecycle.wanted_cache());
        let describe = |(name, state): &(String, DiskState<Arc<Served>>)| {
            let Some(disk) = state.handle() else {
                return config.disk.iter().find(|it| it.name == *name).cloned();
            };
            let mode = Some(locked(&disk.modes)[1]);
            Some(DiskSpec { mode, ..locked(&disk.spec).clone() })
        };
        if self.has_own_disks() {
            config.disk = self.lifecycle.disks.all().iter().filter_map(describe).collect();
        }
        [config.cache, config.cache_mirror] = [0, 1].map(|nth| cache.paths.get(nth).cloned());
        config.options.set_cache_bytes(cache.size_bytes);
        config
    }

    /// The RAM tier keeps its size while its setting does, whatever becomes of the cache.
    fn ram_bytes_for(&self, wanted: &Config) -> u64 {
        if wanted.options.ram == locked(&self.config).options.ram {
            return self.tuning.with(|models| models.planner.config().ram_bytes);
        }
        wanted.options.ram_bytes(self.lifecycle.cache().map(|it| it.roster.extent().size_bytes))
    }

    pub(super) fn check_memory_for(&self, wanted: &Config, disks: u64) -> Result<()> {
        let (ram_tier_bytes, given_limit_bytes) =
            (self.ram_bytes_for(wanted), wanted.options.memory_limit.map(|size| size.0.0));
        let footprint = self.tuning.with(|models| self.footprint(models));
        Footprint { ram_tier_bytes, given_limit_bytes, disks, ..footprint }.check()
    }

    /// Puts all of `wanted` into effect but the modes, the cache's devices and which disks there are.
    pub(super) fn take_up(&self, wanted: Config) {
        let (ram_bytes, options) = (self.ram_bytes_for(&wanted), wanted.options.clone());
        self.clients.set_limit(wanted.max_connections());
        self.lifecycle.endurance.set_terms(options.endurance_terms());
        *locked(&self.config) = wanted;
        self.config_changes.fetch_add(1, SeqCst);
        self.tuning.with(|models| {
            let (cost, split) = (options.cost(), options.split.unwrap_or_default());
            models.planner.reconfigure(PlannerConfig {
                ram_bytes,
                cost,
                split,
                ..models.planner.config()
            })
        });
        block_in_place(|| self.follow_cache());
    }

    /// Tells the disks' models and workers what the settings are now.
    pub(super) fn tune(&self, disks: &[Arc<Served>]) {
        self.tuning.with(|models| {
            let config = locked(&self.config);
            for disk in disks {
                let Some(subscriber) = models.subscribers.get_mut(&disk.id) else { continue };
                let spec = locked(&disk.spec).clone();
                subscriber.settings = config.settings_of(&spec);
                subscriber.given_speed = config.options.given_speed();
                let [least, most] = spec.quota_bounds();
                models.planner.set_bounds(disk.id, least, most);
                models.planner.set_rule(disk.id, config.admission_of(&spec));
                disk.mailbox.send(Command::Pin(disk.pins.with_rules(config.pin_rules())));
            }
        });
    }

    /// Returns once the workers have what `take_up` has sent them. A rate must come before a change
    /// of mode, which may set the cleaner off.
    pub(super) async fn set_modes(&self, modes: &[(Arc<Served>, Mode)]) -> Result<()> {
        let set = |(disk, mode): &(Arc<Served>, Mode)| {
            let (disk, mode) = (disk.clone(), *mode);
            async move { disk.mailbox.ask(|answer| Command::SetMode(mode, answer)).await }
        };
        let (changed, all) = (join_all(modes.iter().map(set)).await, self.all_served());
        join_all(all.iter().map(|it| timeout(PING_PATIENCE, it.mailbox.ask(Command::Ping)))).await;
        changed.into_iter().collect()
    }

    /// The modes other than write-back promise that the disk alone is complete.
    pub(super) async fn fulfil_modes(
        &self,
        modes: &[(Arc<Served>, Mode)],
        caller: &Caller,
    ) -> Result<()> {
        let to_drain = modes.iter().filter(|it| it.1 != Mode::WriteBack);
        let drained = join_all(to_drain.map(|it| it.0.mailbox.ask(Command::Drain)));
        caller.waits_for(async { drained.await.into_iter().collect() }).await
    }

    pub async fn set(&self, name: Option<String>, changes: Changes, caller: Caller) -> Result<()> {
        let disks = match &name {
            Some(name) => vec![self.lifecycle.disks.handle(name)?],
            None => self.all_served(),
        };
        changes.mode.map_or(Ok(()), |mode| self.lifecycle.check_mode(mode))?;
        let alone = self.changing_config.lock().await;
        let mut wanted = locked(&self.config).clone();
        match name {
            Some(_) => Changes { ram: changes.ram, ..Changes::default() }.apply_to_all(&mut wanted),
            None => changes.apply_to_all(&mut wanted),
        }
        // A daemon that is short of memory must still be able to leave write-back.
        let memory = |it: &Config| (it.options.ram, it.options.memory_limit.map(|size| size.0.0));
        let before = memory(&locked(&self.config));
        if memory(&wanted) != before {
            self.check_memory_for(&wanted, self.all_served().len() as u64)?;
        }
        for disk in &disks {
            let spec = &mut locked(&disk.spec);
            if name.is_some() { changes.apply_to_disk(spec) } else { changes.overrule(spec) }
        }
        self.take_up(wanted);
        drop(alone);
        let modes: Vec<_> =
            disks.into_iter().filter_map(|disk| Some((disk, changes.mode?))).collect();
        self.set_modes(&modes).await?;
        self.fulfil_modes(&modes, &caller).await
    }
}
