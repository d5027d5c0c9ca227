//! Tells the daemon's own writes from a stranger's.
//!
//! The current task does not settle that. A kernel worker queues what a cgroup's limit has held
//! back, and what device-mapper tries again. Nor does the cgroup, which a stranger may share. So
//! such a bio is followed back to what the kernel keeps of the call that made it.
//!
//! The parts of a split bio are not traced again, and io_uring's workers are the daemon's threads.

use aya_ebpf::bindings::bpf_pidns_info;
use aya_ebpf::helpers::{
    bpf_get_current_task_btf, bpf_get_ns_current_pid_tgid, bpf_probe_read_kernel,
};
use cache_ebpf::OwnProcess;

use crate::{LAYOUT, Object, REQ_OP_MASK};

/// Each time that device-mapper tries a request again, it may chain one more clone to it.
const MAX_CLONES: u32 = 8;
/// The low bits of a read-write semaphore's owner.
const OWNER_FLAGS: u64 = 7;
const OWNER_IS_READER: u64 = 1;

#[unsafe(no_mangle)]
#[unsafe(link_section = ".rodata")]
// SAFETY: it holds only integers. The loader fills them in.
static OWN_PROCESS: OwnProcess = unsafe { core::mem::zeroed() };

pub enum Origin {
    Daemon,
    /// What a stranger left in the page cache, which the daemon writes out, or else the zeroes that
    /// the kernel writes for the daemon where a device cannot zero. So is a discard that was held back
    /// while the daemon discards, since a stranger's that comes through io_uring takes no lock.
    ThroughDaemon,
    Stranger,
}

/// For a write or a discard. Whatever cannot be followed back is a stranger's.
#[inline(always)]
pub fn origin(bio: Object, device: Object, flags: u32) -> Origin {
    let op = flags & REQ_OP_MASK;
    let is_write = op == layout!(req_op_write);
    // Only direct writes bear this flag.
    let is_direct = is_write && flags >> layout!(req_idle_bit) & 1 == 1;
    let (bio, device) = (Address(bio.0 as u64), Address(device.0 as u64));
    let (is_own_process, is_discard) = (is_own_process(), op == layout!(req_op_discard));
    let is_own = if is_own_process {
        true
    } else if layout!(origin.bdev_holder) == 0 || !is_kernel_thread() {
        false
    } else if is_direct {
        is_from_holder(bio, device)
    } else {
        (is_write || is_discard || op == layout!(req_op_write_zeroes)) && is_daemon_zeroing(device)
    };
    match is_own {
        true if (is_write && !is_direct) || (is_discard && !is_own_process) => {
            Origin::ThroughDaemon
        }
        true => Origin::Daemon,
        false => Origin::Stranger,
    }
}

/// A pointer whose type the verifier does not know, and which may lead anywhere.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
#[repr(transparent)]
struct Address(u64);

impl Address {
    const NULL: Self = Self(0);

    /// Zero if it cannot be read.
    #[inline(always)]
    fn member<T: Default>(self, offset: u32) -> T {
        // SAFETY: the helper checks the address, and only integers are read.
        unsafe { bpf_probe_read_kernel((self.0 + u64::from(offset)) as *const T) }
            .unwrap_or_default()
    }
}

#[inline(always)]
fn own_process() -> OwnProcess {
    // SAFETY: a static is always readable. Volatile, lest the compiler fold the zeroes in.
    unsafe { (&raw const OWN_PROCESS).read_volatile() }
}

#[inline(always)]
fn is_own_process() -> bool {
    let own = own_process();
    let mut ids = bpf_pidns_info { pid: 0, tgid: 0 };
    // SAFETY: the helper writes at most the size that it is given.
    let error = unsafe {
        let size = size_of::<bpf_pidns_info>() as u32;
        bpf_get_ns_current_pid_tgid(own.namespace_device, own.namespace_inode, &mut ids, size)
    };
    error == 0 && u64::from(ids.tgid) == own.pid
}

#[inline(always)]
fn is_kernel_thread() -> bool {
    // SAFETY: this helper takes no arguments, and is there for every tracing program.
    let task = Address(unsafe { bpf_get_current_task_btf() } as u64);
    task.member::<Address>(layout!(origin.task_mm)) == Address::NULL
}

/// Whether a direct write was made through the open file that has claimed the device, which is
/// the daemon's. Its `blkdev_dio` lies around a lone bio, and is the private data of each of several.
#[inline(always)]
fn is_from_holder(mut bio: Address, device: Address) -> bool {
    let mut private: Address = bio.member(layout!(origin.bio_private));
    for _ in 0..MAX_CLONES {
        // A clone's private data is the bio that it is chained to.
        if private.member::<Address>(layout!(bio_bdev)) != device {
            break;
        }
        (bio, private) = (private, private.member(layout!(origin.bio_private)));
    }
    let front_bytes = layout!(origin.dio_bio);
    let dio =
        if private == Address::NULL { Address(bio.0 - u64::from(front_bytes)) } else { private };
    // Only its own pool leaves just that much room before a bio.
    let pool: Address = dio.member(front_bytes + layout!(origin.bio_pool));
    let call: Address = dio.member(layout!(origin.dio_iocb));
    let file: Address = call.member(layout!(origin.iocb_file));
    pool.member::<u32>(layout!(origin.pool_front_pad)) == front_bytes
        && file != Address::NULL
        && file == device.member(layout!(origin.bdev_holder))
}

/// Whoever zeroes or discards, by `fallocate` or by an ioctl, holds the `invalidate_lock` of the
/// device's page cache alone until the last bio has ended.
#[inline(always)]
fn is_daemon_zeroing(device: Address) -> bool {
    let mapping: Address = device.member(layout!(origin.bdev_mapping));
    let owner: u64 = mapping.member(layout!(origin.mapping_lock_owner));
    owner & OWNER_IS_READER == 0 && is_own_task(Address(owner & !OWNER_FLAGS))
}

#[inline(always)]
fn is_own_task(task: Address) -> bool {
    let leader: Address = task.member(layout!(task_group_leader));
    let pid: Address = leader.member(layout!(origin.task_pid));
    // The last of its ids is that in its own namespace.
    let level: u32 = pid.member(layout!(origin.pid_level));
    let last = layout!(origin.pid_numbers) + level * layout!(origin.upid_bytes);
    let namespace: Address = pid.member(last + layout!(origin.upid_namespace));
    let own = own_process();
    u64::from(pid.member::<u32>(last + layout!(origin.upid_number))) == own.pid
        && u64::from(namespace.member::<u32>(layout!(origin.namespace_inode)))
            == own.namespace_inode
}
