//! A gateway: a device that reads from the nodes, and writes to the home.

use std::cell::RefCell;
use std::collections::HashMap;
use std::io;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use futures_util::future::{join, join_all};

use super::home_line::HomeLine;
use super::load::cost_of;
use super::membership::View;
use super::node_line::NodeLine;
use super::placement::{NodeRecord, STRIPE_BYTES, stripe_key, stripes_of};
use super::routing::{Read, Route, Router};
use super::site::Site;
use super::wire::{Hello, Kind};
use super::{Part, Task};
use crate::device::buffer::Buffer;
use crate::device::ring_socket::Socket;
use crate::device::{Device, Io, Lapse, Zeroing};
use crate::engine::volume::Volume;
use crate::runtime::locked;
use crate::units::SECOND_NS;

const REVIEW_INTERVAL_NS: u64 = SECOND_NS;

pub struct Gateway {
    site: Rc<Site>,
    is_read_only: bool,
    /// The users of a block device cannot be counted.
    has_block_device: bool,
    home: HomeLine,
    seed: u64,
    nodes: RefCell<Nodes>,
}

struct Nodes {
    view: Arc<View>,
    /// One for each of the view's nodes, in its order.
    lines: Vec<NodeLine>,
    router: Router,
}

impl Gateway {
    pub fn new(site: Rc<Site>, is_read_only: bool, has_block_device: bool, seed: u64) -> Rc<Self> {
        let nodes = Nodes { view: Arc::default(), lines: Vec::new(), router: Router::new(seed) };
        let (home, nodes) = (HomeLine::new(site.clone()), RefCell::new(nodes));
        Rc::new(Self { site, is_read_only, has_block_device, home, seed, nodes })
    }

    pub fn device(self: &Rc<Self>) -> Rc<dyn Device> {
        Rc::new(ThroughCluster(self.clone()))
    }

    fn follow_membership(&self) {
        let (view, nodes) = (self.site.membership.view(), &mut *self.nodes.borrow_mut());
        if !Arc::ptr_eq(&view, &nodes.view) && view.nodes != nodes.view.nodes {
            let mut old: HashMap<NodeRecord, NodeLine> =
                nodes.view.nodes.iter().cloned().zip(nodes.lines.drain(..)).collect();
            let new = |record| NodeLine::new(&self.site, record);
            nodes
                .lines
                .extend(view.nodes.iter().map(|it| old.remove(it).unwrap_or_else(|| new(it))));
            old.values().for_each(NodeLine::hang_up);
            nodes.router = Router::new(self.seed);
        }
        nodes.view = view;
    }

    /// Closes the connections that are not used, and shows how the reads are routed.
    async fn review_nodes(&self) {
        let Site { runtime, counters, .. } = &*self.site;
        loop {
            runtime.sleep(REVIEW_INTERVAL_NS).await;
            self.follow_membership();
            let (Nodes { view, lines, router }, now_ns) =
                (&mut *self.nodes.borrow_mut(), runtime.now_ns());
            lines.iter().for_each(|line| line.close_if_idle(now_ns));
            router.survey(lines, now_ns);
            counters.hot_stripes.set(router.hot_stripes() as u64);
            let slow = view
                .nodes
                .iter()
                .zip(&*lines)
                .filter(|(_, it)| router.is_slow(it.as_ref(), now_ns));
            *locked(&counters.slow_nodes) = slow.map(|(node, _)| node.address.clone()).collect();
        }
    }

    async fn read_from_node(&self, bytes: &Range<u64>) -> Option<Buffer> {
        let Site { runtime, counters, listing, .. } = &*self.site;
        let (key, now_ns) = (stripe_key(listing.id, bytes.start / STRIPE_BYTES), runtime.now_ns());
        self.follow_membership();
        let (line, choice) = {
            let Nodes { view, lines, router } = &mut *self.nodes.borrow_mut();
            let read =
                Read { key, placed: view.placement.nodes_of(key), cost: cost_of(bytes), now_ns };
            let is_usable = |node: usize| lines[node].is_usable(now_ns);
            let Route { choice, spared } = router.route(&view.placement, lines, &read, is_usable);
            counters.diverted_reads.add(spared.is_some().into());
            // No client waits for a probe.
            if let Some((node, true)) = spared {
                let (line, bytes) = (lines[node].clone(), bytes.clone());
                runtime.spawn(async move { drop(line.read(bytes).await) });
            }
            choice.map(|choice| (lines[choice.node].clone(), choice))?
        };
        let Some(answer) = line.read(bytes.clone()).await else {
            counters.node_failures.add(1);
            return None;
        };
        self.nodes.borrow_mut().router.hear_heat(key, choice, answer.frame.heat, runtime.now_ns());
        if answer.frame.kind == Kind::Bypass {
            counters.bypassed_bytes.add(bytes.end - bytes.start);
            return None;
        }
        Some(answer.data)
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
            let has_clients = || self.has_block_device || health.has_clients();
            join(self.home.keep(self.is_read_only, has_clients), self.review_nodes()).await;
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
