//! `cargo xtask bench commits`: what a flushed write costs the devices, and whether writers stall.

mod stall;

use anyhow::{Result, ensure};
use clap::ValueEnum;
use support::{COMMITS_PER_DISCARD, CommitPattern, KIB, WriteCost};
use support::{is_root, measure_commits, measure_mirrored_commits, measure_overwrite};

use super::targets::Bound::{AtLeast, AtMost};
use super::targets::Targets;
use crate::packages::{install_missing, package};
use crate::shell::release_binary;

/// For each flushed write, with the most that it may be.
const COSTS: [(&str, f64); 3] =
    [("SSD flushes", 1.1), ("KiB of flash", 10.0), ("Disk flushes", 0.02)];
const OVERWRITE_FLUSHES_LIMIT: f64 = 32.0;
const STALL_LIMIT_SECONDS: f64 = 1.0;

#[derive(Clone, Copy, ValueEnum)]
pub enum Part {
    /// Flushed writes of 4 KiB in write-back mode
    Costs,
    /// The slowest write while scattered dirty data is in the log's way
    Stall,
    /// Overwriting cached data in write-through mode
    Overwrite,
}

pub fn run(parts: &[Part]) -> Result<()> {
    ensure!(is_root(), "the devices are loop devices, for their counters; run this as root");
    install_missing(&[package("mount", "losetup")])?;
    support::use_binary(&release_binary()?);
    let mut targets = Targets::default();
    for part in if parts.is_empty() { Part::value_variants() } else { parts } {
        match part {
            Part::Costs => costs(&mut targets),
            Part::Stall => stalls(&mut targets)?,
            Part::Overwrite => {
                let WriteCost { writes, cache, .. } = measure_overwrite();
                let what = format!("SSD flushes for {writes} overwrites in write-through mode");
                targets.add(&what, cache.flushes as f64, 0, AtMost(OVERWRITE_FLUSHES_LIMIT));
            }
        }
    }
    targets.judge()
}

fn costs(targets: &mut Targets) {
    let names = COSTS.map(|cost| cost.0).join(" | ");
    println!("| For each flushed write of 4 KiB | {names} | KiB to the disk |");
    println!("|---|---|---|---|---|");
    let with_discards = format!("With a discard for every {COMMITS_PER_DISCARD}");
    let (appended, mirrored) =
        (measure_commits(CommitPattern::Appended, 1), measure_mirrored_commits());
    for (label, cost) in [
        ("Scattered", measure_commits(CommitPattern::Scattered, 1)),
        ("Appended", appended),
        (&with_discards, measure_commits(CommitPattern::WithDiscards, 1)),
        ("Mirrored, on the first member", mirrored),
        ("Mirrored, on the second member", WriteCost { cache: mirrored.mirror, ..mirrored }),
    ] {
        let figures = print_row(label, &cost);
        for ((name, most), figure) in COSTS.into_iter().zip(figures) {
            targets.add(&format!("{label}: {name}"), figure, 3, AtMost(most));
        }
        // With fewer, a lone client's data is not safe, or the kernel counts no flushes.
        targets.add(&format!("{label}: Any flushes"), figures[0] + figures[2], 3, AtLeast(1.0));
    }
    let what = "Appended: KiB that reached the disk, in all";
    targets.add(what, (appended.disks.bytes / KIB) as f64, 0, AtMost(0.0));
    print_row("Scattered, on four disks at once", &measure_commits(CommitPattern::Scattered, 4));
}

/// Returns the figures of [`COSTS`].
fn print_row(label: &str, &WriteCost { writes, cache, disks, .. }: &WriteCost) -> [f64; 3] {
    let [ssd_flushes, flash_kib, disk_flushes, disk_kib] =
        [cache.flushes, cache.bytes / KIB, disks.flushes, disks.bytes / KIB]
            .map(|total| total as f64 / writes as f64);
    println!("| {label} | {ssd_flushes:.3} | {flash_kib:.1} | {disk_flushes:.3} | {disk_kib:.2} |");
    [ssd_flushes, flash_kib, disk_flushes]
}

/// An attach cleans some of the blocks, which could hide a stall at the log's tail.
fn stalls(targets: &mut Targets) -> Result<()> {
    for (label, attaches) in [("as the log turns", false), ("with a second disk attached", true)] {
        let seconds = stall::slowest_write(attaches)?.as_secs_f64();
        let what = format!("The slowest write {label}, in seconds");
        targets.add(&what, seconds, 3, AtMost(STALL_LIMIT_SECONDS));
    }
    Ok(())
}
