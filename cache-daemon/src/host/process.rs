//! How the kernel treats this process. Above all, it must not wait for its own block devices when
//! memory runs short.

#![allow(unsafe_code, reason = "this is a boundary with the kernel")]

use std::hash::{BuildHasher, RandomState};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use nix::errno::Errno;
use nix::sys::mman::{MlockAllFlags, mlockall};

use crate::runtime::locked;

const PR_SET_IO_FLUSHER: libc::c_int = 57;

static KEEPS_FREED_MEMORY: AtomicBool = AtomicBool::new(false);

/// Threads inherit this, so it comes before any is started.
pub fn protect_from_reclaim() {
    keep_freed_memory();
    // Each mapping is loaded whole at once: the program's pages may lie on a cached disk, and a
    // later page fault could wait for the very writeback that it holds up.
    if let Err(error) = mlockall(MlockAllFlags::MCL_CURRENT | MlockAllFlags::MCL_FUTURE) {
        tracing::warn!("cannot lock the daemon's memory: {error}; run it with CAP_IPC_LOCK");
    }
    // SAFETY: this request takes only integers.
    let is_flusher =
        Errno::result(unsafe { libc::prctl(PR_SET_IO_FLUSHER, 1usize, 0usize, 0usize, 0usize) });
    let is_spared = std::fs::write("/proc/self/oom_score_adj", "-1000");
    if is_flusher.is_err() || is_spared.is_err() {
        tracing::warn!(
            "when memory runs out, the daemon may deadlock or be killed; run it with CAP_SYS_RESOURCE"
        );
    }
}

/// The calling thread keeps its share of the CPU, but no longer takes one from a request when it wakes.
pub fn give_way_to_requests() {
    // SAFETY: all zeroes is valid for this struct of integers, which outlives the call.
    // A refusal costs only latency.
    unsafe { libc::sched_setscheduler(0, libc::SCHED_BATCH, &std::mem::zeroed()) };
}

/// Makes all threads share one heap that never shrinks.
fn keep_freed_memory() {
    KEEPS_FREED_MEMORY.store(true, Relaxed);
    #[cfg(target_env = "gnu")]
    for (option, value) in
        [(libc::M_ARENA_MAX, 1), (libc::M_MMAP_MAX, 0), (libc::M_TRIM_THRESHOLD, -1)]
    {
        // SAFETY: this takes only integers, and no other thread runs yet.
        unsafe { libc::mallopt(option, value) };
    }
}

pub fn resident_bytes() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?;
    Some(line.trim().trim_end_matches(" kB").parse::<u64>().ok()? << 10)
}

/// Each thread has a heap of its own, so what one has freed is of no use to another until this.
/// After `protect_from_reclaim` they share one, and this does nothing.
pub fn return_freed_memory() {
    #[cfg(target_env = "gnu")]
    if !KEEPS_FREED_MEMORY.load(Relaxed) {
        // SAFETY: this takes only an integer.
        unsafe { libc::malloc_trim(0) };
    }
}

/// After `protect_from_reclaim`, this much more can be allocated without asking the kernel.
pub fn reserve_heap(bytes: u64) {
    // In pieces, so that the free gaps in the heap count too.
    const PIECE_BYTES: u64 = 1 << 20;
    // Two at once would take twice as much.
    static RESERVING: Mutex<()> = Mutex::new(());
    let _turn = locked(&RESERVING);
    let piece = |_| {
        let mut piece: Vec<u8> = Vec::new();
        piece.try_reserve_exact(PIECE_BYTES as usize).ok().map(|()| piece)
    };
    let pieces: Vec<Vec<u8>> = (0..bytes.div_ceil(PIECE_BYTES)).map_while(piece).collect();
    std::hint::black_box(pieces);
}

/// Differs with each call, in any process.
pub fn random_seed() -> u64 {
    RandomState::new().hash_one(std::time::SystemTime::now()).max(1)
}
