//! The worker threads. Each has one ring, and serves its disks from their attach to their end.

use std::cell::Cell;
use std::io;
use std::os::fd::OwnedFd;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

use futures_util::future::LocalBoxFuture;
use nix::sys::eventfd::{EfdFlags, EventFd};

use super::heap::return_idle_buffers;
use crate::device::buffer::share_pool_among;
use crate::device::ring_socket::wait_for_bell;
use crate::runtime::executor::Runtime;
use crate::runtime::locked;
use crate::runtime::ring::{Ring, WORKER_ENTRIES, run_outermost};
use crate::units::MILLISECOND_NS;

/// One disk's whole life. It gets the thread's ring and runtime, or the reason why there are none.
pub type Job = Box<
    dyn FnOnce(Seat, io::Result<(Rc<Ring>, Rc<Runtime>)>) -> LocalBoxFuture<'static, ()> + Send,
>;

#[derive(Default)]
struct State {
    arrivals: Vec<Job>,
    disks: usize,
    /// It has had its last disk, and is about to end.
    is_closed: bool,
}

pub struct WorkerThread {
    state: Mutex<State>,
    bell: Arc<EventFd>,
    /// The thread's result holds its ring open, so that the ring ends after the thread. As a ring ends,
    /// ublk takes back its requests once. Linux 6.12 can then still hand one to a living thread, and
    /// waits for it forever: the device can be neither recovered nor deleted.
    handle: Mutex<Option<JoinHandle<Option<OwnedFd>>>>,
}

/// A disk's place on a thread, which ends once it has no more.
pub struct Seat(Arc<WorkerThread>);

impl Seat {
    pub fn thread(&self) -> Arc<WorkerThread> {
        self.0.clone()
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let mut state = locked(&self.0.state);
        state.disks -= 1;
        state.is_closed |= state.disks == 0;
        // The counter cannot overflow, and nothing else can fail.
        let _ = self.0.bell.write(1);
    }
}

impl WorkerThread {
    /// Returns false while the thread has no disk left and has yet to end.
    pub fn join_if_idle(&self) -> bool {
        let mut handle = locked(&self.handle);
        if locked(&self.state).disks == 0 {
            handle.take_if(|handle| handle.is_finished()).map(JoinHandle::join);
            return handle.is_none();
        }
        true
    }

    fn take_arrivals(&self) -> Vec<Job> {
        std::mem::take(&mut locked(&self.state).arrivals)
    }

    fn run(self: Arc<Self>) -> Option<OwnedFd> {
        let (this, held_ring) = (self.clone(), Rc::<Cell<Option<OwnedFd>>>::default());
        let holder = held_ring.clone();
        let main = async move |ring: Rc<Ring>, runtime: Rc<Runtime>| {
            holder.set(Some(ring.hold_open()?));
            runtime.spawn(return_idle_buffers(runtime.clone()));
            while !locked(&this.state).is_closed {
                for job in this.take_arrivals() {
                    runtime.spawn(job(Seat(this.clone()), Ok((ring.clone(), runtime.clone()))));
                }
                if wait_for_bell(ring.clone(), this.bell.clone()).await.is_err() {
                    runtime.sleep(100 * MILLISECOND_NS).await;
                }
            }
            Ok(())
        };
        let ended = catch_unwind(AssertUnwindSafe(|| run_outermost(WORKER_ENTRIES, main)));
        let ended = ended.unwrap_or_else(|_| Err(io::Error::other("its thread has panicked")));
        locked(&self.state).is_closed = true;
        if let Err(error) = ended.flatten() {
            for job in self.take_arrivals() {
                drop(job(Seat(self.clone()), Err(io::Error::new(error.kind(), error.to_string()))));
            }
        }
        held_ring.take()
    }
}

#[derive(Default)]
pub struct WorkerPool(Mutex<Vec<Arc<WorkerThread>>>);

/// The kernel adds a thread to each, and the control plane needs some time too.
fn most_threads() -> usize {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    cores.min(cores / 2 + 4)
}

impl WorkerPool {
    /// Gives the job to a new thread, or else to the one with the fewest disks.
    pub fn run(&self, job: Job) -> io::Result<()> {
        let mut threads = locked(&self.0);
        loop {
            threads.retain(|thread| !locked(&thread.state).is_closed);
            let fewest = threads.iter().min_by_key(|thread| locked(&thread.state).disks);
            let Some(thread) = fewest.filter(|_| threads.len() >= most_threads()) else { break };
            let mut state = locked(&thread.state);
            if !state.is_closed {
                state.disks += 1;
                state.arrivals.push(job);
                return Ok(thread.bell.write(1).map(drop)?);
            }
        }
        let thread = Arc::new(WorkerThread {
            state: Mutex::new(State { arrivals: vec![job], disks: 1, is_closed: false }),
            bell: Arc::new(EventFd::from_flags(EfdFlags::EFD_CLOEXEC)?),
            handle: Mutex::default(),
        });
        let (own, builder) =
            (thread.clone(), std::thread::Builder::new().name("worker".to_owned()));
        // Whoever finds the thread must find its handle too.
        locked(&thread.handle).replace(builder.spawn(|| own.run())?);
        threads.push(thread);
        share_pool_among(threads.len());
        Ok(())
    }
}
