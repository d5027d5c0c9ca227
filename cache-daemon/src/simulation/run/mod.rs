//! One run of the daemon, with its clients and an operator who gives it commands.

mod progress;
mod start;

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use anyhow::Result;
use fastrand::Rng;
use futures_util::future::{try_join, try_join_all};

use super::block_device::{BlockDevice, Mounts};
use super::clients::{Checked, Client};
use super::drive::{Drive, Meddled};
use super::meddling::shelve;
use super::mix::Mix;
use super::rig::{Disk, equip};
use super::world::{World, pick};
use crate::device::simulated::Medium;
use crate::device::watchdog::Watchdog;
use crate::engine::health::Fault;
use crate::engine::settings::Mode;
use crate::engine::volume::Volume;
use crate::lifecycle::Local;
use crate::lifecycle::decision::{DirtyChoice, LogPlan, Refusal};
use crate::lifecycle::detach::Leave;
use crate::lifecycle::export::Export;
use crate::lifecycle::identity::Identity;
use crate::lifecycle::request::AttachRequest;
use crate::policy::plan::{Plan, Policy};
use crate::runtime::executor::Runtime;
use crate::units::{MILLISECOND_NS, SECOND_NS};

/// By then a flush's mark is on stable storage, on a simulated cache at its slowest.
const MARK_NS: u64 = 150 * MILLISECOND_NS;

#[derive(Clone)]
pub struct Served {
    pub disk: Disk,
    device: Rc<BlockDevice>,
    pub since_ns: u64,
}

pub struct Run {
    world: Rc<World>,
    runtime: Rc<Runtime>,
    random: RefCell<Rng>,
    makes_block_devices: bool,
    /// The executor's steps until the daemon dies.
    pub steps_left: Cell<u32>,
    pub faults_before: u64,
    damage_before: u64,
    errors_before: u64,
    /// By the drive's index.
    pub served: Vec<RefCell<Option<Served>>>,
    pub volumes: RefCell<Vec<Rc<Volume>>>,
    pub is_detaching: Cell<Option<usize>>,
    pub is_formatting: Cell<bool>,
    /// Some disk has been served without the cache that it should have had.
    pub has_missed_cache: Cell<bool>,
    /// Of each drive's latest attach.
    watchdogs: Vec<RefCell<Option<Rc<Watchdog>>>>,
    /// A copy of the cache that was made while it was in use.
    live_copy: RefCell<Option<Medium>>,
    pub violation: RefCell<Option<String>>,
}

impl Run {
    pub fn new(world: &Rc<World>, runtime: Rc<Runtime>, mut random: Rng) -> Rc<Self> {
        let most_steps: u32 = pick(&mut random, &[100, 300, 600, 2000, 1 << 24]);
        let makes_block_devices = random.f64() >= world.meddling_chance / 10.0;
        let is_mounted = world.rig.drives.iter().any(|drive| drive.mounted.borrow().is_some());
        world.note_for_all(|it| it.names |= is_mounted && !makes_block_devices);
        Rc::new(Self {
            world: world.clone(),
            runtime,
            makes_block_devices,
            steps_left: Cell::new(random.u32(1..most_steps)),
            random: RefCell::new(random),
            faults_before: world.rig.injected_faults(),
            damage_before: world.rig.cache_faults.damage.get(),
            errors_before: world.rig.cache_faults.errors.get(),
            served: world.rig.drives.iter().map(|_| RefCell::default()).collect(),
            volumes: RefCell::default(),
            is_detaching: Cell::new(None),
            is_formatting: Cell::new(false),
            has_missed_cache: Cell::new(false),
            watchdogs: world.rig.drives.iter().map(|_| RefCell::default()).collect(),
            live_copy: RefCell::default(),
            violation: RefCell::default(),
        })
    }

    fn random(&self) -> Rng {
        self.random.borrow_mut().fork()
    }

    fn one_in(&self, count: u32) -> bool {
        self.random().u32(..count) == 0
    }

    fn meddles(&self, share: f64) -> bool {
        self.random().f64() < self.world.meddling_chance * share
    }

    /// A cache can also fail for what it has lost in an earlier run.
    pub fn is_sound(&self) -> bool {
        let has_failed = |it: &Rc<Volume>| {
            it.health().has(Fault::CacheFailed) || it.stats().cache_returns.is_set()
        };
        self.world.rig.injected_faults() == self.faults_before
            && !self.volumes.borrow().iter().any(has_failed)
    }

    /// Sometimes lets the daemon die within the step that comes next.
    fn endanger(&self) {
        if self.one_in(5) {
            self.steps_left.set(self.random().u32(1..60));
        }
    }

    fn fail(&self, violation: String) {
        self.violation.borrow_mut().get_or_insert(violation);
        self.steps_left.set(1);
    }

    /// The other disks whose record may still have this one's name.
    fn earlier_holders(&self, drive: &Drive) -> impl Iterator<Item = &Rc<Drive>> {
        let name = drive.name.borrow().clone();
        self.world.rig.drives.iter().filter(move |other| {
            *other.name.borrow() != name && other.history.borrow().names.contains(&name)
        })
    }

    /// Whether anything has happened that may put a disk's cached data in doubt.
    fn has_reason_to_doubt(&self, drive: &Drive) -> bool {
        let history = drive.history.borrow();
        Meddled { grown: false, ..history.meddled } != Meddled::default()
            || self.earlier_holders(drive).next().is_some()
            || self.world.rig.injected_faults() > history.all_faults
    }

    fn device(&self, name: &str, drive: Option<&Rc<Drive>>) -> BlockDevice {
        BlockDevice {
            name: name.to_owned(),
            drive: drive.cloned(),
            all_drives: self.world.rig.drives.clone(),
            runtime: self.runtime.clone(),
            is_wanted: self.makes_block_devices,
            mounts: match self.world.has_guests {
                false => Mounts::OnHost,
                true if self.one_in(4) => Mounts::InLateGuests,
                true => Mounts::InGuests,
            },
            fails_to_start: false,
            on_start: Cell::new(None),
            state: Default::default(),
        }
    }

    fn drive_of(&self, identity: Option<&Identity>) -> Option<usize> {
        let text = &identity?.text;
        self.world.rig.drives.iter().position(|drive| drive.identity.borrow().text == *text)
    }

    fn note_choice(&self, drive: &Drive, choice: Option<DirtyChoice>) {
        // Where only the notes are in doubt, keeping the dirty data must lose nothing.
        let rest = Meddled { notes_damaged: false, notes_lost: false, ..drive.meddled() };
        let is_sound = self.world.rig.injected_faults() == drive.history.borrow().all_faults;
        let is_harmless =
            choice == Some(DirtyChoice::Keep) && rest == Meddled::default() && is_sound;
        if choice.is_some() && !is_harmless && self.has_reason_to_doubt(drive) {
            drive.note(|it| it.meddled.consented = true);
        }
        // A choice about a name takes the log of a disk that had that name. Only its notes remain.
        for other in self.earlier_holders(drive).filter(|_| choice.is_some()) {
            other.note(|it| {
                it.meddled.cache = true;
                it.meddled.consented |= it.meddled.notes_lost;
            });
        }
    }

    async fn attach(
        self: &Rc<Self>,
        local: &Rc<Local<()>>,
        index: usize,
        choice: Option<DirtyChoice>,
        others: Vec<Identity>,
    ) -> Result<()> {
        // A disk cannot be opened while a write that was given up can land on it.
        if let Some(watchdog) = self.watchdogs[index].take() {
            watchdog.settled().await;
        }
        let (world, drive, mut random) =
            (&self.world, &self.world.rig.drives[index], self.random());
        let (settings, policy) = (world.settings(&mut random), pick(&mut random, &Policy::ALL));
        let (name, fails_to_start) = (drive.name.borrow().clone(), self.meddles(0.05));
        let (could_doubt, history) =
            (self.has_reason_to_doubt(drive), drive.history.borrow().clone());
        tracing::info!("attaching {name} with {choice:?}: {history:?}");
        self.note_choice(drive, choice);
        drive.note(|it| (it.has_stopped, it.was_quiet) = (false, false));
        drive.note(|it| {
            it.names.push(name.clone());
            it.all_names.insert(name.clone());
        });
        if settings.mode == Mode::WriteBack {
            drive.may_write_back();
        }
        let device = Rc::new(BlockDevice { fails_to_start, ..self.device(&name, Some(drive)) });
        let (run, faults_before) = (Rc::downgrade(self), world.rig.injected_faults());
        device.on_start.set(Some(Box::new(move |volume, is_resumed| {
            run.upgrade()
                .inspect(|run| run.begin_serving(index, volume, is_resumed, settings.mode));
        })));
        let exports: Vec<Rc<dyn Export>> = vec![device.clone()];
        let request = AttachRequest {
            others,
            choice,
            exports,
            ..world.rig.request(&self.runtime, drive, settings)
        };
        self.watchdogs[index].replace(Some(request.watchdog.clone()));
        let attached = local.attach(request, || equip(settings, policy), |_| ()).await;
        let has_failed = world.rig.injected_faults() > self.faults_before.min(faults_before);
        let is_needless = !could_doubt && !has_failed;
        world.count(|tally| tally.fenced_mounts += u64::from(device.state.has_fenced.get()));
        world.count(|it| {
            it.fenced_guests += u64::from(device.state.has_fenced.get() && world.has_guests)
        });
        if device.state.has_fenced.get() && is_needless {
            self.fail(format!("{name} was fenced without cause"));
        } else if device.state.has_resumed_stale_guest.get() {
            self.fail("a guest is resumed on other data".to_owned());
        }
        let disk = attached.inspect_err(|error| {
            tracing::info!("not attached: {error:#}");
            let is_refusal = error.is::<Refusal>();
            world.count(|tally| tally.refusals += u64::from(is_refusal));
            let is_crowded = !is_refusal
                && local
                    .shared
                    .disks
                    .all()
                    .iter()
                    .any(|(other, it)| *other != name && it.absence().is_some());
            if is_needless && (is_refusal || !fails_to_start && !is_crowded) {
                self.fail(format!("an attach failed without cause: {error:#}"));
            }
        })?;
        if disk.log_plan != LogPlan::Keep && is_needless && !history.may_be_cold {
            self.fail(format!("a sound cache was dropped: {:?}", disk.log_plan));
        }
        world.count(|it| {
            it.choices +=
                u64::from(matches!(disk.log_plan, LogPlan::Discard(_) | LogPlan::Salvage(_)))
        });
        if random.bool() {
            device.mount();
        }
        self.volumes.borrow_mut().push(disk.volume.clone());
        self.served[index].replace(Some(Served { disk, device, since_ns: self.runtime.now_ns() }));
        Ok(())
    }

    /// Item 5: data that has rotted before its mark looks like a write that never finished.
    pub fn excuse_rot(&self, drive: &Drive) {
        let has_rotted = self.world.rig.cache_faults.damage.get() > self.damage_before;
        let (is_excused, mut checker) =
            (has_rotted && drive.history.borrow().may_be_dirty, drive.checker.borrow_mut());
        if is_excused {
            checker.doubt_unmarked();
        }
        checker.crash(is_excused);
    }

    /// Errors and hangs of the cache can hold a mark up for any time.
    pub fn note_marks(&self, drive: &Drive) {
        let is_prompt = self.world.rig.cache_faults.errors.get() == self.errors_before;
        let time_ns = self.runtime.now_ns().saturating_sub(MARK_NS);
        drive.checker.borrow_mut().mark_before(if is_prompt { time_ns } else { 0 });
    }

    fn begin_serving(&self, index: usize, volume: &Volume, is_resumed: bool, mode: Mode) {
        let (rig, drive) = (&self.world.rig, &self.world.rig.drives[index]);
        let (has_dirty_data, stats) = (volume.health().has_dirty_data(), volume.stats());
        // Item 4: with no note of the killed daemon, this attach's failed flush seems to cost nothing.
        if drive.meddled().notes_lost && !volume.health().has(Fault::FlushFailed) {
            let mut medium = drive.medium.borrow_mut();
            if medium.has_doomed_writes() {
                medium.persist();
            }
        }
        let is_stable = !rig.media().any(|medium| medium.borrow().has_doomed_writes());
        self.excuse_rot(drive);
        if volume.has_flash() && !volume.health().has(Fault::CacheFailed) {
            drive.checker.borrow_mut().mark_before(u64::MAX);
        }
        if let Err(violation) = drive.begin_serving(has_dirty_data, is_resumed, is_stable) {
            self.fail(violation);
        }
        self.world.count(|tally| {
            tally.warm_starts += u64::from(stats.cached_bytes.is_set());
            tally.dirty_starts += u64::from(has_dirty_data);
            tally.unverified_starts += u64::from(stats.unverified_bytes.is_set());
            tally.loading_starts += u64::from(stats.unloaded_bytes.is_set());
            tally.resumed_mounts += u64::from(is_resumed);
            tally.resumed_guests += u64::from(is_resumed && self.world.has_guests);
        });
        if rig.has_cache.get() && !volume.has_flash() {
            self.has_missed_cache.set(true);
            self.world.count(|tally| tally.uncached_starts += 1);
        }
        let is_folder_full = rig.folder.contents().is_full;
        drive.note(|it| {
            it.doubts_flushes |=
                (it.meddled.notes_damaged || it.meddled.notes_lost) && self.faults_before > 0;
            let cache = rig.has_cache.get() && !volume.has_flash();
            it.meddled = Meddled { notes_lost: is_folder_full, cache, ..Meddled::default() };
            (it.may_be_cold, it.all_faults) = (!volume.has_flash(), self.faults_before);
            (it.was_rescanned, it.names) = (false, vec![volume.name().to_owned()]);
            // A quick disk may have taken the dirty data by now, before the log says so.
            let has_cleaned = volume.stats().cleaned_bytes.get() > 0;
            it.may_be_dirty = has_dirty_data || has_cleaned || mode == Mode::WriteBack;
            let has_cache_failed = volume.health().has(Fault::CacheFailed);
            if !has_dirty_data && !volume.health().has(Fault::FlushFailed) && !has_cache_failed {
                it.has_written_back = it.may_be_dirty;
            }
        });
        let is_sound = !has_dirty_data && !volume.health().has(Fault::FlushFailed);
        if is_sound && rig.injected_faults() == self.faults_before {
            drive.note(|it| it.cache_faults = rig.cache_faults.total());
        }
    }

    async fn with_client(
        &self,
        index: usize,
        work: impl AsyncFnOnce(Client) -> Checked,
    ) -> Checked {
        let Some(Served { device, .. }) = self.served[index].borrow().clone() else {
            return Ok(());
        };
        let (rig, drive) = (self.world.rig.clone(), self.world.rig.drives[index].clone());
        let work = async |volume, size_bytes| {
            work(Client { volume, size_bytes, drive, rig, is_strict: false }).await
        };
        device.enter(work).await.unwrap_or(Ok(()))
    }

    fn client(&self, index: usize, disk: &Disk) -> Client {
        Client {
            drive: self.world.rig.drives[index].clone(),
            ..Client::new(&self.world.rig, &disk.volume)
        }
    }

    async fn detach(&self, index: usize, disk: &Disk) -> Checked {
        let (drive, discards) = (&self.world.rig.drives[index], self.one_in(3));
        let is_mounted = drive.mounted.borrow_mut().take_if(|_| !self.one_in(4)).is_none()
            && drive.mounted.borrow().is_some()
            && !self.world.has_guests;
        drive.note_absent_guest();
        drive.note(|it| (it.may_be_cold, it.meddled.consented) = (true, discards));
        self.is_detaching.set(Some(index));
        let client = self.client(index, disk);
        let is_called_off = Cell::new(false);
        let called_off = async {
            let patience_ns =
                pick(&mut self.random(), &[MILLISECOND_NS, SECOND_NS, u64::MAX, u64::MAX]);
            match patience_ns {
                u64::MAX => std::future::pending().await,
                _ => self.runtime.sleep(patience_ns).await,
            }
            is_called_off.set(true);
        };
        let detach = async {
            let leave = Leave { disconnect: true, discard_dirty: discards };
            let detached = disk.detach(leave, called_off).await.map(drop);
            tracing::info!("a detach, discarding: {discards}: {detached:?}");
            if is_mounted || is_called_off.get() && !disk.has_ended() { Ok(()) } else { detached }
        };
        let has_succeeded = client.judge("a detach", false, detach).await?.is_some();
        self.is_detaching.set(None);
        if !disk.has_ended() {
            drive.note(|it| it.meddled.consented = false);
            return if has_succeeded && !is_mounted && !is_called_off.get() {
                Err("a detach left its disk served".to_owned())
            } else {
                Ok(())
            };
        }
        self.served[index].take();
        self.world.count(|tally| tally.detaches += 1);
        // The operator has heard of any failed flush, and has repaired the disk.
        drive.medium.borrow_mut().persist();
        drive.note(|it| it.may_be_dirty &= !has_succeeded);
        let may_lose = discards && self.world.rig.injected_faults() > 0;
        if is_mounted || !may_lose && !drive.is_complete() {
            return Err("a disk was detached while mounted, or without its dirty data".to_owned());
        }
        Ok(())
    }

    async fn detach_absent(&self, local: &Rc<Local<()>>) {
        let absent = local.shared.disks.all().into_iter().filter(|(_, it)| it.absence().is_some());
        let Some((name, state)) = self.random().choice(absent.collect::<Vec<_>>()) else { return };
        let identity = state.absence().and_then(|absence| absence.identity.as_ref());
        let (drives, discards) = (&self.world.rig.drives, self.one_in(2));
        let drive = self.drive_of(identity).map(|index| &drives[index]);
        // The record of a disk that has been replaced goes by its successor's name.
        for drive in drive.into_iter().chain(drives.iter().filter(|it| it.meddled().replaced)) {
            drive.medium.borrow_mut().persist();
            drive.note_absent_guest();
            drive.note(|it| {
                (it.may_be_cold, it.meddled.consented) = (true, it.meddled.consented || discards)
            });
        }
        self.world.rig.cache.borrow_mut().persist();
        let exports =
            |_: Option<&Identity>| vec![Rc::new(self.device(&name, drive)) as Rc<dyn Export>];
        let detached = local
            .detach_absent(&name, exports, Leave { disconnect: true, discard_dirty: discards })
            .await
            .map(drop);
        tracing::info!("a detach of the absent {name}, discarding: {discards}: {detached:?}");
    }

    async fn command(self: &Rc<Self>, local: &Rc<Local<()>>) -> Checked {
        let (world, mut random) = (&self.world, self.random());
        if local.shared.missing_cache().is_some() && random.bool() {
            self.bring_cache(local).await;
            self.runtime.sleep(random.u64(..3 * SECOND_NS)).await;
            return Ok(());
        }
        let index = random.usize(..self.served.len());
        let Some(Served { disk, .. }) = self.served[index].borrow().clone() else {
            self.endanger();
            world.rig.media().for_each(|medium| medium.borrow_mut().is_dead = false);
            let choices = [None, None, Some(DirtyChoice::Discard), Some(DirtyChoice::Keep)];
            if random.u8(..4) == 0 {
                self.detach_absent(local).await;
            } else {
                let _ = self.attach(local, index, pick(&mut random, &choices), Vec::new()).await;
            }
            return Ok(());
        };
        let settings = world.settings(&mut random);
        match random.u8(..10) {
            0..2 if self.meddles(2.0) || disk.volume.health().has(Fault::CacheFailed) => {
                self.endanger();
                return self.detach(index, &disk).await;
            }
            2 if self.meddles(1.0) => {
                drop(self.live_copy.replace(Some(world.rig.cache.borrow().clone())))
            }
            3..7 => {
                if settings.mode == Mode::WriteBack {
                    world.rig.drives[index].may_write_back();
                }
                self.endanger();
                let has_changed = disk.set_mode(settings.mode).await.is_ok();
                if has_changed && random.bool() {
                    self.client(index, &disk).judge("a drain", false, disk.drain()).await?;
                }
            }
            _ => {
                disk.apply(settings);
                disk.volume.set_plan(Arc::new(Plan::fixed(pick(&mut random, &Policy::ALL))));
            }
        }
        Ok(())
    }

    async fn read_all(&self) -> Checked {
        let read = |index: usize| self.with_client(index, async |client| client.read_all().await);
        try_join_all((0..self.served.len()).map(read)).await.map(drop)
    }

    async fn stop(&self, index: usize) -> Checked {
        let Some(Served { disk, .. }) = self.served[index].borrow().clone() else { return Ok(()) };
        let drive = &self.world.rig.drives[index];
        self.client(index, &disk).make_durable("a stop", disk.stop(|| false)).await?;
        if self.is_sound() && !disk.volume.health().has(Fault::FlushFailed) {
            drive.note(|it| {
                (it.has_stopped, it.may_be_dirty) = (true, disk.volume.health().has_dirty_data())
            });
        }
        Ok(())
    }

    pub async fn play(self: Rc<Self>) -> Checked {
        let Some(local) = self.start().await? else { return Ok(()) };
        if self.one_in(3) {
            self.read_all().await?;
        }
        let (indices, mix) = (0..self.served.len(), Mix::new(&mut self.random()));
        let streams = indices.clone().flat_map(|index| vec![index; self.random().usize(1..6)]);
        let requests = streams.map(async |index| {
            let mut random = self.random();
            for _ in 0..random.u8(..40) {
                if self.served[index].borrow().is_none() {
                    self.runtime.sleep(20 * MILLISECOND_NS).await;
                }
                self.with_client(index, async |client| {
                    self.world.count(|tally| tally.requests += 1);
                    client.some_request(&mix, &mut random).await
                })
                .await?;
            }
            Ok::<(), String>(())
        });
        let operator = async {
            while !self.one_in(if self.served.iter().all(|it| it.borrow().is_some()) {
                2
            } else {
                6
            }) {
                self.runtime.sleep(self.random().u64(..100 * MILLISECOND_NS)).await;
                self.command(&local).await?;
            }
            Ok(())
        };
        try_join(try_join_all(requests), operator).await?;
        self.read_all().await?;
        if !self.is_sound() && self.one_in(2) {
            self.check_progress().await?;
        }
        if self.one_in(8) {
            self.runtime.sleep(100 * SECOND_NS).await;
            self.steps_left.set(1);
            self.runtime.sleep(1).await;
        }
        self.endanger();
        local.shared.disks.begin_stop();
        try_join_all(indices.map(|index| self.stop(index))).await?;
        // Item 2: only a stop tells a cache from a copy that was made while it ran.
        let is_clean = self.is_sound();
        if let Some(mut copy) = self.live_copy.take().filter(|_| is_clean) {
            copy.persist();
            shelve(&mut self.world.shelf.borrow_mut().caches, copy, &mut self.random());
        }
        Ok(())
    }
}
