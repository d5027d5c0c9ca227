//! A workload that flushes each write, compared by the operations that reach the devices.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use support::KIB;
use support::guest::Guest;

use super::caches::{CACHES, DEVICE, Mode};
use super::prefix::Prefix;
use super::recorder::Recorder;
use super::replay::{MIN_FLASH_BYTES, equip, replay, start};
use crate::bench::requests::{BLOCK_BYTES, Request};

/// The pages lie in a GiB, and the log follows them.
const PAGES: u64 = 1 << 18;
const COMMITS_PER_PAGE: u64 = 4;

/// Like a database: three appends to a log for each write of a page.
fn generate(commits: u64) -> Prefix {
    let (mut random, mut log_end) = (fastrand::Rng::with_seed(1), PAGES);
    let requests = (1..=commits).map(|commit| {
        let is_page = commit.is_multiple_of(COMMITS_PER_PAGE);
        log_end += u64::from(!is_page);
        let block = if is_page { random.u64(..PAGES) } else { log_end };
        Request { is_write: true, bytes: block * BLOCK_BYTES..(block + 1) * BLOCK_BYTES }
    });
    Prefix { name: "flushes".to_owned(), requests: requests.collect(), flushes_writes: true }
}

pub fn compare(commits: u64, binary: &Path) -> Result<()> {
    let prefix = generate(commits);
    let flash_bytes = MIN_FLASH_BYTES.max(16 * commits * BLOCK_BYTES);
    let (machine, mut recorder) = equip(&prefix, flash_bytes);
    let mut guest = machine.boot_with(binary)?;
    recorder.find_disk(&mut guest)?;
    println!(
        "Operations for each of {commits} flushed writes of 4 KiB in write-back mode. The drain \
         comes after them, and the cost includes it.\n"
    );
    println!(
        "| Cache | Disk writes | Disk flushes | SSD writes | SSD flushes | KiB of flash \
         | Disk writes in the drain | Cost in seconds |\n|{}",
        "---|".repeat(8)
    );
    let bare = [format!("ln -sfn /dev/vda {DEVICE}"), String::new()];
    let flushes = measure(&mut guest, &mut recorder, &prefix, "None", &bare)?;
    ensure!(flushes == commits, "{flushes} of {commits} flushes were counted on the bare disk");
    for cache in CACHES {
        let scripts = cache.scripts(Mode::WriteBack, flash_bytes, prefix.sector_bytes());
        measure(&mut guest, &mut recorder, &prefix, &cache.to_string(), &scripts)?;
    }
    Ok(())
}

/// Prints a row, and returns the disk's flushes.
fn measure(
    guest: &mut Guest,
    recorder: &mut Recorder,
    prefix: &Prefix,
    name: &str,
    [set_up, finish]: &[String; 2],
) -> Result<u64> {
    start(guest, set_up)?;
    let before = count_flushes(guest)?;
    recorder.restart()?;
    replay(guest, prefix)?;
    let running = recorder.cost()?;
    let after = count_flushes(guest)?;
    guest.try_run(finish)?;
    let drained = recorder.cost()?;
    let [disk_flushes, ssd_flushes] = [0, 1].map(|device| after[device] - before[device]);
    let totals = [
        running.disk_writes,
        disk_flushes,
        running.flash.writes,
        ssd_flushes,
        running.flash.bytes / KIB,
        drained.disk_writes - running.disk_writes,
    ];
    let cells = totals.map(|total| format!("{:.3}", total as f64 / prefix.requests.len() as f64));
    println!("| {name} | {} | {:.1} |", cells.join(" | "), drained.seconds(Mode::WriteBack));
    Ok(disk_flushes)
}

/// Of the disk, and of all flash. QEMU cannot log flushes, so these are the guest's counters.
fn count_flushes(guest: &mut Guest) -> Result<[u64; 2]> {
    let stats = guest.try_run("cat /sys/block/vd?/stat")?;
    let counts = stats.lines().map(|line| line.split_whitespace().nth(15)?.parse().ok());
    let counts: Option<Vec<u64>> = counts.collect();
    let counts = counts.as_deref().and_then(<[u64]>::split_first);
    let (disk, flash) = counts.with_context(|| format!("no counts of flushes in:\n{stats}"))?;
    Ok([*disk, flash.iter().sum()])
}
