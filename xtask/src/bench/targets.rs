//! Figures beside their targets. All are printed before a miss fails the benchmark.

use anyhow::{Result, ensure};

#[derive(Clone, Copy)]
pub enum Bound {
    AtLeast(f64),
    AtMost(f64),
}

#[derive(Default)]
pub struct Targets {
    rows: Vec<String>,
    missed: usize,
}

impl Targets {
    pub fn add(&mut self, what: &str, measured: f64, digits: usize, bound: Bound) {
        let (is_met, target) = match bound {
            Bound::AtLeast(least) => (measured >= least, format!("at least {least}")),
            Bound::AtMost(most) => (measured <= most, format!("at most {most}")),
        };
        let verdict = if is_met { "met" } else { "MISSED" };
        self.rows.push(format!("| {what} | {measured:.digits$} | {target} | {verdict} |"));
        self.missed += usize::from(!is_met);
    }

    pub fn judge(self) -> Result<()> {
        if !self.rows.is_empty() {
            println!("\n| Figure | Measured | Target | |\n|---|---|---|---|");
            println!("{}", self.rows.join("\n"));
        }
        ensure!(self.missed == 0, "{} of {} targets were missed", self.missed, self.rows.len());
        Ok(())
    }
}
