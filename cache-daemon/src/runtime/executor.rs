//! Tasks and timers for one thread, on any clock.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

use futures_util::future::{Either, select};

use super::Clock;
use super::tasks::Tasks;

const POLL_NS: Range<u64> = 100_000..2_000_000;

/// The handle that tasks hold.
pub struct Runtime {
    clock: Rc<dyn Clock>,
    tasks: Tasks,
    /// By deadline, then by order of creation.
    timers: RefCell<BTreeMap<(u64, u64), Waker>>,
    timers_made: Cell<u64>,
}

impl Runtime {
    pub fn now_ns(&self) -> u64 {
        self.clock.now_ns()
    }

    pub fn spawn(&self, task: impl Future<Output = ()> + 'static) {
        self.tasks.spawn(Box::pin(task));
    }

    /// For work that must not hold up a reply: it starts once no other task is ready.
    pub fn spawn_last(&self, task: impl Future<Output = ()> + 'static) {
        self.tasks.spawn_last(Box::pin(task));
    }

    pub fn sleep_until(&self, deadline_ns: u64) -> Sleep<'_> {
        let number = self.timers_made.replace(self.timers_made.get() + 1);
        Sleep { runtime: self, key: (deadline_ns, number), must_wait: false }
    }

    pub fn sleep(&self, duration_ns: u64) -> Sleep<'_> {
        self.sleep_until(self.now_ns().saturating_add(duration_ns))
    }

    /// Lets other tasks run, and the devices' answers in.
    pub async fn give_way(&self) {
        let mut sleep = self.sleep(1);
        sleep.must_wait = true;
        sleep.await
    }

    /// Runs a call that may block on a thread of its own. It is too rare to deserve a way to wake
    /// this one. In virtual time the call runs here, between two waits.
    pub async fn off_thread<T: Send + 'static>(
        &self,
        call: impl FnOnce() -> T + Send + 'static,
    ) -> io::Result<T> {
        if self.clock.is_virtual() {
            self.sleep(POLL_NS.end).await;
            let result = call();
            self.sleep(POLL_NS.end).await;
            return Ok(result);
        }
        let (thread, mut poll_ns) = (std::thread::Builder::new().spawn(call)?, POLL_NS.start);
        while !thread.is_finished() {
            self.sleep(poll_ns).await;
            poll_ns = POLL_NS.end.min(2 * poll_ns);
        }
        thread.join().map_err(|_| io::Error::other("a helping thread has ended"))
    }

    /// Gives up on `future` at the deadline.
    pub async fn until<T>(&self, deadline_ns: u64, future: impl Future<Output = T>) -> Option<T> {
        match select(pin!(future), self.sleep_until(deadline_ns)).await {
            Either::Left((value, _)) => Some(value),
            Either::Right(_) => None,
        }
    }
}

pub struct Sleep<'a> {
    runtime: &'a Runtime,
    key: (u64, u64),
    /// Even if its time has come.
    must_wait: bool,
}

impl Future for Sleep<'_> {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<()> {
        if !std::mem::take(&mut self.must_wait) && self.runtime.now_ns() >= self.key.0 {
            return Poll::Ready(());
        }
        // An operation that is given up moves to another task.
        let mut timers = self.runtime.timers.borrow_mut();
        timers.entry(self.key).or_insert(Waker::noop().clone()).clone_from(context.waker());
        Poll::Pending
    }
}

impl Drop for Sleep<'_> {
    fn drop(&mut self) {
        self.runtime.timers.borrow_mut().remove(&self.key);
    }
}

/// Owns the tasks. Dropping it ends them where they stand.
pub struct Executor {
    pub runtime: Rc<Runtime>,
}

impl Drop for Executor {
    fn drop(&mut self) {
        self.runtime.tasks.clear();
    }
}

impl Executor {
    pub fn new(clock: Rc<dyn Clock>) -> Self {
        let (tasks, timers, timers_made) = Default::default();
        Self { runtime: Rc::new(Runtime { clock, tasks, timers, timers_made }) }
    }

    /// Runs all tasks until `main` ends. Whenever none can go on, `wait` gets the next timer's
    /// deadline. It returns false to stop early.
    pub fn run<T: 'static>(
        &mut self,
        main: impl Future<Output = T> + 'static,
        mut wait: impl FnMut(Option<u64>) -> bool,
    ) -> Option<T> {
        let result: Rc<Cell<Option<T>>> = Rc::default();
        let slot = result.clone();
        self.runtime.spawn(async move { slot.set(Some(main.await)) });
        loop {
            self.runtime.tasks.run_until_stalled();
            if let Some(value) = result.take() {
                return Some(value);
            }
            let deadline_ns = self.runtime.timers.borrow().keys().next().map(|key| key.0);
            if !wait(deadline_ns) {
                return None;
            }
            let now_ns = self.runtime.now_ns();
            let mut timers = self.runtime.timers.borrow_mut();
            while let Some(timer) = timers.first_entry().filter(|timer| timer.key().0 <= now_ns) {
                timer.remove().wake();
            }
        }
    }
}
