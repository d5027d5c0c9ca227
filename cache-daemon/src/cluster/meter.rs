//! A sum that fades with time, by which loads are counted.

use crate::units::MILLISECOND_NS;

/// Past work fades by a factor of e in this time.
const MEMORY_NS: u64 = 250 * MILLISECOND_NS;

#[derive(Clone, Copy, Default)]
pub struct Meter {
    pub value: f64,
    pub time_ns: u64,
}

impl Meter {
    pub fn new(value: f64, time_ns: u64) -> Self {
        Self { value, time_ns }
    }

    pub fn plus(self, amount: f64, now_ns: u64) -> Self {
        let age = now_ns.saturating_sub(self.time_ns) as f64 / MEMORY_NS as f64;
        Self { value: self.value * (-age).exp() + amount, time_ns: now_ns.max(self.time_ns) }
    }
}
