//! `ringcache replay`: what the cache would do with traces.

use std::path::PathBuf;

use anyhow::Result;

use super::traces::Traces;
use super::{UsageError, output};
use crate::analysis::replay::{Figures, Outcome, Setup, Source, replay};
use crate::analysis::trace::{TraceColumns, TraceWriter};
use crate::config::options::CacheOptions;
use crate::engine::settings::Mode;
use crate::telemetry::report::Table;
use crate::units::format_size;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    traces: Traces,
    /// Write what reached the disks to this file, as a trace
    #[arg(long, value_name = "FILE")]
    disk_log: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    cache: CacheOptions,
}

pub fn run(args: Args) -> Result<()> {
    args.traces.check()?;
    let usage = |message: &str| Err(UsageError(message.to_owned()).into());
    if args.cache.mode == Some(Mode::WriteBack) && args.cache.cache_bytes().unwrap_or(0) == 0 {
        return usage("write-back needs flash; give --cache-size");
    }
    let log_path = args.disk_log.as_ref().and_then(|path| path.canonicalize().ok());
    if log_path.is_some()
        && args.traces.paths.iter().any(|path| path.canonicalize().ok() == log_path)
    {
        return usage("--disk-log names one of the traces; choose another file");
    }
    let traces = args.traces.open(&args.traces.paths)?;
    // A trace that names its disks has none until its first row.
    let disk = traces.len() > 1 || traces.iter().any(|trace| trace.disk_names().len() != 1);
    let create = |path: &PathBuf| TraceWriter::create(path, TraceColumns { disk, category: false });
    let is_priced = args.cache.flash_cost.is_some();
    let (sources, setup) = (traces.into_iter().map(Source::new).collect(), Setup::new(args.cache)?);
    let outcome = replay(sources, setup, args.disk_log.as_ref().map(create).transpose()?)?;
    args.traces.summarise();
    if args.json {
        output::print_json(&outcome)
    } else {
        output::print(&format!("{}{}", table(&outcome), remarks(&outcome.total, is_priced)))
    }
}

/// With free flash the cost can exceed the bare disk's, while reads wait far less.
fn remarks(total: &Figures, is_priced: bool) -> String {
    let mut text = format!(
        "\nReads wait {:.1} s, against {:.1} s without a cache.\n",
        total.read_wait_seconds, total.uncached_read_wait_seconds
    );
    if total.commits > 0 {
        text += &format!(
            "Commits wait {:.1} s for the disk, against {:.1} s.\n",
            total.commit_wait_seconds, total.uncached_commit_wait_seconds
        );
    }
    if !is_priced && total.flash_written_bytes > 0 {
        text += "The cost also prices the idle time and the spare endurance that were spent on that.\n\
                 For the least cost, give --flash-cost 30.\n";
    }
    text
}

fn table(outcome: &Outcome) -> Table {
    let mut table = Table::new(&[
        "<disk",
        "disk reads",
        "read time",
        "read wait",
        "disk writes",
        "write time",
        "flush time",
        "flash written",
        "cost",
        "without a cache",
    ]);
    let mut row = |name: &str, figures: &Figures| {
        table.row([
            name.to_owned(),
            figures.disk_read_ops.to_string(),
            format!("{:.1} s", figures.disk_read_seconds),
            format!("{:.1} s", figures.read_wait_seconds),
            figures.disk_write_ops.to_string(),
            format!("{:.1} s", figures.disk_write_seconds),
            format!("{:.1} s", figures.disk_flush_seconds),
            format_size(figures.flash_written_bytes),
            format!("{:.1} s", figures.cost_seconds),
            format!("{:.1} s", figures.uncached_cost_seconds),
        ]);
    };
    outcome.disks.iter().for_each(|disk| row(&disk.name, &disk.figures));
    if outcome.disks.len() != 1 {
        row("total", &outcome.total);
    }
    table
}
