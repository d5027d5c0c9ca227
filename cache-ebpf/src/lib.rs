//! What the probe in the kernel and the daemon must agree on.

#![no_std]

/// Sampling keeps or skips whole regions of this size, so that reuse within them survives.
/// Regions of 256 KiB were measured to make the curve's error three times as large.
pub const REGION_BYTES: u64 = 32 << 10;

/// A threshold that keeps every region.
pub const KEEP_ALL: u64 = 1 << 32;

/// Whether a region is in the sample. A lower threshold keeps a subset of what a higher one keeps.
///
/// The hash is MurmurHash3's finaliser, which is independent of the one that policies split by.
#[inline(always)]
pub fn is_sampled(region: u64, threshold: u64) -> bool {
    let mut hash = region.wrapping_add(1);
    hash = (hash ^ (hash >> 33)).wrapping_mul(0xff51_afd7_ed55_8ccd);
    hash = (hash ^ (hash >> 33)).wrapping_mul(0xc4ce_b9fe_1a85_ec53);
    hash >> 32 < threshold
}

pub const MAX_DEVICES: u32 = 1024;

/// Watched devices are found in an open-addressed array, since the kernel's hash map would be a
/// large part of an event's cost. An entry is the device's number above its index plus one, or zero.
pub const DIRECTORY_ENTRIES: u32 = 4 * MAX_DEVICES;
/// A device is in one of so many entries, before any that is zero.
pub const DIRECTORY_TRIES: u32 = 16;

#[inline(always)]
pub fn directory_entry(device_number: u32, attempt: u32) -> u32 {
    ((device_number.wrapping_mul(0x9e37_79b1) >> 20) + attempt) % DIRECTORY_ENTRIES
}

pub const OP_READ: u8 = 0;
pub const OP_WRITE: u8 = 1;
/// Discard, secure erase or write-zeroes.
pub const OP_DISCARD: u8 = 2;

pub const KIND_DATA: u8 = 0;
pub const KIND_METADATA: u8 = 1;
pub const KIND_READ_AHEAD: u8 = 2;

/// The request flushes the device's cache before its own bytes, of which it may have none.
pub const FLUSH_BEFORE: u16 = 1;
/// It is a write with FUA.
pub const FLUSH_AFTER: u16 = 2;

/// One request to a watched device, as it was queued.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Event {
    /// On `CLOCK_MONOTONIC`.
    pub time_ns: u64,
    /// From the start of the watched device, which may be a partition.
    pub offset_bytes: u64,
    pub length_bytes: u32,
    pub cpu: u32,
    /// The device's index.
    pub device: u32,
    pub op: u8,
    pub kind: u8,
    pub flushes: u16,
}

/// Follows an event, unless that CPU's previous event for the device had the same issuer.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
#[repr(C)]
pub struct Issuer {
    /// In the unified hierarchy.
    pub cgroup_id: u64,
    /// Ends at its first zero.
    pub process_name: [u8; 16],
    /// The cgroup that the request is charged to, in either version of the hierarchy. For writeback
    /// that is the one which dirtied the data. Empty for the root, and ends at its first zero.
    pub group_name: [u8; 40],
}

#[derive(Clone, Copy)]
#[repr(C)]
pub struct EventWithIssuer {
    pub event: Event,
    pub issuer: Issuer,
}

/// A watched device's entry on one CPU. It counts the requests that yield no event.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Watch {
    pub cpu: u64,
    /// The latest issuer that was sent: the ids of both cgroups, and the process's name.
    pub issuer: [u64; 4],
    /// The ring buffer was full.
    pub dropped: u64,
    /// Outside the sample, by operation.
    pub unsampled_requests: [u64; 3],
    pub unsampled_bytes: [u64; 3],
    /// The 4 KiB blocks that those requests touched.
    pub unsampled_blocks: [u64; 3],
}

/// What the probe must know of the running kernel, read from its BTF: a probe in Rust gets no
/// relocations. Fields that are named after a struct's member hold its offset in bytes.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Layout {
    pub bio_bdev: u32,
    pub bio_opf: u32,
    pub bio_sector: u32,
    pub bio_size: u32,
    pub bdev_dev: u32,
    pub bdev_start_sect: u32,
    pub bdev_disk: u32,
    pub disk_part0: u32,
    pub task_group_leader: u32,
    pub task_comm: u32,
    pub req_op_read: u32,
    pub req_op_write: u32,
    pub req_op_discard: u32,
    pub req_op_secure_erase: u32,
    pub req_op_write_zeroes: u32,
    pub req_meta_bit: u32,
    pub req_rahead_bit: u32,
    pub req_idle_bit: u32,
    pub req_preflush_bit: u32,
    pub req_fua_bit: u32,
    pub request_queue: u32,
    pub request_flags: u32,
    pub request_sector: u32,
    pub request_start_time: u32,
    pub queue_disk: u32,
    /// Zero if the kernel has no block cgroups.
    pub bio_blkg: u32,
    pub blkg_blkcg: u32,
    pub blkcg_cgroup: u32,
    pub cgroup_node: u32,
    pub node_name: u32,
    pub node_id: u32,
    pub origin: OriginLayout,
}

/// What leads from a request back to the file or the task that made it. All zero if the kernel
/// lacks any of it.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct OriginLayout {
    pub bio_private: u32,
    pub bio_pool: u32,
    pub pool_front_pad: u32,
    pub dio_bio: u32,
    pub dio_iocb: u32,
    pub iocb_file: u32,
    pub bdev_holder: u32,
    pub bdev_mapping: u32,
    pub mapping_lock_owner: u32,
    pub task_mm: u32,
    pub task_pid: u32,
    pub pid_level: u32,
    pub pid_numbers: u32,
    pub upid_bytes: u32,
    pub upid_number: u32,
    pub upid_namespace: u32,
    pub namespace_inode: u32,
}

/// A cached disk, or the whole disk of a cached partition, on one CPU.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Guarded {
    /// Not zero if writes to the device's partitions count too.
    pub covers_partitions: u64,
    /// Writes for which the ring had no room.
    pub dropped: u64,
}

/// The daemon, as its own namespace of process ids knows it.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct OwnProcess {
    pub namespace_device: u64,
    pub namespace_inode: u64,
    pub pid: u64,
}

/// A write or discard to a guarded device that is not the daemon's own direct I/O.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct ForeignWrite {
    /// From the start of the whole disk.
    pub offset_bytes: u64,
    pub length_bytes: u32,
    pub disk_number: u32,
    /// Zero where the daemon itself wrote: out of the page cache, or zeroes.
    pub pid: u64,
    pub process_name: [u8; 16],
}

/// A read or write that a guarded disk has completed.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Completion {
    pub queued_ns: u64,
    pub completed_ns: u64,
    pub offset_bytes: u64,
    pub length_bytes: u32,
    pub disk_number: u32,
    pub op: u64,
}
