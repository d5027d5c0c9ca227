//! The probe: reports the requests that are queued to watched devices.
//!
//! `cargo xtask probe` builds it into `probe.bpf.o`. For other targets it is only linted.

#![cfg_attr(target_arch = "bpf", no_std, no_main)]
#![allow(unsafe_code, reason = "it reads the kernel's structs, under the verifier's eye")]

use aya_ebpf::Global;
use aya_ebpf::bindings::BPF_RB_NO_WAKEUP;
use aya_ebpf::helpers::{
    bpf_get_current_cgroup_id, bpf_get_current_task_btf, bpf_ktime_get_ns,
    bpf_probe_read_kernel_str_bytes,
};
use aya_ebpf::macros::{btf_tracepoint, map};
use aya_ebpf::maps::{Array, PerCpuArray, RingBuf};
use aya_ebpf::programs::BtfTracePointContext;
use cache_ebpf::{
    DIRECTORY_ENTRIES, DIRECTORY_TRIES, Event, EventWithIssuer, FLUSH_AFTER, FLUSH_BEFORE, Issuer,
    KEEP_ALL, KIND_DATA, KIND_METADATA, KIND_READ_AHEAD, Layout, OP_DISCARD, OP_READ, OP_WRITE,
    REGION_BYTES, Watch, directory_entry, is_sampled,
};

const SECTOR_BYTES: u64 = 512;
const BLOCK_BYTES: u64 = 4096;
const REQ_OP_MASK: u32 = 0xff;
/// A request that spans more regions is sent without a look, since loops must be bounded.
const MAX_REGIONS_TESTED: u64 = 34;

#[unsafe(no_mangle)]
#[unsafe(link_section = ".rodata")]
// SAFETY: it holds only integers. The loader fills them in.
static LAYOUT: Layout = unsafe { core::mem::zeroed() };

#[unsafe(no_mangle)]
static SAMPLE_THRESHOLD: Global<u64> = Global::new(KEEP_ALL);

#[map]
static DIRECTORY: Array<u64> = Array::with_max_entries(DIRECTORY_ENTRIES, 0);

/// By the device's index. The loader sets its size.
#[map]
static WATCHED: PerCpuArray<Watch> = PerCpuArray::with_max_entries(1, 0);

/// The loader sets its size.
#[map]
static EVENTS: RingBuf = RingBuf::with_byte_size(1 << 20, 0);

macro_rules! layout {
    ($($field:ident).+) => {
        // SAFETY: a static is always readable. Volatile, lest the compiler fold the zeroes in.
        unsafe { (&raw const LAYOUT.$($field).+).read_volatile() }
    };
}

mod guard;
mod origin;

/// A pointer to a kernel struct, whose type the verifier knows.
#[derive(Clone, Copy)]
struct Object(*const u8);

impl Object {
    #[inline(always)]
    fn member<T: Copy>(self, offset: u32) -> T {
        // SAFETY: the offsets are frozen before loading, so the verifier checks this read against
        // the struct's type, and the kernel turns a fault into a zero.
        unsafe { self.0.add(offset as usize).cast::<T>().read_volatile() }
    }

    /// For a `gendisk`.
    #[inline(always)]
    fn disk_number(self) -> u32 {
        self.member::<Object>(layout!(disk_part0)).member(layout!(bdev_dev))
    }
}

#[btf_tracepoint(function = "block_bio_queue")]
fn bio_queue(context: BtfTracePointContext) -> i32 {
    let bio = Object(context.arg(0));
    let device: Object = bio.member(layout!(bio_bdev));
    let number: u32 = device.member(layout!(bdev_dev));
    // By now a partition's request has been remapped to a sector of the whole disk.
    let start_sector: u64 = device.member(layout!(bdev_start_sect));
    report(bio, number, start_sector);
    let disk_number = device.member::<Object>(layout!(bdev_disk)).disk_number();
    if disk_number != number {
        report(bio, disk_number, 0);
    }
    0
}

#[inline(always)]
fn index_of(device_number: u32) -> Option<u32> {
    for attempt in 0..DIRECTORY_TRIES {
        let entry = *DIRECTORY.get(directory_entry(device_number, attempt))?;
        if entry == 0 || (entry >> 32) as u32 == device_number {
            return (entry as u32).checked_sub(1);
        }
    }
    None
}

#[inline(always)]
fn report(bio: Object, device_number: u32, start_sector: u64) {
    let Some(device) = index_of(device_number) else { return };
    let Some(watch) = WATCHED.get_ptr_mut(device) else { return };
    // SAFETY: the entry belongs to this CPU, on which the kernel never nests this program.
    let watch = unsafe { &mut *watch };
    let flags: u32 = bio.member(layout!(bio_opf));
    let length_bytes: u32 = bio.member(layout!(bio_size));
    let (Some(op), flushes) = (operation(flags), flushes(flags)) else { return };
    if length_bytes == 0 && flushes == 0 {
        return;
    }
    // A flush is a write of nothing, whose sector the kernel does not remap.
    let sector = bio.member::<u64>(layout!(bio_sector)).saturating_sub(start_sector);
    let offset_bytes = sector * SECTOR_BYTES;
    let end_bytes = offset_bytes + u64::from(length_bytes);
    if flushes == 0 && !touches_sample(offset_bytes, end_bytes) {
        watch.unsampled_requests[usize::from(op)] += 1;
        watch.unsampled_bytes[usize::from(op)] += u64::from(length_bytes);
        watch.unsampled_blocks[usize::from(op)] +=
            end_bytes.div_ceil(BLOCK_BYTES) - offset_bytes / BLOCK_BYTES;
        return;
    }
    // SAFETY: these helpers take no arguments, and are there for every tracing program.
    let (time_ns, cgroup_id) = unsafe { (bpf_ktime_get_ns(), bpf_get_current_cgroup_id()) };
    let (cpu, kind) = (watch.cpu as u32, kind(flags));
    let event = Event { time_ns, offset_bytes, length_bytes, cpu, device, op, kind, flushes };
    if send(event, bio, cgroup_id, &mut watch.issuer).is_none() {
        watch.dropped += 1;
    }
}

/// Waking the reader would cost ten times as much as the rest. It drains on a timer.
#[inline(always)]
fn send(event: Event, bio: Object, cgroup_id: u64, latest: &mut [u64; 4]) -> Option<()> {
    let (node, [low, high]) = (group_node(bio), process_name());
    let group_id: u64 = node.map_or(0, |node| node.member(layout!(node_id)));
    if (latest[0] ^ cgroup_id) | (latest[1] ^ group_id) | (latest[2] ^ low) | (latest[3] ^ high)
        == 0
    {
        let mut entry = EVENTS.reserve::<Event>(0)?;
        entry.write(event);
        entry.submit(BPF_RB_NO_WAKEUP.into());
        return Some(());
    }
    let mut entry = EVENTS.reserve::<EventWithIssuer>(0)?;
    let issuer = Issuer { cgroup_id, process_name: name_bytes([low, high]), group_name: [0; 40] };
    let written = entry.write(EventWithIssuer { event, issuer });
    if let Some(node) = node {
        let name: *const u8 = node.member(layout!(node_name));
        // SAFETY: the helper checks the address, and leaves the name empty if it is bad.
        let _ = unsafe { bpf_probe_read_kernel_str_bytes(name, &mut written.issuer.group_name) };
    }
    entry.submit(BPF_RB_NO_WAKEUP.into());
    *latest = [cgroup_id, group_id, low, high];
    Some(())
}

#[inline(always)]
fn operation(flags: u32) -> Option<u8> {
    let op = flags & REQ_OP_MASK;
    if op == layout!(req_op_read) {
        Some(OP_READ)
    } else if op == layout!(req_op_write) {
        Some(OP_WRITE)
    } else if op == layout!(req_op_discard)
        || op == layout!(req_op_secure_erase)
        || op == layout!(req_op_write_zeroes)
    {
        Some(OP_DISCARD)
    } else {
        None
    }
}

#[inline(always)]
fn flushes(flags: u32) -> u16 {
    let bit = |number: u32| (flags >> number & 1) as u16;
    (bit(layout!(req_preflush_bit)) * FLUSH_BEFORE) | (bit(layout!(req_fua_bit)) * FLUSH_AFTER)
}

#[inline(always)]
fn kind(flags: u32) -> u8 {
    if flags >> layout!(req_meta_bit) & 1 == 1 {
        KIND_METADATA
    } else if flags >> layout!(req_rahead_bit) & 1 == 1 {
        KIND_READ_AHEAD
    } else {
        KIND_DATA
    }
}

/// The whole request is sent if any part of it is sampled, and the model picks those parts out.
/// The byte after its end counts too, so that a sampled successor is still seen to be sequential.
#[inline(always)]
fn touches_sample(offset_bytes: u64, end_bytes: u64) -> bool {
    let threshold = SAMPLE_THRESHOLD.load();
    let (first, last) = (offset_bytes / REGION_BYTES, end_bytes / REGION_BYTES);
    for step in 0..MAX_REGIONS_TESTED {
        if is_sampled(first + step, threshold) {
            return true;
        }
        if first + step == last {
            return false;
        }
    }
    true
}

/// The `kernfs_node` of the cgroup that the request is charged to.
#[inline(always)]
fn group_node(bio: Object) -> Option<Object> {
    if layout!(bio_blkg) == 0 {
        return None;
    }
    let group: Object = bio.member::<Object>(layout!(bio_blkg)).member(layout!(blkg_blkcg));
    Some(group.member::<Object>(layout!(blkcg_cgroup)).member(layout!(cgroup_node)))
}

/// The name of the process. Its threads' names would split one owner into many.
#[inline(always)]
fn process_name() -> [u64; 2] {
    // SAFETY: as for the other helpers.
    let task = Object(unsafe { bpf_get_current_task_btf() }.cast());
    let leader: Object = task.member(layout!(task_group_leader));
    let offset = layout!(task_comm);
    [leader.member(offset), leader.member(offset + 8)]
}

#[inline(always)]
fn name_bytes(halves: [u64; 2]) -> [u8; 16] {
    (u128::from(halves[0]) | u128::from(halves[1]) << 64).to_le_bytes()
}

#[unsafe(no_mangle)]
#[unsafe(link_section = "license")]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

#[cfg(target_arch = "bpf")]
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    // The verifier refuses a program that can get here.
    loop {}
}

#[cfg(not(target_arch = "bpf"))]
fn main() {
    eprintln!("The probe runs in the kernel; build it with `cargo xtask probe`.");
}
