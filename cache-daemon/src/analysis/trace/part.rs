//! Reads one trace, which is a file or a member of an archive, and says what it made of it.

use std::sync::Arc;

use super::events::blktrace::Blktrace;
use super::events::matcher::Matcher;
use super::format::Format;
use super::intake::{Intake, Tally};
use super::lines::Lines;
use super::order::MAX_WHOLLY_SORTED_REQUESTS;
use super::packing::{self, Input};
use super::parser::Parser;
use super::recognition::{self, Layout};
use super::tables::plain;
use super::{Line, Listener, Problem, TraceError, cut_short, losses};
use crate::units::SECTOR_BYTES;

enum Feed {
    Text { lines: Lines, parser: Parser, header_lines: u64 },
    Binary(Blktrace),
}

/// A part's name in messages, and who hears them.
#[derive(Clone)]
pub(super) struct Voice {
    pub file: String,
    pub listener: Arc<dyn Listener>,
}

impl Voice {
    pub(super) fn error(&self, Problem { line, text, .. }: Problem) -> TraceError {
        TraceError { file: self.file.clone(), line, problem: text }
    }

    pub(super) fn warn(&self, line: Option<u64>, text: &str) {
        self.listener.warn(&self.error(Problem::at(line, text)).to_string());
    }

    pub(super) fn inform(&self, text: &str) {
        self.listener.inform(&format!("{}: {text}", self.file));
    }

    #[cold]
    fn warn_of_doubts(&self, line: Option<u64>, intake: &mut Intake) {
        intake.new_doubts().iter().for_each(|doubt| self.warn(line, doubt));
    }
}

pub(super) struct Part {
    pub voice: Voice,
    feed: Feed,
    matcher: Matcher,
    has_ended: bool,
    has_events: bool,
    has_losses: bool,
}

impl Part {
    pub(super) fn of_text(input: Input, layout: &Layout, voice: Voice) -> Result<Self, Problem> {
        let mut lines = Lines::new(input);
        let found = recognition::recognise(&mut lines, layout)?;
        if let Some(doubt) = &found.doubt {
            voice.warn(None, doubt);
        }
        let feed =
            Feed::Text { lines, parser: found.parser, header_lines: found.has_header.into() };
        Ok(Self { has_losses: found.has_losses, ..Self::new(feed, voice) })
    }

    /// The files of one recording's CPUs, of which any may be empty.
    pub(super) fn of_blktrace(
        inputs: Vec<Input>,
        layout: &Layout,
        voice: Voice,
    ) -> Result<Self, Problem> {
        if !matches!(layout, Layout::ByContent | Layout::Of(Format::Blktrace | Format::Blkparse)) {
            let text = "it is blktrace's binary output; try without --format and --columns";
            return Err(Problem::foreign(None, text));
        }
        let mut blktrace = Blktrace::default();
        inputs.into_iter().try_for_each(|input| blktrace.add(input))?;
        if blktrace.records == 0 {
            return Err(Problem::foreign(None, "blktrace has recorded nothing; record again"));
        }
        Ok(Self::new(Feed::Binary(blktrace), voice))
    }

    fn new(feed: Feed, voice: Voice) -> Self {
        let matcher = Matcher::default();
        Self { voice, feed, matcher, has_ended: false, has_events: false, has_losses: false }
    }

    fn parser(&self) -> Option<&Parser> {
        match &self.feed {
            Feed::Text { parser, .. } => Some(parser),
            Feed::Binary(_) => None,
        }
    }

    pub(super) fn has_disks(&self) -> bool {
        self.parser().is_none_or(Parser::has_disks)
    }

    pub(super) fn has_times(&self) -> bool {
        self.parser().is_none_or(Parser::has_times)
    }

    /// WPA exports its rows as they are grouped and sorted on the screen.
    pub(super) fn is_in_any_order(&self) -> bool {
        matches!(self.parser(), Some(Parser::Wpa(_)))
    }

    /// Reads until the sorter is full. Returns whether there is more.
    pub(super) fn fill(&mut self, intake: &mut Intake) -> Result<bool, Problem> {
        while intake.sorter.has_room() {
            if let Some(held) = self.matcher.pop(self.has_ended) {
                let line = self.parser().map(|_| held.place);
                let Some(row) = self.matcher.row(&held) else { continue };
                if intake.take(row).map_err(|text| Problem::at(line, text))? {
                    self.voice.warn_of_doubts(line, intake);
                }
            } else if self.has_ended {
                self.check_end()?;
                return Ok(false);
            } else {
                self.has_ended = !self.read_on(intake)?;
            }
        }
        if intake.sorter.stop_sorting_all() {
            let advice = "sort the table by Init Time, and export again";
            let text = format!("over {MAX_WHOLLY_SORTED_REQUESTS} rows are out of order; {advice}");
            return Err(Problem::at(None, text));
        }
        Ok(true)
    }

    /// Takes a line or an event, or a run of plain rows. Returns whether there was any.
    fn read_on(&mut self, intake: &mut Intake) -> Result<bool, Problem> {
        let (lines, parser) = match &mut self.feed {
            Feed::Text { lines, parser, .. } => (lines, parser),
            Feed::Binary(blktrace) => {
                let Some(event) = blktrace.next()? else { return Ok(false) };
                self.matcher.push(&event, 0).map_err(|text| Problem::at(None, text))?;
                return Ok(true);
            }
        };
        if let Parser::Table(columns) = parser
            && let Some(with_names) = columns.plain_with_names()
        {
            take_plain_rows(lines, with_names, intake, &self.voice)?;
            if !intake.sorter.has_room() {
                return Ok(true);
            }
        }
        let number = lines.number() + 1;
        let here = |text| Problem::at(Some(number), text);
        let Some((line, has_end)) = lines.next_with_end().map_err(here)? else { return Ok(false) };
        let content = parser.line(line);
        if !has_end && parser.is_cut_short(line, &content, intake) {
            self.voice.warn(Some(number), cut_short::WARNING);
            return Ok(true);
        }
        match content.map_err(here)? {
            Line::Request(row) => {
                if intake.take(row).map_err(here)? {
                    self.voice.warn_of_doubts(Some(number), intake);
                }
            }
            Line::Event(event) => {
                self.has_events = true;
                self.matcher.push(&event, number).map_err(here)?;
            }
            Line::Loss => self.has_losses = true,
            Line::Nothing => {}
        }
        Ok(true)
    }

    fn check_end(&self) -> Result<(), Problem> {
        if self.has_losses {
            self.voice.warn(None, losses::WARNING);
        }
        match &self.feed {
            Feed::Binary(blktrace) if blktrace.is_cut_short => {
                self.voice.warn(None, "a file's last record is cut short, and was left out");
                Ok(())
            }
            Feed::Text { parser: Parser::Wpa(wpa), .. } => {
                wpa.end().map_err(|it| Problem::at(None, it))
            }
            Feed::Text { parser: Parser::Tracepoints, .. } if !self.has_events => Err(Problem::at(
                None,
                "none of its events is a block request; record block:block_bio_queue or \
                 block:block_rq_issue",
            )),
            _ => Ok(()),
        }
    }

    /// The format and units that were taken, and the counts.
    pub(super) fn summary(&self, tally: &Tally) -> String {
        let count = |count: u64, one: &str, ending: &str| {
            format!("{count} {one}{}", if count == 1 { "" } else { ending })
        };
        let (taken_as, passed_over) = match &self.feed {
            Feed::Text { lines, parser, header_lines } => {
                // The last number is that of the line that was asked for in vain.
                let passed_over = (lines.number() - 1).saturating_sub(tally.rows + header_lines);
                (parser.description(), count(passed_over, "line", "s"))
            }
            Feed::Binary(blktrace) => {
                let files = match blktrace.files() {
                    1 => String::new(),
                    files => format!(", together from the {files} files of its CPUs"),
                };
                let units = format!(
                    "times in ns, offsets in sectors of {SECTOR_BYTES} bytes, lengths in bytes"
                );
                let passed_over = blktrace.records.saturating_sub(tally.rows);
                (format!("blktrace ({units}){files}"), count(passed_over, "record", "s"))
            }
        };
        let requests = count(tally.rows - tally.flush_rows, "request", "s");
        let flushes = count(tally.flush_rows + tally.attached_flushes, "flush", "es");
        format!("read as {taken_as}: {requests} and {flushes}, {passed_over} passed over")
    }
}

#[inline(never)]
fn take_plain_rows(
    lines: &mut Lines,
    with_names: bool,
    intake: &mut Intake,
    voice: &Voice,
) -> Result<(), Problem> {
    while intake.sorter.has_room()
        && let Some((row, line_bytes)) = plain::row(lines.buffered(), with_names)
    {
        let taken = intake.take(row);
        lines.skip(line_bytes);
        if taken.map_err(|text| Problem::at(Some(lines.number()), text))? {
            voice.warn_of_doubts(Some(lines.number()), intake);
        }
    }
    Ok(())
}

impl From<std::io::Error> for Problem {
    fn from(error: std::io::Error) -> Self {
        Self::at(None, packing::explain(&error))
    }
}
