//! Logs and counts the peers that a home or a node turns away.

use std::net::IpAddr;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use crate::runtime::locked;
use crate::text::printable;

/// For each cause. Peers call again and again, and must not fill the log.
const WARNING_INTERVAL: Duration = Duration::from_secs(5);

#[derive(Clone, Copy)]
pub enum Cause {
    /// Its certificate or its first words.
    Greeting,
    /// It asks for a disk that is not served here, as peers do around each restart.
    Disk,
    TooManyNodes,
    TooManyGateways,
}

const LABELS: [&str; 4] = ["greeting", "disk", "too-many-nodes", "too-many-gateways"];

/// For each cause, the count and the time of the last warning.
#[derive(Default)]
pub struct Refusals(Mutex<[(u64, Option<Instant>); LABELS.len()]>);

impl Refusals {
    pub fn note(&self, cause: Cause, peer: IpAddr, why: &str) {
        let (count, last_warning) = &mut locked(&self.0)[cause as usize];
        *count += 1;
        if last_warning.is_none_or(|time| time.elapsed() > WARNING_INTERVAL) {
            *last_warning = Some(Instant::now());
            tracing::warn!("peer {peer} is refused: {}", printable(why));
        }
    }

    pub fn counts(&self) -> impl Iterator<Item = (&'static str, u64)> {
        LABELS.into_iter().zip(locked(&self.0).map(|(count, _)| count))
    }
}
