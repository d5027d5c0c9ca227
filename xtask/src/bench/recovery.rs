//! `cargo xtask bench recovery`: how much of a full cache is read by the restart after a kill.

use anyhow::{Result, ensure};
use support::{GIB, MIB, Recovery, is_root, measure_recovery};

use crate::shell::announce;

const READ_SHARE_LIMIT: f64 = 0.01;

pub fn run(cache_gib: u64) -> Result<()> {
    ensure!(is_root(), "the cache is put on a loop device, for its counters; run this as root");
    announce(&format!("Filling a cache of {cache_gib} GiB in TMPDIR or /var/tmp"));
    let Recovery { cached_bytes, recovered_bytes, dirty_bytes, read_bytes } =
        measure_recovery(cache_gib * GIB);
    for (what, bytes) in [
        ("cached at the kill", cached_bytes),
        ("cached after the restart", recovered_bytes),
        ("dirty after the restart", dirty_bytes),
        ("read by the restart", read_bytes),
    ] {
        let percent = 100.0 * bytes as f64 / (cache_gib * GIB) as f64;
        println!("{what:<26}{:>10.1} MiB{percent:>8.2}%", bytes as f64 / MIB as f64);
    }
    let read_share = read_bytes as f64 / (cache_gib * GIB) as f64;
    ensure!(read_share < READ_SHARE_LIMIT, "the restart read 1% of the cache or more");
    Ok(())
}
