//! What `observe` and `analyze` print. Serialising a [`Report`] gives the JSON form.

pub mod admission;
pub mod advice;
pub mod costs;
pub mod html;
pub mod numbers;
mod table;
mod text;

use serde::Serialize;

use self::admission::AdmissionReport;
use self::advice::Advice;
use self::costs::CostCurve;
pub use self::table::Table;
use crate::model::access::Traffic;
use crate::model::owner::OwnerNames;
use crate::model::timeline::Timeline;
use crate::model::workload::Workload;
use crate::units::{KIB, SECOND_NS};

#[derive(Clone, Debug, Default, Serialize)]
pub struct Report {
    pub disks: Vec<DiskReport>,
    pub dropped_events: u64,
    pub advice: Option<Advice>,
}

#[derive(Clone, Debug, Serialize)]
pub struct DiskReport {
    pub name: String,
    #[serde(flatten)]
    pub counts: Counts,
    pub discards: u64,
    pub flushes: u64,
    pub block_accesses: u64,
    pub duration_seconds: f64,
    pub footprint_bytes: u64,
    pub sample_rate: f64,
    pub curve: Vec<CurvePoint>,
    pub categories: Vec<CategoryReport>,
    /// This and `costs` come with the advice. It is absent without reads or without a replay.
    pub admission: Option<AdmissionReport>,
    pub costs: Option<CostCurve>,
    /// What the costs go by. It comes with them.
    pub speed: Option<Speed>,
    /// The time in which this traffic was seen, idle ends included, if the source tells.
    #[serde(skip)]
    pub observed_seconds: Option<f64>,
    #[serde(skip)]
    pub timeline: Timeline,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Speed {
    pub positioning_seconds: f64,
    pub bytes_per_second: f64,
    pub source: SpeedSource,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum SpeedSource {
    Given,
    Measured,
    Assumed,
    /// Assumed, since what was measured is too fast for a hard disk.
    NoHardDisk,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Counts {
    pub reads: u64,
    pub writes: u64,
    pub read_bytes: u64,
    pub write_bytes: u64,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct CurvePoint {
    pub cache_bytes: u64,
    pub miss_ratio: f64,
}

#[derive(Clone, Debug, Serialize)]
pub struct CategoryReport {
    pub name: String,
    #[serde(flatten)]
    pub counts: Counts,
}

impl From<Traffic> for Counts {
    fn from(Traffic { reads, writes, read_bytes, write_bytes, .. }: Traffic) -> Self {
        Self { reads, writes, read_bytes, write_bytes }
    }
}

impl DiskReport {
    /// With no `sizes`, the curve's points lead up to the workload's footprint.
    pub fn new(name: &str, workload: &Workload, owners: &OwnerNames, sizes: &[u64]) -> Self {
        let footprint_bytes = workload.footprint_bytes();
        let sizes = if sizes.is_empty() { &sizes_up_to(footprint_bytes) } else { sizes };
        let curve = workload.curve();
        let point = |&cache_bytes: &u64| CurvePoint {
            cache_bytes,
            miss_ratio: curve.miss_ratio(cache_bytes),
        };
        let categories = workload.categories().into_iter().map(|(category, traffic)| {
            CategoryReport { name: owners.category_name(category), counts: traffic.into() }
        });
        Self {
            name: name.to_owned(),
            counts: workload.traffic().into(),
            discards: workload.traffic().discards,
            flushes: workload.traffic().flushes,
            block_accesses: curve.block_accesses() as u64,
            duration_seconds: workload.duration_ns() as f64 / SECOND_NS as f64,
            footprint_bytes,
            sample_rate: workload.sample_rate(),
            curve: sizes.iter().map(point).collect(),
            categories: categories.collect(),
            admission: None,
            costs: None,
            speed: None,
            observed_seconds: None,
            timeline: workload.timeline().clone(),
        }
    }

    /// At the curve's largest size up to this one.
    pub fn miss_ratio(&self, cache_bytes: u64) -> f64 {
        let within = self.curve.iter().filter(|point| point.cache_bytes <= cache_bytes);
        within.map(|point| point.miss_ratio).fold(1.0, f64::min)
    }
}

/// Round sizes, two to a doubling, of which the last is the first to hold the footprint.
fn sizes_up_to(footprint_bytes: u64) -> Vec<u64> {
    const POINTS: usize = 14;
    let all: Vec<u64> = ((8 * KIB).ilog2()..63).flat_map(|bit| [2 << bit, 3 << bit]).collect();
    let end = (all.partition_point(|&size| size < footprint_bytes) + 1).min(all.len());
    all[end.saturating_sub(POINTS)..end].to_vec()
}
