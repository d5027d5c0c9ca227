//! The models' thread. Workers send it their accesses in batches, and get new assignments back.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io;
use std::rc::Rc;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::sync::{Arc, Mutex};

use super::mailbox::{Command, Mailbox};
use crate::engine::settings::Settings;
use crate::engine::stats::Stats;
use crate::engine::volume::AccessSink;
use crate::host::process::{give_way_to_requests, return_freed_memory};
use crate::model::access::Access;
use crate::model::service::DiskSpeed;
use crate::policy::planner::{Assignment, DiskId, Planner, PlannerConfig};
use crate::runtime::event::Event;
use crate::runtime::executor::Runtime;
use crate::runtime::locked;
use crate::units::{MIB, MILLISECOND_NS};

const BATCH_ACCESSES: usize = 512;
const BATCH_NS: u64 = 20 * MILLISECOND_NS;
/// When the models fall this far behind, they miss accesses. A request never waits for them.
const QUEUED_BATCHES: usize = 256;

/// Once the disks' tiers and indexes have shrunk by this much, the kernel gets it back.
const FREED_BYTES: u64 = 4 * MIB;

/// What a worker was last told.
pub struct Subscriber {
    pub mailbox: Arc<Mailbox>,
    pub settings: Settings,
    pub assignment: Assignment,
    pub stats: Arc<Stats>,
    /// What the operator has set, which no measurement replaces.
    pub given_speed: DiskSpeed,
    /// The most that its tier and index have held since memory was last given back.
    pub peak_bytes: u64,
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
}

impl Models {
    fn take_freed_memory(&mut self) -> bool {
        let held_bytes = |it: &Subscriber| it.stats.ram_bytes.get() + it.stats.index_bytes.get();
        let freed =
            self.subscribers.values().map(|it| it.peak_bytes.saturating_sub(held_bytes(it)));
        let is_much = freed.sum::<u64>() >= FREED_BYTES;
        for subscriber in self.subscribers.values_mut() {
            subscriber.peak_bytes =
                held_bytes(subscriber).max(if is_much { 0 } else { subscriber.peak_bytes });
        }
        is_much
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
    pub fn start(config: PlannerConfig) -> io::Result<Self> {
        let models = Models { planner: Planner::new(config), subscribers: BTreeMap::new() };
        let models = Arc::new(Mutex::new(models));
        let (batches, queue) = sync_channel::<(DiskId, Vec<Access>)>(QUEUED_BATCHES);
        let shared = models.clone();
        std::thread::Builder::new().name("models".to_owned()).spawn(move || {
            give_way_to_requests();
            for (id, batch) in queue {
                let has_freed = change(&shared, |it| {
                    if let Some(Subscriber { stats, given_speed, .. }) = it.subscribers.get(&id) {
                        it.planner.set_speed(id, given_speed.or(stats.disk_speed().if_hard_disk()));
                        it.planner.set_indexable_bytes(id, stats.indexable_bytes());
                    }
                    batch.iter().for_each(|access| it.planner.observe(id, access));
                    it.take_freed_memory()
                });
                if has_freed {
                    return_freed_memory();
                }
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
