//! What all of a daemon's disks share, and one thread's way to it.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::{Arc, Mutex, OnceLock};

use anyhow::{Result, ensure};

use super::cache::SharedCache;
use super::identity::{Configured, Identity};
use super::markers::{Markers, StateFolder};
use super::state::DiskTable;
use crate::device::Device;
use crate::device::retry::Retrying;
use crate::device::watchdog::{LateChanges, OnTimeout, Watchdog};
use crate::engine::format::pool::SharedDevice;
use crate::engine::format::record::Generation;
use crate::engine::settings::Mode;
use crate::runtime::executor::Runtime;
use crate::runtime::locked;
use crate::units::SECOND_NS;

pub const COMPARISON_NS: u64 = 2 * SECOND_NS;

#[derive(Clone, Copy)]
pub struct Rules {
    /// How long an attach compares clean blocks with the disk. The rest follows while it serves.
    pub comparison_ns: u64,
    pub io_timeout_ns: u64,
    pub allows_write_back_without_flush: bool,
}

/// `S` is the owner's handle on a disk that is served.
pub struct Lifecycle<S> {
    pub disks: DiskTable<S>,
    cache: OnceLock<Arc<SharedCache>>,
    /// Why the cache that was asked for is not there.
    missing_cache: Mutex<Option<String>>,
    pub folder: StateFolder,
    pub rules: Rules,
    random: Mutex<fastrand::Rng>,
}

impl<S> Lifecycle<S> {
    /// It has no cache yet. `seed` must differ from that of every other start, since ids follow from it.
    pub fn new(folder: StateFolder, rules: Rules, seed: u64) -> Arc<Self> {
        let (disks, cache, missing_cache) = Default::default();
        let random = Mutex::new(fastrand::Rng::with_seed(seed));
        Arc::new(Self { disks, cache, missing_cache, folder, rules, random })
    }

    pub fn cache(&self) -> Option<&SharedCache> {
        self.cache.get().map(Arc::as_ref)
    }

    pub fn missing_cache(&self) -> Option<String> {
        locked(&self.missing_cache).clone().filter(|_| self.cache().is_none())
    }

    /// Complete disks are served without the cache until it is adopted.
    pub fn miss_cache(&self, problem: String) {
        if locked(&self.missing_cache).replace(problem.clone()).as_ref() != Some(&problem) {
            tracing::error!("{problem}; complete disks are served without it until it is back");
        }
    }

    pub(super) fn expects_cache(&self) -> bool {
        locked(&self.missing_cache).is_some() || self.cache().is_some()
    }

    pub fn check_mode(&self, mode: Mode) -> Result<()> {
        let is_possible = mode != Mode::WriteBack || self.expects_cache();
        ensure!(is_possible, "write-back needs flash; restart with --cache");
        Ok(())
    }

    pub(super) fn check_mode_of(&self, name: &str, disk: &dyn Device, mode: Mode) -> Result<()> {
        let is_allowed = disk.can_flush() || self.rules.allows_write_back_without_flush;
        ensure!(
            mode != Mode::WriteBack || is_allowed,
            "{name} offers no flush, so the cache would let go of dirty data that its server can \
             still lose; use another mode, or accept that with --allow-write-back-without-flush"
        );
        self.check_mode(mode)
    }

    /// `open_cache` gives the cache device, once there is one, as the calling thread reaches it.
    pub fn on_thread(
        self: &Arc<Self>,
        runtime: Rc<Runtime>,
        open_cache: impl Fn() -> Option<Rc<dyn Device>> + 'static,
    ) -> Rc<Local<S>> {
        let watchdog = Watchdog::new(&runtime, self.rules.io_timeout_ns, OnTimeout::Fail);
        let (open_cache, view) = (Rc::new(open_cache), RefCell::default());
        Local { shared: self.clone(), runtime, open_cache, watchdog, view }.fork()
    }
}

/// The cache as one disk, or one step, uses it.
#[derive(Clone)]
pub(super) struct CacheView {
    pub cache: Arc<SharedCache>,
    /// It tries each operation once.
    pub device: Rc<dyn Device>,
    retrying: Rc<dyn Device>,
}

/// The life cycle on one thread.
pub struct Local<S> {
    pub shared: Arc<Lifecycle<S>>,
    pub(super) runtime: Rc<Runtime>,
    open_cache: Rc<dyn Fn() -> Option<Rc<dyn Device>>>,
    /// The cache's.
    watchdog: Rc<Watchdog>,
    /// It changes only between steps, so that each sees one cache or none throughout.
    view: RefCell<Option<CacheView>>,
}

impl<S> Local<S> {
    /// One for a step or a disk of its own, with the cache if that is there by now.
    pub(super) fn fork(&self) -> Rc<Self> {
        let local = self.without_cache();
        local.renew_view();
        local
    }

    pub(super) fn without_cache(&self) -> Rc<Self> {
        Rc::new(Self {
            shared: self.shared.clone(),
            runtime: self.runtime.clone(),
            open_cache: self.open_cache.clone(),
            watchdog: self.watchdog.clone(),
            view: RefCell::default(),
        })
    }

    /// Its owner keeps this for as long as the thread's operations can take effect.
    pub fn late_changes(&self) -> LateChanges {
        self.watchdog.late_changes.clone()
    }

    /// Earlier failures of the cache's flushes count no more, so nothing unflushed may rest on it.
    pub(super) fn renew_view(&self) {
        self.view.replace(self.shared.cache.get().and_then(|cache| self.view_of(cache)));
    }

    fn view_of(&self, cache: &Arc<SharedCache>) -> Option<CacheView> {
        cache.pool.follow(&self.watchdog.late_changes);
        let watched = self.watchdog.wrap((self.open_cache)()?);
        let device: Rc<dyn Device> =
            Rc::new(SharedDevice::new(watched, &cache.pool, &self.runtime));
        let retrying = Rc::new(Retrying::new(device.clone(), &self.runtime));
        Some(CacheView { cache: cache.clone(), device, retrying })
    }

    pub(super) fn view(&self) -> Option<CacheView> {
        self.view.borrow().clone()
    }

    pub(super) fn cache(&self) -> Option<(Arc<SharedCache>, Rc<dyn Device>)> {
        self.view().map(|view| (view.cache, view.retrying))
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

impl<S: Clone> Local<S> {
    /// Makes a cache the daemon's, at the start or when it appears. Disks that are served take it up.
    pub async fn adopt_cache(&self, cache: SharedCache, disks: &[Configured]) -> Result<()> {
        let (cache, local) = (Arc::new(cache), self.without_cache());
        local.view.replace(self.view_of(&cache));
        local.take_stock(disks).await?;
        ensure!(self.shared.cache.set(cache).is_ok(), "the daemon has a cache already");
        Ok(())
    }
}
