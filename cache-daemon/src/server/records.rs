//! Keeps each disk's history up to date, and asks the models and the workers for the rest of its story.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, sync_channel};
use std::time::{Duration, Instant};

use tokio::task::spawn_blocking;

use super::daemon::{Daemon, Served};
use super::mailbox::Command;
use super::tuning::Models;
use crate::model::category::Category;
use crate::model::usage::{Gain, Heat};
use crate::runtime::ring::MonotonicClock;
use crate::runtime::{Clock, locked};
use crate::telemetry::benefit::{Benefit, OwnerGain, Prospect, WINDOWS};
use crate::telemetry::report::html::DiskMap;

const SIZE_FACTORS: [f64; 5] = [0.25, 0.5, 1.0, 2.0, 4.0];
/// It bounds the metrics' labels.
const MAX_OWNERS: usize = 8;
/// A worker that is stuck leaves its disk without a map.
const MAP_PATIENCE: Duration = Duration::from_secs(1);

impl Served {
    pub fn benefit(&self, models: &Models) -> Benefit {
        let (mut history, cost) =
            (locked(&self.history), models.planner.cost(self.id).unwrap_or_default());
        history.update(&self.stats, &cost, MonotonicClock.now_ns());
        history.benefit()
    }

    pub fn owner_gains(&self, models: &Models) -> Vec<OwnerGain> {
        let cost = models.planner.cost(self.id).unwrap_or_default();
        let gains = models.subscribers.get(&self.id).into_iter().flat_map(|it| &it.usage.gains);
        let mut gains: Vec<(&Category, &Gain)> = gains.filter(|it| it.1.hits > 0).collect();
        gains.sort_by(|one, other| {
            other.1.spared.seconds(&cost).total_cmp(&one.1.spared.seconds(&cost))
        });
        let owners = locked(&self.pins.owners);
        let describe = |&(category, &Gain { reads, hits, spared }): &(&Category, &Gain)| {
            let name =
                owners.name(category.owner).map_or_else(|| category.name(None), str::to_owned);
            OwnerGain { name, reads, hits, saved_disk_seconds: spared.seconds(&cost) }
        };
        gains.iter().take(MAX_OWNERS).map(describe).collect()
    }

    fn sizes(&self) -> [u64; 5] {
        let present_bytes = Some(self.stats.quota_bytes.get()).filter(|&it| it > 0);
        let present_bytes = present_bytes.unwrap_or(self.stats.ram_quota_bytes.get());
        SIZE_FACTORS.map(|factor| (present_bytes as f64 * factor) as u64)
    }

    fn prospects_from(&self, cost_shares: [f64; 5]) -> Vec<Prospect> {
        let each = SIZE_FACTORS.into_iter().zip(self.sizes()).zip(cost_shares);
        let prospect = |((size_factor, cache_bytes), share): ((f64, u64), f64)| Prospect {
            size_factor,
            cache_bytes,
            saved_share: if share.is_finite() { 1.0 - share } else { 0.0 },
        };
        each.map(prospect).collect()
    }

    /// Until the tuner has spoken, and without one, they are those of an LRU cache.
    pub fn prospects(&self, models: &Models) -> Vec<Prospect> {
        if let Some((_, prospects)) = &*locked(&self.prospects) {
            return prospects.clone();
        }
        let curve = models
            .planner
            .curve(self.id)
            .filter(|it| it.block_accesses() > 0.0 && self.sizes()[0] > 0);
        curve.map_or(Vec::new(), |curve| {
            self.prospects_from(self.sizes().map(|it| curve.miss_ratio(it)))
        })
    }

    fn ask_tuner(&self, models: &Models) {
        let tuner = models.planner.tuner(self.id).filter(|it| it.explanation().trainings > 0);
        let mut known = locked(&self.prospects);
        *known = tuner.filter(|_| self.stats.quota_bytes.is_set()).map(|tuner| {
            let occasion = (tuner.explanation().trainings, self.stats.quota_bytes.get());
            let kept = known.take().filter(|it| it.0 == occasion);
            kept.unwrap_or_else(|| (occasion, self.prospects_from(tuner.cost_shares(self.sizes()))))
        });
    }
}

impl Daemon {
    pub async fn keep_records(self: Arc<Self>) {
        let step_ns = WINDOWS[0].step_ns;
        loop {
            tokio::time::sleep(Duration::from_nanos(step_ns - MonotonicClock.now_ns() % step_ns))
                .await;
            if let Some(file) = &self.file {
                file.look().await;
            }
            let this = self.clone();
            let _ = spawn_blocking(move || this.all_served().iter().for_each(|it| this.record(it)))
                .await;
        }
    }

    fn record(&self, disk: &Served) {
        self.tuning.with(|models| {
            disk.benefit(models);
            disk.ask_tuner(models);
        });
        if disk.stats.disk_work.lags.is_set() || disk.stats.uncached_work.lags.is_set() {
            disk.mailbox.send(Command::CountWrites);
        }
    }

    /// It blocks.
    pub(super) fn maps_of(&self, names: &[&str]) -> Vec<DiskMap> {
        let ask = |name: &&str| {
            let disk = self.lifecycle.disks.handle(name).ok()?;
            let size_bytes = disk.export_now().size_bytes;
            let heat = self
                .tuning
                .with(|it| Some(it.subscribers.get(&disk.id)?.usage.heat(size_bytes)))?;
            let (answer, answered) = sync_channel::<Vec<u64>>(1);
            disk.mailbox.send(Command::Map(heat.cell_bytes, answer));
            Some((name.to_string(), heat, answered))
        };
        let (asked, deadline): (Vec<_>, _) =
            (names.iter().filter_map(ask).collect(), Instant::now() + MAP_PATIENCE);
        let finish = |(name, Heat { cell_bytes, requests }, answered): (
            String,
            Heat,
            Receiver<Vec<u64>>,
        )| {
            let cached_bytes =
                answered.recv_timeout(deadline.saturating_duration_since(Instant::now())).ok()?;
            let shares = cached_bytes.into_iter().map(|bytes| bytes as f32 / cell_bytes as f32);
            Some(DiskMap { name, cell_bytes, cells: requests.into_iter().zip(shares).collect() })
        };
        asked.into_iter().filter_map(finish).collect()
    }
}
