//! Requests to an export, on a worker's ring. A lost connection is made anew.

use std::cell::{Cell, RefCell};
use std::io;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use nix::unistd::Pid;
use rustc_hash::FxHashMap;

use super::doubts::{Change, Contents, Doubts};
use super::export::{
    CAN_FLUSH, CAN_TRIM, CAN_ZERO, CAN_ZERO_FAST, IS_ROTATIONAL, NbdExport, Negotiated, Shape,
    connect,
};
use super::replies::{Replies, is_refusal, zeroes_in};
use super::request::{
    BLOCK_STATUS, Command, DISCONNECT, FAST_ZERO, FLUSH, NO_HOLE, READ, TRIM, WRITE, WRITE_ZEROES,
    request, say_goodbye,
};
use crate::device::buffer::Buffer;
use crate::device::calls::{Calls, Unflushed};
use crate::device::channel::{Channel, Reader};
use crate::device::handoff::from_elsewhere;
use crate::device::ring_socket::{Piece, RingSocket};
use crate::device::{Device, Io, Lapse, PreferredSizes, Zeroing, write_zeroes};
use crate::runtime::executor::Runtime;
use crate::runtime::helper_thread;
use crate::runtime::ring::Ring;
use crate::units::{KIB, MIB, SECOND_NS};

/// Requests wait this long for a server that has gone. Later ones fail, until it is back.
const RETURN_PATIENCE_NS: u64 = 10 * SECOND_NS;
const RETRY_NS: u64 = SECOND_NS / 4;
/// How long a server that is stopping gets to hang up.
const FAREWELL_NS: u64 = SECOND_NS;
/// An image format frees only whole clusters. These are qcow2's usual size and its largest.
const CLUSTER_BYTES: [u64; 2] = [64 * KIB, 2 * MIB];
/// A server may answer a part of what it is asked about. Beyond these, the rest counts as data.
const MAX_STATUS_CALLS: u32 = 64;
const MAX_HOLES: usize = 1 << 14;

struct Connection {
    channel: Rc<Channel>,
    calls: Calls<io::Result<Buffer>>,
    replies: Replies,
    /// By cookie.
    unanswered_changes: RefCell<FxHashMap<u64, Change>>,
    server: Option<Pid>,
}

#[derive(Clone)]
pub struct NbdDevice(Rc<Shared>);

struct Shared {
    ring: Rc<Ring>,
    runtime: Rc<Runtime>,
    export: Arc<NbdExport>,
    /// As the server has it now.
    shape: Cell<Shape>,
    /// What the disk has taken up of that.
    size_bytes: Cell<u64>,
    doubts: RefCell<Doubts>,
    is_closed: Cell<bool>,
    connection: RefCell<Option<Rc<Connection>>>,
    /// Held while one request connects for all.
    connecting: tokio::sync::Mutex<()>,
    lost_ns: Cell<u64>,
    /// When the next attempt to connect is due, and why the last has failed.
    failure: RefCell<(u64, String)>,
    unflushed: Unflushed,
    /// Until the first flush, the server may hold writes of a daemon that was killed.
    has_flushed: Cell<bool>,
}

impl Shared {
    /// Nothing tells a broken connection from a server that has lost power.
    fn note_end(&self, connection: &Connection) {
        let changes = connection.unanswered_changes.take();
        if !changes.values().all(|change| self.doubts.borrow_mut().note(change, connection.server))
        {
            self.note_lapse(Lapse::Unanswered);
        } else if !self.unflushed.is_empty() {
            self.note_lapse(Lapse::Unflushed);
        }
    }

    fn note_lapse(&self, lapse: Lapse) {
        self.unflushed.note_lapse(&self.export.uri.to_string(), lapse);
    }
}

impl NbdDevice {
    pub fn open(ring: &Rc<Ring>, runtime: &Rc<Runtime>, export: Arc<NbdExport>) -> Rc<dyn Device> {
        let first = export.first_connection.lock().ok().and_then(|mut first| first.take());
        let (connection, connecting, lost_ns, failure, unflushed, has_flushed) = Default::default();
        let (ring, runtime) = (ring.clone(), runtime.clone());
        let shared = Shared {
            ring,
            runtime,
            shape: Cell::new(export.shape),
            size_bytes: Cell::new(export.shape.size_bytes),
            doubts: RefCell::default(),
            is_closed: Cell::new(false),
            export,
            connection,
            connecting,
            lost_ns,
            failure,
            unflushed,
            has_flushed,
        };
        let device = Self(Rc::new(shared));
        first.into_iter().for_each(|first| device.adopt(first));
        let this = device.clone();
        device.0.runtime.spawn(async move { drop(this.flush_server().await) });
        Rc::new(device)
    }

    fn adopt(&self, Negotiated { socket, server, .. }: Negotiated) {
        let socket = Box::new(RingSocket::new(self.0.ring.clone(), socket));
        let (channel, reader) = Channel::open(&self.0.runtime, socket);
        let (calls, replies, unanswered_changes) = Default::default();
        let connection =
            Rc::new(Connection { channel, calls, replies, unanswered_changes, server });
        self.0.connection.replace(Some(connection.clone()));
        let this = self.0.clone();
        self.0.runtime.spawn(async move {
            let Err(error) = connection.receive(&this.runtime, &this.unflushed, reader).await;
            if !this.is_closed.get() {
                tracing::warn!("{}: {error}; connecting again", this.export.uri);
                this.note_end(&connection);
            }
            this.connection.take();
            this.lost_ns.set(this.runtime.now_ns());
            connection.calls.end();
        });
    }

    async fn connect(&self) -> io::Result<Negotiated> {
        let uri = self.0.export.uri.clone();
        from_elsewhere(self.0.ring.clone(), |giver| {
            let _ = helper_thread().spawn(move || giver.give(connect(&uri)));
        })
        .await
    }

    /// A server tells its size only to a new connection. The one in use stays, since some servers
    /// end with their last.
    async fn ask_size(&self) -> io::Result<u64> {
        let Negotiated { socket, shape, .. } = self.connect().await.map_err(|error| {
            io::Error::other(format!(
                "a second connection, which would tell its size, fails ({error}); restart its server"
            ))
        })?;
        say_goodbye(&socket);
        Ok(shape.size_bytes)
    }

    async fn reconnect(&self) -> io::Result<()> {
        let new = self.connect().await?;
        let used = Shape { size_bytes: self.size_bytes(), ..self.0.export.shape };
        let Some(shape) = used.carried_on(new.shape, self.0.export.is_read_only) else {
            say_goodbye(&new.socket);
            return Err(io::Error::other("the export has changed; detach and attach the disk"));
        };
        self.0.shape.set(shape);
        self.adopt(new);
        Ok(())
    }

    async fn connection(&self) -> io::Result<Rc<Connection>> {
        let Shared { runtime, connection, connecting, lost_ns, failure, .. } = &*self.0;
        let _alone = connecting.lock().await;
        loop {
            if let Some(connection) = connection.borrow().clone() {
                return Ok(connection);
            }
            let (due_ns, now_ns) = (failure.borrow().0, runtime.now_ns());
            if now_ns < due_ns && now_ns > lost_ns.get() + RETURN_PATIENCE_NS {
                return Err(io::Error::new(
                    io::ErrorKind::NotConnected,
                    failure.borrow().1.clone(),
                ));
            }
            runtime.sleep_until(due_ns).await;
            if let Err(error) = self.reconnect().await {
                let cause = format!("cannot reach {}: {error}", self.0.export.uri);
                failure.replace((runtime.now_ns() + RETRY_NS, cause));
            }
        }
    }

    /// A request that a lost connection leaves unanswered is sent once more. The engine holds its
    /// blocks meanwhile, and nobody else writes to the disk.
    async fn call(
        &self,
        command: Command,
        bytes: Range<u64>,
        data: Option<Piece>,
    ) -> io::Result<Buffer> {
        let reply_bytes = if command == READ { (bytes.end - bytes.start) as usize } else { 0 };
        let is_change = ![READ, FLUSH, BLOCK_STATUS].contains(&command);
        for _ in 0..2 {
            let connection = self.connection().await?;
            let Connection { calls, unanswered_changes, .. } = &*connection;
            if let Some((cookie, reply)) = calls.begin(reply_bytes).await {
                if is_change {
                    let bare = if command == TRIM { Contents::Unknown } else { Contents::Zeroes };
                    let change = (bytes.clone(), data.clone().map_or(bare, Contents::Data));
                    if self.0.doubts.borrow_mut().could_undo(&change) {
                        self.0.note_lapse(Lapse::Unanswered);
                    }
                    unanswered_changes.borrow_mut().insert(cookie, change);
                }
                connection.send(command, cookie, &bytes, data.clone());
                let reply = reply.await;
                unanswered_changes.borrow_mut().remove(&cookie);
                if let Ok(result) = reply
                    && !result.as_ref().is_err_and(is_refusal)
                {
                    if is_change && self.needs_flushes() {
                        self.0.unflushed.note_change();
                    }
                    return result;
                }
            }
            calls.ended().await;
        }
        Err(io::Error::other("its server keeps hanging up"))
    }

    fn can(&self, flags: u16) -> bool {
        self.0.shape.get().flags & flags == flags
    }

    fn needs_flushes(&self) -> bool {
        self.can(CAN_FLUSH) && !self.is_read_only()
    }

    /// A server that refuses a range may still take the whole clusters within it.
    async fn discard(&self, bytes: Range<u64>) -> io::Result<()> {
        let is_refused = |it: &io::Result<Buffer>| {
            it.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::Unsupported)
        };
        let (mut tried, mut outcome) = (bytes.clone(), Ok(()));
        for unit_bytes in [self.sector_bytes()].into_iter().chain(CLUSTER_BYTES) {
            let within =
                bytes.start.next_multiple_of(unit_bytes)..bytes.end / unit_bytes * unit_bytes;
            if outcome.is_ok() || !within.is_empty() && within != tried {
                let result = self.call(WRITE_ZEROES | FAST_ZERO, within.clone(), None).await;
                if !is_refused(&result) {
                    return result.and(outcome);
                }
                (tried, outcome) = (within, result.map(drop));
            }
        }
        outcome
    }

    /// With nothing to flush it needs no server, so that an outage cannot pass for a loss.
    async fn flush_server(&self) -> io::Result<()> {
        let Shared { unflushed, has_flushed, .. } = &*self.0;
        if self.needs_flushes() && !(has_flushed.get() && unflushed.is_empty()) {
            let mark = unflushed.mark();
            self.call(FLUSH, 0..0, None).await?;
            unflushed.note_flushed(mark);
            has_flushed.set(true);
        }
        Ok(())
    }

    /// Ends the connection at a moment when it can take no change with it.
    async fn hang_up_flushed(&self) -> io::Result<()> {
        let Shared { runtime, connecting, unflushed, .. } = &*self.0;
        let connection = self.connection().await?;
        let (_no_new_calls, Connection { channel, calls, unanswered_changes, .. }) =
            (connecting.lock().await, &*connection);
        while !unanswered_changes.borrow().is_empty() || !unflushed.is_empty() {
            if !unanswered_changes.borrow().is_empty() {
                runtime.sleep(RETRY_NS / 100).await;
                continue;
            }
            let (mark, Some((cookie, reply))) = (unflushed.mark(), calls.begin(0).await) else {
                return Ok(());
            };
            connection.send(FLUSH, cookie, &(0..0), None);
            // The error would be missed by the flush that is to vouch for those changes.
            let flushed = reply.await.map_err(io::Error::other).flatten();
            flushed.inspect_err(|_| self.0.note_lapse(Lapse::Unflushed))?;
            unflushed.note_flushed(mark);
        }
        calls.refuse_more();
        channel.send(&request(DISCONNECT, 0, &(0..0)), None);
        runtime.until(runtime.now_ns() + FAREWELL_NS, calls.ended()).await;
        channel.close();
        calls.ended().await;
        Ok(())
    }

    fn transfers(&self, bytes: Range<u64>) -> impl Iterator<Item = Range<u64>> + use<> {
        let most_bytes = self.0.shape.get().max_transfer_bytes;
        let starts = bytes.clone().step_by(most_bytes as usize);
        starts.map(move |start| start..bytes.end.min(start + most_bytes))
    }
}

impl Connection {
    fn send(&self, command: Command, cookie: u64, bytes: &Range<u64>, data: Option<Piece>) {
        self.replies.expect(cookie, command, bytes.clone());
        self.channel.send(&request(command, cookie, bytes), data);
    }

    async fn receive(
        &self,
        runtime: &Runtime,
        unflushed: &Unflushed,
        mut reader: Reader,
    ) -> io::Result<std::convert::Infallible> {
        while !self.calls.is_finished() {
            let (cookie, result) = self.replies.next(&mut reader).await?;
            if result.as_ref().is_err_and(is_refusal) {
                // The server is stopping, and waits for the connection to end.
                self.calls.refuse_more();
            }
            let _ = self.calls.answer(cookie)?.1.send(result);
        }
        // The callers count their changes first.
        runtime.give_way().await;
        if !unflushed.is_empty() {
            // If the server still takes this, its restart loses nothing.
            let mark = unflushed.mark();
            self.send(FLUSH, u64::MAX, &(0..0), None);
            let deadline_ns = runtime.now_ns() + RETURN_PATIENCE_NS;
            let flushed = runtime.until(deadline_ns, self.replies.next(&mut reader)).await;
            if flushed.unwrap_or_else(|| Err(io::ErrorKind::TimedOut.into()))?.1.is_ok() {
                unflushed.note_flushed(mark);
            }
        }
        self.channel.send(&request(DISCONNECT, 0, &(0..0)), None);
        runtime.until(runtime.now_ns() + FAREWELL_NS, reader.header::<1>()).await;
        Err(io::Error::other("the server is stopping"))
    }
}

impl Device for NbdDevice {
    fn size_bytes(&self) -> u64 {
        self.0.size_bytes.get()
    }

    fn measure(&self) -> Io<u64> {
        let this = self.clone();
        Box::pin(async move {
            this.connection().await?;
            if this.0.shape.get().size_bytes == this.size_bytes() {
                let size_bytes = this.ask_size().await?;
                if size_bytes <= this.size_bytes() {
                    return Ok(size_bytes);
                }
                this.hang_up_flushed().await?;
                this.connection().await?;
            }
            // The server is to flush the new size too.
            this.0.has_flushed.set(false);
            this.0.size_bytes.set(this.0.shape.get().size_bytes);
            Ok(this.size_bytes())
        })
    }

    fn sector_bytes(&self) -> u64 {
        self.0.export.shape.sector_bytes
    }

    fn is_read_only(&self) -> bool {
        self.0.export.is_read_only
    }

    fn can_flush(&self) -> bool {
        self.needs_flushes() || self.is_read_only()
    }

    fn is_rotational(&self) -> bool {
        self.can(IS_ROTATIONAL)
    }

    fn can_discard(&self) -> bool {
        self.can(if self.discard_zeroes() { CAN_ZERO | CAN_ZERO_FAST } else { CAN_TRIM })
    }

    /// NBD's trim may leave any bytes behind. So it is only for a server that had no fast zeroes when
    /// it was opened.
    fn discard_zeroes(&self) -> bool {
        let flags = self.0.export.shape.flags;
        flags & CAN_TRIM == 0 || flags & CAN_ZERO != 0 && flags & CAN_ZERO_FAST != 0
    }

    fn preferred_sizes(&self) -> PreferredSizes {
        PreferredSizes::new(0, self.0.export.shape.preferred_bytes)
    }

    fn holes(&self, mut bytes: Range<u64>) -> Io<Vec<Range<u64>>> {
        let this = self.clone();
        Box::pin(async move {
            let mut holes: Vec<Range<u64>> = Vec::new();
            for _ in 0..MAX_STATUS_CALLS {
                let is_aligned = bytes.start.is_multiple_of(this.sector_bytes());
                if !this.0.shape.get().has_block_status
                    || bytes.is_empty()
                    || !is_aligned
                    || holes.len() >= MAX_HOLES
                {
                    break;
                }
                let status = this.call(BLOCK_STATUS, bytes.clone(), None).await?;
                bytes.start = zeroes_in(status.bytes(), &bytes, &mut holes);
            }
            holes.truncate(MAX_HOLES);
            Ok(holes)
        })
    }

    fn read(&self, offset_bytes: u64, mut into: Buffer) -> Io<Buffer> {
        let this = self.clone();
        Box::pin(async move {
            for bytes in this.transfers(offset_bytes..offset_bytes + into.length_bytes() as u64) {
                let start = (bytes.start - offset_bytes) as usize;
                into.place(start, this.call(READ, bytes, None).await?);
            }
            Ok(into)
        })
    }

    fn write(&self, offset_bytes: u64, data: Rc<Buffer>, part: Range<usize>) -> Io<()> {
        let this = self.clone();
        Box::pin(async move {
            let within = |byte: u64| part.start + (byte - offset_bytes) as usize;
            for bytes in this.transfers(offset_bytes..offset_bytes + part.len() as u64) {
                let piece = (data.clone(), within(bytes.start)..within(bytes.end));
                this.call(WRITE, bytes, Some(piece)).await?;
            }
            Ok(())
        })
    }

    fn zero(&self, bytes: Range<u64>, how: Zeroing) -> Io<()> {
        let this = self.clone();
        Box::pin(async move {
            let command = match how {
                Zeroing::Discard if this.can_discard() && !this.discard_zeroes() => TRIM,
                Zeroing::Discard if this.can_discard() => {
                    let mut outcome: io::Result<()> = Ok(());
                    for bytes in this.transfers(bytes) {
                        match this.discard(bytes).await {
                            Err(error) if error.kind() != io::ErrorKind::Unsupported => {
                                return Err(error);
                            }
                            result => outcome = outcome.and(result),
                        }
                    }
                    return outcome;
                }
                Zeroing::Discard => return Err(io::ErrorKind::Unsupported.into()),
                _ if !this.can(CAN_ZERO) => return write_zeroes(&this, bytes).await,
                Zeroing::MayFree => WRITE_ZEROES,
                Zeroing::KeepAllocated => WRITE_ZEROES | NO_HOLE,
            };
            for bytes in this.transfers(bytes) {
                this.call(command, bytes, None).await?;
            }
            Ok(())
        })
    }

    fn flush(&self) -> Io<()> {
        let this = self.clone();
        Box::pin(async move {
            this.flush_server().await?;
            this.0.unflushed.check()
        })
    }

    /// A connection with unanswered changes stays, to tell when they can no longer land.
    fn close(&self) -> Io<()> {
        let this = self.0.clone();
        Box::pin(async move {
            let connection = this.connection.borrow().clone();
            if let Some(connection) =
                connection.filter(|it| it.unanswered_changes.borrow().is_empty())
            {
                this.is_closed.set(true);
                connection.channel.send(&request(DISCONNECT, 0, &(0..0)), None);
                let runtime = &this.runtime;
                runtime.until(runtime.now_ns() + FAREWELL_NS, connection.calls.ended()).await;
            }
            Ok(())
        })
    }

    fn on_lapse(&self, note: Box<dyn Fn(Lapse)>) {
        self.0.unflushed.on_lapse(note);
    }
}
