//! One disk's faults, which decisions rest on. Any thread may read them.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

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
    /// An invariant of the log is broken. Nothing more is written, and every request fails.
    Halted,
}

#[derive(Debug, Default)]
pub struct Health {
    faults: [AtomicBool; Fault::Halted as usize + 1],
    has_dirty_data: AtomicBool,
}

impl Health {
    pub fn has(&self, fault: Fault) -> bool {
        self.faults[fault as usize].load(Relaxed)
    }

    pub fn set(&self, fault: Fault, is_present: bool) {
        self.faults[fault as usize].store(is_present, Relaxed);
    }

    /// Lost data counts.
    pub fn has_dirty_data(&self) -> bool {
        self.has_dirty_data.load(Relaxed)
    }

    pub(super) fn set_dirty_data(&self, is_present: bool) {
        self.has_dirty_data.store(is_present, Relaxed);
    }
}
