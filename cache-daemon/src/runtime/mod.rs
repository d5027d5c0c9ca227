//! One thread's tasks, timers and events, on an io_uring or in virtual time.

pub mod back_off;
pub mod event;
pub mod executor;
pub mod ring;
mod tasks;
pub mod virtual_time;

use std::sync::{Mutex, MutexGuard, PoisonError};

/// A panic elsewhere is no reason to stop serving.
pub fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Nanoseconds from any fixed origin. Never goes back.
pub trait Clock {
    fn now_ns(&self) -> u64;

    fn is_virtual(&self) -> bool {
        false
    }
}
