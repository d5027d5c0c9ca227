//! What the daemon's threads share.

use std::path::PathBuf;
use std::rc::Rc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use anyhow::Result;
use nix::unistd::Gid;

use super::admittance::Admittance;
use super::config_file::ConfigFile;
use super::mailbox::Mailbox;
use super::pool::WorkerPool;
use super::tuning::{Models, Tuning};
use super::turns::Turns;
use super::watch::Watch;
use crate::config::memory::Footprint;
use crate::config::serve::{Config, DiskSpec};
use crate::device::tls::Tls;
use crate::engine::health::Health;
use crate::engine::settings::Mode;
use crate::engine::stats::Stats;
use crate::export::limits::ConnectionLimit;
use crate::export::nbd::handshake::ExportInfo;
use crate::export::peers::disk::{Cluster, Peering};
use crate::export::ublk::QUEUE_BYTES;
use crate::export::ublk::control::Driver;
use crate::host::cache_file::RingOpener;
use crate::host::guard::Guard;
use crate::host::process::reserve_heap;
use crate::lifecycle::{Lifecycle, Local};
use crate::policy::pins::Pins;
use crate::policy::planner::{DiskId, PlannerConfig};
use crate::runtime::executor::Runtime;
use crate::runtime::locked;
use crate::runtime::ring::{Ring, run_aside};
use crate::telemetry::benefit::{History, Prospect};

/// What the tuner has said of other sizes, which takes it long, and the training and quota that it was for.
type Prospects = Option<((u64, u64), Vec<Prospect>)>;

/// A disk that has a worker, as the other threads see it.
pub struct Served {
    pub id: DiskId,
    /// As it was attached.
    pub export: ExportInfo,
    /// The worker writes it.
    pub size_bytes: AtomicU64,
    pub path: PathBuf,
    /// Of its file or device, as it was opened.
    pub metadata: Option<std::fs::Metadata>,
    pub identity: String,
    /// Who may connect to it, beside root and the daemon's user.
    pub group: Option<Gid>,
    pub vhost_socket: Option<PathBuf>,
    /// The mode that it is in, and the one that is wanted. The worker writes them.
    pub modes: Mutex<[Mode; 2]>,
    /// Its own settings, and the path by which it was asked for.
    pub spec: Mutex<DiskSpec>,
    /// For the names of its owners. The rules are the daemon's.
    pub pins: Pins,
    /// Whoever keeps the disk complete has a clone.
    pub holds: Arc<()>,
    pub peering: Option<Arc<Peering>>,
    pub stats: Arc<Stats>,
    pub history: Mutex<History>,
    pub prospects: Mutex<Prospects>,
    pub health: Arc<Health>,
    pub mailbox: Arc<Mailbox>,
}

impl Served {
    pub fn export_now(&self) -> ExportInfo {
        ExportInfo { size_bytes: self.size_bytes.load(SeqCst), ..self.export.clone() }
    }
}

/// Runs a step of the life cycle that belongs to no worker.
pub async fn run_step<T: Send + 'static>(
    lifecycle: &Arc<Lifecycle<Arc<Served>>>,
    step: impl AsyncFnOnce(&Rc<Local<Arc<Served>>>, Rc<Ring>, Rc<Runtime>) -> Result<T> + Send + 'static,
) -> Result<T> {
    let lifecycle = lifecycle.clone();
    let main = async move |ring: Rc<Ring>, runtime: Rc<Runtime>| {
        step(&lifecycle.on_thread(runtime.clone(), RingOpener(ring.clone())), ring, runtime).await
    };
    tokio::task::spawn_blocking(|| run_aside(main)).await??
}

pub struct Daemon {
    pub lifecycle: Arc<Lifecycle<Arc<Served>>>,
    pub turns: Turns,
    pub workers: WorkerPool,
    /// The settings in force. The cache and the disks that are served keep their own.
    pub config: Mutex<Config>,
    pub config_changes: AtomicU64,
    /// Held from a look at `config` until its change is in effect.
    pub changing_config: tokio::sync::Mutex<()>,
    pub file: Option<Arc<ConfigFile>>,
    /// What the file said when it was last applied. It is held for a reload.
    pub applied_file: tokio::sync::Mutex<Config>,
    /// For NBD.
    pub tls: Option<Arc<Tls>>,
    pub clients: Arc<ConnectionLimit>,
    pub admittance: Admittance,
    pub next_disk_id: AtomicU64,
    pub tuning: Tuning,
    pub guard: Guard,
    /// Without `--ublk` too, where an earlier daemon may have left devices.
    pub ublk_driver: Option<Driver>,
    pub makes_block_devices: bool,
    pub watch: Watch,
    pub cluster: Option<Cluster>,
}

impl Daemon {
    pub fn all_served(&self) -> Vec<Arc<Served>> {
        self.lifecycle.disks.handles()
    }

    pub fn footprint(&self, models: &Models) -> Footprint {
        let flash_bytes =
            self.lifecycle.cache().map(|it| it.roster.extent().data_bytes(&it.layout));
        Footprint {
            flash_bytes: flash_bytes.unwrap_or(0),
            ram_tier_bytes: models.planner.config().ram_bytes,
            disks: models.subscribers.len() as u64,
            queue_bytes: if self.makes_block_devices { QUEUE_BYTES } else { 0 },
            given_limit_bytes: locked(&self.config).options.memory_limit.map(|size| size.0.0),
        }
    }

    /// Tells the planner how many segments the absent disks leave, and how much RAM for the index.
    pub fn share_out(&self) {
        self.tuning.with(|models| {
            let (config, cache) = (models.planner.config(), self.lifecycle.cache());
            let segments = cache.as_ref().map_or(0, |it| it.available_segments());
            let segment_bytes = cache.map_or(config.segment_bytes, |it| it.layout.segment_bytes());
            let index_bytes = self.footprint(models).index_bytes();
            models.planner.reconfigure(PlannerConfig {
                segments,
                segment_bytes,
                index_bytes,
                ..config
            })
        });
    }

    /// When dirty pages fill the memory, the kernel has none to give until the daemon has written
    /// them. So the daemon takes now what its requests, RAM tier and models will need.
    pub fn reserve_memory(&self) {
        if self.makes_block_devices {
            let footprint = self.tuning.with(|models| self.footprint(models));
            let filled_bytes: u64 =
                self.all_served().iter().map(|disk| disk.stats.ram_bytes.get()).sum();
            reserve_heap(
                footprint.ram_tier_bytes.saturating_sub(filled_bytes) + footprint.working_bytes(),
            );
        }
    }
}
