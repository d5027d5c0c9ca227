//! `cargo xtask bench`: one file a benchmark.

mod advice;
mod cases;
mod cluster;
mod commits;
mod curves;
mod hung_disk;
mod kernel_peers;
mod policies;
mod programs;
mod ram;
mod recovery;
mod requests;
mod rounds;
mod savings;
mod scale;
mod speed;
mod split;
mod targets;
mod usage;
mod waits;

use std::path::PathBuf;

use anyhow::Result;

#[derive(clap::Subcommand)]
pub enum Bench {
    /// The saving that `analyze` promises for samples, many disks and a week, against `replay`
    Advice(advice::Arguments),
    /// A cluster's throughput, its pauses when a node is lost, and its routing at 1,024 nodes
    Cluster { only: Option<cluster::Part> },
    /// What a flushed write costs the SSD and the disk, and whether writers stall. Needs root
    Commits {
        /// All of them if none is named
        parts: Vec<commits::Part>,
    },
    /// The error and speed of `analyze`, against exact curves
    Curves {
        /// Holds reference-curves.tsv (trace, cache_bytes, miss_ratio) and each TRACE.csv.zst
        dir: PathBuf,
    },
    /// How long commands take on seven disks, with an eighth hung and with it sound
    HungDisk,
    /// The cost of traces and of flushed writes in ringcache and the kernel's caches, in a virtual machine
    KernelPeers(kernel_peers::Arguments),
    /// The cost of automatic admission beside fixed policies, by `replay`
    Policies {
        /// Holds traces, *.csv or *.csv.zst, and perhaps reference-cost.tsv
        dir: PathBuf,
        /// Multiply each case's flash and RAM by this
        #[arg(long)]
        scale: Option<f64>,
    },
    /// SQLite, mail, PostgreSQL and more on ext4, beside the disk and the SSD alone. Needs root
    Programs(programs::Arguments),
    /// How much of a full cache the restart after a kill reads. Needs root, and the cache's space
    Recovery {
        #[arg(long, default_value_t = 16, value_parser = clap::value_parser!(u64).range(1..=1024))]
        cache_gib: u64,
    },
    /// The RAM policies beside each other, on the same cases and on Zipf requests
    Ram { dir: PathBuf },
    /// The disk time that `status` says was saved, against what the modelled disk counts
    Savings,
    /// Memory, threads and the time to start, with terabytes of flash and dozens of disks
    Scale(scale::Arguments),
    /// Speed and memory, beside nbdkit and qemu-nbd
    Speed(speed::Arguments),
    /// `--split auto` beside `equal`, with the same traces as simultaneous disks
    Split { dir: PathBuf },
    /// How long reads wait with ample flash, by `replay` and on the modelled disk
    Waits(waits::Arguments),
}

impl Bench {
    pub fn run(self) -> Result<()> {
        match self {
            Self::Advice(arguments) => advice::run(&arguments),
            Self::Cluster { only } => cluster::run(only),
            Self::Commits { parts } => commits::run(&parts),
            Self::Curves { dir } => curves::run(&dir),
            Self::HungDisk => hung_disk::run(),
            Self::KernelPeers(arguments) => kernel_peers::run(&arguments),
            Self::Policies { dir, scale } => policies::run(&dir, scale),
            Self::Programs(arguments) => programs::run(&arguments),
            Self::Recovery { cache_gib } => recovery::run(cache_gib),
            Self::Ram { dir } => ram::run(&dir),
            Self::Savings => savings::run(),
            Self::Scale(arguments) => scale::run(&arguments),
            Self::Speed(arguments) => speed::run(&arguments),
            Self::Split { dir } => split::run(&dir),
            Self::Waits(arguments) => waits::run(&arguments),
        }
    }
}
