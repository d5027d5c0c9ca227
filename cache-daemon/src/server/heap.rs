//! Gives freed memory back to the kernel. Each worker has a heap of its own, and load, RAM tier and
//! index move from one to another.

use std::time::{Duration, Instant};

use crate::config::memory::HEAP_SLACK_BYTES;
use crate::host::process::{resident_bytes, return_freed_memory};

/// Memory that is given back and taken again costs page faults.
const LOOK_INTERVAL: Duration = Duration::from_millis(50);

pub struct Trimmer {
    looked: Instant,
    /// What was resident after the last trim, less what the tiers and indexes have freed since.
    trimmed_bytes: u64,
    held_bytes: Vec<u64>,
}

impl Trimmer {
    pub fn new() -> Self {
        Self { looked: Instant::now(), trimmed_bytes: 0, held_bytes: Vec::new() }
    }

    pub fn trim(&mut self) {
        return_freed_memory();
        self.trimmed_bytes = resident_bytes().unwrap_or(0);
    }

    /// `held_bytes` tells what each disk's tier and index hold.
    pub fn trim_if_due(&mut self, held_bytes: impl FnOnce() -> Vec<u64>) {
        if self.looked.elapsed() < LOOK_INTERVAL {
            return;
        }
        let before = std::mem::replace(&mut self.held_bytes, held_bytes());
        let freed =
            before.iter().zip(&self.held_bytes).map(|(then, now)| then.saturating_sub(*now));
        self.trimmed_bytes = self.trimmed_bytes.saturating_sub(freed.sum());
        if resident_bytes().is_some_and(|bytes| bytes > self.trimmed_bytes + HEAP_SLACK_BYTES) {
            self.trim();
        }
        self.looked = Instant::now();
    }
}
