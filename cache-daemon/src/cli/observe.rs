//! `ringcache observe`: a report from live devices.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};

use super::output;
use super::progress::ProgressLog;
use super::reporting::ReportArgs;
use crate::analysis::trace::{TraceColumns, TraceError, TraceWriter};
use crate::host::probe::{
    BlockDevice, DRAIN_INTERVAL, ProbeError, SpeedProbe, Watcher, rotational_disks,
};
use crate::model::access::Access;
use crate::model::owner::OwnerNames;
use crate::model::sample::Sampler;
use crate::model::workload::Workload;
use crate::telemetry::report::numbers::format_seconds;
use crate::text::printable;
use crate::units::parse_duration;

/// A drain this large means that the ring is filling, so the next one follows at once.
const BUSY_EVENTS: usize = 50_000;
/// What the probe only counts is fetched this often, to take its place in the timeline.
const COUNT_INTERVAL: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub struct Args {
    /// A disk, with all its partitions, or one partition [default: every rotational disk]
    #[arg(value_name = "DEVICE")]
    devices: Vec<PathBuf>,
    /// Stop after this long, such as 90s or 2h; otherwise at Ctrl-C
    #[arg(long = "for", value_name = "DURATION", value_parser = parse_duration)]
    duration: Option<Duration>,
    /// Also write every request to a trace, packed if its name ends in .zst, .gz or .xz
    #[arg(long, value_name = "FILE")]
    record: Option<PathBuf>,
    #[command(flatten)]
    report: ReportArgs,
}

pub fn run(args: Args) -> Result<()> {
    let paths =
        if args.devices.is_empty() { rotational_disks(Path::new("/sys"))? } else { args.devices };
    let devices = paths.iter().map(|path| BlockDevice::find(path));
    let devices = devices.collect::<Result<Vec<BlockDevice>, _>>()?;
    args.report.check()?;
    let stop_signals = stop_signals().context("cannot catch signals")?;
    // A sampled trace would mislead whatever reads it, so then only the model samples.
    let sampler = if args.record.is_some() { Sampler::ALL } else { args.report.sample };
    let config = args.report.curve_config(devices.len());
    let mut watcher = Watcher::start(&devices, sampler, || Workload::new(config))?;
    let mut speeds = args.report.wants_advice().then(|| start_measuring(&devices)).flatten();
    let names: Vec<String> = watcher.disks().iter().map(|disk| disk.name.clone()).collect();
    let mut findings = args.report.findings(1, sampler == Sampler::ALL);
    let mut recorder = Recorder::create(args.record)?;
    let mut record = |disk: usize, access: &Access, owners: &OwnerNames| {
        findings.evidence.observe(disk, access);
        recorder.write(&names[disk], access, owners);
    };

    let until =
        args.duration.map(|duration| format!(" for {}", humantime::format_duration(duration)));
    let list = printable(&names.join(", "));
    tracing::info!("observing {list}{}; Ctrl-C prints the report", until.unwrap_or_default());
    let (start, duration) = (Instant::now(), args.duration.unwrap_or(Duration::MAX));
    watcher.update_counts()?;
    let mut counted_at = start;
    let spinner = output::progress("{spinner} {human_pos} requests in {elapsed_precise}");
    let log = ProgressLog::new();
    while start.elapsed() < duration && stop_signals.read_signal()?.is_none() {
        let events = watcher.drain(&mut record);
        speeds.iter_mut().for_each(SpeedProbe::drain);
        spinner.inc(events as u64);
        log.note(|| {
            format!(
                "{} requests in {}",
                watcher.events(),
                format_seconds(start.elapsed().as_secs_f64())
            )
        });
        if counted_at.elapsed() >= COUNT_INTERVAL {
            watcher.update_counts()?;
            counted_at = Instant::now();
        }
        if events < BUSY_EVENTS {
            std::thread::sleep(DRAIN_INTERVAL.min(duration.saturating_sub(start.elapsed())));
        }
    }
    watcher.detach();
    drop(spinner);
    let duration_seconds = start.elapsed().as_secs_f64();
    watcher.drain(&mut record);
    speeds.iter_mut().for_each(SpeedProbe::drain);
    watcher.update_counts()?;

    let recorded = recorder.finish();

    findings.report.dropped_events = watcher.dropped_events();
    for (index, disk) in watcher.disks().iter().enumerate() {
        let measured = speeds.as_ref().map(|it| it.measurement(index)).unwrap_or_default();
        let report = args.report.add_disk(
            &mut findings,
            (&disk.name, &disk.workload),
            watcher.owners(),
            measured,
        );
        (report.duration_seconds, report.observed_seconds) =
            (duration_seconds, Some(duration_seconds));
    }
    findings.evidence.end_source(watcher.owners().clone());
    drop((watcher, speeds));
    args.report.deliver(findings, paths)?;
    Ok(recorded?)
}

/// Also says what the advice will lack.
fn start_measuring(devices: &[BlockDevice]) -> Option<SpeedProbe> {
    for device in devices.iter().filter(|device| !device.takes_flushes()) {
        tracing::info!(
            "{} has no write cache, so the kernel drops its flushes, and the advice cannot count commits",
            printable(&device.name())
        );
    }
    let warn = |error: &ProbeError| tracing::warn!("the disks' speeds will be assumed: {error}");
    SpeedProbe::start(devices).inspect_err(warn).ok()
}

/// Holds back the signals that end an observation, to be read between drains.
fn stop_signals() -> nix::Result<SignalFd> {
    let signals = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM]);
    signals.thread_block()?;
    SignalFd::with_flags(&signals, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)
}

/// Writes the trace, if one is wanted. When that fails, the observation goes on without it.
struct Recorder {
    writer: Result<Option<TraceWriter>, TraceError>,
    origin_ns: Option<u64>,
    latest_ns: u64,
}

impl Recorder {
    fn create(path: Option<PathBuf>) -> Result<Self, TraceError> {
        let columns = TraceColumns { disk: true, category: true };
        let writer = path.map(|path| TraceWriter::create(&path, columns)).transpose()?;
        Ok(Self { writer: Ok(writer), origin_ns: None, latest_ns: 0 })
    }

    fn write(&mut self, disk: &str, access: &Access, owners: &OwnerNames) {
        let Ok(Some(writer)) = &mut self.writer else { return };
        let time_ns = access.time_ns.saturating_sub(*self.origin_ns.get_or_insert(access.time_ns));
        // Readers sort by time, and are to see the order that the models saw.
        self.latest_ns = self.latest_ns.max(time_ns);
        let category = owners.category_name(access.category);
        let written = writer.write(&Access { time_ns: self.latest_ns, ..*access }, disk, &category);
        if let Err(error) = written {
            tracing::warn!("going on without recording: {error}");
            self.writer = Err(error);
        }
    }

    fn finish(self) -> Result<(), TraceError> {
        self.writer?.map_or(Ok(()), TraceWriter::finish)
    }
}
