//! Messages over a socket, on one thread: any task may send, and one reads.

use std::cell::{Cell, RefCell};
use std::io;
use std::ops::Range;
use std::rc::Rc;

use nix::sys::socket::Shutdown;

use super::buffer::Buffer;
use super::outbox::Outbox;
use super::ring_socket::{Piece, Socket};
use crate::runtime::event::Event;
use crate::runtime::executor::Runtime;

const INBOX_BYTES: usize = 64 << 10;

pub struct Channel {
    socket: Box<dyn Socket>,
    outbox: RefCell<Outbox>,
    sending_bytes: Cell<u64>,
    is_closed: Cell<bool>,
    has_output: Event,
    /// Bytes have gone out, or it has closed.
    pub changed: Event,
}

/// Dropping it closes the channel.
pub struct Reader {
    channel: Rc<Channel>,
    buffer: Buffer,
    unread: Range<usize>,
}

pub fn violation(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("the other side has sent {what}"))
}

impl Channel {
    pub fn open(runtime: &Rc<Runtime>, socket: Box<dyn Socket>) -> (Rc<Self>, Reader) {
        let (outbox, sending_bytes, is_closed, has_output, changed) = Default::default();
        let channel =
            Rc::new(Self { socket, outbox, sending_bytes, is_closed, has_output, changed });
        runtime.spawn(channel.clone().send_all());
        if channel.socket.has_vanished().is_some() {
            runtime.spawn(channel.clone().close_once_vanished(runtime.clone()));
        }
        (channel.clone(), Reader { channel, buffer: Buffer::new(INBOX_BYTES), unread: 0..0 })
    }

    /// Messages arrive in this order, up to the first that is lost. The caller bounds the queue.
    pub fn send(&self, header: &[u8], data: Option<Piece>) {
        if self.is_open() {
            let mut outbox = self.outbox.borrow_mut();
            outbox.copy(header);
            data.into_iter().for_each(|(buffer, part)| outbox.lend(buffer, part));
            self.has_output.notify();
        }
    }

    pub fn unsent_bytes(&self) -> u64 {
        self.outbox.borrow().queued_bytes + self.sending_bytes.get()
    }

    pub fn is_open(&self) -> bool {
        !self.is_closed.get()
    }

    pub fn close(&self) {
        if !self.is_closed.replace(true) {
            self.socket.shut_down(Shutdown::Both);
            self.has_output.notify();
            self.changed.notify();
        }
    }

    pub async fn closed(&self) {
        self.changed.wait_until(|| !self.is_open()).await;
    }

    async fn close_once_vanished(self: Rc<Self>, runtime: Rc<Runtime>) {
        let interval_ns = super::tcp::CHECK_INTERVAL.as_nanos() as u64;
        while runtime.until(runtime.now_ns() + interval_ns, self.closed()).await.is_none() {
            if self.socket.has_vanished() == Some(true) {
                self.close();
            }
        }
    }

    async fn send_all(self: Rc<Self>) {
        loop {
            self.has_output.wait_until(|| self.unsent_bytes() > 0 || !self.is_open()).await;
            if !self.is_open() {
                return;
            }
            let (pieces, bytes) = self.outbox.borrow_mut().take();
            self.sending_bytes.set(bytes);
            if self.socket.send(pieces).await.is_err() {
                self.close();
            }
            self.sending_bytes.set(0);
            self.changed.notify();
        }
    }

    async fn receive(&self, into: Buffer, part: Range<usize>) -> io::Result<(Buffer, usize)> {
        match self.socket.receive(into, part).await? {
            (_, 0) => Err(hung_up()),
            received => Ok(received),
        }
    }
}

fn hung_up() -> io::Error {
    io::Error::new(io::ErrorKind::UnexpectedEof, "the connection has ended")
}

impl Reader {
    /// Once the channel is closed this fails, whatever has arrived.
    pub async fn header<const BYTES: usize>(&mut self) -> io::Result<[u8; BYTES]> {
        while self.unread.len() < BYTES {
            self.buffer.bytes_mut().copy_within(self.unread.clone(), 0);
            let (kept, buffer) = (self.unread.len(), std::mem::take(&mut self.buffer));
            let (buffer, count) = self.channel.receive(buffer, kept..INBOX_BYTES).await?;
            (self.buffer, self.unread) = (buffer, 0..kept + count);
        }
        let mut header: [u8; BYTES] = [0; BYTES];
        self.take(&mut header);
        if self.channel.is_open() { Ok(header) } else { Err(hung_up()) }
    }

    pub async fn data(&mut self, mut into: Buffer, mut part: Range<usize>) -> io::Result<Buffer> {
        let arrived = part.start..part.start + self.unread.len().min(part.len());
        part.start = arrived.end;
        self.take(into.part_mut(arrived));
        while !part.is_empty() {
            let (buffer, count) = self.channel.receive(into, part.clone()).await?;
            (into, part.start) = (buffer, part.start + count);
        }
        Ok(into)
    }

    fn take(&mut self, into: &mut [u8]) {
        into.copy_from_slice(self.buffer.part(self.unread.start..self.unread.start + into.len()));
        self.unread.start += into.len();
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.channel.close();
    }
}
