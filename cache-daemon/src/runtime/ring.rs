//! One thread's io_uring, and the loop that runs its tasks on it.

#![allow(unsafe_code)]

use std::any::Any;
use std::cell::{Cell, RefCell, RefMut};
use std::future::poll_fn;
use std::io;
use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::rc::Rc;
use std::sync::LazyLock;
use std::sync::mpsc::{Sender, channel};
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use io_uring::{IoUring, opcode, squeue};
use slab::Slab;

use super::Clock;
use super::back_off::BackOff;
use super::executor::{Executor, Runtime};
use super::idle_wait::Waiter;
use super::polling::{Pollers, Traffic};
use crate::units::MILLISECOND_NS;

pub const WORKER_ENTRIES: u32 = 256;
/// Rings count as locked memory, and a start has one of these for each disk.
const BRIEF_ENTRIES: u32 = 8;
const COMPLETIONS_PER_ENTRY: u32 = 8;
/// The device starts on these while the worker goes on. With whole batches, the two take turns.
const EARLY_SUBMISSION_ENTRIES: usize = 8;
/// A scope whose operations outlast its tasks by this much has a device that hangs.
const LINGERING_NS: u64 = 500 * MILLISECOND_NS;
const FINISH_POLL_NS: Range<u64> = MILLISECOND_NS / 10..100 * MILLISECOND_NS;
/// The kernel's threads for operations that block, such as flushes. It starts them as they are needed.
/// With its default of four for each core, a few slow disks would hold up the others.
const MAX_KERNEL_WORKERS: u32 = 4096;
/// The tag of operations whose result nobody wants.
const UNTRACKED: u64 = u64::MAX;

/// With one core, polling would only keep the client from running.
static HAS_OTHER_CORES: LazyLock<bool> =
    LazyLock::new(|| std::thread::available_parallelism().is_ok_and(|cores| cores.get() > 1));

enum State {
    Waiting(Option<Waker>),
    Done(i32),
    /// The task has gone. The kernel may still use this memory.
    Abandoned {
        _resources: Box<dyn Any>,
        is_parked: bool,
    },
}

struct Operation {
    state: State,
    scope: u64,
}

struct Shared {
    uring: RefCell<IoUring>,
    waiter: RefCell<Waiter>,
    operations: RefCell<Slab<Operation>>,
    scopes_made: Cell<u64>,
    pollers: Pollers,
    traffic: Traffic,
}

/// What becomes of an operation whose task has gone.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum OnDrop {
    Finish,
    Cancel,
    /// Only the ring's end can cancel it. If it is still waiting then, its resources are leaked.
    Park,
}

/// A handle on the thread's ring. The operations that go through it are of its scope.
pub struct Ring {
    shared: Rc<Shared>,
    scope: u64,
    kept: RefCell<Vec<Box<dyn Any>>>,
}

impl Ring {
    fn new(entries: u32) -> io::Result<Self> {
        let mut plain = IoUring::builder();
        plain.setup_cqsize(entries * COMPLETIONS_PER_ENTRY);
        let (uring, waiter) = Waiter::with_ring(&plain, entries).map_err(|error| {
            let next = match error.raw_os_error() {
                Some(libc::ENOMEM) => "raise the limit on locked memory (ulimit -l)",
                Some(libc::EMFILE) => "raise the limit on open files (ulimit -n)",
                _ => "check the sysctl kernel.io_uring_disabled and any seccomp profile",
            };
            io::Error::new(error.kind(), format!("cannot use io_uring: {error}; {next}"))
        })?;
        // Where the kernel refuses this, a hung device can take all the threads that it allows.
        let _ = uring.submitter().register_iowq_max_workers(&mut [MAX_KERNEL_WORKERS, 0]);
        let waiter = RefCell::new(waiter);
        let (uring, (operations, scopes_made, pollers, traffic)) =
            (RefCell::new(uring), Default::default());
        let shared = Rc::new(Shared { uring, waiter, operations, scopes_made, pollers, traffic });
        Ok(Self { shared, scope: 0, kept: RefCell::default() })
    }

    /// A handle whose operations can be ended apart from all others.
    fn new_scope(&self) -> Rc<Self> {
        self.shared.scopes_made.update(|count| count + 1);
        let (shared, scope) = (self.shared.clone(), self.shared.scopes_made.get());
        Rc::new(Self { shared, scope, kept: RefCell::default() })
    }

    /// The kernel ends the ring, and its parked operations, only once this is dropped too.
    pub fn hold_open(&self) -> io::Result<OwnedFd> {
        let uring = self.shared.uring.borrow();
        // SAFETY: `uring` keeps the descriptor open for this call.
        unsafe { BorrowedFd::borrow_raw(uring.as_raw_fd()) }.try_clone_to_owned()
    }

    /// Drops `resource` only once the tasks and all their operations have ended.
    pub fn keep(&self, resource: impl Any) {
        self.kept.borrow_mut().push(Box::new(resource));
    }

    /// Runs one operation, and returns its result with the resources that it used.
    ///
    /// # Safety
    /// `resources` must own every buffer and descriptor that `entry` names, at addresses that stay
    /// the same when `resources` moves.
    pub(crate) async unsafe fn run<T: 'static>(
        &self,
        entry: squeue::Entry,
        resources: T,
    ) -> (io::Result<u32>, T) {
        // SAFETY: the caller's promise.
        unsafe { self.run_as(entry, resources, OnDrop::Finish) }.await
    }

    /// # Safety
    /// As for `run`.
    pub(crate) async unsafe fn run_as<T: 'static>(
        &self,
        entry: squeue::Entry,
        resources: T,
        on_drop: OnDrop,
    ) -> (io::Result<u32>, T) {
        let key = self
            .shared
            .operations
            .borrow_mut()
            .insert(Operation { state: State::Waiting(None), scope: self.scope });
        // SAFETY: `InFlight` keeps the caller's resources until the completion arrives.
        if let Err(error) = unsafe { self.push(&entry.user_data(key as u64)) } {
            self.shared.operations.borrow_mut().remove(key);
            return (Err(error), resources);
        }
        let mut in_flight = InFlight { ring: self, key, on_drop, resources: Some(resources) };
        poll_fn(|context| {
            let mut operations = self.shared.operations.borrow_mut();
            if let State::Done(code) = operations[key].state
                && let Some(resources) = in_flight.resources.take()
            {
                operations.remove(key);
                let result = u32::try_from(code).map_err(|_| io::Error::from_raw_os_error(-code));
                return Poll::Ready((result, resources));
            }
            operations[key].state = State::Waiting(Some(context.waker().clone()));
            Poll::Pending
        })
        .await
    }

    /// # Safety
    /// What `entry` names must stay valid until its completion.
    unsafe fn push(&self, entry: &squeue::Entry) -> io::Result<()> {
        // SAFETY: the caller's promise.
        while unsafe { self.shared.uring.borrow_mut().submission().push(entry) }.is_err() {
            self.wait(Some(Duration::ZERO))?;
        }
        let mut uring = self.shared.uring.borrow_mut();
        if uring.submission().len() >= EARLY_SUBMISSION_ENTRIES {
            // What the kernel does not take now goes with the next turn.
            let _ = uring.submit();
        }
        Ok(())
    }

    /// Says that a client's request has come or been answered, so that another may follow soon.
    pub fn note_request(&self) {
        self.shared.traffic.note_request();
    }

    /// Returns true once the condition holds, and false if the thread is to sleep first. Either way,
    /// other tasks and the ring have had their turn.
    pub async fn poll_for(&self, condition: Rc<dyn Fn() -> bool>) -> bool {
        self.shared.pollers.wait(condition).await
    }

    /// Returns once a task can go on, or at the deadline.
    fn turn(&self, deadline_ns: Option<u64>) -> io::Result<()> {
        let Shared { pollers, traffic, .. } = &*self.shared;
        let mut now_ns = MonotonicClock.now_ns();
        let polls_until_ns = if *HAS_OTHER_CORES { traffic.polls_until_ns(now_ns) } else { 0 };
        loop {
            let can_go_on = pollers.wake(false) || deadline_ns.is_some_and(|it| it <= now_ns);
            if !can_go_on && now_ns >= polls_until_ns {
                break;
            }
            if self.exchange()? || can_go_on {
                return Ok(());
            }
            // To yield would cost a whole time slice on a busy host, while guests do not kick.
            std::hint::spin_loop();
            now_ns = MonotonicClock.now_ns();
        }
        if pollers.wake(true) {
            return Ok(());
        }
        self.wait(deadline_ns.map(|ns| Duration::from_nanos(ns - now_ns))).map(drop)
    }

    /// Like `wait` without waiting, and without a system call unless there is something to do.
    fn exchange(&self) -> io::Result<bool> {
        let mut uring = self.shared.uring.borrow_mut();
        let queue = uring.submission();
        let has_work = !queue.is_empty() || queue.taskrun() || queue.cq_overflow();
        drop(queue);
        let entered = if has_work { uring.submit().map(drop) } else { Ok(()) };
        self.reap(uring, entered)
    }

    /// Submits, and waits for a completion or the timeout.
    fn wait(&self, timeout: Option<Duration>) -> io::Result<bool> {
        let mut uring = self.shared.uring.borrow_mut();
        let entered = self.shared.waiter.borrow_mut().wait(&mut uring, timeout);
        self.reap(uring, entered)
    }

    /// Wakes the tasks whose operations have ended, and returns whether there were any.
    fn reap(&self, mut uring: RefMut<IoUring>, entered: io::Result<()>) -> io::Result<bool> {
        let mut has_completions = false;
        let mut abandoned: Vec<State> = Vec::new();
        let mut operations = self.shared.operations.borrow_mut();
        for completion in uring.completion() {
            has_completions = true;
            let key = completion.user_data() as usize;
            let Some(Operation { state, .. }) = operations.get_mut(key) else { continue };
            match std::mem::replace(state, State::Done(completion.result())) {
                State::Waiting(waker) => waker.into_iter().for_each(Waker::wake),
                other => {
                    operations.remove(key);
                    abandoned.push(other);
                }
            }
        }
        // Resources may hold the ring, so they are dropped with nothing borrowed.
        drop((operations, uring));
        match entered.as_ref().map_err(io::Error::raw_os_error) {
            Err(Some(libc::ETIME | libc::EINTR | libc::EBUSY | libc::EAGAIN | libc::ENOMEM)) => {
                Ok(has_completions)
            }
            _ => entered.map(|()| has_completions),
        }
    }

    /// Asks the kernel to end this scope's operations, and returns whether there are any.
    fn cancel_all(&self) -> io::Result<bool> {
        let is_awaited = |it: &Operation| {
            it.scope == self.scope && !matches!(it.state, State::Abandoned { is_parked: true, .. })
        };
        let operations = self.shared.operations.borrow();
        let keys: Vec<usize> =
            operations.iter().filter(|it| is_awaited(it.1)).map(|it| it.0).collect();
        drop(operations);
        keys.iter().try_for_each(|&key| self.cancel(key))?;
        Ok(!keys.is_empty())
    }

    fn cancel(&self, key: usize) -> io::Result<()> {
        // SAFETY: the entry names no memory.
        unsafe { self.push(&opcode::AsyncCancel::new(key as u64).build().user_data(UNTRACKED)) }
    }

    /// For a scope whose tasks have ended. Closing a ring would not stop I/O that has started, so this
    /// waits for all of it.
    async fn finish(&self, runtime: &Runtime) -> io::Result<()> {
        let mut pauses = BackOff::new(FINISH_POLL_NS);
        while self.cancel_all()? {
            runtime.sleep(pauses.next_ns()).await;
        }
        self.kept.take();
        Ok(())
    }

    /// Runs `main` in a scope of its own. `report` gets the result without waiting for a device that
    /// hangs, and whether the scope has to stay for one.
    pub async fn scoped<T: 'static, F: Future<Output = T> + 'static>(
        &self,
        runtime: &Runtime,
        main: impl FnOnce(Rc<Ring>, Rc<Runtime>) -> F,
        report: impl AsyncFnOnce(io::Result<T>, bool),
    ) {
        let ring = self.new_scope();
        let result = runtime.scoped(|runtime| main(ring.clone(), runtime)).await;
        let finished = runtime.until(runtime.now_ns() + LINGERING_NS, ring.finish(runtime)).await;
        let lingers = finished.is_none();
        report(finished.unwrap_or(Ok(())).and(result.ok_or_else(stopped_early)), lingers).await;
        let _ = ring.finish(runtime).await;
    }
}

struct InFlight<'a, T: 'static> {
    ring: &'a Ring,
    key: usize,
    on_drop: OnDrop,
    resources: Option<T>,
}

impl<T> Drop for InFlight<'_, T> {
    fn drop(&mut self) {
        let Some(resources) = self.resources.take() else { return };
        let mut operations = self.ring.shared.operations.borrow_mut();
        if matches!(operations[self.key].state, State::Done(_)) {
            operations.remove(self.key);
            return;
        }
        let is_parked = self.on_drop == OnDrop::Park;
        operations[self.key].state =
            State::Abandoned { _resources: Box::new(resources), is_parked };
        drop(operations);
        if self.on_drop == OnDrop::Cancel {
            // If the ring has failed, the scope's end takes the operation with it.
            let _ = self.ring.cancel(self.key);
        }
    }
}

/// All threads share the origin, so that their times can be compared.
pub struct MonotonicClock;

impl Clock for MonotonicClock {
    fn now_ns(&self) -> u64 {
        static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);
        ORIGIN.elapsed().as_nanos() as u64
    }
}

/// Runs `main` on a new ring, on this thread. Its tasks must be in scopes that have ended by then.
pub fn run_outermost<T: 'static, F: Future<Output = T> + 'static>(
    entries: u32,
    main: impl FnOnce(Rc<Ring>, Rc<Runtime>) -> F,
) -> io::Result<T> {
    let ring = Rc::new(Ring::new(entries)?);
    let mut executor = Executor::new(Rc::new(MonotonicClock));
    let mut turned: io::Result<()> = Ok(());
    let result = executor.run(main(ring.clone(), executor.runtime.clone()), |deadline_ns| {
        turned = ring.turn(deadline_ns);
        turned.is_ok()
    });
    turned.and(result.ok_or_else(stopped_early))
}

fn stopped_early() -> io::Error {
    io::Error::other("the ring stopped early")
}

/// Sends `main`'s result as soon as there is one, and stays for a device that hangs.
fn run_and_send<T: 'static, F: Future<Output = T> + 'static>(
    entries: u32,
    main: impl FnOnce(Rc<Ring>, Rc<Runtime>) -> F + 'static,
    answer: Sender<io::Result<T>>,
) {
    let own = answer.clone();
    let report = async move |result: io::Result<T>, _| drop(own.send(result));
    if let Err(error) =
        run_outermost(entries, async |ring, runtime| ring.scoped(&runtime, main, report).await)
    {
        let _ = answer.send(Err(error));
    }
}

/// Runs `main` and the tasks that it spawns on a new ring, on this thread.
pub fn run_on_ring<T: 'static, F: Future<Output = T> + 'static>(
    main: impl FnOnce(Rc<Ring>, Rc<Runtime>) -> F + 'static,
) -> io::Result<T> {
    let (answer, answered) = channel();
    run_and_send(BRIEF_ENTRIES, main, answer);
    answered.recv().unwrap_or_else(|_| Err(stopped_early()))
}

/// Like `run_on_ring`, on a thread of its own, which stays behind for a device that hangs.
pub fn run_aside<T: Send + 'static, F: Future<Output = T> + 'static>(
    main: impl FnOnce(Rc<Ring>, Rc<Runtime>) -> F + Send + 'static,
) -> io::Result<T> {
    let (answer, answered) = channel();
    std::thread::Builder::new().spawn(move || run_and_send(WORKER_ENTRIES, main, answer))?;
    answered.recv().unwrap_or_else(|_| Err(stopped_early()))
}

impl Drop for Shared {
    fn drop(&mut self) {
        // A leak is safer than memory that the kernel still writes.
        let operations = std::mem::take(self.operations.get_mut());
        if !operations.is_empty() {
            std::mem::forget(operations);
        }
    }
}
