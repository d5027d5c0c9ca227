//! Puts the embedded probe into the kernel, fitted to that kernel's structs.

use std::fs;

use aya::maps::{Array, Map, MapData, MapError, PerCpuArray, PerCpuValues, RingBuf};
use aya::programs::BtfTracePoint;
use aya::{Btf, Ebpf, EbpfLoader, Endianness, Pod};
use cache_ebpf::{
    Completion, DIRECTORY_TRIES, Event, EventWithIssuer, ForeignWrite, Guarded, Layout, OwnProcess,
    Watch, directory_entry,
};
use rustc_hash::FxHashMap;

use super::owners::Owners;
use super::{ProbeError, btf};
use crate::model::category::OwnerId;
use crate::model::sample::Sampler;

const BTF_PATH: &str = "/sys/kernel/btf/vmlinux";
static OBJECT: &[u8] = aya::include_bytes_aligned!("../../../../cache-ebpf/probe.bpf.o");

/// Lets aya copy a shared type, whose own crate must not depend on aya.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub(super) struct Plain<T>(pub T);

// SAFETY: it is `repr(C)`, and holds integers of one size, so it has no padding.
unsafe impl Pod for Plain<Watch> {}
// SAFETY: likewise.
unsafe impl Pod for Plain<Layout> {}
// SAFETY: likewise.
unsafe impl Pod for Plain<Guarded> {}
// SAFETY: likewise.
unsafe impl Pod for Plain<OwnProcess> {}
// SAFETY: it is `repr(C)`, and holds integers and bytes in falling order of alignment.
unsafe impl Pod for Plain<Event> {}
// SAFETY: likewise, for each of its two parts, whose sizes are whole words.
unsafe impl Pod for Plain<EventWithIssuer> {}
// SAFETY: it is `repr(C)`, and its two narrow integers share one word.
unsafe impl Pod for Plain<ForeignWrite> {}
// SAFETY: likewise.
unsafe impl Pod for Plain<Completion> {}

pub(super) fn next_item<T>(ring: &mut RingBuf<MapData>) -> Option<T>
where
    Plain<T>: Pod,
{
    read_prefix(&ring.next()?)
}

fn read_prefix<T>(bytes: &[u8]) -> Option<T>
where
    Plain<T>: Pod,
{
    let bytes = bytes.get(..size_of::<T>())?;
    // SAFETY: there are enough bytes, and any bytes are a valid `Pod`.
    Some(unsafe { bytes.as_ptr().cast::<T>().read_unaligned() })
}

pub(super) struct Loaded {
    /// The probe is attached for as long as this lives.
    pub program: Option<Ebpf>,
    pub watched: PerCpuArray<MapData, Plain<Watch>>,
    directory: Array<MapData, u64>,
    ring: RingBuf<MapData>,
    pub owners: Owners,
    /// By CPU and device.
    latest_owners: FxHashMap<(u32, u32), OwnerId>,
}

impl Loaded {
    pub(super) fn next_event(&mut self) -> Option<(Event, OwnerId)> {
        let item = self.ring.next()?;
        let event: Event = read_prefix(&item)?;
        let owner = self.latest_owners.entry((event.cpu, event.device)).or_default();
        if let Some(EventWithIssuer { issuer, .. }) = read_prefix(&item) {
            *owner = self.owners.of(&issuer);
        }
        Some((event, *owner))
    }

    /// Its events will bear `index`, which must be new.
    pub(super) fn watch(&mut self, number: u32, index: u32) -> Result<(), ProbeError> {
        let cpus = aya::util::nr_cpus().map_err(|(_, error)| ProbeError::from_kernel(error))?;
        let entries = (0..cpus as u64).map(|cpu| Plain(Watch { cpu, ..Watch::default() }));
        let entries =
            PerCpuValues::try_from(Vec::from_iter(entries)).map_err(ProbeError::from_kernel)?;
        self.watched.set(index, entries, 0).map_err(ProbeError::from_kernel)?;
        let mut places = (0..DIRECTORY_TRIES).map(|attempt| directory_entry(number, attempt));
        let free = places.find(|place| matches!(self.directory.get(place, 0), Ok(0)));
        let entry = u64::from(number) << 32 | u64::from(index + 1);
        self.directory
            .set(free.ok_or(ProbeError::TooManyDevices)?, entry, 0)
            .map_err(ProbeError::from_kernel)
    }
}

/// Each user loads the object anew. The rings that it does not need get the smallest size.
pub(super) struct Setup {
    pub sampler: Sampler,
    pub own_process: OwnProcess,
    pub devices: u32,
    pub event_ring_bytes: u32,
    pub guard_ring_bytes: u32,
}

impl Default for Setup {
    fn default() -> Self {
        let own_process = OwnProcess { namespace_device: 0, namespace_inode: 0, pid: 0 };
        Self {
            sampler: Sampler::ALL,
            own_process,
            devices: 1,
            event_ring_bytes: 1 << 16,
            guard_ring_bytes: 1 << 16,
        }
    }
}

pub(super) fn load(
    sampler: Sampler,
    devices: u32,
    event_ring_bytes: u32,
) -> Result<Loaded, ProbeError> {
    let setup = Setup { sampler, devices, event_ring_bytes, ..Setup::default() };
    let mut ebpf = load_programs(&setup, &[("bio_queue", "block_bio_queue")])?;
    let (watched, ring) = (take_map(&mut ebpf, "WATCHED")?, take_map(&mut ebpf, "EVENTS")?);
    let directory = take_map(&mut ebpf, "DIRECTORY")?;
    let (owners, latest_owners) = (Owners::new(), FxHashMap::default());
    Ok(Loaded { program: Some(ebpf), watched, directory, ring, owners, latest_owners })
}

/// Attaches each program to its tracepoint.
pub(super) fn load_programs(setup: &Setup, programs: &[(&str, &str)]) -> Result<Ebpf, ProbeError> {
    let types = fs::read(BTF_PATH).map_err(|cause| ProbeError::NoBtf { path: BTF_PATH, cause })?;
    let layout = Plain(btf::layout(&types).map_err(ProbeError::UnknownKernel)?);
    let types = Btf::parse(&types, Endianness::default()).map_err(ProbeError::from_kernel)?;
    let mut ebpf = EbpfLoader::new()
        .btf(Some(&types))
        .override_global("LAYOUT", &layout, true)
        .override_global("SAMPLE_THRESHOLD", &setup.sampler.threshold(), true)
        .override_global("OWN_PROCESS", &Plain(setup.own_process), true)
        .map_max_entries("WATCHED", setup.devices)
        .map_max_entries("EVENTS", setup.event_ring_bytes)
        .map_max_entries("FOREIGN", setup.guard_ring_bytes)
        .map_max_entries("COMPLETIONS", setup.guard_ring_bytes)
        .load(OBJECT)
        .map_err(ProbeError::from_kernel)?;
    for &(name, tracepoint) in programs {
        let program = ebpf.program_mut(name).ok_or_else(|| missing(name))?;
        let program: &mut BtfTracePoint = program.try_into().map_err(ProbeError::from_kernel)?;
        program.load(tracepoint, &types).map_err(ProbeError::from_kernel)?;
        program.attach().map_err(ProbeError::from_kernel)?;
    }
    Ok(ebpf)
}

pub(super) fn take_map<T: TryFrom<Map, Error = MapError>>(
    ebpf: &mut Ebpf,
    name: &str,
) -> Result<T, ProbeError> {
    ebpf.take_map(name).ok_or_else(|| missing(name))?.try_into().map_err(ProbeError::from_kernel)
}

fn missing(name: &str) -> ProbeError {
    ProbeError::Refused(format!("its object lacks {name}"))
}
