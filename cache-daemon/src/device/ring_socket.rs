//! Sockets and wake-up counters, driven through a ring.

#![allow(unsafe_code)]

use std::io;
use std::ops::Range;
use std::os::fd::{AsRawFd, OwnedFd};
use std::rc::Rc;
use std::sync::Arc;

use futures_util::future::LocalBoxFuture;
use io_uring::opcode;
use io_uring::types::Fd;
use nix::sys::eventfd::EventFd;
use nix::sys::socket::{Shutdown, shutdown};

use super::Io;
use super::buffer::Buffer;
use super::ring::Ring;

/// The most pieces that one system call sends.
const PIECES_PER_SEND: usize = 512;

/// Part of a buffer.
pub type Piece = (Rc<Buffer>, Range<usize>);

/// A connected stream.
pub trait Socket {
    /// Fills the start of `part`, and says how much of it. Zero is the end of the stream.
    fn receive(&self, into: Buffer, part: Range<usize>) -> Io<(Buffer, usize)>;

    /// Sends everything, in order.
    fn send(&self, pieces: Vec<Piece>) -> Io<()>;

    /// Ends the stream as `receive` sees it, and with `Shutdown::Both` fails sends too.
    fn shut_down(&self, how: Shutdown);
}

pub struct RingSocket {
    pub ring: Rc<Ring>,
    pub fd: Rc<OwnedFd>,
}

impl Socket for RingSocket {
    fn receive(&self, mut into: Buffer, part: Range<usize>) -> Io<(Buffer, usize)> {
        let (ring, fd) = (self.ring.clone(), self.fd.clone());
        Box::pin(async move {
            let room = into.part_mut(part);
            let entry = opcode::Recv::new(Fd(fd.as_raw_fd()), room.as_mut_ptr(), room.len() as u32);
            // SAFETY: the buffer's pages are on the heap, and `fd` keeps the descriptor.
            let (result, (into, _)) = unsafe { ring.run(entry.build(), (into, fd)) }.await;
            Ok((into, result? as usize))
        })
    }

    fn send(&self, mut pieces: Vec<Piece>) -> Io<()> {
        let (ring, fd) = (self.ring.clone(), self.fd.clone());
        Box::pin(async move {
            while !pieces.is_empty() {
                let mut vectors: Vec<libc::iovec> = (pieces.iter().take(PIECES_PER_SEND))
                    .map(|(buffer, part)| libc::iovec {
                        iov_base: buffer.part(part.clone()).as_ptr().cast_mut().cast(),
                        iov_len: part.len(),
                    })
                    .collect();
                // SAFETY: all zeroes is a valid message header, with no address and no control data.
                let mut header: Box<libc::msghdr> = Box::new(unsafe { std::mem::zeroed() });
                header.msg_iov = vectors.as_mut_ptr();
                header.msg_iovlen = vectors.len() as _;
                let entry = opcode::SendMsg::new(Fd(fd.as_raw_fd()), &raw const *header);
                let entry = entry.flags(libc::MSG_NOSIGNAL as u32).build();
                let resources = (pieces, vectors, header, fd.clone());
                // SAFETY: the header, the vectors and the buffers are all on the heap and owned here.
                let (result, resources) = unsafe { ring.run(entry, resources) }.await;
                pieces = resources.0;
                let mut sent_bytes = result? as usize;
                pieces.retain_mut(|(_, part)| {
                    let step = sent_bytes.min(part.len());
                    part.start += step;
                    sent_bytes -= step;
                    part.start < part.end
                });
            }
            Ok(())
        })
    }

    fn shut_down(&self, how: Shutdown) {
        // Fails only if the peer has gone already.
        let _ = shutdown(self.fd.as_raw_fd(), how);
    }
}

/// Waits until another thread has written to the counter.
pub fn wait_for_bell(
    ring: Rc<Ring>,
    bell: Arc<EventFd>,
) -> LocalBoxFuture<'static, io::Result<()>> {
    Box::pin(async move {
        let mut count: Vec<u8> = vec![0; 8];
        let entry = opcode::Read::new(Fd(bell.as_raw_fd()), count.as_mut_ptr(), 8).build();
        // SAFETY: the vector is on the heap, and `bell` keeps the descriptor.
        unsafe { ring.run(entry, (count, bell)) }.await.0.map(drop)
    })
}
