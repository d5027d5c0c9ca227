//! A cache, its disks and a state folder, which outlive any number of daemons.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::{Arc, Weak};

use anyhow::Result;

use super::bays::{BayOpener, Bays, path_of};
use super::drive::Drive;
use super::state_folder::SimulatedFolder;
use crate::device::simulated::{Injected, Medium, SimulatedDevice};
use crate::device::watchdog::{OnTimeout, Watchdog};
use crate::engine::format::layout::Layout;
use crate::engine::settings::{Settings, StartLimits};
use crate::lifecycle::attached::AttachedDisk;
use crate::lifecycle::cache::WantedCache;
use crate::lifecycle::finding::{Needs, PlannedCache};
use crate::lifecycle::format::{Consent, DataHints, Survey};
use crate::lifecycle::identity::{Configured, follow_kernel_names};
use crate::lifecycle::markers::StateFolder;
use crate::lifecycle::request::{AttachRequest, DiskKind, Equipment};
use crate::lifecycle::start::{Choices, check_disks};
use crate::lifecycle::{COMPARISON_NS, Lifecycle, Local, Rules};
use crate::policy::endurance::Terms;
use crate::policy::plan::{Plan, Policy};
use crate::runtime::executor::Runtime;
use crate::units::{MILLISECOND_NS, SECOND_NS};

pub const CACHE_LATENCY_NS: u64 = MILLISECOND_NS / 5;

pub type Disk = Rc<AttachedDisk<()>>;

pub struct Rig {
    pub cache: Rc<RefCell<Medium>>,
    /// False while the daemon is started without `--cache`.
    pub has_cache: Cell<bool>,
    /// The SSDs in the other bays.
    pub more_caches: Vec<Rc<RefCell<Medium>>>,
    pub bays: Bays,
    /// What `open_cache` is given.
    pub wanted: RefCell<WantedCache>,
    pub keeps_doubtful_data: Cell<bool>,
    pub cache_faults: Rc<Injected>,
    pub drives: Vec<Rc<Drive>>,
    pub folder: Arc<SimulatedFolder>,
    pub boot: Cell<u64>,
    pub rules: Rules,
    starts: Cell<u64>,
}

pub fn equip(settings: Settings, policy: Policy) -> Equipment {
    let (plan, sink) = (Arc::new(Plan::fixed(policy)), Box::new(|_: &_| {}));
    Equipment { settings, plan, stats: Arc::default(), health: Arc::default(), sink }
}

impl Rig {
    pub fn new(cache: Medium, drives: Vec<Rc<Drive>>) -> Self {
        Self {
            cache_faults: cache.injected.clone(),
            cache: Rc::new(RefCell::new(cache)),
            has_cache: Cell::new(true),
            more_caches: Vec::new(),
            bays: Bays::default(),
            wanted: RefCell::new(WantedCache { paths: vec![path_of(0)], size_bytes: None }),
            keeps_doubtful_data: Cell::new(false),
            drives,
            folder: Arc::default(),
            boot: Cell::new(0),
            rules: Rules {
                comparison_ns: COMPARISON_NS,
                brief_comparison_ns: COMPARISON_NS,
                start_limits: StartLimits::QUICK,
                io_timeout_ns: 100_000 * SECOND_NS,
                allows_write_back_without_flush: false,
                allows_write_back_without_mirror: false,
            },
            starts: Cell::new(0),
        }
    }

    /// By the index of their bays.
    pub fn caches(&self) -> impl Iterator<Item = &Rc<RefCell<Medium>>> {
        [&self.cache].into_iter().chain(&self.more_caches)
    }

    pub fn media(&self) -> impl Iterator<Item = &Rc<RefCell<Medium>>> {
        self.caches().chain(self.drives.iter().map(|drive| &drive.medium))
    }

    /// By the version in either copy of the superblock.
    pub fn is_in_format_1(&self) -> bool {
        let cache = &self.cache.borrow().visible;
        [0, cache.len() - 4096]
            .iter()
            .any(|&at| cache[at + 8..at + 28] == *b"ringcache format\x01\0\0\0")
    }

    pub fn injected_faults(&self) -> u64 {
        let on_devices: u64 = self.media().map(|medium| medium.borrow().injected.total()).sum();
        on_devices + self.folder.contents().errors
    }

    pub fn cut_power(&self) {
        self.boot.update(|boot| boot + 1);
        self.folder.contents().overwritten.clear();
        self.media().for_each(|medium| medium.borrow_mut().cut_power());
        for drive in &self.drives {
            drive.mounted.take();
            drive.checker.borrow_mut().crash(true);
            drive.note(|it| {
                (it.disk_faults, it.doubts_flushes) =
                    (drive.medium.borrow().injected.total(), false)
            });
        }
    }

    pub fn cache_device(&self, runtime: &Rc<Runtime>) -> SimulatedDevice {
        SimulatedDevice { medium: self.cache.clone(), runtime: runtime.clone() }
    }

    /// Does what `ringcache format` does.
    pub async fn format(
        &self,
        runtime: &Rc<Runtime>,
        layout: Layout,
        consent: Consent,
    ) -> Result<()> {
        let device = self.cache_device(runtime);
        let mut survey = Survey::of(&device, "cache").await?;
        let records = survey.check_format(&device, consent, &DataHints::default()).await?;
        survey.format(&device, layout, records, true).await
    }

    /// A daemon that has no cache yet.
    pub fn daemon(&self, runtime: &Rc<Runtime>, seed: u64) -> Rc<Local<()>> {
        let boot_id = format!("{:036x}\n", self.boot.get()).into_bytes();
        let folder = StateFolder { store: self.folder.clone(), boot_id };
        for (bay, medium) in self.bays.contents().bays.iter_mut().zip(self.caches()) {
            (bay.capacity_bytes, bay.holder) = (medium.borrow().visible.len() as u64, Weak::new());
        }
        self.starts.update(|starts| starts + 1);
        let opener =
            BayOpener { media: self.caches().cloned().collect(), runtime: runtime.clone() };
        let lifecycle = Lifecycle::new(
            folder,
            Arc::new(self.bays.clone()),
            self.rules,
            seed ^ self.starts.get() << 32,
        );
        // These caches are tiny, and would have no endurance left for fill.
        lifecycle
            .endurance
            .set_terms(Terms { drive_writes_per_day: Some(1e6), ..Terms::default() });
        lifecycle.on_thread(runtime.clone(), opener)
    }

    pub async fn find_cache(
        &self,
        local: &Local<()>,
        wanted: &WantedCache,
        disks: usize,
    ) -> Result<PlannedCache> {
        let needs = Needs {
            disks,
            keeps_doubtful_data: self.keeps_doubtful_data.get(),
            check_memory: &|_, _| Ok(()),
        };
        local.find_cache(wanted, &needs).await
    }

    /// Does what a start does with its cache, and puts each of `disks` under its name. `layout` is
    /// for a cache that has yet to be made, and its id must be new each time.
    pub async fn open_cache(
        &self,
        local: &Local<()>,
        layout: Layout,
        disks: &mut Vec<Configured>,
        choices: &Choices,
    ) -> Result<()> {
        self.bays.contents().pattern = Some(layout);
        let wanted = self.wanted.borrow().clone();
        let planned = self.find_cache(local, &wanted, 1).await?;
        let records = planned.records();
        check_disks(&records, disks)?;
        let paths = follow_kernel_names(&records, disks).into_iter().zip(&*disks);
        let follow = |(path, disk): (usize, &Configured)| Configured {
            identity: disks[path].identity.clone(),
            ..disk.clone()
        };
        *disks = paths.map(follow).collect();
        local.check_planned_cache(&planned, disks, choices).await?;
        local.adopt_cache(planned, layout.format, disks).await
    }

    /// A daemon with its cache, if it is to have one, and no disk yet.
    pub async fn open(
        &self,
        runtime: &Rc<Runtime>,
        layout: Layout,
        disks: &mut Vec<Configured>,
        choices: &Choices,
    ) -> Result<Rc<Local<()>>> {
        let local = self.daemon(runtime, layout.cache_id);
        if self.has_cache.get() {
            self.open_cache(&local, layout, disks, choices).await?;
        }
        Ok(local)
    }

    /// With no export and no choice.
    pub fn request(
        &self,
        runtime: &Rc<Runtime>,
        drive: &Drive,
        settings: Settings,
    ) -> AttachRequest {
        AttachRequest {
            name: drive.name.borrow().clone(),
            identity: drive.identity.borrow().clone(),
            others: Vec::new(),
            device: Rc::new(SimulatedDevice {
                medium: drive.medium.clone(),
                runtime: runtime.clone(),
            }),
            watchdog: Watchdog::new(runtime, self.rules.io_timeout_ns, OnTimeout::Wait),
            kind: DiskKind::Local,
            cache_at: None,
            mode: settings.mode,
            choice: None,
            exports: Vec::new(),
        }
    }

    /// Starts a daemon with the first drive alone.
    pub async fn start(
        &self,
        runtime: &Rc<Runtime>,
        layout: Layout,
        settings: Settings,
        policy: Policy,
    ) -> Result<Disk> {
        let request = self.request(runtime, &self.drives[0], settings);
        let (name, identity) = (request.name.clone(), Some(request.identity.clone()));
        let mut disks = vec![Configured { name, has_kernel_name: false, identity, cache_at: None }];
        let local = self.open(runtime, layout, &mut disks, &Choices::new()).await?;
        local.attach(request, || equip(settings, policy), |_| ()).await
    }
}
