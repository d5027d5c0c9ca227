//! What the cache has saved, in the tables that `status` and the live page share.

use super::benefit::{Benefit, OwnerGain, Totals, WINDOWS};
use super::report::Table;
use super::report::numbers::{format_latency, format_seconds, percent};
use super::status::DiskStatus;
use crate::units::format_size;

const MAX_OWNERS: usize = 10;
const NOTHING: &str = "-";

fn signed_seconds(seconds: f64) -> String {
    let amount = format_seconds(seconds.abs());
    if seconds <= -0.05 { format!("-{amount}") } else { amount }
}

/// Such as `4m 12s (93%)`.
pub fn saved_time(totals: &Totals) -> String {
    let with_share =
        |share| format!("{} ({})", signed_seconds(totals.saved_disk_seconds()), percent(share));
    totals.saved_share().map_or(NOTHING.to_owned(), with_share)
}

impl Benefit {
    pub fn table(&self) -> Table {
        let mut table = Table::new(&[&["<in the last"][..], &WINDOWS.map(|it| it.title)].concat());
        let mut row = |title: &str, cell: fn(&Totals) -> String| {
            table.row([title.to_owned()].into_iter().chain(self.windows().iter().map(cell)))
        };
        row("disk time saved", saved_time);
        row("seeks saved", |it| format!("{:.0}", it.saved_seeks()));
        row("read latency", |it| format_latency(it.read_latency_seconds()[0]));
        row("without a cache", |it| format_latency(it.read_latency_seconds()[1]));
        row("flash written", |it| format_size(it.flash_written_bytes as u64));
        table
    }

    /// What a reader of the table has to know.
    pub fn note(&self) -> String {
        let seconds = self.since_attach.totals.seconds;
        let is_young = seconds < WINDOWS[2].length_ns as f64 / 1e9;
        let age = is_young.then(|| format!(" The figures began {} ago.", format_seconds(seconds)));
        format!("The bare disk is modelled as a hard disk.{}", age.unwrap_or_default())
    }
}

/// `None` until somebody has gained.
pub fn owner_table(disks: &[DiskStatus]) -> Option<Table> {
    let mut gains: Vec<(&str, &OwnerGain)> =
        disks.iter().flat_map(|disk| disk.owners.iter().map(|it| (&*disk.name, it))).collect();
    gains.sort_by(|one, other| other.1.saved_disk_seconds.total_cmp(&one.1.saved_disk_seconds));
    let mut table = Table::new(&["<owner", "<disk", "reads", "from the cache", "disk time saved"]);
    for &(disk, OwnerGain { name, reads, hits, saved_disk_seconds }) in
        gains.iter().take(MAX_OWNERS)
    {
        let (share, saved) =
            (percent(*hits as f64 / *reads as f64), format_seconds(*saved_disk_seconds));
        table.row([name.clone(), disk.to_owned(), reads.to_string(), share, saved]);
    }
    (!gains.is_empty()).then_some(table)
}

/// With the row of the present size. Each disk counts by what its reads would have cost in the last day.
pub fn prospect_table(disks: &[DiskStatus]) -> Option<(Table, Option<usize>)> {
    let weight =
        |disk: &DiskStatus| disk.benefit.map_or(0.0, |it| it.windows()[2].uncached_read_seconds);
    let known = || disks.iter().filter(|disk| !disk.prospects.is_empty());
    let all_weight = Some(known().map(weight).sum::<f64>()).filter(|&it| it > 0.0)?;
    let (mut table, first) =
        (Table::new(&["<cache", "size", "cost of reads saved"]), &known().next()?.prospects);
    for (nth, factor) in first.iter().map(|it| it.size_factor).enumerate() {
        let each = || known().filter_map(|disk| Some((weight(disk), disk.prospects.get(nth)?)));
        let name = if factor == 1.0 { "as it is".to_owned() } else { format!("{factor} times") };
        let size = format_size(each().map(|it| it.1.cache_bytes).sum());
        table.row([
            name,
            size,
            percent(each().map(|it| it.0 * it.1.saved_share).sum::<f64>() / all_weight),
        ]);
    }
    Some((table, first.iter().position(|it| it.size_factor == 1.0)))
}
