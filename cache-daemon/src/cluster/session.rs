//! The serving end of a connection between peers, on a home or a node.

use std::cell::{Cell, RefCell};
use std::convert::Infallible;
use std::io;
use std::rc::Rc;
use std::sync::Arc;

use futures_util::future::join_all;
use tokio::sync::Mutex;

use super::load::NodeLoad;
use super::wire::{Frame, Hello, Kind, REVISION};
use crate::config::cluster::Role;
use crate::device::calls::MAX_CALLS;
use crate::device::channel::{Channel, Reader, violation};
use crate::device::ring_socket::Socket;
use crate::engine::payload::Payload;
use crate::engine::volume::Volume;
use crate::engine::volume::request::{Reply, Request, VolumeError};
use crate::engine::working::Allowance;
use crate::runtime::event::Event;
use crate::units::SECOND_NS;

/// How long a peer gets to take its last replies.
const GOODBYE_NS: u64 = 2 * SECOND_NS;

pub struct Outcome {
    pub kind: Kind,
    /// For the kinds that have data.
    pub payload: Option<Payload>,
    /// See `Frame::heat`.
    pub heat: u16,
}

impl Outcome {
    pub fn bare(kind: Kind) -> Self {
        Self { kind, payload: None, heat: 0 }
    }

    pub fn of(result: Result<Reply, VolumeError>) -> Self {
        match result {
            Ok(Reply::Data(payload)) => Self { kind: Kind::Data, payload: Some(payload), heat: 0 },
            Ok(Reply::Done) => Self::bare(Kind::Done),
            Err(VolumeError::NoSpace(_)) => Self::bare(Kind::Full),
            Err(_) => Self::bare(Kind::Failed),
        }
    }
}

pub struct Session {
    pub channel: Rc<Channel>,
    pub volume: Rc<Volume>,
    pub hello: Hello,
    load: Option<Arc<NodeLoad>>,
    in_flight: Cell<usize>,
    /// Beyond this, requests with data wait. Other frames pass the reads, so that leases are renewed.
    allowance: Allowance,
    /// Requests get the allowance in their order.
    turn: Mutex<()>,
    is_leaving: Cell<bool>,
}

impl Session {
    /// Returns once the peer has gone and its requests have ended. `handle` gets only frames that
    /// name whole sectors of the disk, or are a `Resume`. Those that have data come with it.
    pub async fn serve(
        &self,
        reader: Reader,
        boot: u64,
        handle: impl Fn(Frame, Option<Payload>) -> io::Result<()>,
    ) {
        self.send(Frame { load: REVISION.into(), ..Frame::new(Kind::Ready, boot) });
        let Err(error) = self.receive(reader, handle).await;
        if error.kind() == io::ErrorKind::InvalidData {
            tracing::warn!("peer {:?} is cut off: {error}", self.hello.caller);
        }
        self.idle().await;
    }

    async fn receive(
        &self,
        mut reader: Reader,
        handle: impl Fn(Frame, Option<Payload>) -> io::Result<()>,
    ) -> io::Result<Infallible> {
        let has_room = || {
            self.in_flight.get() <= MAX_CALLS
                && self.channel.unsent_bytes() < self.allowance.most_bytes()
        };
        loop {
            self.channel.changed.wait_until(|| has_room() || !self.channel.is_open()).await;
            let frame = Frame::read(&mut reader).await?;
            let checked = match frame.kind {
                Kind::Resume => Some(0..frame.length_bytes()),
                _ => self.volume.check_range(frame.bytes.start, frame.length_bytes()),
            };
            let bytes = checked.ok_or_else(|| violation("a range that is not of this disk"))?;
            if frame.kind == Kind::Write {
                self.wait_for_allowance().await;
            }
            let has_data = matches!(frame.kind, Kind::Write | Kind::Resume);
            let mut payload = has_data.then(|| self.volume.payload(bytes));
            if let Some(payload) = &mut payload {
                let part = payload.part();
                payload.buffer = reader.data(std::mem::take(&mut payload.buffer), part).await?;
            }
            if self.takes_requests() {
                handle(frame, payload)?;
            }
        }
    }

    fn takes_requests(&self) -> bool {
        !self.is_leaving.get() && self.channel.is_open()
    }

    async fn wait_for_allowance(&self) {
        let _turn = self.turn.lock().await;
        let has_room = || {
            self.allowance.held_bytes() + self.channel.unsent_bytes() < self.allowance.most_bytes()
        };
        self.channel.changed.wait_until(|| has_room() || !self.takes_requests()).await;
    }

    pub fn send(&self, frame: Frame) {
        self.channel.send(&frame.encode(), None);
    }

    /// Runs a request as a task of its own, and replies.
    pub fn start(self: &Rc<Self>, frame: &Frame, work: impl Future<Output = Outcome> + 'static) {
        let (this, id, is_read) = (self.clone(), frame.id, frame.kind == Kind::Read);
        let read_bytes = if is_read { frame.length_bytes() } else { 0 };
        let write_bytes = if frame.kind == Kind::Write { frame.length_bytes() } else { 0 };
        self.in_flight.set(self.in_flight.get() + 1);
        self.allowance.hold(write_bytes);
        self.volume.runtime().spawn(async move {
            if is_read {
                this.wait_for_allowance().await;
            }
            if !is_read || this.takes_requests() {
                this.allowance.hold(read_bytes);
                this.reply(id, work.await);
                this.allowance.release(read_bytes + write_bytes);
            }
            this.in_flight.set(this.in_flight.get() - 1);
            this.channel.changed.notify();
        });
    }

    pub fn reply(&self, id: u64, Outcome { kind, payload, heat }: Outcome) {
        let (kind, heat) = match (self.hello.revision, kind) {
            (0, Kind::Fetched) => (Kind::Data, 0),
            (0, _) => (kind, 0),
            _ => (kind, heat),
        };
        let (bytes, data) = payload.map_or((0..0, None), |payload| {
            let part = payload.part();
            (payload.bytes, Some((Rc::new(payload.buffer), part)))
        });
        let now_ns = self.volume.runtime().now_ns();
        let load = self.load.as_ref().map_or(0, |load| load.report(now_ns));
        self.channel.send(&Frame { kind, heat, load, id, bytes }.encode(), data);
    }

    pub async fn idle(&self) {
        self.channel.changed.wait_until(|| self.in_flight.get() == 0).await;
    }

    /// The peer hangs up first, since a reset could overtake the last replies.
    async fn dismiss(&self) {
        self.is_leaving.set(true);
        self.channel.changed.notify();
        self.idle().await;
        let is_flushed =
            self.hello.role == Role::Gateway && self.volume.submit(Request::Flush).await.is_ok();
        self.send(Frame::new(Kind::Goodbye { is_flushed }, 0));
        let runtime = self.volume.runtime();
        runtime.until(runtime.now_ns() + GOODBYE_NS, self.channel.closed()).await;
        self.channel.close();
    }
}

/// The number of sessions is bounded by the daemon's limit on peers.
#[derive(Default)]
pub struct Sessions {
    all: RefCell<Vec<Rc<Session>>>,
    ended: Event,
}

impl Sessions {
    pub fn enter(
        &self,
        volume: Rc<Volume>,
        socket: Box<dyn Socket>,
        hello: Hello,
        load: Option<Arc<NodeLoad>>,
    ) -> (Rc<Session>, Reader) {
        let (channel, reader) = Channel::open(volume.runtime(), socket);
        let ((in_flight, turn, is_leaving), allowance) = (Default::default(), volume.allowance());
        let session = Rc::new(Session {
            channel,
            volume,
            hello,
            load,
            in_flight,
            allowance,
            turn,
            is_leaving,
        });
        self.all.borrow_mut().push(session.clone());
        (session, reader)
    }

    pub fn remove(&self, session: &Rc<Session>) {
        self.all.borrow_mut().retain(|other| !Rc::ptr_eq(other, session));
        self.ended.notify();
    }

    pub fn all(&self) -> Vec<Rc<Session>> {
        self.all.borrow().clone()
    }

    pub fn gateways(&self) -> u64 {
        self.all.borrow().iter().filter(|session| session.hello.role == Role::Gateway).count()
            as u64
    }

    pub async fn dismiss_all(&self) {
        join_all(self.all().iter().map(|session| session.dismiss())).await;
        self.ended.wait_until(|| self.all.borrow().is_empty()).await;
    }
}
