//! The daemon at one moment.

use std::sync::Arc;

use super::report::html::Panel;
use super::status::{DiskStatus, Status};
use crate::cluster::counters::Reading;
use crate::engine::stats::Stats;

pub struct Snapshot {
    pub status: Status,
    pub counters: Vec<DiskCounters>,
}

/// What the metrics have of a served disk, and `status` has not.
pub struct DiskCounters {
    pub name: String,
    pub stats: Arc<Stats>,
    pub cluster: Vec<Reading>,
}

pub trait Source: Send + Sync {
    fn snapshot(&self) -> Snapshot;

    /// A served disk's curves. They cost too much to be part of every snapshot.
    fn panel(&self, disk: &DiskStatus) -> Option<Panel>;

    fn watched_panels(&self) -> Vec<Panel>;
}
