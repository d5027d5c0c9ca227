//! Bounds the memory that all connections to one disk hold together.

use std::cell::Cell;
use std::rc::Rc;

use crate::runtime::event::Event;
use crate::units::{GIB, MIB};

/// More than the stalled clients that the daemon bears with can hold.
const SHARED_BYTES: u64 = GIB;
/// A connection may always hold this much, so that stalled ones cannot shut it out.
const OWN_BYTES: u64 = MIB;

#[derive(Default)]
pub struct Budget {
    held_bytes: Cell<u64>,
    freed: Event,
}

/// One connection's part.
pub(super) struct Account {
    budget: Rc<Budget>,
    held_bytes: Cell<u64>,
}

impl Account {
    pub(super) fn new(budget: Rc<Budget>) -> Self {
        Self { budget, held_bytes: Cell::new(0) }
    }

    pub(super) fn set(&self, held_bytes: u64) {
        let (total, before_bytes) = (&self.budget.held_bytes, self.held_bytes.replace(held_bytes));
        total.set(total.get() - before_bytes + held_bytes);
        if held_bytes < before_bytes {
            self.wake_waiters();
        }
    }

    pub(super) fn wake_waiters(&self) {
        self.budget.freed.notify();
    }

    pub(super) async fn wait_for(&self, bytes: u64, gives_up: impl Fn() -> bool) {
        let fits = || {
            self.held_bytes.get() + bytes <= OWN_BYTES
                || self.budget.held_bytes.get() + bytes <= SHARED_BYTES
        };
        self.budget.freed.wait_until(|| fits() || gives_up()).await;
    }
}

impl Drop for Account {
    fn drop(&mut self) {
        self.set(0);
    }
}
