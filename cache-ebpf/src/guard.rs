//! On cached disks: reports writes that go around the daemon, and how long requests take.

use aya_ebpf::bindings::BPF_RB_NO_WAKEUP;
use aya_ebpf::helpers::{bpf_get_current_pid_tgid, bpf_ktime_get_ns};
use aya_ebpf::macros::{btf_tracepoint, map};
use aya_ebpf::maps::{PerCpuHashMap, RingBuf};
use aya_ebpf::programs::BtfTracePointContext;
use cache_ebpf::{Completion, ForeignWrite, Guarded, MAX_DEVICES, OP_DISCARD, OP_READ, OP_WRITE};

use crate::origin::{Origin, origin};
use crate::{LAYOUT, Object, SECTOR_BYTES, name_bytes, operation, process_name};

/// By the kernel's device number.
#[map]
static GUARDED: PerCpuHashMap<u32, Guarded> = PerCpuHashMap::with_max_entries(MAX_DEVICES, 0);

/// The loader sets their sizes.
#[map]
static FOREIGN: RingBuf = RingBuf::with_byte_size(1 << 16, 0);
#[map]
static COMPLETIONS: RingBuf = RingBuf::with_byte_size(1 << 16, 0);

#[btf_tracepoint(function = "block_bio_queue")]
fn guard_bio_queue(context: BtfTracePointContext) -> i32 {
    let bio = Object(context.arg(0));
    let flags: u32 = bio.member(layout!(bio_opf));
    let length_bytes: u32 = bio.member(layout!(bio_size));
    let (Some(OP_WRITE | OP_DISCARD), 1..) = (operation(flags), length_bytes) else {
        return 0;
    };
    let device: Object = bio.member(layout!(bio_bdev));
    let disk_number = device.member::<Object>(layout!(bdev_disk)).disk_number();
    let guarded = match GUARDED.get_ptr_mut(device.member::<u32>(layout!(bdev_dev))) {
        // SAFETY: the entry belongs to this CPU, on which the kernel never nests this program.
        Some(entry) => unsafe { &mut *entry },
        // SAFETY: likewise.
        None => match GUARDED.get_ptr_mut(disk_number).map(|entry| unsafe { &mut *entry }) {
            Some(entry) if entry.covers_partitions != 0 => entry,
            _ => return 0,
        },
    };
    let pid = match origin(bio, device, flags) {
        Origin::Daemon => return 0,
        Origin::ThroughDaemon => 0,
        Origin::Stranger => bpf_get_current_pid_tgid() >> 32,
    };
    let Some(mut entry) = FOREIGN.reserve::<ForeignWrite>(0) else {
        guarded.dropped += 1;
        return 0;
    };
    entry.write(ForeignWrite {
        offset_bytes: bio.member::<u64>(layout!(bio_sector)) * SECTOR_BYTES,
        length_bytes,
        disk_number,
        pid,
        process_name: name_bytes(process_name()),
    });
    entry.submit(BPF_RB_NO_WAKEUP.into());
    0
}

#[btf_tracepoint(function = "block_rq_complete")]
fn request_complete(context: BtfTracePointContext) -> i32 {
    let request = Object(context.arg(0));
    let queue: Object = request.member(layout!(request_queue));
    let disk_number = queue.member::<Object>(layout!(queue_disk)).disk_number();
    if GUARDED.get_ptr(disk_number).is_none() {
        return 0;
    }
    let (error, length_bytes): (u8, u32) = (context.arg(1), context.arg(2));
    let op = operation(request.member(layout!(request_flags)));
    if let (Some(op @ (OP_READ | OP_WRITE)), 0, 1..) = (op, error, length_bytes)
        && let Some(mut entry) = COMPLETIONS.reserve::<Completion>(0)
    {
        entry.write(Completion {
            queued_ns: request.member(layout!(request_start_time)),
            // SAFETY: this helper takes no arguments, and is there for every tracing program.
            completed_ns: unsafe { bpf_ktime_get_ns() },
            offset_bytes: request.member::<u64>(layout!(request_sector)) * SECTOR_BYTES,
            length_bytes,
            disk_number,
            op: op.into(),
        });
        entry.submit(BPF_RB_NO_WAKEUP.into());
    }
    0
}
