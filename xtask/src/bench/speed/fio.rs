//! The load.

use anyhow::{Context, Result};
use serde_json::Value;
use support::{Host, Process};

/// Where fio sends its requests.
#[derive(Clone)]
pub enum Target {
    /// The export `data` on this socket.
    Nbd(String),
    /// A file or device, with `O_DIRECT`.
    Direct(String),
}

pub struct Measured {
    pub requests: f64,
    pub requests_per_second: f64,
    pub mean_us: f64,
    pub p99_us: f64,
}

pub fn start(host: &Host, target: &Target, job: &str) -> Result<Process> {
    let target = match target {
        Target::Nbd(socket) => format!("--ioengine=nbd --uri=nbd+unix:///data?socket={socket}"),
        Target::Direct(path) => format!("--ioengine=io_uring --direct=1 --filename={path}"),
    };
    let common =
        "--name=load --output-format=json --norandommap --randrepeat=0 --lat_percentiles=1";
    Process::spawn(&mut host.tool(&format!("fio {common} {target} {job}")))
}

pub fn finish(fio: Process) -> Result<Measured> {
    let output = fio.wait().success()?;
    // The NBD engine prints a line first.
    let report: Value = serde_json::from_str(&output[output.find('{').unwrap_or(0)..])?;
    let sides = ["read", "write"].map(|op| &report["jobs"][0][op]);
    let side = sides.into_iter().find(|side| side["total_ios"] != 0).context("fio did nothing")?;
    let number = |pointer: &str| {
        side.pointer(pointer).and_then(Value::as_f64).context(format!("fio gave no {pointer}"))
    };
    Ok(Measured {
        requests: number("/total_ios")?,
        requests_per_second: number("/iops")?,
        mean_us: number("/lat_ns/mean")? / 1e3,
        p99_us: number("/lat_ns/percentile/99.000000")? / 1e3,
    })
}

pub fn run_for(host: &Host, target: &Target, job: &str, seconds: u32) -> Result<Measured> {
    finish(start(host, target, &format!("{job} --time_based --runtime={seconds}"))?)
}
