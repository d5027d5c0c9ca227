//! When a modelled disk does what: one thing at a time, and clients' work before background work.

use std::collections::VecDeque;

/// Further background operations are taken together with the last.
const MAX_QUEUED: usize = 1 << 16;

#[derive(Default)]
pub struct Timeline {
    /// When all that has begun, and all of clients' work, is done.
    done_ns: u64,
    /// When the latest background operation to have begun ends.
    background_end_ns: u64,
    /// The durations of those that have yet to begin, and their sum.
    queued: VecDeque<u64>,
    queued_ns: u64,
}

impl Timeline {
    fn advance(&mut self, now_ns: u64) {
        while let Some(duration_ns) = self.queued.pop_front_if(|_| self.done_ns <= now_ns) {
            self.queued_ns -= duration_ns;
            self.done_ns += duration_ns;
            self.background_end_ns = self.done_ns;
        }
        self.done_ns = self.done_ns.max(now_ns);
    }

    /// Returns what remains of the background operation that it meets.
    pub fn add_for_client(&mut self, now_ns: u64, duration_ns: u64) -> u64 {
        self.advance(now_ns);
        self.done_ns += duration_ns;
        self.background_end_ns.saturating_sub(now_ns)
    }

    pub fn add_in_background(&mut self, now_ns: u64, duration_ns: u64) {
        self.advance(now_ns);
        self.queued_ns += duration_ns;
        match self.queued.len() {
            MAX_QUEUED => self.queued[MAX_QUEUED - 1] += duration_ns,
            _ => self.queued.push_back(duration_ns),
        }
    }

    pub fn busy_until_ns(&self) -> u64 {
        self.done_ns + self.queued_ns
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_client_waits_for_the_operation_under_way_and_passes_the_others() {
        let mut timeline = Timeline::default();
        assert_eq!(timeline.add_for_client(0, 10), 0);
        (0..3).for_each(|_| timeline.add_in_background(0, 100));
        assert_eq!(timeline.add_for_client(5, 10), 0);
        assert_eq!(timeline.add_for_client(50, 10), 70);
        assert_eq!(timeline.add_for_client(125, 10), 0);
        assert_eq!(timeline.add_for_client(339, 10), 1);
        assert_eq!(timeline.busy_until_ns(), 350);
    }
}
