//! What the daemon takes in RAM, and how much of its limit is left for the index.

use std::fs::read_to_string;
use std::path::Path;
use std::sync::LazyLock;

use anyhow::{Result, ensure};
use nix::sys::resource::{Resource, getrlimit};

use crate::device::buffer::POOLED_BYTES;
use crate::engine::flash::list_bytes;
use crate::engine::working::WorkingMemory;
use crate::policy::planner::model_bytes;
use crate::units::{BLOCK_BYTES, GIB, KIB, MIB, format_size};

/// The code, the threads' stacks and the control plane.
const PROGRAM_BYTES: u64 = 16 * MIB;
/// What may be free and not yet given back to the kernel.
pub const HEAP_SLACK_BYTES: u64 = 8 * MIB;
/// A disk's own part of each kind of working memory, its tasks and a connection.
const DISK_BYTES: u64 = WorkingMemory::BYTES_PER_DISK + 512 * KIB;
/// With block devices, all of the code and of the stacks is resident.
const LOCKED_BYTES: u64 = 16 * MIB;
/// Beside its queue, a block device has a probe, and may have a worker's stack to itself.
const BLOCK_DEVICE_BYTES: u64 = 4 * MIB;
/// The RAM tier's tables take one byte for this many that it holds.
const TIER_BYTES_PER_TABLE_BYTE: u64 = 32;
/// For each block, with the histories of admission and of the tuner.
const INDEX_BYTES_IN_RUNS: u64 = 8;
const INDEX_BYTES_SCATTERED: u64 = 20;
/// A limit must leave the index this much, unless it needs less.
const LEAST_INDEX_BYTES: u64 = 4 * MIB;

/// The host's RAM, or the lowest limit of this process and of its cgroups.
fn host_bytes() -> Option<u64> {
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
    limits.chain([total_bytes]).chain(getrlimit(Resource::RLIMIT_AS).map(|it| it.0)).min()
}

/// What a daemon is set up with.
#[derive(Clone, Copy, Debug, Default)]
pub struct Footprint {
    pub flash_bytes: u64,
    pub ram_tier_bytes: u64,
    pub disks: u64,
    /// What each disk's block device takes, if it has one.
    pub queue_bytes: u64,
    /// The value of `--memory-limit`.
    pub given_limit_bytes: Option<u64>,
}

impl Footprint {
    /// What comes and goes with the load, at most.
    pub fn working_bytes(&self) -> u64 {
        let disks = self.disks.max(1);
        WorkingMemory::BYTES
            + POOLED_BYTES
            + model_bytes(disks)
            + disks * (DISK_BYTES + list_bytes(self.flash_bytes / disks))
    }

    /// All but the index.
    fn fixed_bytes(&self) -> u64 {
        let tier_bytes =
            self.ram_tier_bytes.saturating_add(self.ram_tier_bytes / TIER_BYTES_PER_TABLE_BYTE);
        // The lists of the segments.
        let segment_bytes = (self.flash_bytes / (64 * GIB) * MIB).min(32 * MIB);
        let device_bytes = match self.queue_bytes {
            0 => 0,
            queue_bytes => LOCKED_BYTES + self.disks * (queue_bytes + BLOCK_DEVICE_BYTES),
        };
        tier_bytes.saturating_add(
            PROGRAM_BYTES + HEAP_SLACK_BYTES + self.working_bytes() + device_bytes + segment_bytes,
        )
    }

    fn bytes_with(&self, bytes_per_block: u64) -> u64 {
        self.fixed_bytes().saturating_add(self.flash_bytes / BLOCK_BYTES * bytes_per_block)
    }

    /// The most that it takes with a full cache of runs of 64 KiB and more, and with no limit.
    pub fn bytes_with_runs(&self) -> u64 {
        self.bytes_with(INDEX_BYTES_IN_RUNS)
    }

    pub fn bytes_with_scattered_blocks(&self) -> u64 {
        self.bytes_with(INDEX_BYTES_SCATTERED)
    }

    /// By default the index may take half of the host's RAM, and the daemon nine tenths.
    pub fn limit_bytes(&self) -> u64 {
        self.given_limit_bytes.unwrap_or_else(|| {
            static HOST_BYTES: LazyLock<Option<u64>> = LazyLock::new(host_bytes);
            let host_bytes = HOST_BYTES.unwrap_or(u64::MAX);
            self.fixed_bytes().saturating_add(host_bytes / 2).min(host_bytes / 10 * 9)
        })
    }

    /// For all disks' indexes and histories. The allocator wastes a little of it.
    pub fn index_bytes(&self) -> u64 {
        self.limit_bytes().saturating_sub(self.fixed_bytes()).max(LEAST_INDEX_BYTES) / 16 * 15
    }

    /// The size of the flash is never the reason for a refusal: less of it is used.
    pub fn check(&self) -> Result<()> {
        // Without a limit to keep, it is enough that the daemon can run.
        let (least_bytes, source, next) = match self.given_limit_bytes {
            Some(_) => (self.fixed_bytes(), "--memory-limit allows", "raise that, or lower --ram"),
            None => (self.ram_tier_bytes, "this host or its limits leave", "lower --ram"),
        };
        let (needed_bytes, limit_bytes) =
            (least_bytes.saturating_add(LEAST_INDEX_BYTES), self.limit_bytes());
        ensure!(
            needed_bytes <= limit_bytes,
            "this needs {} of RAM ({} for the RAM tier), and {source} {}; {next}",
            format_size(needed_bytes),
            format_size(self.ram_tier_bytes),
            format_size(limit_bytes)
        );
        Ok(())
    }

    pub fn describe(&self) -> String {
        let limit_bytes = self.limit_bytes();
        let [runs, scattered] = [self.bytes_with_runs(), self.bytes_with_scattered_blocks()];
        let [in_runs, at_most] = [runs, scattered].map(|bytes| format_size(bytes.min(limit_bytes)));
        let consequence = match (runs > limit_bytes, scattered > limit_bytes) {
            (true, _) => {
                return format!(
                    "RAM: at most {at_most}, which cannot index all of the flash; raise --memory-limit if you can"
                );
            }
            (_, true) => ", which then fill only part of the flash",
            _ => "",
        };
        if in_runs == at_most && consequence.is_empty() {
            return format!("RAM: at most {at_most}");
        }
        format!(
            "RAM: at most {in_runs} with a full cache, or {at_most} with scattered blocks{consequence}"
        )
    }
}
