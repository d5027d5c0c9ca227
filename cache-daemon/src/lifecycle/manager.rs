//! What all of a daemon's disks share, and one thread's way to it.

use std::rc::Rc;
use std::sync::{Arc, Mutex};

use anyhow::{Result, ensure};

use super::cache::SharedCache;
use super::identity::Identity;
use super::markers::{Markers, StateFolder};
use super::state::DiskTable;
use crate::device::Device;
use crate::engine::format::pool::SharedDevice;
use crate::engine::format::record::Generation;
use crate::engine::settings::Mode;
use crate::runtime::executor::Runtime;
use crate::runtime::locked;
use crate::units::SECOND_NS;

pub const COMPARISON_NS: u64 = 2 * SECOND_NS;

/// `S` is the owner's handle on a disk that is served.
pub struct Lifecycle<S> {
    pub disks: DiskTable<S>,
    pub cache: Option<SharedCache>,
    pub(super) folder: StateFolder,
    /// How long an attach compares clean blocks with the disk. The rest follows while it serves.
    pub(super) comparison_ns: u64,
    random: Mutex<fastrand::Rng>,
}

impl<S> Lifecycle<S> {
    /// `seed` must differ from that of every other start, since ids follow from it.
    pub fn new(
        cache: Option<SharedCache>,
        folder: StateFolder,
        comparison_ns: u64,
        seed: u64,
    ) -> Arc<Self> {
        let random = Mutex::new(fastrand::Rng::with_seed(seed));
        Arc::new(Self { disks: DiskTable::default(), cache, folder, comparison_ns, random })
    }

    pub fn check_mode(&self, mode: Mode) -> Result<()> {
        let is_possible = mode != Mode::WriteBack || self.cache.is_some();
        ensure!(is_possible, "write-back needs flash; restart with --cache");
        Ok(())
    }

    /// `cache` is the cache device, as the calling thread reaches it.
    pub fn on_thread(
        self: &Arc<Self>,
        runtime: Rc<Runtime>,
        cache: Option<Rc<dyn Device>>,
    ) -> Rc<Local<S>> {
        let cache_device = cache.zip(self.cache.as_ref()).map(|(device, cache)| {
            let (pool, runtime) = (cache.pool.clone(), runtime.clone());
            Rc::new(SharedDevice { device, pool, runtime }) as Rc<dyn Device>
        });
        Rc::new(Local { shared: self.clone(), runtime, cache_device })
    }
}

/// The life cycle on one thread.
pub struct Local<S> {
    pub shared: Arc<Lifecycle<S>>,
    pub(super) runtime: Rc<Runtime>,
    cache_device: Option<Rc<dyn Device>>,
}

impl<S> Local<S> {
    pub(super) fn cache(&self) -> Option<(&SharedCache, &Rc<dyn Device>)> {
        self.shared.cache.as_ref().zip(self.cache_device.as_ref())
    }

    pub(super) async fn markers(&self, name: &str, identity: &Identity) -> Markers {
        Markers::read(&self.shared.folder, &self.runtime, name, identity).await
    }

    /// Never 0, which stands for none.
    pub(super) fn random_id(&self) -> u64 {
        locked(&self.shared.random).u64(1..)
    }

    pub(super) fn generation_after(&self, number: u64) -> Generation {
        Generation { number: number.saturating_add(1), id: self.random_id() }
    }
}
