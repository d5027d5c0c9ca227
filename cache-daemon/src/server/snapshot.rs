//! Takes the snapshot that `status`, the metrics and the page are made from.

use std::sync::Arc;

use super::daemon::{Daemon, Served};
use super::tuning::Models;
use crate::config::cluster::Role;
use crate::engine::health::Fault;
use crate::host::udev::link_path;
use crate::lifecycle::state::DiskState;
use crate::runtime::locked;
use crate::telemetry::benefit::{Benefit, Totals, Window};
use crate::telemetry::cache::CacheStatus;
use crate::telemetry::cluster::ClusterStatus;
use crate::telemetry::configuration::ConfigurationStatus;
use crate::telemetry::live_page;
use crate::telemetry::report::html::{DiskMap, Panel};
use crate::telemetry::snapshot::{DiskCounters, Snapshot, Source};
use crate::telemetry::status::{DiskStatus, Status, TuningStatus, curve_points};

impl Daemon {
    /// A node's or a gateway's "disk" is another host, whose time cannot be told from here.
    pub(super) fn has_own_disks(&self) -> bool {
        self.cluster.as_ref().is_none_or(|it| it.member.duty.role() == Role::Home)
    }

    fn configuration_status(&self) -> ConfigurationStatus {
        let Some(file) = &self.file else { return ConfigurationStatus::default() };
        let (differences, problem) = match file.as_last_seen() {
            Ok(wanted) => (self.running_config().differences(&wanted), None),
            Err(problem) => (Vec::new(), Some(problem)),
        };
        ConfigurationStatus { file: Some(file.path.display().to_string()), problem, differences }
    }

    fn status_of(
        &self,
        disk: &Served,
        is_open: bool,
        guarded: bool,
        models: &Models,
    ) -> DiskStatus {
        let (Served { id, export, .. }, planner) = (disk, &models.planner);
        let [mode, wanted_mode] = *locked(&disk.modes);
        let spec = locked(&disk.spec).clone();
        let rule = locked(&self.config).admission_of(&spec);
        let pins = disk.pins.with_rules(locked(&self.config).pin_rules());
        let cost = planner.cost(*id).unwrap_or_default();
        DiskStatus {
            name: export.name.clone(),
            path: Some(disk.path.display().to_string()),
            identity: Some(disk.identity.clone()),
            block_device: (self.makes_block_devices && is_open)
                .then(|| link_path(&export.name).display().to_string()),
            vhost_socket: (disk.vhost_socket.as_ref().filter(|_| is_open))
                .map(|path| path.display().to_string()),
            size_bytes: disk.export_now().size_bytes,
            wanted_mode: Some(wanted_mode),
            sector_bytes: export.sector_bytes,
            read_only: export.is_read_only,
            admission: Some(rule.to_string()),
            drain_rate_bytes: models
                .subscribers
                .get(id)
                .and_then(|it| it.settings.drain_bytes_per_second),
            lets_sleep: (models.subscribers.get(id))
                .is_some_and(|it| it.settings.sleeping_dirty_ns.is_some()),
            held_complete: Arc::strong_count(&disk.holds) > 1,
            guarded,
            preferred_bytes: export.preferred_bytes,
            benefit: self.has_own_disks().then(|| disk.benefit(models)),
            owners: if self.has_own_disks() { disk.owner_gains(models) } else { Vec::new() },
            prospects: disk.prospects(models),
            curve: planner.curve(*id).map_or(Vec::new(), |curve| curve_points(&curve)),
            tuning: planner.explanation(*id).map(|it| TuningStatus::of(it, &pins, cost)),
            ..DiskStatus::of_served(&disk.stats, &disk.health, mode, is_open)
        }
    }
}

impl Source for Daemon {
    fn snapshot(&self) -> Snapshot {
        let states = self.lifecycle.disks.all();
        let served = || states.iter().filter_map(|(_, state)| state.handle());
        let (guarded, guard_events, guard_dropped) = self.guard.report();
        let (mut disks, ram_bytes): (Vec<DiskStatus>, u64) = self.tuning.with(|models| {
            let disks = states.iter().filter_map(|(_, state)| {
                let is_open = matches!(state, DiskState::Serving(..) | DiskState::Stopping(..));
                state
                    .handle()
                    .map(|it| self.status_of(it, is_open, guarded.contains(&it.id), models))
            });
            (disks.collect(), models.planner.config().ram_bytes)
        });
        disks.extend(states.iter().filter_map(|(name, state)| {
            let is_refused = matches!(state.settled(), Some(DiskState::Refused(_)));
            state.absence().map(|absence| DiskStatus::of_absent(name, absence, is_refused))
        }));
        let has_failed = served().any(|disk| disk.health.has(Fault::CacheFailed));
        let cache = CacheStatus::of(&self.lifecycle, has_failed);
        let mut probe = self.watch.status(&disks);
        let labelled: u64 = served().map(|disk| disk.stats.labelled_requests.get()).sum();
        probe.loaded |= !guarded.is_empty() || labelled > 0;
        probe.events += guard_events + labelled;
        probe.dropped_events += guard_dropped;
        let peered =
            served().filter_map(|it| Some((&it.export.name, &*it.peering.as_ref()?.counters)));
        let cluster = self.cluster.as_ref().map(|it| ClusterStatus::of(&it.member, peered));
        let counters = served().map(|disk| DiskCounters {
            name: disk.export.name.clone(),
            stats: disk.stats.clone(),
            cluster: (disk.peering.as_ref().zip(cluster.as_ref()))
                .map_or(Vec::new(), |(peering, cluster)| peering.counters.readings(cluster.role)),
        });
        let (counters, version) = (counters.collect(), env!("CARGO_PKG_VERSION").to_owned());
        let configuration = Some(self.configuration_status());
        let benefit = Benefit::of_all(&Vec::from_iter(disks.iter().filter_map(|it| it.benefit)));
        let status =
            Status { version, benefit, cache, ram_bytes, disks, probe, cluster, configuration };
        Snapshot { status, counters }
    }

    fn panel(&self, status: &DiskStatus) -> Option<Panel> {
        let disk = self.lifecycle.disks.handle(&status.name).ok()?;
        // A copy, since the disk's worker takes this lock too.
        let owners = locked(&disk.pins.owners).clone();
        self.tuning.with(|models| live_page::modelled(status, &models.planner, disk.id, &owners))
    }

    fn steps(&self, name: &str, window: Window) -> Vec<(u64, Totals)> {
        self.lifecycle.disks.handle(name).map_or(Vec::new(), |it| locked(&it.history).steps(window))
    }

    fn maps(&self, names: &[&str]) -> Vec<DiskMap> {
        self.maps_of(names)
    }

    fn watched_panels(&self) -> Vec<Panel> {
        self.watch.map_disks(live_page::watched)
    }
}
