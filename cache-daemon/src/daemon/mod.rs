//! The daemon: start-up, workers, the control socket and metrics.

#![forbid(unsafe_code)]

mod admin;
pub mod boot;
pub mod cache;
pub mod check;
pub mod cluster;
pub mod config;
mod config_file;
pub mod control;
mod detach;
pub mod dirs;
mod failed_flush;
mod guard;
pub mod host;
mod http_listener;
mod invalidator;
mod links;
mod listen;
mod live_page;
pub mod memory;
mod metrics;
mod nbd;
pub mod options;
mod places;
mod reminder;
mod roster;
mod sockets;
pub mod start;
pub mod status;
mod summary;
mod supervisor;
pub mod tls;
mod tracked;
mod tuning;
mod ublk;
pub mod watch;
mod worker;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use self::cluster::Cluster;
use self::cluster::part::Peering;
use self::dirs::StateDir;
use self::guard::Guard;
use self::options::CacheOptions;
use self::places::Places;
use self::reminder::Reminders;
use self::status::CacheStatus;
use self::tuning::Tuning;
use self::ublk::BlockDevices;
use self::watch::Watch;
use self::worker::Mailbox;
use crate::engine::health::Health;
use crate::engine::stats::Stats;
use crate::export::nbd::handshake::ExportInfo;
use crate::export::ublk::control::DeviceId;
use crate::policy::pins::{Pin, Pins};
use crate::policy::planner::{AdmissionRule, DiskId};

/// A panic elsewhere is no reason to stop serving.
fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A disk that has a worker.
struct Served {
    id: DiskId,
    export: ExportInfo,
    path: PathBuf,
    identity: String,
    place: Option<u32>,
    admission: Mutex<AdmissionRule>,
    block_device: Mutex<Option<DeviceId>>,
    pins: Pins,
    detaching: AtomicBool,
    peering: Option<Arc<Peering>>,
    stats: Arc<Stats>,
    health: Arc<Health>,
    mailbox: Arc<Mailbox>,
    thread: Mutex<Option<worker::WorkerThread>>,
}

impl Served {
    fn is_exported(&self) -> bool {
        !self.detaching.load(Relaxed)
            && !self.peering.as_ref().is_some_and(|peering| peering.is_ousted.load(Relaxed))
    }
}

/// A disk that the cache or the configuration names, and that is not served.
#[derive(Clone)]
struct Absent {
    is_refused: bool,
    problem: String,
    /// `None` if it surely has none.
    dirty_bytes: Option<u64>,
}

struct Daemon {
    /// For disks that do not bring their own.
    defaults: Mutex<CacheOptions>,
    read_only: bool,
    state_dir: StateDir,
    reminders: Reminders,
    cache: Option<CacheStatus>,
    /// Held while a disk comes or goes, so that one does at a time.
    places: tokio::sync::Mutex<Option<Places>>,
    served: Mutex<BTreeMap<String, Arc<Served>>>,
    absent: Mutex<BTreeMap<String, Absent>>,
    disks_attached: AtomicU64,
    stopping: AtomicBool,
    tuning: Tuning,
    guard: Guard,
    pins: Arc<[Pin]>,
    block_devices: Option<BlockDevices>,
    watch: Watch,
    cluster: Option<Arc<Cluster>>,
}

impl Daemon {
    fn served(&self, name: &str) -> Option<Arc<Served>> {
        locked(&self.served).get(name).cloned()
    }

    fn all_served(&self) -> Vec<Arc<Served>> {
        locked(&self.served).values().cloned().collect()
    }

    fn exports(&self) -> Vec<ExportInfo> {
        let served = locked(&self.served);
        served.values().filter(|disk| disk.is_exported()).map(|disk| disk.export.clone()).collect()
    }
}
