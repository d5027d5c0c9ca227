//! `cargo xtask bench waits`: how long reads wait with ample flash, by `replay` and live.

mod cleaning;
mod live;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::ValueEnum;
use support::GIB;

use super::cases::{number, replay};
use super::targets::Bound::AtMost;
use super::targets::Targets;
use crate::shell::release_binary;

const FLASH_MIB: u64 = 64 << 10;
const RAM_MIB: u64 = 1 << 10;
const MEAN_LIMIT: f64 = 0.09;
const LIVE_ERROR_LIMIT_PERCENT: f64 = 15.0;
const CLEANING_LIMIT: f64 = 1.3;

#[derive(Clone, Copy, ValueEnum)]
enum Part {
    /// Each trace's wait with 64 GiB in write-back mode, as a share of the bare disk's
    Replay,
    /// The start of the first trace at its own pace on the modelled disk, beside `replay`
    Live,
    /// A miss while the cleaner drains, beside one on an idle disk
    Cleaning,
}

#[derive(clap::Args)]
pub struct Arguments {
    /// Traces with real times, in the project's own format
    #[arg(required = true)]
    traces: Vec<PathBuf>,
    /// [default: all]
    #[arg(long)]
    only: Option<Part>,
    /// How much of the trace is played live
    #[arg(long, default_value_t = 180)]
    live_seconds: u64,
}

pub fn run(Arguments { traces, only, live_seconds }: &Arguments) -> Result<()> {
    let binary = release_binary()?;
    support::use_binary(&binary);
    let mut targets = Targets::default();
    for part in only.as_ref().map_or(Part::value_variants(), std::slice::from_ref) {
        match part {
            Part::Replay => {
                let mean = replay_all(&binary, traces)?;
                targets.add("The mean wait, of the bare disk's", mean, 3, AtMost(MEAN_LIMIT));
            }
            Part::Live => {
                let error = live::error(traces.first().context("no trace")?, *live_seconds)?;
                let what = "The live wait's distance from `replay`, %";
                targets.add(what, 100.0 * error.abs(), 1, AtMost(LIVE_ERROR_LIMIT_PERCENT));
            }
            Part::Cleaning => {
                let what = "A miss beside the cleaner, of one without";
                targets.add(what, cleaning::slowdown()?, 2, AtMost(CLEANING_LIMIT));
            }
        }
    }
    targets.judge()
}

/// Returns the mean with the defaults.
fn replay_all(binary: &Path, traces: &[PathBuf]) -> Result<f64> {
    const RIVALS: [&[&str]; 3] = [&[], &["--background-fill=off"], &["--flash-cost=30"]];
    println!(
        "| Trace | Defaults | `--background-fill off` | `--flash-cost 30` | Flash written, GiB |"
    );
    println!("|---|---|---|---|---|");
    let mut means = [0.0; RIVALS.len()];
    for trace in traces {
        let (mut cells, mut written_gib) = (Vec::new(), None);
        for (flags, mean) in RIVALS.iter().zip(&mut means) {
            let flags = [&["--mode=write-back"], *flags].concat();
            let figures = replay(binary, &[trace], [FLASH_MIB, RAM_MIB], &flags)?;
            let share = number(&figures, "read_wait_seconds")?
                / number(&figures, "uncached_read_wait_seconds")?;
            written_gib.get_or_insert(number(&figures, "flash_written_bytes")? / GIB as f64);
            *mean += share / traces.len() as f64;
            cells.push(share);
        }
        let name = trace.file_name().unwrap_or_default().to_string_lossy();
        let (name, cells) =
            (name.split('.').next().unwrap_or_default(), super::cases::cells(&cells));
        println!("| {name} | {cells} | {:.0} |", written_gib.unwrap_or_default());
    }
    println!("| Mean | {} | |", super::cases::cells(&means));
    Ok(means[0])
}
