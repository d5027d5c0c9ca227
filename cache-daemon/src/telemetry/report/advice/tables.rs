//! The advice's tables.

use super::{Advice, Latency, SizeAdvice};
use crate::telemetry::report::Table;
use crate::telemetry::report::numbers::{format_latency, format_life, format_sold_size, percent};
use crate::units::format_size;

const SHOWN_SHARES: usize = 16;

impl Advice {
    /// One for each mode that was tried, with its title and the row of the advised size.
    pub(in crate::telemetry::report) fn size_tables(&self) -> Vec<(&str, Table, Option<usize>)> {
        let Some(first) = self.sizes.first() else { return Vec::new() };
        let chosen = self.sizes.iter().position(|it| Some(it.cache_bytes) == self.cache_bytes);
        let mut modes = vec![("In write-through mode, the default", false)];
        modes.extend(first.write_back.map(|_| ("With write-back", true)));
        let table =
            |(title, writes_back)| (title, self.size_table(writes_back), chosen.map(|it| it + 1));
        modes.into_iter().map(table).collect()
    }

    /// What to buy is the same in both modes, and commits gain only with write-back.
    fn size_table(&self, writes_back: bool) -> Table {
        let (bare, has_days) =
            (self.uncached_latency, self.sizes[0].write_through.flash_bytes_per_day.is_some());
        let columns: [(&str, bool); 8] = [
            ("Cache size", true),
            ("SSD", !writes_back),
            ("RAM needed", !writes_back),
            ("Disk time saved", true),
            ("Read wait", bare.read_seconds.is_some()),
            ("Commit wait", writes_back && bare.commit_seconds.is_some()),
            (if has_days { "Flash written a day" } else { "Flash written" }, true),
            ("SSD life", has_days),
        ];
        let shown =
            |cells: [String; 8]| cells.into_iter().zip(columns).filter(|it| it.1.1).map(|it| it.0);
        let headings: Vec<&str> = columns.iter().filter(|it| it.1).map(|it| it.0).collect();
        let (mut table, mut none): (Table, [String; 8]) =
            (Table::new(&headings), Default::default());
        (none[0], [none[4], none[5]]) = ("none".to_owned(), waits(bare));
        table.row(shown(none));
        self.sizes.iter().for_each(|size| table.row(shown(cells(size, writes_back))));
        table
    }

    /// With its introduction. `None` unless there is something to divide.
    pub(in crate::telemetry::report) fn split_table(
        &self,
        disks: usize,
    ) -> Option<(String, Table)> {
        self.chosen().filter(|_| disks > 1)?;
        let mut table = Table::new(&["<Disk", "Flash", "Its disk time saved"]);
        for share in self.split.iter().take(SHOWN_SHARES) {
            let figures = [format_size(share.cache_bytes), percent(share.saved_share)];
            table.row([share.name.clone()].into_iter().chain(figures));
        }
        let mut introduction = "The daemon divides the flash by itself".to_owned();
        if let idle @ 1.. = disks - self.split.len() {
            introduction += &format!(", and {idle} of the {disks} disks would get none");
        }
        let which = if self.split.len() > SHOWN_SHARES { "largest shares" } else { "shares" };
        Some((format!("{introduction}. The {which} should be about:"), table))
    }
}

fn waits(latency: Latency) -> [String; 2] {
    [latency.read_seconds, latency.commit_seconds].map(format_latency)
}

fn cells(size: &SizeAdvice, writes_back: bool) -> [String; 8] {
    let it = size.prediction(writes_back);
    let [read_wait, commit_wait] = waits(it.latency);
    let [least, most] = [size.ram_bytes, size.most_ram_bytes].map(format_size);
    let is_narrow = size.most_ram_bytes < size.ram_bytes + size.ram_bytes / 10;
    [
        format_size(size.cache_bytes),
        format_sold_size(size.ssd_bytes as f64),
        if is_narrow { most } else { format!("{least} to {most}") },
        percent(it.saved_share),
        read_wait,
        commit_wait,
        format_size(it.lasting_flash_bytes_per_day.unwrap_or(it.cost.flash_written_bytes)),
        it.ssd_life_years.map(format_life).unwrap_or_default(),
    ]
}
