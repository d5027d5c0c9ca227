//! RAM and time with a full cache of scattered blocks, as it goes on turning over.

use std::io::{BufWriter, Write, pipe};
use std::ops::Range;

use anyhow::{Result, ensure};
use support::{GIB, Host, KIB, MIB, Process};

use super::fio::{self, Target};
use super::servers::OWN_SOCKET;
use crate::bench::cases::number;
use crate::bench::usage;

const BLOCK_BYTES: u64 = 4 * KIB;
const FIXED_BYTES: u64 = 64 * MIB;
/// Of a disk of 8 TiB.
const DISK_BLOCK_BITS: u32 = 31;
/// Each batch is read twice, so that `auto` finds every block worth admitting.
const BATCH_BLOCKS: u64 = 1 << 16;
/// Of one run of fio, which would otherwise be taken for hung.
const RUN_BLOCKS: u64 = 2 * BATCH_BLOCKS;

pub fn run() -> Result<()> {
    println!(
        "\nBytes of RAM for each 4 KiB of flash, above 64 MiB. A lap brings in a cacheful of new blocks.\n"
    );
    println!(
        "| Run | Flash, GiB | Laps | Peak, MiB | Bytes | CPU, µs a request |\n|---|---|---|---|---|---|"
    );
    replayed(10, 5)?;
    replayed(100, 2)?;
    served(10, 2)
}

/// Prints a row for the first lap, the second and the last.
fn follow(
    name: &str,
    process: &Process,
    [flash_gib, laps]: [u64; 2],
    mut read: impl FnMut(Range<u64>) -> Result<()>,
) -> Result<()> {
    let slots = flash_gib * GIB / BLOCK_BYTES;
    for lap in 1..=laps {
        let before_seconds = usage::cpu_seconds(process)?;
        read((lap - 1) * slots..lap * slots)?;
        let each_us = (usage::cpu_seconds(process)? - before_seconds) * 1e6 / (2 * slots) as f64;
        let peak_bytes = usage::peak_bytes(process)?;
        let each_bytes = peak_bytes.saturating_sub(FIXED_BYTES) as f64 / slots as f64;
        if lap <= 2 || lap == laps {
            let peak_mib = peak_bytes / MIB;
            println!(
                "| {name} | {flash_gib} | {lap} | {peak_mib} | {each_bytes:.1} | {each_us:.2} |"
            );
        }
    }
    Ok(())
}

/// The offsets of these blocks, of which no two are the same.
fn offsets(numbers: Range<u64>) -> impl Iterator<Item = u64> {
    let batch = |first: u64| (first..first + BATCH_BLOCKS).chain(first..first + BATCH_BLOCKS);
    let scatter = |number: u64| {
        let mask = (1 << DISK_BLOCK_BITS) - 1;
        let once = number.wrapping_mul(0x9e37_79b1) & mask;
        ((once ^ once >> 15).wrapping_mul(0x85eb_ca6b) & mask) * BLOCK_BYTES
    };
    numbers.step_by(BATCH_BLOCKS as usize).flat_map(batch).map(scatter)
}

fn served(flash_gib: u64, laps: u64) -> Result<()> {
    let host = Host::new();
    host.sparse_file("disk", BLOCK_BYTES << DISK_BLOCK_BITS);
    let daemon =
        host.start(&format!("--disk data=disk --cache cache --cache-size {flash_gib}G --ram 0"));
    follow("serve", &daemon.process, [flash_gib, laps], |numbers| {
        for first in numbers.clone().step_by(RUN_BLOCKS as usize) {
            let mut log = "fio version 2 iolog\nload add\nload open\n".to_owned();
            let run = offsets(first..numbers.end.min(first + RUN_BLOCKS));
            log.extend(run.map(|offset| format!("load read {offset} {BLOCK_BYTES}\n")));
            host.write("iolog", log);
            let job = "--read_iolog=iolog --iodepth=32 --filename=load";
            fio::finish(fio::start(&host, &Target::Nbd(OWN_SOCKET.to_owned()), job)?)?;
        }
        Ok(())
    })?;
    let cached_bytes = daemon.count("data", "cached_bytes");
    ensure!(cached_bytes > flash_gib * GIB / 100 * 95, "the cache holds only {cached_bytes} bytes");
    Ok(())
}

fn replayed(flash_gib: u64, laps: u64) -> Result<()> {
    let (reader, writer) = pipe()?;
    let line = format!("replay /dev/stdin --json --cache-size {flash_gib}G --ram 0");
    let replay = Process::spawn_reading(support::ringcache().args(line.split(' ')), reader)?;
    let (mut trace, mut time_us): (_, u64) = (BufWriter::new(writer), 0);
    writeln!(trace, "time_us,op,offset,length")?;
    follow("replay", &replay, [flash_gib, laps], |numbers| {
        for offset in offsets(numbers) {
            time_us += 100;
            writeln!(trace, "{time_us},R,{offset},{BLOCK_BYTES}")?;
        }
        Ok(())
    })?;
    trace.flush()?;
    drop(trace);
    let written_bytes = number(&replay.wait().json()?, "flash_written_bytes")?;
    ensure!(written_bytes > (laps * flash_gib * GIB) as f64 * 0.9, "the cache did not fill");
    Ok(())
}
