//! Keeps the daemon's disks in step with the cluster's catalogue.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use tokio::time::{sleep, timeout};

use super::caller::Caller;
use super::daemon::Daemon;
use super::mailbox::Command;
use super::worker::{self, Arrival, Source};
use crate::cluster::member::Member;
use crate::cluster::membership::Listing;
use crate::cluster::registry::RENEW_INTERVAL;
use crate::config::cluster::Role;
use crate::config::serve::DiskSpec;
use crate::export::peers::disk::Cluster;
use crate::lifecycle::detach::Leave;
use crate::lifecycle::identity::{Configured, Identity};
use crate::lifecycle::state::DiskState;
use crate::runtime::locked;
use crate::telemetry::status::{faults, spelling};

/// What has failed is tried again after this time.
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

/// For the other members' `status`.
fn problems_in_brief(daemon: &Daemon, member: &Member) -> Vec<String> {
    let mut problems: Vec<String> = locked(&member.problems).values().cloned().collect();
    for (name, state) in daemon.lifecycle.disks.all() {
        problems.extend(state.absence().map(|_| format!("{name} is not served")));
        let Some(disk) = state.handle() else { continue };
        let ranges = Default::default();
        let faults = faults(&disk.stats, &disk.health, &ranges);
        problems.extend(faults.map(|(it, _)| format!("{name} has the fault {}", spelling(it))));
        if disk.peering.as_ref().is_some_and(|it| it.counters.home.is_unreachable()) {
            problems.push(format!("it cannot reach the home of {name}"));
        }
    }
    problems
}

/// The disks for which a node's cache is to keep what it has.
pub fn expected_disks(Cluster { member, .. }: &Cluster) -> Vec<Configured> {
    let expect = |Listing { name, id, .. }: &Listing| Configured {
        name: name.clone(),
        has_kernel_name: false,
        identity: Some(Identity::in_cluster(name, *id)),
        cache_at: None,
    };
    let view = member.membership.view();
    view.disks.values().filter(|_| member.duty.role() == Role::Node).map(expect).collect()
}

/// Keeps the lease in etcd, also while the first disks are being attached.
pub async fn keep_lease(daemon: Arc<Daemon>, Cluster { member, .. }: Cluster) {
    let mut lost: Vec<String> = Vec::new();
    loop {
        lost.extend(member.renew(&problems_in_brief(&daemon, &member)).await);
        let is_attaching = |name: &String| {
            matches!(daemon.lifecycle.disks.get(name), Some(DiskState::Attaching(..)))
        };
        for name in lost.extract_if(.., |name| !is_attaching(name)) {
            let Ok(disk) = daemon.lifecycle.disks.handle(&name) else { continue };
            let problem = format!(
                "{name}: another home took this name while etcd was out of reach, so it is no \
                 longer served; stop this daemon"
            );
            tracing::error!("{problem}");
            locked(&member.problems).insert(name, problem);
            disk.mailbox.send(Command::Oust);
        }
        sleep(RENEW_INTERVAL).await;
    }
}

/// For a node or a gateway.
pub async fn follow(daemon: Arc<Daemon>, cluster: Cluster) {
    let mut views = cluster.member.membership.subscribe();
    while !daemon.lifecycle.disks.is_stopping() {
        catch_up(&daemon, &cluster).await;
        let _ = timeout(RETRY_INTERVAL, views.changed()).await;
    }
}

pub async fn catch_up(daemon: &Arc<Daemon>, cluster: &Cluster) {
    let (member, table) = (&cluster.member, &daemon.lifecycle.disks);
    let (view, is_node) = (member.membership.view(), member.duty.role() == Role::Node);
    let mut problems: BTreeMap<String, String> = BTreeMap::new();
    for disk in daemon.all_served().iter().filter(|it| table.serving(&it.export.name).is_some()) {
        let (name, id) = (&disk.export.name, disk.peering.as_ref().map(|it| it.id()));
        let size_bytes = disk.export_now().size_bytes;
        let is_replaced = match view.disks.get(name) {
            Some(listing) if Some(listing.id) == id && listing.size_bytes >= size_bytes => {
                if listing.size_bytes > size_bytes
                    && let Err(error) = daemon.resize(name).await
                {
                    problems.insert(name.clone(), format!("{error:#}"));
                }
                continue;
            }
            listing => listing.is_some(),
        };
        let leave = Leave { disconnect: is_node || is_replaced, discard_dirty: false };
        // An etcd that has lost its data must not take a disk from its clients.
        if (is_node || is_replaced || !disk.health.has_clients())
            && let Err(error) = daemon.detach(name, leave, Caller::default()).await
        {
            problems.insert(name.clone(), format!("{name} has left the cluster: {error:#}"));
        }
    }
    for (name, state) in table.all().into_iter().filter(|it| !view.disks.contains_key(&it.0)) {
        if is_node
            && state.absence().is_some_and(|it| it.record_number.is_some())
            && let Err(error) = daemon.detach(&name, Leave::default(), Caller::default()).await
        {
            problems.insert(name.clone(), format!("{name} has left the cluster: {error:#}"));
        }
    }
    for listing in view.disks.values().filter(|it| table.handle(&it.name).is_err()) {
        if let Err(error) = attach(daemon, cluster, listing.clone(), is_node).await {
            problems.insert(listing.name.clone(), format!("{error:#}"));
        }
    }
    let mut known = locked(&member.problems);
    let news = problems.iter().filter(|&(name, problem)| known.get(name) != Some(problem));
    news.filter(|_| !table.is_stopping()).for_each(|it| tracing::error!("{}", it.1));
    *known = problems;
}

async fn attach(
    daemon: &Arc<Daemon>,
    cluster: &Cluster,
    listing: Listing,
    is_node: bool,
) -> Result<()> {
    let is_read_only = listing.is_read_only || locked(&daemon.config).read_only || is_node;
    let path = format!("cluster:{}", listing.name).into();
    let spec = DiskSpec::new(&listing.name, path).map_err(|error| anyhow!(error))?;
    let source = Source::Listed { cluster: cluster.clone(), listing, is_read_only };
    worker::spawn(daemon.clone(), Arrival::new(spec, source)).await
}
