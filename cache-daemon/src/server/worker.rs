//! One disk on its thread: its engine and its exports, from its attach to its end.

use std::cell::Cell;
use std::pin::pin;
use std::rc::Rc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Result, anyhow};
use futures_util::FutureExt;
use futures_util::future::{Either, join, ready, select};
use tokio::sync::oneshot;

use super::admittance::Door;
use super::caller::Caller;
use super::daemon::{Daemon, Served};
use super::mailbox::{Answer, Command, Mailbox};
use super::pool::Seat;
use super::share::Share;
use crate::cluster::membership::Listing;
use crate::config::serve::DiskSpec;
use crate::device::watchdog::{OnTimeout, Watchdog};
use crate::engine::settings::Mode;
use crate::export::nbd::disk::NbdClients;
use crate::export::nbd::handshake::ExportInfo;
use crate::export::peers::disk::{Cluster, Peers};
use crate::export::ublk::device::{BlockDevice, Devices, Hooks};
use crate::export::vhost::disk::Guests;
use crate::host::cache_file::RingOpener;
use crate::host::disk::OpenDisk;
use crate::host::process::return_freed_memory;
use crate::lifecycle::attached::AttachedDisk;
use crate::lifecycle::decision::DirtyChoice;
use crate::lifecycle::detach::{Discarded, Leave};
use crate::lifecycle::export::Export;
use crate::lifecycle::identity::Identity;
use crate::lifecycle::request::{AttachRequest, DiskKind};
use crate::policy::pins::Pins;
use crate::runtime::event::Event;
use crate::runtime::executor::Runtime;
use crate::runtime::locked;
use crate::runtime::ring::Ring;
use crate::telemetry::benefit::History;
use crate::units::{MILLISECOND_NS, SECOND_NS, format_size};

/// What nobody wants any more is called off once its disk has been silent for this long.
const UNWANTED_SILENCE_NS: u64 = SECOND_NS;
/// How often a command looks whether its caller still waits.
const CALLER_POLL_NS: u64 = 100 * MILLISECOND_NS;

pub enum Source {
    Open(OpenDisk),
    /// On a node or a gateway.
    Listed {
        cluster: Cluster,
        listing: Listing,
        is_read_only: bool,
    },
}

/// A disk that is to be served.
pub struct Arrival {
    pub spec: DiskSpec,
    pub source: Source,
    pub choice: Option<DirtyChoice>,
    /// The other disks of the same start.
    pub others: Vec<Identity>,
    pub caller: Caller,
    /// Is told if the disk stays silent for that long during its attach.
    pub on_silence: Option<(Duration, oneshot::Sender<()>)>,
}

impl Arrival {
    pub fn new(spec: DiskSpec, source: Source) -> Self {
        let (choice, others, caller, on_silence) = Default::default();
        Self { spec, source, choice, others, caller, on_silence }
    }
}

/// Gives the disk to a thread, and returns once the disk is served.
pub async fn spawn(daemon: Arc<Daemon>, arrival: Arrival) -> Result<()> {
    let (mailbox, name) = (Mailbox::new()?, arrival.spec.name.clone());
    let config_changes = daemon.config_changes.load(SeqCst);
    let config = locked(&daemon.config).clone();
    let door = tokio::task::block_in_place(|| Door::of(&config, &arrival.spec))?;
    door.group.map(|group| daemon.admittance.add_group(group)).transpose()?;
    let share = Arc::new(Share {
        door,
        daemon: daemon.clone(),
        id: daemon.next_disk_id.fetch_add(1, Relaxed),
        name: name.clone(),
        stats: Arc::default(),
        health: Arc::default(),
        pins: Pins::new(locked(&daemon.config).pin_rules()),
        mailbox: mailbox.clone(),
    });
    let (report, started) = oneshot::channel::<Result<()>>();
    daemon.workers.run(Box::new(move |seat, thread| {
        let leaves = Leaves(share.mailbox.clone(), Some(seat));
        match thread {
            Ok((ring, runtime)) => async move {
                run(&share, arrival, report, &ring, &runtime).await;
                drop(leaves)
            }
            .boxed_local(),
            Err(error) => {
                share.end(Some(report), Err(error.into()), false);
                ready(()).boxed_local()
            }
        }
    }))?;
    let started = started.await.unwrap_or_else(|error| Err(error.into()));
    if started.is_err() {
        mailbox.join().await;
    } else if daemon.config_changes.load(SeqCst) != config_changes {
        daemon.tune(&Vec::from_iter(daemon.lifecycle.disks.handle(&name)));
    }
    started
}

/// However the disk ends, nobody goes on waiting for its answers.
struct Leaves(Arc<Mailbox>, Option<Seat>);

impl Drop for Leaves {
    fn drop(&mut self) {
        self.0.close();
        let thread = self.1.take().map(|seat| seat.thread());
        thread.map(|thread| self.0.left_thread.set(thread));
    }
}

/// Makes its call even where no thread can be started for it.
struct AtDrop<Call: FnOnce()>(Option<Call>);

impl<Call: FnOnce()> Drop for AtDrop<Call> {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(|call| call());
    }
}

async fn run(share: &Arc<Share>, arrival: Arrival, report: Answer, ring: &Ring, runtime: &Runtime) {
    let report = Rc::new(Cell::new(Some(report)));
    let file = if let Source::Open(disk) = &arrival.source { disk.file().cloned() } else { None };
    let (own_share, own_report) = (share.clone(), report.clone());
    let main = |ring: Rc<Ring>, runtime: Rc<Runtime>| async move {
        let timeout_ns = own_share.daemon.lifecycle.rules.io_timeout_ns;
        let watchdog = Watchdog::new(&runtime, timeout_ns, OnTimeout::Wait);
        let served =
            Worker::attach(own_share.clone(), arrival, watchdog.clone(), ring, runtime).await;
        if let Ok(worker) = &served {
            own_report.take().map(|ready| ready.send(Ok(())));
            worker.clone().obey().await;
        }
        // The disk stays open, and so closed to everybody else, while a write can still reach it.
        if watchdog.late_changes.load(SeqCst) > 0 {
            own_share.end(own_report.take(), served.map(drop), true);
            watchdog.settled().await;
            return Ok(());
        }
        served.map(drop)
    };
    let (has_reported, reported) = oneshot::channel::<()>();
    let end = async |ended: std::io::Result<Result<()>>, lingers: bool| {
        let (share, report, ended) =
            (share.clone(), report.take(), ended.map_err(anyhow::Error::from));
        // It takes locks that the models and the guard can hold for long.
        let end = AtDrop(Some(move || share.end(report, ended.flatten(), lingers)));
        let _ = runtime.off_thread(|| drop(end)).await;
        drop(has_reported);
    };
    let is_over = Cell::new(false);
    let close = async {
        let _ = reported.await;
        // Only the disk's own operations hold its file. Those of a cache that hangs do not.
        while !is_over.get() && file.as_ref().is_some_and(|it| Arc::strong_count(it) > 1) {
            runtime.sleep(CALLER_POLL_NS).await;
        }
        // Closing a file waits for its device, which the thread's other disks must not.
        let _ = runtime.off_thread(|| drop(file)).await;
    };
    join(ring.scoped(runtime, main, end).map(|()| is_over.set(true)), close).await;
    let _ = runtime.off_thread(return_freed_memory).await;
}

struct Worker {
    share: Arc<Share>,
    ring: Rc<Ring>,
    watchdog: Rc<Watchdog>,
    /// How many detaches have been asked for, and how many are under way.
    detaches: Cell<(u64, u32)>,
    disk: Rc<AttachedDisk<Arc<Served>>>,
    clients: Rc<NbdClients>,
    peers: Option<Rc<Peers>>,
    /// The commands that have tasks of their own and no answer yet.
    in_flight: Cell<u32>,
    has_ended: Cell<bool>,
    answered: Event,
}

impl Worker {
    async fn attach(
        share: Arc<Share>,
        Arrival { spec, source, choice, others, caller, on_silence }: Arrival,
        watchdog: Rc<Watchdog>,
        ring: Rc<Ring>,
        runtime: Rc<Runtime>,
    ) -> Result<Rc<Self>> {
        let (daemon, name) = (&share.daemon, share.name.clone());
        let metadata =
            if let Source::Open(disk) = &source { disk.metadata.as_deref().cloned() } else { None };
        let (path, identity, cache_at, peers, (device, kind)) = match source {
            Source::Open(disk) => {
                if let Some(file) = disk.file().filter(|file| file.is_block_device).cloned() {
                    let share = share.clone();
                    runtime.off_thread(move || share.guard(&file)).await??;
                }
                let is_private = daemon.cluster.is_some()
                    && spec.networked != Some(true)
                    && runtime.off_thread(disk.privacy_check()).await?;
                let at_home = |it| {
                    Peers::at_home(it, &runtime, &name, &disk.identity, disk.opened, is_private)
                };
                let peers = daemon.cluster.as_ref().map(at_home);
                let (path, identity) = (disk.path.clone(), disk.identity.clone());
                (path, identity, disk.cache_at.clone(), peers, disk.into_device(&ring, &runtime))
            }
            Source::Listed { cluster, listing, is_read_only } => {
                let identity = Identity::in_cluster(&name, listing.id);
                let (peers, device) = Peers::remote(
                    &cluster,
                    &ring,
                    &runtime,
                    listing,
                    is_read_only,
                    daemon.makes_block_devices,
                );
                (spec.path.clone(), identity, None, Some(peers), (device, DiskKind::RemoteCopy))
            }
        };
        let clients = Rc::<NbdClients>::default();
        let mut exports: Vec<Rc<dyn Export>> = peers.iter().map(|it| it.clone() as _).collect();
        exports.push(clients.clone());
        // A node or a gateway without block devices cannot change the disk behind another's.
        let driver = daemon
            .ublk_driver
            .clone()
            .filter(|_| daemon.makes_block_devices || kind != DiskKind::RemoteCopy);
        exports.extend(driver.map(|driver| {
            let hooks = daemon.makes_block_devices.then(|| share.clone() as Arc<dyn Hooks>);
            let devices =
                Devices { driver, name: name.clone(), identity: Some(identity.clone()), hooks };
            BlockDevice::new(devices, &ring, &runtime) as _
        }));
        exports.extend(share.door.vhost_socket.clone().map(|path| {
            let is_at_home = kind != DiskKind::RemoteCopy;
            Guests::new(path, share.door.group, identity.clone(), is_at_home, &ring) as _
        }));
        if locked(&daemon.config).has_one_writer(&spec) && !device.is_read_only() {
            share.health.writers.enforce();
        }
        let mode = locked(&daemon.config).settings_of(&spec).mode;
        let rule = locked(&daemon.config).admission_of(&spec);
        // A later change for all disks does not open this one anew.
        let spec = DiskSpec { read_only: Some(locked(&daemon.config).is_read_only(&spec)), ..spec };
        let handle = |disk: &AttachedDisk<Arc<Served>>| {
            let crate::device::Shape { size_bytes, sector_bytes, is_read_only } =
                disk.offer().shape;
            disk.volume.set_pins(share.pins.clone());
            tracing::info!(
                "{name}: serving {} ({}) in {} mode{}",
                path.display(),
                format_size(size_bytes),
                disk.mode().name(),
                if is_read_only { ", read-only" } else { "" }
            );
            Arc::new(Served {
                id: share.id,
                export: ExportInfo {
                    name: name.clone(),
                    size_bytes,
                    sector_bytes,
                    preferred_bytes: disk.volume.preferred_sizes().optimal_bytes,
                    is_read_only,
                },
                history: Mutex::new(History::new(runtime.now_ns())),
                prospects: Mutex::default(),
                path: path.clone(),
                metadata,
                identity: identity.text.clone(),
                group: share.door.group,
                vhost_socket: share.door.vhost_socket.clone(),
                size_bytes: size_bytes.into(),
                modes: Mutex::new([disk.mode(), disk.wanted_mode()]),
                spec: Mutex::new(spec.clone()),
                holds: Arc::default(),
                pins: share.pins.clone(),
                peering: peers.as_ref().map(|peers| peers.peering.clone()),
                stats: share.stats.clone(),
                health: share.health.clone(),
                mailbox: share.mailbox.clone(),
            })
        };
        let (name, identity) = (name.clone(), identity.clone());
        let request = AttachRequest {
            name,
            identity,
            others,
            device,
            watchdog: watchdog.clone(),
            kind,
            cache_at,
            mode,
            choice,
            exports,
        };
        let equip = || share.equip(&spec, mode, rule, &runtime);
        let local = daemon.lifecycle.on_thread(runtime.clone(), RingOpener(ring.clone()));
        let report_silence = async {
            if let Some((patience, on_silence)) = on_silence {
                watchdog.silent_for(patience.as_nanos() as u64, || true).await;
                let _ = on_silence.send(());
            }
        };
        let give_up = async {
            let is_unwanted = || caller.has_gone() || daemon.lifecycle.disks.is_stopping();
            watchdog.silent_for(UNWANTED_SILENCE_NS, is_unwanted).await;
            watchdog.give_up();
        };
        let watch = join(report_silence, give_up);
        let disk = match select(pin!(local.attach(request, equip, handle)), pin!(watch)).await {
            Either::Left((attached, _)) => attached,
            Either::Right((_, attach)) => attach.await,
        }?;
        daemon.tuning.with(|models| models.inherit(runtime.now_ns()));
        let owner = daemon.clone();
        let _ = disk.on_cache_return.set(Box::new(move || owner.share_out()));
        if let Err(error) = disk.check_drainable() {
            tracing::warn!("{error}");
        }
        let (in_flight, has_ended, answered, detaches) = Default::default();
        let worker = Rc::new(Self {
            share,
            ring,
            watchdog,
            detaches,
            disk,
            clients,
            peers,
            in_flight,
            has_ended,
            answered,
        });
        worker.published(Ok(())).map(|()| worker)
    }

    async fn obey(self: Rc<Self>) {
        let take_commands = async {
            loop {
                self.begin(
                    self.share.mailbox.receive(&self.ring, self.disk.volume.runtime()).await,
                );
            }
        };
        let ended = self.answered.wait_until(|| self.has_ended.get() && self.in_flight.get() == 0);
        select(pin!(ended), pin!(take_commands)).await;
    }

    fn begin(self: &Rc<Self>, command: Command) {
        let volume = &self.disk.volume;
        match command {
            Command::Connect(negotiated) => self.clients.serve(&self.ring, negotiated),
            Command::Peer(socket, hello, permit) => {
                if let Some(peers) = &self.peers {
                    peers.serve(&self.ring, socket, hello, permit);
                }
            }
            Command::Apply(settings, plan) => {
                self.disk.apply(settings);
                volume.set_plan(plan);
            }
            Command::Invalidate { stale, is_news } => volume.invalidate_soon(&stale, is_news),
            Command::Ping(answer) => drop(answer.send(Ok(()))),
            Command::SetMode(mode, answer) => self.answer(answer, async move |this, _| {
                this.published(this.disk.set_mode(mode).await)
            }),
            Command::CountWrites => volume.count_cached_writes(),
            Command::Map(part_bytes, answer) => {
                drop(answer.send(volume.cached_bytes_by_part(part_bytes)))
            }
            Command::Pin(pins) => volume.set_pins(pins),
            Command::Hold { drained, held } => {
                self.answer(held, async |this, held| this.hold(drained, held).await)
            }
            Command::Obey(order, answer) => self.answer(answer, async move |this, answer| {
                let is_unwanted = || order.can_be_called_off() && answer.is_closed();
                this.published(this.unless(is_unwanted, this.disk.obey(order)).await)
            }),
            Command::Resize(answer) => {
                self.answer(answer, async |this, _| this.published(this.disk.resize().await))
            }
            Command::Drain(answer) => self.answer(answer, async |this, answer| {
                this.unless(|| answer.is_closed(), this.disk.drain()).await
            }),
            Command::Warm(bytes, answer) => self.answer(answer, async |this, answer| {
                let warm =
                    async { this.disk.volume.warm(bytes).await.map_err(|it| this.cannot_warm(it)) };
                this.unless(|| answer.is_closed(), warm).await
            }),
            Command::WarmReads(duration, answer) => {
                let admitted = volume.warm_reads_for(duration.as_nanos() as u64);
                drop(answer.send(admitted.map_err(|error| self.cannot_warm(error))))
            }
            Command::Oust => {
                let disk = self.disk.clone();
                volume.runtime().spawn(async move { disk.oust().await });
            }
            Command::Detach(leave, caller, answer) => {
                self.answer(answer, async move |this, _| this.detach(leave, caller).await)
            }
            Command::Stop(round, answer) => self.answer(answer, async move |this, _| {
                let Share { daemon, id, .. } = &*this.share;
                this.disk.stop(|| daemon.guard.was_written_around(*id, round)).await
            }),
        }
    }

    /// Tells the other threads the disk's mode and size, after a command that may have changed them.
    fn published(&self, result: Result<()>) -> Result<()> {
        let (Share { daemon, id, name, .. }, disk) = (&*self.share, &self.disk);
        if let Some(served) = daemon.lifecycle.disks.handle(name).ok().filter(|it| it.id == *id) {
            let size_bytes = disk.volume.size_bytes();
            if served.size_bytes.swap(size_bytes, SeqCst) != size_bytes {
                daemon.guard.grow(*id, size_bytes);
            }
            let modes = [disk.mode(), disk.wanted_mode()];
            if std::mem::replace(&mut *locked(&served.modes), modes) != modes {
                daemon.tuning.with(|models| {
                    models.planner.set_writes(*id, disk.mode().writes());
                    models.planner.set_uses_ram(*id, disk.mode() != Mode::PassThrough)
                });
            }
        }
        result
    }

    async fn hold(&self, drained: Answer, held: &Answer) -> Result<()> {
        let _complete = self.disk.volume.keep_complete();
        let result = self.unless(|| held.is_closed(), self.disk.drain()).await;
        let _ = drained.send(result);
        self.poll_until(|| held.is_closed() || self.disk.has_ended()).await;
        Ok(())
    }

    fn cannot_warm(&self, error: std::io::Error) -> anyhow::Error {
        anyhow!("{} cannot be warmed: {error}; see ringcache status", self.share.name)
    }

    async fn unless<T: Default>(
        &self,
        is_unwanted: impl Fn() -> bool,
        work: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        match select(pin!(work), pin!(self.poll_until(is_unwanted))).await {
            Either::Left((result, _)) => result,
            Either::Right(_) => Ok(T::default()),
        }
    }

    async fn poll_until(&self, condition: impl Fn() -> bool) {
        while !condition() {
            self.disk.volume.runtime().sleep(CALLER_POLL_NS).await;
        }
    }

    /// Without its caller it goes on, but gives way to a silent disk's clients and to a new detach.
    async fn detach(&self, leave: Leave, caller: Caller) -> Result<Discarded> {
        self.detaches.update(|(asked, running)| (asked + 1, running));
        let ((number, _), runtime) = (self.detaches.get(), self.disk.volume.runtime());
        let is_alone = self.poll_until(|| self.detaches.get().1 == 0);
        runtime.until(runtime.now_ns() + 3 * CALLER_POLL_NS, is_alone).await;
        let is_in_the_way =
            || self.detaches.get().0 != number || self.watchdog.silence_ns() >= UNWANTED_SILENCE_NS;
        self.detaches.update(|(asked, running)| (asked, running + 1));
        let detached =
            self.disk.detach(leave, self.poll_until(|| caller.has_gone() && is_in_the_way())).await;
        self.detaches.update(|(asked, running)| (asked, running - 1));
        detached
    }

    /// Runs a command as a task of its own, so that the worker goes on taking others.
    fn answer<T: 'static>(
        self: &Rc<Self>,
        answer: Answer<T>,
        work: impl AsyncFnOnce(&Self, &Answer<T>) -> Result<T> + 'static,
    ) {
        let this = self.clone();
        self.in_flight.set(self.in_flight.get() + 1);
        self.disk.volume.runtime().spawn(async move {
            let result = work(&this, &answer).await;
            let _ = answer.send(result);
            this.has_ended.set(this.has_ended.get() || this.disk.has_ended());
            this.in_flight.set(this.in_flight.get() - 1);
            this.answered.notify();
        });
    }
}
