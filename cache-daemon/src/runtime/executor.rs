//! Tasks and timers for one thread, on any clock.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

use futures_util::FutureExt;
use futures_util::future::{Either, select};
use tokio::sync::oneshot;

use super::Clock;
use super::tasks::{OUTERMOST, Scope, Tasks};

const POLL_NS: Range<u64> = 100_000..2_000_000;

struct Shared {
    clock: Rc<dyn Clock>,
    tasks: Tasks,
    /// By deadline, then by order of creation.
    timers: RefCell<BTreeMap<(u64, u64), Waker>>,
    timers_made: Cell<u64>,
    scopes_made: Cell<Scope>,
}

/// The handle that tasks hold. What it spawns is of its scope.
pub struct Runtime {
    shared: Rc<Shared>,
    scope: Scope,
}

impl Runtime {
    /// Runs `main` in a scope of its own, all of whose tasks end with it. `None` if one has panicked.
    pub async fn scoped<T: 'static, F: Future<Output = T> + 'static>(
        &self,
        main: impl FnOnce(Rc<Self>) -> F,
    ) -> Option<T> {
        self.shared.scopes_made.update(|count| count + 1);
        let (shared, scope) = (self.shared.clone(), self.shared.scopes_made.get());
        let (inner, (answer, answered)) =
            (Rc::new(Self { shared, scope }), oneshot::channel::<T>());
        inner.spawn(main(inner.clone()).map(|result| drop(answer.send(result))));
        let result = answered.await.ok();
        self.shared.tasks.clear(|it| it == scope);
        result
    }

    pub fn now_ns(&self) -> u64 {
        self.shared.clock.now_ns()
    }

    pub fn is_virtual(&self) -> bool {
        self.shared.clock.is_virtual()
    }

    pub fn spawn(&self, task: impl Future<Output = ()> + 'static) {
        self.shared.tasks.spawn(self.scope, Box::pin(task));
    }

    /// For work that must not hold up a reply: it starts once no other task is ready.
    pub fn spawn_last(&self, task: impl Future<Output = ()> + 'static) {
        self.shared.tasks.spawn_last(self.scope, Box::pin(task));
    }

    pub fn sleep_until(&self, deadline_ns: u64) -> Sleep<'_> {
        let number = self.shared.timers_made.replace(self.shared.timers_made.get() + 1);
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
        if self.is_virtual() {
            self.sleep(POLL_NS.end).await;
            let result = call();
            self.sleep(POLL_NS.end).await;
            return Ok(result);
        }
        let (thread, mut poll_ns) = (super::helper_thread().spawn(call)?, POLL_NS.start);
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
        let mut timers = self.runtime.shared.timers.borrow_mut();
        timers.entry(self.key).or_insert(Waker::noop().clone()).clone_from(context.waker());
        Poll::Pending
    }
}

impl Drop for Sleep<'_> {
    fn drop(&mut self) {
        self.runtime.shared.timers.borrow_mut().remove(&self.key);
    }
}

/// Owns the tasks. Dropping it ends them where they stand.
pub struct Executor {
    pub runtime: Rc<Runtime>,
}

impl Drop for Executor {
    fn drop(&mut self) {
        self.runtime.shared.tasks.clear(|_| true);
    }
}

impl Executor {
    pub fn new(clock: Rc<dyn Clock>) -> Self {
        let (tasks, timers, timers_made, scopes_made) = Default::default();
        let shared = Rc::new(Shared { clock, tasks, timers, timers_made, scopes_made });
        Self { runtime: Rc::new(Runtime { shared, scope: OUTERMOST }) }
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
            self.runtime.shared.tasks.run_until_stalled();
            if let Some(value) = result.take() {
                return Some(value);
            }
            let deadline_ns = self.runtime.shared.timers.borrow().keys().next().map(|key| key.0);
            if !wait(deadline_ns) {
                return None;
            }
            let now_ns = self.runtime.now_ns();
            let mut timers = self.runtime.shared.timers.borrow_mut();
            while let Some(timer) = timers.first_entry().filter(|timer| timer.key().0 <= now_ns) {
                timer.remove().wake();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::runtime::virtual_time::VirtualExecutor;

    #[test]
    fn a_scope_takes_its_own_tasks_with_it_even_in_a_panic() {
        let mut executor = VirtualExecutor::default();
        let outer = executor.runtime();
        let token = std::rc::Rc::new(());
        let scope = async move |panics: bool| {
            let held = token.clone();
            let ended = outer.scoped(async move |inner| {
                inner.spawn(async move { drop((std::future::pending::<()>().await, held)) });
                inner.spawn(async move { assert!(!panics) });
                inner.sleep(10).await
            });
            (ended.await, std::rc::Rc::strong_count(&token) - 1)
        };
        let both = executor
            .run(async move { futures_util::future::join(scope(true), scope(false)).await });
        assert_eq!(both, Some(((None, 1), (Some(()), 0))));
    }
}
