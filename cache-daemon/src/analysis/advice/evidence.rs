//! What the advice rests on: each trace or observation, with its disks.

use std::ops::Range;

use super::sizes;
use crate::model::cost::CostModel;
use crate::model::miniature::{Miniature, Totals};
use crate::model::owner::OwnerNames;
use crate::model::service::DiskSpeed;
use crate::model::workload::Workload;
use crate::telemetry::report::costs::{Cost, CostCurve};
use crate::telemetry::report::{DiskReport, Speed, SpeedSource};

/// The miniatures of one run hold so many requests for each root of their disks, up to a limit.
const REQUESTS_PER_ROOT: f64 = 1_048_576.0;
const MAX_ROOT: f64 = 4.0;

/// For the miniature of one of `sources` traces, which has so many disks.
pub fn most_requests(disks: usize, sources: usize) -> u64 {
    let root = ((disks.max(1) * sources) as f64).sqrt().min(MAX_ROOT);
    (REQUESTS_PER_ROOT * root) as u64 / sources as u64
}

/// What is known of one disk, besides its report.
#[derive(Clone, Copy)]
pub struct Disk {
    pub speed: DiskSpeed,
    /// Zero without a miniature.
    pub totals: Totals,
}

/// One trace or observation.
pub struct Source {
    pub disks: Range<usize>,
    pub owners: OwnerNames,
    /// There is none if the probe has sampled: seeks cannot be judged from scraps of the traffic.
    pub miniature: Option<Miniature>,
}

#[derive(Default)]
pub struct Evidence {
    /// In the order of the reports.
    pub(super) disks: Vec<Disk>,
    pub(super) sources: Vec<Source>,
}

impl Evidence {
    /// Gives the report its rough costs, which the trials replace.
    pub fn add_disk(
        &mut self,
        report: &mut DiskReport,
        workload: &Workload,
        [given, measured]: [DiskSpeed; 2],
        wanted_sizes: &[u64],
    ) {
        let speed = given.or(measured.if_hard_disk());
        self.disks.push(Disk { speed, totals: Totals::default() });
        if report.counts.reads + report.counts.writes == 0 {
            return;
        }
        let source = match (given.positioning_seconds, speed.positioning_seconds) {
            (Some(_), _) => SpeedSource::Given,
            (_, Some(_)) => SpeedSource::Measured,
            _ if measured.positioning_seconds.is_some() => SpeedSource::NoHardDisk,
            _ => SpeedSource::Assumed,
        };
        let prices = speed.apply_to(CostModel::default());
        let CostModel { positioning_seconds, disk_bytes_per_second: bytes_per_second, .. } = prices;
        report.speed = Some(Speed { positioning_seconds, bytes_per_second, source });
        let sizes =
            sizes::possible(&[&sizes::to_try(report.footprint_bytes, 1), wanted_sizes].concat());
        report.costs = Some(CostCurve::from_miss_ratios(workload, &prices, &sizes));
    }

    /// For the disks that have been added since the last one.
    pub fn add_source(&mut self, owners: OwnerNames, miniature: Option<Miniature>) {
        let disks = self.sources.last().map_or(0, |source| source.disks.end)..self.disks.len();
        for (index, disk) in self.disks[disks.clone()].iter_mut().enumerate() {
            disk.totals = miniature.as_ref().map(|it| it.totals(index)).unwrap_or_default();
        }
        self.sources.push(Source { disks, owners, miniature });
    }
}

impl Disk {
    pub fn prices(&self) -> CostModel {
        self.speed.apply_to(CostModel::default())
    }

    pub fn uncached(&self) -> Cost {
        Cost::uncached(&self.totals.tally, &self.prices())
    }
}
