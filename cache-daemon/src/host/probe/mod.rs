//! Loads the eBPF probe, and turns its events into `Access` records.

#![allow(unsafe_code, reason = "this is a boundary with the kernel")]

mod btf;
mod device;
mod error;
mod guard;
mod labels;
mod loader;
mod owners;
mod rotational;
mod speeds;
mod watcher;

use std::time::Duration;

use cache_ebpf::{
    Event, FLUSH_AFTER, FLUSH_BEFORE, KIND_METADATA, KIND_READ_AHEAD, MAX_DEVICES, OP_DISCARD,
    OP_READ, OP_WRITE, Watch,
};

pub use self::device::BlockDevice;
pub use self::error::ProbeError;
pub use self::guard::{Extent, GuardProbe};
pub use self::labels::Labels;
use self::loader::Loaded;
pub use self::rotational::rotational_disks;
pub use self::speeds::{SpeedProbe, time_completion};
pub use self::watcher::{WatchedDisk, Watcher};
use crate::model::access::Traffic;
use crate::model::access::{Access, Op};
use crate::model::category::{Category, Classifier, Kind, OwnerId};
use crate::model::owner::OwnerNames;
use crate::model::sample::Sampler;

/// The ring holds at least 80,000 events, so draining this often keeps up with 1.6 million a second.
pub const DRAIN_INTERVAL: Duration = Duration::from_millis(50);
const RING_BYTES: u32 = 8 << 20;

/// A device's requests that yielded no event, since it was first watched.
#[derive(Clone, Copy, Debug, Default)]
pub struct Unseen {
    /// The ring was full.
    pub dropped: u64,
    /// They lay outside the sample.
    pub unsampled: Traffic,
    pub unsampled_block_accesses: u64,
}

struct Watched {
    number: u32,
    classifier: Classifier,
    latest_ns: u64,
}

/// Dropping it takes the probe out of the kernel.
pub struct Probe {
    loaded: Loaded,
    devices: Vec<Watched>,
    events: u64,
}

impl Probe {
    /// Attaches the probe, which watches nothing yet.
    pub fn load(sampler: Sampler) -> Result<Self, ProbeError> {
        let loaded = loader::load(sampler, MAX_DEVICES, RING_BYTES)?;
        Ok(Self { loaded, devices: Vec::new(), events: 0 })
    }

    /// Returns the device's index, counted from 0.
    pub fn watch(&mut self, device: &BlockDevice) -> Result<usize, ProbeError> {
        let BlockDevice { ref path, number } = *device;
        let index = self.devices.len();
        if self.devices.iter().any(|watched| watched.number == number) {
            return Err(ProbeError::WatchedTwice(path.clone()));
        } else if index == MAX_DEVICES as usize {
            return Err(ProbeError::TooManyDevices);
        }
        self.loaded.watch(number, index as u32)?;
        self.devices.push(Watched { number, classifier: Classifier::default(), latest_ns: 0 });
        Ok(index)
    }

    /// Hands over the waiting requests, each with its device's index: at most one ring's worth,
    /// and without blocking. Their times are on `CLOCK_MONOTONIC`. Returns how many there were.
    pub fn drain(&mut self, mut take: impl FnMut(usize, &Access, &OwnerNames)) -> usize {
        let mut count = 0;
        while count < RING_BYTES as usize / size_of::<Event>()
            && let Some((event, owner)) = self.loaded.next_event()
        {
            count += 1;
            let index = event.device as usize;
            if let Some(device) = self.devices.get_mut(index) {
                for access in device.accesses(&event, owner).iter().flatten() {
                    take(index, access, &self.loaded.owners.names);
                }
            }
        }
        self.events += count as u64;
        count
    }

    /// Stops new events, so that one more drain gets the last of them.
    pub fn detach(&mut self) {
        self.loaded.program = None;
    }

    pub fn owners(&self) -> &OwnerNames {
        &self.loaded.owners.names
    }

    /// How many events have been drained.
    pub fn events(&self) -> u64 {
        self.events
    }

    /// For an index that [`Self::watch`] returned.
    pub fn unseen(&self, index: usize) -> Result<Unseen, ProbeError> {
        let entries = self.loaded.watched.get(&(index as u32), 0);
        let entries = entries.map_err(ProbeError::from_kernel)?;
        let sum = |count: &dyn Fn(&Watch) -> u64| entries.iter().map(|cpu| count(&cpu.0)).sum();
        let requests = |op: u8| sum(&|cpu| cpu.unsampled_requests[usize::from(op)]);
        let bytes = |op: u8| sum(&|cpu| cpu.unsampled_bytes[usize::from(op)]);
        let blocks = |op: u8| sum(&|cpu| cpu.unsampled_blocks[usize::from(op)]);
        Ok(Unseen {
            dropped: sum(&|cpu| cpu.dropped),
            unsampled: Traffic {
                reads: requests(OP_READ),
                writes: requests(OP_WRITE),
                discards: requests(OP_DISCARD),
                flushes: 0,
                read_bytes: bytes(OP_READ),
                write_bytes: bytes(OP_WRITE),
            },
            unsampled_block_accesses: blocks(OP_READ) + blocks(OP_WRITE),
        })
    }
}

fn kind_of(event: &Event) -> Kind {
    match event.kind {
        KIND_METADATA => Kind::Metadata,
        KIND_READ_AHEAD => Kind::ReadAhead,
        _ => Kind::Data,
    }
}

impl Watched {
    /// A request, between the flushes that it asks for.
    fn accesses(&mut self, event: &Event, owner: OwnerId) -> [Option<Access>; 3] {
        let op = match event.op {
            OP_READ => Op::Read,
            OP_WRITE => Op::Write,
            _ => Op::Discard,
        };
        // Two CPUs may take their places in the ring in one order, and read the clock in the other.
        self.latest_ns = self.latest_ns.max(event.time_ns);
        let flush = Access {
            time_ns: self.latest_ns,
            offset_bytes: 0,
            length_bytes: 0,
            op: Op::Flush,
            category: Category { owner, ..Category::default() },
            ram_hit: false,
            missed: false,
        };
        let (offset_bytes, length_bytes) = (event.offset_bytes, event.length_bytes.into());
        if length_bytes == 0 {
            return [Some(flush), None, None];
        }
        let classified = self.classifier.classify(op, offset_bytes, length_bytes);
        let category = Category { owner, kind: kind_of(event), ..classified };
        let flush_if = |flag: u16| (event.flushes & flag != 0).then_some(flush);
        let request = Access { offset_bytes, length_bytes, op, category, ..flush };
        [flush_if(FLUSH_BEFORE), Some(request), flush_if(FLUSH_AFTER)]
    }
}
