//! A clock that jumps to the next timer whenever every task waits.

use std::cell::Cell;
use std::rc::Rc;

use super::Clock;
use super::executor::{Executor, Runtime};

#[derive(Default)]
struct VirtualClock(Cell<u64>);

impl Clock for VirtualClock {
    fn now_ns(&self) -> u64 {
        self.0.get()
    }

    fn is_virtual(&self) -> bool {
        true
    }
}

pub struct VirtualExecutor {
    clock: Rc<VirtualClock>,
    executor: Executor,
}

impl Default for VirtualExecutor {
    fn default() -> Self {
        let clock: Rc<VirtualClock> = Rc::default();
        Self { executor: Executor::new(clock.clone()), clock }
    }
}

impl VirtualExecutor {
    pub fn runtime(&self) -> Rc<Runtime> {
        self.executor.runtime.clone()
    }

    /// Returns `None` if `main` can never end.
    pub fn run<T: 'static>(&mut self, main: impl Future<Output = T> + 'static) -> Option<T> {
        self.run_while(main, || true)
    }

    /// Also returns `None` as soon as `go_on` is false.
    pub fn run_while<T: 'static>(
        &mut self,
        main: impl Future<Output = T> + 'static,
        mut go_on: impl FnMut() -> bool,
    ) -> Option<T> {
        let now_ns = &self.clock.0;
        self.executor.run(main, |deadline_ns| {
            now_ns.set(now_ns.get().max(deadline_ns.unwrap_or(0)));
            deadline_ns.is_some() && go_on()
        })
    }
}
