//! Gives each disk's report what the trials have found for it.

use super::evidence::Source;
use super::forecast::{Forecast, Point};
use crate::model::miniature::Sample;
use crate::telemetry::report::DiskReport;
use crate::telemetry::report::admission::AdmissionReport;

/// The costs go by the disk's own share of the flash, and the policies are those at `point`.
/// A disk that cannot be judged keeps its rough costs.
pub fn describe_disks(
    reports: &mut [DiskReport],
    (source, sample): (&Source, &Sample),
    forecast: &Forecast,
    point: &Point,
    is_judged: impl Fn(usize) -> bool,
) {
    let is_alone = reports.iter().filter(|it| it.costs.is_some()).count() == 1;
    let mut indexes: Vec<Vec<u32>> = vec![Vec::new(); source.disks.len()];
    (0..)
        .zip(sample.accesses())
        .for_each(|(index, it)| indexes[it.0 - source.disks.start].push(index));
    for (disk, indexes) in source.disks.clone().zip(indexes).filter(|it| is_judged(it.0)) {
        let report = &mut reports[disk];
        let (Some(costs), Some(plan)) = (&mut report.costs, &point.write_through[disk].plan) else {
            continue;
        };
        let cache_of =
            |it: &Point| if is_alone { it.cache_bytes } else { it.write_through[disk].cache_bytes };
        *costs = forecast.of_disk(disk);
        costs
            .points
            .iter_mut()
            .zip(&forecast.points)
            .for_each(|(own, it)| own.cache_bytes = cache_of(it));
        costs.points.retain(|it| it.cache_bytes > 0);
        costs.points.sort_by_key(|it| it.cache_bytes);
        costs.points.dedup_by_key(|it| it.cache_bytes);
        let sampled = indexes.iter().filter_map(|&index| Some(sample.access(index as usize)?.1));
        let (sampled, planned) = ((sampled, sample.rate()), (cache_of(point), plan));
        report.admission =
            AdmissionReport::new(sampled, costs, planned, &report.curve, &source.owners);
    }
}
