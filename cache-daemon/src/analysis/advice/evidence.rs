//! What the advice rests on: each trace or observation, with its disks.

use std::ops::Range;
use std::sync::Arc;

use super::sizes;

use crate::model::access::Access;
use crate::model::cost::CostModel;
use crate::model::miniature::{Miniature, Sample, Totals};
use crate::model::owner::OwnerNames;
use crate::model::service::{DiskSpeed, Measurement};
use crate::model::workload::Workload;
use crate::telemetry::report::costs::{Cost, CostCurve};
use crate::telemetry::report::{DiskReport, Speed, SpeedSource};

/// What a miniature holds of one disk.
const MINIATURE_REQUESTS: u64 = 1 << 20;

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
}

#[derive(Default)]
pub struct Evidence {
    /// In the order of the reports.
    pub(super) disks: Vec<Disk>,
    pub(super) sources: Vec<Source>,
    /// There is none if the probe samples: seeks cannot be judged from scraps of the traffic.
    miniature: Option<Miniature>,
}

impl Evidence {
    /// For so many traces or observations, with a miniature of at most this rate.
    pub fn with_miniature(rate: f64, sources: usize) -> Self {
        Self {
            miniature: Some(Miniature::new(MINIATURE_REQUESTS, rate, sources)),
            ..Self::default()
        }
    }

    /// `disk` counts from the first of the present source, which are added when it has ended.
    #[inline]
    pub fn observe(&mut self, disk: usize, access: &Access) {
        if let Some(miniature) = &mut self.miniature {
            miniature.observe(self.disks.len() + disk, access);
        }
    }

    /// One for each source.
    pub(super) fn take_samples(&mut self) -> Option<Vec<(Arc<Sample>, Range<usize>)>> {
        let samples = self.miniature.take()?.into_samples().into_iter().map(Arc::new);
        Some(samples.zip(self.sources.iter().map(|source| source.disks.clone())).collect())
    }

    /// Gives the report its rough costs, which the trials replace.
    pub fn add_disk(
        &mut self,
        report: &mut DiskReport,
        workload: &Workload,
        given: DiskSpeed,
        Measurement { speed: measured, write_seeks }: Measurement,
        wanted_sizes: &[u64],
    ) {
        let speed = given.or(measured.if_hard_disk());
        let mut totals =
            self.miniature.as_ref().map(|it| it.totals(self.disks.len())).unwrap_or_default();
        totals.tally.correct_write_seeks(write_seeks);
        self.disks.push(Disk { speed, totals });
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
        let uncached = match self.miniature {
            Some(_) => Cost::uncached(&totals.tally, &prices),
            None => Cost::roughly_uncached(workload, &prices),
        };
        report.costs = Some(CostCurve::from_miss_ratios(workload, uncached, &sizes));
    }

    /// For the disks that have been added since the last one.
    pub fn end_source(&mut self, owners: OwnerNames) {
        let disks = self.sources.last().map_or(0, |source| source.disks.end)..self.disks.len();
        self.miniature.iter_mut().for_each(Miniature::end_source);
        self.sources.push(Source { disks, owners });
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
