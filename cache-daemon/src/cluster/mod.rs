//! Two layers of cache nodes between a disk's home and its gateways, after DistCache.
//!
//! etcd says who is there. That no read is stale rests on the leases that a home grants its nodes
//! over the connection that also carries its invalidations; see `home` and `node`.

#![forbid(unsafe_code)]

pub mod counters;
pub mod estimate;
pub mod etcd;
pub mod gateway;
mod heat;
mod history;
mod holding;
pub mod home;
mod home_line;
mod link;
pub mod load;
pub mod member;
pub mod membership;
pub mod memory;
mod meter;
mod names;
pub mod node;
mod node_line;
pub mod placement;
pub mod refusals;
pub mod registry;
pub mod reports;
pub mod routing;
mod session;
pub mod site;
mod stripes;
pub mod wire;

use std::rc::Rc;

use futures_util::future::LocalBoxFuture;
use nix::time::{ClockId, clock_gettime};

use self::wire::Hello;
use crate::device::ring_socket::Socket;
use crate::engine::volume::Volume;
use crate::units::MILLISECOND_NS;

/// A node answers for this long after it asked its home for a lease.
const LEASE_NS: u64 = 800 * MILLISECOND_NS;
/// A home counts on that lease for this long after it was asked, since clocks differ in rate.
pub const LEASE_WAIT_NS: u64 = LEASE_NS + LEASE_NS / 16;

/// The clock by which a lease runs out for its holder. It goes on while the host is suspended.
pub fn lease_clock_ns() -> u64 {
    // Should it ever fail, every lease has run out.
    clock_gettime(ClockId::CLOCK_BOOTTIME)
        .map_or(u64::MAX, |time| std::time::Duration::from(time).as_nanos() as u64)
}

pub type Task = LocalBoxFuture<'static, ()>;

/// What one disk's worker does for the cluster.
pub trait Part {
    fn start(self: Rc<Self>, volume: &Rc<Volume>);

    /// Serves a peer that has been greeted, until it has gone.
    fn serve(self: Rc<Self>, volume: Rc<Volume>, socket: Box<dyn Socket>, hello: Hello) -> Task;

    /// The gateways that are connected.
    fn gateways(&self) -> u64 {
        0
    }

    /// Ends the peers' requests and connections, so that the volume can be closed.
    fn disconnect(self: Rc<Self>) -> Task;

    /// The volume is not closed after all.
    fn resume(&self) {}

    /// See `Export::history`.
    fn history(&self) -> Option<Vec<u8>> {
        None
    }

    fn continue_history(&self, _saved: &[u8]) {}
}
