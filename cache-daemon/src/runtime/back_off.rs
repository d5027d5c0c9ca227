//! Pauses that double, up to a bound.

use std::ops::Range;

pub struct BackOff {
    bounds_ns: Range<u64>,
    next_ns: u64,
}

impl BackOff {
    /// From the first pause to the longest.
    pub fn new(bounds_ns: Range<u64>) -> Self {
        Self { next_ns: bounds_ns.start, bounds_ns }
    }

    pub fn next_ns(&mut self) -> u64 {
        let pause_ns = self.next_ns;
        self.next_ns = self.bounds_ns.end.min(2 * pause_ns);
        pause_ns
    }

    pub fn reset(&mut self) {
        self.next_ns = self.bounds_ns.start;
    }
}
