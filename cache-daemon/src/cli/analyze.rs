//! `ringcache analyze`: a report from traces.

use anyhow::Result;

use super::output;
use super::traces::Traces;
use crate::model::curve::CurveConfig;
use crate::model::sample::Sampler;
use crate::model::workload::Workload;
use crate::report::{DiskReport, Report};
use crate::trace::TraceReader;
use crate::units::{GIB, parse_size};

/// What the curves of all disks that are followed at once may take together.
const CURVES_MEMORY_BYTES: u64 = GIB;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    traces: Traces,
    /// Compute the exact LRU curve, in memory that grows with the data touched
    #[arg(long, conflicts_with = "sample")]
    exact: bool,
    #[command(flatten)]
    report: ReportArgs,
}

/// The flags that `analyze` and `observe` share.
#[derive(clap::Args)]
pub(super) struct ReportArgs {
    /// Cache sizes at which to give the miss ratio, such as 1G,10G,100G
    #[arg(long, value_name = "A,B,...", value_delimiter = ',', value_parser = parse_size)]
    pub sizes: Vec<u64>,
    /// The share of each disk to follow, such as 0.1 or 1/64; 1 is everything
    #[arg(long, value_name = "RATE", default_value = "1")]
    pub sample: Sampler,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl ReportArgs {
    /// For each of `disks` that are followed at once.
    pub(super) fn curve_config(&self, disks: usize) -> CurveConfig {
        let share_bytes = CURVES_MEMORY_BYTES / disks.next_power_of_two() as u64;
        let memory_bytes = CurveConfig::REPORT.memory_bytes.min(share_bytes);
        CurveConfig { sampler: self.sample, memory_bytes, ..CurveConfig::REPORT }
    }

    pub(super) fn print(&self, report: &Report) -> Result<()> {
        if self.json { output::print_json(report) } else { output::print(&report.to_string()) }
    }
}

pub fn run(args: Args) -> Result<()> {
    let mut report = Report::default();
    for (reader, path) in args.traces.open()?.zip(&args.traces.paths) {
        for mut disk in analyze(reader?, &args)? {
            if report.disks.iter().any(|other| other.name == disk.name) {
                disk.name = format!("{} ({})", disk.name, path.display());
            }
            report.disks.push(disk);
        }
    }
    args.report.print(&report)
}

fn analyze(mut reader: TraceReader, args: &Args) -> Result<Vec<DiskReport>> {
    let mut workloads: Vec<Workload> = Vec::new();
    loop {
        let record = reader.next_record()?;
        let disks = reader.disk_names().len();
        if workloads.len() < disks {
            let config = CurveConfig { exact: args.exact, ..args.report.curve_config(disks) };
            workloads.iter_mut().for_each(|workload| workload.limit_memory(config.memory_bytes));
            workloads.resize_with(disks, || Workload::with_outlook(config));
        }
        let Some(record) = record else { break };
        workloads[record.disk].observe(&record.access);
    }
    let disks = reader.disk_names().iter().zip(&workloads);
    let sizes = &args.report.sizes;
    Ok(disks
        .map(|(name, workload)| DiskReport::new(name, workload, reader.owners(), sizes))
        .collect())
}
