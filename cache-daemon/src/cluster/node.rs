//! A cache node: the engine over a device that fetches from the home.
//!
//! A read is answered only if, at one moment after it arrived, the node has its leases and no
//! invalidation of those blocks is unfinished. It asks for a lease only once it has dropped what has
//! changed since its last connection; see `holding`.

use std::cell::{Cell, RefCell};
use std::io;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use futures_util::future::join;
use tokio::sync::OwnedSemaphorePermit;

use super::holding::{Holding, Kept};
use super::link::Link;
use super::load::NodeLoad;
use super::placement::{STRIPE_BYTES, stripe_key, stripes_of};
use super::session::{Outcome, Sessions};
use super::site::Site;
use super::wire::{Frame, Hello, Kind};
use super::{LEASE_NS, LEASE_WAIT_NS, Part, Task};
use crate::device::buffer::Buffer;
use crate::device::ring_socket::Socket;
use crate::device::{Device, Io, Zeroing};
use crate::engine::stats::RequestKind;
use crate::engine::volume::Volume;
use crate::engine::volume::copies::Outlook;
use crate::engine::volume::request::Request;
use crate::runtime::back_off::BackOff;
use crate::runtime::event::Event;
use crate::units::SECOND_NS;

const RENEW_NS: u64 = LEASE_NS / 4;
/// Between calls to a home that takes none.
const PAUSES_NS: Range<u64> = RENEW_NS..SECOND_NS;
/// After a crash, the node drops again what was written in this time before it.
const RECORD_INTERVAL_NS: u64 = 10 * SECOND_NS;

pub struct Node {
    site: Rc<Site>,
    load: Arc<NodeLoad>,
    /// With this it stays connected to the home while no gateway reads the disk.
    idle_permit: Option<OwnedSemaphorePermit>,
    sessions: Sessions,
    holding: Rc<Holding>,
    /// Set while the cache is in step with this connection.
    home: RefCell<Option<Rc<Link>>>,
    is_stopped: Cell<bool>,
    /// The node is stopped, and no longer uses the volume.
    is_parked: Cell<bool>,
    changed: Event,
}

impl Node {
    pub fn new(
        site: Rc<Site>,
        load: Arc<NodeLoad>,
        idle_permit: Option<OwnedSemaphorePermit>,
    ) -> Rc<Self> {
        let (sessions, holding, home, is_stopped, is_parked, changed) = Default::default();
        Rc::new(Self {
            site,
            load,
            idle_permit,
            sessions,
            holding,
            home,
            is_stopped,
            is_parked,
            changed,
        })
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

    fn needs_home(&self) -> bool {
        self.idle_permit.is_some() || self.sessions.gateways() > 0
    }

    async fn run(self: Rc<Self>, volume: Rc<Volume>) {
        let (mut has_taken_stock, mut pauses) = (false, BackOff::new(PAUSES_NS));
        loop {
            if self.is_stopped.get() {
                self.is_parked.set(true);
                self.changed.notify();
                self.changed.wait_until(|| !self.is_stopped.get()).await;
                self.is_parked.set(false);
            } else if !has_taken_stock {
                has_taken_stock =
                    self.unless_stopped(self.holding.take_stock(&volume)).await.is_some();
            } else if !self.needs_home() {
                self.site.counters.home.set_unreachable(false);
                self.unless_stopped(self.changed.wait_until(|| self.needs_home())).await;
            } else {
                let (this, held) = (self.clone(), volume.clone());
                let listen = move |link: &Link, frame: &Frame| this.listen(&held, link, frame);
                if let Some(link) = self.unless_stopped(self.site.link_home(listen)).await.flatten()
                {
                    pauses.reset();
                    self.follow(&volume, &link).await;
                    link.channel.close();
                    self.holding.record(&volume).await;
                }
                self.unless_stopped(self.site.runtime.sleep(pauses.next_ns())).await;
            }
        }
    }

    /// Answers reads for as long as the connection lasts and is needed.
    async fn follow(&self, volume: &Volume, link: &Rc<Link>) -> Option<()> {
        let Site { runtime, counters, listing, .. } = &*self.site;
        let changes = self.unless_stopped(self.holding.ask_for_changes(link)).await??;
        match self.holding.catch_up(volume, changes).await {
            Ok(Kept::AllBut { dropped_stripes }) => counters.stale_stripes.add(dropped_stripes),
            Ok(Kept::Nothing) => counters.resets.add(1),
            Err(error) => {
                let name = &listing.name;
                tracing::error!("{name}: cannot drop stale blocks: {error}; restart the node");
                link.channel.close();
                return self.unless_stopped(runtime.sleep(60 * SECOND_NS)).await;
            }
        }
        self.unless_stopped(self.renew(link)).await??;
        self.holding.record(volume).await;
        self.home.replace(Some(link.clone()));
        let keep_lease = async {
            self.unless_stopped(self.keep_lease(link)).await;
            link.channel.close();
        };
        let keep_record = async {
            let closed =
                || runtime.until(runtime.now_ns() + RECORD_INTERVAL_NS, link.channel.closed());
            while closed().await.is_none() {
                self.holding.record(volume).await;
            }
        };
        join(keep_lease, keep_record).await;
        self.home.take();
        counters.home.set_lease_end(0);
        Some(())
    }

    /// Returns when the lease ends.
    async fn renew(&self, link: &Link) -> Option<u64> {
        let asked_ns = self.site.lease_clock_ns();
        let frame = link.call(Kind::Renew, 0..0, None).await.ok()?.frame;
        matches!(frame.kind, Kind::Done | Kind::Renewed).then_some(())?;
        self.holding.reach(frame.home_version());
        Some(asked_ns.saturating_add(LEASE_NS))
    }

    async fn keep_lease(&self, link: &Link) -> Option<()> {
        let runtime = &self.site.runtime;
        let is_needed = || self.needs_home() || self.holding.rests_on_connection();
        while is_needed() {
            self.site.counters.home.set_lease_end(self.renew(link).await?);
            runtime.until(runtime.now_ns() + RENEW_NS, link.channel.closed()).await;
            // It confirms invalidations until its lease has run out, so that no write waits for that.
            runtime
                .until(runtime.now_ns() + LEASE_WAIT_NS, self.changed.wait_until(is_needed))
                .await;
        }
        Some(())
    }

    fn listen(&self, volume: &Rc<Volume>, link: &Link, frame: &Frame) -> io::Result<()> {
        if frame.kind == Kind::Invalidate {
            self.holding.invalidate(volume, link, frame)?;
            self.site.counters.invalidations.add(1);
            self.load.add(1.0, self.site.runtime.now_ns());
        }
        Ok(())
    }

    async fn answer(self: Rc<Self>, volume: Rc<Volume>, bytes: Range<u64>) -> Outcome {
        let Site { runtime, counters, membership, listing, .. } = &*self.site;
        let (key, arrived_ns) =
            (stripe_key(listing.id, bytes.start / STRIPE_BYTES), runtime.now_ns());
        let (heat, turn) = self.load.arrive(key, &bytes, arrived_ns);
        let without_data = |kind: Kind| {
            volume.count_request(RequestKind::Read, arrived_ns, true);
            Outcome { heat, ..Outcome::bare(kind) }
        };
        let decline = |kind: Kind| {
            counters.declined_reads.add(1);
            without_data(kind)
        };
        let Some(turn) = turn else { return decline(Kind::Bypass) };
        runtime.sleep_until(turn.start_ns).await;
        // Nothing is awaited from these checks until the read has claimed its blocks.
        let has_lease = counters.home.has_lease(self.site.lease_clock_ns());
        if self.home().is_none() || !has_lease || !membership.has_lease() {
            let is_connecting = self.home.borrow().is_none() && !counters.home.is_unreachable();
            return decline(if is_connecting { Kind::Bypass } else { Kind::Unavailable });
        }
        if self.holding.is_invalidating(&bytes) {
            return decline(Kind::Bypass);
        }
        let outlook = volume.outlook(&bytes);
        if outlook == Outlook::TurnedAway {
            counters.bypassed_bytes.add(bytes.end - bytes.start);
            return without_data(Kind::Bypass);
        }
        let outcome = Outcome::of(volume.submit_since(arrived_ns, Request::Read { bytes }).await);
        let has_fetched = outlook == Outlook::Miss && outcome.kind == Kind::Data;
        Outcome { kind: if has_fetched { Kind::Fetched } else { outcome.kind }, heat, ..outcome }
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
            self.changed.notify();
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
        home.iter().for_each(|_| self.0.holding.note_fetch(&bytes));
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
