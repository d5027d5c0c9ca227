//! One disk's counters for the cluster. Its worker writes them, and any thread may read them.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use super::lease_clock_ns;
use crate::config::cluster::Role;
use crate::engine::stats::Value;
use crate::runtime::locked;

/// How a node or a gateway stands with the disk's home. Unlike a counter, this decides things.
#[derive(Default)]
pub struct HomeState {
    lease_end_ns: AtomicU64,
    is_unreachable: AtomicBool,
}

impl HomeState {
    pub fn has_lease(&self, now_ns: u64) -> bool {
        now_ns < self.lease_end_ns.load(Relaxed)
    }

    pub fn set_lease_end(&self, end_ns: u64) {
        self.lease_end_ns.store(end_ns, Relaxed);
    }

    pub fn is_unreachable(&self) -> bool {
        self.is_unreachable.load(Relaxed)
    }

    pub fn set_unreachable(&self, is_unreachable: bool) {
        self.is_unreachable.store(is_unreachable, Relaxed);
    }
}

#[derive(Default)]
pub struct Counters {
    pub gateways: Value,
    pub nodes: Value,
    pub invalidations: Value,
    pub lease_waits: Value,
    pub fill_bytes: Value,

    pub home: HomeState,
    pub bypassed_bytes: Value,
    pub declined_reads: Value,
    pub resets: Value,
    pub stale_stripes: Value,

    pub from_nodes_bytes: Value,
    pub from_home_bytes: Value,
    pub node_failures: Value,
    pub diverted_reads: Value,
    pub hot_stripes: Value,
    /// The addresses of the nodes that reads go around.
    pub slow_nodes: Mutex<Vec<String>>,
}

/// A metric's name, its help and its value.
pub type Reading = (&'static str, &'static str, u64);

impl Counters {
    #[rustfmt::skip]
    pub fn readings(&self, role: Role) -> Vec<Reading> {
        let gateways = ("cluster_gateways", "Connected gateways.", self.gateways.get());
        let invalidations = ("cluster_invalidations_total", "Invalidations that a home has sent, or a node taken.", self.invalidations.get());
        let unreachable = ("cluster_home_unreachable", "1 while the disk's home takes no connection.", self.home.is_unreachable().into());
        let bypassed = ("cluster_bypassed_bytes_total", "Bytes that nodes have left to the home.", self.bypassed_bytes.get());
        match role {
            Role::Home => vec![
                gateways,
                ("cluster_holders", "Nodes that may hold copies.", self.nodes.get()),
                ("cluster_fill_bytes_total", "Bytes that nodes have fetched.", self.fill_bytes.get()),
                invalidations,
                ("cluster_lease_waits_total", "Times that a write has waited out a lease.", self.lease_waits.get()),
            ],
            Role::Node => vec![
                gateways,
                ("cluster_leased", "1 while the node has a lease from the home.", self.home.has_lease(lease_clock_ns()).into()),
                unreachable,
                invalidations,
                bypassed,
                ("cluster_declined_reads_total", "Reads declined for a lease, a write or the rate limit.", self.declined_reads.get()),
                ("cluster_resets_total", "Times that the node has dropped all of the disk.", self.resets.get()),
                ("cluster_stale_stripes_total", "Stripes that the node has dropped on its return to the home.", self.stale_stripes.get()),
            ],
            Role::Gateway => vec![
                unreachable,
                ("cluster_node_bytes_total", "Bytes read from nodes.", self.from_nodes_bytes.get()),
                ("cluster_home_bytes_total", "Bytes read from the home.", self.from_home_bytes.get()),
                bypassed,
                ("cluster_node_failures_total", "Reads for which a node was late, lost or without a lease.", self.node_failures.get()),
                ("cluster_slow_nodes", "Nodes that answer far later than the others.", locked(&self.slow_nodes).len() as u64),
                ("cluster_diverted_reads_total", "Reads that have gone around a slow node.", self.diverted_reads.get()),
                ("cluster_hot_stripes", "Stripes that are spread to more nodes.", self.hot_stripes.get()),
            ],
        }
    }
}
