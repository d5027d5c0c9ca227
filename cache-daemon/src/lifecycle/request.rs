//! What the owner of a disk brings to an attach.

use std::rc::Rc;
use std::sync::Arc;

use super::decision::DirtyChoice;
use super::export::Export;
use super::identity::Identity;
use crate::device::Device;
use crate::device::watchdog::Watchdog;
use crate::engine::health::Health;
use crate::engine::settings::{Mode, Settings};
use crate::engine::stats::Stats;
use crate::engine::volume::AccessSink;
use crate::policy::plan::Plan;

#[derive(Clone)]
pub struct AttachRequest {
    pub name: String,
    pub identity: Identity,
    /// The other disks of the same start.
    pub others: Vec<Identity>,
    pub device: Rc<dyn Device>,
    /// The attach puts the device under it. Its owner may give the device up, which undoes the attach.
    pub watchdog: Rc<Watchdog>,
    pub kind: DiskKind,
    /// Its path, if it begins with the superblock of a cache.
    pub cache_at: Option<String>,
    pub mode: Mode,
    pub choice: Option<DirtyChoice>,
    /// They start in this order, and those that resume survivors come last.
    pub exports: Vec<Rc<dyn Export>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum DiskKind {
    Local,
    /// Its server can lose unflushed writes while this host runs on.
    Networked,
    /// A node's or a gateway's view of a disk whose home is elsewhere.
    RemoteCopy,
}

/// The owner's part of a volume.
pub struct Equipment {
    pub settings: Settings,
    pub plan: Arc<Plan>,
    pub stats: Arc<Stats>,
    pub health: Arc<Health>,
    pub sink: AccessSink,
}
