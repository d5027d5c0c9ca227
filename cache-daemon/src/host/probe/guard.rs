//! The probe on cached disks: writes that go around the daemon, and service times.

use std::collections::BTreeMap;
use std::fs;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;

use aya::Ebpf;
use aya::maps::{MapData, PerCpuHashMap, PerCpuValues, RingBuf};
use cache_ebpf::{Completion, ForeignWrite, Guarded, OwnProcess};

use super::device::kernel_number;
use super::loader::{Plain, Setup, load_programs, next_item, take_map};
use super::{BlockDevice, ProbeError};
use crate::units::SECTOR_BYTES;

/// Each holds some 20,000 events.
const RING_BYTES: u32 = 1 << 20;
const COMPLETION_PROGRAM: (&str, &str) = ("request_complete", "block_rq_complete");

/// Where a cached device lies on its whole disk.
#[derive(Clone, Debug)]
pub struct Extent {
    number: u32,
    pub disk_number: u32,
    bytes: Range<u64>,
}

impl Extent {
    pub fn of(device: &BlockDevice, size_bytes: u64) -> Self {
        let folder = device.sysfs_folder();
        let attribute = |name: &str| fs::read_to_string(format!("{folder}/{name}")).ok();
        let partition = || {
            let start_sector: u64 = attribute("start")?.trim().parse().ok()?;
            let disk = attribute("../dev")?;
            let (major, minor) = disk.trim().split_once(':')?;
            Some((
                major.parse::<u32>().ok()? << 20 | minor.parse::<u32>().ok()?,
                start_sector * SECTOR_BYTES,
            ))
        };
        let (disk_number, start) = partition().unwrap_or((device.number, 0));
        Self { number: device.number, disk_number, bytes: start..start + size_bytes }
    }

    pub fn grow(&mut self, size_bytes: u64) {
        self.bytes.end = self.bytes.start + size_bytes;
    }

    /// The cached device's bytes that a write touches.
    pub fn touched_by(&self, write: &ForeignWrite) -> Option<Range<u64>> {
        let start = write.offset_bytes.max(self.bytes.start);
        let end = (write.offset_bytes + u64::from(write.length_bytes)).min(self.bytes.end);
        (write.disk_number == self.disk_number && start < end)
            .then(|| start - self.bytes.start..end - self.bytes.start)
    }
}

/// Dropping it takes these programs out of the kernel.
pub struct GuardProbe {
    _programs: Ebpf,
    guarded: PerCpuHashMap<MapData, u32, Plain<Guarded>>,
    foreign: RingBuf<MapData>,
    completions: RingBuf<MapData>,
    /// How many cached devices need each entry of `guarded`.
    users: BTreeMap<u32, u32>,
}

impl GuardProbe {
    pub fn load() -> Result<Self, ProbeError> {
        Self::with_programs(&[("guard_bio_queue", "block_bio_queue"), COMPLETION_PROGRAM])
    }

    /// One that reports no writes.
    pub(super) fn for_completions() -> Result<Self, ProbeError> {
        Self::with_programs(&[COMPLETION_PROGRAM])
    }

    fn with_programs(programs: &[(&str, &str)]) -> Result<Self, ProbeError> {
        let namespace = fs::metadata("/proc/self/ns/pid").map_err(ProbeError::from_kernel)?;
        let own_process = OwnProcess {
            namespace_device: kernel_number(namespace.dev()).into(),
            namespace_inode: namespace.ino(),
            pid: std::process::id().into(),
        };
        let setup = Setup { own_process, guard_ring_bytes: RING_BYTES, ..Setup::default() };
        let mut ebpf = load_programs(&setup, programs)?;
        Ok(Self {
            guarded: take_map(&mut ebpf, "GUARDED")?,
            foreign: take_map(&mut ebpf, "FOREIGN")?,
            completions: take_map(&mut ebpf, "COMPLETIONS")?,
            users: BTreeMap::new(),
            _programs: ebpf,
        })
    }

    pub fn add(&mut self, extent: &Extent) -> Result<(), ProbeError> {
        let cpus = aya::util::nr_cpus().map_err(|(_, error)| ProbeError::from_kernel(error))?;
        let covers_partitions = u64::from(extent.number == extent.disk_number);
        for number in [extent.number, extent.disk_number] {
            if !self.users.contains_key(&number) {
                let entries = vec![Plain(Guarded { covers_partitions, dropped: 0 }); cpus];
                let entries = PerCpuValues::try_from(entries).map_err(ProbeError::from_kernel)?;
                self.guarded.insert(number, entries, 0).map_err(ProbeError::from_kernel)?;
            }
            *self.users.entry(number).or_default() += 1;
        }
        Ok(())
    }

    pub fn remove(&mut self, extent: &Extent) {
        for number in [extent.number, extent.disk_number] {
            self.users.entry(number).and_modify(|users| *users -= 1);
            if self.users.get(&number) == Some(&0) {
                self.users.remove(&number);
                let _ = self.guarded.remove(&number);
            }
        }
    }

    /// How many writes that may have touched the device found no room in the ring.
    pub fn dropped(&self, extent: &Extent) -> u64 {
        let numbers = [extent.number]
            .into_iter()
            .chain(Some(extent.disk_number).filter(|&it| it != extent.number));
        let entries = numbers.flat_map(|number| self.guarded.get(&number, 0));
        entries.map(|cpus| cpus.iter().map(|cpu| cpu.0.dropped).sum::<u64>()).sum()
    }

    /// At most a ring's worth.
    pub fn foreign_writes(&mut self) -> Vec<ForeignWrite> {
        std::iter::from_fn(|| next_item(&mut self.foreign)).take(RING_BYTES as usize / 32).collect()
    }

    pub fn completions(&mut self) -> Vec<Completion> {
        std::iter::from_fn(|| next_item(&mut self.completions))
            .take(RING_BYTES as usize / 32)
            .collect()
    }
}
