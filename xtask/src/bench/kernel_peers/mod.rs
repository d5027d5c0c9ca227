//! `cargo xtask bench kernel-peers`: the same requests through ringcache, bcache and dm-cache.

mod caches;
mod cost;
mod prefix;
mod recorder;

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, ensure};
use support::MIB;
use support::guest::{Guest, Machine};

use self::caches::{CACHES, Cache, DM_METADATA_BYTES, Mode};
use self::cost::Cost;
use self::prefix::Prefix;
use self::recorder::Recorder;
use crate::guest;
use crate::packages::{install_missing, package};
use crate::shell::{announce, release_binary};

/// Of ringcache's cost, against the better kernel peer's.
const TARGET: f64 = 0.8;
/// bcache refuses a cache of 512 buckets or fewer.
const MIN_FLASH_BYTES: u64 = 80 * MIB;

#[derive(clap::Args)]
pub struct Arguments {
    /// Holds TRACE.csv.zst or TRACE.csv for each trace
    dir: PathBuf,
    /// The traces to run; all of them if none is named
    traces: Vec<String>,
    /// How many requests to take from the start of each
    #[arg(long, default_value_t = 15_000)]
    requests: usize,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let prefixes = prefix::read_all(&arguments.dir, &arguments.traces, arguments.requests)?;
    install_missing(&[package("fio", "fio")])?;
    guest::fetch_if_missing()?;
    let binary = release_binary()?;
    let names: Vec<String> = CACHES.iter().map(Cache::to_string).collect();
    println!("Cost in seconds, and each ringcache's against the better kernel peer's.\n");
    println!("| Trace | Flash, MiB | Mode | No cache | {} | Ratios |", names.join(" | "));
    println!("|{}", "---|".repeat(names.len() + 5));
    let mut ratios: Vec<f64> = Vec::new();
    for prefix in &prefixes {
        ratios.extend(compare(prefix, &binary)?);
    }
    let met = ratios.iter().filter(|&&ratio| ratio <= TARGET).count();
    println!(
        "\nringcache costs at most {TARGET} of the better peer in {met} of {} cases.",
        ratios.len()
    );
    Ok(())
}

/// Prints a row for each mode, and returns ringcache's ratios.
fn compare(prefix: &Prefix, binary: &Path) -> Result<Vec<f64>> {
    let flash_bytes =
        (prefix.footprint_bytes() * 3 / 10).next_multiple_of(MIB).max(MIN_FLASH_BYTES);
    let mut machine = Machine::with_disks(&[prefix.disk_bytes(), flash_bytes, DM_METADATA_BYTES]);
    machine.memory_mib += flash_bytes / MIB / 8;
    machine.patience += Duration::from_millis(50) * prefix.requests.len() as u32;
    machine.scratch.write("iolog", prefix.iolog(caches::DEVICE));
    let mut recorder = Recorder::attach(&mut machine);
    let mut guest = machine.boot_with(binary)?;
    recorder.find_disk(&mut guest)?;

    let has_writes = prefix.requests.iter().any(|request| request.is_write);
    let modes = [Mode::WriteThrough].into_iter().chain(has_writes.then_some(Mode::WriteBack));
    let mut ratios: Vec<f64> = Vec::new();
    for mode in modes {
        let mut costs: Vec<(Cache, f64)> = Vec::new();
        for cache in CACHES {
            let cost =
                measure(&mut guest, &mut recorder, prefix, &cache.scripts(mode, flash_bytes))?;
            announce(&format!("{}, {mode}, {cache}: {cost}", prefix.name));
            costs.push((cache, cost.seconds(mode)));
        }
        let (ours, peers): (Vec<_>, Vec<_>) = costs.iter().partition(|it| it.0.is_ringcache());
        let best = peers.iter().map(|it: &&(Cache, f64)| it.1).fold(f64::INFINITY, f64::min);
        let cells: Vec<String> = costs.iter().map(|it| format!("{:.1}", it.1)).collect();
        let shares: Vec<String> = ours.iter().map(|it| format!("{:.2}", it.1 / best)).collect();
        println!(
            "| {} | {} | {mode} | {:.1} | {} | {} |",
            prefix.name,
            flash_bytes / MIB,
            Cost::new(&prefix.requests, 0).seconds(mode),
            cells.join(" | "),
            shares.join(", ")
        );
        ratios.push(ours[0].1 / best);
    }
    Ok(ratios)
}

/// Formatting is free. Draining and stopping are not.
fn measure(
    guest: &mut Guest,
    recorder: &mut Recorder,
    prefix: &Prefix,
    [start, finish]: &[String; 2],
) -> Result<Cost> {
    guest.try_run(&format!("for disk in /dev/vd?; do blkdiscard -f $disk; done\n{start}"))?;
    recorder.take()?;
    let report = guest.try_run(
        "fio --name=replay --read_iolog=/share/iolog --direct=1 --ioengine=psync --gtod_reduce=1 \
         --output-format=json",
    )?;
    let report: serde_json::Value = serde_json::from_str(&report)?;
    let done = ["read", "write"].iter().filter_map(|op| report["jobs"][0][op]["io_bytes"].as_u64());
    let asked = prefix.requests.iter().map(|request| request.bytes.end - request.bytes.start);
    ensure!(done.sum::<u64>() == asked.sum::<u64>(), "fio left requests out: {report}");
    guest.try_run(finish)?;
    recorder.take()
}
