//! The kernel's block events, as three tools record them. A request has several.

pub(super) mod blkparse;
pub(super) mod blktrace;
pub(super) mod cpu_files;
mod in_flight;
pub(super) mod matcher;
pub(super) mod tracepoints;

use super::cells::digits;
use super::rwbs::Rwbs;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Stage {
    Queued,
    /// The event's sector is where the second part starts.
    Split,
    Started,
    Inserted,
    Issued,
    Requeued,
    Completed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Device {
    major: u32,
    minor: u32,
}

impl Device {
    /// From the kernel's own 32 bits.
    fn from_number(number: u32) -> Self {
        Self { major: number >> 20, minor: number & 0xf_ffff }
    }

    /// Such as `8,16`.
    pub(super) fn from_word(word: &[u8]) -> Option<Self> {
        let (major, minor) = word.split_at(memchr::memchr(b',', word)?);
        Some(Self {
            major: digits(major)?.try_into().ok()?,
            minor: digits(&minor[1..])?.try_into().ok()?,
        })
    }

    fn name(self) -> String {
        format!("{},{}", self.major, self.minor)
    }
}

pub(super) struct Event<'a> {
    device: Device,
    time_ns: u64,
    stage: Stage,
    rwbs: Rwbs,
    sector: u64,
    sectors: u64,
    process: &'a [u8],
}
