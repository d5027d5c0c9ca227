//! The advice in sentences.

use super::{
    Advice, DAY_SECONDS, LEAST_REQUESTS, LEAST_SECONDS, Prediction, SSD_FLUSH_SECONDS,
    SSD_RATED_DRIVE_WRITES, SSD_READ_SECONDS, SizeAdvice, Verdict, WANTED_LIFE_YEARS, YEAR_DAYS,
};
use crate::telemetry::report::costs::{Basis, WORTHWHILE_SHARE};
use crate::telemetry::report::numbers::{
    format_latency, format_life, format_seconds, format_sold_size, percent,
};
use crate::telemetry::report::{Speed, SpeedSource};
use crate::units::format_size;

/// A saving that is this much larger than the share of hits needs explaining.
const PUZZLING_SHARE: f64 = 0.2;
/// Programs were most likely waiting for a disk that worked for this share of the time.
const SATURATED_SHARE: f64 = 0.7;

/// Such as `69%`, or `66% to 72%`.
fn saving(prediction: &Prediction) -> String {
    match prediction.saved_share_range.map(|range| range.map(percent)) {
        Some([least, most]) if least != most => format!("{least} to {most}"),
        _ => percent(prediction.saved_share),
    }
}

/// Such as `Reads would wait 1.2 ms in place of 9.1 ms.`, unless the gain is small.
fn shorter_wait(subject: &str, cached: Option<f64>, bare: Option<f64>) -> Option<String> {
    let [after, before] = [cached, bare].map(format_latency);
    (cached? < (1.0 - WORTHWHILE_SHARE) * bare?)
        .then(|| format!(" {subject} would wait {after} in place of {before}."))
}

impl Advice {
    /// The answer in one sentence.
    pub(in crate::telemetry::report) fn headline(&self) -> String {
        let answer = match (self.verdict, self.chosen()) {
            (Verdict::NoTraffic, _) => {
                return "There were no reads or writes, so there is nothing to judge by.".into();
            }
            (Verdict::DoesNotHelp, _) if self.basis == Basis::Curve => {
                return "The sample shows no gain from a cache, but is too thin to rule one out."
                    .into();
            }
            (Verdict::DoesNotHelp, _) if self.too_short => "no cache would have helped".to_owned(),
            (Verdict::DoesNotHelp, _) | (_, None) => "a cache would not help".to_owned(),
            (_, Some(size)) => format!(
                "a cache of {} would save {} of the disk time{}",
                format_size(size.cache_bytes),
                saving(size.prediction(self.writes_back())),
                if self.writes_back() { ", but only with write-back" } else { "" }
            ),
        };
        match self.too_short {
            true => format!("The observation was too short to be sure. So far, {answer}."),
            false => format!("A{}.", &answer[1..]),
        }
    }

    /// What explains the tables, a paragraph each.
    pub(in crate::telemetry::report) fn notes(&self) -> Vec<String> {
        if self.verdict == Verdict::NoTraffic {
            return vec![
                "Observe while the disks are busy, or check that these are the ones.".into(),
            ];
        }
        let mut notes: Vec<String> = Vec::new();
        match self.chosen() {
            Some(chosen) => {
                notes.extend([self.purchase_note(chosen), self.write_back_note(chosen)]);
                notes.extend(
                    [self.wear_note(chosen), self.miss_ratio_note(chosen)].into_iter().flatten(),
                );
            }
            None if self.basis == Basis::Curve => {}
            None => notes.push(format!(
                "No size saves {} of the disk time: too little is read again, or it is read and \
                 written in long runs, which a disk serves well.",
                percent(WORTHWHILE_SHARE)
            )),
        }
        notes.extend([self.uncached_note(), self.speed_note()]);
        notes.extend([self.length_note(), self.sample_note()].into_iter().flatten());
        notes
    }

    fn purchase_note(&self, chosen: &SizeAdvice) -> String {
        let (size, ssd) =
            (format_size(chosen.cache_bytes), format_sold_size(chosen.ssd_bytes as f64));
        let mut note = format!(
            "It takes {} of {ssd}, and up to {} of RAM.",
            if self.writes_back() { "two SSDs" } else { "one SSD" },
            format_size(chosen.most_ram_bytes)
        );
        let latency = chosen.prediction(self.writes_back()).latency;
        note.extend(shorter_wait(
            "Reads",
            latency.read_seconds,
            self.uncached_latency.read_seconds,
        ));
        match self.sizes.last().is_some_and(|last| last.cache_bytes > chosen.cache_bytes) {
            true => format!("{note} Beyond {size}, more flash buys little."),
            false => format!("{note} The saving still grows up to {size}, the largest size tried."),
        }
    }

    fn write_back_note(&self, chosen: &SizeAdvice) -> String {
        let commit_seconds = chosen.write_back.and_then(|back| back.latency.commit_seconds);
        let commits = shorter_wait("Commits", commit_seconds, self.uncached_latency.commit_seconds);
        let Some(back) = chosen.write_back.filter(|_| self.write_back_helps) else {
            let what = match (self.basis, commits) {
                (Basis::Curve, _) => "was not tried.".to_owned(),
                (_, Some(commits)) => format!(
                    "would save little more disk time, but would speed up commits.{commits}"
                ),
                (_, None) => "would add too little to be worth its risk.".to_owned(),
            };
            return format!("Write-back {what} Without it, the SSD needs no mirror.");
        };
        let (mut note, flag) = match self.writes_back() {
            true => ("Write-back would help, where caching reads alone would not.".to_owned(), ""),
            false => (
                format!("Write-back would help: it raises the saving to {}.", saving(&back)),
                " For that, add --mode write-back.",
            ),
        };
        note.extend(commits);
        format!(
            "{note}{flag} Recent writes are then on flash alone, so mirror it: add --cache-mirror \
             with a file on a second SSD."
        )
    }

    fn wear_note(&self, chosen: &SizeAdvice) -> Option<String> {
        let it = chosen.prediction(self.write_back_helps);
        let is_through = chosen.write_through.wears_out_early() && !it.wears_out_early();
        let it = if is_through { &chosen.write_through } else { it };
        let (daily_bytes, years) = it.lasting_flash_bytes_per_day.zip(it.ssd_life_years)?;
        let mode = if self.write_back_helps && !is_through { "with write-back, " } else { "" };
        if self.wears_out_early {
            return Some(format!(
                "Warning: {mode}{} a day would wear out an ordinary SSD of {} in {}. To last \
                 {WANTED_LIFE_YEARS} years, it must be rated for {} written (TBW).",
                format_size(daily_bytes),
                format_sold_size(chosen.ssd_bytes as f64),
                format_life(years),
                format_sold_size(daily_bytes as f64 * YEAR_DAYS * WANTED_LIFE_YEARS)
            ));
        }
        (self.write_back_helps && self.remarks.busiest_share >= SATURATED_SHARE).then(|| {
            "A disk was busy nearly all the time, so programs were waiting for it. If they do more \
             once it is fast, they will also wear the SSD sooner than shown."
                .to_owned()
        })
    }

    fn miss_ratio_note(&self, chosen: &SizeAdvice) -> Option<String> {
        let saved_share = chosen.prediction(self.writes_back()).saved_share;
        let miss_ratio = self.miss_ratio.filter(|it| saved_share >= 1.0 - it + PUZZLING_SHARE)?;
        let cause = match self.writes_back() {
            true => "Write-back spares those by gathering writes, whether they hit or not",
            false => "Prefetch and fill spare those by reading ahead, so even a first read can hit",
        };
        Some(format!(
            "The miss ratio at that size is {}, and yet much is saved. That ratio counts the blocks \
             of a plain cache, writes and first reads included, while a disk's time goes on seeks \
             and flushes. {cause}.",
            percent(miss_ratio)
        ))
    }

    fn uncached_note(&self) -> String {
        let [reads, writes, flushes] = [
            self.uncached.disk_read_seconds,
            self.uncached.disk_write_seconds,
            self.uncached.disk_flush_seconds,
        ]
        .map(format_seconds);
        match self.uncached.disk_flush_seconds > 0.0 {
            true => format!(
                "Without a cache, this traffic takes {reads} of disk time for reads, {writes} for \
                 writes and {flushes} for flushes."
            ),
            false if self.uncached.disk_write_seconds > 0.0 => format!(
                "Without a cache, this traffic takes {reads} of disk time for reads and {writes} for \
                 writes. No flush was seen; if there were some, write-back would gain more."
            ),
            false => format!("Without a cache, these reads take {reads} of disk time."),
        }
    }

    fn speed_note(&self) -> String {
        let speeds = &self.remarks.speeds;
        let count = |source: SpeedSource| speeds.iter().filter(|it| it.source == source).count();
        let span = |texts: [String; 2]| match texts {
            [least, most] if least == most => least,
            [least, most] => format!("{least} to {most}"),
        };
        let ends = |figure: fn(&Speed) -> f64| {
            [f64::min, f64::max].map(|pick| speeds.iter().map(figure).reduce(pick))
        };
        let positioning = span(ends(|it| it.positioning_seconds).map(format_latency));
        let bandwidth =
            span(ends(|it| it.bytes_per_second).map(|it| format_sold_size(it.unwrap_or(0.0))));
        let source = match count(SpeedSource::Measured) {
            0 if count(SpeedSource::Given) > 0 => "as given".to_owned(),
            0 => "as is typical of a hard disk".to_owned(),
            measured if measured == speeds.len() => "as measured".to_owned(),
            measured => format!("as measured on {measured} of {} disks", speeds.len()),
        };
        let fast = match count(SpeedSource::NoHardDisk) {
            0 => "",
            _ => {
                " A disk here answered too fast for a hard disk, so a cache may well gain it nothing."
            }
        };
        format!(
            "A seek counts as {positioning}, {source}, and a transfer as {bandwidth} a second.{fast} \
             The SSD is taken to read in {}, to flush in {}, and to bear {SSD_RATED_DRIVE_WRITES} \
             times its size in writes.",
            format_latency(Some(SSD_READ_SECONDS)),
            format_latency(Some(SSD_FLUSH_SECONDS))
        )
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

    fn sample_note(&self) -> Option<String> {
        if self.basis == Basis::Curve {
            let note = "These figures are rough, and come from the miss ratios alone: the sample was \
                        too thin to replay at these sizes. Do without --sample for better ones.";
            return Some(note.to_owned());
        }
        (self.sampled_share < 1.0).then(|| {
            format!(
                "The caches were tried on a sample of 1 request in {:.1}, so the other sizes' figures \
                 are as uncertain as the advised one's.",
                self.sampled_share.recip()
            )
        })
    }

    pub(in crate::telemetry::report) fn command_introduction(&self) -> &'static str {
        match (self.remarks.lacks_disk_paths, self.remarks.lacks_cache_path) {
            (true, true) => {
                "To start, put in the paths of the unmounted disks and of a file on the SSD:"
            }
            (true, false) => "To start, put in the paths of the unmounted disks:",
            (false, true) => {
                "To start, unmount the disks, and put in the path of a file on the SSD:"
            }
            (false, false) => "To start, unmount the disks, and run:",
        }
    }
}
