//! The page at `/`: the report's page, about the disks that the daemon serves and watches.

use super::report::DiskReport;
use super::report::costs::CostCurve;
use super::report::html::{Line, Page, Panel};
use super::snapshot::Source;
use super::status::{DiskStatus, Status, spelling};
use crate::model::owner::OwnerNames;
use crate::model::timeline::Timeline;
use crate::model::workload::Workload;
use crate::policy::planner::{DiskId, Planner};
use crate::runtime::Clock;
use crate::runtime::ring::MonotonicClock;
use crate::units::format_size;

/// The sizes at which the tuner is asked for the cost, in eighths of the disk's quota.
const QUOTA_EIGHTHS: [u64; 7] = [1, 2, 4, 8, 16, 32, 64];

pub(super) fn render(daemon: &dyn Source) -> String {
    let status = daemon.snapshot().status;
    let panel = |disk: &DiskStatus| {
        let mut panel = daemon.panel(disk).unwrap_or_else(|| bare(disk));
        (panel.facts, panel.problems) = (facts(disk), disk.problems.clone());
        let policies = disk.tuning.as_ref().filter(|tuning| !tuning.categories.is_empty());
        panel.tables.extend(policies.map(|it| ("Policies".to_owned(), it.table())));
        panel
    };
    let mut panels: Vec<Panel> = status.disks.iter().map(panel).collect();
    panels.extend(daemon.watched_panels());
    Page { subject: subject(&status), is_live: true, advice: None, panels }.to_string()
}

fn subject(status: &Status) -> String {
    let endurance = status.cache.as_ref().and_then(|cache| cache.endurance);
    let endurance = endurance.map_or(String::new(), |it| format!(" {}.", it.sentence()));
    format!("Version {}, with {}.{endurance}", status.version, status.tiers())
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

pub fn watched(name: &str, workload: &Workload, owners: &OwnerNames) -> Panel {
    let panel = of_workload(name, workload, owners);
    Panel { facts: format!("{} It is watched, and not cached.", panel.facts), ..panel }
}

pub fn modelled(
    status: &DiskStatus,
    planner: &Planner,
    id: DiskId,
    owners: &OwnerNames,
) -> Option<Panel> {
    let mut panel = of_workload(&status.name, planner.workload(id)?, owners);
    panel.timeline.at(MonotonicClock.now_ns());
    let tuner = planner.tuner(id).filter(|it| it.explanation().trainings > 0);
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
    let fill = disk.fill_sentence().map_or(String::new(), |it| format!(" {it}."));
    format!(
        "This disk is {}, in {} mode with admission {}. Flash holds {} of a quota of {}, and {} is \
         dirty. Of {} read, RAM served {ram} and flash {flash}.{fill}",
        spelling(disk.state),
        mode.name(),
        disk.admission.as_deref().unwrap_or_default(),
        format_size(disk.cached_bytes),
        format_size(disk.quota_bytes),
        format_size(disk.dirty_bytes),
        format_size(disk.read_bytes()),
    )
}
