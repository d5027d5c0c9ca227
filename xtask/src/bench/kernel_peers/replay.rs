//! A guest in which fio sends a prefix's requests to a cache.

use std::time::Duration;

use anyhow::{Result, ensure};
use support::MIB;
use support::guest::{Guest, Machine};

use super::caches::{DEVICE, DM_METADATA_BYTES};
use super::prefix::Prefix;
use super::recorder::Recorder;

/// bcache refuses a cache of 512 buckets or fewer.
pub const MIN_FLASH_BYTES: u64 = 80 * MIB;

pub fn equip(prefix: &Prefix, flash_bytes: u64) -> (Machine, Recorder) {
    let mut machine = Machine::with_disks(&[prefix.disk_bytes(), flash_bytes, DM_METADATA_BYTES]);
    machine.memory_mib += flash_bytes / MIB / 8;
    machine.patience += Duration::from_millis(50) * prefix.requests.len() as u32;
    machine.scratch.write("iolog", prefix.iolog(DEVICE));
    let recorder = Recorder::attach(&mut machine);
    (machine, recorder)
}

/// Sets up a cache on blank devices.
pub fn start(guest: &mut Guest, set_up: &str) -> Result<()> {
    guest
        .try_run(&format!("for disk in /dev/vd?; do blkdiscard -f $disk; done\n{set_up}"))
        .map(drop)
}

pub fn replay(guest: &mut Guest, prefix: &Prefix) -> Result<()> {
    let report = guest.try_run(
        "fio --name=replay --read_iolog=/share/iolog --direct=1 --ioengine=psync --gtod_reduce=1 \
         --output-format=json",
    )?;
    let report: serde_json::Value = serde_json::from_str(&report)?;
    let done = ["read", "write"].iter().filter_map(|op| report["jobs"][0][op]["io_bytes"].as_u64());
    let asked = prefix.requests.iter().map(|request| request.bytes.end - request.bytes.start);
    ensure!(done.sum::<u64>() == asked.sum::<u64>(), "fio left requests out: {report}");
    Ok(())
}
