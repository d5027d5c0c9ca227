//! How long clients leave a disk alone, and so how likely one is to come during background work.

use crate::units::{MILLISECOND_NS, SECOND_NS};

/// The first ends after a millisecond, and each later one lasts as long as all before it.
const STAGES: usize = 18;
/// What is known of a stage counts for this much less with each pause that reaches it.
const FADE: f64 = 0.998;
/// Keeps the first few pauses from giving an extreme rate.
const ASSUMED_NS: f64 = 10.0 * MILLISECOND_NS as f64;

#[derive(Clone, Copy, Debug, Default)]
struct Stage {
    ended_pauses: f64,
    spent_ns: f64,
}

#[derive(Clone, Debug, Default)]
pub struct Pauses([Stage; STAGES]);

fn stage_of(age_ns: u64) -> usize {
    (age_ns / MILLISECOND_NS).checked_ilog2().map_or(0, |it| it as usize + 1).min(STAGES - 1)
}

fn stage_end_ns(stage: usize) -> u64 {
    MILLISECOND_NS << stage
}

impl Pauses {
    pub fn observe(&mut self, pause_ns: u64) {
        let (last, mut start_ns) = (stage_of(pause_ns), 0);
        for (number, stage) in self.0[..=last].iter_mut().enumerate() {
            let end_ns = if number == last { pause_ns } else { stage_end_ns(number) };
            stage.spent_ns = stage.spent_ns * FADE + (end_ns - start_ns) as f64;
            stage.ended_pauses = stage.ended_pauses * FADE + f64::from(number == last);
            start_ns = end_ns;
        }
    }

    /// What a client is expected to wait for work that begins `age_ns` into a pause.
    pub fn expected_delay_seconds(&self, age_ns: u64, work_ns: u64) -> f64 {
        let stages = &self.0[stage_of(age_ns)..=stage_of(age_ns + work_ns)];
        let rates = stages.iter().map(|it| it.ended_pauses / (it.spent_ns + ASSUMED_NS));
        let chance = (rates.fold(0.0, f64::max) * work_ns as f64).min(1.0);
        chance * work_ns as f64 / 2.0 / SECOND_NS as f64
    }

    /// The next age at which the expected delay can fall.
    pub fn next_change_ns(age_ns: u64) -> u64 {
        stage_end_ns(stage_of(age_ns)).max(age_ns + age_ns / 8)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const WORK_NS: u64 = 10 * MILLISECOND_NS;

    #[test]
    fn random_arrivals_wait_as_queueing_theory_says() {
        let (mut pauses, mut random) = (Pauses::default(), fastrand::Rng::with_seed(1));
        for _ in 0..5000 {
            pauses.observe((-random.f64().ln() * 100.0 * MILLISECOND_NS as f64) as u64);
        }
        // One piece of work in ten is met, halfway on average.
        let delay_seconds = pauses.expected_delay_seconds(70 * MILLISECOND_NS, WORK_NS);
        assert!((delay_seconds / 0.0005 - 1.0).abs() < 0.15, "{delay_seconds}");
    }

    #[test]
    fn a_pause_that_has_outlasted_a_burst_is_safe() {
        let mut pauses = Pauses::default();
        for nth in 0..1000 {
            pauses.observe(if nth % 50 == 0 { SECOND_NS } else { 5 * MILLISECOND_NS });
        }
        assert_eq!(pauses.expected_delay_seconds(2 * MILLISECOND_NS, WORK_NS), 0.005);
        assert_eq!(pauses.expected_delay_seconds(8 * MILLISECOND_NS, WORK_NS), 0.0);
    }
}
