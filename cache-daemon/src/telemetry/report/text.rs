//! The report as text for a terminal.

use std::fmt::{Display, Formatter, Result};

use super::advice::AdviceText;
use super::numbers::{format_seconds, percent};
use super::{Counts, DiskReport, Report, Table};
use crate::text::printable;
use crate::units::format_size;

const BAR_WIDTH: f64 = 40.0;
const SHOWN_CATEGORIES: usize = 12;

impl Display for Report {
    fn fmt(&self, out: &mut Formatter) -> Result {
        if self.disks.is_empty() {
            writeln!(out, "No requests were seen.")?;
        }
        for disk in &self.disks {
            writeln!(out, "{disk}")?;
        }
        if self.dropped_events > 0 {
            writeln!(
                out,
                "The probe dropped {} requests, which this report lacks. Try --sample 1/16.\n",
                self.dropped_events
            )?;
        }
        self.advice.iter().try_for_each(|advice| AdviceText(advice, self.disks.len()).fmt(out))
    }
}

impl Display for DiskReport {
    fn fmt(&self, out: &mut Formatter) -> Result {
        writeln!(out, "{}: {}", printable(&self.name), self.summary().join("\n"))?;
        if self.footprint_bytes == 0 {
            return Ok(());
        }
        write!(out, "\n{}\n{}", self.curve_table(), self.category_table())?;
        if let hidden @ 1.. = self.categories.len().saturating_sub(SHOWN_CATEGORIES) {
            writeln!(out, "  and {hidden} more, which --json lists")?;
        }
        self.policy_table()
            .iter()
            .try_for_each(|(title, table)| write!(out, "\n{title}:\n\n{table}"))
    }
}

impl DiskReport {
    /// A sentence or two.
    pub(super) fn summary(&self) -> Vec<String> {
        let Counts { reads, writes, read_bytes, write_bytes } = self.counts;
        if reads + writes == 0 {
            return vec!["no reads or writes were seen.".to_owned()];
        }
        let traffic = format!(
            "{reads} reads ({}) and {writes} writes ({}) in {}.",
            format_size(read_bytes),
            format_size(write_bytes),
            format_seconds(self.duration_seconds),
        );
        let touched = format!("They touched {} of the disk", format_size(self.footprint_bytes));
        let extent = match (self.sample_rate, self.footprint_bytes) {
            (1.0, _) => format!("{touched}."),
            (_, 0) => "None of them fell in the sample. Raise --sample.".to_owned(),
            (rate, _) => format!("{touched}, judging by 1 region in {:.1}.", rate.recip()),
        };
        vec![traffic, extent]
    }

    /// With its title.
    pub(super) fn policy_table(&self) -> Option<(String, Table)> {
        let admission = self.admission.as_ref().filter(|it| !it.categories.is_empty())?;
        let mut table = Table::new(&["<Category", "Read again", "Read time", "<Policy"]);
        for category in admission.categories.iter().take(SHOWN_CATEGORIES) {
            table.row([
                category.name.clone(),
                percent(category.reread_share),
                format_seconds(category.uncached_disk_read_seconds),
                category.policy.clone(),
            ]);
        }
        let size = format_size(admission.cache_bytes);
        Some((format!("The policies that a cache of {size} would choose"), table))
    }

    fn curve_table(&self) -> Table {
        let mut table = Table::new(&["Cache size", "Miss ratio", "<"]);
        for point in &self.curve {
            table.row([
                format_size(point.cache_bytes),
                format!("{:.1}%", point.miss_ratio * 100.0),
                "#".repeat((point.miss_ratio * BAR_WIDTH).round() as usize),
            ]);
        }
        table
    }

    pub(super) fn category_table(&self) -> Table {
        let mut table = Table::new(&["<Category", "Reads", "Read", "Writes", "Written"]);
        for category in self.categories.iter().take(SHOWN_CATEGORIES) {
            let Counts { reads, writes, read_bytes, write_bytes } = category.counts;
            table.row([
                category.name.clone(),
                reads.to_string(),
                format_size(read_bytes),
                writes.to_string(),
                format_size(write_bytes),
            ]);
        }
        table
    }
}
