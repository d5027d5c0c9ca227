//! `cargo xtask bench curves`: how far `analyze` is from exact LRU curves, and how fast it is.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;
use serde_json::Value;
use support::Process;

use crate::shell::release_binary;

const MEAN_ERROR_LIMIT: f64 = 0.002;
const WORST_ERROR_LIMIT: f64 = 0.005;
const SETTINGS: [&str; 4] = ["--sample=1", "--exact", "--sample=1/8", "--sample=1/64"];
const TIMED_RUNS: usize = 5;

/// Cache sizes in bytes, and the miss ratio at each.
type Points = Vec<(u64, f64)>;

struct Measurement {
    mean_absolute_error: f64,
    accesses_per_cpu_second: f64,
}

pub fn run(dir: &Path) -> Result<()> {
    let references = read_references(&dir.join("reference-curves.tsv"))?;
    let binary = release_binary()?;
    println!("Mean absolute error of the miss ratio. The first column is the default.");
    println!(
        "Then million block accesses for each second of CPU time: the curve, and with advice."
    );
    print_row("trace", SETTINGS.map(str::to_owned), "curve, advice");
    let mut errors: [Vec<f64>; SETTINGS.len()] = Default::default();
    for (name, points) in &references {
        let trace = dir.join(format!("{name}.csv.zst"));
        let measure = |setting| measure(&binary, &trace, points, setting);
        for (column, setting) in errors.iter_mut().zip(SETTINGS) {
            column.push(measure(setting)?.mean_absolute_error);
        }
        let runs = (0..TIMED_RUNS).map(|_| Ok(measure(SETTINGS[0])?.accesses_per_cpu_second));
        let mut speeds = runs.collect::<Result<Vec<f64>>>()?;
        speeds.sort_by(f64::total_cmp);
        let latest = errors.each_ref().map(|column| format!("{:.5}", column[column.len() - 1]));
        let (_, with_advice) = analyze(&binary, &trace, &["--advice"])?;
        let speeds = format!("{:.1}, {:.2}", speeds[TIMED_RUNS / 2] / 1e6, with_advice / 1e6);
        print_row(name, latest, &speeds);
    }
    let means = errors.each_ref().map(|column| column.iter().sum::<f64>() / column.len() as f64);
    let worst = errors.each_ref().map(|column| column.iter().copied().fold(0.0, f64::max));
    print_row("mean", means.map(|error| format!("{error:.5}")), "");
    print_row("worst", worst.map(|error| format!("{error:.5}")), "");
    ensure!(
        means[0] <= MEAN_ERROR_LIMIT && worst[0] <= WORST_ERROR_LIMIT,
        "the default's error is over {MEAN_ERROR_LIMIT} in the mean or {WORST_ERROR_LIMIT} at worst"
    );
    Ok(())
}

fn print_row(name: &str, errors: [String; SETTINGS.len()], speed: &str) {
    println!("{name:<14}{}{speed:>15}", errors.map(|cell| format!("{cell:>15}")).concat());
}

fn read_references(path: &Path) -> Result<BTreeMap<String, Points>> {
    let text =
        fs::read_to_string(path).with_context(|| format!("cannot read {}", path.display()))?;
    let mut references: BTreeMap<String, Points> = BTreeMap::new();
    for line in text.lines().skip(1) {
        let mut cells = line.split('\t');
        let mut parse =
            || Some((cells.next()?, cells.next()?.parse().ok()?, cells.next()?.parse().ok()?));
        let (name, cache_bytes, miss_ratio) = parse()
            .with_context(|| format!("{}: cannot read the line {line:?}", path.display()))?;
        references.entry(name.to_owned()).or_default().push((cache_bytes, miss_ratio));
    }
    ensure!(!references.is_empty(), "{} holds no curves", path.display());
    Ok(references)
}

fn measure(binary: &Path, trace: &Path, points: &Points, setting: &str) -> Result<Measurement> {
    let sizes: Vec<String> = points.iter().map(|(size, _)| size.to_string()).collect();
    let flags = ["--no-advice", setting, "--sizes", &sizes.join(",")];
    let (disk, accesses_per_cpu_second) = analyze(binary, trace, &flags)?;
    let mut error_sum = 0.0;
    for (index, (_, exact)) in points.iter().enumerate() {
        let ratio = disk["curve"][index]["miss_ratio"].as_f64().context("a point is missing")?;
        error_sum += (ratio - exact).abs();
    }
    Ok(Measurement {
        mean_absolute_error: error_sum / points.len() as f64,
        accesses_per_cpu_second,
    })
}

/// The first disk's report, and its block accesses for each second of CPU time.
fn analyze(binary: &Path, trace: &Path, flags: &[&str]) -> Result<(Value, f64)> {
    let mut analyze = Command::new(binary);
    analyze.args(["analyze", "--json"]).args(flags).arg(trace);
    let before_seconds = children_cpu_seconds()?;
    let disk = Process::spawn(&mut analyze)?.wait().json()?["disks"][0].take();
    let cpu_seconds = children_cpu_seconds()? - before_seconds;
    let accesses = disk["block_accesses"].as_f64().context("block_accesses is missing")?;
    Ok((disk, accesses / cpu_seconds))
}

fn children_cpu_seconds() -> Result<f64> {
    let usage = getrusage(UsageWho::RUSAGE_CHILDREN)?;
    Ok((usage.user_time() + usage.system_time()).num_microseconds() as f64 / 1e6)
}
