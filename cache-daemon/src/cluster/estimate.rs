//! What a gateway knows of a node: its load, and how long it takes to answer.

use std::cell::Cell;
use std::num::NonZeroU32;

use super::load::WIRE_SCALE;
use super::meter::Meter;
use crate::units::{MILLISECOND_NS, SECOND_NS};

/// A node's delay is the median of so many replies, so that one hiccup moves no reads.
const DELAYS: usize = 5;
/// An older delay is no measure for other nodes.
const FRESH_NS: u64 = 10 * SECOND_NS;
/// What a byte may take to travel, which is as on gigabit Ethernet.
const BYTE_NS: u64 = 10;
/// A slow node is tried with at most one in so many of the reads that go around it, and this often.
const READS_PER_PROBE: u32 = 16;
const PROBE_INTERVAL_NS: u64 = 100 * MILLISECOND_NS;

pub struct Estimate {
    capacity: f64,
    /// Its last report, and what this gateway has sent it since. It fades too, so that a node that
    /// was busy is tried again.
    load: Cell<Meter>,
    latest_delays_ns: Cell<[u64; DELAYS]>,
    /// Their median, which is 0 until there are enough.
    delay_ns: Cell<u64>,
    timed_ns: Cell<u64>,
    spared_reads: Cell<u32>,
    next_probe_ns: Cell<u64>,
}

impl AsRef<Self> for Estimate {
    fn as_ref(&self) -> &Self {
        self
    }
}

impl Estimate {
    pub fn new(capacity: NonZeroU32) -> Self {
        let (load, latest_delays_ns, delay_ns, timed_ns, spared_reads, next_probe_ns) =
            Default::default();
        let capacity = capacity.get().into();
        Self { capacity, load, latest_delays_ns, delay_ns, timed_ns, spared_reads, next_probe_ns }
    }

    pub fn hear(&self, report: u32, now_ns: u64) {
        self.load.set(Meter::new(f64::from(report) / WIRE_SCALE, now_ns));
    }

    pub fn load(&self, now_ns: u64) -> f64 {
        self.load.get().plus(0.0, now_ns).value
    }

    /// For its capacity, with one more read.
    pub fn load_after(&self, cost: f64, now_ns: u64) -> f64 {
        (self.load(now_ns) + cost) / self.capacity
    }

    pub fn charge(&self, cost: f64, now_ns: u64) {
        self.load.update(|load| load.plus(cost, now_ns));
    }

    /// Takes the time of a reply with so much data. One that has waited for the home can only show
    /// that the node is quick, or a cold node would never get warm.
    pub fn time(&self, elapsed_ns: u64, data_bytes: u64, has_fetched: bool, now_ns: u64) {
        let delay_ns = elapsed_ns.saturating_sub(data_bytes * BYTE_NS).max(1);
        if has_fetched && delay_ns > self.delay_ns.get() {
            return;
        }
        let mut delays_ns = self.latest_delays_ns.get();
        delays_ns.rotate_right(1);
        delays_ns[0] = delay_ns;
        self.latest_delays_ns.set(delays_ns);
        delays_ns.sort_unstable();
        self.delay_ns.set(delays_ns[DELAYS / 2]);
        self.timed_ns.set(now_ns);
    }

    pub fn delay_ns(&self) -> u64 {
        self.delay_ns.get()
    }

    pub fn fresh_delay_ns(&self, now_ns: u64) -> Option<u64> {
        Some(self.delay_ns()).filter(|&it| it > 0 && now_ns < self.timed_ns.get() + FRESH_NS)
    }

    /// Counts a read that goes around it, and returns whether it is to get a copy of that.
    pub fn spare(&self, now_ns: u64) -> bool {
        self.spared_reads.update(|count| count.saturating_add(1));
        let is_due =
            self.spared_reads.get() >= READS_PER_PROBE && now_ns >= self.next_probe_ns.get();
        if is_due {
            self.spared_reads.set(0);
            self.next_probe_ns.set(now_ns + PROBE_INTERVAL_NS);
        }
        is_due
    }
}
