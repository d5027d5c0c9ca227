//! The daemon as a member of a cluster: joining, its names in etcd, and leaving.

mod catalogue;
mod entrance;
mod network;
pub mod options;
pub(super) mod part;
pub mod status;
pub(super) mod tenure;

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use tokio::net::TcpSocket;
use tokio::task::block_in_place;
use tokio::time::{sleep, sleep_until, timeout};
use twox_hash::XxHash3_64;

use self::network::Network;
use self::options::Duty;
use self::part::Peering;
use super::config::Config;
use super::control::Request;
use super::dirs::{RunDir, StateDir};
use super::places::{OpenDisk, Source};
use super::reminder::Reminders;
use super::worker::Command;
use super::{Daemon, listen, locked};
use crate::cluster::LEASE_WAIT_NS;
use crate::cluster::etcd::Etcd;
use crate::cluster::load::NodeLoad;
use crate::cluster::membership::{Listing, Membership, NodeRecord};
use crate::cluster::registry::{Departure, RENEW_INTERVAL, Registry};
use crate::cluster::wire::Role;
use crate::device::tcp;
use crate::host::identity;

const BACKLOG: u32 = 1024;
/// etcd may be starting too.
const JOIN_PATIENCE: Duration = Duration::from_secs(10);
const LEAVE_PATIENCE: Duration = Duration::from_secs(3);

pub struct Cluster {
    duty: Duty,
    /// The address that peers call, or a gateway's name.
    name: String,
    host: String,
    has_block_devices: bool,
    network: Arc<Network>,
    membership: Arc<Membership>,
    /// A gateway puts nothing in etcd.
    registry: Option<Registry>,
    load: Arc<NodeLoad>,
    /// Until it listens.
    port: Mutex<Option<TcpSocket>>,
    /// Names whose `--take-over` has been used.
    taken_over: Mutex<Vec<String>>,
    /// By the disk's name.
    problems: Mutex<BTreeMap<String, String>>,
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
    Ok(format!("{:016x}", hash_of((host_name(), identity::boot(), folder.dev(), folder.ino()))))
}

impl Cluster {
    /// Reserves the port and reads the cluster's state, and so far writes nothing.
    pub(super) async fn join(config: &Config, run_dir: &RunDir) -> Result<Option<Arc<Self>>> {
        let (options, duty) = (&config.cluster, config.duty.clone());
        if options.etcd.is_empty() {
            return Ok(None);
        }
        let network = Network::new(options)?;
        let (port, name) = if duty.role() == Role::Gateway {
            (None, gateway_name(run_dir)?)
        } else {
            let address = options.listen_address().map_err(|error| anyhow!(error))?;
            let port = listen::reserve_tcp(address, "--peer-listen")?;
            let given = options.peer_advertise.as_ref().map_or(options.listen_text(), |it| &it.0.0);
            let (host, number) = tcp::host_and_port(given, None).unwrap_or_default();
            let number = if number == 0 { port.local_addr()?.port() } else { number };
            (Some(port), tcp::address(host, number))
        };
        let urls = options.etcd.iter().map(|url| url.0.clone()).collect();
        let etcd = Arc::new(Etcd::new(urls, network.clone().to_etcd()));
        let (membership, started) = (Arc::<Membership>::default(), Instant::now());
        while let Err(error) = membership.refresh(&etcd).await {
            if started.elapsed() > JOIN_PATIENCE {
                bail!("{error}; start it, or check --etcd and the certificates");
            }
            sleep(JOIN_PATIENCE / 50).await;
        }
        let registry = port.as_ref().map(|_| Registry::new(etcd.clone(), membership.clone()));
        let followed = membership.clone();
        tokio::spawn(async move { followed.follow(&etcd).await });
        let rate_limit = if let Duty::Node { rate_limit, .. } = duty { rate_limit } else { None };
        Ok(Some(Arc::new(Self {
            duty,
            name,
            host: host_name(),
            has_block_devices: config.ublk,
            network,
            membership,
            registry,
            load: Arc::new(NodeLoad::new(rate_limit)),
            port: Mutex::new(port),
            taken_over: Mutex::default(),
            problems: Mutex::default(),
        })))
    }

    /// Keeps the lease in etcd, also while the first disks are being attached.
    pub(super) async fn keep_lease(self: Arc<Self>, daemon: Arc<Daemon>) {
        while let Some(registry) = &self.registry {
            for disk in registry.renew().await.iter().filter_map(|name| daemon.served(name)) {
                let name = &disk.export.name;
                let problem = format!(
                    "{name}: another home took this name while etcd was out of reach, so it is no \
                     longer served; stop this daemon"
                );
                tracing::error!("{problem}");
                locked(&self.problems).insert(name.clone(), problem);
                disk.peering.iter().for_each(|peering| peering.is_ousted.store(true, Relaxed));
                tokio::spawn(async move { disk.mailbox.ask(Command::Disconnect).await });
            }
            sleep(RENEW_INTERVAL).await;
        }
    }

    /// Takes the catalogue's disks if it has none of its own, and lets peers in.
    pub(super) async fn open(self: &Arc<Self>, daemon: &Arc<Daemon>) -> Result<()> {
        if self.duty.role() != Role::Home {
            self.match_catalogue(daemon).await;
            tokio::spawn(self.clone().follow_catalogue(daemon.clone()));
        }
        let port = locked(&self.port).take();
        if let Some(port) = port {
            let _registers_with = self.network.threads.enter();
            let listener = port
                .listen(BACKLOG)
                .map_err(|error| anyhow!("cannot listen: {error}; choose another --peer-listen"))?;
            tracing::info!("peers at {}", listener.local_addr()?);
            tokio::spawn(entrance::serve(daemon.clone(), self.clone(), listener));
        }
        if let (Some(registry), &Duty::Node { layer, capacity, .. }) = (&self.registry, &self.duty)
        {
            let enrolled =
                registry.enrol(NodeRecord { address: self.name.clone(), layer, capacity });
            enrolled.await.map_err(|error| anyhow!("{error}; check etcd and try again"))?;
        }
        Ok(())
    }

    fn id_of(&self, identity: &str, shape: &Listing, folder: &StateDir) -> u64 {
        let &Listing { size_bytes, sector_bytes, is_read_only, .. } = shape;
        let tenure = block_in_place(|| tenure::current(folder, identity));
        hash_of((&self.host, identity, tenure, size_bytes, sector_bytes, is_read_only))
    }

    /// Call it before anything is written to the disk, or read from it for a client.
    pub(super) async fn enter(
        &self,
        name: &str,
        disk: &OpenDisk,
        reminders: &Reminders,
    ) -> Result<Arc<Peering>> {
        let &OpenDisk { size_bytes, sector_bytes, is_read_only, .. } = disk;
        let shape = Listing { size_bytes, sector_bytes, is_read_only, ..Listing::default() };
        let own_id = || self.id_of(&disk.identity, &shape, &reminders.folder);
        let mut id = match &disk.source {
            Source::Cluster { listing, .. } => listing.id,
            _ => own_id(),
        };
        if let (Some(registry), Duty::Serve { take_over }) = (&self.registry, &self.duty) {
            let (name, host, address) = (name.to_owned(), self.host.clone(), self.name.clone());
            let may_take_over =
                take_over.contains(&name) && !locked(&self.taken_over).contains(&name);
            let listing = Listing { name: name.clone(), id, host, address, ..shape.clone() };
            // Another host may have reached the same storage.
            let start_afresh = || {
                block_in_place(|| {
                    reminders.note_use_without_cache(&name, &disk.identity);
                    tenure::end(&reminders.folder, &disk.identity);
                });
                own_id()
            };
            id = registry.claim(listing, may_take_over, start_afresh).await?;
            locked(&self.taken_over).extend(may_take_over.then_some(name));
            // The device's last holder was gone when it was opened, but not the leases that it gave.
            sleep_until((disk.opened + Duration::from_nanos(LEASE_WAIT_NS)).into()).await;
        }
        Ok(Arc::new(Peering { id, counters: Arc::default(), is_ousted: false.into() }))
    }

    pub(super) async fn withdraw(&self, name: &str, how: Departure) {
        if let (Some(registry), Role::Home) = (&self.registry, self.duty.role()) {
            locked(&self.problems).remove(name);
            registry.give_up(name, how).await;
            registry.publish().await;
        }
    }

    /// For a disk that has not been served in this run. Call it before its tenure ends.
    pub(super) async fn withdraw_absent(&self, name: &str, identity: &str, folder: &StateDir) {
        let is_own = |listing: &Listing| listing.id == self.id_of(identity, listing, folder);
        let listing = self.membership.view().disks.get(name).cloned();
        if let (Some(registry), Role::Home) = (&self.registry, self.duty.role())
            && let Some(listing) = listing.filter(is_own)
        {
            registry.unlist(listing).await;
            registry.publish().await;
        }
    }

    /// Call it once the disks are closed. If that was clean, any host may then take their names.
    pub(super) async fn leave(&self, daemon: &Daemon, is_clean: bool) {
        let Some(registry) = &self.registry else { return };
        let leave = async {
            for disk in daemon.all_served() {
                if is_clean && !disk.stats.dirty_bytes.is_set() {
                    registry.give_up(&disk.export.name, Departure::Released).await;
                }
            }
            registry.leave().await
        };
        if !matches!(timeout(LEAVE_PATIENCE, leave).await, Ok(Ok(()))) {
            tracing::warn!("etcd has not heard of this stop, and so takes it for a crash");
        }
    }

    pub(super) fn reload_certificates(&self) {
        self.network.tls.iter().for_each(|tls| tls.reload());
    }

    /// Refuses what would make a node or a gateway more than a way to the home.
    pub(super) fn check_request(&self, request: &Request) -> Result<()> {
        match (self.duty.role(), request) {
            (Role::Node | Role::Gateway, Request::Attach { .. }) => {
                bail!("nodes and gateways get their disks from the cluster; attach it to a home")
            }
            (Role::Gateway, Request::Set { .. }) => {
                bail!("a gateway caches nothing; set that on a node or on the home")
            }
            (Role::Node, Request::Set { changes, .. })
                if changes.mode.is_some() || changes.drain_rate.is_some() =>
            {
                bail!("a node takes no writes; set that on the home")
            }
            _ => Ok(()),
        }
    }
}
