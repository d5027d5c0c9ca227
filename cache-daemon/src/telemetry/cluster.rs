//! The cluster's part of `status`.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::cluster::counters::Counters;
use crate::cluster::member::Member;
use crate::cluster::membership::{Listing, View};
use crate::cluster::placement::NodeRecord;
use crate::cluster::reports::Report;
use crate::config::cluster::{Layer, Role};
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
    /// These two are the whole cluster, as etcd last had it.
    #[serde(default)]
    pub members: Vec<Report>,
    #[serde(default)]
    pub catalogue: Vec<ListedDisk>,
    /// The addresses of the nodes that this gateway's reads go around.
    #[serde(default)]
    pub slow_nodes: BTreeSet<String>,
    /// By their cause.
    #[serde(default)]
    pub refused_peers: BTreeMap<String, u64>,
}

#[derive(Serialize, Deserialize)]
pub struct ListedDisk {
    pub name: String,
    pub size_bytes: u64,
    pub home: String,
    pub home_state: HomeState,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum HomeState {
    Up,
    /// Cleanly, and with no dirty data.
    Stopped,
    /// It has no lease in etcd.
    Lost,
    /// etcd has not answered since this daemon's start.
    Unknown,
}

impl HomeState {
    pub const ALL: [Self; 4] = [Self::Up, Self::Stopped, Self::Lost, Self::Unknown];
}

fn catalogue(view: &View) -> Vec<ListedDisk> {
    let describe = |listing: &Listing| ListedDisk {
        name: listing.name.clone(),
        size_bytes: listing.size_bytes,
        home: listing.address.clone(),
        home_state: match listing.is_released {
            _ if !view.is_from_etcd => HomeState::Unknown,
            _ if view.served.contains(&listing.name) => HomeState::Up,
            true => HomeState::Stopped,
            false => HomeState::Lost,
        },
    };
    view.disks.values().map(describe).collect()
}

/// Those that have made a report, and the homes and nodes that have not.
fn members(reports: Vec<Report>, view: &View) -> Vec<Report> {
    let served = view.disks.values().filter(|it| view.served.contains(&it.name));
    let homes = served.map(|it| Report::bare(Role::Home, &it.address));
    let nodes = view.nodes.iter().map(|it| Report::bare(Role::Node, &it.address));
    let all = homes.chain(nodes).chain(reports).map(|it| ((it.role as u8, it.name.clone()), it));
    BTreeMap::from_iter(all).into_values().collect()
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
            let why = member.membership.failure().map_or(String::new(), |it| format!(": {it}"));
            problems.push(format!(
                "etcd cannot be reached, so gateways may read from homes alone{why}"
            ));
        }
        let mut disks: Vec<PeerDiskStatus> = Vec::new();
        let mut slow_nodes: BTreeSet<String> = BTreeSet::new();
        for (name, counters) in served {
            slow_nodes.extend(locked(&counters.slow_nodes).iter().cloned());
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
            layer: *locked(&member.layer),
            etcd_connected: member.is_connected(),
            nodes: view.nodes.clone(),
            disks,
            problems,
            members: members(member.reports(), &view),
            catalogue: catalogue(&view),
            slow_nodes,
            refused_peers: member
                .refusals
                .counts()
                .map(|(cause, it)| (cause.to_owned(), it))
                .collect(),
        }
    }
}
