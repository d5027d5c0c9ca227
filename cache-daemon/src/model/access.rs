//! The one record that feeds every model, whatever its source.

use std::ops::Range;

pub use super::category::Op;
use super::category::{Category, Pattern};
use crate::units::BLOCK_BYTES;

/// One request to one disk. Each disk has its own models, so the record does not name it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Access {
    /// From any fixed origin.
    pub time_ns: u64,
    pub offset_bytes: u64,
    pub length_bytes: u64,
    pub op: Op,
    pub category: Category,
    /// The RAM tier served this read whole. Only the engine knows; other sources leave it false.
    pub ram_hit: bool,
    /// Neither tier held all of this read, or this write is part of a stream that goes past
    /// the log. Only the engine knows this too.
    pub missed: bool,
}

impl Access {
    /// The cache blocks that the request touches.
    pub fn blocks(&self) -> Range<u64> {
        blocks_touched(self.offset_bytes, self.length_bytes)
    }

    /// The block in which a stream's previous request ended, if this one carries on inside it.
    /// Touching it again is no sign of reuse.
    pub fn resumed_block(&self) -> Option<u64> {
        let inside = !self.offset_bytes.is_multiple_of(BLOCK_BYTES);
        (inside && self.category.pattern == Pattern::Sequential)
            .then_some(self.offset_bytes / BLOCK_BYTES)
    }
}

/// The cache blocks that a byte range touches, in whole or in part.
pub fn blocks_touched(offset_bytes: u64, length_bytes: u64) -> Range<u64> {
    let first = offset_bytes / BLOCK_BYTES;
    if length_bytes == 0 {
        return first..first;
    }
    first..offset_bytes.saturating_add(length_bytes).div_ceil(BLOCK_BYTES)
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    pub reads: u64,
    pub writes: u64,
    pub discards: u64,
    pub flushes: u64,
    pub read_bytes: u64,
    pub write_bytes: u64,
}

impl Traffic {
    pub fn count(&mut self, access: &Access) {
        match access.op {
            Op::Read => {
                self.reads += 1;
                self.read_bytes = self.read_bytes.saturating_add(access.length_bytes);
            }
            Op::Write => {
                self.writes += 1;
                self.write_bytes = self.write_bytes.saturating_add(access.length_bytes);
            }
            Op::Discard => self.discards += 1,
            Op::Flush => self.flushes += 1,
        }
    }

    pub fn plus(self, other: &Self) -> Self {
        self.zip(*other, u64::saturating_add)
    }

    /// Combines each count with the same count of another.
    pub fn zip(self, other: Self, combine: impl Fn(u64, u64) -> u64) -> Self {
        Self {
            reads: combine(self.reads, other.reads),
            writes: combine(self.writes, other.writes),
            discards: combine(self.discards, other.discards),
            flushes: combine(self.flushes, other.flushes),
            read_bytes: combine(self.read_bytes, other.read_bytes),
            write_bytes: combine(self.write_bytes, other.write_bytes),
        }
    }
}
