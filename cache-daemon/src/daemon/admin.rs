//! Changes to a running daemon: disks are attached and drained, and settings change.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result, anyhow, bail, ensure};
use tokio::task::block_in_place;

use super::cluster::tenure;
use super::config::{DiskSpec, check_name, choice_fits};
use super::control::Changes;
use super::failed_flush::FailedFlush;
use super::places::{OpenDisk, Places, Source};
use super::tuning::Subscriber;
use super::worker::{self, CacheShare, Command, Mailbox, WorkerSetup};
use super::{Absent, Daemon, Served, locked, memory};
use crate::cluster::registry::Departure;
use crate::engine::flash::attach::{AttachError, DirtyChoice};
use crate::engine::format::catalog::CatalogEntry;
use crate::engine::format::layout::MAX_DISKS;
use crate::engine::health::{Fault, Health};
use crate::engine::settings::{Mode, Settings};
use crate::engine::stats::Stats;
use crate::export::nbd::handshake::ExportInfo;
use crate::host::identity::is_same_path;
use crate::host::probe::{BlockDevice, Labels};
use crate::policy::pins::Pins;
use crate::policy::planner::PlannerConfig;
use crate::units::format_size;

impl Daemon {
    pub(super) async fn attach(&self, spec: DiskSpec, choice: Option<DirtyChoice>) -> Result<()> {
        check_name(&spec.name).map_err(|error| anyhow!(error))?;
        let is_it = |disk: &&Arc<Served>| is_same_path(&disk.path, &spec.path);
        if let Some(Served { export, .. }) = self.all_served().iter().find(is_it).map(Arc::as_ref) {
            bail!("{} is served already, as {}; check the path", spec.path.display(), export.name);
        }
        let read_only = spec.read_only.unwrap_or(self.read_only);
        let disk = block_in_place(|| OpenDisk::open(&spec.path, read_only))?;
        self.attach_open(spec, disk, choice).await
    }

    pub(super) async fn attach_open(
        &self,
        spec: DiskSpec,
        disk: OpenDisk,
        choice: Option<DirtyChoice>,
    ) -> Result<()> {
        let mut places = self.places.lock().await;
        let (name, defaults) = (spec.name, locked(&self.defaults).clone());
        let count = locked(&self.served).len();
        ensure!(!self.stopping.load(Relaxed), "the daemon is stopping; start it and try again");
        ensure!(self.served(&name).is_none(), "{name} is served already; choose another name");
        ensure!(
            count < MAX_DISKS as usize,
            "one daemon serves at most {MAX_DISKS} disks; start another"
        );
        let settings = Settings {
            mode: spec.mode.or(defaults.mode).unwrap_or_default(),
            ..defaults.settings()
        };
        self.check_mode(settings.mode)?;
        let is_read_only = disk.is_read_only;
        choice_fits(&name, choice, is_read_only).map_err(|error| anyhow!(error))?;
        let is_known = places.as_ref().is_some_and(|places| places.knows(&disk.identity));
        disk.check(is_known, self.all_served().iter().map(|other| other.identity.as_str()))?;
        self.reminders.check(&name, &disk.identity, choice)?;
        let (mailbox, stats) = (Mailbox::new()?, Arc::<Stats>::default());
        let health = Arc::<Health>::default();
        let failed_flush = FailedFlush::of(&self.state_dir, &disk.identity);
        if let Some(cause) = failed_flush.recall() {
            health.set(Fault::FlushFailed, true);
            tracing::error!(
                "{name}: {cause}, so all flushes still fail; repair the device, then detach and \
                 attach the disk and check its filesystem"
            );
        }
        // A client of NBD sees the daemon die. These do not, and would trust the next one's flush.
        let has_lasting_clients = self.block_devices.is_some() || self.cluster.is_some();
        let can_lose_writes = matches!(&disk.source, Source::Nbd(export) if export.needs_flushes());
        let on_unflushed = (has_lasting_clients && can_lose_writes)
            .then(|| block_in_place(|| failed_flush.track_unflushed()))
            .flatten();
        let was_formatted = !is_known && self.reminders.may_have_dirty_data(&disk.identity);
        let gives_up_a_cache =
            was_formatted || self.reminders.check(&name, &disk.identity, None).is_err();
        if gives_up_a_cache || choice == Some(DirtyChoice::Discard) {
            self.end_tenure(&disk.identity);
        }
        let peering = match &self.cluster {
            Some(cluster) => Some(cluster.enter(&name, &disk, &self.reminders).await?),
            None => None,
        };
        let place = places.as_mut().map(|it| it.take(&name, &disk.identity, count)).transpose();
        if place.is_err() {
            self.withdraw_from_cluster(&name, Departure::Refused).await;
        }
        let place: Option<CatalogEntry> = place.with_context(|| name.clone())?;

        let id = self.disks_attached.fetch_add(1, Relaxed);
        let admission = spec.admission.map_or(defaults.admission_rule(), |rule| rule.0);
        self.share_out(&places);
        let assignment = self.tuning.with(|models| {
            let assignment = models.planner.add_disk(id, admission);
            models.planner.set_writes(id, settings.mode.writes());
            let [least, most] = [spec.min_quota, spec.max_quota].map(|it| it.map(|size| size.0.0));
            models.planner.set_bounds(id, least, most);
            let subscriber = Subscriber {
                mailbox: mailbox.clone(),
                settings,
                assignment: assignment.clone(),
                stats: stats.clone(),
                given_speed: defaults.given_speed(),
            };
            models.subscribers.insert(id, subscriber);
            assignment
        });
        let (size_bytes, sector_bytes) = (disk.size_bytes, disk.sector_bytes);
        let served = Served {
            id,
            export: ExportInfo { name: name.clone(), size_bytes, sector_bytes, is_read_only },
            path: disk.path.clone(),
            identity: disk.identity.clone(),
            place: place.as_ref().map(|place| place.number),
            admission: Mutex::new(admission),
            block_device: Mutex::new(None),
            pins: Pins::new(self.pins.clone()),
            detaching: AtomicBool::new(false),
            peering: peering.clone(),
            stats,
            health,
            mailbox: mailbox.clone(),
            thread: Mutex::new(None),
        };
        // A node has heard of no write while it was away, so it starts cold.
        let is_copy = matches!(disk.source, Source::Cluster { .. });
        let cache = places.as_ref().zip(place.clone()).map(|(places, place)| CacheShare {
            file: places.file.clone(),
            layout: places.layout,
            pool: places.pool.clone(),
            place,
            state_dir: self.state_dir.clone(),
            is_outdated: is_copy || self.reminders.was_served_elsewhere(&disk.identity),
            identity: disk.identity,
            choice,
        });
        let guarded = block_in_place(|| self.guard.add(&served, &disk.source));
        let setup = WorkerSetup {
            name: name.clone(),
            disk: disk.source,
            peering,
            cache,
            settings: settings.with_share(&assignment),
            plan: assignment.plan,
            pins: served.pins.clone(),
            stats: served.stats.clone(),
            health: served.health.clone(),
            mailbox,
            feed: self.tuning.feed(id),
            on_lost_writes: Box::new(move || failed_flush.record()),
            on_unflushed,
        };
        match async {
            guarded?;
            worker::spawn(setup).await
        }
        .await
        {
            Ok(thread) => *locked(&served.thread) = Some(thread),
            Err(error) => {
                places
                    .as_mut()
                    .zip(place)
                    .into_iter()
                    .for_each(|(places, place)| places.put_back(place));
                self.forget_model(id, &places);
                self.withdraw_from_cluster(&name, Departure::Refused).await;
                return Err(explain_attach(&name, error));
            }
        }
        if !is_copy {
            block_in_place(|| self.reminders.note_serving(&name, &served.identity));
        }
        self.update_reminder(&served, settings.mode == Mode::WriteBack);
        tracing::info!(
            "{name}: serving {} ({}) in {} mode{}",
            served.path.display(),
            format_size(size_bytes),
            settings.mode.name(),
            if is_read_only { ", read-only" } else { "" }
        );
        if let Err(error) = served.check_drainable() {
            tracing::warn!("{error}");
        }
        let known_as = place.map(|place| place.record.name);
        locked(&self.absent)
            .retain(|absent, _| *absent != name && Some(absent) != known_as.as_ref());
        let served = Arc::new(served);
        locked(&self.served).insert(name, served.clone());
        self.reserve_memory();
        let Stats { changed_while_down, cold_starts, .. } = &*served.stats;
        let has_discarded = choice == Some(DirtyChoice::Discard) && cold_starts.is_set();
        if gives_up_a_cache || has_discarded || changed_while_down.is_set() {
            self.abandon_block_device(&served.export.name, &served.identity, true)?;
        }
        self.export_block_device(&served).await
    }

    pub(super) async fn export_block_device(&self, disk: &Served) -> Result<()> {
        match &self.block_devices {
            Some(devices) if locked(&disk.block_device).is_none() => {
                devices.export(disk).await?;
                block_in_place(|| self.label_requests(disk))
            }
            _ => Ok(()),
        }
    }

    /// Has the probe name the issuer of each request to the disk's block device.
    fn label_requests(&self, disk: &Served) -> Result<()> {
        let device = || BlockDevice::find(&super::ublk::link_path(&disk.export.name));
        let load = || Labels::load(&device()?, disk.pins.owners.clone());
        if let Some(mut labels) = self.guard.with_probe(load)? {
            let stats = disk.stats.clone();
            disk.mailbox.send(Command::Label(Box::new(move |bytes| {
                labels.of(bytes).inspect(|_| stats.labelled_requests.add(1))
            })));
        }
        Ok(())
    }

    /// Gateways hang up on the disk's clients when it is served next.
    pub(super) fn end_tenure(&self, identity: &str) {
        block_in_place(|| tenure::end(&self.state_dir, identity));
    }

    pub(super) async fn withdraw_from_cluster(&self, name: &str, how: Departure) {
        if let Some(cluster) = &self.cluster {
            cluster.withdraw(name, how).await;
        }
    }

    pub(super) fn withdraw_block_device(&self, disk: &Served) -> Result<()> {
        self.block_devices
            .as_ref()
            .map_or(Ok(()), |devices| block_in_place(|| devices.withdraw(disk)))
    }

    /// The caller holds `places`, so that no other change comes between.
    fn update_reminder(&self, disk: &Served, writes_back: bool) {
        let writes_back = writes_back && !disk.export.is_read_only;
        block_in_place(|| match writes_back || disk.stats.dirty_bytes.is_set() {
            true => self.reminders.add(&disk.export.name, &disk.identity),
            false => self.reminders.remove(&disk.identity),
        });
    }

    fn check_mode(&self, mode: Mode) -> Result<()> {
        ensure!(
            mode != Mode::WriteBack || self.cache.is_some(),
            "write-back needs flash; restart with --cache"
        );
        Ok(())
    }

    /// Tells the planner how many segments the absent disks leave.
    pub(super) fn share_out(&self, places: &Option<Places>) {
        let segments = places.as_ref().map_or(0, Places::available_segments);
        self.tuning
            .with(|it| it.planner.reconfigure(PlannerConfig { segments, ..it.planner.config() }));
    }

    pub(super) fn forget_model(&self, id: u64, places: &Option<Places>) {
        self.guard.remove(id);
        self.tuning.with(|models| {
            models.subscribers.remove(&id);
            models.planner.remove_disk(id);
        });
        self.share_out(places);
    }

    pub(super) fn named(&self, name: &str) -> Result<Arc<Served>> {
        self.served(name).ok_or_else(|| match locked(&self.absent).get(name) {
            Some(Absent { problem, .. }) => anyhow!("{name} is not served: {problem}"),
            None => anyhow!("there is no disk named {name:?}; see ringcache status"),
        })
    }

    pub(super) async fn drain(&self, name: &str) -> Result<()> {
        let disk = self.named(name)?;
        disk.check_drainable()?;
        disk.mailbox.ask(Command::Drain).await.map_err(|error| match disk.stats.lost_bytes.get() {
            _ if self.stopping.load(Relaxed) => {
                anyhow!("{name}: the daemon is stopping; its dirty data is kept, so start it and try again")
            }
            0 => anyhow!("{name}: cannot drain: {error}; its dirty data is kept, so repair the disk and try again"),
            bytes => anyhow!(
                "{name}: {} of dirty data is lost; overwrite it, or give it up with: ringcache detach --discard-dirty {name}",
                format_size(bytes)
            ),
        })?;
        let _no_other_change = self.places.lock().await;
        let mode = self.tuning.with(|it| it.subscribers.get(&disk.id).map(|it| it.settings.mode));
        mode.into_iter().for_each(|mode| self.update_reminder(&disk, mode == Mode::WriteBack));
        Ok(())
    }

    pub(super) async fn set(&self, name: Option<String>, changes: Changes) -> Result<()> {
        let disks = name
            .as_deref()
            .map_or(Ok(self.all_served()), |name| self.named(name).map(|it| vec![it]))?;
        changes.mode.map_or(Ok(()), |mode| self.check_mode(mode))?;
        let places = self.places.lock().await;
        if let Some(ram_bytes) = changes.ram.map(|size| size.0.0) {
            memory::check(places.as_ref().map(|places| &places.layout), ram_bytes)?;
            self.tuning.with(|it| {
                it.planner.reconfigure(PlannerConfig { ram_bytes, ..it.planner.config() })
            });
            self.reserve_memory();
        }
        if name.is_none() {
            let mut defaults = locked(&self.defaults);
            defaults.mode = changes.mode.or(defaults.mode);
            defaults.admission = changes.admission.or(defaults.admission);
            defaults.drain_rate = changes.drain_rate.or(defaults.drain_rate);
        }
        if changes.mode == Some(Mode::WriteBack) {
            disks.iter().for_each(|disk| self.update_reminder(disk, true));
        }
        self.tuning.with(|models| {
            for disk in &disks {
                if let Some(rule) = changes.admission {
                    *locked(&disk.admission) = rule.0;
                    models.planner.set_rule(disk.id, rule.0);
                }
                let Some(subscriber) = models.subscribers.get_mut(&disk.id) else { continue };
                let settings = &mut subscriber.settings;
                settings.mode = changes.mode.unwrap_or(settings.mode);
                models.planner.set_writes(disk.id, settings.mode.writes());
                if let Some(rate) = changes.drain_rate {
                    settings.drain_bytes_per_second = rate.0.limit();
                }
                subscriber.send();
            }
        });
        drop(places);
        for disk in self.all_served() {
            let _ = disk.mailbox.ask(Command::Ping).await;
        }
        // The other modes promise that the disk alone is complete.
        for disk in
            disks.iter().filter(|_| changes.mode.is_some_and(|mode| mode != Mode::WriteBack))
        {
            self.drain(&disk.export.name).await?;
        }
        Ok(())
    }

    /// Fails if any disk's acknowledged writes may not be on stable storage.
    pub(super) async fn close(&self) -> Result<()> {
        self.stopping.store(true, Relaxed);
        let _no_more_changes = self.places.lock().await;
        let stop_round = self.guard.round();
        let close = async |disk: Arc<Served>| {
            if let Err(error) = self.withdraw_block_device(&disk) {
                tracing::warn!("{error}; its requests wait until ringcache serves the disk again");
            }
            let (closed, name) = (disk.mailbox.ask(Command::Close).await, &disk.export.name);
            block_in_place(|| locked(&disk.thread).take().map(|thread| thread.join()));
            self.update_reminder(&disk, false);
            if disk.stats.dirty_bytes.is_set() {
                let amount = format_size(disk.stats.dirty_bytes.get());
                tracing::warn!(
                    "{name}: {amount} of dirty data stays in the cache; use the disk only through ringcache until it is drained"
                );
            }
            closed.map_err(|error| anyhow!("{name}: recent writes may be lost: {error}; check the devices and the filesystem"))
        };
        let closed = futures_util::future::join_all(self.all_served().into_iter().map(close)).await;
        // The stop has vouched for the disk as it is, with writes that the guard had yet to act on.
        let written = self.guard.written_shortly_before_or_after(stop_round);
        for disk in self.all_served().iter().filter(|disk| written.contains(&disk.id)) {
            block_in_place(|| {
                self.reminders.note_use_without_cache(&disk.export.name, &disk.identity)
            });
        }
        closed.into_iter().collect()
    }
}

impl Served {
    pub(super) fn check_drainable(&self) -> Result<()> {
        ensure!(
            !self.export.is_read_only || !self.stats.dirty_bytes.is_set(),
            "{} is read-only, so its {} of dirty data stays in the cache; serve it writable to drain it",
            self.export.name,
            format_size(self.stats.dirty_bytes.get())
        );
        Ok(())
    }
}

fn explain_attach(name: &str, error: anyhow::Error) -> anyhow::Error {
    match error.downcast_ref() {
        Some(AttachError::Doubtful { .. }) => anyhow!(
            "{name}: {error}; check the path, or choose --discard-dirty {name} to keep the disk as \
             it is, or --keep-dirty {name} to write that data over it"
        ),
        Some(AttachError::Cache(_)) => {
            anyhow!("{name}: {error}; restart with a cache that works, or without --cache")
        }
        Some(AttachError::Unsalvaged { .. }) => anyhow!(
            "{name}: {error}; the rest is on the disk now, so give that part up with --discard-dirty {name}"
        ),
        Some(_) => anyhow!("{name}: {error}; check the device"),
        None => error,
    }
}
