//! The traces and cache sizes on which policies are compared, and a way to replay them.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use support::Process;

pub const BASELINE: &str = "on-second-miss";
/// The reference prices every write to flash, and reads nothing in the background.
pub const PRICED: [&str; 2] = ["--flash-cost=30", "--background-fill=off"];
const MIB: u64 = 1 << 20;

pub struct Case {
    pub name: String,
    pub trace: PathBuf,
    pub flash_mib: u64,
    pub ram_mib: u64,
    /// The cost of the baseline on an ideal LRU cache.
    pub reference_seconds: Option<f64>,
}

impl Case {
    pub fn replay(&self, binary: &Path, flash_mib: u64, flags: &[&str]) -> Result<Value> {
        replay(binary, &[&self.trace], [flash_mib, self.ram_mib], &[flags, &PRICED].concat())
    }
}

pub fn replay(
    binary: &Path,
    traces: &[&Path],
    [flash_mib, ram_mib]: [u64; 2],
    flags: &[&str],
) -> Result<Value> {
    let mut command = Command::new(binary);
    command.args(["replay", "--json"]).args(flags).args(traces);
    command.args([format!("--cache-size={flash_mib}M"), format!("--ram={ram_mib}M")]);
    Process::spawn(&mut command)?.wait().json()
}

/// A trace's cases are together, smallest first.
pub fn find_cases(dir: &Path, binary: &Path) -> Result<Vec<Case>> {
    let table = dir.join("reference-cost.tsv");
    let cases = if table.exists() { listed_cases(dir, &table)? } else { sized_cases(dir, binary)? };
    ensure!(!cases.is_empty(), "{} holds no traces named *.csv or *.csv.zst", dir.display());
    Ok(cases)
}

pub fn geometric_mean(values: impl ExactSizeIterator<Item = f64>) -> f64 {
    let count = values.len() as f64;
    (values.map(f64::ln).sum::<f64>() / count).exp()
}

pub fn cells(ratios: &[f64]) -> String {
    ratios.iter().map(|ratio| format!("{ratio:.3}")).collect::<Vec<String>>().join(" | ")
}

pub fn number(object: &Value, key: &str) -> Result<f64> {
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

/// Each with its name, in that order.
pub fn find_traces(dir: &Path) -> Result<Vec<(String, PathBuf)>> {
    let entries = fs::read_dir(dir).with_context(|| format!("cannot list {}", dir.display()))?;
    let mut paths = entries.map(|entry| Ok(entry?.path())).collect::<Result<Vec<PathBuf>>>()?;
    paths.sort();
    let named = |trace: PathBuf| {
        let file_name = trace.file_name()?.to_string_lossy().into_owned();
        Some((file_name.trim_end_matches(".zst").strip_suffix(".csv")?.to_owned(), trace))
    };
    Ok(paths.into_iter().filter_map(named).collect())
}

/// Each trace with flash for a tenth and for three tenths of the data that it touches.
fn sized_cases(dir: &Path, binary: &Path) -> Result<Vec<Case>> {
    let mut cases = Vec::new();
    for (name, trace) in find_traces(dir)? {
        let report = Process::spawn(
            Command::new(binary).args(["analyze", "--json", "--no-advice"]).arg(&trace),
        )?
        .wait()
        .json()?;
        let footprint_mib = number(&report["disks"][0], "footprint_bytes")? as u64 / MIB;
        for tenths in [1, 3] {
            let flash_mib = (footprint_mib * tenths / 10).max(16);
            let (name, trace) = (name.clone(), trace.clone());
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
