//! A disk's traffic over time, in a bounded number of steps.

use std::collections::VecDeque;

use super::access::Traffic;
use crate::units::MILLISECOND_NS;

const MAX_STEPS: u64 = 128;
const SHORTEST_STEP_NS: u64 = 125 * MILLISECOND_NS;

/// Steps double in length as time passes. At their longest, the oldest are dropped.
#[derive(Clone, Debug)]
pub struct Timeline {
    longest_step_ns: u64,
    step_ns: u64,
    start_ns: u64,
    /// Of the latest step, or zero before the first.
    end_ns: u64,
    now_ns: u64,
    past: VecDeque<Traffic>,
    latest: Traffic,
}

impl Timeline {
    /// It shows at least the latest `memory_ns`, or without that, everything.
    pub fn new(memory_ns: Option<u64>) -> Self {
        Self {
            longest_step_ns: memory_ns.map_or(u64::MAX, |memory_ns| memory_ns / MAX_STEPS),
            step_ns: SHORTEST_STEP_NS,
            start_ns: 0,
            end_ns: 0,
            now_ns: 0,
            past: VecDeque::new(),
            latest: Traffic::default(),
        }
    }

    /// The step of this time, or the latest one if that is later.
    #[inline]
    pub fn at(&mut self, time_ns: u64) -> &mut Traffic {
        if time_ns >= self.end_ns {
            self.advance(time_ns);
        }
        self.now_ns = self.now_ns.max(time_ns);
        &mut self.latest
    }

    pub fn add_to_latest(&mut self, traffic: &Traffic) {
        self.latest = self.latest.plus(traffic);
    }

    #[cold]
    fn advance(&mut self, time_ns: u64) {
        if self.end_ns == 0 {
            self.start_ns = time_ns;
        }
        let steps = &mut self.past;
        steps.push_back(self.latest);
        let mut index = (time_ns - self.start_ns) / self.step_ns;
        while index >= MAX_STEPS && self.step_ns < self.longest_step_ns {
            let pairs = steps.make_contiguous().chunks(2);
            *steps =
                pairs.map(|pair| pair.iter().fold(Traffic::default(), Traffic::plus)).collect();
            (self.step_ns, index) = (2 * self.step_ns, index / 2);
        }
        let dropped = (index + 1).saturating_sub(MAX_STEPS);
        steps.drain(..steps.len().min(dropped as usize));
        steps.resize((index - dropped) as usize + 1, Traffic::default());
        self.latest = steps.pop_back().unwrap_or_default();
        self.end_ns = self.start_ns.saturating_add((index + 1) * self.step_ns);
        self.start_ns += dropped * self.step_ns;
    }

    pub fn step_ns(&self) -> u64 {
        self.step_ns
    }

    /// From the start of the first step to the latest time that it was told of.
    pub fn length_ns(&self) -> u64 {
        self.now_ns - self.start_ns
    }

    /// Oldest first. The last is still filling.
    pub fn steps(&self) -> impl Iterator<Item = Traffic> {
        self.past.iter().copied().chain((self.end_ns > 0).then_some(self.latest))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::units::SECOND_NS;

    fn reads(timeline: &Timeline) -> Vec<u64> {
        timeline.steps().map(|step| step.reads).collect()
    }

    #[test]
    fn steps_grow_and_lose_nothing() {
        let mut timeline = Timeline::new(None);
        (500..1500).chain([2499]).for_each(|second| timeline.at(second * SECOND_NS).reads += 1);
        assert_eq!((timeline.step_ns(), timeline.length_ns()), (16 * SECOND_NS, 1999 * SECOND_NS));
        assert_eq!(reads(&timeline), [vec![16; 62], vec![8], vec![0; 61], vec![1]].concat());
        timeline.at(u64::MAX / 2).reads += 1;
        assert_eq!(reads(&timeline)[0], 1001);
    }

    #[test]
    fn a_daemon_keeps_the_latest_steps() {
        let mut timeline = Timeline::new(Some(128 * SECOND_NS));
        (0..1000).for_each(|second| timeline.at(second * SECOND_NS).reads += second);
        assert_eq!(reads(&timeline), (872..1000).collect::<Vec<u64>>());
        timeline.at(100_000 * SECOND_NS);
        assert_eq!(reads(&timeline), [0; 128]);
    }
}
