//! A cache and its disks, which outlive any number of daemons.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io;
use std::rc::Rc;
use std::sync::Arc;

use futures_util::future::{LocalBoxFuture, join_all};

use super::checker::{SECTOR, fill};
use crate::device::simulated::{Medium, SimulatedDevice};
use crate::engine::flash::attach::{AttachError, FlashSetup};
use crate::engine::flash::{Testimony, Witness};
use crate::engine::format::catalog::Catalog;
use crate::engine::format::layout::Layout;
use crate::engine::format::pool::Pool;
use crate::engine::format::superblock;
use crate::engine::format::superblock::Contents;
use crate::engine::health::Health;
use crate::engine::settings::Settings;
use crate::engine::stats::Stats;
use crate::engine::volume::{Volume, VolumeSetup};
use crate::model::hash::mix;
use crate::policy::plan::{Plan, Policy};
use crate::runtime::executor::Runtime;
use crate::units::MILLISECOND_NS;

pub const CACHE_LATENCY_NS: u64 = MILLISECOND_NS / 5;
pub const DISK_LATENCY_NS: u64 = 5 * MILLISECOND_NS;

type Testimonies = Rc<RefCell<BTreeMap<u64, Testimony>>>;

struct SlowWitness(Testimonies, Rc<Runtime>);

impl Witness for SlowWitness {
    fn record(&self, log_id: u64, testimony: Testimony) -> LocalBoxFuture<'static, io::Result<()>> {
        let (testimonies, runtime) = (self.0.clone(), self.1.clone());
        Box::pin(async move {
            runtime.sleep(DISK_LATENCY_NS).await;
            let mut testimonies = testimonies.borrow_mut();
            let known = testimonies.entry(log_id).or_insert(testimony);
            *known = if *known == Testimony::Obsolete { *known } else { testimony };
            Ok(())
        })
    }
}

#[derive(Debug)]
pub enum StartError {
    /// A device failed. The next start may work.
    Device,
    /// The operator would have to decide.
    Refused(String),
}

impl From<io::Error> for StartError {
    fn from(_: io::Error) -> Self {
        Self::Device
    }
}

/// A disk whose every sector holds the value 1.
pub fn new_disk(salt: u64, size_bytes: usize, sector_bytes: u64, seed: u64) -> Medium {
    let mut contents: Vec<u8> = vec![0; size_bytes];
    (0..).zip(contents.chunks_mut(SECTOR)).for_each(|(sector, data)| fill(data, salt, sector, 1));
    Medium::new(contents, sector_bytes, DISK_LATENCY_NS, seed)
}

pub struct Rig {
    pub cache: Rc<RefCell<Medium>>,
    pub disks: Vec<Rc<RefCell<Medium>>>,
    /// The counters and the health of each disk's latest start.
    pub stats: RefCell<Vec<(Arc<Stats>, Arc<Health>)>>,
    testimonies: Testimonies,
}

impl Rig {
    pub fn new(cache: Medium, disks: Vec<Medium>) -> Self {
        let share = |medium: Medium| Rc::new(RefCell::new(medium));
        let (stats, testimonies) = Default::default();
        Self {
            cache: share(cache),
            disks: disks.into_iter().map(share).collect(),
            stats,
            testimonies,
        }
    }

    pub fn media(&self) -> impl Iterator<Item = &Rc<RefCell<Medium>>> {
        [&self.cache].into_iter().chain(&self.disks)
    }

    pub fn cache_device(&self, runtime: &Rc<Runtime>) -> SimulatedDevice {
        SimulatedDevice { medium: self.cache.clone(), runtime: runtime.clone() }
    }

    /// Does what the daemon does at its start. `layout` is for a cache that has yet to be made,
    /// and its id must be new each time.
    pub async fn start(
        &self,
        runtime: &Rc<Runtime>,
        layout: Layout,
        settings: Settings,
        policy: Policy,
    ) -> Result<Vec<Rc<Volume>>, StartError> {
        let (device, seed) = (Rc::new(self.cache_device(runtime)), layout.cache_id);
        *self.stats.borrow_mut() = self.disks.iter().map(|_| Default::default()).collect();
        let layout = match superblock::identify(&*device).await? {
            Contents::Cache(found) if found.size_bytes <= layout.size_bytes => found,
            Contents::Unfinished | Contents::NoCache => {
                superblock::format(&*device, &layout).await.map(|()| layout)?
            }
            other => return Err(StartError::Refused(format!("{other:?}"))),
        };
        let mut catalog = Catalog::read(&*device, layout).await?;
        if catalog.unreadable_records > 0 || catalog.entries.len() < self.disks.len() {
            return Err(StartError::Refused("a record is damaged".to_owned()));
        }
        catalog.record_damage(&*device).await?;
        let pool = Arc::new(Pool::new(catalog.free_segments()));
        let attach = (self.disks.iter().zip(catalog.entries).enumerate()).map(
            |(nth, (disk, catalog_entry))| {
                let flash = FlashSetup {
                    device: device.clone(),
                    layout,
                    pool: pool.clone(),
                    witness: Rc::new(SlowWitness(self.testimonies.clone(), runtime.clone())),
                    testimony: self.testimonies.borrow().get(&catalog_entry.record.log_id).copied(),
                    catalog_entry,
                    identity: format!("simulated:{nth}"),
                    choice: None,
                    new_log_id: mix(seed ^ mix(nth as u64)),
                };
                let (stats, health) = self.stats.borrow()[nth].clone();
                Volume::attach(VolumeSetup {
                    name: format!("disk{nth}"),
                    runtime: runtime.clone(),
                    disk: Rc::new(SimulatedDevice {
                        medium: disk.clone(),
                        runtime: runtime.clone(),
                    }),
                    flash: Some(flash),
                    settings,
                    plan: Arc::new(Plan::fixed(policy)),
                    stats,
                    health,
                    sink: Box::new(|_| {}),
                })
            },
        );
        let explain = |error: AttachError| match error {
            AttachError::Doubtful { reason, .. } => StartError::Refused(reason),
            _ => StartError::Device,
        };
        join_all(attach).await.into_iter().map(|attached| attached.map_err(explain)).collect()
    }
}
