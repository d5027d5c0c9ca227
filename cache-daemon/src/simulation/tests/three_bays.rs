//! A daemon with one disk and three SSDs, for the tests of mirrors.

use std::cell::RefCell;
use std::rc::Rc;

use anyhow::Result;

use super::Host;
use crate::device::simulated::Medium;
use crate::engine::format::extent::Extent;
use crate::engine::format::layout::Layout;
use crate::engine::settings::{Mode, Settings};
use crate::lifecycle::Local;
use crate::lifecycle::decision::DirtyChoice;
use crate::lifecycle::export::Step;
use crate::lifecycle::hardware::request::CacheRequest;
use crate::lifecycle::hardware::work::Owner;
use crate::lifecycle::identity::Configured;
use crate::lifecycle::orders::Order;
use crate::lifecycle::request::AttachRequest;
use crate::policy::plan::Policy;
use crate::runtime::virtual_time::VirtualExecutor;
use crate::simulation::bays::{index_of, path_of};
use crate::simulation::clients::Client;
use crate::simulation::rig::{CACHE_LATENCY_NS, Disk, equip};
use crate::units::{KIB, MIB, SECOND_NS};

pub struct Daemon {
    pub local: Rc<Local<()>>,
    pub disk: Disk,
    pub client: Client,
    pub settings: Settings,
}

impl Owner for Daemon {
    fn order_all(&self, order: Order) -> Step<'_, Result<()>> {
        Box::pin(self.disk.obey(order))
    }

    fn share_out(&self) {
        let quota_segments = self.local.shared.cache().map_or(0, |it| it.available_segments());
        self.disk.apply(Settings { quota_segments, ..self.settings });
    }

    fn check_memory(&self, _: &Layout, _: &Extent) -> Result<()> {
        Ok(())
    }
}

impl Daemon {
    pub async fn change(&self, request: CacheRequest) -> Result<()> {
        self.local.change_cache(self, request, &|| false).await
    }

    pub async fn sleep(&self, seconds: u64) {
        self.client.volume.runtime().sleep(seconds * SECOND_NS).await;
    }

    /// Leaves 512 KiB of dirty data, which is not cleaned.
    pub async fn hold_dirty_data(&self) {
        self.disk.apply(Settings { drain_bytes_per_second: Some(1), ..self.settings });
        self.client.write(0..512 * KIB, true).await.unwrap();
        self.sleep(1).await;
    }

    /// The bays of the members that have every write.
    pub fn current(&self) -> Vec<usize> {
        let members = self.local.shared.cache().unwrap().roster.current();
        members.iter().map(|member| index_of(&member.path)).collect()
    }

    /// Reads the disk's start, and returns how much of that came from the disk.
    pub async fn missed_bytes(&self, length_bytes: u64) -> u64 {
        let (client, stats) = (&self.client, self.disk.volume.stats());
        let before = stats.from_disk_bytes.get();
        for start in (0..length_bytes).step_by(64 << 10) {
            client.read(start..start + 64 * KIB).await.unwrap();
        }
        stats.from_disk_bytes.get() - before
    }
}

/// A cache of 8 MiB in the first of three bays, each of 24 MiB.
pub fn host(seed: u64) -> Host {
    let mut host = Host::new(24 * MIB, 12 * MIB, seed);
    let ssd = |sector_bytes| Medium::new(vec![0; 24 << 20], sector_bytes, CACHE_LATENCY_NS, seed);
    let rig = Rc::get_mut(&mut host.rig).unwrap();
    rig.more_caches = [4096, 512].map(|it| Rc::new(RefCell::new(ssd(it)))).into();
    rig.rules.io_timeout_ns = 30 * SECOND_NS;
    rig.wanted.get_mut().size_bytes = Some(8 * MIB);
    Host { layout: Layout::new(7, 8 * MIB).unwrap(), ..host }
}

/// Serves in write-back mode from these bays, and then loses power.
pub fn serve<T: 'static>(
    host: &Host,
    bays: &[usize],
    choice: Option<DirtyChoice>,
    work: impl AsyncFnOnce(&Daemon) -> T + 'static,
) -> Result<T, String> {
    let mut executor = VirtualExecutor::default();
    let (rig, runtime, settings) =
        (host.rig.clone(), executor.runtime(), host.settings(Mode::WriteBack));
    let layout = Layout { cache_id: 7 + rig.boot.get(), ..host.layout };
    rig.wanted.borrow_mut().paths = bays.iter().map(|&bay| path_of(bay)).collect();
    rig.keeps_doubtful_data.set(choice == Some(DirtyChoice::Keep));
    let life = async move {
        let request = AttachRequest { choice, ..rig.request(&runtime, &rig.drives[0], settings) };
        let (name, identity) = (request.name.clone(), Some(request.identity.clone()));
        let choices = choice.map(|it| (name.clone(), it)).into_iter().collect();
        let mut disks = vec![Configured { name, has_kernel_name: false, identity, cache_at: None }];
        let local = rig.open(&runtime, layout, &mut disks, &choices).await?;
        let disk = local.attach(request, || equip(settings, Policy::OnMiss), |_| ()).await?;
        let client = Client { is_strict: true, ..Client::new(&rig, &disk.volume) };
        let daemon = Rc::new(Daemon { local, disk, client, settings });
        daemon.share_out();
        let keeper = daemon.clone();
        runtime.spawn(async move { keeper.local.keep_cache(&*keeper, || {}).await });
        anyhow::Ok(work(&daemon).await)
    };
    let served = executor.run(life).unwrap().map_err(|error| format!("{error:#}"));
    host.cut_power();
    host.rig.caches().for_each(|ssd| ssd.borrow_mut().is_dead = false);
    served
}

pub fn ssd(daemon: &Daemon, bay: usize) -> std::cell::RefMut<'_, Medium> {
    daemon.client.rig.caches().nth(bay).unwrap().borrow_mut()
}

pub fn image(host: &Host, bay: usize) -> Vec<u8> {
    host.rig.caches().nth(bay).unwrap().borrow().visible.clone()
}

pub async fn read_all(it: &Daemon) {
    it.missed_bytes(MIB).await;
}
