//! What `analyze` and `observe` share: their flags, and the way from workloads to a report.

use std::path::PathBuf;

use anyhow::Result;

use super::{output, page_file};
use crate::analysis::advice::{Assessor, advise};
use crate::model::curve::CurveConfig;
use crate::model::owner::OwnerNames;
use crate::model::sample::Sampler;
use crate::model::workload::Workload;
use crate::telemetry::report::html::Page;
use crate::telemetry::report::{DiskReport, Report};
use crate::units::{GIB, parse_size};

/// What the curves of all disks that are followed at once may take together.
const CURVES_MEMORY_BYTES: u64 = GIB;
const PROGRESS_STEPS_PER_DISK: u64 = 1000;

#[derive(clap::Args)]
pub(super) struct ReportArgs {
    /// Cache sizes at which to give the miss ratio and the advice, such as 1G,10G,100G
    #[arg(long, value_name = "A,B,...", value_delimiter = ',', value_parser = parse_size)]
    sizes: Vec<u64>,
    /// The share of each disk to follow, such as 0.1 or 1/64; 1 is everything
    #[arg(long, value_name = "RATE", default_value = "1")]
    pub sample: Sampler,
    /// Give only the counts and the curves, and spare the seconds that trying caches takes
    #[arg(long)]
    no_advice: bool,
    /// Put the advice in the JSON too
    #[arg(long, conflicts_with = "no_advice")]
    advice: bool,
    /// Print JSON: the counts and the curves
    #[arg(long)]
    json: bool,
    /// Also write the report as one self-contained web page
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
}

impl ReportArgs {
    pub(super) fn check(&self) -> Result<()> {
        self.html.as_deref().map_or(Ok(()), page_file::check)
    }

    /// It takes far longer than the rest, and a script that wants curves should not wait for it.
    fn skips_advice(&self) -> bool {
        self.no_advice || self.json && self.html.is_none() && !self.advice
    }

    /// For each of `disks` that are followed at once.
    pub(super) fn curve_config(&self, disks: usize) -> CurveConfig {
        let share_bytes = CURVES_MEMORY_BYTES / disks.next_power_of_two() as u64;
        let memory_bytes = CurveConfig::REPORT.memory_bytes.min(share_bytes);
        CurveConfig { sampler: self.sample, memory_bytes, ..CurveConfig::REPORT }
    }

    pub(super) fn workload(&self, config: CurveConfig) -> Workload {
        if self.skips_advice() { Workload::new(config) } else { Workload::with_miniature(config) }
    }

    /// `is_alone` says that the whole report has one disk.
    pub(super) fn describe(
        &self,
        disks: &[(&str, &Workload)],
        owners: &OwnerNames,
        is_alone: bool,
    ) -> Result<Vec<DiskReport>> {
        let bar = output::progress("trying caches {wide_bar} {percent}%");
        bar.set_length(disks.len() as u64 * PROGRESS_STEPS_PER_DISK);
        let assessor = Assessor {
            wanted_sizes: if is_alone { &self.sizes } else { &[] },
            progress: &|share: f64| bar.inc((share * PROGRESS_STEPS_PER_DISK as f64) as u64),
        };
        let describe = |&(name, workload): &(&str, &Workload)| {
            let mut report = DiskReport::new(name, workload, owners, &self.sizes);
            if !self.skips_advice() {
                assessor.assess(&mut report, workload, owners)?;
            }
            Ok(report)
        };
        disks.iter().map(describe).collect()
    }

    /// Adds the advice, and prints. `paths` has one for each disk, or none.
    pub(super) fn deliver(&self, mut report: Report, paths: &[PathBuf]) -> Result<()> {
        report.advice = (!self.skips_advice()).then(|| advise(&report.disks, paths, &self.sizes));
        let written = self.html.as_ref().map(|path| page_file::write(path, &Page::of(&report)));
        if self.json { output::print_json(&report) } else { output::print(&report.to_string()) }?;
        written.unwrap_or(Ok(()))
    }
}
