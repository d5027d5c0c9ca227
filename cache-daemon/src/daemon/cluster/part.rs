//! Gives a disk's worker its device, and its part in the cluster.

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use super::Cluster;
use super::options::Duty;
use crate::cluster::counters::Counters;
use crate::cluster::gateway::Gateway;
use crate::cluster::home::Home;
use crate::cluster::membership::Listing;
use crate::cluster::node::Node;
use crate::cluster::site::Site;
use crate::cluster::wire::Hello;
use crate::cluster::{Part, lease_clock_ns};
use crate::daemon::places::Source;
use crate::device::Device;
use crate::device::nbd::client::NbdDevice;
use crate::device::ring_device::RingDevice;
use crate::host::identity::boot;
use crate::runtime::executor::Runtime;
use crate::runtime::ring::Ring;

/// What the daemon knows about a disk in the cluster.
pub struct Peering {
    /// As in its listing.
    pub id: u64,
    pub counters: Arc<Counters>,
    /// Another home has taken its name.
    pub is_ousted: AtomicBool,
}

pub type Opened = (Rc<dyn Device>, Option<Rc<dyn Part>>);

pub(in crate::daemon) fn open(
    source: Source,
    peering: Option<Arc<Peering>>,
    ring: &Rc<Ring>,
    runtime: &Rc<Runtime>,
) -> Opened {
    let counters = peering.map(|peering| peering.counters.clone());
    let device = match source {
        Source::File(file) => RingDevice::open(ring, &file),
        Source::Nbd(export) => NbdDevice::open(ring, runtime, export),
        Source::Cluster { cluster, listing, is_read_only } => {
            return cluster.reach(
                listing,
                is_read_only,
                counters.unwrap_or_default(),
                ring,
                runtime,
            );
        }
    };
    (device, counters.map(|it| Home::new(runtime.clone(), it, boot()) as Rc<dyn Part>))
}

impl Cluster {
    fn reach(
        &self,
        listing: Listing,
        is_read_only: bool,
        counters: Arc<Counters>,
        ring: &Rc<Ring>,
        runtime: &Rc<Runtime>,
    ) -> Opened {
        let hello = Hello {
            role: self.duty.role(),
            caller: self.name.clone(),
            // So it rises across a restart too.
            attempt: lease_clock_ns(),
            disk: listing.name.clone(),
            disk_id: listing.id,
        };
        let (membership, dial) =
            (self.membership.clone(), self.network.clone().to_peers(ring.clone()));
        let site = Site::new(runtime.clone(), membership, counters, listing, hello, dial);
        if let Duty::Node { .. } = self.duty {
            let node = Node::new(site, self.load.clone());
            (node.device(), Some(node))
        } else {
            let gateway = Gateway::new(site, is_read_only, self.has_block_devices);
            (gateway.device(), Some(gateway))
        }
    }
}
