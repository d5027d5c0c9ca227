//! One thread's tasks, timers and events, on an io_uring or in virtual time.

pub mod back_off;
pub mod event;
pub mod executor;
mod idle_wait;
mod polling;
pub mod ring;
mod tasks;
pub mod virtual_time;

use std::sync::{Mutex, MutexGuard, PoisonError};

/// A panic elsewhere is no reason to stop serving.
pub fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// For a thread that makes a few blocking calls. Each disk may have one at once, and a daemon with
/// block devices locks all of its stack.
pub fn helper_thread() -> std::thread::Builder {
    const STACK_BYTES: usize = 512 << 10;
    std::thread::Builder::new().stack_size(STACK_BYTES)
}

/// Nanoseconds from any fixed origin. Never goes back.
pub trait Clock {
    fn now_ns(&self) -> u64;

    fn is_virtual(&self) -> bool {
        false
    }
}
