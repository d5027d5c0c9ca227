//! How often a run's clients make each kind of request. With all kinds at once, each hides some
//! faults of the others: a drain or a pause makes everything durable.

use fastrand::Rng;

use super::world::pick;

#[derive(Clone, Copy)]
pub enum Action {
    Read,
    Stream,
    Write,
    WriteZeroes,
    Discard,
    Flush,
    Drain,
    Warm,
    Pause,
    LongPause,
}

#[derive(Clone, Copy)]
pub struct Mix {
    weights: [(Action, u32); 10],
    pub fua_chance: f64,
}

impl Mix {
    pub const USUAL: Self = Self {
        weights: [
            (Action::Read, 40),
            (Action::Stream, 2),
            (Action::Write, 38),
            (Action::WriteZeroes, 4),
            (Action::Discard, 3),
            (Action::Flush, 7),
            (Action::Drain, 1),
            (Action::Warm, 1),
            (Action::Pause, 4),
            (Action::LongPause, 1),
        ],
        fua_chance: 0.125,
    };

    /// The usual one, or one in which some kinds are missing and others abound.
    pub fn new(random: &mut Rng) -> Self {
        if random.bool() {
            return Self::USUAL;
        }
        let vary = |(action, weight): (Action, u32)| match action {
            Action::Write => (action, weight),
            _ => (action, weight * pick(random, &[0, 0, 1, 5])),
        };
        let weights = Self::USUAL.weights.map(vary);
        Self { weights, fua_chance: pick(random, &[0.0, 0.125, 1.0]) }
    }

    pub fn action(&self, random: &mut Rng) -> Action {
        let mut left = random.u32(..self.weights.iter().map(|it| it.1).sum::<u32>());
        for (action, weight) in self.weights {
            let Some(rest) = left.checked_sub(weight) else { return action };
            left = rest;
        }
        Action::Write
    }
}
