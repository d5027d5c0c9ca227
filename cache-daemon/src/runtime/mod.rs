//! One thread's tasks, timers and events, on an io_uring or in virtual time.

pub mod event;
pub mod executor;
pub mod ring;
mod tasks;
pub mod virtual_time;

/// Nanoseconds from any fixed origin. Never goes back.
pub trait Clock {
    fn now_ns(&self) -> u64;
}
