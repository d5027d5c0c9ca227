//! Traces that are too large to keep: many disks, and a week.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;

use anyhow::Result;
use fastrand::Rng;
use support::{GIB, KIB, MIB};

const SECOND_US: u64 = 1_000_000;
const DAY_SECONDS: u64 = 86_400;

fn write_trace(path: &Path, write_rows: impl FnOnce(&mut dyn Write) -> Result<()>) -> Result<()> {
    let mut out = BufWriter::new(zstd::Encoder::new(File::create(path)?, 1)?.auto_finish());
    writeln!(out, "time_us,op,offset,length,disk")?;
    write_rows(&mut out)?;
    Ok(out.flush()?)
}

/// One of so many pieces, by Zipf's law, and far from the next most popular.
fn popular_piece(random: &mut Rng, pieces: u64) -> u64 {
    let rank = (pieces as f64).powf(random.f64()) as u64;
    rank * 2_654_435_761 % pieces
}

/// Two hours of disks with hot sets from 4 to 256 MiB. Every eighth is read through once, and every
/// third also commits.
pub fn write_disks(path: &Path, disks: u64, requests_each: u64) -> Result<()> {
    let (mut random, requests) = (Rng::with_seed(disks), disks * requests_each);
    write_trace(path, |out| {
        for step in 0..requests {
            let (time_us, disk) = (step * 7200 * SECOND_US / requests, step % disks);
            let pieces = 256 << (disk % 7);
            let hot_bytes = popular_piece(&mut random, pieces) * 320 * KIB;
            match () {
                () if disk % 8 == 7 => {
                    writeln!(out, "{time_us},R,{},65536,d{disk}", step / disks * 65536)
                }
                () if disk % 3 == 2 && random.u8(..4) == 0 => {
                    writeln!(out, "{time_us},W,{hot_bytes},16384,d{disk}\n{time_us},F,0,0,d{disk}")
                }
                () => writeln!(out, "{time_us},R,{hot_bytes},16384,d{disk}"),
            }?;
        }
        Ok(())
    })
}

/// A database of 400 GiB with a journal, files that are read whole from 4 TiB, and a nightly backup.
/// The bare disk is busy for two thirds of each working day.
pub fn write_week(path: &Path) -> Result<()> {
    const DATABASE_PAGES: u64 = 400 * GIB / (16 * KIB);
    const FILES: u64 = 4 << 20;
    let (mut random, mut journal_bytes) = (Rng::with_seed(1), 0);
    write_trace(path, |out| {
        for second in 0..7 * DAY_SECONDS {
            let (day, hour) = (second / DAY_SECONDS, second % DAY_SECONDS / 3600);
            let steps = if day < 5 && (8..20).contains(&hour) { 56 } else { 16 };
            for step in 0..steps {
                let time_us = second * SECOND_US + step * SECOND_US / steps;
                let mut row = |op: char, offset: u64, length: u64| {
                    writeln!(out, "{time_us},{op},{offset},{length},sdb")
                };
                let page_bytes = GIB + popular_piece(&mut random, DATABASE_PAGES) * 16 * KIB;
                match random.u8(..20) {
                    0..13 => row('R', page_bytes, 16 * KIB)?,
                    13..16 => row('W', page_bytes, 16 * KIB)?,
                    16..19 => {
                        journal_bytes = (journal_bytes + 8 * KIB) % (64 * MIB);
                        row('W', journal_bytes, 8 * KIB).and_then(|()| row('F', 0, 0))?;
                    }
                    _ => {
                        let start = 512 * GIB + popular_piece(&mut random, FILES) * MIB;
                        (0..2).try_for_each(|part| row('R', start + part * 64 * KIB, 64 * KIB))?;
                    }
                }
                if hour == 2 && step % 4 == 0 {
                    let piece = (day * 3600 + second % 3600) * 4 + step / 4;
                    row('R', 5120 * GIB + piece * MIB, MIB)?;
                }
            }
        }
        Ok(())
    })
}
