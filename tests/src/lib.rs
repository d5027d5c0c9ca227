//! Support for the black-box tests and for `cargo xtask`. Everything made here cleans up on drop.

mod binary;
mod bridge;
mod browser;
mod cgroup;
pub mod cluster;
mod commits;
mod daemon;
mod etcd;
mod faulty;
pub mod front_end;
pub mod guest;
mod hard_disk;
pub mod history;
mod host;
mod ledger;
mod loop_device;
mod mounts;
pub mod nbd;
mod nbd_server;
mod process;
mod proxy;
mod recovery;
mod savings;
mod scratch;
mod virtio_client;

use std::io::Write;
use std::time::{Duration, Instant};

pub use binary::{BINARY_VARIABLE, build_ringcache, ringcache, use_binary, workspace_root};
pub use bridge::{BRIDGE_CONNECTIONS, serve_bridge};
pub use browser::Browser;
pub use cgroup::Cgroup;
pub use commits::{
    COMMITS_PER_DISCARD, CommitPattern, WriteCost, measure_commits, measure_mirrored_commits,
    measure_overwrite,
};
pub use daemon::{Daemon, http_get};
pub use faulty::FaultyDevice;
pub use hard_disk::{DiskTotals, HardDisk};
pub use host::{Host, mentions, noise};
pub use ledger::{Ledger, REQUESTS_PER_ROUND};
pub use loop_device::{LoopDevice, Written};
pub use mounts::{Mount, NbdDevice};
pub use nbd::Nbd;
pub use nix::sys::signal::Signal;
pub use process::{Finished, Process, Run};
pub use proxy::Proxy;
pub use recovery::{Recovery, measure_recovery};
pub use savings::{Savings, Traffic, measure_savings};
pub use scratch::Scratch;
pub use virtio_client::{Load, VirtioClient};

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
pub const GIB: u64 = 1 << 30;

/// How long anything may take before it counts as hung. No test measures speed.
pub const PATIENCE: Duration = Duration::from_secs(180);

pub fn is_root() -> bool {
    nix::unistd::geteuid().is_root()
}

pub fn under_ci() -> bool {
    std::env::var("CI").is_ok_and(|ci| !matches!(&*ci, "" | "0" | "false"))
}

/// Leaves a test that cannot run without root, and says so. Under CI it fails the test.
#[macro_export]
macro_rules! needs_root {
    () => {
        if !$crate::is_root() {
            return $crate::skip("it needs root");
        }
    };
}

/// Says that the current test is skipped. Under CI it fails the test.
pub fn skip(reason: &str) {
    let thread = std::thread::current();
    let test = thread.name().unwrap_or("a test");
    assert!(!under_ci(), "{test} cannot be skipped under CI: {reason}");
    // The test harness would hide `eprintln!`.
    let _ = writeln!(std::io::stderr(), "SKIPPED {test}: {reason}");
}

/// Polls until `done`, and returns false if that takes longer than [`PATIENCE`].
#[must_use]
pub fn eventually(mut done: impl FnMut() -> bool) -> bool {
    let start = Instant::now();
    while !done() {
        if start.elapsed() > PATIENCE {
            return false;
        }
        std::thread::sleep((start.elapsed() / 8).min(Duration::from_millis(20)));
    }
    true
}
