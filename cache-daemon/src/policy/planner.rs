//! Learns every disk's workload, and gives each its plan and its share of the cache.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::endurance::Scarcity;
use super::explanation::Explanation;
use super::plan::{Plan, Policy};
use super::ram::{RamPolicy, Shadow, SizeFilter};
use super::split::ram::{self, RamShare};
use super::split::{self, Demand, Share, Split};
use super::tuner::{Tuner, TunerConfig};
use crate::model::access::{Access, Op};
use crate::model::cost::CostModel;
use crate::model::curve::{Curve, CurveConfig};
use crate::model::retention::Writes;
use crate::model::service::DiskSpeed;
use crate::model::workload::Workload;
use crate::units::{BLOCK_BYTES, MIB, SECOND_NS};

pub type DiskId = u64;

/// Quotas take a step after this time or traffic of this share of the cache, and so many requests.
const STEP_NS: u64 = 30 * SECOND_NS;
const STEP_TRAFFIC_DIVISOR: u64 = 8;
const STEP_REQUESTS: u64 = 512;
/// A step looks at every disk, so it waits for its requests once for each so many disks.
const STEP_DISKS: usize = 32;

/// The shares of RAM take one after this time and so many reads.
const RAM_STEP_NS: u64 = SECOND_NS;
const RAM_STEP_READS: u64 = 64;
/// A change of less than this part of a share is not worth the tier's work.
const RAM_SLACK_DIVISOR: u64 = 64;
/// What one disk's models take, with few disks and with many.
const DISK_MODEL_BYTES: std::ops::Range<u64> = MIB..12 * MIB;
/// Beyond that, the tuners get a byte for so many blocks of flash, and at most this part of the index's RAM.
const BLOCKS_PER_HISTORY_BYTE: u64 = 4;
const HISTORY_DIVISOR: u64 = 32;

/// What the models of so many disks take, beside what grows with the flash.
pub fn model_bytes(disks: u64) -> u64 {
    disks * (2 * DISK_MODEL_BYTES.end / disks.max(2)).max(DISK_MODEL_BYTES.start)
}

/// The value of `--admission`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum AdmissionRule {
    #[default]
    Auto,
    Fixed(Policy),
}

impl std::str::FromStr for AdmissionRule {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let unknown = || {
            format!(
                "'{name}' is not an admission policy; use auto, never, on-second-miss, on-miss, \
                 on-write, or one of the last three after prefetch-"
            )
        };
        match name {
            "auto" => Ok(Self::Auto),
            _ => Policy::from_name(name).map(Self::Fixed).ok_or_else(unknown),
        }
    }
}

impl std::fmt::Display for AdmissionRule {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self {
            Self::Auto => out.pad("auto"),
            Self::Fixed(policy) => out.pad(policy.name()),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct PlannerConfig {
    /// Zero without flash.
    pub segments: u32,
    pub segment_bytes: u64,
    pub ram_bytes: u64,
    /// For all indexes, and the histories that grow with the flash.
    pub index_bytes: u64,
    pub cost: CostModel,
    pub ram_policy: RamPolicy,
    pub split: Split,
    /// Whether anyone will ask for the curves.
    pub reports_curves: bool,
}

impl PlannerConfig {
    fn flash_bytes(&self) -> u64 {
        u64::from(self.segments) * self.segment_bytes
    }
}

/// What one disk's worker is to apply.
#[derive(Clone, Debug, PartialEq)]
pub struct Assignment {
    pub plan: Arc<Plan>,
    /// The plan is learnt, and not given.
    pub is_tuned: bool,
    pub quota_segments: u32,
    pub index_bytes: u64,
    pub ram_bytes: u64,
    pub ram_policy: RamPolicy,
    pub ram_filter: SizeFilter,
}

struct DiskModel {
    assignment: Assignment,
    /// The worker has yet to get the assignment.
    is_new: bool,
    writes: Writes,
    speed: DiskSpeed,
    tuner: Option<Tuner>,
    workload: Option<Workload>,
    shadow: Option<Shadow>,
    share: Share,
    /// Only while there is something to divide.
    demand: Option<Demand>,
    ram_share: Option<RamShare>,
    uses_ram: bool,
    /// The flash that its index has RAM for.
    indexable_bytes: u64,
}

/// The traffic since the quotas' last step.
#[derive(Default)]
struct SinceStep {
    start_ns: Option<u64>,
    requests: u64,
    bytes: u64,
}

pub struct Planner {
    config: PlannerConfig,
    disks: BTreeMap<DiskId, DiskModel>,
    since_step: SinceStep,
    since_ram_step: SinceStep,
    has_news: bool,
}

impl Planner {
    pub fn new(config: PlannerConfig) -> Self {
        Self {
            config,
            disks: BTreeMap::new(),
            since_step: SinceStep::default(),
            since_ram_step: SinceStep::default(),
            has_news: false,
        }
    }

    pub fn config(&self) -> PlannerConfig {
        self.config
    }

    /// For a change of RAM, of costs, or of the segments that absent disks leave to the others.
    pub fn reconfigure(&mut self, config: PlannerConfig) {
        if config.ram_bytes != self.config.ram_bytes {
            self.disks.values_mut().for_each(|disk| disk.ram_share = None);
        }
        self.config = config;
        self.split();
    }

    /// Returns the disk's first assignment.
    pub fn add_disk(&mut self, id: DiskId, rule: AdmissionRule) -> Assignment {
        let horizon_bytes = 8 * self.config.flash_bytes().max(self.config.ram_bytes);
        let workload = || Workload::new(CurveConfig { horizon_bytes, ..CurveConfig::LIVE });
        let plan = Arc::new(Plan::initial());
        let disk = DiskModel {
            assignment: Assignment {
                plan,
                is_tuned: false,
                quota_segments: 0,
                index_bytes: 0,
                ram_bytes: 0,
                ram_policy: self.config.ram_policy,
                ram_filter: SizeFilter::OPEN,
            },
            is_new: true,
            writes: Writes::default(),
            speed: DiskSpeed::default(),
            tuner: None,
            workload: self.config.reports_curves.then(workload),
            shadow: (self.config.ram_policy == RamPolicy::Sacache).then(Shadow::default),
            share: Share::default(),
            demand: None,
            ram_share: None,
            uses_ram: true,
            indexable_bytes: u64::MAX,
        };
        self.disks.insert(id, disk);
        self.split();
        self.set_rule(id, rule);
        self.disks[&id].assignment.clone()
    }

    pub fn remove_disk(&mut self, id: DiskId) {
        self.disks.remove(&id);
        self.split();
    }

    pub fn set_rule(&mut self, id: DiskId, rule: AdmissionRule) {
        let (config, Some(disk)) = (self.config, self.disks.get_mut(&id)) else { return };
        disk.assignment.is_tuned = rule == AdmissionRule::Auto;
        disk.assignment.plan = match rule {
            AdmissionRule::Auto if config.segments > 0 => {
                let tuner = disk.tuner.get_or_insert_with(|| {
                    let Assignment { quota_segments, ram_bytes, .. } = disk.assignment;
                    let flash_bytes = u64::from(quota_segments) * config.segment_bytes;
                    Tuner::new(TunerConfig {
                        flash_bytes,
                        ram_bytes,
                        cost: disk.speed.apply_to(config.cost),
                    })
                });
                tuner.set_writes(disk.writes);
                tuner.plan().clone()
            }
            AdmissionRule::Auto => Arc::new(Plan::fixed(Policy::Never)),
            AdmissionRule::Fixed(policy) => {
                disk.tuner = None;
                Arc::new(Plan::fixed(policy))
            }
        };
        self.assign_shares();
    }

    /// Call when a disk is added, and when its mode changes.
    pub fn set_writes(&mut self, id: DiskId, writes: Writes) {
        let Some(disk) = self.disks.get_mut(&id) else { return };
        disk.writes = writes;
        if let Some(tuner) = &mut disk.tuner {
            tuner.set_writes(writes);
        }
    }

    /// In pass-through mode it does not.
    pub fn set_uses_ram(&mut self, id: DiskId, uses_ram: bool) {
        self.disks.get_mut(&id).into_iter().for_each(|disk| disk.uses_ram = uses_ram);
    }

    /// Keeps a disk's quota within these sizes, as far as the other disks' minimums allow.
    pub fn set_bounds(&mut self, id: DiskId, least_bytes: Option<u64>, most_bytes: Option<u64>) {
        let Some(disk) = self.disks.get_mut(&id) else { return };
        let segment_bytes = self.config.segment_bytes.max(1);
        let narrow = |segments: u64| u32::try_from(segments).unwrap_or(u32::MAX);
        disk.share.least = narrow(least_bytes.unwrap_or(0).div_ceil(segment_bytes));
        disk.share.most = narrow(most_bytes.unwrap_or(u64::MAX) / segment_bytes);
        self.split();
    }

    /// Divides the cache anew, after a change of disks or settings.
    fn split(&mut self) {
        let config = self.config;
        let divides = config.split == Split::Auto && config.segments > 0 && self.disks.len() > 1;
        let divides_ram =
            config.split == Split::Auto && config.ram_bytes > 0 && self.disks.len() > 1;
        for disk in self.disks.values_mut() {
            let kept = disk.ram_share.take();
            disk.ram_share = divides_ram.then(|| {
                kept.unwrap_or_else(|| RamShare::new(config.ram_bytes, disk.assignment.ram_bytes))
            });
            let kept = disk.demand.take();
            disk.demand =
                divides.then(|| kept.unwrap_or_else(|| Demand::new(config.flash_bytes())));
        }
        let mut shares: Vec<&mut Share> =
            self.disks.values_mut().map(|disk| &mut disk.share).collect();
        split::refit(&mut shares, config.segments, config.split);
        ram::refit(&mut self.ram_shares(), config.ram_bytes);
        self.assign_shares();
    }

    fn disk_groups(&self) -> u64 {
        (self.disks.len() / STEP_DISKS).max(1) as u64
    }

    fn step_if_due(&mut self, access: &Access) {
        let (config, groups, since) = (self.config, self.disk_groups(), &mut self.since_step);
        since.requests += 1;
        since.bytes = since.bytes.saturating_add(access.length_bytes);
        let elapsed_ns =
            access.time_ns.saturating_sub(*since.start_ns.get_or_insert(access.time_ns));
        let due =
            elapsed_ns >= STEP_NS || since.bytes >= config.flash_bytes() / STEP_TRAFFIC_DIVISOR;
        if !due || since.requests < groups * STEP_REQUESTS {
            return;
        }
        *since = SinceStep::default();
        let (mut shares, mut costs) = (Vec::new(), Vec::new());
        for DiskModel { share, demand, tuner, .. } in self.disks.values_mut() {
            let Some(demand) = demand else { return };
            demand.fade(access.time_ns, config.flash_bytes());
            let working_bytes =
                demand.habit.working_set_bytes(config.flash_bytes(), access.time_ns);
            share.working =
                working_bytes.div_ceil(config.segment_bytes) as u32 + split::IDLE_SEGMENTS;
            costs.push(demand.cost_by_size(config.flash_bytes(), tuner.as_ref()));
            shares.push(share);
        }
        let cost = |disk: usize, segments: u32| {
            costs[disk](
                u64::from(segments.saturating_sub(split::IDLE_SEGMENTS)) * config.segment_bytes,
            )
        };
        split::step(&mut shares, config.segments, cost);
        self.assign_shares();
    }

    fn ram_shares(&mut self) -> Vec<&mut RamShare> {
        self.disks.values_mut().filter_map(|disk| disk.ram_share.as_mut()).collect()
    }

    fn step_ram_if_due(&mut self, now_ns: u64) {
        let (tier_bytes, groups, since) =
            (self.config.ram_bytes, self.disk_groups(), &mut self.since_ram_step);
        since.requests += 1;
        let elapsed_ns = now_ns.saturating_sub(*since.start_ns.get_or_insert(now_ns));
        if elapsed_ns < RAM_STEP_NS || since.requests < groups * RAM_STEP_READS {
            return;
        }
        *since = SinceStep::default();
        ram::step(&mut self.ram_shares(), tier_bytes, elapsed_ns as f64 / SECOND_NS as f64);
        let has_moved = |disk: &DiskModel| {
            let assigned = disk.assignment.ram_bytes;
            disk.ram_share
                .iter()
                .any(|it| it.bytes.abs_diff(assigned) > assigned / RAM_SLACK_DIVISOR)
        };
        if self.disks.values().any(has_moved) {
            self.assign_shares();
        }
    }

    fn assign_shares(&mut self) {
        let (config, count) = (self.config, self.disks.len().max(1) as u64);
        let history_bytes = (config.flash_bytes() / BLOCK_BYTES / BLOCKS_PER_HISTORY_BYTE)
            .min(config.index_bytes / HISTORY_DIVISOR);
        // The curves cannot widen their samples again, so their memory does not follow the quotas.
        let own_bytes = (model_bytes(count) + history_bytes / 4) / count;
        let [workload_bytes, demand_bytes] = [own_bytes * 3 / 10, own_bytes / 6];
        for disk in self.disks.values_mut() {
            let quota_segments = disk.share.quota;
            let share_of =
                |bytes: u64| bytes / u64::from(config.segments.max(1)) * u64::from(quota_segments);
            let ram_bytes = disk.ram_share.as_ref().map_or(config.ram_bytes / count, |it| it.bytes);
            let index_bytes = share_of(config.index_bytes - history_bytes);
            disk.assignment =
                Assignment { quota_segments, index_bytes, ram_bytes, ..disk.assignment.clone() };
            disk.workload.iter_mut().for_each(|it| it.limit_memory(workload_bytes));
            disk.demand.iter_mut().for_each(|it| it.limit_memory(demand_bytes));
            if let Some(tuner) = &mut disk.tuner {
                tuner.set_history_bytes(
                    model_bytes(count) / count / 2 + share_of(history_bytes / 4 * 3),
                );
                tuner.set_flash_bytes(
                    disk.indexable_bytes.min(u64::from(quota_segments) * config.segment_bytes),
                );
                tuner.set_ram_bytes(ram_bytes);
                tuner.set_cost(disk.speed.apply_to(config.cost));
            }
            (disk.is_new, self.has_news) = (true, true);
        }
    }

    /// A disk whose index lacks the RAM for its quota is planned for the flash that it can use.
    pub fn set_indexable_bytes(&mut self, id: DiskId, indexable_bytes: Option<u64>) {
        let Some(disk) = self.disks.get_mut(&id) else { return };
        disk.indexable_bytes = indexable_bytes.unwrap_or(u64::MAX);
        let quota_bytes = u64::from(disk.share.quota) * self.config.segment_bytes;
        disk.tuner
            .iter_mut()
            .for_each(|it| it.set_flash_bytes(quota_bytes.min(disk.indexable_bytes)));
    }

    /// Call whenever disks have been added. `cached_bytes` tells what each has on flash, which it keeps
    /// until its habits are known.
    pub fn inherit(&mut self, now_ns: u64, cached_bytes: impl Fn(DiskId) -> u64) {
        for (&id, disk) in &mut self.disks {
            disk.demand.iter_mut().for_each(|it| it.habit.inherit(cached_bytes(id), now_ns));
        }
    }

    /// Call before a disk's accesses, with what of its quota is spare.
    pub fn set_supply(&mut self, id: DiskId, scarcity: Scarcity, spare_bytes: u64) {
        let Some(disk) = self.disks.get_mut(&id) else { return };
        if let Some(plan) = disk.tuner.as_mut().and_then(|it| it.set_supply(scarcity, spare_bytes))
        {
            (disk.assignment.plan, disk.is_new, self.has_news) = (plan, true, true);
        }
    }

    /// What has been measured of a disk takes the place of the configured prices.
    pub fn set_speed(&mut self, id: DiskId, speed: DiskSpeed) {
        let Some(disk) = self.disks.get_mut(&id) else { return };
        disk.speed = speed;
        if let Some(tuner) = &mut disk.tuner {
            tuner.set_cost(speed.apply_to(self.config.cost));
        }
    }

    /// The prices by which a disk is planned.
    pub fn cost(&self, id: DiskId) -> Option<CostModel> {
        Some(self.disks.get(&id)?.speed.apply_to(self.config.cost))
    }

    /// Takes each of a disk's requests, hit or miss, in order.
    pub fn observe(&mut self, id: DiskId, access: &Access) {
        let Some(disk) = self.disks.get_mut(&id) else { return };
        if let Some(workload) = &mut disk.workload {
            workload.observe(access);
        }
        let cost = &disk.speed.apply_to(self.config.cost);
        if let Some(shadow) = &mut disk.shadow
            && let Some(filter) = shadow.observe(access, disk.assignment.ram_bytes, cost)
        {
            (disk.assignment.ram_filter, disk.is_new, self.has_news) = (filter, true, true);
        }
        if let Some(tuner) = &mut disk.tuner {
            tuner.observe(access);
            if let Some(plan) = tuner.retrain_if_due(access.time_ns) {
                (disk.assignment.plan, disk.is_new, self.has_news) = (plan, true, true);
            }
        }
        let writes_count = disk.writes == Writes::Cached;
        let divides_ram = disk
            .ram_share
            .as_mut()
            .filter(|_| disk.uses_ram)
            .map(|it| it.observe(access, cost))
            .is_some();
        if disk.demand.as_mut().is_some_and(|demand| demand.observe(access, writes_count, cost)) {
            self.step_if_due(access);
        }
        if divides_ram && access.op == Op::Read {
            self.step_ram_if_due(access.time_ns);
        }
    }

    /// The assignments that have changed since the last call.
    pub fn take_changes(&mut self) -> Vec<(DiskId, Assignment)> {
        if !std::mem::take(&mut self.has_news) {
            return Vec::new();
        }
        let take = |(&id, disk): (&DiskId, &mut DiskModel)| {
            std::mem::take(&mut disk.is_new).then(|| (id, disk.assignment.clone()))
        };
        self.disks.iter_mut().filter_map(take).collect()
    }

    pub fn curve(&self, id: DiskId) -> Option<Curve> {
        Some(self.disks.get(&id)?.workload.as_ref()?.curve())
    }

    pub fn workload(&self, id: DiskId) -> Option<&Workload> {
        self.disks.get(&id)?.workload.as_ref()
    }

    pub fn tuner(&self, id: DiskId) -> Option<&Tuner> {
        self.disks.get(&id)?.tuner.as_ref()
    }

    pub fn explanation(&self, id: DiskId) -> Option<&Explanation> {
        Some(self.disks.get(&id)?.tuner.as_ref()?.explanation())
    }
}
