//! A node's load as it counts it, and its rate limit.

use std::num::NonZeroU32;
use std::ops::Range;
use std::sync::Mutex;

use super::heat::Heat;
use super::meter::Meter;
use crate::runtime::locked;
use crate::units::{KIB, MILLISECOND_NS, SECOND_NS};

/// A node with a rate limit takes no read that would wait longer.
const MAX_QUEUE_NS: u64 = 300 * MILLISECOND_NS;
/// It may catch up on this much idle time.
const BURST_NS: u64 = 20 * MILLISECOND_NS;
/// An unanswered read counts this much more, so that a node that falls behind is spared.
const WAITING_WEIGHT: f64 = 4.0;
/// Loads travel as whole numbers.
pub const WIRE_SCALE: f64 = 1000.0;

/// A read counts one, and one more for each 64 KiB.
pub fn cost_of(bytes: &Range<u64>) -> f64 {
    (1 + (bytes.end - bytes.start) / (64 * KIB)) as f64
}

/// A node's own count, over all of its disks.
#[derive(Default)]
pub struct NodeLoad(Mutex<Work>);

#[derive(Default)]
struct Work {
    /// The most work a second.
    rate_limit: Option<NonZeroU32>,
    recent: Meter,
    by_stripe: Heat,
    waiting: u32,
    next_turn_ns: u64,
}

/// A read that has been taken on. It counts as waiting until this is dropped.
pub struct Turn<'a> {
    load: &'a NodeLoad,
    pub start_ns: u64,
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        locked(&self.load.0).waiting -= 1;
    }
}

impl NodeLoad {
    pub fn set_rate_limit(&self, rate_limit: Option<NonZeroU32>) {
        locked(&self.0).rate_limit = rate_limit;
    }

    pub fn add(&self, cost: f64, now_ns: u64) {
        let mut work = locked(&self.0);
        work.recent = work.recent.plus(cost, now_ns);
    }

    /// Counts a read of the stripe with this key. Returns that stripe's part of the load, and a turn
    /// unless the node is too far over its rate limit.
    pub fn arrive(&self, key: u64, bytes: &Range<u64>, now_ns: u64) -> (u16, Option<Turn<'_>>) {
        let (mut work, cost) = (locked(&self.0), cost_of(bytes));
        work.recent = work.recent.plus(cost, now_ns);
        let heat = work.by_stripe.add(key, bytes, cost, now_ns) as u16;
        let start_ns = work.next_turn_ns.max(now_ns.saturating_sub(BURST_NS));
        if start_ns > now_ns + MAX_QUEUE_NS {
            return (heat, None);
        }
        if let Some(rate) = work.rate_limit {
            work.next_turn_ns = start_ns + (cost * SECOND_NS as f64) as u64 / u64::from(rate.get());
        }
        work.waiting += 1;
        (heat, Some(Turn { load: self, start_ns }))
    }

    /// What a reply carries.
    pub fn report(&self, now_ns: u64) -> u32 {
        let work = locked(&self.0);
        (work.recent.plus(f64::from(work.waiting) * WAITING_WEIGHT, now_ns).value * WIRE_SCALE)
            as u32
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_limit_spaces_reads_and_bounds_their_queue() {
        let load = NodeLoad::default();
        load.set_rate_limit(NonZeroU32::new(10));
        let start_ms = || Some(load.arrive(1, &(0..512), 0).1?.start_ns / MILLISECOND_NS);
        assert_eq!(Vec::from_iter(std::iter::from_fn(start_ms)), [0, 100, 200, 300]);
    }
}
