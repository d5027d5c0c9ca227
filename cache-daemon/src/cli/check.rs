//! `ringcache check`: verifies a cache that is not in use, and reports its dirty data.

use std::path::PathBuf;

use anyhow::{Result, ensure};

use super::output;
use super::remote::progress_bar;
use crate::host::check::{CacheReport, check};
use crate::telemetry::report::Table;
use crate::text::printable;
use crate::units::format_size;

#[derive(clap::Args)]
pub struct Args {
    /// The flash device or file
    path: PathBuf,
    /// Its second device or file, if it is mirrored
    #[arg(long, value_name = "PATH")]
    cache_mirror: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<()> {
    let bar = progress_bar("checking", 0);
    let shown = bar.clone();
    let paths: Vec<PathBuf> = [args.path.clone()].into_iter().chain(args.cache_mirror).collect();
    let report = check(paths, move |done_bytes, total_bytes| {
        shown.set_length(total_bytes);
        shown.set_position(done_bytes);
    });
    bar.finish_and_clear();
    let report = report?;
    if args.json { output::print_json(&report) } else { output::print(&describe(&report)) }?;
    ensure!(
        report.is_sound(),
        "{} is damaged; serving reads bad clean blocks from their disk again, but bad dirty blocks are lost",
        args.path.display()
    );
    ensure!(
        report.members.iter().all(|it| it.current && it.repairable_blocks == 0),
        "the members differ; serving the cache with both repairs that"
    );
    Ok(())
}

fn describe(report: &CacheReport) -> String {
    let mut table = Table::new(&[
        "<disk",
        "size",
        "cached",
        "dirty",
        "<log",
        "bad clean blocks",
        "bad dirty blocks",
    ]);
    for disk in &report.disks {
        let log = match (disk.log_damaged, disk.stopped_cleanly) {
            (true, _) => "DAMAGED",
            (false, true) => "whole",
            (false, false) => "whole, after a crash",
        };
        let sizes = [disk.size_bytes, disk.cached_bytes, disk.dirty_bytes].map(format_size);
        let bad = [disk.bad_clean_blocks, disk.bad_dirty_blocks].map(|count| count.to_string());
        table.row([disk.name.clone()].into_iter().chain(sizes).chain([log.to_owned()]).chain(bad));
    }
    let dirty = match report.disks.iter().map(|disk| disk.dirty_bytes).sum() {
        0 => "No dirty data was found.".to_owned(),
        bytes => format!(
            "{} of dirty data is on this cache alone. Serve and drain its disks before you remove it.",
            format_size(bytes)
        ),
    };
    let mut places = String::new();
    for disk in &report.disks {
        for (what, ranges) in [
            ("is not on the disk yet", &disk.dirty_ranges),
            ("is lost", &disk.lost_ranges),
            ("cannot be read", &disk.unreadable_ranges),
        ] {
            if !ranges.0.is_empty() {
                places += &format!("\n{}: this {what}: {ranges}", printable(&disk.name));
            }
        }
    }
    for member in report.members.iter().filter(|_| report.members.len() > 1) {
        let state = match (member.current, member.repairable_blocks) {
            (false, _) => "has missed writes, and is not read".to_owned(),
            (true, 0) => "has every write".to_owned(),
            (true, count) => format!("has {count} bad blocks, which the other member can repair"),
        };
        places += &format!("\n{} {state}.", printable(&member.path));
    }
    places.extend(report.warnings.iter().map(|warning| format!("\n{}", printable(warning))));
    let (size, version) = (format_size(report.size_bytes), report.format_version);
    format!("A cache of {size}, in format {version}\n\n{table}\n{dirty}{places}")
}
