//! `serve --watch`: models devices through the probe. Serving never depends on it.

use std::sync::{Arc, Mutex, Weak};

use anyhow::{Context, Result};

use crate::config::serve::Config;
use crate::host::guard::ProbeUse;
use crate::host::probe::{BlockDevice, DRAIN_INTERVAL, ProbeError, WatchedDisk, Watcher};
use crate::model::curve::CurveConfig;
use crate::model::owner::OwnerNames;
use crate::model::sample::Sampler;
use crate::model::workload::Workload;
use crate::runtime::locked;
use crate::telemetry::status::{CURVE_SIZES, DiskStatus, ProbeStatus, WatchedStatus, curve_points};
use crate::text::printable;

/// Dropping it unloads the probe.
pub(super) struct Watch(Option<Arc<Mutex<Watcher>>>);

impl Watch {
    /// A wrong device is an error. A probe that cannot load is one only with `--probe on`.
    pub(super) fn start(config: &Config) -> Result<Self> {
        let devices = config.watch.iter().map(|path| BlockDevice::find(path));
        let devices = devices.collect::<Result<Vec<BlockDevice>, ProbeError>>()?;
        let probe_use = config.probe.unwrap_or_default();
        if probe_use == ProbeUse::Off && !devices.is_empty() {
            tracing::warn!("nothing is watched, as the probe is off; use --probe auto");
        }
        if probe_use == ProbeUse::Off || (probe_use == ProbeUse::Auto && devices.is_empty()) {
            return Ok(Self(None));
        }
        let horizon_bytes = CURVE_SIZES[CURVE_SIZES.len() - 1];
        let new_workload = || Workload::new(CurveConfig { horizon_bytes, ..CurveConfig::LIVE });
        let watcher = match Watcher::start(&devices, Sampler::ALL, new_workload) {
            Ok(watcher) => watcher,
            Err(error) if probe_use == ProbeUse::On || error.is_about_devices() => {
                return Err(error.into());
            }
            Err(error) => {
                tracing::warn!("going on without watching: {error}");
                return Ok(Self(None));
            }
        };
        for disk in watcher.disks() {
            tracing::info!("{}: watching through the probe", printable(&disk.name));
        }
        let watcher = Arc::new(Mutex::new(watcher));
        if !devices.is_empty() {
            // A full ring takes long to model, and the control plane must go on answering.
            let weak = Arc::downgrade(&watcher);
            let thread = std::thread::Builder::new().name("probe".to_owned());
            thread.spawn(move || drain_while_alive(&weak)).context("cannot start a thread")?;
        }
        Ok(Self(Some(watcher)))
    }

    /// Describes each device by its name, its workload and the names of owners.
    pub(super) fn map_disks<T>(
        &self,
        describe: impl Fn(&str, &Workload, &OwnerNames) -> T,
    ) -> Vec<T> {
        let Some(watcher) = self.0.as_deref().map(locked) else { return Vec::new() };
        let disks = watcher.disks().iter();
        disks.map(|disk| describe(&disk.name, &disk.workload, watcher.owners())).collect()
    }

    pub(super) fn status(&self, served: &[DiskStatus]) -> ProbeStatus {
        let Some(watcher) = &self.0 else { return ProbeStatus::default() };
        let mut watcher = locked(watcher);
        if let Err(error) = watcher.update_counts() {
            tracing::warn!("the count of dropped events is out of date: {error}");
        }
        let describe = |WatchedDisk { name, workload, .. }: &WatchedDisk| WatchedStatus {
            // Two disks of one name would make the page of metrics invalid.
            name: match served.iter().any(|disk| disk.name == *name) {
                true => format!("{name} (watched)"),
                false => name.clone(),
            },
            reads: workload.traffic().reads,
            writes: workload.traffic().writes,
            footprint_bytes: workload.footprint_bytes(),
            curve: curve_points(&workload.curve()),
        };
        ProbeStatus {
            loaded: true,
            events: watcher.events(),
            dropped_events: watcher.dropped_events(),
            watched: watcher.disks().iter().map(describe).collect(),
        }
    }
}

fn drain_while_alive(watcher: &Weak<Mutex<Watcher>>) {
    while let Some(watcher) = watcher.upgrade() {
        locked(&watcher).drain(|_, _, _| ());
        drop(watcher);
        std::thread::sleep(DRAIN_INTERVAL);
    }
}
