//! Keeps a meter's counts where other threads can read them.

use std::cell::RefCell;
use std::ops::Range;

use super::stats::WorkDone;
use crate::model::work::Meter;

#[derive(Default)]
pub struct Metered(RefCell<Meter>);

impl Metered {
    pub fn read(&self, bytes: &Range<u64>, done: &WorkDone) {
        let mut meter = self.0.borrow_mut();
        meter.read(bytes.clone());
        done.reads.set(meter.reads);
    }

    /// For whatever may write.
    pub fn change(&self, done: &WorkDone, change: impl FnOnce(&mut Meter)) {
        let mut meter = self.0.borrow_mut();
        change(&mut meter);
        done.writes.set(meter.writes);
        done.lags.set(meter.has_cached_writes().into());
    }
}
