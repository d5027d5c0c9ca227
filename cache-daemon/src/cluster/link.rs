//! The calling end of a connection between peers.

use std::cell::Cell;
use std::io;
use std::ops::Range;
use std::rc::Rc;

use super::history::CHANGES_BYTES;
use super::wire::{Frame, Kind};
use crate::device::buffer::Buffer;
use crate::device::calls::Calls;
use crate::device::channel::{Channel, Reader};
use crate::device::ring_socket::{Piece, Socket};
use crate::runtime::executor::Runtime;
use crate::units::SECOND_NS;

const READY_PATIENCE_NS: u64 = 5 * SECOND_NS;

pub struct Answer {
    pub frame: Frame,
    /// For a kind that has data, exactly the bytes that were asked for.
    pub data: Buffer,
}

impl Answer {
    pub fn into_result(self) -> io::Result<Buffer> {
        match self.frame.kind {
            Kind::Done | Kind::Data => Ok(self.data),
            Kind::Full => Err(io::ErrorKind::StorageFull.into()),
            _ => Err(io::Error::other("its home reports an error; see the log there")),
        }
    }
}

/// What became of a request whose connection has ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Lost {
    NotStarted,
    InDoubt,
}

pub struct Link {
    pub channel: Rc<Channel>,
    calls: Calls<Answer>,
    /// Names the life of the server's kernel.
    pub boot: u64,
    /// Of the protocol, as the server has it.
    pub revision: u32,
    /// Set by the server's goodbye: whether it had flushed every write.
    pub farewell: Cell<Option<bool>>,
}

impl Link {
    /// `listen` sees each frame as it arrives, before any task sees a later one.
    pub async fn open(
        runtime: &Rc<Runtime>,
        socket: Box<dyn Socket>,
        listen: impl Fn(&Self, &Frame) -> io::Result<()> + 'static,
    ) -> io::Result<Rc<Self>> {
        let (channel, mut reader) = Channel::open(runtime, socket);
        let first = runtime.until(runtime.now_ns() + READY_PATIENCE_NS, Frame::read(&mut reader));
        let first = first.await.ok_or(io::ErrorKind::TimedOut)??;
        if first.kind != Kind::Ready {
            return Err(first.unexpected());
        }
        let (calls, farewell) = Default::default();
        let link = Rc::new(Self { channel, calls, boot: first.id, revision: first.load, farewell });
        let this = link.clone();
        runtime.spawn(async move {
            if let Err(error) = this.receive(reader, listen).await {
                tracing::debug!("a connection to a peer has ended: {error}");
            }
            this.calls.end();
        });
        Ok(link)
    }

    pub fn is_open(&self) -> bool {
        self.channel.is_open()
    }

    pub async fn call(
        &self,
        kind: Kind,
        bytes: Range<u64>,
        data: Option<Piece>,
    ) -> Result<Answer, Lost> {
        let reply_bytes = match kind {
            Kind::Read => (bytes.end - bytes.start) as usize,
            Kind::Resume => CHANGES_BYTES,
            _ => 0,
        };
        let begun = self.calls.begin(reply_bytes).await.filter(|_| self.is_open());
        let (id, answer) = begun.ok_or(Lost::NotStarted)?;
        self.channel.send(&Frame { bytes, ..Frame::new(kind, id) }.encode(), data);
        answer.await.map_err(|_| self.farewell.get().map_or(Lost::InDoubt, |_| Lost::NotStarted))
    }

    async fn receive(
        &self,
        mut reader: Reader,
        listen: impl Fn(&Self, &Frame) -> io::Result<()>,
    ) -> io::Result<()> {
        loop {
            let frame = Frame::read(&mut reader).await?;
            listen(self, &frame)?;
            let has_succeeded = match frame.kind {
                Kind::Done | Kind::Data | Kind::Fetched | Kind::Renewed => true,
                Kind::Failed | Kind::Full | Kind::Bypass | Kind::Unavailable => false,
                Kind::Invalidate => continue,
                Kind::Goodbye { is_flushed } => {
                    self.farewell.set(Some(is_flushed));
                    return Ok(());
                }
                _ => return Err(frame.unexpected()),
            };
            let (length_bytes, caller) = self.calls.answer(frame.id)?;
            if has_succeeded && frame.length_bytes() != length_bytes as u64 {
                return Err(frame.unexpected());
            }
            let data = match frame.kind {
                Kind::Data | Kind::Fetched => {
                    reader.data(Buffer::new(length_bytes), 0..length_bytes).await?
                }
                _ => Buffer::default(),
            };
            let _ = caller.send(Answer { frame, data });
        }
    }
}
