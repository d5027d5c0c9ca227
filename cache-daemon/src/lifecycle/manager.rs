//! What all of a daemon's disks share, and one thread's way to it.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::{Arc, Mutex};

use anyhow::{Result, ensure};

use super::cache::{Progress, SharedCache, WantedCache};
use super::files::{CacheAccess, CacheFiles};
use super::identity::Identity;
use super::markers::{Markers, StateFolder};
use super::state::DiskTable;
use crate::device::Device;
use crate::device::retry::Retrying;
use crate::engine::format::record::Generation;
use crate::engine::members::mirror::Mirror;
use crate::engine::members::reach::{Opener, Reach};
use crate::engine::settings::Mode;
use crate::engine::settings::StartLimits;
use crate::engine::working::WorkingMemory;
use crate::policy::endurance::{Account, Endurance};
use crate::runtime::executor::Runtime;
use crate::runtime::locked;
use crate::units::SECOND_NS;

pub const COMPARISON_NS: u64 = 2 * SECOND_NS;
pub const BRIEF_COMPARISON_NS: u64 = SECOND_NS / 20;

#[derive(Clone, Copy)]
pub struct Rules {
    /// How long an attach compares clean blocks with the disk. The rest follows while it serves.
    pub comparison_ns: u64,
    /// The same for a large log with nothing dirty and no survivor, where the verdict can wait.
    pub brief_comparison_ns: u64,
    pub start_limits: StartLimits,
    pub io_timeout_ns: u64,
    pub allows_write_back_without_flush: bool,
    pub allows_write_back_without_mirror: bool,
}

#[derive(Default)]
struct CacheState {
    wanted: WantedCache,
    adopted: Option<Arc<SharedCache>>,
    /// Why the cache that is wanted is not there.
    problem: Option<String>,
}

#[derive(Default)]
pub(super) struct CacheChanges {
    pub is_under_way: bool,
    /// The operator's change is under way, or waits for the keeper's to end.
    pub has_command: bool,
    pub progress: Option<Progress>,
}

/// `S` is the owner's handle on a disk that is served.
pub struct Lifecycle<S> {
    pub disks: DiskTable<S>,
    cache: Mutex<CacheState>,
    pub(super) cache_changes: Mutex<CacheChanges>,
    pub folder: StateFolder,
    files: Arc<dyn CacheFiles>,
    pub rules: Rules,
    pub(super) memory: Arc<WorkingMemory>,
    pub endurance: Arc<Endurance>,
    /// The cache whose account `endurance` has, and what its note says.
    pub(super) noted_account: Mutex<Option<(u64, Account)>>,
    random: Mutex<fastrand::Rng>,
}

impl<S> Lifecycle<S> {
    /// It has no cache yet. `seed` must differ from that of every other start, since ids follow from it.
    pub fn new(
        folder: StateFolder,
        files: Arc<dyn CacheFiles>,
        rules: Rules,
        seed: u64,
    ) -> Arc<Self> {
        let (disks, cache, cache_changes, memory, endurance, noted_account) = Default::default();
        let random = Mutex::new(fastrand::Rng::with_seed(seed));
        Arc::new(Self {
            disks,
            cache,
            cache_changes,
            folder,
            files,
            rules,
            memory,
            endurance,
            noted_account,
            random,
        })
    }

    pub fn cache(&self) -> Option<Arc<SharedCache>> {
        locked(&self.cache).adopted.clone()
    }

    pub fn wanted_cache(&self) -> WantedCache {
        locked(&self.cache).wanted.clone()
    }

    pub fn change_wanted_cache(&self, change: impl FnOnce(&mut WantedCache)) {
        change(&mut locked(&self.cache).wanted);
    }

    pub(super) fn set_cache(&self, cache: Arc<SharedCache>, wanted: WantedCache) -> Result<()> {
        let mut state = locked(&self.cache);
        ensure!(state.adopted.is_none(), "the daemon has a cache already");
        *state = CacheState { wanted, adopted: Some(cache), problem: None };
        Ok(())
    }

    pub(super) fn forget_cache(&self) {
        *locked(&self.cache) = CacheState::default();
    }

    pub fn cache_progress(&self) -> Option<Progress> {
        locked(&self.cache_changes).progress
    }

    pub fn missing_cache(&self) -> Option<String> {
        locked(&self.cache).problem.clone()
    }

    /// Complete disks are served without the cache until it is adopted.
    pub fn miss_cache(&self, problem: String) {
        if locked(&self.cache).problem.replace(problem.clone()).as_ref() != Some(&problem) {
            tracing::error!("{problem}; complete disks are served without it until it is back");
        }
    }

    pub(super) fn expects_cache(&self) -> bool {
        let state = locked(&self.cache);
        state.problem.is_some() || state.adopted.as_ref().is_some_and(|cache| !cache.is_leaving())
    }

    /// Whether the cache has one member that has every write, and is to have two.
    pub fn is_degraded(&self) -> bool {
        let is_mirrored = self.wanted_cache().paths.len() > 1;
        is_mirrored && self.cache().is_some_and(|cache| cache.roster.current().len() < 2)
    }

    /// Dirty data must not gather on a cache that is leaving, nor on one member of two.
    pub fn possible_mode(&self, wanted: Mode) -> Mode {
        let is_exposed = self.is_degraded() && !self.rules.allows_write_back_without_mirror;
        match wanted {
            Mode::WriteBack if is_exposed || !self.expects_cache() => Mode::WriteThrough,
            mode => mode,
        }
    }

    pub fn check_mode(&self, mode: Mode) -> Result<()> {
        let is_possible = mode != Mode::WriteBack || self.expects_cache();
        ensure!(is_possible, "write-back needs flash; add some with: ringcache set --cache PATH");
        Ok(())
    }

    pub(super) fn check_mode_of(&self, name: &str, disk: &dyn Device, mode: Mode) -> Result<()> {
        let is_allowed = disk.can_flush() || self.rules.allows_write_back_without_flush;
        ensure!(
            mode != Mode::WriteBack || is_allowed,
            "{name} offers no flush, so the cache would let go of dirty data that its server can \
             still lose; use another mode, or accept that with --allow-write-back-without-flush"
        );
        Ok(())
    }

    pub fn on_thread(
        self: &Arc<Self>,
        runtime: Rc<Runtime>,
        opener: impl Opener + 'static,
    ) -> Rc<Local<S>> {
        let reach = Reach::new(&runtime, self.rules.io_timeout_ns, opener);
        let access = CacheAccess {
            reach,
            files: self.files.clone(),
            scanned_segments: self.rules.start_limits.scanned_segments,
        };
        Rc::new(Local { shared: self.clone(), runtime, access, view: RefCell::default() })
    }
}

/// The cache as one disk, or one step, uses it.
#[derive(Clone)]
pub(super) struct CacheView {
    pub cache: Arc<SharedCache>,
    pub mirror: Mirror,
    /// The same. Where it has one member, it tries each operation once.
    pub device: Rc<dyn Device>,
    retrying: Rc<dyn Device>,
}

/// The life cycle on one thread.
pub struct Local<S> {
    pub shared: Arc<Lifecycle<S>>,
    pub(super) runtime: Rc<Runtime>,
    pub access: CacheAccess,
    /// It changes only between steps, so that each sees one cache or none throughout.
    view: RefCell<Option<CacheView>>,
}

impl<S> Local<S> {
    /// One for a step or a disk of its own, with the cache if that is there by now.
    pub(super) fn fork(&self) -> Rc<Self> {
        let cache = self.shared.cache().filter(|cache| !cache.is_leaving());
        cache.map_or_else(|| self.without_cache(), |cache| self.with_cache(&cache))
    }

    pub(super) fn without_cache(&self) -> Rc<Self> {
        let (shared, runtime, access) =
            (self.shared.clone(), self.runtime.clone(), self.access.clone());
        Rc::new(Self { shared, runtime, access, view: RefCell::default() })
    }

    pub(super) fn with_cache(&self, cache: &Arc<SharedCache>) -> Rc<Self> {
        let local = self.without_cache();
        local.view.replace(Some(self.view_of(cache)));
        local
    }

    /// Earlier failures of the cache's flushes count no more, so nothing unflushed may rest on it.
    /// A disk keeps a cache that is leaving until it has been told to drop it, and takes up none.
    pub(super) fn renew_view(&self) {
        let cache = self
            .view()
            .map(|view| view.cache)
            .or(self.shared.cache().filter(|it| !it.is_leaving()));
        self.view.replace(cache.map(|cache| self.view_of(&cache)));
    }

    pub(super) fn drop_view(&self) {
        self.view.take();
    }

    fn view_of(&self, cache: &Arc<SharedCache>) -> CacheView {
        let mirror = Mirror::new(&cache.roster, &self.access.reach);
        let device: Rc<dyn Device> = Rc::new(mirror.clone());
        let retrying = Rc::new(Retrying::new(device.clone(), &self.runtime));
        CacheView { cache: cache.clone(), mirror, device, retrying }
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
