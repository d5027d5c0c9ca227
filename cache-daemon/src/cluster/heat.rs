//! How much of a node's load each of its hottest stripes makes.

use std::ops::Range;

use super::meter::Meter;
use crate::units::SECOND_NS;

/// Stripes compete for these by their load, so only those that matter keep one.
const SLOTS: usize = 256;
/// After this long without a read, the next one begins a new pass.
const PASS_PAUSE_NS: u64 = SECOND_NS;

#[derive(Clone, Copy, Default)]
struct Slot {
    key: u64,
    heat: Meter,
    /// How far the stripe has been read.
    end_bytes: u64,
}

pub struct Heat(Vec<Slot>);

impl Default for Heat {
    fn default() -> Self {
        Self(vec![Slot::default(); SLOTS])
    }
}

impl Heat {
    /// Counts a read of the stripe with this key, and returns the stripe's load. One pass through a
    /// stripe counts nothing, since copies of it elsewhere would never be read.
    pub fn add(&mut self, key: u64, bytes: &Range<u64>, cost: f64, now_ns: u64) -> f64 {
        let slot = &mut self.0[key as usize % SLOTS];
        let is_new = slot.key != key;
        if is_new || now_ns > slot.heat.time_ns + PASS_PAUSE_NS {
            slot.heat = slot.heat.plus(-cost, now_ns);
            if !is_new || slot.heat.value < 0.0 {
                *slot = Slot { key, heat: Meter::new(0.0, now_ns), end_bytes: bytes.end };
            }
            return 0.0;
        }
        slot.heat = slot.heat.plus(if bytes.start < slot.end_bytes { cost } else { 0.0 }, now_ns);
        slot.end_bytes = slot.end_bytes.max(bytes.end);
        slot.heat.value
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_is_read_again_is_hot_and_cold_stripes_do_not_push_it_out() {
        let mut heat = Heat::default();
        let mut pass = |now_ns: u64| {
            let read = |block: u64| {
                if block % 8 == 7 {
                    heat.add(1 + (block + 1) * SLOTS as u64, &(0..4096), 0.1, now_ns);
                }
                heat.add(1, &(block * 4096..(block + 1) * 4096), 1.0, now_ns)
            };
            (0..256).map(read).fold(0.0, f64::max)
        };
        assert_eq!(pass(1), 0.0);
        assert!(pass(2) > 250.0);
        assert_eq!(pass(2 * SECOND_NS), 0.0);
    }
}
