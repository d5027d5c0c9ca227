//! Measures observed disks by the times that their reads take.

use cache_ebpf::{Completion, OP_READ};
use rustc_hash::FxHashMap;

use super::{BlockDevice, Extent, GuardProbe, ProbeError};
use crate::model::service::{DiskSpeed, ServiceTimes};

/// Adds a completed request to its disk's times, unless the kernel has not stamped it.
pub fn time_completion(times: &mut ServiceTimes, done: &Completion) {
    if done.queued_ns > 0 {
        let bytes = done.offset_bytes..done.offset_bytes + u64::from(done.length_bytes);
        times.observe(&bytes, done.queued_ns..done.completed_ns, done.op == u64::from(OP_READ));
    }
}

pub struct SpeedProbe {
    probe: GuardProbe,
    /// Of each device's whole disk.
    disk_numbers: Vec<u32>,
    times: FxHashMap<u32, ServiceTimes>,
}

impl SpeedProbe {
    pub fn start(devices: &[BlockDevice]) -> Result<Self, ProbeError> {
        let (mut probe, mut disk_numbers) = (GuardProbe::for_completions()?, Vec::new());
        for extent in devices.iter().map(|device| Extent::of(device, 0)) {
            probe.add(&extent)?;
            disk_numbers.push(extent.disk_number);
        }
        Ok(Self { probe, disk_numbers, times: FxHashMap::default() })
    }

    pub fn drain(&mut self) {
        for done in self.probe.completions() {
            let times = self.times.entry(done.disk_number);
            time_completion(times.or_insert_with(ServiceTimes::without_fading), &done);
        }
    }

    /// Of the device with this index. Device-mapper and md complete no requests, and so have none.
    pub fn speed(&self, index: usize) -> DiskSpeed {
        self.times.get(&self.disk_numbers[index]).map(ServiceTimes::speed).unwrap_or_default()
    }
}
