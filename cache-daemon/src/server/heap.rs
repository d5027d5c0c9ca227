//! Gives freed memory back to the kernel. Each worker has a heap of its own, and load, RAM tier and
//! index move from one to another.

use std::rc::Rc;
use std::time::{Duration, Instant};

use crate::config::memory::HEAP_SLACK_BYTES;
use crate::device::buffer::free_idle_buffers;
use crate::host::process::{resident_bytes, return_freed_memory};
use crate::runtime::executor::Runtime;
use crate::units::SECOND_NS;

/// Memory that is given back and taken again costs page faults.
const LOOK_INTERVAL: Duration = Duration::from_millis(50);
const IDLE_NS: u64 = 5 * SECOND_NS;

/// A task of each worker thread.
pub async fn return_idle_buffers(runtime: Rc<Runtime>) {
    loop {
        runtime.sleep(IDLE_NS).await;
        if free_idle_buffers() {
            return_freed_memory();
        }
    }
}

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
