//! The memory for data on its way, which all disks share.
//!
//! A holder may always take a little. Beyond that it gets two thirds of what the others have left, so
//! one that is stuck never takes all. It waits only for its own work, and threads wake no other.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::units::{KIB, MIB};

/// What each holder may always take. Smaller changes are not told to other threads.
pub const OWN_BYTES: u64 = 512 * KIB;

/// Each waits only for those after it, so each has its own memory.
#[derive(Clone, Copy)]
pub enum Work {
    /// Clients' requests and replies.
    Requests,
    /// What has been read from a disk and waits for the log.
    Admissions,
    /// What is in a log and not yet on the cache device.
    Staging,
    /// What goes from the cache to a disk.
    Cleaning,
}

const SHARED_BYTES: [u64; 4] = [24 * MIB, 24 * MIB, 12 * MIB, 12 * MIB];

#[derive(Default)]
pub struct WorkingMemory([AtomicU64; SHARED_BYTES.len()]);

impl WorkingMemory {
    pub const BYTES: u64 = SHARED_BYTES[0] + SHARED_BYTES[1] + SHARED_BYTES[2] + SHARED_BYTES[3];

    pub fn allowance(self: &Arc<Self>, work: Work) -> Allowance {
        Allowance { memory: self.clone(), work, held_bytes: Cell::new(0) }
    }
}

/// One holder's part.
pub struct Allowance {
    memory: Arc<WorkingMemory>,
    work: Work,
    held_bytes: Cell<u64>,
}

fn told(held_bytes: u64) -> u64 {
    held_bytes / OWN_BYTES * OWN_BYTES
}

impl Allowance {
    pub fn held_bytes(&self) -> u64 {
        self.held_bytes.get()
    }

    pub fn set(&self, held_bytes: u64) {
        let change = told(held_bytes).wrapping_sub(told(self.held_bytes.replace(held_bytes)));
        if change != 0 {
            self.memory.0[self.work as usize].fetch_add(change, Relaxed);
        }
    }

    pub fn hold(&self, bytes: u64) {
        self.set(self.held_bytes() + bytes);
    }

    pub fn release(&self, bytes: u64) {
        self.set(self.held_bytes() - bytes);
    }

    /// Other threads can change this at any moment.
    pub fn most_bytes(&self) -> u64 {
        let others_bytes =
            self.memory.0[self.work as usize].load(Relaxed) - told(self.held_bytes());
        (SHARED_BYTES[self.work as usize].saturating_sub(others_bytes) / 3 * 2).max(OWN_BYTES)
    }

    /// Whether one more piece of work may begin, whatever its size.
    pub fn has_room(&self) -> bool {
        self.held_bytes() < OWN_BYTES || self.held_bytes() < self.most_bytes()
    }
}

impl Drop for Allowance {
    fn drop(&mut self) {
        self.set(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stuck_holders_leave_the_next_something_and_together_keep_to_the_bound() {
        let memory = Arc::<WorkingMemory>::default();
        let stuck = |_| {
            let allowance = memory.allowance(Work::Requests);
            while allowance.has_room() {
                allowance.hold(4 * KIB);
            }
            allowance
        };
        let all: Vec<Allowance> = (0..100).map(stuck).collect();
        let held: Vec<u64> = all.iter().map(Allowance::held_bytes).collect();
        assert_eq!([held[0], held[1] / MIB, held[99]], [16 * MIB, 5, OWN_BYTES]);
        assert!(held.iter().sum::<u64>() <= 24 * MIB + 100 * OWN_BYTES);
        drop(all);
        assert_eq!(stuck(0).held_bytes(), 16 * MIB);
    }
}
