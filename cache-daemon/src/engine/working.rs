//! The memory for data on its way, which all disks share.
//!
//! A holder may always take a little. Beyond that it gets two thirds of what the others have left, so
//! one that is stuck never takes all. It waits only for its own work, and threads wake no other.
//! Its last piece of work may pass its allowance, and that is not held against the others.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::units::{KIB, MIB};

/// Smaller changes are not told to other threads.
const STEP_BYTES: u64 = 512 * KIB;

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
/// What one holder may take.
const MOST_BYTES: [u64; 4] = [8 * MIB, 16 * MIB, 8 * MIB, 8 * MIB];
/// What each holder may always take.
const OWN_BYTES: [u64; 4] = [2 * MIB, STEP_BYTES, STEP_BYTES, STEP_BYTES];

#[derive(Default)]
pub struct WorkingMemory([AtomicU64; SHARED_BYTES.len()]);

impl WorkingMemory {
    pub const BYTES: u64 = SHARED_BYTES[0] + SHARED_BYTES[1] + SHARED_BYTES[2] + SHARED_BYTES[3];

    /// For a disk with one client.
    pub const BYTES_PER_DISK: u64 = OWN_BYTES[0] + OWN_BYTES[1] + OWN_BYTES[2] + OWN_BYTES[3];

    pub fn allowance(self: &Arc<Self>, work: Work) -> Allowance {
        Allowance { memory: self.clone(), work, held_bytes: Cell::new(0), told_bytes: Cell::new(0) }
    }
}

/// One holder's part.
pub struct Allowance {
    memory: Arc<WorkingMemory>,
    work: Work,
    held_bytes: Cell<u64>,
    /// What the others know of that.
    told_bytes: Cell<u64>,
}

impl Allowance {
    pub fn held_bytes(&self) -> u64 {
        self.held_bytes.get()
    }

    pub fn set(&self, held_bytes: u64) {
        if self.held_bytes.replace(held_bytes) / STEP_BYTES != held_bytes / STEP_BYTES {
            let bytes = held_bytes.min(self.most_bytes().max(self.told_bytes.get())) / STEP_BYTES
                * STEP_BYTES;
            let change = bytes.wrapping_sub(self.told_bytes.replace(bytes));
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
        let others_bytes = self.memory.0[self.work as usize].load(Relaxed) - self.told_bytes.get();
        (SHARED_BYTES[self.work as usize].saturating_sub(others_bytes) / 3 * 2)
            .clamp(OWN_BYTES[self.work as usize], MOST_BYTES[self.work as usize])
    }

    /// Whether one more piece of work may begin, whatever its size.
    pub fn has_room(&self) -> bool {
        self.held_bytes() < STEP_BYTES || self.held_bytes() < self.most_bytes()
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
        assert_eq!([held[0], held[2] / MIB, held[99]], [8 * MIB, 5, 2 * MIB]);
        assert!(held.iter().sum::<u64>() <= 24 * MIB + 100 * 2 * MIB);
        drop(all);
        assert_eq!(stuck(0).held_bytes(), 8 * MIB);
        let greedy = memory.allowance(Work::Requests);
        greedy.hold(32 * MIB);
        assert_eq!(stuck(0).held_bytes(), 8 * MIB);
    }
}
