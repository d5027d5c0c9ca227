//! `cargo xtask bench advice`: the saving that `analyze` promises from its miniature, against a
//! `replay` of every request. `bench programs --advice` checks both against a disk.

mod generated;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use clap::ValueEnum;
use serde_json::Value;
use support::{MIB, Process, Scratch};

use super::cases::{find_traces, number};
use super::targets::{Bound, Targets};
use super::usage::peak_bytes;
use crate::shell::{announce, release_binary};

const MAX_ERROR_POINTS: f64 = 10.0;
/// These thin a miniature as a far longer trace would.
const SAMPLES: [&str; 2] = ["1/2", "1/8"];

#[derive(clap::Args)]
pub struct Arguments {
    /// Holds traces, *.csv or *.csv.zst, for the part `samples`
    dir: Option<PathBuf>,
    /// All that can run, if none is named
    #[arg(long, value_delimiter = ',')]
    parts: Vec<Part>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    /// The folder's traces, thinned by --sample
    Samples,
    /// 24, 100 and 240 generated disks
    Disks,
    /// A generated week of a large, busy disk
    Week,
}

struct Bench {
    binary: PathBuf,
    rows: String,
    /// Of the savings that were promised with a range: whether replay's lies in it.
    are_in_range: Vec<bool>,
}

pub fn run(Arguments { dir, parts }: &Arguments) -> Result<()> {
    let mut bench =
        Bench { binary: release_binary()?, rows: String::new(), are_in_range: Vec::new() };
    let (mut targets, scratch) = (Targets::default(), Scratch::new());
    let is_wanted = |part: Part| parts.is_empty() || parts.contains(&part);
    if let Some(dir) = dir.as_ref().filter(|_| is_wanted(Part::Samples)) {
        for ((name, trace), rate) in
            find_traces(dir)?.iter().flat_map(|it| SAMPLES.map(|rate| (it, rate)))
        {
            bench.compare(&format!("{name} at {rate}"), trace, &["--sample", rate])?;
        }
    }
    let trace = scratch.path("trace.csv.zst");
    let mut judge = |name: &str| {
        let error = bench.compare(name, &trace, &[])?;
        targets.add(
            &format!("{name}: the larger error, in points"),
            error,
            1,
            Bound::AtMost(MAX_ERROR_POINTS),
        );
        anyhow::Ok(())
    };
    if is_wanted(Part::Disks) {
        for (disks, requests_each) in [(24, 20_000), (100, 10_000), (240, 4000), (240, 40_000)] {
            generated::write_disks(&trace, disks, requests_each)?;
            judge(&format!("{disks} disks of {requests_each} requests"))?;
        }
    }
    if is_wanted(Part::Week) {
        generated::write_week(&trace)?;
        judge("A week")?;
    }
    println!(
        "\n| Trace | Advised size | Sampled | Write-through saves, promised | Replayed | Write-back \
         saves, promised | Replayed | Its flash writes, over replay's | Time | Memory |\n|{}\n{}",
        "---|".repeat(10),
        bench.rows
    );
    let inside = bench.are_in_range.iter().filter(|&&it| it).count();
    println!("{inside} of {} ranges hold replay's saving.", bench.are_in_range.len());
    targets.judge()
}

impl Bench {
    /// With the most memory that it has had, however long it takes.
    fn ringcache(&self, arguments: &[&str], trace: &Path) -> Result<(Value, u64)> {
        let mut process =
            Process::spawn(Command::new(&self.binary).args(arguments).arg("--json").arg(trace))?;
        let mut most_bytes = 0;
        while process.is_running() {
            most_bytes = peak_bytes(&process).unwrap_or(most_bytes);
            std::thread::sleep(Duration::from_millis(50));
        }
        Ok((process.wait().json()?, most_bytes))
    }

    /// Adds a row, and returns the larger error in points.
    fn compare(&mut self, name: &str, trace: &Path, flags: &[&str]) -> Result<f64> {
        let began = Instant::now();
        let (report, most_bytes) =
            self.ringcache(&[&["analyze", "--advice"], flags].concat(), trace)?;
        let (advice, seconds) = (&report["advice"], began.elapsed().as_secs_f64());
        let sizes = advice["sizes"].as_array().context("the advice has no sizes")?;
        let chosen = sizes.iter().find(|size| size["cache_bytes"] == advice["cache_bytes"]);
        let size = chosen.or(sizes.last()).context("the trace has no reads or writes")?;
        let (size_mib, sampled) =
            (number(size, "cache_bytes")? as u64 / MIB, advice["sampled_share"].as_f64());
        let mut row =
            format!("| {name} | {size_mib} MiB | 1/{:.0} |", sampled.unwrap_or(1.0).recip());
        let (mut most_error, mut flash) = (0.0_f64, String::new());
        for (mode, promised) in
            [("write-through", &size["write_through"]), ("write-back", &size["write_back"])]
        {
            if promised.is_null() {
                row += " | |";
                continue;
            }
            let flags =
                ["replay", "--cache-size", &size["cache_bytes"].to_string(), "--mode", mode];
            let replayed = self.ringcache(&flags, trace)?.0;
            let (saving, share) = (replayed_saving(&replayed)?, number(promised, "saved_share")?);
            row += &format!(" {:.0}%", 100.0 * share);
            if let [Some(least), Some(most)] =
                [0, 1].map(|end| promised["saved_share_range"][end].as_f64())
            {
                row += &format!(" ({:.0}–{:.0})", 100.0 * least, 100.0 * most);
                self.are_in_range.push((least..=most).contains(&saving));
            }
            row += &format!(" | {:.0}% |", 100.0 * saving);
            most_error = most_error.max(100.0 * (share - saving).abs());
            if mode == "write-back" {
                let key = "flash_written_bytes";
                flash = format!("{:.2}", number(promised, key)? / number(&replayed, key)?);
            }
        }
        row += &format!(" {flash} | {seconds:.0} s | {} MiB |", most_bytes / MIB);
        announce(&row);
        self.rows += &format!("{row}\n");
        Ok(most_error)
    }
}

/// As the advice counts it: with the transfer of the fill that was read.
fn replayed_saving(replayed: &Value) -> Result<f64> {
    let seconds = |prefix: &str| -> Result<f64> {
        let keys = ["read_wait_seconds", "disk_write_seconds", "disk_flush_seconds"];
        keys.iter().map(|key| number(replayed, &format!("{prefix}{key}"))).sum()
    };
    let fill_seconds = number(replayed, "used_fill_bytes")? / 200e6;
    Ok(1.0 - (seconds("")? + fill_seconds) / seconds("uncached_")?)
}
