//! A gateway's connection to a node, for one disk. It is open while the disk is read there.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::rc::Rc;

use super::estimate::Estimate;
use super::home_line::refuse_invalidations;
use super::link::{Answer, Link};
use super::placement::NodeRecord;
use super::site::Site;
use super::wire::{Frame, Kind};
use crate::units::{MILLISECOND_NS, SECOND_NS};

/// A gateway asks the home for a read that a node has not answered within this time.
const READ_PATIENCE_NS: u64 = 400 * MILLISECOND_NS;
/// How long a node is left alone that has no lease or takes no connection.
const BACKOFF_NS: u64 = SECOND_NS / 4;
/// The same for one that is late, unless it speaks first. Its last reply may have begun in time.
const SILENCE_NS: u64 = 10 * SECOND_NS;
const IDLE_NS: u64 = 60 * SECOND_NS;

#[derive(Clone)]
pub struct NodeLine(Rc<Line>);

struct Line {
    site: Rc<Site>,
    address: String,
    estimate: Estimate,
    link: RefCell<Option<Rc<Link>>>,
    is_dialling: Cell<bool>,
    has_failed: Cell<bool>,
    has_left: Cell<bool>,
    backoff_end_ns: Cell<u64>,
    silence_end_ns: Cell<u64>,
    wanted_ns: Cell<u64>,
}

impl AsRef<Estimate> for NodeLine {
    fn as_ref(&self) -> &Estimate {
        &self.0.estimate
    }
}

impl NodeLine {
    pub fn new(site: &Rc<Site>, record: &NodeRecord) -> Self {
        let (link, is_dialling, has_failed, has_left, backoff_end_ns, silence_end_ns, wanted_ns) =
            Default::default();
        Self(Rc::new(Line {
            site: site.clone(),
            address: record.address.clone(),
            estimate: Estimate::new(record.capacity),
            link,
            is_dialling,
            has_failed,
            has_left,
            backoff_end_ns,
            silence_end_ns,
            wanted_ns,
        }))
    }

    /// Starts to connect if need be. No read waits for that.
    pub fn is_usable(&self, now_ns: u64) -> bool {
        let line = &self.0;
        let is_open = line.link.borrow().as_ref().is_some_and(|link| link.is_open());
        line.wanted_ns.set(now_ns);
        if !is_open && !line.is_dialling.replace(true) {
            line.site.runtime.spawn(line.clone().dial());
        }
        is_open && now_ns >= line.backoff_end_ns.get().max(line.silence_end_ns.get())
    }

    /// The answer has data, or is a `Bypass`. `None` if the node is late, lost or without a lease.
    pub async fn read(&self, bytes: Range<u64>) -> Option<Answer> {
        let Line { site, estimate, link, backoff_end_ns, silence_end_ns, .. } = &*self.0;
        let (link, runtime) = (link.borrow().clone()?, &site.runtime);
        let (call, asked_ns) = (link.call(Kind::Read, bytes, None), runtime.now_ns());
        let (answer, now_ns) =
            (runtime.until(asked_ns + READ_PATIENCE_NS, call).await, runtime.now_ns());
        match answer {
            Some(Ok(answer @ Answer { frame: Frame { kind, .. }, .. }))
                if matches!(kind, Kind::Data | Kind::Fetched | Kind::Bypass) =>
            {
                let data_bytes = answer.data.length_bytes() as u64;
                estimate.time(now_ns - asked_ns, data_bytes, kind == Kind::Fetched, now_ns);
                return Some(answer);
            }
            Some(_) => backoff_end_ns.set(now_ns + BACKOFF_NS),
            None => {
                estimate.time(READ_PATIENCE_NS, 0, false, now_ns);
                silence_end_ns.set(now_ns + SILENCE_NS);
            }
        }
        None
    }

    pub fn close_if_idle(&self, now_ns: u64) {
        if now_ns > self.0.wanted_ns.get() + IDLE_NS {
            self.0.close();
        }
    }

    /// For a node that has left the cluster.
    pub fn hang_up(&self) {
        self.0.has_left.set(true);
        self.0.close();
    }
}

impl Line {
    fn close(&self) {
        self.link.take().into_iter().for_each(|link| link.channel.close());
    }

    async fn dial(self: Rc<Self>) {
        let (this, Self { site, address, .. }) = (self.clone(), &*self);
        let listen = move |_: &Link, frame: &Frame| {
            this.estimate.hear(frame.load, this.site.runtime.now_ns());
            this.silence_end_ns.set(0);
            refuse_invalidations(frame)
        };
        let (linked, name) = (site.link(address.clone(), listen).await, &site.listing.name);
        let had_failed = self.has_failed.replace(linked.is_err());
        match linked {
            Ok(link) if self.has_left.get() => link.channel.close(),
            Ok(link) => {
                self.link.replace(Some(link));
                self.backoff_end_ns.set(0);
                self.silence_end_ns.set(0);
            }
            Err(_) if had_failed => {}
            Err(error) => {
                tracing::warn!("{name}: cannot reach node {address}: {error}; reading around it")
            }
        }
        site.runtime.sleep(BACKOFF_NS).await;
        self.is_dialling.set(false);
    }
}
