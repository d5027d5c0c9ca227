//! Models live devices through the probe, for `observe` and for `serve --watch`.

use std::time::Duration;

use nix::time::ClockId;

use super::{BlockDevice, Probe, ProbeError, Unseen};
use crate::model::access::Access;
use crate::model::owner::OwnerNames;
use crate::model::sample::Sampler;
use crate::model::workload::Workload;

pub struct WatchedDisk {
    /// Such as `sdb`, or the whole path where two devices would share a name.
    pub name: String,
    pub workload: Workload,
    /// As of the latest [`Watcher::update_counts`].
    unseen: Unseen,
}

pub struct Watcher {
    probe: Probe,
    disks: Vec<WatchedDisk>,
}

impl Watcher {
    /// Each device gets a workload from `new_workload`, whose sample must lie within `sampler`'s.
    pub fn start(
        devices: &[BlockDevice],
        sampler: Sampler,
        new_workload: impl Fn() -> Workload,
    ) -> Result<Self, ProbeError> {
        let mut watcher = Self { probe: Probe::load(sampler)?, disks: Vec::new() };
        for device in devices {
            watcher.probe.watch(device)?;
            let is_unique =
                devices.iter().filter(|other| other.name() == device.name()).count() == 1;
            let name = if is_unique { device.name() } else { device.path.display().to_string() };
            let (workload, unseen) = (new_workload(), Unseen::default());
            watcher.disks.push(WatchedDisk { name, workload, unseen });
        }
        Ok(watcher)
    }

    /// Feeds the waiting requests to the workloads, and to `also` with their disk's index.
    /// Never blocks. Returns how many there were.
    pub fn drain(&mut self, mut also: impl FnMut(usize, &Access, &OwnerNames)) -> usize {
        self.probe.drain(|index, access, owners| {
            self.disks[index].workload.observe(access);
            also(index, access, owners);
        })
    }

    /// Fetches the kernel's counts of the requests that it did not send. Call it before a report.
    pub fn update_counts(&mut self) -> Result<(), ProbeError> {
        // The probe's events have this clock's times.
        let clock = ClockId::CLOCK_MONOTONIC.now();
        let now_ns = clock.map_or(0, |time| Duration::from(time).as_nanos() as u64);
        for (index, disk) in self.disks.iter_mut().enumerate() {
            disk.workload.pass_time(now_ns);
            let now = self.probe.unseen(index)?;
            let before = std::mem::replace(&mut disk.unseen, now);
            disk.workload.count_unsampled(
                now.unsampled.zip(before.unsampled, u64::saturating_sub),
                now.unsampled_block_accesses.saturating_sub(before.unsampled_block_accesses),
            );
        }
        Ok(())
    }

    /// Stops new events, so that one more drain gets the last of them.
    pub fn detach(&mut self) {
        self.probe.detach();
    }

    pub fn disks(&self) -> &[WatchedDisk] {
        &self.disks
    }

    pub fn owners(&self) -> &OwnerNames {
        self.probe.owners()
    }

    pub fn events(&self) -> u64 {
        self.probe.events()
    }

    pub fn dropped_events(&self) -> u64 {
        self.disks.iter().map(|disk| disk.unseen.dropped).sum()
    }
}
