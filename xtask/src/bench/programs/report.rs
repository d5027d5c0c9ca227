//! The tables, and write-back's targets.

use super::setups::Setup;
use super::workloads::Figure;
use crate::bench::rounds::Rounds;
use crate::bench::targets::{Bound, Targets};

/// With the digits to show.
const ROWS: [(Figure, &str, usize); 7] = [
    (Figure::Sqlite, "SQLite, inserts", 0),
    (Figure::Mail, "Mail, messages", 0),
    (Figure::Pgbench, "pgbench, transactions", 0),
    (Figure::SqliteBesideCopy, "SQLite beside the copy, inserts", 0),
    (Figure::Copy, "The copy, MB", 0),
    (Figure::CopyOnFlash, "The copy's share that went to flash", 2),
    (Figure::Tree, "First read of a tree, files", 0),
];

/// The least share of another set-up's rate that write-back must reach.
const RATIOS: [(Figure, &str, Setup, f64); 5] = [
    (Figure::Sqlite, "SQLite, write-back over the SSD alone", Setup::Ssd, 0.7),
    (Figure::Mail, "Mail, write-back over the SSD alone", Setup::Ssd, 0.7),
    (Figure::Pgbench, "pgbench, write-back over the SSD alone", Setup::Ssd, 0.7),
    (
        Figure::SqliteBesideCopy,
        "SQLite beside the copy, write-back over the SSD alone",
        Setup::Ssd,
        0.5,
    ),
    (Figure::Copy, "The copy, write-back over the disk alone", Setup::Disk, 0.5),
];
const COPY_ON_FLASH_LIMIT: f64 = 0.25;

#[derive(Default)]
pub struct Report(Vec<(Figure, Setup, f64)>);

impl Report {
    pub fn add(&mut self, setup: Setup, figures: &[(Figure, f64)]) {
        self.0.extend(figures.iter().map(|&(figure, value)| (figure, setup, value)));
    }

    fn rounds(&self, figure: Figure, setup: Setup) -> Option<Rounds> {
        let matching = self.0.iter().filter(|it| it.0 == figure && it.1 == setup);
        let values: Vec<f64> = matching.map(|it| it.2).collect();
        (!values.is_empty()).then_some(Rounds(values))
    }

    fn ratio(&self, figure: Figure, setup: Setup, other: Setup) -> Option<Rounds> {
        Some(self.rounds(figure, setup)?.over(&self.rounds(figure, other)?))
    }

    pub fn print(&self, setups: &[Setup]) {
        print_table("A second: median (range)", setups, |figure, setup, digits| {
            self.rounds(figure, setup).map(|rounds| format!("{rounds:.digits$}"))
        });
        let others: Vec<Setup> = setups.iter().copied().filter(|&it| it != Setup::Ssd).collect();
        print_table("Over the SSD alone, round by round", &others, |figure, setup, _| {
            self.ratio(figure, setup, Setup::Ssd).map(|ratio| format!("{ratio:.2}"))
        });
    }

    pub fn targets(&self) -> Targets {
        let mut targets = Targets::default();
        for (figure, what, other, least) in RATIOS {
            if let Some(ratio) = self.ratio(figure, Setup::WriteBack, other) {
                targets.add(what, ratio.median(), 2, Bound::AtLeast(least));
            }
        }
        if let Some(share) = self.rounds(Figure::CopyOnFlash, Setup::WriteBack) {
            let what = "The copy's share that went to flash, in write-back";
            targets.add(what, share.median(), 2, Bound::AtMost(COPY_ON_FLASH_LIMIT));
        }
        targets
    }
}

/// Empty rows are left out, and so is an empty table.
fn print_table(
    title: &str,
    setups: &[Setup],
    cell: impl Fn(Figure, Setup, usize) -> Option<String>,
) {
    let mut rows = String::new();
    for (figure, label, digits) in ROWS {
        let cells: Vec<String> =
            setups.iter().map(|&setup| cell(figure, setup, digits).unwrap_or_default()).collect();
        if cells.iter().any(|cell| !cell.is_empty()) {
            rows += &format!("| {label} | {} |\n", cells.join(" | "));
        }
    }
    if !rows.is_empty() {
        let names: Vec<String> = setups.iter().map(Setup::to_string).collect();
        print!(
            "\n| {title} | {} |\n|{}\n{rows}",
            names.join(" | "),
            "---|".repeat(names.len() + 1)
        );
    }
}
