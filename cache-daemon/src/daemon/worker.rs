//! One disk's thread: its ring, its engine and its connections.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::sync::{Arc, Mutex};

use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::sys::socket::Shutdown;
use slab::Slab;
use tokio::sync::oneshot;

use super::cluster::part::{self, Peering};
use super::dirs::{StateDir, StateWitness};
use super::guard::Stale;
use super::invalidator::Invalidator;
use super::locked;
use super::places::Source;
use super::roster::Seat;
use super::tracked::Tracked;
use super::tuning::Feed;
use crate::cluster::Part;
use crate::cluster::wire::Hello;
use crate::device::ring_device::RingDevice;
use crate::device::ring_socket::{RingSocket, wait_for_bell};
use crate::engine::flash::Testimony;
use crate::engine::flash::attach::{AttachError, DirtyChoice, FlashSetup};
use crate::engine::format::catalog::CatalogEntry;
use crate::engine::format::layout::Layout;
use crate::engine::format::pool::Pool;
use crate::engine::health::Health;
use crate::engine::settings::Settings;
use crate::engine::stats::Stats;
use crate::engine::volume::{Volume, VolumeSetup};
use crate::export::nbd::budget::Budget;
use crate::export::nbd::connection::Connection;
use crate::export::ublk::queue::{Labeller, Queue};
use crate::host::file::DeviceFile;
use crate::policy::pins::Pins;
use crate::policy::plan::Plan;
use crate::runtime::event::Event;
use crate::runtime::executor::Runtime;
use crate::runtime::ring::{Ring, run_on_ring};
use crate::units::SECOND_NS;

/// How long a client that is being disconnected gets to take its last replies.
const FAREWELL_NS: u64 = 2 * SECOND_NS;

pub type Reply<T> = oneshot::Sender<io::Result<T>>;

/// The queue is bounded by the daemon's limits on connections, since `Apply` replaces itself.
pub enum Command {
    Connect(OwnedFd, Arc<Seat>),
    /// A node or a gateway that has been greeted.
    Peer(OwnedFd, Hello, Seat),
    /// Takes the channel of a block device that is about to start.
    ServeUblk(File, Reply<()>),
    Apply(Settings, Arc<Plan>),
    Label(Labeller),
    /// `is_news` is false for a repeat. The guard sends a few of these a second at most.
    Invalidate {
        stale: Stale,
        is_news: bool,
    },
    Drain(Reply<()>),
    /// Answers once every earlier command has taken effect.
    Ping(Reply<()>),
    Disconnect(Reply<()>),
    /// These two end the worker.
    Close(Reply<()>),
    Forget(Reply<u64>),
}

pub struct Mailbox {
    /// `None` once the worker has ended, so that senders see their replies dropped.
    queue: Mutex<Option<VecDeque<Command>>>,
    bell: Arc<EventFd>,
}

impl Mailbox {
    pub fn new() -> io::Result<Arc<Self>> {
        let bell = Arc::new(EventFd::from_flags(EfdFlags::EFD_CLOEXEC)?);
        Ok(Arc::new(Self { queue: Mutex::new(Some(VecDeque::new())), bell }))
    }

    pub fn send(&self, command: Command) {
        let mut queue = locked(&self.queue);
        let Some(queue) = queue.as_mut() else { return };
        match queue
            .iter_mut()
            .find(|queued| matches!((queued, &command), (Command::Apply(..), Command::Apply(..))))
        {
            Some(outdated) => *outdated = command,
            None => queue.push_back(command),
        }
        // The counter cannot overflow, and nothing else can fail.
        let _ = self.bell.write(1);
    }

    pub async fn ask<T>(&self, command: impl FnOnce(Reply<T>) -> Command) -> io::Result<T> {
        let (reply, answer) = oneshot::channel();
        self.send(command(reply));
        answer.await.unwrap_or_else(|_| Err(io::Error::other("the disk is no longer served")))
    }
}

pub struct CacheShare {
    pub file: Arc<DeviceFile>,
    pub layout: Layout,
    pub pool: Arc<Pool>,
    pub place: CatalogEntry,
    pub state_dir: StateDir,
    pub identity: String,
    /// The disk has been served without this cache since its log was last used.
    pub is_outdated: bool,
    pub choice: Option<DirtyChoice>,
}

pub struct WorkerSetup {
    pub name: String,
    pub disk: Source,
    pub peering: Option<Arc<Peering>>,
    pub cache: Option<CacheShare>,
    pub settings: Settings,
    pub plan: Arc<Plan>,
    pub pins: Pins,
    pub stats: Arc<Stats>,
    pub health: Arc<Health>,
    pub mailbox: Arc<Mailbox>,
    pub feed: Feed,
    pub on_lost_writes: Box<dyn Fn() + Send>,
    pub on_unflushed: Option<Box<dyn Fn(bool) + Send>>,
}

/// The thread's result holds its ring open, so that the ring ends after the thread. As a ring ends,
/// ublk takes back its requests once. Linux 6.12 can then still hand one to a living thread, and
/// waits for it forever: the device can be neither recovered nor deleted.
pub type WorkerThread = std::thread::JoinHandle<Option<OwnedFd>>;

/// Starts the thread, and returns it once the disk is ready to serve.
pub async fn spawn(setup: WorkerSetup) -> anyhow::Result<WorkerThread> {
    let (report, started) = oneshot::channel::<anyhow::Result<()>>();
    let thread =
        std::thread::Builder::new().name(format!("disk {}", setup.name)).spawn(move || {
            let mailbox = setup.mailbox.clone();
            let report = Rc::new(Cell::new(Some(report)));
            let ready = report.clone();
            let held_ring: Rc<Cell<Option<OwnedFd>>> = Rc::default();
            let holder = held_ring.clone();
            let ended = run_on_ring(|ring, runtime| async move {
                holder.set(Some(ring.hold_open()?));
                let worker = Worker::attach(setup, ring, runtime).await?;
                ready.take().map(|ready| ready.send(Ok(())));
                worker.obey().await;
                anyhow::Ok(())
            });
            locked(&mailbox.queue).take();
            let ended = ended.map_err(anyhow::Error::from).flatten();
            match (report.take(), ended) {
                (Some(report), ended) => drop(report.send(ended)),
                (None, Err(error)) => {
                    tracing::error!("a disk's worker has stopped: {error}; restart ringcache")
                }
                (None, Ok(())) => {}
            }
            held_ring.take()
        })?;
    started.await??;
    Ok(thread)
}

struct Worker {
    name: String,
    invalidator: Rc<Invalidator>,
    ring: Rc<Ring>,
    volume: Rc<Volume>,
    part: Option<Rc<dyn Part>>,
    mailbox: Arc<Mailbox>,
    settings: Cell<Settings>,
    connections: RefCell<Slab<Rc<Connection>>>,
    connection_ended: Event,
    budget: Rc<Budget>,
    ublk: RefCell<Option<Rc<Queue>>>,
}

impl Worker {
    async fn attach(
        setup: WorkerSetup,
        ring: Rc<Ring>,
        runtime: Rc<Runtime>,
    ) -> Result<Rc<Self>, AttachError> {
        let WorkerSetup {
            name,
            disk,
            peering,
            cache,
            settings,
            plan,
            pins,
            stats,
            health,
            mailbox,
            feed,
            on_lost_writes,
            on_unflushed,
        } = setup;
        let own_name = name.clone();
        let cleared = cache.as_ref().map(|it| (it.state_dir.clone(), it.place.record.log_id));
        let flash = cache.map(|share| FlashSetup {
            device: RingDevice::open(&ring, &share.file),
            layout: share.layout,
            pool: share.pool,
            testimony: share
                .state_dir
                .testimony(share.place.record.log_id)
                .or(share.is_outdated.then_some(Testimony::Outdated)),
            witness: Rc::new(StateWitness { folder: share.state_dir, runtime: runtime.clone() }),
            catalog_entry: share.place,
            identity: share.identity,
            choice: share.choice,
            new_log_id: super::cache::random_id(),
        });
        let (disk, part) = part::open(disk, peering, &ring, &runtime);
        let sink = feed.into_sink(&runtime, stats.clone());
        let volume = Volume::attach(VolumeSetup {
            name,
            runtime,
            disk,
            flash,
            settings,
            plan,
            stats,
            health,
            sink,
        })
        .await?;
        volume.set_pins(pins);
        volume.on_lost_writes(on_lost_writes);
        on_unflushed.into_iter().for_each(|note| volume.on_unflushed(note));
        let own_mailbox = mailbox.clone();
        volume.on_lapse(Box::new(move || {
            own_mailbox.send(Command::Invalidate { stale: Stale::Everything, is_news: false })
        }));
        part.iter().for_each(|part| part.clone().start(&volume));
        // A log with a testimony has been replaced by now.
        cleared.into_iter().for_each(|(folder, log_id)| folder.clear(log_id));
        let (connections, connection_ended) = Default::default();
        Ok(Rc::new(Self {
            name: own_name,
            invalidator: Rc::default(),
            ring,
            volume,
            part,
            mailbox,
            settings: Cell::new(settings),
            connections,
            connection_ended,
            budget: Rc::default(),
            ublk: RefCell::default(),
        }))
    }

    async fn next_command(&self) -> Command {
        loop {
            if let Some(command) =
                locked(&self.mailbox.queue).as_mut().and_then(VecDeque::pop_front)
            {
                return command;
            }
            if wait_for_bell(self.ring.clone(), self.mailbox.bell.clone()).await.is_err() {
                self.volume.runtime().sleep(SECOND_NS / 10).await;
            }
        }
    }

    async fn obey(self: Rc<Self>) {
        loop {
            let (volume, runtime) = (self.volume.clone(), self.volume.runtime());
            match self.next_command().await {
                Command::Connect(fd, seat) => runtime.spawn(self.clone().serve(fd, seat)),
                Command::Peer(fd, hello, seat) => {
                    let Some(part) = self.part.clone() else { continue };
                    let socket = Box::new(RingSocket::new(self.ring.clone(), fd));
                    let served = part.serve(volume, socket, hello);
                    runtime.spawn(async move { drop((served.await, seat)) });
                }
                Command::ServeUblk(channel, reply) => {
                    let queue = Queue::serve(&self.ring, &volume, channel);
                    drop(reply.send(queue.map(|queue| *self.ublk.borrow_mut() = Some(queue))));
                }
                Command::Apply(settings, plan) => {
                    self.settings.set(settings);
                    volume.apply(settings);
                    volume.set_plan(plan);
                }
                Command::Label(labeller) => {
                    if let Some(queue) = &*self.ublk.borrow() {
                        queue.labeller.replace(Some(labeller));
                    }
                }
                Command::Invalidate { stale, is_news } => {
                    self.invalidator.add(&self.name, &volume, &stale, is_news)
                }
                Command::Drain(reply) => {
                    runtime.spawn(async move { drop(reply.send(volume.drain().await)) })
                }
                Command::Ping(reply) => drop(reply.send(Ok(()))),
                Command::Disconnect(reply) => {
                    self.disconnect().await;
                    self.part.iter().for_each(|part| part.resume());
                    drop(reply.send(Ok(())));
                }
                Command::Close(reply) => {
                    self.disconnect().await;
                    return drop(reply.send(volume.close().await));
                }
                Command::Forget(reply) => {
                    self.disconnect().await;
                    return drop(reply.send(volume.forget().await));
                }
            }
        }
    }

    async fn serve(self: Rc<Self>, fd: OwnedFd, seat: Arc<Seat>) {
        let socket = RingSocket::new(self.ring.clone(), fd);
        let socket = Box::new(Tracked::new(socket, seat));
        let connection = Connection::new(self.volume.clone(), socket, self.budget.clone());
        let count = || self.volume.stats().connections.set(self.connections.borrow().len() as u64);
        let key = self.connections.borrow_mut().insert(connection.clone());
        count();
        connection.serve().await;
        self.connections.borrow_mut().remove(key);
        count();
        self.connection_ended.notify();
    }

    /// Lets requests in flight end, and hangs up on every client.
    async fn disconnect(&self) {
        let runtime = self.volume.runtime();
        // Connections that have just been spawned enter the list, and no write waits for a rate cap.
        runtime.sleep(1000).await;
        self.volume.apply(Settings { drain_bytes_per_second: None, ..self.settings.get() });
        if let Some(part) = self.part.clone() {
            part.disconnect().await;
        }
        let close_all =
            |how: Shutdown| self.connections.borrow().iter().for_each(|it| it.1.close(how));
        let all_ended =
            || self.connection_ended.wait_until(|| self.connections.borrow().is_empty());
        close_all(Shutdown::Read);
        runtime.until(runtime.now_ns() + FAREWELL_NS, all_ended()).await;
        close_all(Shutdown::Both);
        all_ended().await;
        if let Some(queue) = self.ublk.take() {
            queue.leave().await;
        }
        self.invalidator.finish(&self.volume).await;
        self.volume.apply(self.settings.get());
    }
}
