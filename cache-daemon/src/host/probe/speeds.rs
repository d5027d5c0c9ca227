//! Measures observed disks by the requests that they complete.

use cache_ebpf::{Completion, OP_READ, OP_WRITE};
use rustc_hash::FxHashMap;

use super::{BlockDevice, Extent, GuardProbe, ProbeError};
use crate::model::cost::Head;
use crate::model::service::{Measurement, ServiceTimes};

/// Adds a completed request to its disk's times, unless the kernel has not stamped it.
pub fn time_completion(times: &mut ServiceTimes, done: &Completion) {
    if done.queued_ns > 0 {
        let bytes = done.offset_bytes..done.offset_bytes + u64::from(done.length_bytes);
        times.observe(&bytes, done.queued_ns..done.completed_ns, done.op == u64::from(OP_READ));
    }
}

struct Completed {
    times: ServiceTimes,
    write_head: Head,
    write_seeks: u64,
}

pub struct SpeedProbe {
    probe: GuardProbe,
    /// Of each device's whole disk, and whether the device is that.
    disk_numbers: Vec<(u32, bool)>,
    disks: FxHashMap<u32, Completed>,
}

impl SpeedProbe {
    pub fn start(devices: &[BlockDevice]) -> Result<Self, ProbeError> {
        let (mut probe, mut disk_numbers) = (GuardProbe::for_completions()?, Vec::new());
        for device in devices {
            let extent = Extent::of(device, 0);
            probe.add(&extent)?;
            disk_numbers.push((extent.disk_number, extent.disk_number == device.number));
        }
        Ok(Self { probe, disk_numbers, disks: FxHashMap::default() })
    }

    pub fn drain(&mut self) {
        for done in self.probe.completions() {
            let disk = self.disks.entry(done.disk_number).or_insert_with(|| Completed {
                times: ServiceTimes::without_fading(),
                write_head: Head::default(),
                write_seeks: 0,
            });
            time_completion(&mut disk.times, &done);
            if done.op == u64::from(OP_WRITE) {
                disk.write_seeks +=
                    u64::from(disk.write_head.seek(done.offset_bytes, done.length_bytes.into()));
            }
        }
    }

    /// Of the device with this index. Device-mapper and md complete no requests, and so have none.
    pub fn measurement(&self, index: usize) -> Measurement {
        let (number, is_whole) = self.disk_numbers[index];
        let Some(disk) = self.disks.get(&number) else { return Measurement::default() };
        Measurement {
            speed: disk.times.speed(),
            write_seeks: if is_whole { disk.write_seeks } else { 0 },
        }
    }
}
