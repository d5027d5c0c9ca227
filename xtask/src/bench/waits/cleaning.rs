//! Times misses on the modelled disk while scattered dirty data drains, and while there is none.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use support::{GIB, HardDisk, Host, KIB, MIB, Process};

use crate::shell::announce;

const DIRTY_BLOCKS: u64 = 2000;
const MISSES: u32 = 300;

/// The worse of a reader that never pauses and one that does.
pub fn slowdown() -> Result<f64> {
    let host = Host::new();
    host.sparse_file("a.img", 32 * GIB);
    let disk = HardDisk::serve(&host, "a.img", "a.sock");
    let flags = "--cache cache.img --cache-size 256M --mode write-back --admission never";
    let daemon = host.start(&format!("--disk a={} {flags}", disk.uri()));
    let (mut reader, mut random) = (daemon.connect("a"), fastrand::Rng::with_seed(1));
    let mut mean_miss = |longest_pause_ms: u64| {
        let mut total = Duration::ZERO;
        for _ in 0..MISSES {
            std::thread::sleep(Duration::from_millis(random.u64(..=longest_pause_ms)));
            let (offset_bytes, began) = (16 * GIB + random.u64(..16 << 10) * MIB, Instant::now());
            ensure!(reader.read(offset_bytes, 4 * KIB).is_ok(), "a read has failed");
            total += began.elapsed();
        }
        Ok(total / MISSES)
    };
    let (alone, mut writer) = (mean_miss(0)?, daemon.connect("a"));
    for block in 0..DIRTY_BLOCKS {
        ensure!(writer.write(block * 4 * MIB, &[1; 4096]).is_ok(), "a write has failed");
    }
    let mut drain = Process::spawn(&mut host.control("drain a"))?;
    let beside = [mean_miss(0)?, mean_miss(40)?];
    let left_blocks = daemon.count("a", "dirty_bytes") / (4 * KIB);
    ensure!(
        drain.is_running() && left_blocks < DIRTY_BLOCKS,
        "the cleaner did not work throughout"
    );
    announce(&format!(
        "A miss takes {alone:.1?} alone, and {beside:.1?} beside the cleaner, without and with \
         pauses. {left_blocks} of {DIRTY_BLOCKS} blocks were left"
    ));
    Ok(beside[0].max(beside[1]).as_secs_f64() / alone.as_secs_f64())
}
