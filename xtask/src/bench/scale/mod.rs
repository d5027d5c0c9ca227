//! `cargo xtask bench scale`: terabytes of flash and dozens of disks.

mod discards;
mod disks;
mod flash;
mod load;

use std::path::PathBuf;

use anyhow::Result;
use clap::ValueEnum;

use crate::packages::{install_missing, package};
use crate::shell::{self, announce, release_binary};

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
enum Part {
    /// The RAM that a served cache of 12 GiB takes, and its first read after a kill
    Served,
    /// RAM and time for a request with 10 GiB and 1 TiB, replayed
    Replayed,
    /// What the start of a cache of 1 TiB reads. Takes 8 GiB of RAM
    Metadata,
    /// Scattered blocks under --memory-limit
    Limit,
    /// RAM and threads with 24 and 240 disks
    Disks,
    /// RAM with 24 block devices, in a virtual machine
    Ublk,
    /// One busy disk's share of the RAM tier, among 24
    Busy,
    /// Discards of ranges with nothing cached, and a format
    Discards,
}

#[derive(clap::Args)]
pub struct Arguments {
    /// All of them if none is named
    parts: Vec<Part>,
    /// Another version's binary, which `served` measures too
    #[arg(long, value_name = "BINARY")]
    peer: Option<PathBuf>,
}

pub fn run(Arguments { parts, peer }: &Arguments) -> Result<()> {
    install_missing(&[package("fio", "fio"), package("libnbd-bin", "nbdcopy")])?;
    let binary = release_binary()?;
    support::use_binary(&binary);
    for &part in if parts.is_empty() { Part::value_variants() } else { parts } {
        announce(&format!("{part:?}"));
        match part {
            Part::Served => flash::served(&binary, peer.as_deref())?,
            Part::Replayed => flash::replayed()?,
            Part::Metadata => {
                shell::run(&mut shell::cargo("run --locked --release --example start_cost"))?
            }
            Part::Limit => flash::limited()?,
            Part::Disks => disks::over_nbd()?,
            Part::Ublk => disks::as_block_devices()?,
            Part::Busy => disks::one_busy()?,
            Part::Discards => discards::run()?,
        }
    }
    Ok(())
}
