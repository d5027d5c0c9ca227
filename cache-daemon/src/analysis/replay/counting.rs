//! A device that holds no data and only reports what it is asked to do.

use std::ops::Range;
use std::rc::Rc;

use futures_util::future::ready;

use crate::device::buffer::Buffer;
use crate::device::{Device, Io, Zeroing};
use crate::model::access::Op;
use crate::units::SECTOR_BYTES;

pub struct CountingDevice<F> {
    pub size_bytes: u64,
    /// Gets each operation and its bytes. Every operation completes at once.
    pub count: F,
}

impl<F: Fn(Op, Range<u64>)> Device for CountingDevice<F> {
    fn size_bytes(&self) -> u64 {
        self.size_bytes
    }

    fn sector_bytes(&self) -> u64 {
        SECTOR_BYTES
    }

    fn buffer(&self, length_bytes: usize) -> Buffer {
        Buffer::hollow(length_bytes)
    }

    fn read(&self, offset_bytes: u64, into: Buffer) -> Io<Buffer> {
        (self.count)(Op::Read, offset_bytes..offset_bytes + into.length_bytes() as u64);
        Box::pin(ready(Ok(into)))
    }

    fn write(&self, offset_bytes: u64, _data: Rc<Buffer>, part: Range<usize>) -> Io<()> {
        (self.count)(Op::Write, offset_bytes..offset_bytes + part.len() as u64);
        Box::pin(ready(Ok(())))
    }

    fn zero(&self, bytes: Range<u64>, _how: Zeroing) -> Io<()> {
        (self.count)(Op::Discard, bytes);
        Box::pin(ready(Ok(())))
    }

    fn flush(&self) -> Io<()> {
        Box::pin(ready(Ok(())))
    }
}
