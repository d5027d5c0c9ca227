//! One run of the daemon: its start, its clients, its keeper and its stop.

use std::cell::{Cell, OnceCell, RefCell};
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::Result;
use fastrand::Rng;
use futures_util::future::{join_all, try_join_all, try_join3};

use super::site::{BAYS, Site};
use crate::engine::format::extent::Extent;
use crate::engine::format::layout::{Format, Layout, MIN_LOG_SEGMENTS};
use crate::engine::health::Fault;
use crate::engine::settings::{BackgroundFill, Mode, Settings};
use crate::lifecycle::Local;
use crate::lifecycle::cache::{Task, WantedCache};
use crate::lifecycle::decision::LogPlan;
use crate::lifecycle::export::{Export, Step};
use crate::lifecycle::hardware::work::Owner;
use crate::lifecycle::identity::Configured;
use crate::lifecycle::orders::Order;
use crate::lifecycle::request::AttachRequest;
use crate::lifecycle::start::Choices;
use crate::policy::plan::Policy;
use crate::policy::ram::{RamPolicy, SizeFilter};
use crate::runtime::executor::Runtime;
use crate::simulation::bays::{index_of, path_of};
use crate::simulation::block_device::{BlockDevice, Mounts};
use crate::simulation::clients::{Checked, Client};
use crate::simulation::drive::Drive;
use crate::simulation::mix::Mix;
use crate::simulation::rig::{Disk, equip};
use crate::simulation::world::pick;
use crate::units::{BLOCK_BYTES, MILLISECOND_NS, SECOND_NS};

/// Longer than any pause of the keeper or the cleaner.
const PATIENCE_NS: u64 = 2000 * SECOND_NS;

#[derive(Clone)]
pub struct Served {
    pub disk: Disk,
    device: Rc<BlockDevice>,
    settings: Settings,
}

pub struct Run {
    pub site: Rc<Site>,
    pub runtime: Rc<Runtime>,
    random: RefCell<Rng>,
    /// The executor's steps until the daemon dies.
    pub steps_left: Cell<u32>,
    pub local: OnceCell<Rc<Local<()>>>,
    /// By the drive's index.
    pub served: Vec<RefCell<Option<Served>>>,
    /// What the configuration is to say once the command that is under way is done.
    pub asked: RefCell<Option<Vec<usize>>>,
    /// A disk is missing, or is being detached or attached.
    pub lacks_disk: Cell<bool>,
    has_started: Cell<bool>,
}

impl Owner for Run {
    fn order_all(&self, order: Order) -> Step<'_, Result<()>> {
        let obey = move |disk: Disk| async move {
            if order.can_be_called_off() {
                return disk.obey(order).await;
            }
            let (answer, answered) = tokio::sync::oneshot::channel();
            self.runtime.spawn(async move { drop(answer.send(disk.obey(order).await)) });
            answered.await?
        };
        Box::pin(
            async move { join_all(self.disks().into_iter().map(obey)).await.into_iter().collect() },
        )
    }

    fn share_out(&self) {
        for Served { disk, settings, .. } in self.served.iter().filter_map(|it| it.borrow().clone())
        {
            disk.apply(Settings { quota_segments: self.share(), ..settings });
        }
    }

    fn check_memory(&self, _: &Layout, _: &Extent) -> Result<()> {
        Ok(())
    }
}

impl Run {
    pub fn new(site: &Rc<Site>, runtime: Rc<Runtime>, mut random: Rng) -> Rc<Self> {
        let most_steps: u32 = pick(&mut random, &[300, 700, 1500, 1500, 3000, 6000, 1 << 22]);
        let (local, asked, lacks_disk, has_started) = Default::default();
        Rc::new(Self {
            site: site.clone(),
            runtime,
            steps_left: Cell::new(random.u32(1..most_steps)),
            random: RefCell::new(random),
            served: site.rig.drives.iter().map(|_| RefCell::default()).collect(),
            local,
            asked,
            lacks_disk,
            has_started,
        })
    }

    pub fn random(&self) -> Rng {
        self.random.borrow_mut().fork()
    }

    pub fn one_in(&self, count: u32) -> bool {
        self.random().u32(..count) == 0
    }

    pub fn local(&self) -> &Rc<Local<()>> {
        self.local.get().expect("the daemon has started")
    }

    pub fn disks(&self) -> Vec<Disk> {
        self.served.iter().filter_map(|it| Some(it.borrow().as_ref()?.disk.clone())).collect()
    }

    /// The bays of the members that have every write.
    pub fn current(&self) -> Vec<usize> {
        let members = self.local().shared.cache().map(|cache| cache.roster.current());
        members.iter().flatten().map(|member| index_of(&member.path)).collect()
    }

    fn share(&self) -> u32 {
        let segments = self.local().shared.cache().map_or(0, |cache| cache.available_segments());
        (segments / self.served.len() as u32).max(MIN_LOG_SEGMENTS)
    }

    pub async fn attach(&self, index: usize) -> Checked {
        let (rig, mut random) = (&self.site.rig, self.random());
        let settings = Settings {
            mode: pick(
                &mut random,
                &[Mode::WriteBack, Mode::WriteBack, Mode::WriteBack, Mode::WriteThrough],
            ),
            ram_bytes: pick(&mut random, &[0, 0, 4, 32]) * BLOCK_BYTES,
            ram_policy: RamPolicy::Lru,
            ram_filter: SizeFilter::OPEN,
            background_fill: pick(&mut random, &[BackgroundFill::On, BackgroundFill::Off]),
            sleeping_dirty_ns: pick(&mut random, &[None, None, None, Some(100 * SECOND_NS)]),
            quota_segments: 0,
            index_bytes: u64::MAX,
            dirty_percent: pick(&mut random, &[50, 50, 90]),
            drain_bytes_per_second: None,
        };
        let (drive, policy) = (&rig.drives[index], pick(&mut random, &Policy::ALL));
        let device = Rc::new(BlockDevice {
            name: drive.name.borrow().clone(),
            drive: Some(drive.clone()),
            all_drives: rig.drives.clone(),
            runtime: self.runtime.clone(),
            is_wanted: true,
            mounts: Mounts::OnHost,
            fails_to_start: false,
            on_start: Cell::new(None),
            state: Default::default(),
        });
        let exports: Vec<Rc<dyn Export>> = vec![device.clone()];
        let request = AttachRequest { exports, ..rig.request(&self.runtime, drive, settings) };
        let equip = || equip(Settings { quota_segments: self.share(), ..settings }, policy);
        let served = |_: &_| drive.checker.borrow_mut().restart();
        let disk = self.local().attach(request, equip, served).await;
        let disk = disk.map_err(|error| format!("an attach failed: {error:#}"))?;
        if device.state.has_fenced.get() {
            return Err("a mounted filesystem was fenced".to_owned());
        }
        let has_dirty_data = disk.volume.health().has_dirty_data();
        self.site.count(|tally| {
            tally.warm_starts += u64::from(
                disk.log_plan == LogPlan::Keep && disk.volume.stats().cached_bytes.is_set(),
            );
            tally.dirty_starts += u64::from(has_dirty_data);
        });
        if random.bool() && drive.mounted.borrow().is_none() {
            device.mount();
        }
        self.served[index].replace(Some(Served { disk, device, settings }));
        self.share_out();
        Ok(())
    }

    /// Sometimes one that the cache does not have, as after a change of the configuration.
    fn configured_size(&self) -> Option<u64> {
        let site = &self.site;
        let configured = site.configured.borrow();
        let most_bytes =
            configured.iter().map(|&bay| site.ssd(bay).borrow().visible.len() as u64).min()?;
        let is_away = site.rig.bays.contents().bays.iter().any(|bay| bay.is_away);
        match site.is_blank.get() == [true; BAYS] {
            true => Some(site.layout.size_bytes),
            false => (site.victim.get().is_none() && !is_away && self.one_in(6))
                .then(|| self.random().u64(site.layout.size_bytes * 4 / 5..=most_bytes)),
        }
    }

    /// Returns false if the start has failed for a reason that the operator has then dealt with.
    async fn start(self: &Rc<Self>) -> Result<bool, String> {
        let (site, rig, configured) =
            (&self.site, &self.site.rig, self.site.configured.borrow().clone());
        let local = self.local.get_or_init(|| rig.daemon(&self.runtime, self.random().u64(..)));
        let missing = (self.served.len() > 1 && self.one_in(10)).then_some(0);
        self.lacks_disk.set(missing.is_some());
        let describe = |(index, drive): (usize, &Rc<Drive>)| {
            let Drive { name, identity, .. } = &**drive;
            let identity = (Some(index) != missing).then(|| identity.borrow().clone());
            Configured {
                name: name.borrow().clone(),
                has_kernel_name: false,
                identity,
                cache_at: None,
            }
        };
        let disks: Vec<Configured> = rig.drives.iter().enumerate().map(describe).collect();
        let paths = configured.iter().map(|&bay| path_of(bay)).collect();
        let wanted = WantedCache { paths, size_bytes: self.configured_size() };
        tracing::info!("starting with {wanted:?}");
        rig.bays.contents().pattern =
            Some(Layout { cache_id: self.random().u64(1..), ..site.layout });
        let (noted, cache_id) = (site.noted(), site.cache_id.take());
        configured.iter().for_each(|&bay| site.set_blank(bay, false));
        if !configured.is_empty() {
            let open = async {
                let planned = rig.find_cache(local, &wanted, disks.len()).await?;
                local.check_planned_cache(&planned, &disks, &Choices::new()).await?;
                local.adopt_cache(planned, Format::NEWEST, &disks).await
            };
            if let Err(error) = open.await {
                tracing::info!("the start failed: {error:#}");
                site.cache_id.set(cache_id);
                // A path that has never been a member's is taken for a mistake.
                let is_stranger =
                    |bay: &usize| noted.as_ref().is_none_or(|noted| !noted.contains(bay));
                let stranger = configured.iter().rposition(|it| {
                    is_stranger(it)
                        && error.to_string().starts_with(&*path_of(*it).to_string_lossy())
                });
                return match stranger.filter(|_| configured.len() > 1) {
                    _ if wanted.size_bytes.is_some() => Ok(false),
                    Some(place) => {
                        site.configured.borrow_mut().remove(place);
                        Ok(false)
                    }
                    None => Err(format!("the start failed: {error:#}")),
                };
            }
            let id = local.shared.cache().map(|cache| cache.layout.cache_id);
            site.cache_id.set(id);
            site.count(|tally| tally.degraded_starts += u64::from(local.shared.is_degraded()));
        }
        self.has_started.set(true);
        for index in (0..self.served.len()).filter(|&index| Some(index) != missing) {
            self.attach(index).await?;
        }
        local.report_absent(&[]).await;
        let this = self.clone();
        self.runtime.spawn(async move { this.local().keep_cache(&*this, || {}).await });
        Ok(true)
    }

    pub fn client(&self, index: usize, disk: &Disk) -> Client {
        let drive = self.site.rig.drives[index].clone();
        Client { drive, is_strict: true, ..Client::new(&self.site.rig, &disk.volume) }
    }

    async fn with_client(
        &self,
        index: usize,
        work: impl AsyncFnOnce(Client) -> Checked,
    ) -> Checked {
        let Some(Served { disk, device, .. }) = self.served[index].borrow().clone() else {
            return Ok(());
        };
        let work =
            async |_, size_bytes| work(Client { size_bytes, ..self.client(index, &disk) }).await;
        device.enter(work).await.unwrap_or(Ok(()))
    }

    async fn read_all(&self) -> Checked {
        let read = |index: usize| self.with_client(index, async |client| client.read_all().await);
        try_join_all((0..self.served.len()).map(read)).await.map(drop)
    }

    pub async fn eventually(&self, what: &str, is_done: impl Fn() -> bool) -> Checked {
        let deadline_ns = self.runtime.now_ns() + PATIENCE_NS;
        while !is_done() {
            if self.runtime.now_ns() > deadline_ns {
                return Err(format!("long after its cause has ended, {what}"));
            }
            self.runtime.sleep(SECOND_NS).await;
        }
        Ok(())
    }

    /// A cache that lacks a member comes to have no dirty data, and a mirror that is whole allows some.
    async fn check_modes(&self) -> Checked {
        let shared = &self.local().shared;
        let is_exposed = || shared.is_degraded() && !shared.rules.allows_write_back_without_mirror;
        let is_right = |disk: &Disk| match is_exposed() || shared.cache().is_none() {
            true => disk.mode() != Mode::WriteBack && !disk.volume.health().has_dirty_data(),
            false => disk.mode() == disk.wanted_mode(),
        };
        self.eventually("a disk is in the wrong mode", || self.disks().iter().all(is_right)).await
    }

    pub async fn play(self: Rc<Self>) -> Checked {
        if !self.start().await? {
            return Ok(());
        }
        if self.one_in(3) {
            self.read_all().await?;
        }
        let (indices, mix) = (0..self.served.len(), Mix::new(&mut self.random()));
        let streams = indices.clone().flat_map(|index| vec![index; self.random().usize(1..5)]);
        let requests = streams.map(async |index| {
            let mut random = self.random();
            for _ in 0..random.u8(..40) {
                self.site.count(|tally| tally.requests += 1);
                self.with_client(index, async |client| {
                    client.some_request(&mix, &mut random).await
                })
                .await?;
                self.runtime.sleep(random.u64(..5 * MILLISECOND_NS)).await;
            }
            Ok::<(), String>(())
        });
        try_join3(try_join_all(requests), self.change_hardware(), self.change_disks()).await?;
        self.read_all().await?;
        if self.one_in(3) {
            self.check_modes().await?;
            self.heal().await?;
        }
        if !self.one_in(3) {
            self.steps_left.update(|steps| steps.min(self.random().u32(1..100)));
        }
        self.local().shared.disks.begin_stop();
        let stop = async |index: usize| {
            let Some(Served { disk, .. }) = self.served[index].borrow().clone() else {
                return Ok(());
            };
            self.client(index, &disk).make_durable("a stop", disk.stop(|| false)).await
        };
        try_join_all(indices.map(stop)).await.map(drop)
    }

    /// Judges the run's end, and lets the operator settle on a configuration. Returns what the daemon
    /// was doing to its cache.
    pub fn end(&self, random: &mut Rng) -> Result<Option<Task>, String> {
        let (site, Some(local)) = (&self.site, self.local.get().filter(|_| self.has_started.get()))
        else {
            return Ok(None);
        };
        for disk in self.disks() {
            let faults = [
                Fault::CacheFailed,
                Fault::Halted,
                Fault::DataLost,
                Fault::DataUnreadable,
                Fault::FlushFailed,
            ];
            if let Some(fault) = faults.into_iter().find(|&it| disk.volume.health().has(it)) {
                return Err(format!("{fault:?}: {}", disk.volume.health().cache_problem()));
            }
        }
        self.served.iter().for_each(|served| drop(served.take()));
        let cache = local.shared.cache();
        site.cache_id.set(cache.as_ref().map(|cache| cache.layout.cache_id));
        let members = cache.iter().flat_map(|cache| cache.roster.members());
        let repaired_blocks: u64 = members.map(|it| it.0.bad_blocks.load(Relaxed)).sum();
        site.count(|tally| tally.repaired_blocks += repaired_blocks);
        // After a command that was cut short, the old configuration or the new one must do.
        let noted = site.noted().unwrap_or_else(|| self.current());
        let will_do = |bays: &Vec<usize>| match cache {
            Some(_) => {
                bays.iter().any(|&bay| noted.contains(&bay) && site.victim.get() != Some(bay))
            }
            None => bays.is_empty(),
        };
        let choices = [site.configured.borrow().clone()].into_iter().chain(self.asked.take());
        let chosen = random.choice(choices.filter(will_do).collect::<Vec<Vec<usize>>>());
        site.configured.replace(chosen.ok_or(format!("no sound member is among {noted:?}"))?);
        Ok(local.shared.cache_progress().map(|progress| progress.task))
    }
}
