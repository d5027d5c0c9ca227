//! The answer with which a report ends, and its wording.

use std::fmt::{Display, Formatter, Result};

use serde::Serialize;

use super::Table;
use super::costs::{Basis, Cost, WORTHWHILE_SHARE};
use super::numbers::{format_seconds, percent};
use crate::text::printable;
use crate::units::format_size;

pub const DAY_SECONDS: f64 = 86_400.0;
/// Less than this is too short an observation.
pub const LEAST_SECONDS: f64 = 600.0;
pub const LEAST_REQUESTS: u64 = 1000;
const SHOWN_SHARES: usize = 16;
const LINE_CHARACTERS: usize = 96;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Verdict {
    Helps,
    HelpsWithWriteBack,
    DoesNotHelp,
    NoTraffic,
}

#[derive(Clone, Debug, Serialize)]
pub struct Advice {
    pub verdict: Verdict,
    /// Then the verdict is a first impression.
    pub too_short: bool,
    pub basis: Basis,
    /// Absent for traces without times.
    pub observed_seconds: Option<f64>,
    pub requests: u64,
    pub uncached: Cost,
    pub sizes: Vec<SizeAdvice>,
    /// The size beyond which more buys little.
    pub cache_bytes: Option<u64>,
    pub write_back_helps: bool,
    /// At that size, largest first. A disk that is not listed is best left uncached.
    pub split: Vec<Share>,
    pub command: Option<String>,
    /// The command has no real paths of disks.
    #[serde(skip)]
    pub lacks_paths: bool,
}

#[derive(Clone, Debug, Serialize)]
pub struct SizeAdvice {
    pub cache_bytes: u64,
    /// What `serve` takes at most, if the cache holds runs of 64 KiB, and if it holds scattered blocks.
    pub ram_bytes: u64,
    pub most_ram_bytes: u64,
    pub write_through: Prediction,
    pub write_back: Option<Prediction>,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Prediction {
    #[serde(flatten)]
    pub cost: Cost,
    /// Of the disks' time, with reads and writes.
    pub saved_share: f64,
    pub flash_bytes_per_day: Option<u64>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Share {
    pub name: String,
    pub cache_bytes: u64,
    pub saved_share: f64,
}

impl Advice {
    fn chosen(&self) -> Option<&SizeAdvice> {
        self.sizes.iter().find(|size| Some(size.cache_bytes) == self.cache_bytes)
    }

    /// The answer in one sentence.
    pub(super) fn headline(&self) -> String {
        let answer = match (self.verdict, self.chosen()) {
            (Verdict::NoTraffic, _) => {
                return "There were no reads or writes, so there is nothing to judge by.".into();
            }
            (Verdict::DoesNotHelp, _) if self.too_short => "no cache would have helped".to_owned(),
            (Verdict::DoesNotHelp, _) | (_, None) => "a cache would not help".to_owned(),
            (verdict, Some(size)) => {
                let back = size.write_back.filter(|_| verdict == Verdict::HelpsWithWriteBack);
                format!(
                    "a cache of {} would save {} of the disk time{}",
                    format_size(size.cache_bytes),
                    percent(back.unwrap_or(size.write_through).saved_share),
                    if back.is_some() { ", but only with write-back" } else { "" }
                )
            }
        };
        match self.too_short {
            true => format!("The observation was too short to be sure. So far, {answer}."),
            false => format!("A{}.", &answer[1..]),
        }
    }

    /// `None` without traffic.
    pub(super) fn size_table(&self) -> Option<Table> {
        let has_write_back = self.sizes.first()?.write_back.is_some();
        let per_day = self.sizes[0].write_through.flash_bytes_per_day.is_some();
        let flash = if per_day { "Flash written a day" } else { "Flash written" };
        let mut headings = vec!["Cache size", "RAM needed", "Disk time saved", flash];
        headings
            .extend(has_write_back.then_some(["With write-back", "Flash then"]).iter().flatten());
        let mut table = Table::new(&headings);
        for size in &self.sizes {
            let figures = [size.write_through].into_iter().chain(size.write_back).flat_map(|it| {
                let flash_bytes = it.flash_bytes_per_day.unwrap_or(it.cost.flash_written_bytes);
                [percent(it.saved_share), format_size(flash_bytes)]
            });
            let [cache, least, most] =
                [size.cache_bytes, size.ram_bytes, size.most_ram_bytes].map(format_size);
            let ram = if least == most { least } else { format!("{least} to {most}") };
            table.row([cache, ram].into_iter().chain(figures));
        }
        Some(table)
    }

    /// What explains the table, a paragraph each.
    pub(super) fn notes(&self) -> Vec<String> {
        if self.verdict == Verdict::NoTraffic {
            return vec![
                "Observe while the disks are busy, or check that these are the ones.".into(),
            ];
        }
        let mut notes = vec![format!(
            "Without a cache, this traffic takes a hard disk {} for reads and {} for writes.",
            format_seconds(self.uncached.disk_read_seconds),
            format_seconds(self.uncached.disk_write_seconds)
        )];
        notes.extend([self.size_note(), self.write_back_note()]);
        notes.extend(self.length_note());
        if self.basis == Basis::Curve {
            let note = "These figures are rough, and come from the miss ratios alone: the sample was \
                        too thin to replay at these sizes. Do without --sample for better ones.";
            notes.push(note.to_owned());
        }
        notes
    }

    fn size_note(&self) -> String {
        let Some(chosen) = self.chosen() else {
            return format!(
                "No size saves {} of it: too little is read again, or it is read in long runs, \
                 which a disk serves well.",
                percent(WORTHWHILE_SHARE)
            );
        };
        let size = format_size(chosen.cache_bytes);
        match self.sizes.last().is_some_and(|last| last.cache_bytes > chosen.cache_bytes) {
            true => format!("Beyond {size}, more flash buys little."),
            false => format!("The saving still grows up to {size}, the largest size tried."),
        }
    }

    fn write_back_note(&self) -> String {
        const RISK: &str = "Recent writes are then on the SSD alone, so mirror it.";
        let back = self.chosen().and_then(|size| size.write_back);
        match back {
            _ if self.verdict == Verdict::HelpsWithWriteBack => {
                format!("Write-back would help, where caching reads alone would not. {RISK}")
            }
            Some(back) if self.write_back_helps => format!(
                "Write-back would help: it raises the saving to {}. For that, add --mode \
                 write-back. {RISK}",
                percent(back.saved_share)
            ),
            _ if self.basis == Basis::Curve => "Write-back was not tried.".to_owned(),
            _ => "Write-back would add too little to be worth its risk.".to_owned(),
        }
    }

    fn length_note(&self) -> Option<String> {
        let during =
            self.observed_seconds.map(|seconds| format!(" in {}", format_seconds(seconds)));
        let seen =
            format!("This rests on {} requests{}", self.requests, during.unwrap_or_default());
        match self.observed_seconds {
            _ if self.too_short => Some(format!(
                "{seen}. It takes at least {} and {LEAST_REQUESTS} requests, and a whole day is best.",
                format_seconds(LEAST_SECONDS)
            )),
            None => Some(format!("{seen}. Without their times there are no figures for a day.")),
            Some(..DAY_SECONDS) => Some(format!(
                "{seen}, from a cold start. A whole day would include the nightly jobs, and may \
                 call for more flash."
            )),
            Some(_) => None,
        }
    }

    /// With its introduction. `None` unless there is something to divide.
    pub(super) fn split_table(&self, disks: usize) -> Option<(String, Table)> {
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

    pub(super) fn command_introduction(&self) -> &'static str {
        match self.lacks_paths {
            true => "To start, put in the paths of the unmounted disks and of a file on the SSD:",
            false => "To start, unmount the disks, and put in the path of a file on the SSD:",
        }
    }
}

/// The advice on this many disks, for a terminal.
pub(super) struct AdviceText<'a>(pub &'a Advice, pub usize);

impl Display for AdviceText<'_> {
    fn fmt(&self, out: &mut Formatter) -> Result {
        let Self(advice, disks) = *self;
        writeln!(out, "Advice\n\n{}\n", wrapped(&advice.headline()))?;
        advice.size_table().map_or(Ok(()), |table| writeln!(out, "{table}"))?;
        advice.notes().iter().try_for_each(|note| writeln!(out, "{}", wrapped(note)))?;
        if let Some((introduction, table)) = advice.split_table(disks) {
            write!(out, "\n{}\n\n{table}", wrapped(&introduction))?;
        }
        advice.command.iter().try_for_each(|command| {
            writeln!(out, "\n{}\n\n  {}", advice.command_introduction(), printable(command))
        })
    }
}

fn wrapped(paragraph: &str) -> String {
    let mut lines: Vec<String> = Vec::new();
    for word in paragraph.split(' ') {
        match lines.last_mut() {
            Some(line) if line.len() + word.len() < LINE_CHARACTERS => line.extend([" ", word]),
            _ => lines.push(word.to_owned()),
        }
    }
    lines.join("\n")
}
