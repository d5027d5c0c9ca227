//! Whether a cache would help, and which: found by replaying a miniature of all disks' requests.

mod command;
mod disk_reports;
mod evidence;
mod forecast;
mod prediction;
mod rough;
mod sizes;
mod summary;
mod trial;
mod trials;

use anyhow::Result;

pub use self::command::{Deployment, Site};
use self::disk_reports::describe_disks;

pub use self::evidence::Evidence;
use self::prediction::Predictor;
use self::summary::{describe_choice, summarise};
use self::trial::Samples;
pub use self::trials::Progress;
use self::trials::Trials;

use crate::telemetry::report::DiskReport;
use crate::telemetry::report::advice::Advice;

/// A disk with fewer requests in a sample cannot be judged by itself.
const LEAST_SAMPLED_REQUESTS: u64 = 200;

/// Also gives each report its costs and policies. `wanted_sizes` may be empty.
pub fn advise(
    reports: &mut [DiskReport],
    mut evidence: Evidence,
    site: &Site,
    wanted_sizes: &[u64],
    progress: Progress,
) -> Result<(Advice, Option<Deployment>)> {
    let wanted_sizes = sizes::possible(wanted_sizes);
    let footprint_bytes = reports.iter().map(|it| it.footprint_bytes).fold(0, u64::saturating_add);
    let busy_disks = reports.iter().filter(|it| it.costs.is_some()).count();
    let samples = evidence.take_samples().filter(|_| busy_disks > 0).map(Samples::new);
    let Evidence { disks, sources, .. } = evidence;
    let trials = Trials::new(&disks, reports, progress);
    let replayed = samples.as_ref().map(|it| trials.run(it, footprint_bytes, &wanted_sizes));
    let replayed = replayed.transpose()?.flatten();
    let samples = samples.filter(|_| replayed.is_some());
    let forecast = replayed.unwrap_or_else(|| {
        let own = sizes::possible(&sizes::to_try(footprint_bytes, busy_disks));
        rough::forecast(reports, if wanted_sizes.is_empty() { &own } else { &wanted_sizes })
    });

    let predictor = Predictor::new(&forecast, reports, &disks, site.queue_bytes());
    let mut advice = summarise(&forecast, reports, &predictor, &wanted_sizes);
    if let Some(samples) = samples.as_ref().filter(|it| !it.are_whole()) {
        let sampled: u64 = (0..disks.len()).map(|disk| samples.transfers_of(disk)).sum();
        advice.sampled_share = (sampled as f64 / advice.requests as f64).min(1.0f64.next_down());
    }
    let is_judged = |disk: usize| {
        samples
            .as_ref()
            .is_none_or(|it| it.are_whole() || it.transfers_of(disk) >= LEAST_SAMPLED_REQUESTS)
    };
    let point = forecast.point_near(advice.cache_bytes.unwrap_or(u64::MAX));
    let deployment = advice.cache_bytes.zip(point).map(|(cache_bytes, point)| {
        let cached = describe_choice(&mut advice, reports, &forecast, point, is_judged);
        let named = cached.into_iter().map(|disk| (disk, &*reports[disk].name));
        Deployment::new(site, named, cache_bytes, advice.writes_back())
    });
    advice.command = deployment.as_ref().map(Deployment::command);
    advice.remarks.lacks_disk_paths = site.disk_paths.is_empty();
    advice.remarks.lacks_cache_path = site.cache_path.is_none();
    if let Some((samples, point)) = samples.as_ref().zip(point) {
        for (source, (sample, _)) in sources.iter().zip(&samples.sources) {
            describe_disks(reports, (source, sample), &forecast, point, is_judged);
        }
    }
    Ok((advice, deployment))
}
