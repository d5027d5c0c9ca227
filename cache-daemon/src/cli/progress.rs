//! Shows how far long work has come: as a bar on a terminal, and otherwise now and then in the log.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use indicatif::ProgressBar;

use crate::runtime::locked;

/// The pause between two lines doubles from the first to the last.
const PAUSES: (Duration, Duration) = (Duration::from_secs(5), Duration::from_secs(3600));

pub(super) struct ProgressLog {
    is_wanted: bool,
    /// When the next line is due, and the pause before it.
    next: Mutex<(Instant, Duration)>,
}

impl ProgressLog {
    /// It is silent while a bar shows.
    pub(super) fn new() -> Self {
        let is_wanted = ProgressBar::no_length().is_hidden();
        Self { is_wanted, next: Mutex::new((Instant::now() + PAUSES.0, PAUSES.0)) }
    }

    pub(super) fn note(&self, line: impl FnOnce() -> String) {
        let mut next = locked(&self.next);
        if self.is_wanted && Instant::now() >= next.0 {
            let pause = PAUSES.1.min(2 * next.1);
            *next = (Instant::now() + pause, pause);
            tracing::info!("{}", line());
        }
    }
}
