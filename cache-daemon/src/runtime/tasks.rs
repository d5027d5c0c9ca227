//! One thread's tasks, polled in the order in which they become ready.
//!
//! `futures`' `LocalPool` cannot put a task last, and took a tenth of a replay's time.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Wake, Waker};

use futures_util::future::LocalBoxFuture;

type Task = LocalBoxFuture<'static, ()>;

/// Names tasks that end together.
pub type Scope = u64;
/// A panic here ends the thread, and in any other scope only that.
pub const OUTERMOST: Scope = 0;

/// The numbers of the tasks that have been woken. Only their own thread ever takes this lock.
#[derive(Default)]
struct Woken(Mutex<Vec<usize>>);

impl Woken {
    fn numbers(&self) -> MutexGuard<'_, Vec<usize>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

struct TaskWaker {
    number: usize,
    is_queued: AtomicBool,
    woken: Arc<Woken>,
}

impl Wake for TaskWaker {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if !self.is_queued.load(Relaxed) {
            self.is_queued.store(true, Relaxed);
            self.woken.numbers().push(self.number);
        }
    }
}

/// An entry is reused with its waker, so a task may be polled for its predecessor's sake.
struct Entry {
    task_waker: Arc<TaskWaker>,
    /// Taken out while the task is polled.
    waker: Option<Waker>,
    task: Option<Task>,
    scope: Scope,
}

#[derive(Default)]
pub struct Tasks {
    entries: RefCell<Vec<Entry>>,
    free: RefCell<Vec<usize>>,
    woken: Arc<Woken>,
    batch: RefCell<Vec<usize>>,
    /// These start once no other task is ready.
    deferred: RefCell<VecDeque<usize>>,
}

impl Tasks {
    fn add(&self, scope: Scope, task: Task) -> usize {
        let mut entries = self.entries.borrow_mut();
        let number = self.free.borrow_mut().pop().unwrap_or_else(|| {
            let (number, woken) = (entries.len(), self.woken.clone());
            let task_waker =
                Arc::new(TaskWaker { number, is_queued: AtomicBool::new(false), woken });
            entries.push(Entry {
                waker: Some(task_waker.clone().into()),
                task_waker,
                task: None,
                scope,
            });
            number
        });
        (entries[number].task, entries[number].scope) = (Some(task), scope);
        number
    }

    pub fn spawn(&self, scope: Scope, task: Task) {
        let number = self.add(scope, task);
        self.entries.borrow()[number].task_waker.wake_by_ref();
    }

    pub fn spawn_last(&self, scope: Scope, task: Task) {
        let number = self.add(scope, task);
        self.deferred.borrow_mut().push_back(number);
    }

    pub fn run_until_stalled(&self) {
        let mut batch = self.batch.borrow_mut();
        loop {
            std::mem::swap(&mut *batch, &mut *self.woken.numbers());
            if batch.is_empty() {
                batch.extend(self.deferred.borrow_mut().drain(..));
            }
            if batch.is_empty() {
                return;
            }
            batch.drain(..).for_each(|number| self.poll(number));
        }
    }

    fn poll(&self, number: usize) {
        let (mut task, waker, scope) = {
            let entry = &mut self.entries.borrow_mut()[number];
            entry.task_waker.is_queued.store(false, Relaxed);
            (entry.task.take(), entry.waker.take(), entry.scope)
        };
        if let (Some(future), Some(waker)) = (&mut task, &waker) {
            let poll = || future.as_mut().poll(&mut Context::from_waker(waker)).is_ready();
            let polled = catch_unwind(AssertUnwindSafe(poll));
            if !matches!(polled, Ok(false)) {
                task = None;
                self.free.borrow_mut().push(number);
            }
            match polled {
                Err(panic) if scope == OUTERMOST => resume_unwind(panic),
                Err(_) => self.clear(|it| it == scope),
                Ok(_) => {}
            }
        }
        let entry = &mut self.entries.borrow_mut()[number];
        entry.waker = waker;
        // Dropping a task that has ended may have started another in its entry.
        entry.task = task.or(entry.task.take());
    }

    /// Ends the tasks of these scopes where they stand.
    pub fn clear(&self, is_meant: impl Fn(Scope) -> bool) {
        let take = |number: usize| {
            let entry = &mut self.entries.borrow_mut()[number];
            entry
                .task
                .take_if(|_| is_meant(entry.scope))
                .inspect(|_| self.free.borrow_mut().push(number))
        };
        // A task may spawn another as it is dropped, so nothing is borrowed then.
        let count = || self.entries.borrow().len();
        while (0..count()).filter_map(take).count() > 0 {}
    }
}

#[cfg(test)]
mod tests {
    use std::rc::Rc;

    use super::*;
    use crate::runtime::event::Event;

    #[test]
    fn a_deferred_task_starts_after_those_that_others_wake() {
        let (tasks, order) = (Tasks::default(), Rc::new(RefCell::new(String::new())));
        let event = Rc::new(Event::default());
        let (log, woken) = (order.clone(), event.clone());
        tasks.spawn(
            OUTERMOST,
            Box::pin(async move {
                woken.wait_until(|| !log.borrow().is_empty()).await;
                log.borrow_mut().push('b');
            }),
        );
        let log = order.clone();
        tasks.spawn_last(OUTERMOST, Box::pin(async move { log.borrow_mut().push('c') }));
        let log = order.clone();
        tasks.spawn(
            OUTERMOST,
            Box::pin(async move {
                log.borrow_mut().push('a');
                event.notify();
            }),
        );
        tasks.run_until_stalled();
        assert_eq!(*order.borrow(), "abc");
        assert_eq!(Rc::strong_count(&order), 1);
    }
}
