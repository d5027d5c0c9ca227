//! One thread's io_uring, and the loop that runs its tasks on it.

#![allow(unsafe_code)]

use std::any::Any;
use std::cell::RefCell;
use std::future::poll_fn;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::rc::Rc;
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use io_uring::types::{CancelBuilder, SubmitArgs, Timespec};
use io_uring::{IoUring, opcode, squeue};
use slab::Slab;

use super::Clock;
use super::executor::{Executor, Runtime};

const SUBMISSION_ENTRIES: u32 = 256;
const COMPLETION_ENTRIES: u32 = 2048;
/// The device starts on these while the worker goes on. With whole batches, the two take turns.
const EARLY_SUBMISSION_ENTRIES: usize = 8;
/// A ring whose operations outlast its tasks by this much has a device that hangs.
const LINGERING: Duration = Duration::from_millis(500);
/// The tag of operations whose result nobody wants.
const UNTRACKED: u64 = u64::MAX;

enum State {
    Waiting(Option<Waker>),
    Done(i32),
    /// The task has gone. The kernel may still use this memory.
    Abandoned {
        _resources: Box<dyn Any>,
        is_parked: bool,
    },
}

pub struct Ring {
    uring: RefCell<IoUring>,
    operations: RefCell<Slab<State>>,
    kept: RefCell<Vec<Box<dyn Any>>>,
}

impl Ring {
    fn new() -> io::Result<Self> {
        let mut plain = IoUring::builder();
        plain.setup_cqsize(COMPLETION_ENTRIES);
        let mut deferred = plain.clone();
        deferred.setup_single_issuer().setup_defer_taskrun();
        let uring = deferred.build(SUBMISSION_ENTRIES).or_else(|_| plain.build(SUBMISSION_ENTRIES));
        let uring = uring.map_err(|error| {
            let next = "check the sysctl kernel.io_uring_disabled and any seccomp profile";
            io::Error::new(error.kind(), format!("cannot use io_uring: {error}; {next}"))
        })?;
        Ok(Self {
            uring: RefCell::new(uring),
            operations: RefCell::default(),
            kept: RefCell::default(),
        })
    }

    /// The kernel ends the ring, and its parked operations, only once this is dropped too.
    pub fn hold_open(&self) -> io::Result<OwnedFd> {
        let uring = self.uring.borrow();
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
        unsafe { self.run_as(entry, resources, false) }.await
    }

    /// Like `run`, for an operation that only the ring's end can cancel. If it is still waiting
    /// then, its resources are leaked.
    ///
    /// # Safety
    /// As for `run`.
    pub(crate) async unsafe fn run_parked<T: 'static>(
        &self,
        entry: squeue::Entry,
        resources: T,
    ) -> (io::Result<u32>, T) {
        // SAFETY: the caller's promise.
        unsafe { self.run_as(entry, resources, true) }.await
    }

    async unsafe fn run_as<T: 'static>(
        &self,
        entry: squeue::Entry,
        resources: T,
        is_parked: bool,
    ) -> (io::Result<u32>, T) {
        let key = self.operations.borrow_mut().insert(State::Waiting(None));
        // SAFETY: `InFlight` keeps the caller's resources until the completion arrives.
        if let Err(error) = unsafe { self.push(&entry.user_data(key as u64)) } {
            self.operations.borrow_mut().remove(key);
            return (Err(error), resources);
        }
        let mut in_flight = InFlight { ring: self, key, is_parked, resources: Some(resources) };
        poll_fn(|context| {
            let mut operations = self.operations.borrow_mut();
            if let State::Done(code) = operations[key]
                && let Some(resources) = in_flight.resources.take()
            {
                operations.remove(key);
                let result = u32::try_from(code).map_err(|_| io::Error::from_raw_os_error(-code));
                return Poll::Ready((result, resources));
            }
            operations[key] = State::Waiting(Some(context.waker().clone()));
            Poll::Pending
        })
        .await
    }

    /// # Safety
    /// What `entry` names must stay valid until its completion.
    unsafe fn push(&self, entry: &squeue::Entry) -> io::Result<()> {
        // SAFETY: the caller's promise.
        while unsafe { self.uring.borrow_mut().submission().push(entry) }.is_err() {
            self.turn(Some(Duration::ZERO))?;
        }
        let mut uring = self.uring.borrow_mut();
        if uring.submission().len() >= EARLY_SUBMISSION_ENTRIES {
            // What the kernel does not take now goes with the next turn.
            let _ = uring.submit();
        }
        Ok(())
    }

    /// Submits, waits for a completion or the timeout, and wakes the tasks that can go on.
    fn turn(&self, timeout: Option<Duration>) -> io::Result<()> {
        let mut uring = self.uring.borrow_mut();
        let entered = match timeout.map(Timespec::from) {
            Some(time) => uring.submitter().submit_with_args(1, &SubmitArgs::new().timespec(&time)),
            None => uring.submit_and_wait(1),
        };
        let mut abandoned: Vec<State> = Vec::new();
        let mut operations = self.operations.borrow_mut();
        for completion in uring.completion() {
            let key = completion.user_data() as usize;
            let Some(state) = operations.get_mut(key) else { continue };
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
                Ok(())
            }
            _ => entered.map(drop),
        }
    }

    /// Closing a ring does not stop I/O that has started, so this waits for all of it. Returns false
    /// if that takes longer than `patience`.
    fn finish(&self, patience: Duration) -> io::Result<bool> {
        let began = Instant::now();
        let is_awaited = |state: &State| !matches!(state, State::Abandoned { is_parked: true, .. });
        let is_busy = || self.operations.borrow().iter().any(|(_, state)| is_awaited(state));
        while is_busy() {
            if began.elapsed() > patience {
                return Ok(false);
            }
            let cancel = opcode::AsyncCancel2::new(CancelBuilder::any()).build();
            // SAFETY: the entry names no memory.
            unsafe { self.push(&cancel.user_data(UNTRACKED)) }?;
            self.turn(Some(Duration::ZERO))?;
            if is_busy() {
                self.turn(Some(Duration::from_millis(100)))?;
            }
        }
        self.kept.take();
        Ok(true)
    }
}

struct InFlight<'a, T: 'static> {
    ring: &'a Ring,
    key: usize,
    is_parked: bool,
    resources: Option<T>,
}

impl<T> Drop for InFlight<'_, T> {
    fn drop(&mut self) {
        let Some(resources) = self.resources.take() else { return };
        let mut operations = self.ring.operations.borrow_mut();
        if matches!(operations[self.key], State::Done(_)) {
            operations.remove(self.key);
        } else {
            operations[self.key] =
                State::Abandoned { _resources: Box::new(resources), is_parked: self.is_parked };
        }
    }
}

/// All threads share the origin, so that their times can be compared.
pub struct MonotonicClock;

impl Clock for MonotonicClock {
    fn now_ns(&self) -> u64 {
        static ORIGIN: std::sync::LazyLock<Instant> = std::sync::LazyLock::new(Instant::now);
        ORIGIN.elapsed().as_nanos() as u64
    }
}

/// Runs `main` and the tasks that it spawns on a new ring, on this thread.
pub fn run_on_ring<T: 'static, F: Future<Output = T> + 'static>(
    main: impl FnOnce(Rc<Ring>, Rc<Runtime>) -> F,
) -> io::Result<T> {
    let mut result: io::Result<T> = Err(stopped_early());
    run_and_report(main, |ended, _| result = ended);
    result
}

fn stopped_early() -> io::Error {
    io::Error::other("the ring stopped early")
}

/// Like `run_on_ring`. `report` gets the result without waiting for a device that hangs, and
/// whether the thread has to stay for one.
pub fn run_and_report<T: 'static, F: Future<Output = T> + 'static>(
    main: impl FnOnce(Rc<Ring>, Rc<Runtime>) -> F,
    report: impl FnOnce(io::Result<T>, bool),
) {
    let ring = match Ring::new() {
        Ok(ring) => Rc::new(ring),
        Err(error) => return report(Err(error), false),
    };
    let mut executor = Executor::new(Rc::new(MonotonicClock));
    let mut turned: io::Result<()> = Ok(());
    let result = executor.run(main(ring.clone(), executor.runtime.clone()), |deadline_ns| {
        let wait_ns = deadline_ns.map(|ns| ns.saturating_sub(MonotonicClock.now_ns()));
        turned = ring.turn(wait_ns.map(Duration::from_nanos));
        turned.is_ok()
    });
    drop(executor);
    let finished = ring.finish(LINGERING);
    let lingers = matches!(finished, Ok(false));
    report(finished.and(turned).and_then(|()| result.ok_or_else(stopped_early)), lingers);
    if lingers {
        let _ = ring.finish(Duration::MAX);
    }
}

/// Like `run_on_ring`, on a thread of its own, which stays behind for a device that hangs.
pub fn run_aside<T: Send + 'static, F: Future<Output = T> + 'static>(
    main: impl FnOnce(Rc<Ring>, Rc<Runtime>) -> F + Send + 'static,
) -> io::Result<T> {
    let (answer, answered) = std::sync::mpsc::channel();
    std::thread::Builder::new()
        .spawn(move || run_and_report(main, |result, _| drop(answer.send(result))))?;
    answered.recv().unwrap_or_else(|_| Err(stopped_early()))
}

impl Drop for Ring {
    fn drop(&mut self) {
        // A leak is safer than memory that the kernel still writes.
        let operations = std::mem::take(self.operations.get_mut());
        if !operations.is_empty() {
            std::mem::forget(operations);
        }
    }
}
