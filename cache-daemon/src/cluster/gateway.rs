//! A gateway: a device that reads from the less loaded of a stripe's nodes, and writes to the home.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::io;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use futures_util::future::join_all;

use super::home_line::{HomeLine, refuse_invalidations};
use super::link::Link;
use super::load::{Estimate, READ_PATIENCE_NS, cost_of, less_loaded};
use super::membership::View;
use super::placement::NodeRecord;
use super::placement::{STRIPE_BYTES, stripes_of};
use super::site::Site;
use super::wire::{Frame, Hello, Kind};
use super::{Part, Task};
use crate::device::buffer::Buffer;
use crate::device::ring_socket::Socket;
use crate::device::{Device, Io, Lapse, Zeroing};
use crate::engine::volume::Volume;
use crate::units::SECOND_NS;

/// How long a node is left alone that has no lease or takes no connection.
const BACKOFF_NS: u64 = SECOND_NS / 4;
const UNTIL_NEXT_FRAME: u64 = u64::MAX;

pub struct Gateway {
    site: Rc<Site>,
    is_read_only: bool,
    /// The users of a block device cannot be counted.
    has_block_device: bool,
    home: HomeLine,
    /// A line for each of the view's nodes, in its order.
    nodes: RefCell<(Arc<View>, Vec<Rc<NodeLine>>)>,
}

struct NodeLine {
    record: NodeRecord,
    estimate: Estimate,
    link: RefCell<Option<Rc<Link>>>,
    is_dialling: Cell<bool>,
    has_failed: Cell<bool>,
    has_left: Cell<bool>,
    backoff_end_ns: Cell<u64>,
}

impl NodeLine {
    fn new(record: &NodeRecord) -> Rc<Self> {
        let (estimate, record) = (Estimate::new(record.capacity), record.clone());
        let (link, is_dialling, has_failed, has_left, backoff_end_ns) = Default::default();
        Rc::new(Self { record, estimate, link, is_dialling, has_failed, has_left, backoff_end_ns })
    }

    /// Starts to connect if need be. No read waits for that.
    fn usable_link(self: &Rc<Self>, site: &Rc<Site>, now_ns: u64) -> Option<Rc<Link>> {
        let link = self.link.borrow().clone().filter(|link| link.is_open());
        if link.is_none() && !self.is_dialling.replace(true) {
            site.runtime.spawn(self.clone().dial(site.clone()));
        }
        link.filter(|_| now_ns >= self.backoff_end_ns.get())
    }

    async fn dial(self: Rc<Self>, site: Rc<Site>) {
        let (this, runtime) = (self.clone(), site.runtime.clone());
        let listen = move |_: &Link, frame: &Frame| {
            this.estimate.hear(frame.load, runtime.now_ns());
            if this.backoff_end_ns.get() == UNTIL_NEXT_FRAME {
                this.backoff_end_ns.set(0);
            }
            refuse_invalidations(frame)
        };
        let (name, address) = (&site.listing.name, &self.record.address);
        let linked = site.link(address.clone(), listen).await;
        let had_failed = self.has_failed.replace(linked.is_err());
        match linked {
            Ok(link) if self.has_left.get() => link.channel.close(),
            Ok(link) => {
                self.link.replace(Some(link));
                self.backoff_end_ns.set(0);
            }
            Err(_) if had_failed => {}
            Err(error) => {
                tracing::warn!("{name}: cannot reach node {address}: {error}; reading around it")
            }
        }
        site.runtime.sleep(BACKOFF_NS).await;
        self.is_dialling.set(false);
    }

    fn hang_up(&self) {
        self.has_left.set(true);
        self.link.take().into_iter().for_each(|link| link.channel.close());
    }
}

impl Gateway {
    pub fn new(site: Rc<Site>, is_read_only: bool, has_block_device: bool) -> Rc<Self> {
        let (home, nodes) = (HomeLine::new(site.clone()), RefCell::default());
        Rc::new(Self { site, is_read_only, has_block_device, home, nodes })
    }

    pub fn device(self: &Rc<Self>) -> Rc<dyn Device> {
        Rc::new(ThroughCluster(self.clone()))
    }

    fn follow_membership(&self) {
        let (view, (known, lines)) = (self.site.membership.view(), &mut *self.nodes.borrow_mut());
        if Arc::ptr_eq(&view, known) {
            return;
        }
        let mut old: HashMap<NodeRecord, Rc<NodeLine>> =
            lines.drain(..).map(|line| (line.record.clone(), line)).collect();
        let line_of = |record| old.remove(record).unwrap_or_else(|| NodeLine::new(record));
        lines.extend(view.nodes.iter().map(line_of));
        old.values().for_each(|line| line.hang_up());
        *known = view;
    }

    fn choose(&self, bytes: &Range<u64>, now_ns: u64) -> Option<(Rc<NodeLine>, Rc<Link>)> {
        self.follow_membership();
        let (view, lines) = &*self.nodes.borrow();
        let nodes = view.placement.nodes_of(self.site.listing.id, bytes.start / STRIPE_BYTES);
        let usable = nodes.into_iter().flatten().filter_map(|index| {
            Some((lines[index].clone(), lines[index].usable_link(&self.site, now_ns)?))
        });
        less_loaded(usable, |(line, _)| &line.estimate, cost_of(bytes), now_ns)
    }

    async fn read_from_node(&self, bytes: &Range<u64>) -> Option<Buffer> {
        let Site { runtime, counters, .. } = &*self.site;
        let now_ns = runtime.now_ns();
        let (line, link) = self.choose(bytes, now_ns)?;
        let call = link.call(Kind::Read, bytes.clone(), None);
        match runtime.until(now_ns + READ_PATIENCE_NS, call).await {
            Some(Ok(answer)) if answer.kind == Kind::Data => return Some(answer.data),
            Some(Ok(answer)) if answer.kind == Kind::Bypass => {
                counters.bypassed_bytes.add(bytes.end - bytes.start);
                return None;
            }
            Some(_) => line.backoff_end_ns.set(runtime.now_ns() + BACKOFF_NS),
            None => line.backoff_end_ns.set(UNTIL_NEXT_FRAME),
        }
        counters.node_failures.add(1);
        None
    }

    /// The bytes lie within one stripe.
    async fn read(&self, bytes: Range<u64>) -> io::Result<Buffer> {
        let (data, source_bytes) = match self.read_from_node(&bytes).await {
            Some(data) => (data, &self.site.counters.from_nodes_bytes),
            None => (
                self.home.call(Kind::Read, bytes, None).await?,
                &self.site.counters.from_home_bytes,
            ),
        };
        source_bytes.add(data.length_bytes() as u64);
        Ok(data)
    }
}

impl Part for Gateway {
    fn start(self: Rc<Self>, volume: &Rc<Volume>) {
        let health = volume.health().clone();
        volume.runtime().spawn(async move {
            self.home
                .keep(self.is_read_only, || self.has_block_device || health.has_clients())
                .await
        });
    }

    /// Nobody calls a gateway.
    fn serve(self: Rc<Self>, _: Rc<Volume>, _: Box<dyn Socket>, _: Hello) -> Task {
        Box::pin(async {})
    }

    fn disconnect(self: Rc<Self>) -> Task {
        self.home.set_stopping(true);
        Box::pin(async {})
    }

    fn resume(&self) {
        self.home.set_stopping(false);
    }
}

struct ThroughCluster(Rc<Gateway>);

impl Device for ThroughCluster {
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
        self.0.is_read_only
    }

    fn has_other_writers(&self) -> bool {
        true
    }

    fn read(&self, offset_bytes: u64, mut into: Buffer) -> Io<Buffer> {
        let (this, end) = (self.0.clone(), offset_bytes + into.length_bytes() as u64);
        Box::pin(async move {
            let parts = stripes_of(&(offset_bytes..end)).map(|stripe| {
                this.read(
                    offset_bytes.max(stripe * STRIPE_BYTES)..end.min((stripe + 1) * STRIPE_BYTES),
                )
            });
            let mut start: usize = 0;
            for part in join_all(parts).await {
                start += into.place(start, part?);
            }
            Ok(into)
        })
    }

    fn write(&self, offset_bytes: u64, data: Rc<Buffer>, part: Range<usize>) -> Io<()> {
        let (this, bytes) = (self.0.clone(), offset_bytes..offset_bytes + part.len() as u64);
        Box::pin(
            async move { this.home.call(Kind::Write, bytes, Some((data, part))).await.map(drop) },
        )
    }

    fn zero(&self, bytes: Range<u64>, how: Zeroing) -> Io<()> {
        let this = self.0.clone();
        Box::pin(async move { this.home.call(Kind::Zero(how), bytes, None).await.map(drop) })
    }

    fn flush(&self) -> Io<()> {
        let this = self.0.clone();
        Box::pin(async move { this.home.flush().await })
    }

    fn on_lapse(&self, note: Box<dyn Fn(Lapse)>) {
        self.0.home.on_lapse(note);
    }
}
