//! A cache node: the engine over a device that fetches from the home.
//!
//! A read is answered only if, at one moment after it arrived, the node has its leases and no
//! invalidation of those blocks is unfinished. An invalidation counts from its arrival, and drops
//! its blocks once the fills that were under way have ended, so no old data outlives it.

use std::cell::{Cell, RefCell};
use std::io;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use slab::Slab;

use super::home::MAX_BACKLOG;
use super::link::Link;
use super::load::{NodeLoad, cost_of};
use super::placement::stripes_of;
use super::session::{Outcome, Sessions};
use super::site::Site;
use super::wire::{Frame, Hello, Kind};
use super::{LEASE_NS, Part, Task, lease_clock_ns};
use crate::device::buffer::Buffer;
use crate::device::ring_socket::Socket;
use crate::device::{Device, Io, Zeroing};
use crate::engine::payload::blocks_of;
use crate::engine::stats::RequestKind;
use crate::engine::volume::Volume;
use crate::engine::volume::request::Request;
use crate::runtime::event::Event;
use crate::units::SECOND_NS;

const RENEW_NS: u64 = LEASE_NS / 4;
/// Beyond this many unfinished invalidations, the node drops everything instead.
const MAX_INVALIDATING: usize = 2 * MAX_BACKLOG as usize;

pub struct Node {
    site: Rc<Site>,
    load: Arc<NodeLoad>,
    sessions: Sessions,
    /// Everything in the cache has come over this connection.
    home: RefCell<Option<Rc<Link>>>,
    /// The blocks of unfinished invalidations.
    invalidating: RefCell<Slab<Range<u64>>>,
    is_stopped: Cell<bool>,
    /// The node is stopped, and no longer uses the volume.
    is_parked: Cell<bool>,
    changed: Event,
}

impl Node {
    pub fn new(site: Rc<Site>, load: Arc<NodeLoad>) -> Rc<Self> {
        let (sessions, home, invalidating, is_stopped, is_parked, changed) = Default::default();
        Rc::new(Self { site, load, sessions, home, invalidating, is_stopped, is_parked, changed })
    }

    pub fn device(self: &Rc<Self>) -> Rc<dyn Device> {
        Rc::new(FromHome(self.clone()))
    }

    fn home(&self) -> Option<Rc<Link>> {
        self.home.borrow().clone().filter(|link| link.is_open())
    }

    /// Waits for `work`, unless the node is stopped first.
    async fn unless_stopped<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            () = self.changed.wait_until(|| self.is_stopped.get()) => None,
            result = work => Some(result),
        }
    }

    async fn run(self: Rc<Self>, volume: Rc<Volume>) {
        let mut must_empty = false;
        loop {
            if self.is_stopped.get() {
                self.is_parked.set(true);
                self.changed.notify();
                self.changed.wait_until(|| !self.is_stopped.get()).await;
                self.is_parked.set(false);
            }
            if must_empty && let Err(error) = self.empty(&volume).await {
                let name = &self.site.listing.name;
                tracing::error!("{name}: cannot drop stale blocks: {error}; restart the node");
                self.unless_stopped(self.site.runtime.sleep(60 * SECOND_NS)).await;
                continue;
            }
            let (this, held) = (self.clone(), volume.clone());
            let listen = move |link: &Link, frame: &Frame| this.listen(&held, link, frame);
            let linked = self.unless_stopped(self.site.link_home(listen)).await.flatten();
            must_empty = linked.is_some();
            if let Some(link) = linked {
                self.home.replace(Some(link.clone()));
                self.unless_stopped(self.keep_lease(&link)).await;
                link.channel.close();
                self.home.take();
                self.site.counters.home.set_lease_end(0);
                self.changed.wait_until(|| self.invalidating.borrow().is_empty()).await;
            }
            self.unless_stopped(self.site.runtime.sleep(RENEW_NS)).await;
        }
    }

    async fn keep_lease(&self, link: &Link) {
        let runtime = &self.site.runtime;
        loop {
            let asked_ns = lease_clock_ns();
            if !link.call(Kind::Renew, 0..0, None).await.is_ok_and(|it| it.kind == Kind::Done) {
                return;
            }
            self.site.counters.home.set_lease_end(asked_ns.saturating_add(LEASE_NS));
            runtime.until(runtime.now_ns() + RENEW_NS, link.channel.closed()).await;
        }
    }

    /// Invalidations may have been lost with a connection, or the home's unflushed writes.
    async fn empty(&self, volume: &Volume) -> io::Result<()> {
        volume.settle().await;
        volume.invalidate_all().await?;
        volume.stats().ram_bytes.set(0);
        self.site.counters.resets.add(1);
        Ok(())
    }

    fn listen(self: &Rc<Self>, volume: &Rc<Volume>, link: &Link, frame: &Frame) -> io::Result<()> {
        if frame.kind != Kind::Invalidate {
            return Ok(());
        } else if frame.bytes.end > volume.size_bytes() {
            return Err(frame.unexpected());
        } else if self.invalidating.borrow().len() >= MAX_INVALIDATING {
            return Err(io::Error::other("invalidations come faster than they are carried out"));
        }
        let key = self.invalidating.borrow_mut().insert(blocks_of(&frame.bytes));
        link.channel.send(&Frame::new(Kind::Invalidated, frame.id).encode(), None);
        self.site.counters.invalidations.add(1);
        self.load.add(1.0, self.site.runtime.now_ns());
        let (this, volume, channel) = (self.clone(), volume.clone(), link.channel.clone());
        let ranges = [frame.bytes.clone()];
        self.site.runtime.spawn(async move {
            if volume.invalidate(&ranges).await.is_err() {
                channel.close();
            }
            this.invalidating.borrow_mut().remove(key);
            this.changed.notify();
        });
        Ok(())
    }

    async fn answer(self: Rc<Self>, volume: Rc<Volume>, bytes: Range<u64>) -> Outcome {
        let Site { runtime, counters, membership, .. } = &*self.site;
        let arrived_ns = runtime.now_ns();
        let without_data = |kind: Kind| {
            volume.count_request(RequestKind::Read, arrived_ns, true);
            Outcome::Bare(kind)
        };
        let decline = |kind: Kind| {
            counters.declined_reads.add(1);
            without_data(kind)
        };
        let Some(turn) = self.load.arrive(cost_of(&bytes), arrived_ns) else {
            return decline(Kind::Bypass);
        };
        runtime.sleep_until(turn.start_ns).await;
        // Nothing is awaited from these checks until the read has claimed its blocks.
        if self.home().is_none() || !counters.home.has_lease() || !membership.has_lease() {
            return decline(Kind::Unavailable);
        }
        let blocks = blocks_of(&bytes);
        if self
            .invalidating
            .borrow()
            .iter()
            .any(|(_, it)| it.start < blocks.end && blocks.start < it.end)
        {
            return decline(Kind::Bypass);
        }
        if volume.turns_away(&bytes) {
            counters.bypassed_bytes.add(bytes.end - bytes.start);
            return without_data(Kind::Bypass);
        }
        Outcome::of(volume.submit_since(arrived_ns, Request::Read { bytes }).await)
    }
}

impl Part for Node {
    fn start(self: Rc<Self>, volume: &Rc<Volume>) {
        volume.runtime().spawn(self.run(volume.clone()));
    }

    fn serve(self: Rc<Self>, volume: Rc<Volume>, socket: Box<dyn Socket>, hello: Hello) -> Task {
        let (session, reader) = self.sessions.enter(volume, socket, hello, Some(self.load.clone()));
        Box::pin(async move {
            let handle = |frame: Frame, _| {
                if frame.kind != Kind::Read || stripes_of(&frame.bytes).count() != 1 {
                    return Err(frame.unexpected());
                }
                let answer = self.clone().answer(session.volume.clone(), frame.bytes.clone());
                session.start(&frame, answer);
                Ok(())
            };
            let count = || self.site.counters.gateways.set(self.sessions.all().len() as u64);
            count();
            session.serve(reader, 0, handle).await;
            self.sessions.remove(&session);
            count();
        })
    }

    fn gateways(&self) -> u64 {
        self.sessions.gateways()
    }

    fn disconnect(self: Rc<Self>) -> Task {
        self.is_stopped.set(true);
        self.changed.notify();
        Box::pin(async move {
            self.changed.wait_until(|| self.is_parked.get()).await;
            self.sessions.dismiss_all().await;
        })
    }

    fn resume(&self) {
        self.is_stopped.set(false);
        self.changed.notify();
    }
}

struct FromHome(Rc<Node>);

fn refuse_change() -> Io<()> {
    Box::pin(async { Err(io::ErrorKind::ReadOnlyFilesystem.into()) })
}

impl Device for FromHome {
    fn size_bytes(&self) -> u64 {
        self.0.site.listing.size_bytes
    }

    fn measure(&self) -> Io<u64> {
        self.0.site.measure()
    }

    fn sector_bytes(&self) -> u64 {
        self.0.site.listing.sector_bytes
    }

    fn is_read_only(&self) -> bool {
        true
    }

    /// A read and its prefetch lie within one stripe, so one request takes them.
    fn read(&self, offset_bytes: u64, into: Buffer) -> Io<Buffer> {
        let (home, bytes) =
            (self.0.home(), offset_bytes..offset_bytes + into.length_bytes() as u64);
        Box::pin(async move {
            let lost = || io::Error::other("the connection to its home has ended");
            let answer = home.ok_or_else(lost)?.call(Kind::Read, bytes, None).await;
            answer.map_err(|_| lost())?.into_result()
        })
    }

    fn write(&self, _: u64, _: Rc<Buffer>, _: Range<usize>) -> Io<()> {
        refuse_change()
    }

    fn zero(&self, _: Range<u64>, _: Zeroing) -> Io<()> {
        refuse_change()
    }

    fn flush(&self) -> Io<()> {
        Box::pin(async { Ok(()) })
    }
}
