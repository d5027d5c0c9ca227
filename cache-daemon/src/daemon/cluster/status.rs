//! The cluster's part of `status` and of the metrics.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::Cluster;
use super::options::Duty;
use crate::cluster::membership::NodeRecord;
use crate::cluster::placement::Layer;
use crate::cluster::wire::Role;
use crate::daemon::metrics::Page;
use crate::daemon::status::spelling;
use crate::daemon::{Daemon, locked};

#[derive(Serialize, Deserialize)]
pub struct ClusterStatus {
    pub role: Role,
    /// Where peers call it. A gateway has none.
    pub address: Option<String>,
    pub layer: Option<Layer>,
    pub etcd_connected: bool,
    pub nodes: Vec<NodeRecord>,
    pub disks: Vec<PeerDiskStatus>,
    pub problems: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct PeerDiskStatus {
    pub name: String,
    pub home: Option<String>,
    /// The role's metrics, without `cluster_` and `_total`.
    #[serde(flatten)]
    pub counters: BTreeMap<String, u64>,
}

impl Cluster {
    fn is_connected(&self) -> bool {
        self.membership.is_current() && (self.registry.is_none() || self.membership.has_lease())
    }

    pub(in crate::daemon) fn status(&self, daemon: &Daemon) -> ClusterStatus {
        let (view, role) = (self.membership.view(), self.duty.role());
        let mut problems: Vec<String> = locked(&self.problems).values().cloned().collect();
        if !self.is_connected() {
            problems
                .push("etcd cannot be reached, so gateways may read from homes alone".to_owned());
        }
        let mut disks: Vec<PeerDiskStatus> = Vec::new();
        for disk in daemon.all_served() {
            let (name, Some(peering)) = (disk.export.name.clone(), &disk.peering) else { continue };
            if peering.counters.home.is_unreachable() {
                problems.push(format!("{name}: its home cannot be reached; see the log"));
            }
            let counters = peering.counters.readings(role).into_iter().map(|(name, _, value)| {
                (name.trim_start_matches("cluster_").trim_end_matches("_total").to_owned(), value)
            });
            let home = view.disks.get(&name).map(|listing| listing.address.clone());
            disks.push(PeerDiskStatus { name, home, counters: counters.collect() });
        }
        ClusterStatus {
            role,
            address: (role != Role::Gateway).then(|| self.name.clone()),
            layer: if let Duty::Node { layer, .. } = self.duty { Some(layer) } else { None },
            etcd_connected: self.is_connected(),
            nodes: view.nodes.clone(),
            disks,
            problems,
        }
    }

    pub(in crate::daemon) fn add_metrics(&self, daemon: &Daemon, page: &mut Page) {
        let (view, role) = (self.membership.view(), self.duty.role());
        let help = "1 while etcd answers, and a home or a node has its lease there.";
        page.add(
            "cluster_connected",
            help,
            &[("role", &spelling(role))],
            self.is_connected().into(),
        );
        for layer in [Layer::A, Layer::B] {
            let count = view.nodes.iter().filter(|node| node.layer == layer).count();
            page.add(
                "cluster_nodes",
                "Nodes in etcd.",
                &[("layer", &spelling(layer))],
                count as f64,
            );
        }
        for disk in daemon.all_served() {
            for (name, help, value) in disk.peering.iter().flat_map(|it| it.counters.readings(role))
            {
                page.add(name, help, &[("disk", &disk.export.name)], value as f64);
            }
        }
    }
}
