//! The daemon at one moment.

use std::sync::Arc;

use super::benefit::{Totals, Window};
use super::report::html::{DiskMap, Panel};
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

    /// See `History::steps`.
    fn steps(&self, name: &str, window: Window) -> Vec<(u64, Totals)>;

    /// It may block.
    fn maps(&self, names: &[&str]) -> Vec<DiskMap>;

    fn watched_panels(&self) -> Vec<Panel>;
}
