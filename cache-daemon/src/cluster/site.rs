//! What a node's or a gateway's worker knows about its disk, and how it reaches its peers.

use std::cell::{Cell, RefCell};
use std::io;
use std::rc::Rc;
use std::sync::Arc;

use super::counters::Counters;
use super::lease_clock_ns;
use super::link::Link;
use super::membership::{Listing, Membership};
use super::wire::{Frame, Hello};
use crate::device::Io;
use crate::device::ring_socket::Socket;
use crate::runtime::executor::Runtime;

/// Connects to the peer at an address, and exchanges greetings.
pub type Dial = Box<dyn Fn(String, Hello) -> Io<Box<dyn Socket>>>;

pub struct Site {
    pub runtime: Rc<Runtime>,
    pub membership: Arc<Membership>,
    pub counters: Arc<Counters>,
    pub listing: Listing,
    hello: RefCell<Hello>,
    dial: Dial,
    /// The latest that the catalogue has had, which serves while etcd is away.
    home_address: RefCell<String>,
    home_is_missed: Cell<bool>,
}

impl Site {
    pub fn new(
        runtime: Rc<Runtime>,
        membership: Arc<Membership>,
        counters: Arc<Counters>,
        listing: Listing,
        hello: Hello,
        dial: Dial,
    ) -> Rc<Self> {
        Rc::new(Self {
            runtime,
            membership,
            counters,
            home_address: RefCell::new(listing.address.clone()),
            listing,
            hello: RefCell::new(hello),
            dial,
            home_is_missed: Cell::new(false),
        })
    }

    /// In a simulation, leases run out by its clock.
    pub(super) fn lease_clock_ns(&self) -> u64 {
        if self.runtime.is_virtual() { self.runtime.now_ns() } else { lease_clock_ns() }
    }

    /// Where the catalogue has this very disk now, and not just one of its name.
    pub(super) fn listed_address(&self) -> Option<String> {
        let view = self.membership.view();
        let listed = view.disks.get(&self.listing.name).filter(|it| it.id == self.listing.id);
        listed.map(|listing| listing.address.clone())
    }

    /// The size that the catalogue has for this very disk now.
    pub(super) fn measure(&self) -> Io<u64> {
        let view = self.membership.view();
        let listed = view.disks.get(&self.listing.name).filter(|it| it.id == self.listing.id);
        let unlisted = || io::Error::other("it has left the cluster");
        Box::pin(std::future::ready(listed.map(|it| it.size_bytes).ok_or_else(unlisted)))
    }

    pub(super) async fn link(
        &self,
        address: String,
        listen: impl Fn(&Link, &Frame) -> io::Result<()> + 'static,
    ) -> io::Result<Rc<Link>> {
        self.hello.borrow_mut().attempt += 1;
        let hello = self.hello.borrow().clone();
        Link::open(&self.runtime, (self.dial)(address, hello).await?, listen).await
    }

    /// Logs the first failure of a series, and its end.
    pub(super) async fn link_home(
        &self,
        listen: impl Fn(&Link, &Frame) -> io::Result<()> + 'static,
    ) -> Option<Rc<Link>> {
        let address = self.listed_address().unwrap_or_else(|| self.home_address.borrow().clone());
        self.home_address.replace(address.clone());
        let (linked, name) = (self.link(address.clone(), listen).await, &self.listing.name);
        match (&linked, self.home_is_missed.replace(linked.is_err())) {
            (Ok(_), true) => tracing::info!("{name}: its home is back, at {address}"),
            (Err(error), false) => {
                tracing::warn!("{name}: cannot reach its home at {address}: {error}; trying again")
            }
            _ => {}
        }
        self.counters.home.set_unreachable(linked.is_err());
        linked.ok()
    }
}
