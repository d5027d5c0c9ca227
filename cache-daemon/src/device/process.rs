//! Keeps the daemon from waiting for its own block devices when memory runs short.

#![allow(unsafe_code, reason = "this is a boundary with the kernel")]

use nix::errno::Errno;
use nix::sys::mman::{MlockAllFlags, mlockall};

const PR_SET_IO_FLUSHER: libc::c_int = 57;

/// Threads inherit this, so it comes before any is started.
pub fn protect_from_reclaim() {
    let on_fault = MlockAllFlags::from_bits_retain(libc::MCL_ONFAULT);
    let flags = MlockAllFlags::MCL_CURRENT | MlockAllFlags::MCL_FUTURE | on_fault;
    // What is mapped now is loaded whole, as the program's pages may lie on a cached disk.
    if let Err(error) = mlockall(MlockAllFlags::MCL_CURRENT).and_then(|()| mlockall(flags)) {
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
