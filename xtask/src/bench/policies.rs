//! `cargo xtask bench policies`: the cost of `auto` and of fixed policies, by `ringcache replay`.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use super::cases::{BASELINE, Case, cells, find_cases, geometric_mean, number};
use crate::shell::release_binary;

/// `auto` comes first, and then the four basic policies.
const POLICIES: [&str; 8] = [
    "auto",
    "never",
    BASELINE,
    "on-miss",
    "on-write",
    "prefetch-64k-on-miss",
    "prefetch-256k-on-miss",
    "prefetch-1m-on-miss",
];
const BASIC: std::ops::Range<usize> = 1..5;
/// Of `auto`, against the reference.
const MEAN_LIMIT: f64 = 0.75;
const WORST_LIMIT: f64 = 1.10;

pub fn run(dir: &Path, scale: Option<f64>) -> Result<()> {
    let binary = release_binary()?;
    let mut cases = find_cases(dir, &binary)?;
    if let Some(scale) = scale {
        ensure!(scale > 0.0, "--scale must be above 0");
        for case in &mut cases {
            case.flash_mib = (case.flash_mib as f64 * scale) as u64;
            case.ram_mib = (case.ram_mib as f64 * scale) as u64;
            case.reference_seconds = None;
        }
    }
    let has_reference = cases[0].reference_seconds.is_some();
    let base = if has_reference { "an ideal LRU cache" } else { "the same engine" };
    println!(
        "Cost relative to {BASELINE} in {base}, and the error of auto's predicted disk reads.\n"
    );
    println!("| Trace | Flash, MiB | {} | Prediction |", POLICIES.join(" | "));
    println!("|{}", "---|".repeat(POLICIES.len() + 3));

    let (mut rows, mut errors) = (Vec::new(), Vec::new());
    for case in &cases {
        let (row, error) = measure(&binary, case)?;
        println!(
            "| {} | {} | {} | {:+.0}% |",
            case.name,
            case.flash_mib,
            cells(&row),
            error * 100.0
        );
        rows.push(row);
        errors.push(error);
    }
    let mean_of = |column: usize| geometric_mean(rows.iter().map(|row| row[column]));
    let means: Vec<f64> = (0..POLICIES.len()).map(mean_of).collect();
    println!("| Geometric mean | | {} | |\n", cells(&means));
    let within = |limit: f64| errors.iter().filter(|error| error.abs() <= limit).count();
    println!(
        "Of {} predictions, {} are within 10% and {} within 20%.",
        errors.len(),
        within(0.1),
        within(0.2)
    );

    ensure!(means[BASIC].iter().all(|&mean| means[0] <= mean), "a basic fixed policy beats auto");
    let worst = rows.iter().map(|row| row[0]).fold(0.0, f64::max);
    ensure!(
        !has_reference || (means[0] <= MEAN_LIMIT && worst <= WORST_LIMIT),
        "auto costs over {MEAN_LIMIT} of the reference in the mean, or over {WORST_LIMIT} at worst"
    );
    Ok(())
}

/// Each policy's relative cost, and the relative error of the disk reads that `auto` predicted.
fn measure(binary: &Path, case: &Case) -> Result<(Vec<f64>, f64)> {
    let replay = |policy: &&str| case.replay(binary, case.flash_mib, &["--admission", policy]);
    let reports = POLICIES.iter().map(replay).collect::<Result<Vec<Value>>>()?;
    let costs = reports
        .iter()
        .map(|report| number(report, "cost_seconds"))
        .collect::<Result<Vec<f64>>>()?;
    let baseline = POLICIES.iter().position(|&policy| policy == BASELINE).context("no baseline")?;
    let base_seconds = case.reference_seconds.unwrap_or(costs[baseline]);
    let admission = &reports[0]["disks"][0]["tuning"];
    let error = number(admission, "predicted_disk_reads")?
        / number(admission, "measured_disk_reads")?
        - 1.0;
    Ok((costs.iter().map(|cost| cost / base_seconds).collect(), error))
}
