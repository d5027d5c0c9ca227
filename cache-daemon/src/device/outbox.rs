//! Gathers replies, so that one system call sends many.

use std::ops::Range;
use std::rc::Rc;

use crate::device::buffer::Buffer;
use crate::device::ring_socket::Piece;

const CHUNK_BYTES: usize = 256 << 10;
const MIN_SHARED_BYTES: usize = 32 << 10;
/// A small part holds a large buffer, so beyond this a copy takes less memory.
const MAX_SHARING_BYTES: u64 = 8 << 20;

#[derive(Default)]
pub struct Outbox {
    sealed: Vec<Piece>,
    /// What follows those. A piece without a buffer lies in `chunk`.
    open: Vec<(Option<Rc<Buffer>>, Range<usize>)>,
    chunk: Option<Buffer>,
    chunk_used_bytes: usize,
    pub queued_bytes: u64,
}

impl Outbox {
    pub fn copy(&mut self, bytes: &[u8]) {
        if self.chunk_used_bytes + bytes.len() > CHUNK_BYTES {
            self.seal();
        }
        let part = self.chunk_used_bytes..self.chunk_used_bytes + bytes.len();
        let chunk = self.chunk.get_or_insert_with(|| Buffer::new(CHUNK_BYTES));
        chunk.part_mut(part.clone()).copy_from_slice(bytes);
        self.chunk_used_bytes = part.end;
        self.queued_bytes += bytes.len() as u64;
        match self.open.last_mut() {
            Some((None, last)) => last.end = part.end,
            _ => self.open.push((None, part)),
        }
    }

    /// All of the buffer counts as queued, since all of it is held.
    pub fn lend(&mut self, buffer: Rc<Buffer>, part: Range<usize>) {
        self.queued_bytes += buffer.length_bytes() as u64;
        self.open.push((Some(buffer), part));
    }

    /// For memory that its owner has to copy if it is changed before it has been sent.
    pub fn share(&mut self, buffer: &Rc<Buffer>, part: Range<usize>) {
        if part.len() < MIN_SHARED_BYTES || self.queued_bytes >= MAX_SHARING_BYTES {
            self.copy(buffer.part(part));
        } else {
            self.lend(buffer.clone(), part);
        }
    }

    fn seal(&mut self) {
        let chunk = Rc::new(self.chunk.take().unwrap_or_default());
        let pieces =
            self.open.drain(..).map(|(own, part)| (own.unwrap_or_else(|| chunk.clone()), part));
        self.sealed.extend(pieces);
        self.chunk_used_bytes = 0;
    }

    /// Everything so far, and the memory that it holds.
    pub fn take(&mut self) -> (Vec<Piece>, u64) {
        self.seal();
        (std::mem::take(&mut self.sealed), std::mem::take(&mut self.queued_bytes))
    }
}
