//! How other threads reach a disk's worker.

use std::collections::VecDeque;
use std::io;
use std::mem::discriminant;
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc::SyncSender;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use anyhow::{Result, anyhow};
use nix::sys::eventfd::{EfdFlags, EventFd};
use tokio::sync::oneshot;

use super::caller::Caller;
use super::pool::WorkerThread;
use crate::cluster::wire::Hello;
use crate::device::ring_socket::wait_for_bell;
use crate::engine::flash::warming::Warmed;
use crate::engine::settings::{Mode, Settings};
use crate::engine::stale::Stale;
use crate::export::limits::Permit;
use crate::export::nbd::disk::Negotiated;
use crate::lifecycle::detach::{Discarded, Leave};
use crate::lifecycle::orders::Order;
use crate::policy::pins::Pins;
use crate::policy::plan::Plan;
use crate::runtime::executor::Runtime;
use crate::runtime::locked;
use crate::runtime::ring::Ring;
use crate::units::SECOND_NS;

pub type Answer<T = ()> = oneshot::Sender<Result<T>>;

/// How often a thread is asked whether it has ended.
const JOIN_POLL: Duration = Duration::from_millis(2);

/// The queue is bounded by the daemon's limits on connections, since those that it sends unasked replace themselves.
pub enum Command {
    Connect(Negotiated),
    /// A node or a gateway that has been greeted.
    Peer(OwnedFd, Hello, Permit),
    Apply(Settings, Arc<Plan>),
    /// `is_news` is false for a repeat. The guard sends a few of these a second at most.
    Invalidate {
        stale: Stale,
        is_news: bool,
    },
    SetMode(Mode, Answer),
    Pin(Pins),
    /// Keeps the disk complete from the first answer on, until the second is sent or no longer awaited.
    Hold {
        drained: Answer,
        held: Answer,
    },
    /// Those that can be called off end when their answer is no longer awaited.
    Obey(Order, Answer),
    Resize(Answer),
    /// These two end when their answer is no longer awaited.
    Drain(Answer),
    Warm(Range<u64>, Answer<Warmed>),
    WarmReads(Duration, Answer),
    /// Counts the work of the writes that the meters still hold.
    CountWrites,
    /// Asks what flash holds of each part of the disk, of this many bytes.
    Map(u64, SyncSender<Vec<u64>>),
    /// Answers once every earlier command has begun.
    Ping(Answer),
    Oust,
    Detach(Leave, Caller, Answer<Discarded>),
    /// With the guard's round when the stop began.
    Stop(u64, Answer),
}

pub struct Mailbox {
    /// `None` once the worker has ended, so that senders see their answers dropped.
    queue: Mutex<Option<VecDeque<Command>>>,
    bell: Arc<EventFd>,
    /// Set once the disk is closed.
    pub left_thread: OnceLock<Arc<WorkerThread>>,
    /// The worker is done, and its scope stays for a device that hangs.
    pub lingers: AtomicBool,
}

impl Mailbox {
    pub fn new() -> io::Result<Arc<Self>> {
        let bell = Arc::new(EventFd::from_flags(EfdFlags::EFD_CLOEXEC)?);
        Ok(Arc::new(Self {
            queue: Mutex::new(Some(VecDeque::new())),
            bell,
            left_thread: OnceLock::new(),
            lingers: AtomicBool::new(false),
        }))
    }

    pub fn send(&self, command: Command) {
        let mut queue = locked(&self.queue);
        let Some(queue) = queue.as_mut() else { return };
        let is_replaced = |queued: &Command| {
            matches!(
                command,
                Command::Apply(..) | Command::Pin(_) | Command::CountWrites | Command::Map(..)
            ) && discriminant(queued) == discriminant(&command)
        };
        match queue.iter_mut().find(|queued| is_replaced(queued)) {
            Some(outdated) => *outdated = command,
            None => queue.push_back(command),
        }
        // The counter cannot overflow, and nothing else can fail.
        let _ = self.bell.write(1);
    }

    /// `None` if the worker has ended without an answer.
    pub async fn try_ask<T>(
        &self,
        command: impl FnOnce(Answer<T>) -> Command,
    ) -> Option<Result<T>> {
        let (answer, answered) = oneshot::channel();
        self.send(command(answer));
        answered.await.ok()
    }

    pub async fn ask<T>(&self, command: impl FnOnce(Answer<T>) -> Command) -> Result<T> {
        let gone = || Err(anyhow!("the disk is no longer served; see ringcache status"));
        self.try_ask(command).await.unwrap_or_else(gone)
    }

    pub async fn receive(&self, ring: &Rc<Ring>, runtime: &Runtime) -> Command {
        loop {
            if let Some(command) = locked(&self.queue).as_mut().and_then(VecDeque::pop_front) {
                return command;
            }
            if wait_for_bell(ring.clone(), self.bell.clone()).await.is_err() {
                runtime.sleep(SECOND_NS / 10).await;
            }
        }
    }

    pub fn close(&self) {
        locked(&self.queue).take();
    }

    /// A disk is free for others only once its worker has closed it.
    pub async fn join(&self) {
        while !self.lingers.load(SeqCst)
            && !self.left_thread.get().is_some_and(|it| it.join_if_idle())
        {
            tokio::time::sleep(JOIN_POLL).await;
        }
    }
}
