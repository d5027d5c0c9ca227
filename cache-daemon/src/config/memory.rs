//! Refuses a cache whose index would not fit in RAM, before anything is written.

use std::fs::read_to_string;
use std::path::Path;

use anyhow::{Result, ensure};

use crate::policy::tuner::Tuner;
use crate::units::{BLOCK_BYTES, KIB, format_size};

/// The host's RAM, or the lowest limit of this process's cgroups.
fn limit_bytes() -> Option<u64> {
    let meminfo = read_to_string("/proc/meminfo").ok()?;
    let total = meminfo.lines().find_map(|line| line.strip_prefix("MemTotal:"))?;
    let total_bytes = total.trim().trim_end_matches(" kB").parse::<u64>().ok()? * KIB;
    let groups = read_to_string("/proc/self/cgroup").unwrap_or_default();
    let limits = groups.lines().flat_map(|line| {
        let (root, file, group) = match line.split_once(":memory:") {
            Some((_, group)) => ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", Some(group)),
            None => ("/sys/fs/cgroup", "memory.max", line.strip_prefix("0::")),
        };
        group.into_iter().flat_map(|group| Path::new(group).ancestors()).filter_map(move |group| {
            read_to_string(format!("{root}{}/{file}", group.display()))
                .ok()?
                .trim()
                .parse::<u64>()
                .ok()
        })
    });
    limits.chain([total_bytes]).min()
}

/// The index, with the histories of admission and of the tuner.
pub fn index_bytes(flash_bytes: u64) -> u64 {
    let slots = flash_bytes / BLOCK_BYTES;
    slots * 19 + Tuner::memory_bytes(flash_bytes)
}

pub fn check(flash_bytes: u64, ram_tier_bytes: u64) -> Result<()> {
    let index_bytes = index_bytes(flash_bytes);
    let limit_bytes = limit_bytes().unwrap_or(u64::MAX);
    let needed_bytes = index_bytes.saturating_add(ram_tier_bytes);
    ensure!(
        needed_bytes <= limit_bytes / 10 * 9,
        "this needs {} of RAM ({} for the index and {} for the RAM tier), and there is {} in all; \
         lower --cache-size or --ram",
        format_size(needed_bytes),
        format_size(index_bytes),
        format_size(ram_tier_bytes),
        format_size(limit_bytes)
    );
    Ok(())
}
