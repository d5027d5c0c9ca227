//! `cargo xtask bench kernel-peers`: the same requests through ringcache and the kernel's caches.

mod caches;
mod cost;
mod flushes;
mod prefix;
mod recorder;
mod replay;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use support::MIB;
use support::guest::Guest;

use self::caches::{CACHES, Cache, Mode};
use self::cost::{Cost, FlashWrites};
use self::prefix::Prefix;
use self::recorder::Recorder;
use self::replay::{MIN_FLASH_BYTES, equip, replay, start};
use crate::guest;
use crate::packages::{install_missing, package};
use crate::shell::{announce, release_binary};

/// Of ringcache's cost, against the best kernel peer's.
const TARGET: f64 = 0.8;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Part {
    /// The traces in this mode
    WriteThrough,
    /// The traces that have writes, in this mode
    WriteBack,
    /// Generated writes that are each flushed. It needs no traces
    Flushes,
}

#[derive(clap::Args)]
pub struct Arguments {
    /// Holds TRACE.csv.zst or TRACE.csv for each trace
    dir: Option<PathBuf>,
    /// The traces to run; all of them if none is named
    traces: Vec<String>,
    /// How many requests to take from the start of each
    #[arg(long, default_value_t = 15_000)]
    requests: usize,
    #[arg(long, value_delimiter = ',', default_value = "write-through,write-back,flushes")]
    only: Vec<Part>,
    /// How many flushed writes to generate
    #[arg(long, default_value_t = 2000, value_parser = clap::value_parser!(u64).range(1..=100_000))]
    commits: u64,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let Arguments { dir, traces, requests, only, commits } = arguments;
    let modes = [(Part::WriteThrough, Mode::WriteThrough), (Part::WriteBack, Mode::WriteBack)];
    let modes: Vec<Mode> = modes.iter().filter(|it| only.contains(&it.0)).map(|it| it.1).collect();
    let mut prefixes: Vec<Prefix> = Vec::new();
    if !modes.is_empty() {
        let dir = dir.as_ref().context("name a folder of traces, or pass --only flushes")?;
        prefixes = prefix::read_all(dir, traces, *requests)?;
    }
    install_missing(&[package("fio", "fio")])?;
    guest::fetch_if_missing()?;
    let binary = release_binary()?;
    if !modes.is_empty() {
        compare_traces(&prefixes, &modes, &binary)?;
    }
    if only.contains(&Part::Flushes) {
        flushes::compare(*commits, &binary)?;
    }
    Ok(())
}

fn compare_traces(prefixes: &[Prefix], modes: &[Mode], binary: &Path) -> Result<()> {
    let names: Vec<String> = CACHES.iter().map(Cache::to_string).collect();
    println!("Cost in seconds, and each ringcache's against the best kernel peer's.\n");
    println!("| Trace | Flash, MiB | Mode | No cache | {} | Ratios |", names.join(" | "));
    println!("|{}", "---|".repeat(names.len() + 5));
    let mut ratios: Vec<f64> = Vec::new();
    for prefix in prefixes {
        let has_writes = prefix.requests.iter().any(|request| request.is_write);
        let mut modes = modes.to_vec();
        modes.retain(|&mode| has_writes || mode == Mode::WriteThrough);
        if !modes.is_empty() {
            ratios.extend(compare(prefix, &modes, binary)?);
        }
    }
    let met = ratios.iter().filter(|&&ratio| ratio <= TARGET).count();
    let lost = ratios.iter().filter(|&&ratio| ratio > 1.0).count();
    println!(
        "\nringcache costs at most {TARGET} of the best peer in {met} of {} cases, and loses {lost}.\n",
        ratios.len()
    );
    Ok(())
}

/// Prints a row for each mode, and returns ringcache's ratios.
fn compare(prefix: &Prefix, modes: &[Mode], binary: &Path) -> Result<Vec<f64>> {
    let flash_bytes =
        (prefix.footprint_bytes() * 3 / 10).next_multiple_of(MIB).max(MIN_FLASH_BYTES);
    let (machine, mut recorder) = equip(prefix, flash_bytes);
    let mut guest = machine.boot_with(binary)?;
    recorder.find_disk(&mut guest)?;

    let mut ratios: Vec<f64> = Vec::new();
    for &mode in modes {
        let mut costs: Vec<(Cache, f64)> = Vec::new();
        let mut cells: Vec<String> = vec![String::new(); CACHES.len()];
        for (cache, cell) in CACHES.into_iter().zip(&mut cells).filter(|it| it.0.has_mode(mode)) {
            let scripts = cache.scripts(mode, flash_bytes, prefix.sector_bytes());
            let cost = measure(&mut guest, &mut recorder, prefix, &scripts)?;
            announce(&format!("{}, {mode}, {cache}: {cost}", prefix.name));
            costs.push((cache, cost.seconds(mode)));
            *cell = format!("{:.1}", cost.seconds(mode));
        }
        let (ours, peers): (Vec<_>, Vec<_>) = costs.iter().partition(|it| it.0.is_ringcache());
        let best = peers.iter().map(|it: &&(Cache, f64)| it.1).fold(f64::INFINITY, f64::min);
        let shares: Vec<String> = ours.iter().map(|it| format!("{:.2}", it.1 / best)).collect();
        println!(
            "| {} | {} | {mode} | {:.1} | {} | {} |",
            prefix.name,
            flash_bytes / MIB,
            Cost::new(&prefix.requests, FlashWrites::default()).seconds(mode),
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
    [set_up, finish]: &[String; 2],
) -> Result<Cost> {
    start(guest, set_up)?;
    recorder.restart()?;
    replay(guest, prefix)?;
    guest.try_run(finish)?;
    recorder.cost()
}
