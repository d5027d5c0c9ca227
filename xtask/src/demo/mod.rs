//! `cargo xtask build-and-load`: builds the daemon, and shows it at work on a scratch disk.

mod metrics;
mod workload;

use std::ffi::{OsStr, OsString};
use std::io::{IsTerminal, Write};
use std::net::TcpListener;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use support::{Finished, LoopDevice, Process, Scratch, Signal};

use self::metrics::Metrics;
use self::workload::{DISK_BYTES, Target};
use crate::packages::{install_missing, package};
use crate::probe;
use crate::shell::{announce, quick_binary, release_binary};

const EXPORT: &str = "demo";
const USUAL_METRICS_ADDRESS: &str = "127.0.0.1:9733";

pub fn run(serve_arguments: &[OsString]) -> Result<()> {
    probe::build_if_stale()?;
    let arguments = Arguments(serve_arguments);
    // A workload is never driven on anything of the user's.
    if ["--disk", "--watch", "--config", "--help", "-h"].iter().any(|flag| arguments.has(flag)) {
        let error = Command::new(release_binary()?).arg("serve").args(serve_arguments).exec();
        return Err(error).context("cannot run ringcache");
    }
    announce(
        "This builds ringcache, makes a scratch disk, and drives a workload on it without the cache and with it",
    );
    install_missing(&[package("fio", "fio")])?;
    let binary = quick_binary()?;

    // A signal only raises a flag, so that every way out passes through the clean-up in `Drop`.
    let interrupted = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM, SIGHUP] {
        signal_hook::flag::register(signal, Arc::clone(&interrupted))?;
    }
    let result = Demo::new(binary, &interrupted).and_then(|demo| demo.show(&arguments));
    if result.is_err() && interrupted.load(Ordering::Relaxed) {
        bail!("interrupted; the scratch disk and cache were removed");
    }
    result.inspect(|()| announce("Stopped, and removed the scratch disk and cache"))
}

/// What the user gave for `serve`. It wins over the demonstration's own choices.
struct Arguments<'a>(&'a [OsString]);

impl Arguments<'_> {
    fn has(&self, flag: &str) -> bool {
        self.value(flag).is_some()
    }

    fn value(&self, flag: &str) -> Option<String> {
        let mut words = self.0.iter().map(|word| word.to_string_lossy());
        while let Some(word) = words.next() {
            match word.split_once('=') {
                Some((name, value)) if name == flag => return Some(value.to_owned()),
                None if word == flag => return Some(words.next().unwrap_or_default().into_owned()),
                _ => {}
            }
        }
        None
    }
}

struct Demo<'a> {
    binary: PathBuf,
    interrupted: &'a AtomicBool,
    disk: PathBuf,
    /// Dropped before the folder that holds its file.
    loop_device: Option<LoopDevice>,
    scratch: Scratch,
}

impl<'a> Demo<'a> {
    fn new(binary: PathBuf, interrupted: &'a AtomicBool) -> Result<Self> {
        let scratch = Scratch::try_new()?;
        let file = scratch.sparse_file("disk.img", DISK_BYTES);
        let loop_device = match support::is_root().then(|| LoopDevice::attach(&file)) {
            Some(Ok(device)) => Some(device),
            Some(Err(error)) => {
                announce(&format!("Running on files, as no loop device could be had: {error:#}"));
                None
            }
            None => {
                announce(
                    "Running on files. As root, the scratch disk would be a loop device, \
                     and the eBPF probe would be loaded to model it",
                );
                None
            }
        };
        let disk = loop_device.as_ref().map_or(file, |device| device.path().to_owned());
        announce(&format!("Made a scratch disk of {} MiB: {}", DISK_BYTES >> 20, disk.display()));
        Ok(Self { binary, interrupted, disk, loop_device, scratch })
    }

    fn show(&self, arguments: &Arguments) -> Result<()> {
        if self.loop_device.is_some() {
            self.observe()?;
        }
        let mut serve = Command::new(&self.binary);
        serve.args(["serve", "--disk", &format!("{EXPORT}={}", self.disk.display())]);
        let mut setting = |flag: &str, default: &dyn AsRef<OsStr>| {
            arguments.value(flag).unwrap_or_else(|| {
                serve.arg(flag).arg(default);
                default.as_ref().to_string_lossy().into_owned()
            })
        };
        if !arguments.has("--cache") {
            setting("--cache", &self.scratch.path("cache.img"));
            setting("--cache-size", &"128M");
        }
        setting("--ram", &"8M");
        if self.loop_device.is_some() && arguments.value("--probe").as_deref() != Some("off") {
            setting("--watch", &self.disk);
        }
        setting("--state-dir", &self.scratch.path("state"));
        let run_dir = setting("--run-dir", &self.scratch.path("run"));
        let nbd = setting("--nbd", &format!("unix:{}", self.scratch.path("nbd.sock").display()));
        let port_is_free = TcpListener::bind(USUAL_METRICS_ADDRESS).is_ok();
        setting("--metrics", &if port_is_free { USUAL_METRICS_ADDRESS } else { "127.0.0.1:0" });
        let uri = match nbd.strip_prefix("unix:") {
            Some(socket) => format!("nbd+unix:///{EXPORT}?socket={socket}"),
            None => format!("nbd://{nbd}/{EXPORT}"),
        };

        announce("Starting the daemon");
        let status = || {
            let mut status = Command::new(&self.binary);
            Process::spawn(status.args(["status", "--run-dir", &run_dir]))?.wait().success()
        };
        let mut daemon = Process::spawn(serve.args(arguments.0))?;
        daemon.wait_until(|_| self.is_interrupted() || status().is_ok())?;
        let log = daemon.stderr();
        eprint!("{log}");
        let metrics_address =
            log.split_once("metrics at http://").and_then(|(_, rest)| rest.split('/').next());

        announce("Driving the workload through the export");
        let disk_reads = || self.loop_device.as_ref().map(|device| device.reads_and_writes().0);
        let reads_before = disk_reads();
        let client_reads =
            workload::reads_of(self.finish(workload::start(Target::Export(&uri))?)?)?;
        show(&status()?)?;
        if let (Some(before), Some(after)) = (reads_before, disk_reads()) {
            let (reached, saved) = (after - before, client_reads.saturating_sub(after - before));
            show(&format!(
                "Disk reads saved: {saved} of the client's {client_reads}. \
                 The kernel counted {reached} on the disk."
            ))?;
        }
        if let Some(metrics_address) = metrics_address {
            show(&Metrics::scrape(metrics_address)?.summary(EXPORT, self.loop_device.is_some()))?;
            show(&format!("Metrics: http://{metrics_address}/metrics"))?;
        }
        show(&format!("Export:  {uri}"))?;

        if std::io::stdin().is_terminal() && std::io::stdout().is_terminal() {
            announce("Serving until Ctrl-C");
            self.wait_for(&mut daemon);
        }
        daemon.stop(Signal::SIGTERM).success().map(drop)
    }

    /// Beneath a cache the probe would see only misses, so the curve comes from a run without one.
    fn observe(&self) -> Result<()> {
        announce("Driving a mixed workload on the bare disk, while the probe watches");
        let mut observe = Command::new(&self.binary);
        observe.args(["observe", "--sizes=8M,16M,32M,64M,128M,256M"]).arg(&self.disk);
        let mut observer = Process::spawn(&mut observe)?;
        if let Err(error) = observer.wait_for_log("observing") {
            ensure!(!self.is_interrupted(), error);
            announce(&format!("Going on without the probe: {}", observer.stderr().trim()));
            return Ok(());
        }
        self.finish(workload::start(Target::Device(&self.disk))?)?.success()?;
        show(&observer.stop(Signal::SIGINT).success()?)
    }

    fn is_interrupted(&self) -> bool {
        self.interrupted.load(Ordering::Relaxed)
    }

    fn wait_for(&self, process: &mut Process) {
        while process.is_running() && !self.is_interrupted() {
            std::thread::sleep(Duration::from_millis(50));
        }
    }

    fn finish(&self, mut process: Process) -> Result<Finished> {
        self.wait_for(&mut process);
        ensure!(!self.is_interrupted(), "interrupted");
        Ok(process.wait())
    }
}

fn show(text: &str) -> Result<()> {
    writeln!(std::io::stdout(), "\n{}", text.trim_end()).context("cannot write to standard output")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn flags_are_found_in_both_spellings() {
        let words = ["--cache-size=1G", "--disk", "a=/dev/x", "--help"].map(OsString::from);
        let arguments = Arguments(&words);
        assert_eq!(arguments.value("--cache-size").unwrap(), "1G");
        assert_eq!(arguments.value("--disk").unwrap(), "a=/dev/x");
        assert!(arguments.has("--help") && !arguments.has("--cache"));
    }
}
