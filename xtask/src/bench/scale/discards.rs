//! The CPU time of discards where nothing is cached, and the time of a format.

use std::time::Instant;

use anyhow::Result;
use support::nbd::{Request, TRIM};
use support::{GIB, Host, Run};

use super::load::{self, BLOCK_BYTES, DISK_BYTES, Replay, offsets};
use crate::bench::usage;

const DISCARDED_BYTES: u64 = 1024 * GIB;
const CACHED_BLOCKS: u64 = GIB / BLOCK_BYTES;

pub fn run() -> Result<()> {
    let discards = || (DISK_BYTES..DISK_BYTES + DISCARDED_BYTES).step_by(GIB as usize);
    println!("| Mode | CPU seconds for a TiB, served | Replayed |\n|---|---|---|");
    for mode in ["write-through", "write-back"] {
        let (host, flags) =
            (Host::new(), format!("--cache-size 1G --admission on-miss --mode {mode}"));
        host.sparse_file("disk", DISK_BYTES + DISCARDED_BYTES);
        let daemon = host.start(&format!("--disk data=disk --cache cache {flags}"));
        let mut client = daemon.connect("data");
        load::read(&mut client, BLOCK_BYTES, 0..CACHED_BLOCKS)?;
        let _ = client.write(0, &[1; BLOCK_BYTES as usize]);
        let before_seconds = usage::cpu_seconds(&daemon.process)?;
        load::send_all(&mut client, discards().map(|it| Request::new(TRIM, it, GIB)))?;
        let served_seconds = usage::cpu_seconds(&daemon.process)? - before_seconds;

        let replay_seconds = |count: usize| -> Result<f64> {
            let (before_seconds, mut replay) =
                (usage::children_cpu_seconds()?, Replay::start(&flags)?);
            replay.send('R', BLOCK_BYTES, offsets(BLOCK_BYTES, 0..CACHED_BLOCKS))?;
            replay.send('W', BLOCK_BYTES, 0..1)?;
            replay.send('D', GIB, discards().take(count))?;
            replay.finish()?;
            Ok(usage::children_cpu_seconds()? - before_seconds)
        };
        let replayed_seconds = (replay_seconds(usize::MAX)? - replay_seconds(0)?).max(0.0);
        println!("| {mode} | {served_seconds:.2} | {replayed_seconds:.2} |");
    }
    let host = Host::new();
    let cache = support::LoopDevice::attach_with(
        &host.sparse_file("cache", 2048 * GIB),
        &["--direct-io=on"],
    )?;
    for what in ["A format of a blank 2 TiB", "Another format"] {
        let began = Instant::now();
        host.ringcache(&format!("format {cache}")).succeeds();
        println!("{what} takes {:.2} s.", began.elapsed().as_secs_f64());
    }
    Ok(())
}
