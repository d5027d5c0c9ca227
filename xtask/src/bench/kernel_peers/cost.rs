//! Prices what reached the devices. It shares no code with the product that it judges.

use std::fmt;
use std::ops::Range;

use support::{GIB, KIB, MIB};

use super::caches::Mode;
use crate::bench::requests::Request;

const POSITIONING_SECONDS: f64 = 0.010;
const DISK_BYTES_PER_SECOND: f64 = 200e6;
const FLASH_SECONDS_PER_GIB: f64 = 30.0;
/// A request that starts at most this far past the previous one's end needs no positioning.
const NEAR_BYTES: u64 = 128 * KIB;

/// Reads are judged against the previous read, and writes against the previous write.
#[derive(Default)]
struct Direction {
    /// The latest requests that touch each other, merged: dm-cache splits at its chunks.
    run: Option<Range<u64>>,
    seeks: u64,
    bytes: u64,
}

impl Direction {
    fn add(&mut self, next: &Range<u64>) {
        self.bytes += next.end - next.start;
        self.run = Some(match self.run.take() {
            Some(run) if next.start <= run.end && run.start <= next.end => {
                // A long stream must not make all that it has passed free to return to.
                let end = run.end.max(next.end);
                run.start.max(end.saturating_sub(MIB)).min(next.start)..end
            }
            Some(run) if (run.end..=run.end + NEAR_BYTES).contains(&next.start) => next.clone(),
            _ => {
                self.seeks += 1;
                next.clone()
            }
        });
    }

    fn seconds(&self) -> f64 {
        self.seeks as f64 * POSITIONING_SECONDS + self.bytes as f64 / DISK_BYTES_PER_SECOND
    }
}

#[derive(Clone, Copy, Default)]
pub struct FlashWrites {
    pub writes: u64,
    pub bytes: u64,
}

pub struct Cost {
    reads: Direction,
    writes: Direction,
    /// As they came, with none merged.
    pub disk_writes: u64,
    pub flash: FlashWrites,
}

impl Cost {
    pub fn new(disk_requests: &[Request], flash: FlashWrites) -> Self {
        let (mut reads, mut writes) = (Direction::default(), Direction::default());
        for request in disk_requests {
            if request.is_write { &mut writes } else { &mut reads }.add(&request.bytes);
        }
        let disk_writes = disk_requests.iter().filter(|request| request.is_write).count() as u64;
        Self { reads, writes, disk_writes, flash }
    }

    /// In write-through mode no cache can save a write, so writes are left out.
    pub fn seconds(&self, mode: Mode) -> f64 {
        let writes = if mode == Mode::WriteBack { self.writes.seconds() } else { 0.0 };
        let flash = self.flash.bytes as f64 / GIB as f64 * FLASH_SECONDS_PER_GIB;
        self.reads.seconds() + writes + flash
    }
}

impl fmt::Display for Cost {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        for (verb, it) in [("read", &self.reads), ("wrote", &self.writes)] {
            write!(out, "{verb} {} MiB with {} seeks, ", it.bytes / MIB, it.seeks)?;
        }
        write!(out, "wrote {} MiB to flash", self.flash.bytes / MIB)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn seeks(reads_kib: &[(u64, u64)]) -> u64 {
        let mut reads = Direction::default();
        reads_kib.iter().for_each(|(start, end)| reads.add(&(start * KIB..end * KIB)));
        reads.seeks
    }

    #[test]
    fn the_parts_of_a_split_request_share_a_seek_in_any_order() {
        assert_eq!(seeks(&[(64, 128), (128, 130), (60, 64)]), 1);
        assert_eq!(seeks(&[(64, 128), (256, 260)]), 1);
        assert_eq!(seeks(&[(64, 128), (257, 260), (0, 4)]), 3);
        assert_eq!(seeks(&[(0, 1024), (1024, 2048), (0, 4)]), 2);
    }
}
