//! What `analyze` and `observe` share: their flags, and the way from workloads to a report.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;

use super::progress::ProgressLog;
use super::{config_file, output, page_file};
use crate::analysis::advice::{Evidence, Site, advise};
use crate::config::options::{CacheOptions, Rate, Seconds, Spelt};
use crate::export::ublk::control::Driver;
use crate::host::doctor::has_ublk;
use crate::model::curve::CurveConfig;

use crate::model::owner::OwnerNames;
use crate::model::sample::Sampler;
use crate::model::service::Measurement;
use crate::model::workload::Workload;
use crate::telemetry::report::html::Page;
use crate::telemetry::report::{DiskReport, Report};
use crate::units::{GIB, parse_size};

/// What the curves of all disks that are followed at once may take together.
const CURVES_MEMORY_BYTES: u64 = GIB;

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
    /// Also write the advice as a new configuration file for `serve`
    #[arg(long, value_name = "FILE", conflicts_with = "no_advice")]
    write_config: Option<PathBuf>,
    /// The file or device on the SSD that the advice is to name. It is not touched
    #[arg(long, value_name = "PATH", conflicts_with = "no_advice")]
    cache: Option<PathBuf>,
    /// What a disk takes to position its head [default: as measured, else 10ms]
    #[arg(long, value_name = "DURATION")]
    positioning_time: Option<Spelt<Seconds>>,
    /// What a disk transfers a second [default: as measured, else 200MB]
    #[arg(long, value_name = "SIZE")]
    disk_bandwidth: Option<Spelt<Rate>>,
}

/// What has been seen so far.
pub(super) struct Findings {
    pub report: Report,
    pub evidence: Evidence,
}

impl ReportArgs {
    pub(super) fn check(&self) -> Result<()> {
        self.html.as_deref().map_or(Ok(()), page_file::check)?;
        self.write_config.as_deref().map_or(Ok(()), config_file::check)
    }

    /// It takes far longer than the rest, and a script that wants curves should not wait for it.
    pub(super) fn wants_advice(&self) -> bool {
        let is_asked_for = self.advice || self.html.is_some() || self.write_config.is_some();
        !self.no_advice && (is_asked_for || !self.json)
    }

    /// For each of `disks` that are followed at once.
    pub(super) fn curve_config(&self, disks: usize) -> CurveConfig {
        let share_bytes = CURVES_MEMORY_BYTES / disks.next_power_of_two() as u64;
        let memory_bytes = CurveConfig::REPORT.memory_bytes.min(share_bytes);
        CurveConfig { sampler: self.sample, memory_bytes, ..CurveConfig::REPORT }
    }

    /// For so many traces or observations, if each of their requests will be seen.
    pub(super) fn findings(&self, sources: usize, are_complete: bool) -> Findings {
        let evidence = match self.wants_advice() && are_complete {
            true => Evidence::with_miniature(self.sample.rate(), sources),
            false => Evidence::default(),
        };
        Findings { report: Report::default(), evidence }
    }

    pub(super) fn add_disk<'a>(
        &self,
        findings: &'a mut Findings,
        (name, workload): (&str, &Workload),
        owners: &OwnerNames,
        measured: Measurement,
    ) -> &'a mut DiskReport {
        let report =
            findings.report.disks.push_mut(DiskReport::new(name, workload, owners, &self.sizes));
        if self.wants_advice() {
            let Self { positioning_time, disk_bandwidth, .. } = *self;
            let given =
                CacheOptions { positioning_time, disk_bandwidth, ..CacheOptions::default() };
            findings.evidence.add_disk(
                report,
                workload,
                given.given_speed(),
                measured,
                &self.sizes,
            );
        }
        report
    }

    /// Adds the advice, and prints. `disk_paths` has one for each disk, or none.
    pub(super) fn deliver(&self, findings: Findings, disk_paths: Vec<PathBuf>) -> Result<()> {
        let (Findings { mut report, evidence }, mut deployment) = (findings, None);
        if self.wants_advice() {
            let has_ublk = has_ublk(Driver::open().map(drop));
            let site = Site { disk_paths, cache_path: self.cache.clone(), has_ublk };
            let (bar, log) =
                (output::progress("trying caches {wide_bar} {percent}%"), ProgressLog::new());
            let progress = Arc::new(move |done: u64, planned: u64| {
                bar.set_length(planned);
                bar.set_position(done);
                log.note(|| format!("trying caches: {}%", 100 * done / planned.max(done)));
            });
            let advice;
            (advice, deployment) =
                advise(&mut report.disks, evidence, &site, &self.sizes, progress)?;
            report.advice = Some(advice);
        }
        let page = self.html.as_ref().map(|path| page_file::write(path, &Page::of(&report)));
        let printed = if self.json {
            output::print_json(&report)
        } else {
            output::print(&report.to_string())
        };
        let config =
            self.write_config.as_ref().map(|it| config_file::write(it, deployment.as_ref()));
        page.into_iter().chain(config).chain([printed]).collect()
    }
}
