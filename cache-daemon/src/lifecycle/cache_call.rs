//! Lets an order cut short the pause between a disk's tries of its cache.

use std::cell::Cell;

use crate::runtime::event::Event;
use crate::runtime::executor::Runtime;

#[derive(Default)]
pub(super) struct CacheCall {
    is_hurried: Cell<bool>,
    tries: Cell<u64>,
    changed: Event,
}

impl CacheCall {
    pub fn hurry(&self) {
        self.is_hurried.set(true);
        self.changed.notify();
    }

    /// How many have left the disk without a log.
    pub fn tries(&self) -> u64 {
        self.tries.get()
    }

    /// After such a try. Without a duration, only `hurry` ends it.
    pub async fn pause(&self, runtime: &Runtime, duration_ns: Option<u64>) {
        self.tries.update(|tries| tries + 1);
        let hurried = self.changed.wait_until(|| self.is_hurried.take());
        match duration_ns {
            Some(duration_ns) => _ = runtime.until(runtime.now_ns() + duration_ns, hurried).await,
            None => hurried.await,
        }
    }
}
