//! Puts the embedded probe into the kernel, fitted to that kernel's structs.

use std::fs;

use aya::maps::{Map, MapData, MapError, PerCpuHashMap, RingBuf};
use aya::programs::BtfTracePoint;
use aya::{Btf, Ebpf, EbpfLoader, Endianness, Pod};
use cache_ebpf::{Event, Layout, Watch};

use super::{ProbeError, btf};
use crate::model::sample::Sampler;

const BTF_PATH: &str = "/sys/kernel/btf/vmlinux";
static OBJECT: &[u8] = aya::include_bytes_aligned!("../../../cache-ebpf/probe.bpf.o");

/// Lets aya copy a shared type, whose own crate must not depend on aya.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub(super) struct Plain<T>(pub T);

// SAFETY: it is `repr(C)`, and holds integers of one size, so it has no padding.
unsafe impl Pod for Plain<Watch> {}
// SAFETY: likewise.
unsafe impl Pod for Plain<Layout> {}

pub(super) struct Loaded {
    /// The probe is attached for as long as this lives.
    pub program: Option<Ebpf>,
    pub watched: PerCpuHashMap<MapData, u32, Plain<Watch>>,
    ring: RingBuf<MapData>,
}

impl Loaded {
    pub(super) fn next_event(&mut self) -> Option<Event> {
        let item = self.ring.next()?;
        let bytes: &[u8; size_of::<Event>()] = item.first_chunk()?;
        // SAFETY: there are enough bytes, and any bytes are a valid `Event`.
        Some(unsafe { bytes.as_ptr().cast::<Event>().read_unaligned() })
    }
}

pub(super) fn load(sampler: Sampler, ring_bytes: u32) -> Result<Loaded, ProbeError> {
    let types = fs::read(BTF_PATH).map_err(|cause| ProbeError::NoBtf { path: BTF_PATH, cause })?;
    let layout = Plain(btf::layout(&types).map_err(ProbeError::UnknownKernel)?);
    let types = Btf::parse(&types, Endianness::default()).map_err(ProbeError::from_kernel)?;
    let mut ebpf = EbpfLoader::new()
        .btf(Some(&types))
        .override_global("LAYOUT", &layout, true)
        .override_global("SAMPLE_THRESHOLD", &sampler.threshold(), true)
        .map_max_entries("EVENTS", ring_bytes)
        .load(OBJECT)
        .map_err(ProbeError::from_kernel)?;
    let program = ebpf.program_mut("bio_queue").ok_or_else(|| missing("bio_queue"))?;
    let program: &mut BtfTracePoint = program.try_into().map_err(ProbeError::from_kernel)?;
    program.load("block_bio_queue", &types).map_err(ProbeError::from_kernel)?;
    program.attach().map_err(ProbeError::from_kernel)?;
    let (watched, ring) = (take_map(&mut ebpf, "WATCHED")?, take_map(&mut ebpf, "EVENTS")?);
    Ok(Loaded { program: Some(ebpf), watched, ring })
}

fn take_map<T: TryFrom<Map, Error = MapError>>(
    ebpf: &mut Ebpf,
    name: &str,
) -> Result<T, ProbeError> {
    ebpf.take_map(name).ok_or_else(|| missing(name))?.try_into().map_err(ProbeError::from_kernel)
}

fn missing(name: &str) -> ProbeError {
    ProbeError::Refused(format!("its object lacks {name}"))
}
