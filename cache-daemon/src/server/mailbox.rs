//! How other threads reach a disk's worker.

use std::collections::VecDeque;
use std::io;
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::sync::{Arc, Mutex};

use anyhow::{Result, anyhow};
use nix::sys::eventfd::{EfdFlags, EventFd};
use tokio::sync::oneshot;
use tokio::task::block_in_place;

use crate::cluster::wire::Hello;
use crate::device::ring_socket::wait_for_bell;
use crate::engine::settings::{Mode, Settings};
use crate::engine::stale::Stale;
use crate::export::limits::Permit;
use crate::policy::plan::Plan;
use crate::runtime::executor::Runtime;
use crate::runtime::locked;
use crate::runtime::ring::Ring;
use crate::units::SECOND_NS;

pub type Answer = oneshot::Sender<Result<()>>;

/// The queue is bounded by the daemon's limits on connections, since `Apply` replaces itself.
pub enum Command {
    Connect(OwnedFd, Arc<Permit>),
    /// A node or a gateway that has been greeted.
    Peer(OwnedFd, Hello, Permit),
    Apply(Settings, Arc<Plan>),
    /// `is_news` is false for a repeat. The guard sends a few of these a second at most.
    Invalidate {
        stale: Stale,
        is_news: bool,
    },
    SetMode(Mode, Answer),
    Drain(Answer),
    /// Answers once every earlier command has begun.
    Ping(Answer),
    Oust,
    Detach {
        disconnect: bool,
        discard_dirty: bool,
        answer: Answer,
    },
    /// With the guard's round when the stop began.
    Stop(u64, Answer),
}

/// The thread's result holds its ring open, so that the ring ends after the thread. As a ring ends,
/// ublk takes back its requests once. Linux 6.12 can then still hand one to a living thread, and
/// waits for it forever: the device can be neither recovered nor deleted.
pub type WorkerThread = std::thread::JoinHandle<Option<OwnedFd>>;

pub struct Mailbox {
    /// `None` once the worker has ended, so that senders see their answers dropped.
    queue: Mutex<Option<VecDeque<Command>>>,
    bell: Arc<EventFd>,
    pub thread: Mutex<Option<WorkerThread>>,
}

impl Mailbox {
    pub fn new() -> io::Result<Arc<Self>> {
        let bell = Arc::new(EventFd::from_flags(EfdFlags::EFD_CLOEXEC)?);
        Ok(Arc::new(Self {
            queue: Mutex::new(Some(VecDeque::new())),
            bell,
            thread: Mutex::default(),
        }))
    }

    pub fn send(&self, command: Command) {
        let mut queue = locked(&self.queue);
        let Some(queue) = queue.as_mut() else { return };
        let is_apply = |command: &Command| matches!(command, Command::Apply(..));
        match queue.iter_mut().find(|queued| is_apply(queued) && is_apply(&command)) {
            Some(outdated) => *outdated = command,
            None => queue.push_back(command),
        }
        // The counter cannot overflow, and nothing else can fail.
        let _ = self.bell.write(1);
    }

    /// `None` if the worker has ended without an answer.
    pub async fn try_ask(&self, command: impl FnOnce(Answer) -> Command) -> Option<Result<()>> {
        let (answer, answered) = oneshot::channel();
        self.send(command(answer));
        answered.await.ok()
    }

    pub async fn ask(&self, command: impl FnOnce(Answer) -> Command) -> Result<()> {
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
    pub fn join(&self) {
        block_in_place(|| locked(&self.thread).take().map(WorkerThread::join));
    }
}
