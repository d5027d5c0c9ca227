//! Tells the connection limit when a client keeps replies or half a write in the daemon's memory.

use std::cell::Cell;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use nix::sys::socket::Shutdown;

use crate::device::Io;
use crate::device::buffer::Buffer;
use crate::device::ring_socket::{Piece, RingSocket, Socket};
use crate::export::limits::{PROGRESS_BYTES, Permit};
use crate::units::MIB;

/// A larger buffer is a write's. Any other may wait for the next request for ever.
const LARGEST_IDLE_BUFFER_BYTES: usize = MIB as usize;

struct Shared {
    socket: RingSocket,
    permit: Arc<Permit>,
    /// Of the large write that is arriving.
    missing_bytes: Cell<usize>,
}

pub struct Tracked(Rc<Shared>);

impl Tracked {
    pub fn new(socket: RingSocket, permit: Arc<Permit>) -> Self {
        Self(Rc::new(Shared { socket, permit, missing_bytes: Cell::new(0) }))
    }
}

/// Leaves a portion in `pieces`, and returns its length and the rest.
fn split_portion(pieces: &mut Vec<Piece>) -> (u64, Vec<Piece>) {
    let mut room_bytes = PROGRESS_BYTES as usize;
    for index in 0..pieces.len() {
        let (buffer, part) = &mut pieces[index];
        if part.len() > room_bytes {
            let middle = part.start + room_bytes;
            let second_half = (buffer.clone(), middle..std::mem::replace(&mut part.end, middle));
            let rest = [second_half].into_iter().chain(pieces.drain(index + 1..));
            return (PROGRESS_BYTES, rest.collect());
        }
        room_bytes -= part.len();
    }
    (PROGRESS_BYTES - room_bytes as u64, Vec::new())
}

impl Socket for Tracked {
    fn receive(&self, into: Buffer, part: Range<usize>) -> Io<(Buffer, usize)> {
        self.0.socket.ring().note_request();
        if into.length_bytes() > LARGEST_IDLE_BUFFER_BYTES {
            self.0.missing_bytes.set(part.len());
        } else if self.0.missing_bytes.get() == 0 {
            return self.0.socket.receive(into, part);
        }
        let this = self.0.clone();
        Box::pin(async move {
            this.permit.flows.requests.update(0, true);
            let (into, count) = this.socket.receive(into, part).await?;
            this.missing_bytes.set(this.missing_bytes.get().saturating_sub(count));
            this.permit.flows.requests.update(count as u64, this.missing_bytes.get() > 0);
            Ok((into, count))
        })
    }

    fn send(&self, mut pieces: Vec<Piece>) -> Io<()> {
        self.0.socket.ring().note_request();
        let this = self.0.clone();
        Box::pin(async move {
            while !pieces.is_empty() {
                let (portion_bytes, rest) = split_portion(&mut pieces);
                this.permit.flows.replies.update(0, true);
                let sent = this.socket.send(std::mem::replace(&mut pieces, rest)).await;
                this.permit.flows.replies.update(portion_bytes, false);
                sent?;
            }
            Ok(())
        })
    }

    fn unread_bytes(&self) -> u64 {
        self.0.socket.unread_bytes()
    }

    fn shut_down(&self, how: Shutdown) {
        self.0.socket.shut_down(how);
    }
}
