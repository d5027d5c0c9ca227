//! The cluster's part of `status`.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::cluster::counters::Counters;
use crate::cluster::member::Member;
use crate::cluster::placement::NodeRecord;
use crate::config::cluster::{Duty, Layer, Role};
use crate::runtime::locked;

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

impl ClusterStatus {
    pub fn of<'a>(
        member: &Member,
        served: impl Iterator<Item = (&'a String, &'a Counters)>,
    ) -> Self {
        let (view, role) = (member.membership.view(), member.duty.role());
        let mut problems: Vec<String> = locked(&member.problems).values().cloned().collect();
        if !member.is_connected() {
            problems
                .push("etcd cannot be reached, so gateways may read from homes alone".to_owned());
        }
        let mut disks: Vec<PeerDiskStatus> = Vec::new();
        for (name, counters) in served {
            if counters.home.is_unreachable() {
                problems.push(format!("{name}: its home cannot be reached; see the log"));
            }
            let counters = counters.readings(role).into_iter().map(|(name, _, value)| {
                (name.trim_start_matches("cluster_").trim_end_matches("_total").to_owned(), value)
            });
            let home = view.disks.get(name).map(|listing| listing.address.clone());
            disks.push(PeerDiskStatus { name: name.clone(), home, counters: counters.collect() });
        }
        Self {
            role,
            address: (role != Role::Gateway).then(|| member.name.clone()),
            layer: if let Duty::Node { layer, .. } = member.duty { Some(layer) } else { None },
            etcd_connected: member.is_connected(),
            nodes: view.nodes.clone(),
            disks,
            problems,
        }
    }
}
