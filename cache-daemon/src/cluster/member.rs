//! The daemon as a member of a cluster: joining, its names in etcd, and leaving.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::Result;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{sleep, timeout};
use twox_hash::XxHash3_64;

use super::etcd::{Account, Connect, Etcd, Misconfigured};
use super::load::NodeLoad;
use super::membership::{Listing, Membership};
use super::memory::Memory;
use super::placement::NodeRecord;
use super::refusals::Refusals;
use super::registry::{Departure, Registry, Wish};
use super::reports::Report;
use crate::config::cluster::{ClusterOptions, Duty, Layer, Role};
use crate::config::roles::NodeOptions;
use crate::device::{Shape, tcp};
use crate::host::folders::RunDir;
use crate::host::stamp::boot;
use crate::lifecycle::export::{Claim, Offer};
use crate::lifecycle::identity::Identity;
use crate::lifecycle::markers::StateFolder;
use crate::runtime::locked;

/// For a member that knows nothing yet. etcd may be starting too.
const JOIN_PATIENCE: Duration = Duration::from_secs(3);
const LEAVE_PATIENCE: Duration = Duration::from_secs(3);
/// An etcd that hangs must not hold up `status`.
const LOOK_PATIENCE: Duration = Duration::from_secs(1);
const LOOK_INTERVAL: Duration = Duration::from_millis(500);
/// A node stays connected to their homes for so many disks that no gateway reads.
const IDLE_CONNECTIONS: usize = 4;

pub struct Member {
    pub duty: Duty,
    /// The address that peers call, or a gateway's name.
    pub name: String,
    host: String,
    etcd: Arc<Etcd>,
    pub membership: Arc<Membership>,
    registry: Registry,
    pub load: Arc<NodeLoad>,
    pub layer: Mutex<Option<Layer>>,
    idle_connections: Arc<Semaphore>,
    /// Names whose `--take-over` has been used.
    taken_over: Mutex<Vec<String>>,
    /// By the disk's name.
    pub problems: Mutex<BTreeMap<String, String>>,
    pub refusals: Refusals,
    /// When they were last asked for, and the members' reports.
    reports: Mutex<(Option<Instant>, Vec<Report>)>,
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

/// Goes on without etcd, unless its answer shows a mistake and nothing is known from earlier runs.
async fn learn_state(etcd: &Etcd, memory: &Memory) -> Result<Arc<Membership>> {
    let (membership, started) = (Arc::<Membership>::default(), Instant::now());
    let remembers = memory.recall().await.map(|view| membership.set_view(view)).is_some();
    while let Err(error) = membership.refresh(etcd).await {
        if remembers {
            tracing::warn!("{error}; starting with what was last known, and trying again");
            break;
        } else if error.is::<Misconfigured>() {
            return Err(error);
        } else if started.elapsed() > JOIN_PATIENCE {
            tracing::error!(
                "{error}; start it, or check --etcd; nothing is served until it answers"
            );
            break;
        }
        sleep(JOIN_PATIENCE / 20).await;
    }
    Ok(membership)
}

impl Member {
    /// Reads the cluster's state, and so far writes nothing to etcd. `port` is where peers will call.
    pub async fn join(
        options: &ClusterOptions,
        duty: Duty,
        port: Option<u16>,
        (run_dir, folder): (&RunDir, StateFolder),
        connect: Connect,
    ) -> Result<Arc<Self>> {
        let given = options.peer_advertise.as_ref().map_or(options.listen_text(), |it| &it.0.0);
        let (host, number) = tcp::host_and_port(given, None).unwrap_or_default();
        let name = match port {
            Some(port) => tcp::address(host, if number == 0 { port } else { number }),
            None => gateway_name(run_dir)?,
        };
        let urls = Vec::from_iter(options.etcd.iter().map(|url| url.0.clone()));
        let memory = Memory {
            folder,
            etcd_urls: urls.iter().map(ToString::to_string).collect(),
            peer_port: port,
        };
        let etcd = Arc::new(Etcd::new(urls, Account::of(options), connect));
        let membership = learn_state(&etcd, &memory).await?;
        let (followed, asked) = (membership.clone(), etcd.clone());
        tokio::spawn(async move { followed.follow(&asked).await });
        tokio::spawn(memory.keep(membership.clone()));
        Ok(Arc::new(Self {
            duty,
            name,
            host: host_name(),
            registry: Registry::new(etcd.clone(), membership.clone()),
            etcd,
            membership,
            load: Arc::default(),
            layer: Mutex::default(),
            idle_connections: Arc::new(Semaphore::new(IDLE_CONNECTIONS)),
            taken_over: Mutex::default(),
            problems: Mutex::default(),
            refusals: Refusals::default(),
            reports: Mutex::default(),
        }))
    }

    /// Only its report rests on a gateway's lease.
    pub fn is_connected(&self) -> bool {
        let has_lease = self.duty.role() == Role::Gateway || self.membership.has_lease();
        self.membership.is_current() && has_lease
    }

    pub fn idle_permit(&self) -> Option<OwnedSemaphorePermit> {
        self.idle_connections.clone().try_acquire_owned().ok()
    }

    /// Renews the lease in etcd, and returns the names that other homes have taken.
    pub async fn renew(&self, problems: &[String]) -> Vec<String> {
        self.registry.renew(Report::new(self.duty.role(), &self.name, &self.host, problems)).await
    }

    /// Brings `reports` up to date, if that can be done soon.
    pub async fn look_at_reports(&self) {
        let is_due = locked(&self.reports).0.is_none_or(|it| it.elapsed() > LOOK_INTERVAL);
        if is_due && self.membership.is_current() {
            let read = timeout(LOOK_PATIENCE, Report::read_all(&self.etcd)).await;
            let (asked, reports) = &mut *locked(&self.reports);
            *asked = Some(Instant::now());
            read.into_iter().flatten().for_each(|read| *reports = read);
        }
    }

    pub fn reports(&self) -> Vec<Report> {
        locked(&self.reports).1.clone()
    }

    /// Call it once a node takes peers, and when its settings change. Other roles have no layer.
    pub async fn enrol(&self, options: NodeOptions) {
        let Some(layer) = options.layer else { return };
        self.load.set_rate_limit(options.rate_limit);
        *locked(&self.layer) = Some(layer);
        let (address, capacity) = (self.name.clone(), options.capacity());
        self.registry.enrol(NodeRecord { address, layer, capacity }).await;
        self.registry.publish().await;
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
    pub async fn claim(
        &self,
        own: Listing,
        is_change_noted: bool,
        is_private: bool,
    ) -> Result<Claim> {
        let Duty::Serve { take_over } = &self.duty else { return Ok(Claim::Taken) };
        let name = own.name.clone();
        let may_take_over = take_over.contains(&name) && !locked(&self.taken_over).contains(&name);
        let claim =
            self.registry.claim(Wish { own, may_take_over, is_change_noted, is_private }).await?;
        locked(&self.taken_over).extend((may_take_over && claim == Claim::Taken).then_some(name));
        Ok(claim)
    }

    pub async fn relist(&self, listing: Listing) -> Result<()> {
        self.registry.relist(listing).await?;
        self.registry.publish().await;
        Ok(())
    }

    pub async fn withdraw(&self, name: &str, how: Departure) {
        locked(&self.problems).remove(name);
        self.registry.give_up(name, how).await;
        self.registry.publish().await;
    }

    /// For a disk that has not been served in this run.
    pub async fn withdraw_absent(&self, name: &str, identity: &Identity, epoch: Vec<u8>) {
        let is_own = |&Listing { id, size_bytes, sector_bytes, is_read_only, .. }: &Listing| {
            let offer = Offer { shape: Shape { size_bytes, sector_bytes, is_read_only }, epoch };
            id == self.listing(name, identity, &offer).id
        };
        let listing = self.membership.view().disks.get(name).cloned();
        if let Some(listing) = listing.filter(is_own) {
            self.registry.unlist(listing).await;
            self.registry.publish().await;
        }
    }

    /// Call it once the disks are closed. Any host may then take the names in `complete`.
    pub async fn leave(&self, complete: &[String]) {
        let registry = &self.registry;
        let leave = async {
            for name in complete {
                registry.give_up(name, Departure::Released).await;
            }
            registry.leave().await
        };
        let has_left = matches!(timeout(LEAVE_PATIENCE, leave).await, Ok(Ok(())));
        if !has_left && self.duty.role() != Role::Gateway {
            tracing::warn!("etcd has not heard of this stop, and so takes it for a crash");
        }
    }
}
