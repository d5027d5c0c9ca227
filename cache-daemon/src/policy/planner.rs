//! Learns every disk's workload, and gives each its plan and its share of the cache.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::explanation::Explanation;
use super::plan::{Plan, Policy};
use super::tuner::{Tuner, TunerConfig};
use crate::model::access::Access;
use crate::model::cost::CostModel;
use crate::model::curve::{Curve, CurveConfig};
use crate::model::retention::Writes;
use crate::model::workload::Workload;

pub type DiskId = u64;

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
    pub cost: CostModel,
    pub drive_writes_per_day: Option<f64>,
    /// Whether anyone will ask for the curves.
    pub reports_curves: bool,
}

/// What one disk's worker is to apply.
#[derive(Clone, Debug, PartialEq)]
pub struct Assignment {
    pub plan: Arc<Plan>,
    pub quota_segments: u32,
    pub ram_bytes: u64,
}

struct DiskModel {
    assignment: Assignment,
    /// The worker has yet to get the assignment.
    is_new: bool,
    writes: Writes,
    tuner: Option<Tuner>,
    workload: Option<Workload>,
}

pub struct Planner {
    config: PlannerConfig,
    disks: BTreeMap<DiskId, DiskModel>,
    has_news: bool,
}

impl Planner {
    pub fn new(config: PlannerConfig) -> Self {
        Self { config, disks: BTreeMap::new(), has_news: false }
    }

    pub fn config(&self) -> PlannerConfig {
        self.config
    }

    /// For a change of RAM, of costs, or of the segments that absent disks leave to the others.
    pub fn reconfigure(&mut self, config: PlannerConfig) {
        self.config = config;
        self.split();
    }

    /// Returns the disk's first assignment.
    pub fn add_disk(&mut self, id: DiskId, rule: AdmissionRule) -> Assignment {
        let flash_bytes = u64::from(self.config.segments) * self.config.segment_bytes;
        let horizon_bytes = 8 * flash_bytes.max(self.config.ram_bytes);
        let workload = || Workload::new(CurveConfig { horizon_bytes, ..CurveConfig::LIVE });
        let plan = Arc::new(Plan::initial());
        let disk = DiskModel {
            assignment: Assignment { plan, quota_segments: 0, ram_bytes: 0 },
            is_new: true,
            writes: Writes::default(),
            tuner: None,
            workload: self.config.reports_curves.then(workload),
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
        disk.assignment.plan = match rule {
            AdmissionRule::Auto if config.segments > 0 => {
                let tuner = disk.tuner.get_or_insert_with(|| {
                    let Assignment { quota_segments, ram_bytes, .. } = disk.assignment;
                    let flash_bytes = u64::from(quota_segments) * config.segment_bytes;
                    Tuner::new(TunerConfig { flash_bytes, ram_bytes, cost: config.cost })
                });
                tuner.set_drive_writes_per_day(config.drive_writes_per_day);
                tuner.set_writes(disk.writes);
                tuner.plan().clone()
            }
            AdmissionRule::Auto => Arc::new(Plan::fixed(Policy::Never)),
            AdmissionRule::Fixed(policy) => {
                disk.tuner = None;
                Arc::new(Plan::fixed(policy))
            }
        };
        (disk.is_new, self.has_news) = (true, true);
    }

    /// Call when a disk is added, and when its mode changes.
    pub fn set_writes(&mut self, id: DiskId, writes: Writes) {
        let Some(disk) = self.disks.get_mut(&id) else { return };
        disk.writes = writes;
        if let Some(tuner) = &mut disk.tuner {
            tuner.set_writes(writes);
        }
    }

    /// Equal shares.
    fn split(&mut self) {
        let (config, count) = (self.config, self.disks.len() as u32);
        for (nth, disk) in (0..count).zip(self.disks.values_mut()) {
            let quota_segments = config.segments / count + u32::from(nth < config.segments % count);
            let ram_bytes = config.ram_bytes / u64::from(count);
            (disk.assignment.quota_segments, disk.assignment.ram_bytes) =
                (quota_segments, ram_bytes);
            if let Some(tuner) = &mut disk.tuner {
                tuner.set_flash_bytes(u64::from(quota_segments) * config.segment_bytes);
                tuner.set_ram_bytes(ram_bytes);
                tuner.set_cost(config.cost);
            }
            (disk.is_new, self.has_news) = (true, true);
        }
    }

    /// Takes each of a disk's requests, hit or miss, in order.
    pub fn observe(&mut self, id: DiskId, access: &Access) {
        let Some(disk) = self.disks.get_mut(&id) else { return };
        if let Some(workload) = &mut disk.workload {
            workload.observe(access);
        }
        let Some(tuner) = &mut disk.tuner else { return };
        tuner.observe(access);
        if let Some(plan) = tuner.retrain_if_due(access.time_ns) {
            (disk.assignment.plan, disk.is_new, self.has_news) = (plan, true, true);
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

    pub fn explanation(&self, id: DiskId) -> Option<&Explanation> {
        Some(self.disks.get(&id)?.tuner.as_ref()?.explanation())
    }
}
