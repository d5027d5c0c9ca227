//! The report as text for a terminal.

use std::fmt::{Display, Formatter, Result};
use std::time::Duration;

use super::{Counts, DiskReport, Report, Table, printable};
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
                "The probe dropped {} requests, which this report lacks. Try --sample 1/16.",
                self.dropped_events
            )?;
        }
        Ok(())
    }
}

impl Display for DiskReport {
    fn fmt(&self, out: &mut Formatter) -> Result {
        let name = printable(&self.name);
        let Counts { reads, writes, read_bytes, write_bytes } = self.counts;
        if reads + writes == 0 {
            return writeln!(out, "{name}: no reads or writes were seen.");
        }
        writeln!(
            out,
            "{name}: {reads} reads ({}) and {writes} writes ({}) in {}",
            format_size(read_bytes),
            format_size(write_bytes),
            format_seconds(self.duration_seconds),
        )?;
        if self.footprint_bytes == 0 && self.sample_rate < 1.0 {
            return writeln!(out, "None of them fell in the sample. Raise --sample.");
        }
        write!(out, "They touched {} of the disk", format_size(self.footprint_bytes))?;
        if self.sample_rate < 1.0 {
            write!(out, ", judging by 1 region in {:.1}", self.sample_rate.recip())?;
        }
        write!(out, ".\n\n{}\n{}", self.curve_table(), self.category_table())?;
        if let hidden @ 1.. = self.categories.len().saturating_sub(SHOWN_CATEGORIES) {
            writeln!(out, "  and {hidden} more, which --json lists")?;
        }
        self.admission.as_ref().map_or(Ok(()), |admission| write!(out, "\n{admission}"))
    }
}

impl DiskReport {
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

    fn category_table(&self) -> Table {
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

fn format_seconds(seconds: f64) -> String {
    if seconds < 60.0 {
        return format!("{seconds:.1}s");
    }
    humantime::format_duration(Duration::from_secs(seconds as u64)).to_string()
}
