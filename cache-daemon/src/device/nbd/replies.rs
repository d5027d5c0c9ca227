//! NBD's replies, simple and structured. A server is believed only where its parts add up.

use std::cell::RefCell;
use std::io;
use std::ops::Range;

use rustc_hash::FxHashMap;
use zerocopy::FromBytes;
use zerocopy::big_endian::{U32, U64};

use super::request::{BLOCK_STATUS, Command, READ};
use crate::device::buffer::Buffer;
use crate::device::channel::{Reader, violation};

const SIMPLE_MAGIC: u32 = 0x6744_6698;
const STRUCTURED_MAGIC: u32 = 0x668e_33ef;

const FLAG_DONE: u32 = 1 << 16;
const TYPE_NONE: u16 = 0;
const TYPE_DATA: u16 = 1;
const TYPE_HOLE: u16 = 2;
const TYPE_STATUS: u16 = 5;
const FIRST_ERROR_TYPE: u16 = 1 << 15;
const STATE_ZERO: u32 = 2;

/// The specification allows 2^20 descriptors of eight bytes.
const MAX_STATUS_BYTES: usize = 4 + (8 << 20);
const MAX_ERROR_BYTES: usize = 128 << 10;
const MAX_PARTS: usize = 1 << 16;

#[derive(FromBytes)]
#[repr(C)]
struct Header {
    magic: U32,
    /// An error, or a chunk's flags and type.
    word: U32,
    cookie: U64,
}

/// What has come of a reply.
#[derive(Default)]
struct Partial {
    command: Command,
    bytes: Range<u64>,
    buffer: Buffer,
    /// Of a read's buffer.
    filled: Vec<Range<usize>>,
    error: Option<io::Error>,
    /// Its refusal has been passed on, and whatever follows is dropped.
    is_refused: bool,
}

/// A server that is stopping has not done the request.
pub fn is_refusal(error: &io::Error) -> bool {
    error.raw_os_error() == Some(libc::ESHUTDOWN)
}

fn error_of(code: u32) -> io::Error {
    match code {
        // NBD takes these numbers from Linux.
        1 | 12 | 22 | 28 | 75 | 95 | 108 => io::Error::from_raw_os_error(code as i32),
        _ => io::Error::from_raw_os_error(libc::EIO),
    }
}

impl Partial {
    fn data_bytes(&self) -> usize {
        if self.command == READ { (self.bytes.end - self.bytes.start) as usize } else { 0 }
    }

    /// The place in the buffer for a part of a read.
    fn claim(&mut self, offset_bytes: u64, length_bytes: usize) -> io::Result<Range<usize>> {
        let (whole, start) =
            (self.data_bytes(), offset_bytes.wrapping_sub(self.bytes.start) as usize);
        if length_bytes == 0
            || length_bytes > whole.saturating_sub(start)
            || self.filled.len() == MAX_PARTS
        {
            return Err(violation("data that was not asked for"));
        }
        if self.filled.is_empty() {
            self.buffer = Buffer::new(whole);
        }
        self.filled.push(start..start + length_bytes);
        Ok(start..start + length_bytes)
    }

    async fn take_data(
        &mut self,
        reader: &mut Reader,
        offset_bytes: u64,
        length_bytes: usize,
    ) -> io::Result<()> {
        let part = self.claim(offset_bytes, length_bytes)?;
        self.buffer = reader.data(std::mem::take(&mut self.buffer), part).await?;
        Ok(())
    }

    async fn take_chunk(&mut self, reader: &mut Reader, kind: u16) -> io::Result<()> {
        let length_bytes = u32::from_be_bytes(reader.header().await?) as usize;
        match (kind, length_bytes) {
            (TYPE_NONE, 0) => {}
            (TYPE_DATA, 9..) => {
                let offset_bytes = u64::from_be_bytes(reader.header().await?);
                self.take_data(reader, offset_bytes, length_bytes - 8).await?;
            }
            (TYPE_HOLE, 12) => {
                let offset_bytes = u64::from_be_bytes(reader.header().await?);
                let part =
                    self.claim(offset_bytes, u32::from_be_bytes(reader.header().await?) as usize)?;
                self.buffer.part_mut(part).fill(0);
            }
            (TYPE_STATUS, 12..=MAX_STATUS_BYTES) if self.command == BLOCK_STATUS => {
                self.buffer = reader.data(Buffer::new(length_bytes), 0..length_bytes).await?;
            }
            (FIRST_ERROR_TYPE.., 6..=MAX_ERROR_BYTES) => {
                self.error.get_or_insert(error_of(u32::from_be_bytes(reader.header().await?)));
                reader.data(Buffer::new(length_bytes - 4), 0..length_bytes - 4).await?;
            }
            _ => return Err(violation("a malformed chunk")),
        }
        Ok(())
    }

    /// The outer error is the connection's.
    fn finish(mut self) -> io::Result<io::Result<Buffer>> {
        self.filled.sort_unstable_by_key(|part| part.start);
        let end =
            self.filled.iter().try_fold(0, |end, part| (part.start == end).then_some(part.end));
        match self.error.take() {
            Some(error) => Ok(Err(error)),
            None if end == Some(self.data_bytes()) => Ok(Ok(self.buffer)),
            None => Err(violation("a reply with gaps or overlaps")),
        }
    }
}

/// The replies that one connection waits for, by cookie.
#[derive(Default)]
pub struct Replies(RefCell<FxHashMap<u64, Partial>>);

impl Replies {
    pub fn expect(&self, cookie: u64, command: Command, bytes: Range<u64>) {
        self.0.borrow_mut().insert(cookie, Partial { command, bytes, ..Partial::default() });
    }

    /// The next that is whole. That to a block status is for `zeroes_in`.
    pub async fn next(&self, reader: &mut Reader) -> io::Result<(u64, io::Result<Buffer>)> {
        loop {
            let Header { magic, word, cookie } = zerocopy::transmute!(reader.header::<16>().await?);
            let (word, cookie) = (word.get(), cookie.get());
            let mut partial = self
                .0
                .borrow_mut()
                .remove(&cookie)
                .ok_or_else(|| violation("a reply to no request"))?;
            match (magic.get(), partial.data_bytes()) {
                (SIMPLE_MAGIC, _) if word != 0 => partial.error = Some(error_of(word)),
                (SIMPLE_MAGIC, 0) => {}
                (SIMPLE_MAGIC, length_bytes) => {
                    partial.take_data(reader, partial.bytes.start, length_bytes).await?
                }
                (STRUCTURED_MAGIC, _) => partial.take_chunk(reader, word as u16).await?,
                _ => return Err(violation("a malformed reply")),
            }
            if magic == SIMPLE_MAGIC || word & FLAG_DONE != 0 {
                if partial.is_refused {
                    continue;
                }
                return Ok((cookie, partial.finish()?));
            }
            // A refusal's last chunk may never come.
            let refusal = partial.error.take_if(|it| is_refusal(it) && !partial.is_refused);
            partial.is_refused |= refusal.is_some();
            self.0.borrow_mut().insert(cookie, partial);
            if let Some(refusal) = refusal {
                return Ok((cookie, Err(refusal)));
            }
        }
    }
}

/// Adds the parts of `bytes` that a block status shows as zeroes, and returns how far that reaches.
pub fn zeroes_in(status: &[u8], bytes: &Range<u64>, zeroes: &mut Vec<Range<u64>>) -> u64 {
    let mut start = bytes.start;
    for descriptor in status.get(4..).unwrap_or_default().as_chunks::<8>().0 {
        let [length_bytes, state]: [U32; 2] = zerocopy::transmute!(*descriptor);
        let end = bytes.end.min(start + u64::from(length_bytes.get()));
        match zeroes.last_mut() {
            _ if state.get() & STATE_ZERO == 0 || end == start => {}
            Some(last) if last.end == start => last.end = end,
            _ => zeroes.push(start..end),
        }
        start = end;
    }
    start
}
