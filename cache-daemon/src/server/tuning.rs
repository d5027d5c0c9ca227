//! The models' thread. Workers send it their accesses in batches, and get new assignments back.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io;
use std::rc::Rc;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::heap::Trimmer;
use super::mailbox::{Command, Mailbox};
use crate::engine::settings::Settings;
use crate::engine::stats::Stats;
use crate::engine::volume::AccessSink;
use crate::host::process::give_way_to_requests;
use crate::model::access::Access;
use crate::model::service::DiskSpeed;
use crate::model::usage::Usage;
use crate::policy::endurance::Endurance;
use crate::policy::planner::{Assignment, DiskId, Planner, PlannerConfig};
use crate::runtime::event::Event;
use crate::runtime::executor::Runtime;
use crate::runtime::locked;
use crate::units::MILLISECOND_NS;

const BATCH_ACCESSES: usize = 512;
const BATCH_NS: u64 = 20 * MILLISECOND_NS;
/// When the models fall this far behind, they miss accesses. A request never waits for them.
const QUEUED_BATCHES: usize = 256;

/// After traffic has paused for this long, freed memory is given back.
const PAUSE: Duration = Duration::from_secs(1);

/// What a worker was last told.
pub struct Subscriber {
    pub mailbox: Arc<Mailbox>,
    pub settings: Settings,
    pub assignment: Assignment,
    pub stats: Arc<Stats>,
    /// What the operator has set, which no measurement replaces.
    pub given_speed: DiskSpeed,
    pub usage: Usage,
}

impl Subscriber {
    pub fn send(&self) {
        let settings = self.settings.with_share(&self.assignment);
        self.mailbox.send(Command::Apply(settings, self.assignment.plan.clone()));
    }
}

pub struct Models {
    pub planner: Planner,
    pub subscribers: BTreeMap<DiskId, Subscriber>,
    endurance: Arc<Endurance>,
}

impl Models {
    fn observe(&mut self, id: DiskId, batch: &[Access]) {
        if let Some(Subscriber { stats, given_speed, usage, .. }) = self.subscribers.get_mut(&id) {
            batch.iter().for_each(|access| usage.observe(access));
            self.planner.set_speed(id, given_speed.or(stats.disk_speed().if_hard_disk()));
            self.planner.set_indexable_bytes(id, stats.indexable_bytes());
            let scarcity = self.endurance.scarcity(batch.last().map_or(0, |it| it.time_ns));
            self.planner.set_supply(id, scarcity, stats.spare_bytes.get());
        }
        batch.iter().for_each(|access| self.planner.observe(id, access));
    }

    /// Call once a disk is served.
    pub fn inherit(&mut self, now_ns: u64) {
        let stats = |id: DiskId| self.subscribers.get(&id).map(|it| &it.stats);
        self.planner.inherit(now_ns, |id| {
            stats(id).map_or(0, |it| it.cached_bytes.get() + it.unloaded_bytes.get())
        });
    }

    fn held_bytes(&self) -> Vec<u64> {
        self.subscribers
            .values()
            .map(|it| it.stats.ram_bytes.get() + it.stats.index_bytes.get())
            .collect()
    }
}

pub struct Tuning {
    models: Arc<Mutex<Models>>,
    batches: SyncSender<(DiskId, Vec<Access>)>,
}

fn change<T>(models: &Mutex<Models>, edit: impl FnOnce(&mut Models) -> T) -> T {
    let mut models = locked(models);
    let result = edit(&mut models);
    for (id, assignment) in models.planner.take_changes() {
        if let Some(subscriber) = models.subscribers.get_mut(&id) {
            subscriber.assignment = assignment;
            subscriber.send();
        }
    }
    result
}

impl Tuning {
    pub fn start(config: PlannerConfig, endurance: Arc<Endurance>) -> io::Result<Self> {
        let models =
            Models { planner: Planner::new(config), subscribers: BTreeMap::new(), endurance };
        let models = Arc::new(Mutex::new(models));
        let (batches, queue) = sync_channel::<(DiskId, Vec<Access>)>(QUEUED_BATCHES);
        let shared = models.clone();
        std::thread::Builder::new().name("models".to_owned()).spawn(move || {
            give_way_to_requests();
            let mut trimmer = Trimmer::new();
            while let Ok(first) = queue.recv() {
                let rest = std::iter::from_fn(|| queue.recv_timeout(PAUSE).ok());
                for (id, batch) in [first].into_iter().chain(rest) {
                    change(&shared, |models| models.observe(id, &batch));
                    trimmer.trim_if_due(|| locked(&shared).held_bytes());
                }
                trimmer.trim();
            }
        })?;
        Ok(Self { models, batches })
    }

    /// Looks at or changes the models, and tells the workers what follows from it.
    pub fn with<T>(&self, edit: impl FnOnce(&mut Models) -> T) -> T {
        change(&self.models, edit)
    }

    pub fn feed(&self, id: DiskId) -> Feed {
        Feed { id, batches: self.batches.clone() }
    }
}

/// A worker's end of the queue.
pub struct Feed {
    id: DiskId,
    batches: SyncSender<(DiskId, Vec<Access>)>,
}

impl Feed {
    pub fn into_sink(self, runtime: &Rc<Runtime>, stats: Arc<Stats>) -> AccessSink {
        let pending: Rc<(RefCell<Vec<Access>>, Event)> = Rc::default();
        let send = Rc::new(move |batch: &mut Vec<Access>| {
            let batch = std::mem::replace(batch, Vec::with_capacity(BATCH_ACCESSES));
            let count = batch.len() as u64;
            if self.batches.try_send((self.id, batch)).is_err() {
                stats.unmodelled_requests.add(count);
            }
        });
        let (clock, timed, send_late) = (runtime.clone(), pending.clone(), send.clone());
        runtime.spawn(async move {
            loop {
                timed.1.wait_until(|| !timed.0.borrow().is_empty()).await;
                clock.sleep(BATCH_NS).await;
                send_late(&mut timed.0.borrow_mut());
            }
        });
        Box::new(move |access: &Access| {
            let mut batch = pending.0.borrow_mut();
            batch.push(*access);
            match batch.len() {
                1 => pending.1.notify(),
                BATCH_ACCESSES => send(&mut batch),
                _ => {}
            }
        })
    }
}
