//! What a member has put in etcd, under a lease that it renews or replaces.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use tokio::sync::{Mutex, oneshot};
use tokio::time::sleep;

use super::etcd::{Etcd, Step, put};
use super::lease_clock_ns;
use super::membership::{Listing, Membership, NODES};
use super::names::{BATCH, NameState};
use super::placement::NodeRecord;
use super::reports::Report;
use crate::lifecycle::export::{Claim, NameUnconfirmed};
use crate::runtime::locked;

const LEASE: Duration = Duration::from_secs(5);
pub const RENEW_INTERVAL: Duration = Duration::from_secs(1);
/// By then the lease of a home that has died has run out.
const CLAIM_PATIENCE: Duration = Duration::from_secs(7);

pub struct Registry {
    etcd: Arc<Etcd>,
    membership: Arc<Membership>,
    /// Its id, and when it was last asked for. It has a lock of its own, so that no work outlasts it.
    lease: Mutex<Option<(i64, u64)>>,
    state: Mutex<State>,
    /// Whoever has the state next takes them all to etcd together. There is at most one for each disk.
    wishes: std::sync::Mutex<Vec<(Wish, oneshot::Sender<Verdict>)>>,
}

#[derive(Default)]
struct State {
    /// Each of these two with the lease under which etcd has it.
    node: Option<(NodeRecord, Option<i64>)>,
    report: Option<(Report, i64)>,
    disks: BTreeMap<String, Held>,
    /// Disks that are no longer served, each with its ids and what is to replace its listing.
    departures: BTreeMap<String, ([u64; 2], Option<Listing>)>,
    /// Names that another home has taken while this one had no lease.
    lost: Vec<String>,
    has_left: bool,
}

struct Held {
    own: Listing,
    /// The id that etcd was last known to have from this home, and the lease under which it has `own`.
    listed_id: u64,
    lease: Option<i64>,
    replaced: Option<Listing>,
}

/// A home's request for a name. The home holds the device.
#[derive(Clone)]
pub struct Wish {
    pub own: Listing,
    pub may_take_over: bool,
    /// A name that another host has had is taken only with this, since etcd then forgets that.
    pub is_change_noted: bool,
    /// The disk looks as if no other host could reach it.
    pub is_private: bool,
}

enum Verdict {
    Settled(Claim),
    /// With the host.
    NotReleased(String),
    /// With the address of whoever has it now.
    Busy(String),
}

/// What becomes of the listing of a disk that is no longer served.
#[derive(Clone, Copy)]
pub enum Departure {
    Detached,
    /// It has not been served after all.
    Refused,
    Released,
}

impl Wish {
    /// A home goes on while etcd is away, so a lease that has run out does not show that it has
    /// stopped. Across hosts that takes its own word, or the operator's.
    fn judge(&self, seen: &NameState) -> Verdict {
        match &seen.listing {
            listing if seen.is_held_for_another(&[self.own.id]) => {
                Verdict::Busy(listing.clone().unwrap_or_default().address)
            }
            Some(it) if !it.is_released && it.host != self.own.host && !self.may_take_over => {
                Verdict::NotReleased(it.host.clone())
            }
            _ if seen.was_elsewhere(&self.own) && !self.is_change_noted => {
                Verdict::Settled(Claim::WasElsewhere)
            }
            _ => Verdict::Settled(Claim::Taken),
        }
    }
}

impl Held {
    fn is_lost(&self, seen: &NameState) -> bool {
        let ids = [self.own.id, self.listed_id];
        seen.is_held_for_another(&ids)
            || seen.was_elsewhere(&self.own)
            || seen.listing.as_ref().is_some_and(|other| !ids.contains(&other.id))
    }
}

impl Registry {
    pub fn new(etcd: Arc<Etcd>, membership: Arc<Membership>) -> Self {
        let (lease, state, wishes) = Default::default();
        Self { etcd, membership, lease, state, wishes }
    }

    /// Renews the lease if that is due, or takes a new one. Returns it, and when it was asked for.
    async fn lease(&self) -> Result<(i64, u64)> {
        let (mut lease, now_ns) = (self.lease.lock().await, lease_clock_ns());
        let id = match *lease {
            Some((id, asked_ns)) if now_ns - asked_ns < RENEW_INTERVAL.as_nanos() as u64 / 2 => {
                return Ok((id, asked_ns));
            }
            Some((id, _)) if self.etcd.keep_alive(id).await? => id,
            _ => self.etcd.grant(LEASE).await?,
        };
        Ok(*lease.insert((id, now_ns)))
    }

    async fn register_disks(&self, state: &mut State, lease: i64) -> Result<()> {
        let due = state.disks.iter().filter(|(_, held)| held.lease != Some(lease));
        for batch in Vec::from_iter(due.map(|(name, _)| name.clone())).chunks(BATCH) {
            let (mut kept, mut steps): (Vec<&String>, Vec<Step>) = Default::default();
            for (name, seen) in batch.iter().zip(NameState::read(&self.etcd, batch.iter()).await?) {
                if state.disks[name].is_lost(&seen) {
                    state.disks.remove(name);
                    state.lost.push(name.clone());
                } else {
                    kept.push(name);
                    steps.push(seen.take(&state.disks[name].own, lease));
                }
            }
            for (name, is_taken) in kept.into_iter().zip(self.etcd.change_each(&steps).await?) {
                if let Some(held) = state.disks.get_mut(name).filter(|_| is_taken) {
                    (held.listed_id, held.lease) = (held.own.id, Some(lease));
                }
            }
        }
        Ok(())
    }

    async fn depart(&self, state: &mut State) -> Result<()> {
        while !state.departures.is_empty() {
            let batch = Vec::from_iter(state.departures.keys().take(BATCH).cloned());
            let (mut own, mut steps): (Vec<&String>, Vec<Step>) = Default::default();
            for (name, seen) in batch.iter().zip(NameState::read(&self.etcd, batch.iter()).await?) {
                let (ids, replacement) = &state.departures[name];
                if seen.listing.as_ref().is_some_and(|it| ids.contains(&it.id)) {
                    own.push(name);
                    steps.push(seen.give_up(name, replacement.as_ref()));
                } else {
                    state.departures.remove(name);
                }
            }
            let results = own.into_iter().zip(self.etcd.change_each(&steps).await?);
            results.filter(|it| it.1).for_each(|(name, _)| drop(state.departures.remove(name)));
        }
        Ok(())
    }

    /// Brings etcd up to date, and returns the lease.
    async fn sync(&self, state: &mut State) -> Result<i64> {
        let (lease, asked_ns) = self.lease().await?;
        self.depart(state).await?;
        if let Some((node, listed)) = state.node.as_mut().filter(|it| it.1 != Some(lease)) {
            let key = format!("{NODES}{}", node.address);
            self.etcd.change(put(&key, &serde_json::to_vec(node)?, lease)).await?;
            *listed = Some(lease);
        }
        self.register_disks(state, lease).await?;
        let end_ns = asked_ns.saturating_add(LEASE.as_nanos() as u64);
        self.membership.lease_end_ns.store(end_ns, Relaxed);
        Ok(lease)
    }

    /// Call it every `RENEW_INTERVAL`. Returns the names that have been lost to other homes.
    pub async fn renew(&self, report: Report) -> Vec<String> {
        let sync = async {
            let mut state = self.state.lock().await;
            if !state.has_left
                && let Err(error) = self.sync_with(&mut state, report).await
            {
                tracing::debug!("cannot bring etcd up to date: {error}");
            }
            std::mem::take(&mut state.lost)
        };
        let keep_lease = async {
            loop {
                sleep(RENEW_INTERVAL).await;
                let _ = self.lease().await;
            }
        };
        tokio::select! { lost = sync => lost, never = keep_lease => never }
    }

    async fn sync_with(&self, state: &mut State, report: Report) -> Result<()> {
        let lease = self.sync(state).await?;
        if state.report.as_ref().is_none_or(|(known, under)| (known, *under) != (&report, lease)) {
            self.etcd.change(report.put(lease)?).await?;
            state.report = Some((report, lease));
        }
        Ok(())
    }

    pub async fn enrol(&self, node: NodeRecord) {
        let mut state = self.state.lock().await;
        if state.node.as_ref().is_none_or(|(known, _)| *known != node) {
            state.node = Some((node, None));
        }
    }

    /// A wish that gets no verdict has met a failure of etcd.
    async fn settle_wishes(&self, state: &mut State) -> Result<()> {
        let mut wishes = std::mem::take(&mut *locked(&self.wishes));
        while !wishes.is_empty() {
            let batch = Vec::from_iter(wishes.drain(..wishes.len().min(BATCH)));
            let lease = self.sync(state).await?;
            let states = NameState::read(&self.etcd, batch.iter().map(|it| &it.0.own.name)).await?;
            let (mut granted, mut steps): (Vec<_>, Vec<Step>) = Default::default();
            for ((wish, answer), seen) in batch.into_iter().zip(states) {
                match wish.judge(&seen) {
                    Verdict::Settled(Claim::Taken) => {
                        steps.push(seen.take(&wish.own, lease));
                        granted.push((wish.own, seen.listing, answer));
                    }
                    verdict => drop(answer.send(verdict)),
                }
            }
            let results = self.etcd.change_each(&steps).await?;
            for ((own, replaced, answer), is_taken) in granted.into_iter().zip(results) {
                let _ = answer.send(if is_taken {
                    let held = Held { listed_id: own.id, own, lease: Some(lease), replaced };
                    state.disks.insert(held.own.name.clone(), held);
                    Verdict::Settled(Claim::Taken)
                } else {
                    Verdict::Busy(replaced.unwrap_or_default().address)
                });
            }
        }
        Ok(())
    }

    async fn ask_for(&self, wish: Wish) -> Option<Verdict> {
        let (answer, answered) = oneshot::channel::<Verdict>();
        self.membership.is_current().then(|| locked(&self.wishes).push((wish, answer)))?;
        if let Err(error) = self.settle_wishes(&mut *self.state.lock().await).await {
            tracing::warn!("{error}");
        }
        answered.await.ok()
    }

    /// Makes this process the home of a name.
    pub async fn claim(&self, wish: Wish) -> Result<Claim> {
        let (name, started) = (&wish.own.name, Instant::now());
        loop {
            match self.ask_for(wish.clone()).await {
                None => return self.claim_without_etcd(wish).await,
                Some(Verdict::Settled(claim)) => return Ok(claim),
                Some(Verdict::NotReleased(host)) => bail!(
                    "its home on {host:?} has not stopped cleanly, and may still write or \
                     hold dirty data; start that again, or once it is gone for good, give \
                     --take-over {name}"
                ),
                Some(Verdict::Busy(address)) if started.elapsed() > CLAIM_PATIENCE => bail!(
                    "the cluster has a disk of this name, whose home is at {address:?}; \
                     stop that, or choose another name"
                ),
                Some(Verdict::Busy(_)) => sleep(RENEW_INTERVAL / 4).await,
            }
        }
    }

    /// Another host may have taken the name meanwhile. That harms no data if it cannot reach the disk,
    /// since peers ask for a disk by its id.
    async fn claim_without_etcd(&self, Wish { own, is_private, .. }: Wish) -> Result<Claim> {
        let known = self.membership.view().disks.get(&own.name).cloned();
        let Some(listed) = known.filter(|it| it.id == own.id) else {
            bail!(NameUnconfirmed("the name is not known to be this disk's"));
        };
        ensure!(is_private, NameUnconfirmed("another host may be serving the same storage"));
        tracing::warn!("{}: etcd cannot be reached, so it keeps the name that it had", own.name);
        let held = Held { own, listed_id: listed.id, replaced: Some(listed), lease: None };
        let mut state = self.state.lock().await;
        state.departures.remove(&held.own.name);
        state.disks.insert(held.own.name.clone(), held);
        Ok(Claim::Taken)
    }

    /// Gives a name that this home holds another id or size.
    pub async fn relist(&self, own: Listing) -> Result<()> {
        let mut state = self.state.lock().await;
        let Some(held) = state.disks.get_mut(&own.name) else { bail!("another home has its name") };
        (held.own, held.lease) = (own, None);
        Ok(())
    }

    pub async fn give_up(&self, name: &str, how: Departure) {
        let mut state = self.state.lock().await;
        let Some(Held { own, listed_id, replaced, .. }) = state.disks.remove(name) else { return };
        let ids = [own.id, listed_id];
        let replacement = match how {
            Departure::Detached => None,
            Departure::Refused => replaced,
            Departure::Released => Some(Listing { is_released: true, ..own }),
        };
        state.departures.insert(name.to_owned(), (ids, replacement));
    }

    /// Removes a listing that an earlier run of this home has left.
    pub async fn unlist(&self, listing: Listing) {
        self.state.lock().await.departures.insert(listing.name, ([listing.id; 2], None));
    }

    /// Tells etcd of the changes above now, if it can be reached. Otherwise a later renewal does.
    pub async fn publish(&self) {
        if self.membership.is_current() {
            let _ = self.sync(&mut *self.state.lock().await).await;
        }
    }

    pub async fn leave(&self) -> Result<()> {
        let mut state = self.state.lock().await;
        state.has_left = true;
        let lease = self.sync(&mut state).await?;
        self.etcd.revoke(lease).await
    }
}
