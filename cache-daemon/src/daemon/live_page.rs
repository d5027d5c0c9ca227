//! The page at `/`: the report's page, about the disks that the daemon serves and watches.

use super::status::{DiskStatus, Status, spelling};
use super::tuning::Models;
use super::{Daemon, Served, locked};
use crate::model::owner::OwnerNames;
use crate::model::timeline::Timeline;
use crate::model::workload::Workload;
use crate::runtime::Clock;
use crate::runtime::ring::MonotonicClock;
use crate::telemetry::report::DiskReport;
use crate::telemetry::report::costs::CostCurve;
use crate::telemetry::report::html::{Line, Page, Panel};
use crate::units::format_size;

/// The sizes at which the tuner is asked for the cost, in eighths of the disk's quota.
const QUOTA_EIGHTHS: [u64; 7] = [1, 2, 4, 8, 16, 32, 64];

pub(super) fn render(daemon: &Daemon) -> String {
    let status = daemon.status();
    let panel = |disk: &DiskStatus| {
        let served = daemon.served(&disk.name);
        let modelled =
            served.and_then(|it| daemon.tuning.with(|models| modelled(&it, disk, models)));
        let mut panel = modelled.unwrap_or_else(|| bare(disk));
        (panel.facts, panel.problems) = (facts(disk), disk.problems.clone());
        let policies = disk.tuning.as_ref().filter(|tuning| !tuning.categories.is_empty());
        panel.tables.extend(policies.map(|it| ("Policies".to_owned(), it.table())));
        panel
    };
    let mut panels: Vec<Panel> = status.disks.iter().map(panel).collect();
    panels.extend(daemon.watch.map_disks(|name, workload, owners| {
        let panel = of_workload(name, workload, owners);
        let hint = "It is watched, and not cached.";
        Panel { facts: format!("{} {hint}", panel.facts), ..panel }
    }));
    Page { subject: subject(&status), is_live: true, advice: None, panels }.to_string()
}

fn subject(status: &Status) -> String {
    format!("Version {}, with {}.", status.version, status.tiers())
}

fn bare(disk: &DiskStatus) -> Panel {
    Panel {
        name: disk.name.clone(),
        facts: String::new(),
        problems: Vec::new(),
        curve: Vec::new(),
        costs: Vec::new(),
        timeline: Timeline::new(None),
        tables: Vec::new(),
    }
}

fn of_workload(name: &str, workload: &Workload, owners: &OwnerNames) -> Panel {
    let mut report = DiskReport::new(name, workload, owners, &[]);
    let sizes: Vec<u64> = report.curve.iter().map(|point| point.cache_bytes).collect();
    report.costs = Some(CostCurve::from_miss_ratios(workload, &sizes));
    Panel::of(&report)
}

fn modelled(disk: &Served, status: &DiskStatus, models: &Models) -> Option<Panel> {
    let workload = models.planner.workload(disk.id)?;
    // A copy, since the disk's worker takes this lock too.
    let owners = locked(&disk.pins.owners).clone();
    let mut panel = of_workload(&status.name, workload, &owners);
    panel.timeline.at(MonotonicClock.now_ns());
    let tuner = models.planner.tuner(disk.id).filter(|it| it.explanation().trainings > 0);
    if let Some(tuner) = tuner.filter(|_| status.quota_bytes > 0) {
        let sizes = QUOTA_EIGHTHS.map(|eighths| status.quota_bytes / 8 * eighths);
        let points = sizes.map(|bytes| bytes as f64).into_iter().zip(tuner.cost_shares(sizes));
        panel.costs = vec![Line {
            name: "Read time plus flash wear, behind the RAM tier",
            points: points.collect(),
        }];
    }
    Some(panel)
}

fn facts(disk: &DiskStatus) -> String {
    let Some(mode) = disk.mode else { return format!("This disk is {}.", spelling(disk.state)) };
    let [ram, flash] = disk.hit_shares().map(|share| format!("{:.0}%", share * 100.0));
    format!(
        "This disk is {}, in {} mode with admission {}. Flash holds {} of a quota of {}, and {} is \
         dirty. Of {} read, RAM served {ram} and flash {flash}.",
        spelling(disk.state),
        mode.name(),
        disk.admission.as_deref().unwrap_or_default(),
        format_size(disk.cached_bytes),
        format_size(disk.quota_bytes),
        format_size(disk.dirty_bytes),
        format_size(disk.read_bytes()),
    )
}
