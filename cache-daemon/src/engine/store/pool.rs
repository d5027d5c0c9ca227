//! The free segments: the only thing that workers share.

use std::collections::VecDeque;
use std::sync::{Mutex, MutexGuard, PoisonError};

pub struct Pool(Mutex<VecDeque<u32>>);

impl Pool {
    pub fn new(segments: impl IntoIterator<Item = u32>) -> Self {
        Self(Mutex::new(segments.into_iter().collect()))
    }

    fn segments(&self) -> MutexGuard<'_, VecDeque<u32>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn take(&self) -> Option<u32> {
        self.segments().pop_front()
    }

    /// The segments' log must have given them up on stable storage.
    pub fn give(&self, segments: impl IntoIterator<Item = u32>) {
        self.segments().extend(segments);
    }
}
