//! Measures what a restart reads from a full cache, by the kernel's counters. It needs root.

use crate::nbd::{READ, Request};
use crate::{Host, KIB, LoopDevice, MIB, eventually};

pub struct Recovery {
    /// What the cache held before the kill, and after the restart.
    pub cached_bytes: u64,
    pub recovered_bytes: u64,
    pub dirty_bytes: u64,
    pub read_bytes: u64,
}

/// Fills a cache by reading until it evicts, writes to it in write-back mode with no flush, kills
/// the daemon and starts it again.
pub fn measure_recovery(cache_bytes: u64) -> Recovery {
    let host = Host::new();
    let file = host.sparse_file("cache.img", cache_bytes);
    let cache = LoopDevice::attach_with(&file, &["--direct-io=on"]).unwrap();
    let disk_bytes = 64 * cache_bytes;
    host.sparse_file("a.img", disk_bytes);
    let flags =
        format!("--disk a=a.img --cache {cache} --ram 0 --admission on-miss --mode write-back");
    let daemon = host.start(&flags);
    let mut client = daemon.connect("a");
    let mut offsets = (0..disk_bytes).step_by(MIB as usize).cycle();
    // Admissions are dropped while the flash is busy, so reading its size is not enough.
    while daemon.count("a", "flash_written_bytes") < cache_bytes + cache_bytes / 16 {
        for offset in offsets.by_ref().take(16) {
            client.send(Request::new(READ, offset, MIB), &[]).unwrap();
        }
        (0..16).for_each(|_| drop(client.receive().unwrap().1.unwrap()));
    }
    for offset in offsets.take((cache_bytes / (16 * MIB)) as usize) {
        client.write(offset, &[1; 16 * KIB as usize]).unwrap();
    }
    let cached_bytes = daemon.count("a", "cached_bytes");
    daemon.kill();

    let before_bytes = cache.read_bytes();
    let daemon = host.start(&flags);
    assert!(eventually(|| daemon.count("a", "unloaded_bytes") == 0));
    Recovery {
        read_bytes: cache.read_bytes() - before_bytes,
        cached_bytes,
        recovered_bytes: daemon.count("a", "cached_bytes"),
        dirty_bytes: daemon.count("a", "dirty_bytes"),
    }
}
