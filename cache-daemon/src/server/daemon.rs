//! What the daemon's threads share.

use std::path::PathBuf;
use std::rc::Rc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use anyhow::Result;

use super::mailbox::Mailbox;
use super::tuning::Tuning;
use super::turns::Turns;
use super::watch::Watch;
use crate::config::options::CacheOptions;
use crate::device::buffer::POOLED_BYTES_PER_THREAD;
use crate::engine::flash;
use crate::engine::health::Health;
use crate::engine::settings::Mode;
use crate::engine::stats::Stats;
use crate::export::nbd::handshake::ExportInfo;
use crate::export::peers::disk::{Cluster, Peering};
use crate::export::ublk::QUEUE_BYTES;
use crate::export::ublk::control::Driver;
use crate::host::cache_file::RingOpener;
use crate::host::guard::Guard;
use crate::host::process::reserve_heap;
use crate::lifecycle::{Lifecycle, Local};
use crate::policy::pins::{Pin, Pins};
use crate::policy::planner::{AdmissionRule, DiskId, PlannerConfig};
use crate::policy::tuner::Tuner;
use crate::runtime::executor::Runtime;
use crate::runtime::ring::{Ring, run_aside};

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
    /// The mode that it is in, and the one that is wanted. The worker writes them.
    pub modes: Mutex<[Mode; 2]>,
    pub admission: Mutex<AdmissionRule>,
    pub pins: Pins,
    pub peering: Option<Arc<Peering>>,
    pub stats: Arc<Stats>,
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
    /// For disks that do not bring their own.
    pub defaults: Mutex<CacheOptions>,
    pub read_only: bool,
    pub next_disk_id: AtomicU64,
    pub tuning: Tuning,
    pub guard: Guard,
    pub pins: Arc<[Pin]>,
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

    /// Tells the planner how many segments the absent disks leave.
    pub fn share_out(&self) {
        self.tuning.with(|models| {
            let (config, cache) = (models.planner.config(), self.lifecycle.cache());
            let segments = cache.as_ref().map_or(0, |it| it.available_segments());
            let segment_bytes = cache.map_or(config.segment_bytes, |it| it.layout.segment_bytes());
            models.planner.reconfigure(PlannerConfig { segments, segment_bytes, ..config })
        });
    }

    /// When dirty pages fill the memory, the kernel has none to give until the daemon has written
    /// them. So the daemon takes now what its requests, RAM tier and models will need.
    pub fn reserve_memory(&self, new_queues: u64) {
        if !self.makes_block_devices {
            return;
        }
        let (config, disks) = (self.tuning.with(|it| it.planner.config()), self.all_served());
        let filled_bytes: u64 = disks.iter().map(|disk| disk.stats.ram_bytes.get()).sum();
        let cache = self.lifecycle.cache();
        let flash_working_bytes = cache.as_ref().map_or(0, |_| flash::WORKING_BYTES);
        let working_bytes = QUEUE_BYTES + POOLED_BYTES_PER_THREAD as u64 + flash_working_bytes;
        reserve_heap(
            config.ram_bytes.saturating_sub(filled_bytes)
                + Tuner::memory_bytes(cache.map_or(0, |cache| cache.roster.extent().size_bytes))
                + working_bytes * (disks.len() as u64 + new_queues)
                + QUEUE_BYTES * new_queues,
        );
    }
}
