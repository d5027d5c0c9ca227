//! The nodes and the catalogue of disks, as this process last saw them in etcd.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::etcd::{Entry, Etcd, Misconfigured};
use super::lease_clock_ns;
use super::placement::{NodeRecord, Placement};
use crate::device::tcp::host_and_port;
use crate::engine::format::layout::MAX_DISK_BYTES;
use crate::runtime::locked;
use crate::units::{BLOCK_BYTES, SECTOR_BYTES};

const ROOT: &str = "/ringcache/1/";
/// A `NodeRecord` for each address, under its node's lease.
pub(super) const NODES: &str = "/ringcache/1/nodes/";
/// A `Listing` for each name. It outlives its home, so that gateways sit out a restart.
pub(super) const DISKS: &str = "/ringcache/1/disks/";
/// The disk's id for each name that is being served, under its home's lease.
pub(super) const HOMES: &str = "/ringcache/1/homes/";
/// The host that had each name last, for good. It is outside `ROOT`, which every member reads whole.
pub(super) const LAST_HOSTS: &str = "/ringcache/last-hosts/";

pub const MAX_NODES: usize = 4096;
/// A watch is begun anew after this time, since one that has been cut off is just silent.
const WATCH_TIME: Duration = Duration::from_secs(10);
/// Changes that come together are read together.
const PAUSE: Duration = Duration::from_millis(100);
const RETRY_PAUSE: Duration = Duration::from_millis(500);

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listing {
    pub name: String,
    /// Changes with the host, the device, its shape or a detach, so no other disk passes for this one.
    /// It stays as the disk grows.
    pub id: u64,
    pub size_bytes: u64,
    pub sector_bytes: u64,
    pub is_read_only: bool,
    pub host: String,
    pub address: String,
    /// Its home has stopped cleanly, and left all data on the disk.
    pub is_released: bool,
}

impl Listing {
    fn is_sound(&self) -> bool {
        self.sector_bytes.is_power_of_two()
            && (SECTOR_BYTES..=BLOCK_BYTES).contains(&self.sector_bytes)
            && (1..=MAX_DISK_BYTES).contains(&self.size_bytes)
            && self.size_bytes.is_multiple_of(self.sector_bytes)
            && host_and_port(&self.address, None).is_some()
    }
}

#[derive(Debug, Default, PartialEq)]
pub struct View {
    pub nodes: Vec<NodeRecord>,
    pub placement: Placement,
    pub disks: BTreeMap<String, Listing>,
    /// The names whose homes have a lease.
    pub served: BTreeSet<String>,
    /// Otherwise it is what an earlier run has noted, or nothing.
    pub is_from_etcd: bool,
    /// Keys whose values are not understood, or nodes beyond the bound.
    ignored: Vec<String>,
}

impl View {
    /// Leaves out what is unsound, or beyond the bound.
    pub fn new(mut nodes: Vec<NodeRecord>, disks: Vec<Listing>) -> Self {
        nodes.retain(|node| host_and_port(&node.address, None).is_some());
        nodes.truncate(MAX_NODES);
        let disks = disks.into_iter().filter(Listing::is_sound).map(|it| (it.name.clone(), it));
        Self { placement: Placement::new(&nodes), nodes, disks: disks.collect(), ..Self::default() }
    }

    fn of(entries: Vec<Entry>) -> Self {
        let under = |folder: &'static str| {
            entries.iter().filter_map(move |it| Some((it.key.strip_prefix(folder)?, &it.value)))
        };
        let nodes = under(NODES).filter_map(|(address, value)| {
            serde_json::from_slice::<NodeRecord>(value).ok().filter(|it| it.address == address)
        });
        let disks = under(DISKS).filter_map(|(name, value)| {
            serde_json::from_slice::<Listing>(value).ok().filter(|it| it.name == name)
        });
        let view = Self::new(nodes.collect(), disks.collect());
        let addresses: BTreeSet<&str> = view.nodes.iter().map(|node| &*node.address).collect();
        let nodes =
            under(NODES).filter(|it| !addresses.contains(it.0)).map(|it| NODES.to_owned() + it.0);
        let disks = under(DISKS)
            .filter(|it| !view.disks.contains_key(it.0))
            .map(|it| DISKS.to_owned() + it.0);
        let ignored = nodes.chain(disks).collect();
        let served = under(HOMES).map(|(name, _)| name.to_owned()).collect();
        Self { served, is_from_etcd: true, ignored, ..view }
    }
}

#[derive(Default)]
pub struct Membership {
    view: watch::Sender<Arc<View>>,
    is_current: AtomicBool,
    /// Why etcd did not answer when it was last asked.
    failure: Mutex<String>,
    /// When this process's lease in etcd runs out.
    pub lease_end_ns: AtomicU64,
}

impl Membership {
    pub fn view(&self) -> Arc<View> {
        self.view.borrow().clone()
    }

    pub fn set_view(&self, view: View) {
        self.view.send_replace(Arc::new(view));
    }

    pub fn failure(&self) -> Option<String> {
        Some(locked(&self.failure).clone()).filter(|_| !self.is_current())
    }

    pub fn subscribe(&self) -> watch::Receiver<Arc<View>> {
        self.view.subscribe()
    }

    /// Whether etcd answered when it was last asked.
    pub fn is_current(&self) -> bool {
        self.is_current.load(Relaxed)
    }

    pub fn has_lease(&self) -> bool {
        lease_clock_ns() < self.lease_end_ns.load(Relaxed)
    }

    /// Returns the revision that it has read.
    pub async fn refresh(&self, etcd: &Etcd) -> Result<i64> {
        let listed = etcd.list(ROOT).await;
        let (revision, entries) = listed.inspect_err(|error| {
            *locked(&self.failure) = error.to_string();
            self.is_current.store(false, Relaxed);
        })?;
        let (old, new) = (self.view(), View::of(entries));
        if let Some(key) = new.ignored.iter().find(|key| !old.ignored.contains(key)) {
            tracing::warn!(
                "ignoring {key:?} in etcd, which is malformed or one too many; delete it"
            );
        }
        if *old != new {
            self.set_view(new);
        }
        self.is_current.store(true, Relaxed);
        Ok(revision)
    }

    /// Reads everything anew after each change, so a watch that breaks or is compacted loses nothing.
    pub async fn follow(&self, etcd: &Etcd) {
        let mut remedy = self.failure();
        loop {
            let was_current = self.is_current();
            match self.refresh(etcd).await {
                Ok(revision) => {
                    if !was_current {
                        tracing::info!("etcd is back");
                    }
                    let _ = timeout(WATCH_TIME, etcd.watch(ROOT, revision)).await;
                    sleep(PAUSE).await;
                }
                Err(error) => {
                    let has_new_remedy =
                        error.is::<Misconfigured>() && remedy.replace(error.to_string()) != remedy;
                    if was_current || has_new_remedy {
                        tracing::warn!("{error}; going on with what is known, and trying again");
                    }
                    sleep(RETRY_PAUSE).await;
                }
            }
        }
    }
}
