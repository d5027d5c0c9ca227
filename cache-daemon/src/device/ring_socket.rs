//! Sockets and wake-up counters, driven through a ring.

#![allow(unsafe_code)]

use std::fs::File;
use std::io::{self, IoSlice};
use std::ops::Range;
use std::os::fd::{AsRawFd, OwnedFd};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::LocalBoxFuture;
use io_uring::opcode;
use io_uring::types::{Fd, Timespec};
use nix::errno::Errno;
use nix::sys::eventfd::EventFd;
use nix::sys::socket::{
    MsgFlags, Shutdown, UnixAddr, getsockname, sendmsg, setsockopt, shutdown, sockopt,
};
use smallvec::SmallVec;

use super::Io;
use super::buffer::Buffer;
use crate::runtime::ring::{OnDrop, Ring};

/// The most pieces that one system call sends.
const PIECES_PER_SEND: usize = 512;
/// With the default, the client runs dry between large replies.
const UNIX_SEND_BUFFER_BYTES: usize = 512 << 10;
const HALF_CLOSED_RETRY: Duration = Duration::from_millis(5);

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

    /// What a peer on this host has yet to read, roughly.
    fn unread_bytes(&self) -> u64 {
        0
    }

    /// Whether the other host is gone. `None` if there is no other host.
    fn has_vanished(&self) -> Option<bool> {
        None
    }
}

pub struct RingSocket {
    ring: Rc<Ring>,
    fd: Rc<OwnedFd>,
    is_unix: bool,
}

nix::ioctl_read_bad!(count_unread_bytes, libc::TIOCOUTQ, libc::c_int);

impl RingSocket {
    pub fn new(ring: Rc<Ring>, fd: OwnedFd) -> Self {
        // TCP sizes its own buffer. A refusal, or a lower limit, costs only speed.
        let is_unix = getsockname::<UnixAddr>(fd.as_raw_fd()).is_ok();
        if is_unix {
            let _ = setsockopt(&fd, sockopt::SndBuf, &UNIX_SEND_BUFFER_BYTES);
        }
        Self { ring, fd: Rc::new(fd), is_unix }
    }

    pub fn ring(&self) -> &Ring {
        &self.ring
    }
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
                match send_now(&fd, &pieces) {
                    Ok(sent_bytes) => advance(&mut pieces, sent_bytes),
                    Err(Errno::EAGAIN | Errno::EINTR) => {}
                    Err(error) => return Err(error.into()),
                }
                if !pieces.is_empty() {
                    wait_for_room(&ring, &fd).await?;
                }
            }
            Ok(())
        })
    }

    fn shut_down(&self, how: Shutdown) {
        // Fails only if the peer has gone already.
        let _ = shutdown(self.fd.as_raw_fd(), how);
    }

    fn unread_bytes(&self) -> u64 {
        let mut count: libc::c_int = 0;
        if self.is_unix {
            // SAFETY: this request writes one int, to the variable given.
            let _ = unsafe { count_unread_bytes(self.fd.as_raw_fd(), &mut count) };
        }
        count as u64
    }

    fn has_vanished(&self) -> Option<bool> {
        super::tcp::has_vanished(&*self.fd)
    }
}

/// Through the ring, replies would wait behind the device I/O that is submitted with them, and
/// their completion would cost a turn of its own.
fn send_now(fd: &OwnedFd, pieces: &[Piece]) -> nix::Result<usize> {
    let parts = pieces.iter().take(PIECES_PER_SEND);
    let slices: SmallVec<[IoSlice; 64]> =
        parts.map(|(buffer, part)| IoSlice::new(buffer.part(part.clone()))).collect();
    let flags = MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_NOSIGNAL;
    sendmsg::<()>(fd.as_raw_fd(), &slices, &[], flags, None)
}

async fn wait_for_room(ring: &Ring, fd: &Rc<OwnedFd>) -> io::Result<()> {
    let entry = opcode::PollAdd::new(Fd(fd.as_raw_fd()), libc::POLLOUT as u32);
    // SAFETY: the entry names no memory, and the clone keeps the descriptor.
    let events = unsafe { ring.run(entry.build(), fd.clone()) }.await.0?;
    // io_uring also reports a peer that has only stopped sending, and would do so without end.
    if events == libc::POLLRDHUP as u32 {
        let time = Box::new(Timespec::from(HALF_CLOSED_RETRY));
        let entry = opcode::Timeout::new(&raw const *time).build();
        // SAFETY: the time is on the heap. The result only says that it has passed.
        let _ = unsafe { ring.run(entry, time) }.await;
    }
    Ok(())
}

fn advance(pieces: &mut Vec<Piece>, mut sent_bytes: usize) {
    pieces.retain_mut(|(_, part)| {
        let step = sent_bytes.min(part.len());
        part.start += step;
        sent_bytes -= step;
        part.start < part.end
    });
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

pub async fn wait_until_readable(ring: &Ring, file: &Rc<impl AsRawFd + 'static>) -> io::Result<()> {
    let entry = opcode::PollAdd::new(Fd(file.as_raw_fd()), libc::POLLIN as u32).build();
    // SAFETY: the entry names no memory, and the clone keeps the descriptor.
    unsafe { ring.run_as(entry, file.clone(), OnDrop::Cancel) }.await.0.map(drop)
}

/// Waits until another process has written to its counter. A wait that is dropped takes nothing more.
pub async fn wait_for_kick(ring: &Ring, kick: &Rc<File>) -> io::Result<()> {
    let mut count: Vec<u8> = vec![0; 8];
    let entry = opcode::Read::new(Fd(kick.as_raw_fd()), count.as_mut_ptr(), 8).build();
    // SAFETY: the vector is on the heap, and the clone keeps the descriptor.
    match unsafe { ring.run_as(entry, (count, kick.clone()), OnDrop::Cancel) }.await.0 {
        // Older kernels do not wait on a descriptor that is not to block.
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
            wait_until_readable(ring, kick).await
        }
        result => result.map(drop),
    }
}
