//! `cargo xtask bench advice`: the disk time that `analyze` predicts, against what `replay` gives.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use support::{MIB, Process};

use super::cases::{find_cases, number};
use crate::shell::release_binary;

/// The default, and two that thin the miniature as a far longer trace would.
const SAMPLES: [&str; 3] = ["1", "1/2", "1/8"];
const ERROR_LIMIT: f64 = 0.1;

/// How far the predictions for one trace are off, at the advised size and at the worst one.
struct Errors {
    advised: f64,
    worst: f64,
    /// Of the share that is saved.
    worst_saving: f64,
}

pub fn run(dir: &Path) -> Result<()> {
    let binary = release_binary()?;
    let mut cases = find_cases(dir, &binary)?;
    cases.dedup_by(|one, other| one.trace == other.trace);
    println!("The error of the predicted wait of reads: at the advised size; at the worst");
    println!("size; and there, in points of the time without a cache.\n");
    let samples = SAMPLES.map(|rate| format!("--sample {rate}")).join(" | ");
    println!("| Trace | Advised, MiB | Miniature | {samples} | Write-back |");
    println!("|{}", "---|".repeat(SAMPLES.len() + 4));
    let mut close_traces = 0;
    for case in &cases {
        let (row, is_close) = compare(&binary, &[&case.trace])?;
        println!("| {} | {row} |", case.name);
        close_traces += usize::from(is_close);
    }
    let all: Vec<&Path> = cases.iter().map(|case| &*case.trace).collect();
    let advice = &ringcache(&binary, &["analyze", "--advice"], &all)?["advice"];
    let size = advised(advice)?;
    let replayed = replay(&binary, &all, size, "write-through")?;
    let error = number(&size["write_through"], "read_wait_seconds")?
        / number(&replayed, "read_wait_seconds")?
        - 1.0;
    let size_mib = number(size, "cache_bytes")? as u64 / MIB;
    println!("\nAs disks that share {size_mib} MiB, all together: {:+.1}%.", error * 100.0);
    println!("{close_traces} of {} traces are within 10% at every size.", cases.len());
    ensure!(2 * close_traces > cases.len(), "most traces are not predicted within 10%");
    Ok(())
}

fn ringcache(binary: &Path, arguments: &[&str], traces: &[&Path]) -> Result<Value> {
    Process::spawn(Command::new(binary).args(arguments).arg("--json").args(traces))?.wait().json()
}

/// With the flags that the advice gives, and so with the default RAM tier.
fn replay(binary: &Path, traces: &[&Path], size: &Value, mode: &str) -> Result<Value> {
    let cache_bytes = size["cache_bytes"].to_string();
    ringcache(binary, &["replay", "--cache-size", &cache_bytes, "--mode", mode], traces)
}

fn sizes(advice: &Value) -> Result<&Vec<Value>> {
    advice["sizes"].as_array().context("the advice has no sizes")
}

/// The largest size, if none is advised.
fn advised(advice: &Value) -> Result<&Value> {
    let sizes = sizes(advice)?;
    let chosen = sizes.iter().find(|size| size["cache_bytes"] == advice["cache_bytes"]);
    chosen.or(sizes.last()).context("the trace has no reads or writes")
}

/// A row of the table, and whether the default is within the limit at every size.
fn compare(binary: &Path, trace: &[&Path]) -> Result<(String, bool)> {
    let report = ringcache(binary, &["analyze", "--advice"], trace)?;
    let (advice, chosen) = (&report["advice"], advised(&report["advice"])?);
    let through =
        |size| number(&replay(binary, trace, size, "write-through")?, "read_wait_seconds");
    let replayed: Vec<f64> = sizes(advice)?.iter().map(through).collect::<Result<_>>()?;
    let listed: Vec<String> =
        sizes(advice)?.iter().map(|it| it["cache_bytes"].to_string()).collect();

    let errors_of = |advice: &Value| {
        let mut errors = Errors { advised: 0.0, worst: 0.0, worst_saving: 0.0 };
        for (size, replayed) in sizes(advice)?.iter().zip(&replayed) {
            let excess = number(&size["write_through"], "read_wait_seconds")? - replayed;
            if size["cache_bytes"] == chosen["cache_bytes"] {
                errors.advised = excess / replayed;
            }
            if (excess / replayed).abs() > errors.worst.abs() {
                errors.worst = excess / replayed;
                errors.worst_saving = excess / number(&advice["uncached"], "read_wait_seconds")?;
            }
        }
        anyhow::Ok(errors)
    };
    let mut errors = vec![errors_of(advice)?];
    for rate in &SAMPLES[1..] {
        let flags = ["analyze", "--advice", "--sample", rate, "--sizes", &listed.join(",")];
        errors.push(errors_of(&ringcache(binary, &flags, trace)?["advice"])?);
    }
    let cells = errors.iter().map(|Errors { advised, worst, worst_saving }| {
        format!("{:+.1}%; {:+.1}%; {:+.1}", advised * 100.0, worst * 100.0, worst_saving * 100.0)
    });

    let all_seconds =
        |of| anyhow::Ok(number(of, "read_wait_seconds")? + number(of, "disk_write_seconds")?);
    let write_back = match &chosen["write_back"] {
        Value::Null => String::new(),
        predicted => {
            let replayed = replay(binary, trace, chosen, "write-back")?;
            format!("{:+.1}%", (all_seconds(predicted)? / all_seconds(&replayed)? - 1.0) * 100.0)
        }
    };
    let rate = report["disks"][0]["admission"]["sample_rate"].as_f64().unwrap_or(1.0);
    let size_mib = number(chosen, "cache_bytes")? as u64 / MIB;
    let cells = cells.collect::<Vec<String>>().join(" | ");
    let row = format!("{size_mib} | 1/{} | {cells} | {write_back}", rate.recip());
    Ok((row, errors[0].worst.abs() <= ERROR_LIMIT))
}
