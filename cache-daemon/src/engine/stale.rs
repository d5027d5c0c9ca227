//! What somebody else may have changed on the disk.

use std::ops::Range;

/// Beyond this many pending ranges, a disk loses all its clean data instead.
const MAX_RANGES: usize = 4096;

/// Bytes of a disk whose cached copies may be stale.
#[derive(Clone)]
pub enum Stale {
    Ranges(Vec<Range<u64>>),
    Everything,
}

impl Stale {
    pub fn add(&mut self, other: &Self) {
        match (&mut *self, other) {
            (Self::Ranges(own), Self::Ranges(more)) if own.len() + more.len() <= MAX_RANGES => {
                own.extend_from_slice(more)
            }
            _ => *self = Self::Everything,
        }
    }

    pub fn is_empty(&self) -> bool {
        matches!(self, Self::Ranges(ranges) if ranges.is_empty())
    }
}

impl Default for Stale {
    fn default() -> Self {
        Self::Ranges(Vec::new())
    }
}
