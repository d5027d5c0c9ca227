//! A request's data, laid out in whole blocks so that any block can be cached as it lies.

use std::ops::Range;
use std::rc::Rc;

use crate::device::Device;
use crate::device::buffer::{BLOCK, Buffer};
use crate::model::access::blocks_touched;
use crate::units::BLOCK_BYTES;

pub struct Payload {
    /// The disk's bytes that the request names.
    pub bytes: Range<u64>,
    /// Starts with the first block that they touch.
    pub buffer: Buffer,
}

impl Payload {
    pub fn new(device: &dyn Device, bytes: Range<u64>) -> Self {
        let blocks = blocks_of(&bytes);
        Self { bytes, buffer: device.buffer((blocks.end - blocks.start) as usize * BLOCK) }
    }

    pub fn blocks(&self) -> Range<u64> {
        blocks_of(&self.bytes)
    }

    /// Where the request's own bytes lie in the buffer.
    pub fn part(&self) -> Range<usize> {
        let start = (self.bytes.start % BLOCK_BYTES) as usize;
        start..start + (self.bytes.end - self.bytes.start) as usize
    }

    pub fn block_mut(&mut self, block: u64) -> &mut [u8] {
        self.buffer.block_mut((block - self.bytes.start / BLOCK_BYTES) as usize)
    }

    pub fn block(&self, block: u64) -> &[u8] {
        self.buffer.block((block - self.bytes.start / BLOCK_BYTES) as usize)
    }
}

/// Blocks that several tasks read.
#[derive(Clone)]
pub struct SharedBlocks {
    pub first_block: u64,
    pub buffer: Rc<Buffer>,
}

impl SharedBlocks {
    pub fn block(&self, block: u64) -> &[u8] {
        self.buffer.block((block - self.first_block) as usize)
    }
}

pub fn blocks_of(bytes: &Range<u64>) -> Range<u64> {
    blocks_touched(bytes.start, bytes.end - bytes.start)
}
