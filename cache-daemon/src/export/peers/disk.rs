//! One disk's part in the cluster, on its worker.

use std::cell::{Cell, RefCell};
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use tokio::runtime::Handle;

use super::network::Network;
use crate::cluster::counters::Counters;
use crate::cluster::gateway::Gateway;
use crate::cluster::home::Home;
use crate::cluster::member::Member;
use crate::cluster::membership::Listing;
use crate::cluster::node::Node;
use crate::cluster::registry::Departure;
use crate::cluster::site::Site;
use crate::cluster::wire::{Hello, REVISION};
use crate::cluster::{LEASE_WAIT_NS, Part, lease_clock_ns};
use crate::config::cluster::Role;
use crate::device::Device;
use crate::device::ring_socket::RingSocket;
use crate::engine::volume::Volume;
use crate::export::limits::Permit;
use crate::host::process::random_seed;
use crate::host::stamp::boot;
use crate::lifecycle::export::{Claim, Export, Offer, Release, Step};
use crate::lifecycle::identity::Identity;
use crate::runtime::executor::Runtime;
use crate::runtime::ring::Ring;

/// A daemon's place in a cluster, and its ways to the others.
#[derive(Clone)]
pub struct Cluster {
    pub member: Arc<Member>,
    pub network: Arc<Network>,
    /// Where calls to etcd run.
    pub control_plane: Handle,
}

/// What other threads know about a disk in the cluster.
#[derive(Default)]
pub struct Peering {
    id: AtomicU64,
    pub counters: Arc<Counters>,
}

impl Peering {
    /// As in the disk's listing.
    pub fn id(&self) -> u64 {
        self.id.load(Relaxed)
    }
}

/// A disk whose home this daemon is.
struct Owned {
    name: String,
    identity: Identity,
    opened: Instant,
    is_private: bool,
}

pub struct Peers {
    pub peering: Arc<Peering>,
    cluster: Cluster,
    runtime: Rc<Runtime>,
    owned: Option<Owned>,
    part: Rc<dyn Part>,
    /// Set while new peers are taken.
    volume: RefCell<Option<Rc<Volume>>>,
    has_started: Cell<bool>,
    is_claimed: Cell<bool>,
}

impl Peers {
    fn new(
        cluster: &Cluster,
        runtime: &Rc<Runtime>,
        peering: Arc<Peering>,
        owned: Option<Owned>,
        part: Rc<dyn Part>,
    ) -> Rc<Self> {
        let (cluster, runtime) = (cluster.clone(), runtime.clone());
        let (volume, has_started, is_claimed) = Default::default();
        Rc::new(Self { peering, cluster, runtime, owned, part, volume, has_started, is_claimed })
    }

    /// `opened` is when this process came to hold the disk, and one that `is_private` looks as if no
    /// other host could reach it.
    pub fn at_home(
        cluster: &Cluster,
        runtime: &Rc<Runtime>,
        name: &str,
        identity: &Identity,
        opened: Instant,
        is_private: bool,
    ) -> Rc<Self> {
        let peering = Arc::<Peering>::default();
        let home = Home::new(runtime.clone(), peering.counters.clone(), boot(), random_seed());
        let owned = Owned { name: name.to_owned(), identity: identity.clone(), opened, is_private };
        Self::new(cluster, runtime, peering, Some(owned), home)
    }

    /// For a node or a gateway, with the device by which it reaches the disk.
    pub fn remote(
        cluster: &Cluster,
        ring: &Rc<Ring>,
        runtime: &Rc<Runtime>,
        listing: Listing,
        is_read_only: bool,
        has_block_device: bool,
    ) -> (Rc<Self>, Rc<dyn Device>) {
        let Cluster { member, network, .. } = cluster;
        let peering = Arc::new(Peering { id: listing.id.into(), ..Peering::default() });
        let hello = Hello {
            role: member.duty.role(),
            caller: member.name.clone(),
            // So it rises across a restart too.
            attempt: lease_clock_ns(),
            disk: listing.name.clone(),
            disk_id: listing.id,
            revision: REVISION,
        };
        let (membership, dial) =
            (member.membership.clone(), network.clone().to_peers(ring.clone()));
        let site =
            Site::new(runtime.clone(), membership, peering.counters.clone(), listing, hello, dial);
        let (device, part): (Rc<dyn Device>, Rc<dyn Part>) = if member.duty.role() == Role::Node {
            let node = Node::new(site, member.load.clone(), member.idle_permit());
            (node.device(), node)
        } else {
            let gateway = Gateway::new(site, is_read_only, has_block_device, random_seed());
            (gateway.device(), gateway)
        };
        (Self::new(cluster, runtime, peering, None, part), device)
    }

    /// Takes a peer that has been greeted.
    pub fn serve(&self, ring: &Rc<Ring>, socket: OwnedFd, hello: Hello, permit: Permit) {
        let Some(volume) = self.volume.borrow().clone() else { return };
        let socket = Box::new(RingSocket::new(ring.clone(), socket));
        let served = self.part.clone().serve(volume, socket, hello);
        self.runtime.spawn(async move { drop((served.await, permit)) });
    }

    async fn call<T: Send + 'static>(
        &self,
        work: impl AsyncFnOnce(&Member) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let Cluster { member, control_plane, .. } = self.cluster.clone();
        self.runtime.off_thread(move || control_plane.block_on(work(&member))).await?
    }

    fn listing(&self, offer: &Offer) -> Option<Listing> {
        let Owned { name, identity, .. } = self.owned.as_ref()?;
        Some(self.cluster.member.listing(name, identity, offer))
    }
}

impl Export for Peers {
    fn has_lasting_clients(&self) -> bool {
        true
    }

    fn uses_epoch(&self) -> bool {
        self.owned.is_some()
    }

    fn claim<'a>(&'a self, offer: &'a Offer, is_change_noted: bool) -> Step<'a, Result<Claim>> {
        Box::pin(async move {
            let Some((listing, owned)) = self.listing(offer).zip(self.owned.as_ref()) else {
                return Ok(Claim::Taken);
            };
            self.peering.id.store(listing.id, Relaxed);
            let is_private = owned.is_private;
            let claim = self
                .call(async move |it| it.claim(listing, is_change_noted, is_private).await)
                .await?;
            if claim == Claim::WasElsewhere {
                return Ok(claim);
            }
            self.is_claimed.set(true);
            // The device's last holder was gone when it was opened, but not the leases that it gave.
            let left = Duration::from_nanos(LEASE_WAIT_NS).saturating_sub(owned.opened.elapsed());
            self.runtime.sleep(left.as_nanos() as u64).await;
            Ok(claim)
        })
    }

    fn start<'a>(&'a self, volume: &'a Rc<Volume>, offer: &'a Offer) -> Step<'a, Result<()>> {
        Box::pin(async move {
            // A fence has changed the epoch since the name was claimed.
            if let Some(listing) = self.listing(offer).filter(|it| it.id != self.peering.id()) {
                self.peering.id.store(listing.id, Relaxed);
                self.call(async move |member| member.relist(listing).await).await?;
            }
            match self.volume.replace(Some(volume.clone())) {
                _ if !self.has_started.replace(true) => self.part.clone().start(volume),
                None => self.part.resume(),
                Some(_) => {}
            }
            Ok(())
        })
    }

    fn grow<'a>(&'a self, _: &'a Rc<Volume>, offer: &'a Offer) -> Step<'a, Result<()>> {
        Box::pin(async move {
            let Some(listing) = self.listing(offer) else { return Ok(()) };
            ensure!(
                listing.id == self.peering.id(),
                "gateways see its size only after a restart, as the state folder cannot be written"
            );
            self.call(async move |member| member.relist(listing).await).await
        })
    }

    fn continue_history(&self, saved: &[u8]) {
        self.part.continue_history(saved);
    }

    fn history(&self) -> Option<Vec<u8>> {
        self.part.history()
    }

    fn connections(&self) -> u64 {
        self.part.gateways()
    }

    fn quiesce(&self) -> Step<'_, ()> {
        Box::pin(async {
            if self.volume.take().is_some() {
                self.part.clone().disconnect().await;
            }
        })
    }

    fn release<'a>(&'a self, offer: &'a Offer, why: Release) -> Step<'a, ()> {
        Box::pin(async move {
            let Some(Owned { name, identity, .. }) = &self.owned else { return };
            let (name, identity, epoch) = (name.clone(), identity.clone(), offer.epoch.clone());
            let is_claimed = self.is_claimed.take();
            let withdraw = async move |member: &Member| {
                match (is_claimed, why) {
                    (true, Release::Detached) => member.withdraw(&name, Departure::Detached).await,
                    (true, Release::NeverServed) => {
                        member.withdraw(&name, Departure::Refused).await
                    }
                    (false, Release::Detached) => {
                        member.withdraw_absent(&name, &identity, epoch).await
                    }
                    (false, Release::NeverServed) => {}
                }
                Ok(())
            };
            let _ = self.call(withdraw).await;
        })
    }
}
