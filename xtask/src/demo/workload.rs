//! The demonstration's workload: a database's random reads and log, beside a backup's scan.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use support::{Finished, Process};

pub const DISK_BYTES: u64 = 1 << 30;

/// Each lasts about six seconds at its rate.
const JOBS: [&str; 3] = [
    "--name=table --rw=randread --bs=8k --size=48m --io_size=192m --norandommap --rate_iops=4000",
    "--name=log --rw=write --bs=16k --offset=64m --size=24m --rate_iops=250",
    "--name=backup --rw=read --bs=256k --offset=512m --size=192m --rate_iops=125",
];

pub enum Target<'a> {
    Device(&'a Path),
    /// An NBD URI.
    Export(&'a str),
}

pub fn start(target: Target) -> Result<Process> {
    let mut fio = Command::new("fio");
    // As threads, the jobs end with the one process that is known by id.
    fio.args(["--thread", "--group_reporting", "--output-format=json"]);
    match target {
        Target::Device(path) => fio.args(["--direct=1", "--filename"]).arg(path),
        Target::Export(uri) => fio.args(["--ioengine=nbd", "--iodepth=4", "--uri", uri]),
    };
    Process::spawn(fio.args(JOBS.iter().flat_map(|job| job.split(' '))))
}

/// How many reads fio made.
pub fn reads_of(fio: Finished) -> Result<u64> {
    // The NBD engine prints a line of its own before the JSON.
    let output = fio.success()?;
    let report: serde_json::Value = serde_json::from_str(&output[output.find('{').unwrap_or(0)..])?;
    report["jobs"][0]["read"]["total_ios"].as_u64().context("fio reported no reads")
}
