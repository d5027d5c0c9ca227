//! The transmission phase of one connection, on its disk's worker.

use std::cell::{Cell, RefCell};
use std::io;
use std::ops::Range;
use std::rc::Rc;

use futures_util::FutureExt;
use futures_util::future::join;
use nix::sys::socket::Shutdown;
use zerocopy::FromBytes;

use super::budget::{Account, Budget};
use super::gathering::Gathering;
use super::request::{Dialect, EINVAL, EPERM, ESHUTDOWN, HEADER_BYTES, Header, error_code};
use crate::device::Zeroing;
use crate::device::buffer::Buffer;
use crate::device::outbox::Outbox;
use crate::device::ring_socket::Socket;
use crate::engine::payload::Payload;
use crate::engine::stats::RequestKind;
use crate::engine::volume::request::{Reply, Request};
use crate::engine::volume::{MAX_TRANSFER_BYTES, Volume};
use crate::engine::working::Allowance;
use crate::engine::writers::Seat;
use crate::runtime::event::Event;

const INBOX_BYTES: usize = 256 << 10;
/// Beyond this or its allowance, the connection is not read until replies have gone out.
const MAX_IN_FLIGHT: u32 = 256;

pub struct Connection {
    volume: Rc<Volume>,
    socket: Box<dyn Socket>,
    dialect: Dialect,
    outbox: RefCell<Outbox>,
    in_flight: Cell<u32>,
    /// Of requests in flight and of replies that are being sent.
    held_bytes: Cell<u64>,
    account: Account,
    allowance: Allowance,
    seat: Seat,
    /// The client is told to leave, and may still flush.
    is_dismissed: Cell<bool>,
    /// No further request is started.
    closing: Cell<bool>,
    /// The last reply is in the outbox.
    finished: Cell<bool>,
    has_replies: Event,
    has_room: Event,
}

/// Bytes that have arrived and are not parsed yet.
struct Inbox {
    buffer: Buffer,
    unread: Range<usize>,
}

fn hung_up() -> io::Error {
    io::ErrorKind::UnexpectedEof.into()
}

impl Connection {
    pub fn new(
        volume: Rc<Volume>,
        socket: Box<dyn Socket>,
        dialect: Dialect,
        budget: Rc<Budget>,
        seat: Seat,
    ) -> Rc<Self> {
        Rc::new(Self {
            allowance: volume.allowance(),
            volume,
            socket,
            dialect,
            outbox: RefCell::default(),
            in_flight: Cell::new(0),
            held_bytes: Cell::new(0),
            account: Account::new(budget),
            seat,
            is_dismissed: Cell::new(false),
            closing: Cell::new(false),
            finished: Cell::new(false),
            has_replies: Event::default(),
            has_room: Event::default(),
        })
    }

    /// Returns once the client has gone and all of its requests have ended.
    pub async fn serve(self: &Rc<Self>) {
        let receive = async {
            if let Err(error) = self.receive_requests().await {
                tracing::debug!("an NBD connection has ended: {error}");
            }
            self.has_room.wait_until(|| self.in_flight.get() == 0).await;
            self.finished.set(true);
            self.has_replies.notify();
        };
        join(receive, self.send_replies()).await;
    }

    /// Answers all further requests but flushes with ESHUTDOWN.
    pub fn dismiss(&self) {
        self.is_dismissed.set(true);
    }

    pub fn is_idle(&self) -> bool {
        self.in_flight.get() == 0
    }

    /// Takes no more requests. With `Shutdown::Both`, sends no more replies either.
    pub fn close(&self, how: Shutdown) {
        self.closing.set(true);
        self.socket.shut_down(how);
        self.account.wake_waiters();
        self.has_room.notify();
    }

    async fn send_replies(&self) {
        let is_empty = || self.outbox.borrow().queued_bytes == 0;
        loop {
            self.has_replies.wait_until(|| !is_empty() || self.finished.get()).await;
            if is_empty() {
                return;
            }
            let (pieces, bytes) = self.outbox.borrow_mut().take();
            self.hold(bytes);
            if self.socket.send(pieces).await.is_err() {
                self.close(Shutdown::Both);
            }
            self.release(bytes);
        }
    }

    fn hold(&self, bytes: u64) {
        self.held_bytes.set(self.held_bytes.get() + bytes);
        self.count_held_bytes();
    }

    fn release(&self, bytes: u64) {
        self.held_bytes.set(self.held_bytes.get() - bytes);
        self.count_held_bytes();
        self.has_room.notify();
    }

    fn count_held_bytes(&self) {
        let held_bytes = self.held_bytes.get() + self.outbox.borrow().queued_bytes;
        self.account.set(held_bytes);
        self.allowance.set(held_bytes);
    }

    fn is_full(&self) -> bool {
        self.in_flight.get() >= MAX_IN_FLIGHT || !self.allowance.has_room()
    }

    async fn receive_requests(self: &Rc<Self>) -> io::Result<()> {
        let mut inbox = Inbox { buffer: Buffer::new(INBOX_BYTES), unread: 0..0 };
        let mut gathering = Gathering::default();
        loop {
            self.has_room.wait_until(|| !self.is_full() || self.closing.get()).await;
            if inbox.unread.is_empty() {
                self.let_requests_gather(&mut gathering).await;
            }
            while inbox.unread.len() < HEADER_BYTES {
                self.refill(&mut inbox).await?;
            }
            let header = Header::read_from_prefix(inbox.buffer.part(inbox.unread.clone()));
            let header: Header = header.map_err(|_| hung_up())?.0;
            inbox.unread.start += HEADER_BYTES;
            let data_bytes = match header.kind() {
                Some(RequestKind::Read | RequestKind::Write) => {
                    u64::from(header.length_bytes.get())
                }
                _ => 0,
            };
            let is_write = header.kind() == Some(RequestKind::Write);
            if !header.continues_stream() {
                return Ok(());
            } else if is_write && data_bytes > MAX_TRANSFER_BYTES {
                return Err(io::Error::other("a write of over 32 MiB"));
            } else if let Some(bytes) = self.block_status_range(&header) {
                self.account.wait_for(Volume::STRETCHES_BYTES, || self.closing.get()).await;
                if self.closing.get() {
                    return Ok(());
                }
                self.start_block_status(header, bytes);
                continue;
            }
            let checked = self.check(&header);
            let held_bytes = if is_write || checked.is_ok() { data_bytes } else { 0 };
            self.account.wait_for(held_bytes, || self.closing.get()).await;
            if self.closing.get() {
                return Ok(());
            }
            self.hold(held_bytes);
            let mut payload: Option<Payload> = None;
            if is_write {
                // A refused write's data must be read too, to find the next request.
                let bytes = checked.clone().map_or(0..data_bytes, |(_, bytes)| bytes);
                payload = Some(self.receive_data(&mut inbox, bytes).await?);
            }
            match checked {
                Ok((kind, bytes)) => self.start(header, kind, bytes, payload, held_bytes),
                Err(code) => {
                    if let Some(kind) = header.kind().filter(|_| code != ESHUTDOWN) {
                        self.volume.count_request(kind, self.volume.runtime().now_ns(), false);
                    }
                    self.finish(&header, Err(code));
                    self.release(held_bytes);
                }
            }
        }
    }

    async fn let_requests_gather(&self, gathering: &mut Gathering) {
        let new_bytes = self.outbox.borrow().queued_bytes;
        // While requests are with the devices, the client's next ones must join them.
        if new_bytes > 0 && self.is_idle() {
            let pause_ns = gathering.next_pause_ns(self.socket.unread_bytes(), new_bytes);
            if pause_ns > 0 {
                self.volume.runtime().sleep(pause_ns).await;
            }
        }
    }

    async fn refill(&self, inbox: &mut Inbox) -> io::Result<()> {
        inbox.buffer.bytes_mut().copy_within(inbox.unread.clone(), 0);
        let kept = inbox.unread.len();
        let (buffer, count) =
            self.socket.receive(std::mem::take(&mut inbox.buffer), kept..INBOX_BYTES).await?;
        *inbox = Inbox { buffer, unread: 0..kept + count };
        if count == 0 { Err(hung_up()) } else { Ok(()) }
    }

    async fn receive_data(&self, inbox: &mut Inbox, bytes: Range<u64>) -> io::Result<Payload> {
        let mut payload = self.volume.payload(bytes);
        let mut rest = payload.part();
        while !rest.is_empty() {
            let count = inbox.unread.len().min(rest.len());
            if count > 0 {
                let arrived = inbox.buffer.part(inbox.unread.start..inbox.unread.start + count);
                payload.buffer.part_mut(rest.start..rest.start + count).copy_from_slice(arrived);
                (inbox.unread.start, rest.start) = (inbox.unread.start + count, rest.start + count);
            } else if rest.len() < INBOX_BYTES / 8 {
                // The same call brings the requests that follow.
                self.refill(inbox).await?;
            } else {
                let (buffer, count) = self.socket.receive(payload.buffer, rest.clone()).await?;
                (payload.buffer, rest.start) = (buffer, rest.start + count);
                if count == 0 {
                    return Err(hung_up());
                }
            }
        }
        Ok(payload)
    }

    fn check(&self, header: &Header) -> Result<(RequestKind, Range<u64>), u32> {
        if self.is_dismissed.get() && header.kind() != Some(RequestKind::Flush) {
            return Err(ESHUTDOWN);
        }
        let kind = header.kind().filter(|_| header.has_known_flags(self.dialect)).ok_or(EINVAL)?;
        let (offset, length) = (header.offset_bytes.get(), u64::from(header.length_bytes.get()));
        let bytes = self.volume.check_request(kind, offset, length).map_err(error_code)?;
        let is_allowed = !kind.is_change() || self.seat.may_write(self.volume.name());
        is_allowed.then_some((kind, bytes)).ok_or(EPERM)
    }

    /// One that is not valid is refused as an unknown command is.
    fn block_status_range(&self, header: &Header) -> Option<Range<u64>> {
        let is_valid = header.is_block_status()
            && !self.is_dismissed.get()
            && self.dialect == Dialect::WithBlockStatus
            && header.has_known_flags(self.dialect);
        let (offset, length) = (header.offset_bytes.get(), u64::from(header.length_bytes.get()));
        (is_valid && length > 0).then(|| self.volume.check_range(offset, length))?
    }

    fn start_block_status(self: &Rc<Self>, header: Header, bytes: Range<u64>) {
        self.hold(Volume::STRETCHES_BYTES);
        self.in_flight.set(self.in_flight.get() + 1);
        let this = self.clone();
        self.volume.runtime().spawn(async move {
            let reply = match this.volume.stretches(bytes, header.most_stretches()).await {
                Ok(stretches) => header.block_status(&stretches),
                Err(error) => header.reply(error_code(error.into()), this.dialect),
            };
            this.outbox.borrow_mut().copy(&reply);
            this.has_replies.notify();
            this.in_flight.set(this.in_flight.get() - 1);
            this.release(Volume::STRETCHES_BYTES);
        });
    }

    fn start(
        self: &Rc<Self>,
        header: Header,
        kind: RequestKind,
        bytes: Range<u64>,
        data: Option<Payload>,
        held_bytes: u64,
    ) {
        if kind == RequestKind::Read && self.reply_from_ram(&header, &bytes) {
            self.release(held_bytes);
            return self.has_replies.notify();
        }
        let fua = header.is_fua();
        let request = match (kind, data) {
            (_, Some(payload)) => Request::Write { payload, fua },
            (RequestKind::Read, _) => Request::Read { bytes },
            (RequestKind::Flush, _) => Request::Flush,
            (RequestKind::Discard, _) => Request::Zero { bytes, how: Zeroing::Discard, fua },
            _ if header.forbids_hole() => Request::Zero { bytes, how: Zeroing::KeepAllocated, fua },
            _ => Request::Zero { bytes, how: Zeroing::MayFree, fua },
        };
        self.in_flight.set(self.in_flight.get() + 1);
        let this = self.clone();
        // An async block would hold the request's future twice.
        self.volume.runtime().spawn(self.volume.submit(request).map(move |result| {
            this.finish(&header, result.map_err(error_code));
            this.in_flight.set(this.in_flight.get() - 1);
            this.release(held_bytes);
        }));
    }

    fn reply_from_ram(&self, header: &Header, bytes: &Range<u64>) -> bool {
        let mut outbox = self.outbox.borrow_mut();
        let mut reply = Some(header.reply(0, self.dialect));
        self.volume.read_from_ram(bytes, |memory, part| {
            if let Some(reply) = reply.take() {
                outbox.copy(&reply);
            }
            outbox.share(memory, part);
        })
    }

    fn finish(&self, header: &Header, result: Result<Reply, u32>) {
        self.has_replies.notify();
        let mut outbox = self.outbox.borrow_mut();
        outbox.copy(&header.reply(result.as_ref().err().copied().unwrap_or(0), self.dialect));
        if let Ok(Reply::Data(payload)) = result {
            let part = payload.part();
            outbox.lend(Rc::new(payload.buffer), part);
        }
    }
}
