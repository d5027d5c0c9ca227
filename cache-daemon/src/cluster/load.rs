//! A node's load, as it counts it and as a gateway estimates it, and the choice between two nodes.

use std::cell::Cell;
use std::num::NonZeroU32;
use std::ops::Range;
use std::sync::Mutex;

use crate::runtime::locked;
use crate::units::{KIB, MILLISECOND_NS, SECOND_NS};

/// A gateway asks the home for a read that a node has not answered within this time.
pub const READ_PATIENCE_NS: u64 = 400 * MILLISECOND_NS;
/// A node with a rate limit takes no read that would wait longer.
const MAX_QUEUE_NS: u64 = 300 * MILLISECOND_NS;
/// It may catch up on this much idle time.
const BURST_NS: u64 = 20 * MILLISECOND_NS;
/// Past work fades by a factor of e in this time.
const MEMORY_NS: u64 = 250 * MILLISECOND_NS;
/// An unanswered read counts this much more, so that a node that falls behind is spared.
const WAITING_WEIGHT: f64 = 4.0;
/// Loads travel as whole numbers.
const WIRE_SCALE: f64 = 1000.0;

/// A read counts one, and one more for each 64 KiB.
pub fn cost_of(bytes: &Range<u64>) -> f64 {
    (1 + (bytes.end - bytes.start) / (64 * KIB)) as f64
}

/// A sum that fades with time.
#[derive(Clone, Copy, Default)]
struct Meter {
    value: f64,
    time_ns: u64,
}

impl Meter {
    fn plus(self, amount: f64, now_ns: u64) -> Self {
        let age = now_ns.saturating_sub(self.time_ns) as f64 / MEMORY_NS as f64;
        Self { value: self.value * (-age).exp() + amount, time_ns: now_ns.max(self.time_ns) }
    }
}

/// A node's own count, over all of its disks.
pub struct NodeLoad {
    /// The most work a second.
    rate_limit: Option<NonZeroU32>,
    state: Mutex<Work>,
}

#[derive(Default)]
struct Work {
    recent: Meter,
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
        locked(&self.load.state).waiting -= 1;
    }
}

impl NodeLoad {
    pub fn new(rate_limit: Option<NonZeroU32>) -> Self {
        Self { rate_limit, state: Mutex::default() }
    }

    pub fn add(&self, cost: f64, now_ns: u64) {
        let mut work = locked(&self.state);
        work.recent = work.recent.plus(cost, now_ns);
    }

    /// `None` if the node is too far over its rate limit.
    pub fn arrive(&self, cost: f64, now_ns: u64) -> Option<Turn<'_>> {
        let mut work = locked(&self.state);
        work.recent = work.recent.plus(cost, now_ns);
        let start_ns = work.next_turn_ns.max(now_ns.saturating_sub(BURST_NS));
        if start_ns > now_ns + MAX_QUEUE_NS {
            return None;
        }
        if let Some(rate) = self.rate_limit {
            work.next_turn_ns = start_ns + (cost * SECOND_NS as f64) as u64 / u64::from(rate.get());
        }
        work.waiting += 1;
        Some(Turn { load: self, start_ns })
    }

    /// What a reply carries.
    pub fn report(&self, now_ns: u64) -> u32 {
        let work = locked(&self.state);
        (work.recent.plus(f64::from(work.waiting) * WAITING_WEIGHT, now_ns).value * WIRE_SCALE)
            as u32
    }
}

/// A node's last report, and what this gateway has sent it since. It fades too, so that a node
/// that was busy is tried again.
pub struct Estimate {
    capacity: f64,
    load: Cell<Meter>,
}

impl Estimate {
    pub fn new(capacity: NonZeroU32) -> Self {
        Self { capacity: capacity.get().into(), load: Cell::default() }
    }

    pub fn hear(&self, report: u32, now_ns: u64) {
        self.load.set(Meter { value: f64::from(report) / WIRE_SCALE, time_ns: now_ns });
    }
}

/// Takes the candidate that this read leaves with the least load for its capacity, and charges it.
pub fn less_loaded<T>(
    candidates: impl Iterator<Item = T>,
    estimate_of: impl Fn(&T) -> &Estimate,
    cost: f64,
    now_ns: u64,
) -> Option<T> {
    let weighed = candidates.map(|candidate| {
        let estimate = estimate_of(&candidate);
        let load = estimate.load.get().plus(cost, now_ns);
        (load.value / estimate.capacity, load, candidate)
    });
    let (_, load, chosen) = weighed.min_by(|one, other| one.0.total_cmp(&other.0))?;
    estimate_of(&chosen).load.set(load);
    Some(chosen)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_are_divided_by_capacity_and_allow_for_other_gateways() {
        let share_of_second = |capacity: u32, foreign_load: f64| {
            let estimates = [1, capacity].map(|it| Estimate::new(it.try_into().unwrap()));
            let nodes = [NodeLoad::new(None), NodeLoad::new(None)];
            let choices = (0..10_000).map(|step| {
                let now_ns = step * MILLISECOND_NS;
                nodes[1].add(foreign_load, now_ns);
                let candidates = estimates.iter().enumerate();
                let (index, estimate) = less_loaded(candidates, |it| it.1, 1.0, now_ns).unwrap();
                drop(nodes[index].arrive(1.0, now_ns));
                estimate.hear(nodes[index].report(now_ns), now_ns);
                index
            });
            (choices.sum::<usize>() + 50) / 100
        };
        assert_eq!([share_of_second(3, 0.0), share_of_second(1, 0.5)], [75, 25]);
    }

    #[test]
    fn a_limit_spaces_reads_and_bounds_their_queue() {
        let load = NodeLoad::new(NonZeroU32::new(10));
        let starts = std::iter::from_fn(|| Some(load.arrive(1.0, 0)?.start_ns / MILLISECOND_NS));
        assert_eq!(starts.collect::<Vec<u64>>(), [0, 100, 200, 300]);
    }
}
