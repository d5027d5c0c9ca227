//! What a large, full cache takes in RAM and in time.

use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use support::{Daemon, GIB, Host, MIB, Nbd, PATIENCE, Process, Signal, eventually};

use super::load::{self, BLOCK_BYTES, DISK_BYTES, RUN_BYTES, Replay, offsets};
use crate::bench::cases::number;
use crate::bench::rounds::Rounds;
use crate::bench::usage;

const SERVED_BYTES: u64 = 12 * GIB;
/// What a daemon takes with so little flash does not depend on the flash.
const SMALL_BYTES: u64 = 128 * MIB;
const RESTARTS: usize = 7;
/// By then the cache has all that was read on stable storage.
const SETTLING: Duration = Duration::from_secs(35);
/// The reads that are timed, once the cache is full.
const TIMED_RUNS: u64 = 1 << 20;

fn bytes_per_block(ram_bytes: u64, flash_bytes: u64) -> f64 {
    ram_bytes as f64 / (flash_bytes / BLOCK_BYTES) as f64
}

fn serve(host: &Host, binary: &Path, flash_bytes: u64) -> Command {
    let flags = format!("--disk data=disk --cache cache --cache-size {flash_bytes} --ram 0");
    let mut command = Command::new(binary);
    command.args(host.serve(&flags).get_args()).current_dir(host.root());
    command
}

/// Returns what is resident at rest and at the peak, and leaves the cache as a kill does.
fn fill(host: &Host, binary: &Path, flash_bytes: u64) -> Result<[u64; 2]> {
    host.sparse_file("disk", DISK_BYTES);
    let daemon = Daemon::start(host, &mut serve(host, binary, flash_bytes));
    let (mut client, step) = (daemon.connect("data"), GIB / RUN_BYTES);
    for first in (0..4 * SERVED_BYTES / RUN_BYTES).step_by(step as usize) {
        if daemon.count("data", "flash_written_bytes") < flash_bytes / 4 * 5 {
            load::read(&mut client, RUN_BYTES, first..first + step)?;
        }
    }
    let is_full = daemon.count("data", "cached_bytes") > flash_bytes / 20 * 19;
    ensure!(is_full || flash_bytes == SMALL_BYTES, "the cache is not full");
    std::thread::sleep(SETTLING);
    let memory = [usage::resident_bytes(&daemon.process)?, usage::peak_bytes(&daemon.process)?];
    daemon.kill();
    Ok(memory)
}

/// The milliseconds from the start to the first read, and until all of the cache is back.
fn restart(host: &Host, binary: &Path) -> Result<[f64; 2]> {
    let (began, socket) = (Instant::now(), host.path("run/nbd.sock"));
    let process = Process::spawn(&mut serve(host, binary, SERVED_BYTES))?;
    while Nbd::connect(&socket, "data").and_then(|mut it| it.read(0, BLOCK_BYTES)).is_err() {
        ensure!(began.elapsed() < PATIENCE, "it does not start: {}", process.stderr());
        std::thread::sleep(Duration::from_millis(1));
    }
    let first_read = began.elapsed();
    let is_warm = eventually(|| {
        let status = support::Run::json(&mut host.control("status --json"));
        let count = |key: &str| status["disks"][0][key].as_u64().unwrap_or(0);
        count("cached_bytes") > SERVED_BYTES / 20 * 19 && count("unloaded_bytes") == 0
    });
    ensure!(is_warm, "the cache has not come back");
    let times = [first_read, began.elapsed()].map(|it| it.as_secs_f64() * 1e3);
    process.stop(Signal::SIGKILL);
    Ok(times)
}

struct Version<'a> {
    binary: &'a Path,
    host: Host,
    /// With the small cache and with the large one, as `fill` gives it.
    memory: [[u64; 2]; 2],
    times: [Rounds; 2],
}

pub fn served(binary: &Path, peer: Option<&Path>) -> Result<()> {
    let mut versions: Vec<Version> = Vec::new();
    for binary in [binary].into_iter().chain(peer) {
        let (small, host) = (fill(&Host::new(), binary, SMALL_BYTES)?, Host::new());
        let memory = [small, fill(&host, binary, SERVED_BYTES)?];
        versions.push(Version { binary, host, memory, times: Default::default() });
    }
    for _ in 0..RESTARTS {
        for Version { binary, host, times, .. } in &mut versions {
            times.iter_mut().zip(restart(host, binary)?).for_each(|(all, ms)| all.0.push(ms));
        }
    }
    println!("Memory is at rest, and in brackets at the peak.\n");
    println!(
        "| Binary | With 128 MiB, MiB | With 12 GiB | Bytes more for 4 KiB | First read, ms | Warm, ms |"
    );
    println!("|---|---|---|---|---|---|");
    for Version { binary, memory: [small, large], times: [first_read, warm], .. } in &versions {
        let each = |nth: usize| {
            bytes_per_block(large[nth].saturating_sub(small[nth]), SERVED_BYTES - SMALL_BYTES)
        };
        let [small, large] =
            [small, large].map(|[rest, peak]| format!("{} ({})", rest / MIB, peak / MIB));
        let (name, at_rest, at_peak) = (binary.display(), each(0), each(1));
        println!(
            "| {name} | {small} | {large} | {at_rest:.1} ({at_peak:.1}) | {first_read} | {warm} |"
        );
    }
    Ok(())
}

pub fn replayed() -> Result<()> {
    println!("| Flash, GiB | Peak, MiB | Bytes for 4 KiB | CPU, µs a request |\n|---|---|---|---|");
    for flash_bytes in [10 * GIB, 1024 * GIB] {
        let mut replay = Replay::start(&format!("--cache-size {flash_bytes} --ram 0"))?;
        let runs = flash_bytes / RUN_BYTES;
        replay.send('R', RUN_BYTES, offsets(RUN_BYTES, 0..runs))?;
        let before_seconds = usage::cpu_seconds(&replay.process)?;
        replay.send('R', RUN_BYTES, offsets(RUN_BYTES, runs..runs + TIMED_RUNS))?;
        let seconds = usage::cpu_seconds(&replay.process)? - before_seconds;
        let peak_bytes = usage::peak_bytes(&replay.process)?;
        let written_bytes = number(&replay.finish()?, "flash_written_bytes")?;
        ensure!(written_bytes > flash_bytes as f64, "the cache did not fill");
        let (each, each_us) =
            (bytes_per_block(peak_bytes, flash_bytes), seconds * 1e6 / (2 * TIMED_RUNS) as f64);
        println!("| {} | {} | {each:.1} | {each_us:.2} |", flash_bytes / GIB, peak_bytes / MIB);
    }
    Ok(())
}

pub fn limited() -> Result<()> {
    println!("| Limit, MiB | Peak, MiB | Cached, GiB |\n|---|---|---|");
    let host = Host::new();
    host.sparse_file("disk", DISK_BYTES);
    let flags = format!("--disk data=disk --cache cache --cache-size {SERVED_BYTES} --ram 16M");
    let daemon = host.start(&format!("{flags} --memory-limit 176M"));
    load::read(&mut daemon.connect("data"), BLOCK_BYTES, 0..SERVED_BYTES / BLOCK_BYTES)?;
    let cached_gib = daemon.count("data", "cached_bytes") as f64 / GIB as f64;
    println!("| 176 | {} | {cached_gib:.1} |", usage::peak_bytes(&daemon.process)? / MIB);
    Ok(())
}
