//! One seed's story: some devices, some faults, and many lives of the daemon.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use fastrand::Rng;
use futures_util::future::{try_join, try_join_all};

use super::checker::{Checker, SECTOR};
use super::clients::{Checked, Client};
use super::rig::{CACHE_LATENCY_NS, Rig, StartError, new_disk};
use crate::device::simulated::{Faults, Medium};
use crate::engine::format::layout::{Layout, MIN_LOG_SEGMENTS};
use crate::engine::format::superblock;
use crate::engine::health::Fault;
use crate::engine::settings::{Mode, Settings};
use crate::policy::plan::{Plan, Policy};
use crate::policy::ram::{RamPolicy, SizeFilter};
use crate::runtime::executor::Runtime;
use crate::runtime::virtual_time::VirtualExecutor;
use crate::units::{BLOCK_BYTES, MILLISECOND_NS, SECOND_NS};

const LIVES: u32 = 60;
/// A life that is not cut short and takes longer than this has hung.
const MAX_LIFE_NS: u64 = 3600 * SECOND_NS;

/// What a run has been through.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub power_cuts: u64,
    pub kills: u64,
    pub requests: u64,
    pub warm_starts: u64,
    pub dirty_starts: u64,
    pub refusals: u64,
    pub failed_caches: u64,
    pub checksum_errors: u64,
    pub reinserted_bytes: u64,
    pub cleaned_bytes: u64,
}

struct Scenario {
    rig: Rig,
    checkers: Vec<Rc<RefCell<Checker>>>,
    layout: Layout,
    writes_back: bool,
    cache_rots: bool,
    cache_is_faulty: bool,
    disks_are_faulty: bool,
    /// A format has begun, and has to be finished before the cache is used.
    must_format: Cell<bool>,
    is_over: Cell<bool>,
    tally: Cell<Tally>,
}

fn pick<T: Copy>(random: &mut Rng, options: &[T]) -> T {
    options[random.usize(..options.len())]
}

fn errors(random: &mut Rng) -> Faults {
    Faults {
        error_chance: pick(random, &[0.0, 0.002, 0.05]),
        flush_error_chance: pick(random, &[0.0, 0.002, 0.03]),
        death_chance: pick(random, &[0.0, 0.0005, 0.003]),
        dies_read_only: random.bool(),
        ..Faults::default()
    }
}

/// A lost write of one copy is detected only through the other, so writes go astray on one side.
fn rot(random: &mut Rng, layout: &Layout) -> Faults {
    let data = layout.slot_offset(0)..layout.slot_offset(0) + layout.data_bytes();
    let (rotting, misdirect_chance) = match random.u8(..3) {
        0 => (0..data.end, 0.01),
        1 => (data.start..layout.size_bytes, 0.01),
        _ => (0..layout.size_bytes, 0.0),
    };
    Faults {
        flip_chance: pick(random, &[0.01, 0.2]),
        misdirect_chance,
        rotting,
        ..Faults::default()
    }
}

impl Scenario {
    fn new(random: &mut Rng) -> Self {
        let disk_count: u64 = pick(random, &[1, 1, 2]);
        let (slots, entries) =
            pick(random, &[(2, 36), (4, 36), (8, 72), (16, 36), (32, 36), (64, 324)]);
        let segments = disk_count * random.u64(5..if slots > 16 { 7 } else { 12 }) + 1;
        let pages = segments * (u64::from(slots) + 4) + 8 + u64::from(slots);
        let layout = Layout::with_segments(0, pages * BLOCK_BYTES, slots, entries);
        let blank: Vec<u8> = vec![0; layout.size_bytes as usize];
        let mut cache =
            Medium::new(blank, pick(random, &[512, 4096]), CACHE_LATENCY_NS, random.u64(..));
        let (cache_rots, cache_fails) = (random.u8(..4) == 0, random.u8(..4) == 0);
        let disks_are_faulty = random.u8(..4) == 0;
        if cache_fails {
            cache.faults = errors(random);
        }
        if cache_rots {
            let Faults { flip_chance, misdirect_chance, rotting, .. } = rot(random, &layout);
            cache.faults = Faults { flip_chance, misdirect_chance, rotting, ..cache.faults };
        }
        let disk = |salt: u64| {
            let sector_bytes: u64 = pick(random, &[512, 512, 4096]);
            let size_bytes =
                random.u64(16 * BLOCK_BYTES..128 * BLOCK_BYTES) / sector_bytes * sector_bytes;
            let mut disk = new_disk(salt, size_bytes as usize, sector_bytes, random.u64(..));
            disk.discards_work = random.u8(..4) > 0;
            disk.faults = if disks_are_faulty { errors(random) } else { Faults::default() };
            disk
        };
        let disks: Vec<Medium> = (0..disk_count).map(disk).collect();
        let checker =
            |(salt, disk): (u64, &Medium)| Checker::new(salt, disk.visible.len() / SECTOR);
        Self {
            checkers: (0..).zip(&disks).map(checker).map(RefCell::new).map(Rc::new).collect(),
            rig: Rig::new(cache, disks),
            layout,
            writes_back: random.u8(..3) > 0,
            cache_rots,
            cache_is_faulty: cache_rots || cache_fails,
            disks_are_faulty,
            must_format: Cell::new(true),
            is_over: Cell::new(false),
            tally: Cell::default(),
        }
    }

    fn count(&self, add: impl FnOnce(&mut Tally)) {
        let mut tally = self.tally.get();
        add(&mut tally);
        self.tally.set(tally);
    }

    fn settings(&self, random: &mut Rng) -> Settings {
        let share = self.layout.segments / self.checkers.len() as u32;
        let others = [Mode::WriteThrough, Mode::WriteThrough, Mode::WriteAround, Mode::PassThrough];
        Settings {
            mode: if self.writes_back && random.u8(..4) > 0 {
                Mode::WriteBack
            } else {
                pick(random, &others)
            },
            ram_bytes: pick(random, &[0, 0, 4, 32]) * BLOCK_BYTES,
            ram_policy: pick(&mut random.clone(), <RamPolicy as clap::ValueEnum>::value_variants()),
            ram_filter: SizeFilter::OPEN,
            quota_segments: if random.bool() {
                share
            } else {
                random.u32(MIN_LOG_SEGMENTS..=share)
            },
            dirty_percent: pick(random, &[5, 50, 90]),
            drain_bytes_per_second: pick(random, &[None, None, None, Some(1 << 20)]),
        }
    }

    async fn start(
        &self,
        runtime: &Rc<Runtime>,
        random: &mut Rng,
    ) -> Result<Option<Vec<Client>>, String> {
        let layout = Layout { cache_id: random.u64(..), ..self.layout };
        // In the other modes the cache may be destroyed at any moment.
        if self.must_format.get() || !self.writes_back && random.u8(..30) == 0 {
            self.must_format.set(self.must_format.get() || self.cache_is_faulty);
            if superblock::format(&self.rig.cache_device(runtime), &layout).await.is_err() {
                return Ok(None);
            }
            self.must_format.set(false);
        }
        let started = self
            .rig
            .start(runtime, layout, self.settings(random), pick(random, &Policy::ALL))
            .await;
        let volumes = match started {
            Ok(volumes) => volumes,
            Err(StartError::Device) if self.cache_is_faulty || self.disks_are_faulty => {
                return Ok(None);
            }
            Err(StartError::Refused(reason))
                if self.cache_rots || self.cache_is_faulty && self.writes_back =>
            {
                tracing::info!("refused: {reason}");
                self.count(|tally| tally.refusals += 1);
                self.must_format.set(true);
                self.is_over.set(self.writes_back);
                return Ok(None);
            }
            Err(error) => return Err(format!("the start failed without cause: {error:?}")),
        };
        let may_fail = self.disks_are_faulty || self.cache_is_faulty && self.writes_back;
        let mut clients: Vec<Client> = Vec::new();
        for ((volume, disk), checker) in
            volumes.into_iter().zip(&self.rig.disks).zip(&self.checkers)
        {
            self.count(|tally| {
                tally.warm_starts += u64::from(volume.stats().cached_bytes.is_set())
            });
            self.count(|tally| {
                tally.dirty_starts += u64::from(volume.stats().dirty_bytes.is_set())
            });
            checker.borrow_mut().restart();
            clients.push(Client { volume, disk: disk.clone(), checker: checker.clone(), may_fail });
        }
        Ok(Some(clients))
    }

    async fn life(self: Rc<Self>, runtime: Rc<Runtime>, mut random: Rng) -> Checked {
        let Some(clients) = self.start(&runtime, &mut random).await? else { return Ok(()) };
        if random.u8(..3) == 0 {
            try_join_all(clients.iter().map(Client::read_all)).await?;
        }
        let mut streams: Vec<(&Client, Rng)> = Vec::new();
        for client in &clients {
            streams.extend((0..random.u8(1..6)).map(|_| (client, random.fork())));
        }
        let requests = streams.into_iter().map(async |(client, mut random)| {
            for _ in 0..random.u8(..40) {
                client.some_request(&mut random).await?;
                self.count(|tally| tally.requests += 1);
            }
            Ok::<(), String>(())
        });
        let operator = async {
            while random.bool() {
                runtime.sleep(random.u64(..100 * MILLISECOND_NS)).await;
                let volume = &clients[random.usize(..clients.len())].volume;
                volume.apply(self.settings(&mut random));
                volume.set_plan(Arc::new(Plan::fixed(pick(&mut random, &Policy::ALL))));
            }
            Ok(())
        };
        try_join(try_join_all(requests), operator).await?;
        try_join_all(clients.iter().map(Client::read_all)).await?;
        try_join_all(clients.iter().map(Client::close)).await.map(drop)
    }

    /// Lets the daemon live until a power cut, a kill or a clean stop.
    fn live_and_die(self: &Rc<Self>, random: &mut Rng) -> Checked {
        let mut executor = VirtualExecutor::default();
        let runtime = executor.runtime();
        let mut steps_left: u32 = pick(random, &[100, 300, 300, 600, 600, 2000, 1 << 24]);
        steps_left = random.u32(1..steps_left);
        let ended = executor.run_while(self.clone().life(runtime.clone(), random.fork()), || {
            steps_left -= 1;
            steps_left > 0 && runtime.now_ns() < MAX_LIFE_NS
        });
        if self.rig.stats.borrow().iter().any(|(_, health)| health.has(Fault::Halted)) {
            return Err("an invariant of the log is broken".to_owned());
        }
        if ended.transpose()?.is_none() && steps_left > 0 {
            return Err("the engine has hung".to_owned());
        }
        for (stats, health) in self.rig.stats.take() {
            // Dropping the cache would hide the very fault that a start found.
            if stats.changed_while_down.is_set() {
                return Err("a trusted clean block differs from the disk".to_owned());
            }
            if stats.cold_starts.is_set() && !self.cache_is_faulty {
                return Err("a sound cache was dropped".to_owned());
            }
            self.count(|tally| {
                tally.failed_caches += u64::from(health.has(Fault::CacheFailed));
                tally.checksum_errors += stats.checksum_errors.get();
                tally.reinserted_bytes += stats.reinserted_bytes.get();
                tally.cleaned_bytes += stats.cleaned_bytes.get();
            });
        }
        // What a device has lost while claiming otherwise, no later daemon can know.
        let is_power_cut =
            random.u8(..4) > 0 || self.rig.media().any(|it| it.borrow().has_doomed_writes());
        self.count(|tally| if is_power_cut { tally.power_cuts += 1 } else { tally.kills += 1 });
        for medium in self.rig.media() {
            medium.borrow_mut().is_dead = false;
            if is_power_cut {
                medium.borrow_mut().cut_power();
            }
        }
        // Unflushed data that rots before a kill looks like a write that never finished.
        let loses_unflushed = is_power_cut || self.cache_rots && self.writes_back;
        self.checkers.iter().for_each(|checker| checker.borrow_mut().crash(loses_unflushed));
        Ok(())
    }
}

/// Plays one seed's scenario and adds it to `tally`. An error describes a broken promise.
pub fn simulate(seed: u64, tally: &mut Tally) -> Result<(), String> {
    let mut random = Rng::with_seed(seed);
    let scenario = Rc::new(Scenario::new(&mut random));
    scenario.tally.set(*tally);
    for life in (0..LIVES).take_while(|_| !scenario.is_over.get()) {
        scenario.live_and_die(&mut random).map_err(|error| {
            let Scenario { layout, writes_back, rig, .. } = &*scenario;
            let faults: Vec<Faults> = rig.media().map(|medium| medium.borrow().faults.clone()).collect();
            format!("seed {seed}, life {life}: {error}\n{layout:?}, write-back: {writes_back}\n{faults:?}")
        })?;
    }
    *tally = scenario.tally.get();
    Ok(())
}
