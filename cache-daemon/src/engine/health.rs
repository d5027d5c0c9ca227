//! One disk's faults and state, which decisions rest on. Any thread may read them.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    CacheFailed,
    /// The disk's latest operation failed.
    DiskFailing,
    /// The disk's latest write failed for lack of space.
    DiskFull,
    /// A client's write may be lost, so every flush fails.
    FlushFailed,
    /// Some dirty data cannot be read back.
    DataLost,
    /// Somebody else wrote where there is dirty data.
    WriteConflict,
    /// Write-back is off, since the note on dirty data could not be written.
    StateUnwritable,
    /// Nobody serves the block device.
    BlockDeviceFailed,
    /// An invariant of the log is broken. Nothing more is written, and every request fails.
    Halted,
}

#[derive(Debug, Default)]
pub struct Health {
    faults: [AtomicBool; Fault::Halted as usize + 1],
    has_dirty_data: AtomicBool,
    pub(super) has_clients: AtomicBool,
    /// How many zeroings of the disk have begun, and how many have ended.
    pub(super) zeroings: [AtomicU64; 2],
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
            DiskFailing,
            DiskFull,
            FlushFailed,
            DataLost,
            WriteConflict,
            StateUnwritable,
            BlockDeviceFailed,
            Halted,
        ];
        all.into_iter().filter(|&fault| self.has(fault))
    }

    /// Over NBD.
    pub fn has_clients(&self) -> bool {
        self.has_clients.load(Relaxed)
    }

    pub fn zeroings_begun(&self) -> u64 {
        self.zeroings[0].load(Relaxed)
    }

    pub fn zeroings_ended(&self) -> u64 {
        self.zeroings[1].load(Relaxed)
    }

    /// Lost data counts.
    pub fn has_dirty_data(&self) -> bool {
        self.has_dirty_data.load(Relaxed)
    }

    pub(super) fn set_dirty_data(&self, is_present: bool) {
        self.has_dirty_data.store(is_present, Relaxed);
    }
}
