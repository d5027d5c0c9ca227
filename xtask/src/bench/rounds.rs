//! One figure, measured in each round.

use std::fmt;

#[derive(Clone, Default)]
pub struct Rounds(pub Vec<f64>);

impl Rounds {
    pub fn median(&self) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        (sorted[(sorted.len() - 1) / 2] + sorted[sorted.len() / 2]) / 2.0
    }

    /// Round by round, since the machine's speed drifts.
    pub fn over(&self, other: &Self) -> Self {
        Self(self.0.iter().zip(&other.0).map(|(own, other)| own / other).collect())
    }
}

/// The median and the range, with the precision that was asked for.
impl fmt::Display for Rounds {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let least = self.0.iter().copied().fold(f64::INFINITY, f64::min);
        let most = self.0.iter().copied().fold(0.0, f64::max);
        let digits = out.precision().unwrap_or(0);
        write!(out, "{:.digits$} ({least:.digits$}–{most:.digits$})", self.median())
    }
}
