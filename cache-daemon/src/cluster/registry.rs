//! What a home or a node has put in etcd, under a lease that it renews or replaces.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use tokio::sync::Mutex;
use tokio::time::sleep;

use super::etcd::{Entry, Etcd, delete, has_value, is_at_revision, put};
use super::lease_clock_ns;
use super::membership::{DISKS, HOMES, LAST_HOSTS, Listing, Membership, NODES};
use super::placement::NodeRecord;

use crate::lifecycle::export::Claim;

const LEASE: Duration = Duration::from_secs(5);
pub const RENEW_INTERVAL: Duration = Duration::from_secs(1);
/// By then the lease of a home that has died has run out.
const CLAIM_PATIENCE: Duration = Duration::from_secs(7);

pub struct Registry {
    etcd: Arc<Etcd>,
    membership: Arc<Membership>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    lease: Option<i64>,
    /// etcd has all of the following under that lease.
    is_registered: bool,
    node: Option<NodeRecord>,
    disks: BTreeMap<String, Held>,
    /// Disks that are no longer served, each with what is to replace its listing.
    departures: Vec<(Listing, Option<Listing>)>,
    /// Names that another home has taken while this one had no lease.
    lost: Vec<String>,
    has_left: bool,
}

struct Held {
    own: Listing,
    replaced: Option<Listing>,
}

/// What etcd has under a name.
struct NameState {
    listing: Option<Listing>,
    /// A lease holds the name for another disk.
    is_held: bool,
    /// Another host has had the name since this one had.
    was_elsewhere: bool,
    revisions: [i64; 3],
}

/// What becomes of the listing of a disk that is no longer served.
#[derive(Clone, Copy)]
pub enum Departure {
    Detached,
    /// It has not been served after all.
    Refused,
    Released,
}

fn keys_of(name: &str) -> [String; 3] {
    [DISKS, HOMES, LAST_HOSTS].map(|folder| format!("{folder}{name}"))
}

impl Registry {
    pub fn new(etcd: Arc<Etcd>, membership: Arc<Membership>) -> Self {
        Self { etcd, membership, state: Mutex::default() }
    }

    async fn name_state(&self, own: &Listing) -> Result<NameState> {
        let [listing_key, home_key, host_key] = keys_of(&own.name);
        let (listed, home) = (self.etcd.get(&listing_key).await?, self.etcd.get(&home_key).await?);
        let last_host = self.etcd.get(&host_key).await?;
        let revision = |entry: &Option<Entry>| entry.as_ref().map_or(0, |entry| entry.revision);
        Ok(NameState {
            revisions: [revision(&listed), revision(&home), revision(&last_host)],
            was_elsewhere: last_host.is_some_and(|entry| entry.value != own.host.as_bytes()),
            listing: listed.and_then(|entry| serde_json::from_slice(&entry.value).ok()),
            // The same id means this host and this device, which this process holds alone.
            is_held: home.is_some_and(|entry| entry.value != own.id.to_string().as_bytes()),
        })
    }

    /// Returns false if the name's state has changed meanwhile.
    async fn take(&self, own: &Listing, seen: &NameState, lease: i64) -> Result<bool> {
        let keys = keys_of(&own.name);
        let unchanged = [0, 1, 2].map(|index| is_at_revision(&keys[index], seen.revisions[index]));
        let changes = [
            put(&keys[0], &serde_json::to_vec(own)?, 0),
            put(&keys[1], own.id.to_string().as_bytes(), lease),
            put(&keys[2], own.host.as_bytes(), 0),
        ];
        self.etcd.change(&unchanged, &changes).await
    }

    async fn register(&self, state: &mut State, lease: i64) -> Result<()> {
        if let Some(node) = &state.node {
            let key = format!("{NODES}{}", node.address);
            self.etcd.change(&[], &[put(&key, &serde_json::to_vec(node)?, lease)]).await?;
        }
        let listings: Vec<Listing> = state.disks.values().map(|held| held.own.clone()).collect();
        for own in listings {
            let seen = self.name_state(&own).await?;
            let is_replaced = seen.listing.as_ref().is_some_and(|other| other.id != own.id);
            if seen.is_held || seen.was_elsewhere || is_replaced {
                state.disks.remove(&own.name);
                state.lost.push(own.name);
            } else if !self.take(&own, &seen, lease).await? {
                bail!("the entry of {} in etcd is changing", own.name);
            }
        }
        Ok(())
    }

    /// Renews the lease or takes a new one, and brings etcd up to date.
    async fn sync(&self, state: &mut State) -> Result<i64> {
        let asked_ns = lease_clock_ns();
        let lease = match state.lease {
            Some(lease) if self.etcd.keep_alive(lease).await? => lease,
            _ => {
                state.is_registered = false;
                *state.lease.insert(self.etcd.grant(LEASE).await?)
            }
        };
        if !state.is_registered {
            self.register(state, lease).await?;
            state.is_registered = true;
        }
        let end_ns = asked_ns.saturating_add(LEASE.as_nanos() as u64);
        self.membership.lease_end_ns.store(end_ns, Relaxed);
        while let Some((own, replacement)) = state.departures.last() {
            let [listing_key, home_key, _] = keys_of(&own.name);
            let change = match replacement {
                Some(listing) => put(&listing_key, &serde_json::to_vec(listing)?, 0),
                None => delete(&listing_key),
            };
            let is_own = has_value(&listing_key, &serde_json::to_vec(own)?);
            self.etcd.change(&[is_own], &[change, delete(&home_key)]).await?;
            state.departures.pop();
        }
        Ok(lease)
    }

    /// Call it every `RENEW_INTERVAL`. Returns the names that have been lost to other homes.
    pub async fn renew(&self) -> Vec<String> {
        let mut state = self.state.lock().await;
        if !state.has_left
            && let Err(error) = self.sync(&mut state).await
        {
            tracing::debug!("cannot renew the lease: {error}");
        }
        std::mem::take(&mut state.lost)
    }

    pub async fn enrol(&self, node: NodeRecord) -> Result<()> {
        let mut state = self.state.lock().await;
        (state.node, state.is_registered) = (Some(node), false);
        self.sync(&mut state).await.map(drop)
    }

    /// Makes this process the home of a name. The caller holds the device.
    ///
    /// A home goes on while etcd is away, so a lease that has run out does not show that it has
    /// stopped. Across hosts that takes its own word, or the operator's.
    ///
    /// A name that another host has had is taken only with `is_change_noted`, since etcd then
    /// forgets that.
    pub async fn claim(
        &self,
        own: Listing,
        may_take_over: bool,
        is_change_noted: bool,
    ) -> Result<Claim> {
        let (name, started) = (own.name.clone(), Instant::now());
        let failed = |error: anyhow::Error| anyhow!("{error}; check etcd and try again");
        loop {
            let mut state = self.state.lock().await;
            let lease = self.sync(&mut state).await.map_err(failed)?;
            let seen = self.name_state(&own).await.map_err(failed)?;
            let Listing { host, address, is_released, .. } =
                seen.listing.clone().unwrap_or_default();
            let is_free = seen.listing.is_none() || is_released || host == own.host;
            if !seen.is_held && !is_free && !may_take_over {
                bail!(
                    "its home on {host:?} has not stopped cleanly, and may still write or \
                     hold dirty data; start that again, or once it is gone for good, give \
                     --take-over {name}"
                );
            }
            if !seen.is_held && seen.was_elsewhere && !is_change_noted {
                return Ok(Claim::WasElsewhere);
            }
            if !seen.is_held && self.take(&own, &seen, lease).await.map_err(failed)? {
                state.disks.insert(name, Held { own, replaced: seen.listing });
                return Ok(Claim::Taken);
            }
            if started.elapsed() > CLAIM_PATIENCE {
                bail!(
                    "the cluster has a disk of this name, whose home is at {address:?}; \
                     stop that, or choose another name"
                );
            }
            drop(state);
            sleep(RENEW_INTERVAL / 4).await;
        }
    }

    /// Gives a name that this home holds another id or size.
    pub async fn relist(&self, own: Listing) -> Result<()> {
        let mut state = self.state.lock().await;
        let lease = self.sync(&mut state).await?;
        let Some(held) = state.disks.get_mut(&own.name) else { bail!("another home has its name") };
        let seen = self.name_state(&held.own).await?;
        if seen.is_held || !self.take(&own, &seen, lease).await? {
            bail!("its entry in etcd is changing");
        }
        held.own = own;
        Ok(())
    }

    /// etcd hears of it with the next renewal that reaches it.
    pub async fn give_up(&self, name: &str, how: Departure) {
        let mut state = self.state.lock().await;
        let Some(Held { own, replaced }) = state.disks.remove(name) else { return };
        let replacement = match how {
            Departure::Detached => None,
            Departure::Refused => replaced,
            Departure::Released => Some(Listing { is_released: true, ..own.clone() }),
        };
        state.departures.push((own, replacement));
    }

    /// Removes a listing that an earlier run of this home has left.
    pub async fn unlist(&self, listing: Listing) {
        self.state.lock().await.departures.push((listing, None));
    }

    /// Tells etcd now, if it can be reached.
    pub async fn publish(&self) {
        let _ = self.sync(&mut *self.state.lock().await).await;
    }

    pub async fn leave(&self) -> Result<()> {
        let mut state = self.state.lock().await;
        state.has_left = true;
        let lease = self.sync(&mut state).await?;
        self.etcd.revoke(lease).await
    }
}
