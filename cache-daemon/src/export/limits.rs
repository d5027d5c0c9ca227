//! Bounds a set of connections, so that no peer's idle or slow ones shut out the others.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use nix::sys::resource::{Resource, getrlimit};
use nix::sys::socket::{Shutdown, shutdown};

use crate::host::clients::has_hung_up;
use crate::runtime::locked;
use crate::units::MIB;

/// A transfer is stalled once it has moved less than this in that many seconds.
pub const PROGRESS_BYTES: u64 = 4 * MIB;
const STALL_SECONDS: u32 = 10;
/// Each holds its requests' memory. A few are borne, since a paused client may come back.
const MAX_STALLED: usize = 16;
/// A connection has up to four, and all limits together must leave some for the disks.
const DESCRIPTORS_PER_CONNECTION: u64 = 8;
const LAST_REPLIES: Duration = Duration::from_secs(2);

/// The most connections that the process's descriptors allow one limit.
pub fn descriptor_share() -> u64 {
    getrlimit(Resource::RLIMIT_NOFILE).map_or(u64::MAX, |it| it.0) / DESCRIPTORS_PER_CONNECTION
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Peer {
    Process(i32),
    Host(IpAddr),
}

impl std::fmt::Display for Peer {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self {
            Self::Process(id) => write!(out, "process {id}"),
            Self::Host(address) => address.fmt(out),
        }
    }
}

/// A connection, with a descriptor by which any thread can hang up on it.
#[derive(Clone)]
pub struct Caller {
    pub peer: Peer,
    pub socket: Arc<OwnedFd>,
}

impl Caller {
    fn hang_up(&self) {
        // Fails only if the peer has gone already.
        let _ = shutdown(self.socket.as_raw_fd(), Shutdown::Both);
    }
}

/// One direction of a connection. One thread writes it.
#[derive(Default)]
pub struct Flow {
    moved_bytes: AtomicU64,
    is_waiting: AtomicBool,
}

impl Flow {
    pub fn update(&self, moved_bytes: u64, is_waiting: bool) {
        self.moved_bytes.store(self.moved_bytes.load(Relaxed) + moved_bytes, Relaxed);
        self.is_waiting.store(is_waiting, Relaxed);
    }
}

#[derive(Default)]
pub struct Flows {
    pub requests: Flow,
    pub replies: Flow,
}

#[derive(Clone, Copy, Default)]
struct Wait {
    from_bytes: u64,
    seconds: u32,
}

impl Wait {
    fn tick(&mut self, flow: &Flow) -> u32 {
        let moved_bytes = flow.moved_bytes.load(Relaxed);
        if flow.is_waiting.load(Relaxed) && moved_bytes - self.from_bytes < PROGRESS_BYTES {
            self.seconds += 1;
        } else {
            *self = Self { from_bytes: moved_bytes, seconds: 0 };
        }
        self.seconds
    }
}

struct Admitted {
    caller: Caller,
    flows: Arc<Flows>,
    waits: [Wait; 2],
}

pub struct ConnectionLimit {
    limit: AtomicUsize,
    /// By order of arrival.
    admitted: Mutex<BTreeMap<u64, Admitted>>,
    arrivals: AtomicU64,
}

/// A place within a limit, given up on drop.
pub struct Permit {
    limit: Arc<ConnectionLimit>,
    number: u64,
    pub flows: Arc<Flows>,
}

impl Permit {
    pub fn has_hung_up(&self) -> bool {
        locked(&self.limit.admitted)
            .get(&self.number)
            .is_none_or(|it| has_hung_up(&it.caller.socket))
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        locked(&self.limit.admitted).remove(&self.number);
    }
}

impl ConnectionLimit {
    pub fn new(limit: u16) -> Arc<Self> {
        let (admitted, arrivals) = Default::default();
        let this = Arc::new(Self { limit: AtomicUsize::default(), admitted, arrivals });
        this.set_limit(limit);
        this
    }

    /// Those that are open stay.
    pub fn set_limit(&self, limit: u16) {
        let limit = u64::from(limit).min(descriptor_share()).max(1);
        self.limit.store(limit as usize, Relaxed);
    }

    pub fn limit(&self) -> usize {
        self.limit.load(Relaxed)
    }

    fn permit(self: &Arc<Self>, admitted: &mut BTreeMap<u64, Admitted>, caller: Caller) -> Permit {
        let (number, flows) = (self.arrivals.fetch_add(1, Relaxed), Arc::<Flows>::default());
        admitted
            .insert(number, Admitted { caller, flows: flows.clone(), waits: Default::default() });
        Permit { limit: self.clone(), number, flows }
    }

    /// For connections that are of no value yet. If there is no room, the peer that has the most
    /// loses its oldest.
    pub fn push_in(self: &Arc<Self>, caller: Caller) -> Permit {
        let mut admitted = locked(&self.admitted);
        if admitted.len() >= self.limit() {
            let mut counts: HashMap<Peer, usize> = HashMap::new();
            admitted.values().for_each(|it| *counts.entry(it.caller.peer).or_default() += 1);
            let oldest = admitted.iter().rev().max_by_key(|(_, it)| counts[&it.caller.peer]);
            if let Some(evicted) = oldest.map(|it| *it.0).and_then(|it| admitted.remove(&it)) {
                evicted.caller.hang_up();
            }
        }
        self.permit(&mut admitted, caller)
    }

    /// For connections that may be idle for ever. The last quarter is for peers that have few.
    pub fn try_enter(self: &Arc<Self>, caller: Caller) -> Option<Permit> {
        let mut admitted = locked(&self.admitted);
        let has_few = || {
            let own = admitted.values().filter(|it| it.caller.peer == caller.peer);
            own.count() < self.limit().div_ceil(64)
        };
        let free = self.limit().saturating_sub(admitted.len());
        (free > self.limit() / 4 || free > 0 && has_few())
            .then(|| self.permit(&mut admitted, caller))
    }

    /// Call it once a second. Hangs up on the longest stalled beyond the bound, and names them.
    pub fn cut_stalled(&self) -> Vec<Peer> {
        let mut admitted = locked(&self.admitted);
        let mut stalled: Vec<(u32, &Caller)> = Vec::new();
        for Admitted { caller, flows, waits } in admitted.values_mut() {
            let seconds = waits[0].tick(&flows.requests).max(waits[1].tick(&flows.replies));
            stalled.extend((seconds >= STALL_SECONDS).then_some((seconds, &*caller)));
        }
        stalled.sort_by_key(|it| it.0);
        let cut = stalled.iter().skip(MAX_STALLED).map(|it| it.1);
        cut.inspect(|caller| caller.hang_up()).map(|caller| caller.peer).collect()
    }

    /// Gives relays a moment to deliver their last replies.
    pub async fn wait_until_empty(&self) {
        let deadline = tokio::time::Instant::now() + LAST_REPLIES;
        while !locked(&self.admitted).is_empty() && tokio::time::Instant::now() < deadline {
            tokio::time::sleep(LAST_REPLIES / 200).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::os::unix::net::UnixStream;

    use super::*;

    fn call(process: i32) -> (Caller, UnixStream) {
        let (server, client) = UnixStream::pair().unwrap();
        (Caller { peer: Peer::Process(process), socket: Arc::new(server.into()) }, client)
    }

    #[test]
    fn a_flood_pushes_out_only_its_own_oldest() {
        let connections = ConnectionLimit::new(3);
        let callers = [1, 2, 2, 2, 2].map(call);
        let _permits = callers.each_ref().map(|it| connections.push_in(it.0.clone()));
        let is_open = callers.each_ref().map(|it| (&it.1).write(b"x").is_ok());
        assert_eq!(is_open, [true, false, false, true, true]);
    }

    #[test]
    fn only_transfers_that_crawl_are_cut_and_only_beyond_the_bound() {
        let connections = ConnectionLimit::new(100);
        let permits: Vec<Permit> =
            (0..40).flat_map(|id| connections.try_enter(call(id).0)).collect();
        // The first two have waited longest, then come 16 more. Ten are busy, and the rest idle.
        let cut: Vec<Vec<Peer>> = (0..=STALL_SECONDS)
            .map(|second| {
                permits[0].flows.requests.update(100, true);
                permits[1].flows.replies.update(0, true);
                permits[2..18].iter().for_each(|it| it.flows.replies.update(0, second > 0));
                permits[18..28].iter().for_each(|it| it.flows.replies.update(MIB, true));
                connections.cut_stalled()
            })
            .collect();
        assert_eq!(cut.concat(), [Peer::Process(0), Peer::Process(1)]);
    }
}
