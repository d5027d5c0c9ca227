//! The page at `/`, about the disks that the daemon serves and watches.

use std::collections::BTreeMap;

use super::benefit::{Totals, WINDOWS, Window};
use super::report::costs::{Cost, CostCurve};
use super::report::html::{Line, Overview, Page, Panel};
use super::report::numbers::format_latency;
use super::report::numbers::percent;
use super::report::{DiskReport, Table};
use super::savings::{owner_table, prospect_table, saved_time};
use super::snapshot::Source;
use super::status::{DiskStatus, Status, spelling};
use crate::model::cost::CostModel;
use crate::model::owner::OwnerNames;
use crate::model::timeline::Timeline;
use crate::model::workload::Workload;
use crate::policy::planner::{DiskId, Planner};
use crate::runtime::Clock;
use crate::runtime::ring::MonotonicClock;
use crate::units::format_size;

/// The sizes at which the tuner is asked for the cost, in eighths of the disk's quota.
const QUOTA_EIGHTHS: [u64; 7] = [1, 2, 4, 8, 16, 32, 64];

/// With more disks, each has its curves on a page of its own.
const MAX_INLINE_PANELS: usize = 2;

/// `query` may name a `disk`, and the `span` of the history.
pub(super) fn render(daemon: &dyn Source, query: &str) -> String {
    let asked = |key: &str| query.split('&').find_map(|it| it.strip_prefix(key)?.strip_prefix('='));
    let mut status = daemon.snapshot().status;
    let chosen = asked("disk").filter(|name| status.disks.iter().any(|it| it.name == *name));
    chosen.inspect(|name| _ = status.narrow_to(name));
    let panel = |disk: &DiskStatus| {
        let mut panel = daemon.panel(disk).unwrap_or_else(|| bare(disk));
        panel.facts = facts(disk);
        let policies = disk.tuning.as_ref().filter(|tuning| !tuning.categories.is_empty());
        panel.tables.extend(policies.map(|it| ("Policies".to_owned(), it.table())));
        panel
    };
    let inline = status.disks.iter().filter(|_| status.disks.len() <= MAX_INLINE_PANELS);
    let mut panels: Vec<Panel> = inline.map(panel).collect();
    if chosen.is_none() {
        panels.extend(daemon.watched_panels());
    }
    let overview =
        (!status.disks.is_empty()).then(|| overview(daemon, &status, chosen, asked("span")));
    Page { subject: subject(&status), is_live: true, advice: None, overview, panels }.to_string()
}

fn overview(
    daemon: &dyn Source,
    status: &Status,
    chosen: Option<&str>,
    span: Option<&str>,
) -> Overview {
    let age_ns = status.benefit.map_or(0.0, |it| it.since_attach.totals.seconds * 1e9) as u64;
    let is_long = |it: &Window| age_ns < 2 * it.length_ns;
    let window = WINDOWS
        .into_iter()
        .find(|it| span.map_or(is_long(it), |span| it.label == span))
        .unwrap_or(WINDOWS[2]);
    let address = |it: Window| {
        format!(
            "?span={}{}",
            it.label,
            chosen.map_or(String::new(), |name| format!("&disk={name}"))
        )
    };
    let names: Vec<&str> = status.disks.iter().map(|it| it.name.as_str()).collect();
    let differences = status.configuration.iter().flat_map(|it| it.lines());
    Overview {
        disks: disk_table(&status.disks),
        problems: status.problems().into_iter().chain(differences).collect(),
        savings: status.benefit.map(|it| it.table()),
        note: status.benefit.map(|it| it.note()),
        spans: WINDOWS.map(|it| (it.title, (it != window).then(|| address(it)))).into(),
        history: history(names.iter().flat_map(|name| daemon.steps(name, window)), window),
        owners: owner_table(&status.disks),
        maps: daemon.maps(&names),
        prospects: prospect_table(&status.disks),
    }
}

/// A narrow window shows the first four columns.
fn disk_table(disks: &[DiskStatus]) -> Table {
    let mut table = Table::new(&[
        "<disk",
        "<state",
        "disk time saved, last hour",
        "read latency",
        "<mode",
        "hits",
        "cached",
        "quota",
        "dirty",
        "size",
    ]);
    for disk in disks {
        let hour = disk.benefit.map(|it| it.windows()[1]).unwrap_or_default();
        let hits = if disk.read_bytes() > 0 {
            percent(disk.hit_shares().iter().sum())
        } else {
            "-".to_owned()
        };
        let words = [
            disk.name.clone(),
            spelling(disk.state),
            saved_time(&hour),
            format_latency(hour.read_latency_seconds()[0]),
            disk.mode_name(),
            hits,
        ];
        let sizes = [disk.cached_bytes, disk.quota_bytes, disk.dirty_bytes, disk.size_bytes]
            .map(format_size);
        table.row(words.into_iter().chain(sizes));
    }
    table
}

fn history(steps: impl Iterator<Item = (u64, Totals)>, window: Window) -> [Vec<Line>; 3] {
    let mut sums: BTreeMap<u64, Totals> = BTreeMap::new();
    for (number, totals) in steps {
        let sum = sums.entry(number).or_default();
        *sum = [*sum, totals].into_iter().sum();
    }
    let (now_ns, step_seconds) = (MonotonicClock.now_ns(), window.step_ns as f64 / 1e9);
    let line = |name: &'static str, value: fn(&Totals) -> Option<f64>| {
        // A step that has only just begun would show a spike.
        let long_enough = sums.iter().filter(|it| it.1.seconds >= step_seconds / 10.0);
        let points = long_enough.filter_map(|(number, totals)| {
            let end_ns = now_ns.min((number + 1) * window.step_ns);
            let end_seconds = -((now_ns - end_ns) as f64) / 1e9;
            let (value, start_seconds) =
                (value(totals)?, end_seconds - totals.seconds.min(step_seconds));
            Some([(start_seconds, value), (end_seconds, value)])
        });
        Line { name, points: points.flatten().collect() }
    };
    [
        vec![
            line("With the cache", |it| Some(it.disk_seconds / it.seconds)),
            line("Without", |it| Some(it.uncached_disk_seconds / it.seconds)),
        ],
        vec![
            line("With the cache", |it| Some(it.read_latency_seconds()[0]? * 1e3)),
            line("Without, if none had to queue", |it| Some(it.read_latency_seconds()[1]? * 1e3)),
        ],
        vec![line("Data and metadata", |it| Some(it.flash_written_bytes / it.seconds))],
    ]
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
        curve: Vec::new(),
        costs: Vec::new(),
        timeline: Timeline::new(None),
        tables: Vec::new(),
    }
}

fn of_workload(name: &str, workload: &Workload, owners: &OwnerNames) -> Panel {
    let mut report = DiskReport::new(name, workload, owners, &[]);
    let sizes: Vec<u64> = report.curve.iter().map(|point| point.cache_bytes).collect();
    let uncached = Cost::roughly_uncached(workload, &CostModel::default());
    report.costs = Some(CostCurve::from_miss_ratios(workload, uncached, &sizes));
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
