//! A home, nodes and gateways in one simulation, each daemon with a life of its own.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::Result;
use fastrand::Rng;
use tokio::sync::oneshot;
use twox_hash::XxHash3_64;

use super::network::{Listener, Network};
use crate::cluster::counters::Counters;
use crate::cluster::gateway::Gateway;
use crate::cluster::home::Home;
use crate::cluster::membership::{Listing, Membership, View};
use crate::cluster::node::Node;
use crate::cluster::placement::NodeRecord;
use crate::cluster::site::Site;
use crate::cluster::wire::Hello;
use crate::cluster::{LEASE_WAIT_NS, Part};
use crate::config::cluster::{Layer, Role};
use crate::device::simulated::{Medium, Traces};
use crate::engine::format::layout::Layout;
use crate::engine::settings::{Mode, Settings, StartLimits};
use crate::engine::volume::Volume;
use crate::lifecycle::export::{Export, Offer, Step};
use crate::lifecycle::identity::{Configured, Identity};
use crate::lifecycle::request::{AttachRequest, DiskKind};
use crate::lifecycle::start::Choices;
use crate::policy::plan::Policy;
use crate::runtime::event::Event;
use crate::runtime::executor::Runtime;
use crate::simulation::checker::Checker;
use crate::simulation::clients::Client;
use crate::simulation::drive::{Drive, new_disk};
use crate::simulation::fuzzing::SETTINGS;
use crate::simulation::peer_fuzzing::{hello, volume_over};
use crate::simulation::rig::{CACHE_LATENCY_NS, Disk, Rig, equip};
use crate::units::{KIB, MIB, MILLISECOND_NS};

pub const DISK_BYTES: u64 = 3 * MIB + 64 * KIB;
const HOME: &str = "home:1";

/// A disk's part in the cluster, as the life cycle sees it.
struct Peers {
    cluster: Rc<Cluster>,
    address: String,
    part: Rc<dyn Part>,
    /// A home's follows from its epoch.
    disk_id: Option<u64>,
}

impl Export for Peers {
    fn uses_epoch(&self) -> bool {
        self.disk_id.is_none()
    }

    fn continue_history(&self, saved: &[u8]) {
        self.part.continue_history(saved);
    }

    fn start<'a>(&'a self, volume: &'a Rc<Volume>, offer: &'a Offer) -> Step<'a, Result<()>> {
        let disk_id = self.disk_id.unwrap_or_else(|| XxHash3_64::oneshot(offer.lasting_facts().0));
        self.cluster.disk_id.update(|id| if self.uses_epoch() { disk_id } else { id });
        self.part.clone().start(volume);
        let listener = Listener { disk_id, part: self.part.clone(), volume: volume.clone() };
        self.cluster.network.listeners.borrow_mut().insert(self.address.clone(), listener);
        Box::pin(async { Ok(()) })
    }

    fn quiesce(&self) -> Step<'_, ()> {
        self.cluster.network.listeners.borrow_mut().remove(&self.address);
        self.part.clone().disconnect()
    }

    fn history(&self) -> Option<Vec<u8>> {
        self.part.history()
    }
}

pub struct Host {
    pub rig: Rc<Rig>,
    address: String,
    layout: Layout,
    settings: Settings,
    /// Of its latest daemon.
    pub counters: RefCell<Arc<Counters>>,
    pub disk: RefCell<Option<Disk>>,
    is_running: Cell<bool>,
    /// Those of its own clients that are under way, which a stop waits for.
    writes: Cell<u32>,
    /// Whether the daemon is to end cleanly, once it is to end.
    order: Cell<Option<bool>>,
    changed: Event,
}

impl Host {
    fn new(address: &str, drives: Vec<Rc<Drive>>, mode: Mode, random: &mut Rng) -> Rc<Self> {
        let layout = Layout::with_segments(random.u64(1..), 704 * KIB, 8, 72);
        let cache = vec![0; layout.size_bytes as usize];
        let mut rig = Rig::new(Medium::new(cache, 512, CACHE_LATENCY_NS, random.u64(..)), drives);
        if random.bool() {
            let loading_pause_ns = 20 * MILLISECOND_NS;
            rig.rules.start_limits =
                StartLimits { loaded_slots: 16, loading_pause_ns, ..StartLimits::QUICK };
        }
        let (ram_bytes, quota_segments) = (random.u64(..2) * 32 * KIB, layout.segments);
        let settings = Settings { mode, ram_bytes, quota_segments, ..SETTINGS };
        let (counters, disk, is_running, writes, order, changed) = Default::default();
        let (rig, address) = (Rc::new(rig), address.to_owned());
        Rc::new(Self {
            rig,
            address,
            layout,
            settings,
            counters,
            disk,
            is_running,
            writes,
            order,
            changed,
        })
    }

    pub fn mode(&self) -> Mode {
        self.settings.mode
    }

    pub fn volume(&self) -> Option<Rc<Volume>> {
        self.disk.borrow().as_ref().map(|disk| disk.volume.clone())
    }

    pub async fn until_served(&self) {
        self.changed.wait_until(|| self.disk.borrow().is_some()).await;
    }

    /// Does nothing while the disk is not served, and ends early with a kill.
    pub async fn write(&self, bytes: Range<u64>, fua: bool) {
        let Some(volume) = self.volume() else { return };
        let (client, (done, ended)) = (Client::new(&self.rig, &volume), oneshot::channel::<()>());
        self.writes.update(|count| count + 1);
        volume.runtime().spawn(async move {
            client.write(bytes, fua).await.unwrap();
            drop(done);
        });
        let _ = ended.await;
        self.writes.update(|count| count - 1);
        self.changed.notify();
    }

    /// A kill may come during the start.
    pub async fn end(&self, is_clean: bool) {
        self.order.set(Some(is_clean));
        self.changed.notify();
        self.changed.wait_until(|| !self.is_running.get()).await;
    }

    async fn attach(&self, runtime: &Rc<Runtime>, request: AttachRequest) -> Disk {
        let (name, identity) = (request.name.clone(), Some(request.identity.clone()));
        let mut disks = vec![Configured { name, has_kernel_name: false, identity, cache_at: None }];
        let local = self.rig.open(runtime, self.layout, &mut disks, &Choices::new()).await.unwrap();
        local.attach(request, || equip(self.settings, Policy::OnMiss), |_| ()).await.unwrap()
    }

    async fn live(&self, runtime: &Rc<Runtime>, request: AttachRequest) {
        let serve = async {
            let disk = self.attach(runtime, request).await;
            self.disk.replace(Some(disk.clone()));
            self.changed.notify();
            self.changed.wait_until(|| self.order.get().is_some()).await;
            self.disk.take();
            self.changed.wait_until(|| self.writes.get() == 0).await;
            disk.stop(|| false).await.unwrap();
        };
        let killed = self.changed.wait_until(|| self.order.get() == Some(false));
        tokio::select! { biased; () = killed => {}, () = serve => {} }
    }
}

pub struct Cluster {
    pub runtime: Rc<Runtime>,
    pub network: Rc<Network>,
    pub home: Rc<Host>,
    pub nodes: Vec<Rc<Host>>,
    pub disk_id: Cell<u64>,
    pub has_panicked: Cell<bool>,
    pub random: RefCell<Rng>,
}

impl Cluster {
    /// No daemon runs yet. Without a mode, the home has no cache.
    pub fn new(runtime: Rc<Runtime>, mode: Option<Mode>, traces: Traces, seed: u64) -> Rc<Self> {
        let (mut random, mut disk) =
            (Rng::with_seed(seed), new_disk(0, DISK_BYTES as usize, 512, seed));
        disk.traces = traces;
        let drives = vec![Drive::new(0, "simulated", disk)];
        let home = Host::new(HOME, drives, mode.unwrap_or(Mode::WriteThrough), &mut random);
        home.rig.has_cache.set(mode.is_some());
        let node = |address| Host::new(address, Vec::new(), Mode::WriteThrough, &mut random);
        let (nodes, network) = (["a:1", "b:1"].map(node).into(), Network::new(seed));
        let (disk_id, has_panicked, random) = (Cell::new(0), Cell::new(false), random.into());
        Rc::new(Self { runtime, network, home, nodes, disk_id, has_panicked, random })
    }

    /// A daemon that is killed leaves cycles of references, which would keep every device's bytes.
    pub fn free_memory(&self) {
        for medium in self.nodes.iter().chain([&self.home]).flat_map(|host| host.rig.media()) {
            medium.replace(Medium::new(Vec::new(), 512, 0, 0));
        }
        self.drive().checker.replace(Checker::new(0, 0));
    }

    pub fn drive(&self) -> &Rc<Drive> {
        &self.home.rig.drives[0]
    }

    fn site(&self, runtime: &Rc<Runtime>, hello: Hello, counters: Arc<Counters>) -> Rc<Site> {
        let (id, name, address) = (self.disk_id.get(), hello.disk.clone(), HOME.to_owned());
        let listing = Listing {
            name,
            id,
            size_bytes: DISK_BYTES,
            sector_bytes: 512,
            address,
            ..Listing::default()
        };
        let record = |(node, layer): (&Rc<Host>, Layer)| NodeRecord {
            address: node.address.clone(),
            layer,
            capacity: 1.try_into().unwrap(),
        };
        let (nodes, membership) =
            (self.nodes.iter().zip([Layer::A, Layer::B]), Membership::default());
        membership.set_view(View::new(nodes.map(record).collect(), vec![listing.clone()]));
        membership.lease_end_ns.store(u64::MAX, Relaxed);
        let (hello, dial) = (Hello { disk_id: id, ..hello }, self.network.dial(runtime));
        Site::new(runtime.clone(), membership.into(), counters, listing, hello, dial)
    }

    async fn request(self: &Rc<Self>, host: &Host, runtime: &Rc<Runtime>) -> AttachRequest {
        let request = self.home.rig.request(runtime, self.drive(), host.settings);
        let (counters, address) = (host.counters.borrow().clone(), host.address.clone());
        let peers = |part: Rc<dyn Part>, disk_id: Option<u64>| -> Vec<Rc<dyn Export>> {
            vec![Rc::new(Peers { cluster: self.clone(), address, part, disk_id })]
        };
        if host.address == HOME {
            runtime.sleep(LEASE_WAIT_NS).await;
            let (boot, run) = (host.rig.boot.get(), self.random.borrow_mut().u64(..));
            let exports = peers(Home::new(runtime.clone(), counters, boot, run), None);
            return AttachRequest { exports, ..request };
        }
        let hello = Hello { caller: host.address.clone(), ..hello(Role::Node) };
        let node = Node::new(self.site(runtime, hello, counters), Arc::default(), None);
        AttachRequest {
            identity: Identity::in_cluster(&request.name, self.disk_id.get()),
            device: node.device(),
            kind: DiskKind::RemoteCopy,
            exports: peers(node, Some(self.disk_id.get())),
            ..request
        }
    }

    pub fn start(self: &Rc<Self>, host: &Rc<Host>) {
        assert!(!host.is_running.replace(true));
        host.order.set(None);
        host.counters.take();
        let (this, host) = (self.clone(), host.clone());
        self.runtime.spawn(async move {
            let (cluster, own) = (this.clone(), host.clone());
            let life = |runtime: Rc<Runtime>| async move {
                own.live(&runtime, cluster.request(&own, &runtime).await).await
            };
            let ended = this.runtime.scoped(life).await;
            this.has_panicked.update(|was| was || ended.is_none());
            this.network.listeners.borrow_mut().remove(&host.address);
            host.disk.take();
            host.is_running.set(false);
            host.changed.notify();
        });
    }

    pub async fn start_all(self: &Rc<Self>) {
        for host in [&self.home].into_iter().chain(&self.nodes) {
            self.start(host);
            host.until_served().await;
        }
    }

    /// A client of a new gateway, which ends with the scope of `runtime`.
    pub fn gateway(&self, runtime: &Rc<Runtime>) -> Client {
        let seed = self.random.borrow_mut().u64(..);
        let hello = Hello { caller: seed.to_string(), ..hello(Role::Gateway) };
        let gateway = Gateway::new(self.site(runtime, hello, Arc::default()), true, false, seed);
        let volume = volume_over(runtime, gateway.device());
        volume.apply(Settings { mode: Mode::PassThrough, ram_bytes: 0, ..SETTINGS });
        gateway.start(&volume);
        Client::new(&self.home.rig, &volume)
    }
}
