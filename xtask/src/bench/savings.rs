//! What `status` says that the cache has saved, beside what the modelled disk has counted.

use anyhow::{Result, ensure};
use support::{Traffic, measure_savings, use_binary};

use crate::shell::release_binary;

const MAX_ERROR: f64 = 0.15;

pub fn run() -> Result<()> {
    use_binary(&release_binary()?);
    println!(
        "| Requests | Mode | The bare disk | Saved, as the disk counts | As `status` says | Error |"
    );
    println!("|---|---|---|---|---|---|");
    let mut is_within = true;
    for (traffic, rounds, mode) in [
        (Traffic::Reads, 2000, "write-through"),
        (Traffic::Scans, 1000, "write-through"),
        (Traffic::Commits, 600, "write-through"),
        (Traffic::Commits, 600, "write-back"),
        (Traffic::Overwrites, 2000, "write-back"),
    ] {
        let it = measure_savings(traffic, rounds, &format!("--mode {mode}"));
        println!(
            "| {traffic:?} | {mode} | {:.1} s | {:.1} s | {:.1} s | {:+.0}% |",
            it.uncached_seconds,
            it.counted_seconds,
            it.reported_seconds,
            100.0 * it.error()
        );
        is_within &= it.error().abs() <= MAX_ERROR;
    }
    ensure!(is_within, "status is off by more than {:.0}%", 100.0 * MAX_ERROR);
    Ok(())
}
