//! `ringcache analyze`: a report from traces.

use std::slice;

use anyhow::Result;

use super::reporting::ReportArgs;
use super::traces::Traces;
use crate::analysis::trace::TraceReader;
use crate::model::curve::CurveConfig;
use crate::model::workload::Workload;
use crate::telemetry::report::{DiskReport, Report};
use crate::units::SECOND_NS;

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

pub fn run(args: Args) -> Result<()> {
    args.traces.check()?;
    args.report.check()?;
    let mut report = Report::default();
    for path in &args.traces.paths {
        let reader = args.traces.open(slice::from_ref(path))?.remove(0);
        for mut disk in analyze(reader, &args)? {
            if report.disks.iter().any(|other| other.name == disk.name) {
                disk.name = format!("{} ({})", disk.name, path.display());
            }
            report.disks.push(disk);
        }
    }
    args.report.deliver(report, &[])
}

fn analyze(mut reader: TraceReader, args: &Args) -> Result<Vec<DiskReport>> {
    let mut workloads: Vec<Workload> = Vec::new();
    loop {
        let record = reader.next_record()?;
        let disks = reader.disk_names().len();
        if workloads.len() < disks {
            let config = CurveConfig { exact: args.exact, ..args.report.curve_config(disks) };
            workloads.iter_mut().for_each(|workload| workload.limit_memory(config.memory_bytes));
            workloads.resize_with(disks, || args.report.workload(config));
        }
        let Some(record) = record else { break };
        workloads[record.disk].observe(&record.access);
    }
    // A disk with two requests was observed for as long as its busy neighbours.
    let longest_ns = workloads.iter().map(Workload::duration_ns).max();
    let observed_ns = longest_ns.filter(|_| reader.has_times());
    let observed_seconds = observed_ns.map(|time_ns| time_ns as f64 / SECOND_NS as f64);
    let (names, owners) = (reader.disk_names().to_vec(), reader.owners().clone());
    // Its progress bar makes way for that of the advice.
    drop(reader);

    let disks: Vec<(&str, &Workload)> = names.iter().map(String::as_str).zip(&workloads).collect();
    let is_alone = args.traces.paths.len() == 1 && disks.len() == 1;
    let reports = args.report.describe(&disks, &owners, is_alone)?.into_iter();
    Ok(reports.map(|report| DiskReport { observed_seconds, ..report }).collect())
}
