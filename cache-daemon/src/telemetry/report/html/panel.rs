//! One disk's part of the page.

use std::fmt::{Formatter, Result};

use super::chart::{Chart, Line, Scale};
use super::{Text, write_table};
use crate::model::access::Traffic;
use crate::model::cost::CostModel;
use crate::model::timeline::Timeline;
use crate::telemetry::report::costs::{Basis, Cost, CostCurve};
use crate::telemetry::report::{DiskReport, Table};
use crate::units::SECOND_NS;

pub struct Panel {
    pub name: String,
    pub facts: String,
    /// Cache sizes in bytes, and their miss ratios.
    pub curve: Vec<(f64, f64)>,
    /// Cache sizes in bytes, and their costs as a share of that with no cache.
    pub costs: Vec<Line>,
    pub timeline: Timeline,
    /// Each with its title.
    pub tables: Vec<(String, Table)>,
}

impl Panel {
    pub fn of(disk: &DiskReport) -> Self {
        let traffic =
            (!disk.categories.is_empty()).then(|| ("Categories".to_owned(), disk.category_table()));
        let curve =
            disk.curve.iter().filter(|point| point.cache_bytes > 0 && disk.footprint_bytes > 0);
        let mut curve: Vec<(f64, f64)> =
            curve.map(|it| (it.cache_bytes as f64, it.miss_ratio)).collect();
        curve.sort_by(|one, other| one.0.total_cmp(&other.0));
        Self {
            name: disk.name.clone(),
            facts: disk.summary().join(" "),
            curve,
            costs: disk.costs.as_ref().map_or(Vec::new(), cost_lines),
            timeline: disk.timeline.clone(),
            tables: traffic.into_iter().chain(disk.policy_table()).collect(),
        }
    }

    pub(super) fn requests(&self) -> u64 {
        self.timeline.steps().map(|step| step.reads + step.writes).sum()
    }

    /// Reads and writes a second, by `count`.
    fn rates(&self, is_live: bool, count: fn(Traffic) -> [u64; 2]) -> [Line; 2] {
        let [step_seconds, length_seconds] = [self.timeline.step_ns(), self.timeline.length_ns()]
            .map(|it| it as f64 / SECOND_NS as f64);
        let origin = if is_live { length_seconds } else { 0.0 };
        [(0, "Reads"), (1, "Writes")].map(|(direction, name)| {
            let level = |(index, step): (usize, Traffic)| {
                let start = index as f64 * step_seconds;
                // The last step is still filling. Too short a part of it would show a spike.
                let seconds = (length_seconds - start).clamp(step_seconds / 4.0, step_seconds);
                let rate = count(step)[direction] as f64 / seconds;
                [start, start + seconds].map(|time| (time - origin, rate))
            };
            Line { name, points: self.timeline.steps().enumerate().flat_map(level).collect() }
        })
    }

    pub(super) fn write(&self, out: &mut Formatter, is_live: bool) -> Result {
        writeln!(out, "<section class=disk><h2>{}</h2>", Text(&self.name))?;
        writeln!(out, "<p class=facts>{}</p>", Text(&self.facts))?;
        if self.requests() == 0 && self.curve.is_empty() {
            return writeln!(out, "</section>");
        }
        let curve = [Line { name: "LRU, over reads and writes", points: self.curve.clone() }];
        let requests = self.rates(is_live, |step| [step.reads, step.writes]);
        let bytes = self.rates(is_live, |step| [step.read_bytes, step.write_bytes]);
        write!(out, "<div class=pair>")?;
        for (title, across, up, lines) in [
            ("Miss ratio by cache size", Scale::CacheBytes, Scale::Share, &curve[..]),
            ("Cost by cache size, against no cache", Scale::CacheBytes, Scale::Share, &self.costs),
            ("Requests a second", Scale::Seconds, Scale::Count, &requests),
            ("Bytes a second", Scale::Seconds, Scale::Bytes, &bytes),
        ] {
            write!(out, "{}", Chart { title, across, up, lines })?;
        }
        write!(out, "</div><div class=pair>")?;
        for (title, table) in &self.tables {
            write!(out, "<div><h3>{}</h3>", Text(title))?;
            write_table(out, table, None)?;
            write!(out, "</div>")?;
        }
        writeln!(out, "</div></section>")
    }
}

fn cost_lines(costs: &CostCurve) -> Vec<Line> {
    let uncached_seconds = costs.uncached.disk_seconds();
    let line = |name, seconds: &dyn Fn(Cost, Option<Cost>) -> Option<f64>| {
        let points = costs.points.iter().filter(|_| uncached_seconds > 0.0).filter_map(|point| {
            let share = seconds(point.write_through, point.write_back)? / uncached_seconds;
            Some((point.cache_bytes as f64, share))
        });
        Line { name, points: points.collect() }
    };
    if costs.basis == Basis::Curve {
        return vec![line("Disk time, roughly", &|cost, _| Some(cost.disk_seconds()))];
    }
    let wear_seconds = |cost: Cost| CostModel::default().flash_seconds(cost.flash_written_bytes);
    let lines = [
        line("Disk time", &|cost, _| Some(cost.disk_seconds())),
        line("Plus flash wear", &|cost, _| Some(cost.disk_seconds() + wear_seconds(cost))),
        line("Disk time with write-back", &|_, cost| Some(cost?.disk_seconds())),
    ];
    lines.into_iter().filter(|line| !line.points.is_empty()).collect()
}
