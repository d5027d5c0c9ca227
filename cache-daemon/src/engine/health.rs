//! One disk's faults and state, which decisions rest on. Any thread may read them.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use super::ranges::TroubledRanges;
use super::writers::Writers;
use super::zeroings::Zeroings;
use crate::runtime::locked;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    CacheFailed,
    /// The cache could not be opened, so the disk is served without it.
    CacheMissing,
    /// The cache has one member, and is to have two.
    MirrorDegraded,
    /// An operation of the disk has outlasted the timeout.
    DiskHung,
    /// The disk's latest operation failed.
    DiskFailing,
    /// The disk's latest write failed for lack of space.
    DiskFull,
    /// A client's write may be lost, so every flush fails.
    FlushFailed,
    /// Some dirty data has failed its checksum.
    DataLost,
    /// The cache device fails reads of some dirty data, which are tried again.
    DataUnreadable,
    /// The disk refuses some dirty data, which is kept and tried again.
    DataUnwritable,
    /// The disk offers no flush.
    NoFlush,
    /// Somebody else wrote where there is dirty data.
    WriteConflict,
    /// Write-back is off, since the note on dirty data could not be written.
    StateUnwritable,
    /// Nobody serves the block device.
    BlockDeviceFailed,
    /// A virtual machine is connected whose requests all fail.
    GuestFenced,
    /// An invariant of the log is broken. Nothing more is written, and every request fails.
    Halted,
}

#[derive(Debug, Default)]
pub struct Health {
    faults: [AtomicBool; Fault::Halted as usize + 1],
    has_dirty_data: AtomicBool,
    pub(super) has_clients: AtomicBool,
    pub writers: Writers,
    pub zeroings: Mutex<Zeroings>,
    pub(super) troubled: Mutex<TroubledRanges>,
    /// The size of its block device, which may not have grown with it. Else 0.
    pub block_device_bytes: AtomicU64,
    /// Why the disk is without its cache.
    cache_problem: Mutex<String>,
}

impl Health {
    pub fn has(&self, fault: Fault) -> bool {
        self.faults[fault as usize].load(Relaxed)
    }

    pub fn set(&self, fault: Fault, is_present: bool) {
        self.faults[fault as usize].store(is_present, Relaxed);
    }

    pub fn faults(&self) -> impl Iterator<Item = Fault> {
        use Fault::*;
        let all: [Fault; Halted as usize + 1] = [
            CacheFailed,
            CacheMissing,
            MirrorDegraded,
            DiskHung,
            DiskFailing,
            DiskFull,
            FlushFailed,
            DataLost,
            DataUnreadable,
            DataUnwritable,
            NoFlush,
            WriteConflict,
            StateUnwritable,
            BlockDeviceFailed,
            GuestFenced,
            Halted,
        ];
        all.into_iter().filter(|&fault| self.has(fault))
    }

    pub fn troubled_ranges(&self) -> TroubledRanges {
        locked(&self.troubled).clone()
    }

    pub fn cache_problem(&self) -> String {
        locked(&self.cache_problem).clone()
    }

    /// Returns whether that is news.
    pub fn set_cache_problem(&self, problem: &str) -> bool {
        std::mem::replace(&mut *locked(&self.cache_problem), problem.to_owned()) != problem
    }

    /// Over NBD or vhost-user.
    pub fn has_clients(&self) -> bool {
        self.has_clients.load(Relaxed)
    }

    /// Lost data counts.
    pub fn has_dirty_data(&self) -> bool {
        self.has_dirty_data.load(Relaxed)
    }

    pub(super) fn set_dirty_data(&self, is_present: bool) {
        self.has_dirty_data.store(is_present, Relaxed);
    }
}
