//! `cargo xtask bench speed`: time and memory, beside peers where there are any.

pub(super) mod fio;
mod memory;
mod probe;
mod replay;
mod servers;
mod slow_disk;
mod throughput;

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::ValueEnum;

use self::throughput::Protocol;
use super::targets::Targets;
use crate::packages::{install_missing, package};
use crate::shell::{announce, release_binary};

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
enum Part {
    /// Reads from RAM, beside servers that read from the page cache
    Ram,
    /// Reads from flash, beside direct reads of the same storage
    Flash,
    WriteBack,
    /// Hits and misses before a disk that takes 10 ms. Needs root
    SlowDisk,
    /// Full caches of 10 GiB, served, and of 10 and 100 GiB, replayed
    Memory,
    /// Needs root
    Probe,
    /// Needs --traces
    Replay,
}

#[derive(clap::Args)]
pub struct Arguments {
    /// All of them if none is named
    parts: Vec<Part>,
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// Of each server's turn in a round
    #[arg(long, default_value_t = 2, value_parser = clap::value_parser!(u32).range(1..=60))]
    seconds: u32,
    /// For ram, flash and write-back [default: both]
    #[arg(long)]
    over: Option<Protocol>,
    /// Holds the traces to replay, as for `bench policies`
    #[arg(long)]
    traces: Option<PathBuf>,
}

/// What every part needs.
struct Setup {
    binary: PathBuf,
    rounds: u32,
    seconds: u32,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let Arguments { parts, rounds, seconds, over, traces } = arguments;
    install_missing(&[
        package("fio", "fio"),
        package("fuse3", "fusermount3"),
        package("libnbd-bin", "nbdfuse"),
        package("nbdkit", "nbdkit"),
        package("qemu-utils", "qemu-nbd"),
    ])?;
    let setup = Setup { binary: release_binary()?, rounds: *rounds, seconds: *seconds };
    support::use_binary(&setup.binary);
    let mut targets = Targets::default();
    let mut compare = |run: fn(&Setup, Protocol, &mut Targets) -> Result<()>| {
        let protocols =
            Protocol::value_variants().iter().filter(|&&it| over.is_none_or(|only| only == it));
        protocols.copied().try_for_each(|protocol| run(&setup, protocol, &mut targets))
    };
    for &part in if parts.is_empty() { Part::value_variants() } else { parts } {
        announce(&format!("{part:?}"));
        match (part, traces) {
            (Part::Ram, _) => compare(throughput::ram)?,
            (Part::Flash, _) => compare(throughput::flash)?,
            (Part::WriteBack, _) => compare(throughput::write_back)?,
            (Part::Memory, _) => memory::run()?,
            (Part::SlowDisk, _) if support::is_root() => slow_disk::run(&setup)?,
            (Part::Probe, _) if support::is_root() => probe::run(&setup)?,
            (Part::Replay, Some(dir)) => replay::run(&setup, dir)?,
            _ => {
                let need = if part == Part::Replay { "--traces" } else { "root" };
                ensure!(parts.is_empty(), "this part needs {need}");
                eprintln!("Skipped, as it needs {need}.");
            }
        }
    }
    targets.judge()
}
