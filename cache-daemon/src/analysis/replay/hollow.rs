//! The cache device of a replay, which holds no data and takes no time.

use std::ops::Range;
use std::rc::Rc;

use futures_util::future::ready;

use crate::device::buffer::Buffer;
use crate::device::{Device, Io, Zeroing};
use crate::units::SECTOR_BYTES;

pub struct HollowDevice {
    pub size_bytes: u64,
}

impl Device for HollowDevice {
    fn size_bytes(&self) -> u64 {
        self.size_bytes
    }

    fn sector_bytes(&self) -> u64 {
        SECTOR_BYTES
    }

    fn buffer(&self, length_bytes: usize) -> Buffer {
        Buffer::hollow(length_bytes)
    }

    fn read(&self, _offset_bytes: u64, into: Buffer) -> Io<Buffer> {
        Box::pin(ready(Ok(into)))
    }

    fn write(&self, _offset_bytes: u64, _data: Rc<Buffer>, _part: Range<usize>) -> Io<()> {
        Box::pin(ready(Ok(())))
    }

    fn zero(&self, _bytes: Range<u64>, _how: Zeroing) -> Io<()> {
        Box::pin(ready(Ok(())))
    }

    fn flush(&self) -> Io<()> {
        Box::pin(ready(Ok(())))
    }
}
