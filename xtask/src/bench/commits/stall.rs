//! Rewrites one block until the log has turned, while scattered dirty blocks lie at its tail.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use support::{HardDisk, Host, KIB, MIB, Process, noise};

use crate::shell::announce;

const BLOCK_BYTES: u64 = 4 * KIB;
const DIRTY_BLOCKS: u64 = 2000;
/// So far apart that each costs a seek.
const STRIDE_BYTES: u64 = 4 * MIB;
/// A little more than the flash holds.
const REWRITES: u64 = 6200;

/// With `attaches`, a second disk comes halfway, and the writes go on at least until it is there.
pub fn slowest_write(attaches: bool) -> Result<Duration> {
    let host = Host::new();
    host.sparse_file("a.img", (DIRTY_BLOCKS + 1) * STRIDE_BYTES);
    host.sparse_file("b.img", 64 * MIB);
    let disk = HardDisk::serve(&host, "a.img", "a.sock");
    let daemon = host.start(&format!(
        "--disk a={} --cache cache.img --cache-size 24M --mode write-back",
        disk.uri()
    ));
    let (mut client, mut slowest) = (daemon.connect("a"), Duration::ZERO);
    let mut write = |offset: u64, seed: u64| -> Result<()> {
        let (data, began) = (noise(seed, BLOCK_BYTES), Instant::now());
        ensure!(client.write(offset, &data).is_ok(), "a write has failed:\n{}", daemon.log());
        slowest = slowest.max(began.elapsed());
        Ok(())
    };
    (1..=DIRTY_BLOCKS).try_for_each(|block| write(block * STRIDE_BYTES, block))?;
    let dirty_blocks = daemon.count("a", "dirty_bytes") / BLOCK_BYTES;

    let (began, mut count) = (Instant::now(), 0);
    let mut attach: Option<Process> = None;
    while count < REWRITES || attach.as_mut().is_some_and(Process::is_running) {
        if attaches && count == REWRITES / 2 {
            attach = Some(Process::spawn(&mut host.control("attach b=b.img"))?);
        }
        write(0, count)?;
        count += 1;
    }
    attach.map(|attach| attach.wait().success()).transpose()?;
    announce(&format!(
        "{count} rewrites beside {dirty_blocks} dirty blocks took {:.1?}, with {} seeks",
        began.elapsed(),
        disk.totals().seeks
    ));
    Ok(slowest)
}
