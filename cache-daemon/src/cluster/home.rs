//! A disk's home: serves gateways and nodes, and recalls the nodes' copies before each change.
//!
//! Leases and invalidations reach a node in the order in which they were sent. So a change need
//! wait only for the lease that the node had when its invalidation was sent: whoever has a later
//! lease has that invalidation too.

use std::cell::{Cell, RefCell};
use std::io;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;

use super::counters::Counters;
use super::history::History;
use super::session::{Outcome, Session, Sessions};
use super::stripes::Stripes;
use super::wire::{Frame, Hello, Kind, MAX_BACKLOG, MAX_RANGE_BYTES, Resumption};
use super::{LEASE_WAIT_NS, Part, Task};
use crate::config::cluster::Role;
use crate::device::channel::Reader;
use crate::device::ring_socket::Socket;
use crate::engine::locks::{Hold, RangeLock, RangeLocks};
use crate::engine::payload::{Payload, blocks_of};
use crate::engine::volume::Volume;
use crate::engine::volume::copies::Copies;
use crate::engine::volume::request::Request;
use crate::engine::writers::{Client, Seat};
use crate::runtime::event::Event;
use crate::runtime::executor::Runtime;

pub struct Home {
    runtime: Rc<Runtime>,
    counters: Arc<Counters>,
    boot: u64,
    sessions: Sessions,
    /// A node stays here until its lease has run out, whatever becomes of its connection.
    holders: RefCell<Vec<Rc<Holder>>>,
    /// A change holds its blocks from before its invalidations until it has ended.
    fence: Rc<RangeLocks>,
    history: RefCell<History>,
}

/// A node, for the life of one connection.
struct Holder {
    session: Rc<Session>,
    /// What it has fetched from, or has kept from an earlier connection.
    stripes: RefCell<Stripes>,
    lease_end_ns: Cell<u64>,
    sent: Cell<u64>,
    confirmed: Cell<u64>,
    has_confirmed: Event,
}

impl Holder {
    fn new(session: Rc<Session>) -> Self {
        let (stripes, lease_end_ns, sent, confirmed, has_confirmed) = Default::default();
        Self { session, stripes, lease_end_ns, sent, confirmed, has_confirmed }
    }

    /// Returns the number that the node is to confirm, and when that no longer matters.
    fn invalidate(&self, bytes: Range<u64>) -> (u64, u64) {
        let number = self.sent.get() + 1;
        self.sent.set(number);
        if number - self.confirmed.get() > MAX_BACKLOG || bytes.end - bytes.start > MAX_RANGE_BYTES
        {
            self.session.channel.close();
        }
        self.session.send(Frame { bytes, ..Frame::new(Kind::Invalidate, number) });
        (number, self.lease_end_ns.get())
    }
}

async fn change_if_writer(volume: Rc<Volume>, seat: Rc<Seat>, request: Request) -> Outcome {
    let writers = volume.health().writers.clone();
    if writers.writer() == Some(Client::BlockDevice) {
        let _ = volume.runtime().off_thread(move || writers.relieve_block_device()).await;
    }
    match seat.may_write(volume.name()) {
        true => Outcome::of(volume.submit(request).await),
        false => Outcome::bare(Kind::Failed),
    }
}

impl Home {
    /// `run` must be random.
    pub fn new(runtime: Rc<Runtime>, counters: Arc<Counters>, boot: u64, run: u64) -> Rc<Self> {
        let (sessions, holders, fence) = Default::default();
        let history = RefCell::new(History::new(run));
        Rc::new(Self { runtime, counters, boot, sessions, holders, fence, history })
    }

    async fn serve_gateway(&self, session: &Rc<Session>, reader: Reader) {
        // A write that the gateway has given up on must not land after those that follow it.
        let Hello { caller, attempt, .. } = &session.hello;
        for other in self.sessions.all() {
            if other.hello.caller == *caller && other.hello.attempt < *attempt {
                other.channel.close();
                other.idle().await;
            }
        }
        let (volume, client) = (&session.volume, Client::Gateway(caller.clone()));
        let seat = Rc::new(volume.health().writers.seat(client, Box::new(|| false)));
        let handle = |frame: Frame, payload: Option<Payload>| {
            let bytes = frame.bytes.clone();
            let request = match (frame.kind, payload) {
                (Kind::Read, _) => Request::Read { bytes },
                (Kind::Write, Some(payload)) => Request::Write { payload, fua: false },
                (Kind::Zero(how), _) => Request::Zero { bytes, how, fua: false },
                (Kind::Flush, _) => Request::Flush,
                _ => return Err(frame.unexpected()),
            };
            match request {
                Request::Write { .. } | Request::Zero { .. }
                    if volume.health().writers.is_enforced() =>
                {
                    session.start(&frame, change_if_writer(volume.clone(), seat.clone(), request))
                }
                _ => session.start(&frame, volume.submit(request).map(Outcome::of)),
            }
            Ok(())
        };
        self.counters.gateways.add(1);
        session.serve(reader, self.boot, handle).await;
        self.counters.gateways.set(self.counters.gateways.get() - 1);
    }

    async fn serve_node(self: &Rc<Self>, session: &Rc<Session>, reader: Reader) {
        let holder = Rc::new(Holder::new(session.clone()));
        let count = || self.counters.nodes.set(self.holders.borrow().len() as u64);
        self.holders.borrow_mut().push(holder.clone());
        count();
        let handle = |frame, payload| self.handle_node(&holder, frame, payload);
        session.serve(reader, self.boot, handle).await;
        self.runtime.sleep_until(holder.lease_end_ns.get()).await;
        self.holders.borrow_mut().retain(|other| !Rc::ptr_eq(other, &holder));
        count();
    }

    fn handle_node(
        self: &Rc<Self>,
        holder: &Rc<Holder>,
        frame: Frame,
        payload: Option<Payload>,
    ) -> io::Result<()> {
        match frame.kind {
            Kind::Renew => {
                holder.lease_end_ns.set(self.runtime.now_ns() + LEASE_WAIT_NS);
                holder.session.send(match holder.session.hello.revision {
                    0 => Frame::new(Kind::Done, frame.id),
                    _ => Frame::renewed(frame.id, self.history.borrow_mut().version()),
                });
            }
            Kind::Resume => {
                let kept = payload.and_then(|it| Resumption::decode(it.buffer.part(it.part())));
                let kept = kept.ok_or_else(|| frame.unexpected())?;
                holder.session.reply(frame.id, self.resume(holder, kept));
            }
            Kind::Invalidated
                if (holder.confirmed.get()..=holder.sent.get()).contains(&frame.id) =>
            {
                holder.confirmed.set(frame.id);
                holder.has_confirmed.notify();
            }
            Kind::Read => {
                holder.session.start(&frame, self.clone().fill(holder.clone(), frame.bytes.clone()))
            }
            _ => return Err(frame.unexpected()),
        }
        Ok(())
    }

    /// Earlier changes are in the answer, and later ones find the stripes noted.
    fn resume(&self, holder: &Holder, Resumption { version, mut stripes }: Resumption) -> Outcome {
        let Some(pattern) = self.history.borrow().changes_since(version) else {
            return Outcome::bare(Kind::Failed);
        };
        stripes.take_matching(&pattern);
        holder.stripes.borrow_mut().add_all(&stripes);
        let mut payload = holder.session.volume.payload(0..pattern.len() as u64);
        payload.buffer.bytes_mut().copy_from_slice(&pattern);
        Outcome { payload: Some(payload), ..Outcome::bare(Kind::Data) }
    }

    /// Earlier changes end before the read starts, and later ones find the stripe noted.
    async fn fill(self: Rc<Self>, holder: Rc<Holder>, bytes: Range<u64>) -> Outcome {
        let arrived_ns = self.runtime.now_ns();
        let lock = self.fence.lock(blocks_of(&bytes), Hold::Shared).await;
        holder.stripes.borrow_mut().add(&bytes);
        drop(lock);
        self.counters.fill_bytes.add(bytes.end - bytes.start);
        let volume = holder.session.volume.clone();
        Outcome::of(volume.submit_since(arrived_ns, Request::Read { bytes }).await)
    }
}

impl Copies for Home {
    fn recall(self: Rc<Self>, bytes: Range<u64>) -> LocalBoxFuture<'static, RangeLock> {
        Box::pin(async move {
            let lock = self.fence.lock(blocks_of(&bytes), Hold::Exclusive).await;
            self.history.borrow_mut().note_change(&bytes);
            let awaited: Vec<(Rc<Holder>, (u64, u64))> = (self.holders.borrow().iter())
                .filter(|holder| holder.stripes.borrow().overlaps(&bytes))
                .map(|holder| (holder.clone(), holder.invalidate(bytes.clone())))
                .collect();
            self.counters.invalidations.add(awaited.len() as u64);
            for (holder, (number, lease_end_ns)) in awaited {
                let has_lease = self.runtime.now_ns() < lease_end_ns;
                let confirmed =
                    holder.has_confirmed.wait_until(|| holder.confirmed.get() >= number);
                if has_lease && self.runtime.until(lease_end_ns, confirmed).await.is_none() {
                    self.counters.lease_waits.add(1);
                }
            }
            lock
        })
    }
}

impl Part for Home {
    fn start(self: Rc<Self>, volume: &Rc<Volume>) {
        volume.set_copies(self);
    }

    fn serve(self: Rc<Self>, volume: Rc<Volume>, socket: Box<dyn Socket>, hello: Hello) -> Task {
        let (session, reader) = self.sessions.enter(volume, socket, hello, None);
        Box::pin(async move {
            match session.hello.role {
                Role::Node => self.serve_node(&session, reader).await,
                _ => self.serve_gateway(&session, reader).await,
            }
            self.sessions.remove(&session);
        })
    }

    fn gateways(&self) -> u64 {
        self.sessions.gateways()
    }

    /// Every lease has run out afterwards, so anyone may write to the disk.
    fn disconnect(self: Rc<Self>) -> Task {
        Box::pin(async move { self.sessions.dismiss_all().await })
    }

    fn history(&self) -> Option<Vec<u8>> {
        Some(self.history.borrow_mut().save())
    }

    fn continue_history(&self, saved: &[u8]) {
        self.history.borrow_mut().continue_from(saved);
    }
}
