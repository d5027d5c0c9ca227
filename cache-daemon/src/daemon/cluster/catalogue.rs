//! Keeps the disks of a node or a gateway in step with the cluster's catalogue.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Result, anyhow};
use tokio::time::timeout;

use super::Cluster;
use crate::cluster::membership::Listing;
use crate::cluster::wire::Role;
use crate::daemon::config::DiskSpec;
use crate::daemon::places::OpenDisk;
use crate::daemon::{Daemon, locked};

/// What has failed is tried again after this time.
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

impl Cluster {
    pub(super) async fn follow_catalogue(self: Arc<Self>, daemon: Arc<Daemon>) {
        let mut views = self.membership.subscribe();
        while !daemon.stopping.load(Relaxed) {
            self.match_catalogue(&daemon).await;
            let _ = timeout(RETRY_INTERVAL, views.changed()).await;
        }
    }

    pub(super) async fn match_catalogue(self: &Arc<Self>, daemon: &Daemon) {
        let (view, is_node) = (self.membership.view(), self.duty.role() == Role::Node);
        let mut problems: BTreeMap<String, String> = BTreeMap::new();
        for disk in daemon.all_served().iter().filter(|disk| disk.is_exported()) {
            let (name, id) = (&disk.export.name, disk.peering.as_ref().map(|it| it.id));
            let is_replaced = match view.disks.get(name) {
                Some(listing) if Some(listing.id) == id => continue,
                listing => listing.is_some(),
            };
            // An etcd that has lost its data must not take a disk from its clients.
            if (is_node || is_replaced || !disk.stats.connections.is_set())
                && let Err(error) = daemon.detach(name, is_node || is_replaced, false).await
            {
                problems.insert(name.clone(), format!("{name} has left the cluster: {error:#}"));
            }
        }
        for listing in view.disks.values().filter(|it| daemon.served(&it.name).is_none()) {
            if let Err(error) = self.attach(daemon, listing).await {
                problems.insert(listing.name.clone(), format!("{error:#}"));
            }
        }
        let mut known = locked(&self.problems);
        let news = problems.iter().filter(|&(name, problem)| known.get(name) != Some(problem));
        news.filter(|_| !daemon.stopping.load(Relaxed)).for_each(|it| tracing::error!("{}", it.1));
        *known = problems;
    }

    async fn attach(self: &Arc<Self>, daemon: &Daemon, listing: &Listing) -> Result<()> {
        let is_read_only =
            listing.is_read_only || daemon.read_only || self.duty.role() == Role::Node;
        let disk = OpenDisk::of_cluster(self.clone(), listing.clone(), is_read_only);
        let spec =
            DiskSpec::new(&listing.name, disk.path.clone()).map_err(|error| anyhow!(error))?;
        daemon.attach_open(spec, disk, None).await
    }
}
