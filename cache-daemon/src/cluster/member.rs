//! The daemon as a member of a cluster: joining, its names in etcd, and leaving.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use tokio::time::{sleep, timeout};
use twox_hash::XxHash3_64;

use super::etcd::{Connect, Etcd};
use super::load::NodeLoad;
use super::membership::{Listing, Membership};
use super::placement::NodeRecord;
use super::registry::{Departure, Registry};
use crate::config::cluster::{ClusterOptions, Duty, Role};
use crate::device::{Shape, tcp};
use crate::host::folders::RunDir;
use crate::host::stamp::boot;
use crate::lifecycle::export::{Claim, Offer};
use crate::lifecycle::identity::Identity;
use crate::runtime::locked;

/// etcd may be starting too.
const JOIN_PATIENCE: Duration = Duration::from_secs(10);
const LEAVE_PATIENCE: Duration = Duration::from_secs(3);

pub struct Member {
    pub duty: Duty,
    /// The address that peers call, or a gateway's name.
    pub name: String,
    host: String,
    pub membership: Arc<Membership>,
    /// A gateway puts nothing in etcd.
    registry: Option<Registry>,
    pub load: Arc<NodeLoad>,
    /// Names whose `--take-over` has been used.
    taken_over: Mutex<Vec<String>>,
    /// By the disk's name.
    pub problems: Mutex<BTreeMap<String, String>>,
}

/// Clones of one image often share a machine id, and containers a name. The id itself is private.
fn host_name() -> String {
    let read = |path: &str| std::fs::read_to_string(path).unwrap_or_default();
    let machine = XxHash3_64::oneshot(read("/etc/machine-id").as_bytes()) as u32;
    format!("{} ({machine:08x})", read("/proc/sys/kernel/hostname").trim())
}

fn hash_of(facts: impl serde::Serialize) -> u64 {
    XxHash3_64::oneshot(&serde_json::to_vec(&facts).unwrap_or_default())
}

/// The same after a restart, so that the home ends the requests that the earlier process has left.
fn gateway_name(run_dir: &RunDir) -> Result<String> {
    let folder = run_dir.0.metadata()?;
    Ok(format!("{:016x}", hash_of((host_name(), boot(), folder.dev(), folder.ino()))))
}

impl Member {
    /// Reads the cluster's state, and so far writes nothing. `port` is where peers will call.
    pub async fn join(
        options: &ClusterOptions,
        duty: Duty,
        port: Option<u16>,
        run_dir: &RunDir,
        connect: Connect,
    ) -> Result<Arc<Self>> {
        let given = options.peer_advertise.as_ref().map_or(options.listen_text(), |it| &it.0.0);
        let (host, number) = tcp::host_and_port(given, None).unwrap_or_default();
        let name = match port {
            Some(port) => tcp::address(host, if number == 0 { port } else { number }),
            None => gateway_name(run_dir)?,
        };
        let urls = options.etcd.iter().map(|url| url.0.clone()).collect();
        let etcd = Arc::new(Etcd::new(urls, connect));
        let (membership, started) = (Arc::<Membership>::default(), Instant::now());
        while let Err(error) = membership.refresh(&etcd).await {
            if started.elapsed() > JOIN_PATIENCE {
                bail!("{error}; start it, or check --etcd and the certificates");
            }
            sleep(JOIN_PATIENCE / 50).await;
        }
        let registry = port.map(|_| Registry::new(etcd.clone(), membership.clone()));
        let followed = membership.clone();
        tokio::spawn(async move { followed.follow(&etcd).await });
        let rate_limit = if let Duty::Node { rate_limit, .. } = duty { rate_limit } else { None };
        let (host, load) = (host_name(), Arc::new(NodeLoad::new(rate_limit)));
        let (taken_over, problems) = Default::default();
        Ok(Arc::new(Self { duty, name, host, membership, registry, load, taken_over, problems }))
    }

    pub fn is_connected(&self) -> bool {
        self.membership.is_current() && (self.registry.is_none() || self.membership.has_lease())
    }

    /// Renews the lease in etcd, and returns the names that other homes have taken.
    pub async fn renew(&self) -> Vec<String> {
        match &self.registry {
            Some(registry) => registry.renew().await,
            None => Vec::new(),
        }
    }

    /// Call it once a node takes peers.
    pub async fn enrol(&self) -> Result<()> {
        let (Some(registry), &Duty::Node { layer, capacity, .. }) = (&self.registry, &self.duty)
        else {
            return Ok(());
        };
        let enrolled = registry.enrol(NodeRecord { address: self.name.clone(), layer, capacity });
        enrolled.await.map_err(|error| anyhow!("{error}; check etcd and try again"))
    }

    pub fn listing(&self, name: &str, identity: &Identity, offer: &Offer) -> Listing {
        let Shape { size_bytes, sector_bytes, is_read_only } = offer.shape;
        let (epoch, first_size_bytes) = offer.lasting_facts();
        let (name, host, address) = (name.to_owned(), self.host.clone(), self.name.clone());
        let disk = identity.without_filesystem();
        let id = hash_of((&host, disk, epoch, first_size_bytes, sector_bytes, is_read_only));
        Listing {
            name,
            id,
            host,
            address,
            size_bytes,
            sector_bytes,
            is_read_only,
            is_released: false,
        }
    }

    /// Call it before anything is written to the disk, or read from it for a client.
    pub async fn claim(&self, listing: Listing, is_change_noted: bool) -> Result<Claim> {
        let (Some(registry), Duty::Serve { take_over }) = (&self.registry, &self.duty) else {
            return Ok(Claim::Taken);
        };
        let name = listing.name.clone();
        let may_take_over = take_over.contains(&name) && !locked(&self.taken_over).contains(&name);
        let claim = registry.claim(listing, may_take_over, is_change_noted).await?;
        locked(&self.taken_over).extend((may_take_over && claim == Claim::Taken).then_some(name));
        Ok(claim)
    }

    pub async fn relist(&self, listing: Listing) -> Result<()> {
        let Some(registry) = &self.registry else { return Ok(()) };
        registry.relist(listing).await.map_err(|error| anyhow!("{error}; check etcd and try again"))
    }

    pub async fn withdraw(&self, name: &str, how: Departure) {
        if let (Some(registry), Role::Home) = (&self.registry, self.duty.role()) {
            locked(&self.problems).remove(name);
            registry.give_up(name, how).await;
            registry.publish().await;
        }
    }

    /// For a disk that has not been served in this run.
    pub async fn withdraw_absent(&self, name: &str, identity: &Identity, epoch: Vec<u8>) {
        let is_own = |&Listing { id, size_bytes, sector_bytes, is_read_only, .. }: &Listing| {
            let offer = Offer { shape: Shape { size_bytes, sector_bytes, is_read_only }, epoch };
            id == self.listing(name, identity, &offer).id
        };
        let listing = self.membership.view().disks.get(name).cloned();
        if let Some((registry, listing)) = self.registry.as_ref().zip(listing.filter(is_own)) {
            registry.unlist(listing).await;
            registry.publish().await;
        }
    }

    /// Call it once the disks are closed. Any host may then take the names in `complete`.
    pub async fn leave(&self, complete: &[String]) {
        let Some(registry) = &self.registry else { return };
        let leave = async {
            for name in complete {
                registry.give_up(name, Departure::Released).await;
            }
            registry.leave().await
        };
        if !matches!(timeout(LEAVE_PATIENCE, leave).await, Ok(Ok(()))) {
            tracing::warn!("etcd has not heard of this stop, and so takes it for a crash");
        }
    }
}
