//! `cargo xtask bench policies`: the cost of `auto` and of fixed policies, by `ringcache replay`.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use support::Process;

use crate::shell::release_binary;

const BASELINE: &str = "on-second-miss";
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
const MIB: u64 = 1 << 20;

struct Case {
    name: String,
    trace: PathBuf,
    flash_mib: u64,
    ram_mib: u64,
    /// The cost of the baseline on an ideal LRU cache.
    reference_seconds: Option<f64>,
}

pub fn run(dir: &Path, scale: Option<f64>) -> Result<()> {
    let binary = release_binary()?;
    let table = dir.join("reference-cost.tsv");
    let mut cases =
        if table.exists() { listed_cases(dir, &table)? } else { sized_cases(dir, &binary)? };
    ensure!(!cases.is_empty(), "{} holds no traces named *.csv or *.csv.zst", dir.display());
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
    let mean_of = |column: usize| {
        (rows.iter().map(|row| row[column].ln()).sum::<f64>() / rows.len() as f64).exp()
    };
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

fn cells(ratios: &[f64]) -> String {
    ratios.iter().map(|ratio| format!("{ratio:.3}")).collect::<Vec<String>>().join(" | ")
}

/// Each policy's relative cost, and the relative error of the disk reads that `auto` predicted.
fn measure(binary: &Path, case: &Case) -> Result<(Vec<f64>, f64)> {
    let replay = |policy: &&str| {
        let mut command = Command::new(binary);
        command.args(["replay", "--json", "--admission", policy]).arg(&case.trace);
        command.args([
            format!("--cache-size={}M", case.flash_mib),
            format!("--ram={}M", case.ram_mib),
        ]);
        Process::spawn(&mut command)?.wait().json()
    };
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

fn number(object: &Value, key: &str) -> Result<f64> {
    object[key].as_f64().with_context(|| format!("ringcache printed no {key}"))
}

fn listed_cases(dir: &Path, table: &Path) -> Result<Vec<Case>> {
    let text =
        fs::read_to_string(table).with_context(|| format!("cannot read {}", table.display()))?;
    let rows = text.lines().map(|line| line.split('\t').collect::<Vec<&str>>());
    let case = |cells: Vec<&str>| {
        let parse = || {
            Some(Case {
                name: cells[0].to_owned(),
                trace: dir.join(format!("{}.csv.zst", cells[0])),
                flash_mib: cells[1].parse().ok()?,
                ram_mib: cells[2].parse().ok()?,
                reference_seconds: Some(cells.get(6)?.parse().ok()?),
            })
        };
        parse().with_context(|| format!("{}: cannot read the row {cells:?}", table.display()))
    };
    rows.filter(|cells| cells.get(3) == Some(&BASELINE)).map(case).collect()
}

/// Each trace with flash for a tenth and for three tenths of the data that it touches.
fn sized_cases(dir: &Path, binary: &Path) -> Result<Vec<Case>> {
    let entries = fs::read_dir(dir).with_context(|| format!("cannot list {}", dir.display()))?;
    let mut paths = entries.map(|entry| Ok(entry?.path())).collect::<Result<Vec<PathBuf>>>()?;
    paths.sort();
    let mut cases = Vec::new();
    for trace in paths {
        let file_name = trace.file_name().unwrap_or_default().to_string_lossy().into_owned();
        let Some(name) = file_name.trim_end_matches(".zst").strip_suffix(".csv") else { continue };
        let report = Process::spawn(Command::new(binary).args(["analyze", "--json"]).arg(&trace))?
            .wait()
            .json()?;
        let footprint_mib = number(&report["disks"][0], "footprint_bytes")? as u64 / MIB;
        for tenths in [1, 3] {
            let flash_mib = (footprint_mib * tenths / 10).max(16);
            let (name, trace) = (name.to_owned(), trace.clone());
            cases.push(Case {
                name,
                trace,
                flash_mib,
                ram_mib: flash_mib / 16,
                reference_seconds: None,
            });
        }
    }
    Ok(cases)
}
