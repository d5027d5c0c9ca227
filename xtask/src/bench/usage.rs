//! What the kernel has counted of other processes.

use std::fs;

use anyhow::{Context, Result};
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;
use support::{KIB, Process};

/// `USER_HZ`, which is the same on every architecture that has io_uring.
const TICKS_PER_SECOND: f64 = 100.0;

/// Of all its threads, the kernel's io_uring workers included.
pub fn cpu_seconds(process: &Process) -> Result<f64> {
    let stat = fs::read_to_string(format!("/proc/{}/stat", process.id()))?;
    let after_name = stat.rsplit_once(')').context("a process's stat has its name")?.1;
    let ticks = after_name.split_whitespace().skip(11).take(2).map(str::parse::<f64>);
    Ok(ticks.sum::<Result<f64, _>>()? / TICKS_PER_SECOND)
}

/// The most that it has had resident.
pub fn peak_bytes(process: &Process) -> Result<u64> {
    Ok(status_field(process, "VmHWM:")? * KIB)
}

pub fn resident_bytes(process: &Process) -> Result<u64> {
    Ok(status_field(process, "VmRSS:")? * KIB)
}

/// The kernel's io_uring workers included.
pub fn threads(process: &Process) -> Result<u64> {
    status_field(process, "Threads:")
}

fn status_field(process: &Process, key: &str) -> Result<u64> {
    let status = fs::read_to_string(format!("/proc/{}/status", process.id()))?;
    field(&status, key).context("the process has ended")
}

pub fn field(text: &str, key: &str) -> Option<u64> {
    text.lines().find_map(|line| line.strip_prefix(key))?.split_whitespace().next()?.parse().ok()
}

/// Of all children that have ended.
pub fn children_cpu_seconds() -> Result<f64> {
    let usage = getrusage(UsageWho::RUSAGE_CHILDREN)?;
    Ok((usage.user_time() + usage.system_time()).num_microseconds() as f64 / 1e6)
}
