//! `ringcache analyze`: a report from traces.

use std::path::Path;
use std::slice;

use anyhow::Result;

use super::progress::ProgressLog;
use super::reporting::{Findings, ReportArgs};
use super::traces::Traces;

use crate::analysis::trace::{Record, TraceReader};
use crate::model::curve::CurveConfig;
use crate::model::service::Measurement;
use crate::model::workload::Workload;
use crate::units::SECOND_NS;

const PROGRESS_REQUESTS: u64 = 1 << 16;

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
    let mut findings = args.report.findings(args.traces.paths.len(), true);
    for path in &args.traces.paths {
        analyze(args.traces.open(slice::from_ref(path))?.remove(0), path, &args, &mut findings)?;
    }
    args.traces.summarise();
    args.report.deliver(findings, Vec::new())
}

fn analyze(
    mut reader: TraceReader,
    path: &Path,
    args: &Args,
    findings: &mut Findings,
) -> Result<()> {
    let log = ProgressLog::new();
    let mut workloads: Vec<Workload> = Vec::new();
    for count in 0_u64.. {
        let record = reader.next_record()?;
        let disks = reader.disk_names().len();
        if workloads.len() < disks {
            let config = CurveConfig { exact: args.exact, ..args.report.curve_config(disks) };
            workloads.iter_mut().for_each(|workload| workload.limit_memory(config.memory_bytes));
            workloads.resize_with(disks, || Workload::new(config));
        }
        let Some(Record { disk, access }) = record else { break };
        workloads[disk].observe(&access);
        findings.evidence.observe(disk, &access);
        if count.is_multiple_of(PROGRESS_REQUESTS) {
            log.note(|| format!("reading: {count} requests so far"));
        }
    }
    // A disk with two requests was observed for as long as its busy neighbours.
    let longest_ns = workloads.iter().map(Workload::duration_ns).max();
    let observed_ns = longest_ns.filter(|_| reader.has_times());
    for (name, workload) in reader.disk_names().iter().zip(&workloads) {
        let is_taken = findings.report.disks.iter().any(|other| other.name == *name);
        let name = if is_taken { format!("{name} ({})", path.display()) } else { name.clone() };
        let report = args.report.add_disk(
            findings,
            (&name, workload),
            reader.owners(),
            Measurement::default(),
        );
        report.observed_seconds = observed_ns.map(|time_ns| time_ns as f64 / SECOND_NS as f64);
    }
    findings.evidence.end_source(reader.owners().clone());
    Ok(())
}
