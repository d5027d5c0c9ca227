//! `cargo xtask bench programs`: real programs on ext4, on a hard disk, a cached one and an SSD.

mod advice;
mod copy;
mod files;
mod image;
mod postgres;
mod report;
mod setups;
mod sqlite;
mod workloads;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use support::{MIB, is_root};

use self::image::Image;
use self::report::Report;
use self::setups::{Bridge, Setup, Storage};
use self::workloads::Workload;
use crate::packages::{install_missing, package};
use crate::shell::{announce, release_binary};

#[derive(clap::Args)]
pub struct Arguments {
    /// All of them if none is named
    workloads: Vec<Workload>,
    /// Check the advice in place of the speed: what `observe` predicts, against what the disk counts
    #[arg(long, conflicts_with_all = ["setups", "seconds"])]
    advice: bool,
    /// A target is judged only if write-back and what it is compared with are among them
    #[arg(
        long,
        value_delimiter = ',',
        default_value = "disk,write-through,write-around,write-back,mirrored,ssd"
    )]
    setups: Vec<Setup>,
    /// What joins the loop device to the NBD server, in every set-up
    #[arg(long, default_value = "own")]
    bridge: Bridge,
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// Of each set-up's turn in a round
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u64).range(1..=120))]
    seconds: u64,
    #[arg(long, default_value_t = 2048, value_parser = clap::value_parser!(u64).range(1..=1 << 20))]
    flash_mib: u64,
    /// Let ringcache create its file for each turn, and so pay for first writes, which the SSD alone
    /// does not
    #[arg(long)]
    new_cache_file: bool,
    /// More arguments for `ringcache serve`
    #[arg(last = true)]
    serve: Vec<String>,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let Arguments { workloads, setups, rounds, seconds, .. } = arguments;
    ensure!(is_root(), "the programs run on loop devices; run this as root");
    let workloads = if workloads.is_empty() { Workload::value_variants() } else { workloads };
    install_missing(&[
        package("e2fsprogs", "mkfs.ext4"),
        package("mount", "losetup"),
        package("qemu-utils", "qemu-nbd"),
    ])?;
    if arguments.bridge == Bridge::Nbdfuse {
        install_missing(&[package("fuse3", "fusermount3"), package("libnbd-bin", "nbdfuse")])?;
    }
    workloads.iter().try_for_each(|workload| workload.install())?;
    support::use_binary(&release_binary()?);
    // A signal only raises a flag, so that everything is dropped, and so unmounted.
    let interrupted = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM, SIGHUP] {
        signal_hook::flag::register(signal, interrupted.clone())?;
    }

    if arguments.advice {
        return advice::run(arguments, workloads, &interrupted);
    }
    // With room for all that the copy can write.
    let disk_bytes = (512 + 128 * seconds) * MIB;
    let storage = Storage::prepare(arguments, setups, disk_bytes)?;
    let mut report = Report::default();
    for &workload in workloads {
        let image = Image::build(disk_bytes, |folder| workload.populate(folder))?;
        for round in 1..=*rounds {
            for &setup in setups {
                ensure!(!interrupted.load(Relaxed), "interrupted");
                let turn = format!("{workload:?}, round {round}, {setup}");
                let stack = storage.start(setup, &image)?;
                let figures = workload
                    .measure(&stack, Duration::from_secs(*seconds))
                    .context(turn.clone())?;
                let shown: Vec<String> = figures.iter().map(|it| format!("{:.2}", it.1)).collect();
                announce(&format!("{turn}: {}{}", shown.join(", "), stack.activity()));
                report.add(setup, &figures);
            }
        }
    }
    report.print(setups);
    report.targets().judge()
}
