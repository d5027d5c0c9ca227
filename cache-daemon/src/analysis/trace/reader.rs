//! Streams a trace as `Access` records, checked against the limits.

use std::fs::File;
use std::io;
use std::path::Path;

use super::disks::{Disks, disk_name_of};
use super::format::{Format, Parser};
use super::input;
use super::input::Input;
use super::labels::Labels;
use super::lines::Lines;
use super::order::{REACH_REQUESTS, Request, Sorter};
use super::{MAX_DISCARD_BYTES, MAX_END_BYTES, MAX_TRANSFER_BYTES, Row, TraceError, plain};
use crate::model::access::{Access, Op};
use crate::model::owner::OwnerNames;
use crate::text::printable;
use crate::units::{MILLISECOND_NS, format_size};

/// In a trace without times, requests follow each other as fast as a hard disk would serve them.
const UNTIMED_STEP_NS: u64 = 10 * MILLISECOND_NS;
/// Half of the range is left for the models to add durations to.
const MAX_TIME_NS: u64 = u64::MAX / 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record {
    /// An index into [`TraceReader::disk_names`]. Disks are numbered as they first appear.
    pub disk: usize,
    /// Classified, and never earlier than the disk's previous access.
    pub access: Access,
}

/// What a replay needs of a trace.
pub trait Records {
    fn next_record(&mut self) -> Result<Option<Record>, TraceError>;
    fn disk_names(&self) -> &[String];
}

impl Records for TraceReader {
    #[inline]
    fn next_record(&mut self) -> Result<Option<Record>, TraceError> {
        self.next_record()
    }

    fn disk_names(&self) -> &[String] {
        self.disk_names()
    }
}

pub struct TraceReader {
    file: String,
    lines: Lines,
    parser: Parser,
    intake: Intake,
    /// Of a disk's name, a category's name and the order of times: each is said once.
    warned: [bool; 3],
}

/// Where rows go once they are parsed.
#[derive(Default)]
struct Intake {
    disks: Disks,
    labels: Labels,
    sorter: Sorter,
    /// The next request's time, if the trace has none.
    made_up_ns: Option<u64>,
    disorder: Option<String>,
}

impl TraceReader {
    /// Opens a trace and recognises its format. `-` is standard input.
    pub fn open(path: &Path) -> Result<Self, TraceError> {
        Self::open_as(path, None, |input| input)
    }

    /// The file's bytes pass through `watch`, which may count them.
    pub fn open_as(
        path: &Path,
        format: Option<Format>,
        watch: impl FnOnce(Input) -> Input,
    ) -> Result<Self, TraceError> {
        if path == Path::new("-") {
            return Self::new(watch(Box::new(io::stdin())), format, "standard input", "stdin");
        }
        let file = printable(&path.to_string_lossy());
        let input = File::open(path).map_err(|error| unreadable(&file, &error))?;
        Self::new(watch(Box::new(input)), format, &file, &disk_name_of(path))
    }

    /// `disk_name` serves if the trace does not name its disks.
    pub(super) fn new(
        input: Input,
        format: Option<Format>,
        file: &str,
        disk_name: &str,
    ) -> Result<Self, TraceError> {
        let mut lines = Lines::new(input::decode(input).map_err(|error| unreadable(file, &error))?);
        let parser = Parser::recognise(&mut lines, format)
            .map_err(|(line, problem)| TraceError { file: file.to_owned(), line, problem })?;
        let made_up_ns = (!parser.has_times()).then_some(0);
        let mut intake = Intake { made_up_ns, ..Intake::default() };
        if !parser.has_disks() {
            intake.disks.add(disk_name.as_bytes());
        }
        Ok(Self { file: file.to_owned(), lines, parser, intake, warned: [false; 3] })
    }

    /// The disks seen so far. If the trace names none there is one, named after the file.
    pub fn disk_names(&self) -> &[String] {
        &self.intake.disks.names
    }

    pub fn owners(&self) -> &OwnerNames {
        &self.intake.labels.owners
    }

    /// If not, the records' times are made up.
    pub fn has_times(&self) -> bool {
        self.parser.has_times()
    }

    /// The next request, or `None` at the end.
    #[inline]
    pub fn next_record(&mut self) -> Result<Option<Record>, TraceError> {
        let request = match self.intake.sorter.pop() {
            None => self.read_ahead()?,
            request => request,
        };
        let Some(Request { time_ns, offset_bytes, length_bytes, disk, op, label }) = request else {
            return Ok(None);
        };
        let (disk, length_bytes) = (usize::from(disk), u64::from(length_bytes));
        let state = &mut self.intake.disks.states[disk];
        state.latest_given_ns = state.latest_given_ns.max(time_ns);
        let access = Access {
            time_ns: state.latest_given_ns,
            offset_bytes,
            length_bytes,
            op,
            category: label.category(state.classifier.classify(op, offset_bytes, length_bytes)),
            ram_hit: false,
            missed: false,
        };
        Ok(Some(Record { disk, access }))
    }

    #[inline(never)]
    fn read_ahead(&mut self) -> Result<Option<Request>, TraceError> {
        self.fill_sorter().map_err(|problem| TraceError {
            file: self.file.clone(),
            line: Some(self.lines.number()),
            problem,
        })?;
        Ok(self.intake.sorter.pop())
    }

    fn fill_sorter(&mut self) -> Result<(), String> {
        let with_names = match &self.parser {
            Parser::Table(columns) => columns.plain_with_names(),
            _ => None,
        };
        let mut room = self.intake.sorter.make_room();
        while room > 0 {
            let taken = if let Some(with_names) = with_names
                && let Some((row, line_bytes)) = plain::row(self.lines.buffered(), with_names)
            {
                let taken = self.intake.take(row);
                self.lines.skip(line_bytes);
                taken
            } else {
                let Some(line) = self.lines.next()? else { break };
                let Some(row) = self.parser.row(line)? else { continue };
                self.intake.take(row)
            };
            if taken? {
                self.warn_of_doubts();
            }
            room -= 1;
        }
        self.intake.sorter.settle_all_but(if room == 0 { REACH_REQUESTS } else { 0 });
        Ok(())
    }

    #[cold]
    fn warn_of_doubts(&mut self) {
        let Intake { disks, labels, disorder, .. } = &mut self.intake;
        let doubts = [&mut disks.spellings.doubt, &mut labels.spellings.doubt, disorder];
        for (doubt, warned) in doubts.map(Option::take).into_iter().zip(&mut self.warned) {
            if let Some(doubt) = doubt
                && !std::mem::replace(warned, true)
            {
                tracing::warn!("{}, line {}: {doubt}", self.file, self.lines.number());
            }
        }
    }
}

impl Intake {
    /// Returns whether the row has raised a doubt.
    #[inline(always)]
    fn take(&mut self, row: Row) -> Result<bool, String> {
        let Row { mut time_ns, op, offset_bytes, length_bytes, .. } = row;
        if length_bytes > MAX_TRANSFER_BYTES
            || offset_bytes > MAX_END_BYTES - MAX_TRANSFER_BYTES
            || time_ns > MAX_TIME_NS
        {
            check_limits(time_ns, op, offset_bytes, length_bytes)?;
        }
        if let Some(made_up_ns) = &mut self.made_up_ns {
            time_ns = std::mem::replace(made_up_ns, *made_up_ns + UNTIMED_STEP_NS);
        }
        let disk = row.disk.as_deref().map_or(Ok(0), |name| self.disks.index(name))?;
        let label = self.labels.label(&row.category, row.kind)?;
        let (time_ns, doubt) = self.disks.states[disk].mend_time(time_ns);
        if let Some(doubt) = doubt {
            self.disorder = Some(doubt.to_owned());
        }
        let (length_bytes, disk) = (length_bytes as u32, disk as u16);
        self.sorter.push(Request { time_ns, offset_bytes, length_bytes, disk, op, label });
        let doubts = [&self.disks.spellings.doubt, &self.labels.spellings.doubt, &self.disorder];
        Ok(doubts.iter().any(|doubt| doubt.is_some()))
    }
}

fn unreadable(file: &str, error: &io::Error) -> TraceError {
    TraceError { file: file.to_owned(), line: None, problem: input::explain(error) }
}

#[cold]
fn check_limits(time_ns: u64, op: Op, offset_bytes: u64, length_bytes: u64) -> Result<(), String> {
    let limit_bytes = if op == Op::Discard { MAX_DISCARD_BYTES } else { MAX_TRANSFER_BYTES };
    if length_bytes > limit_bytes {
        return Err(format!(
            "a length of {length_bytes} bytes is over the limit of {}; \
             check that offset and length are not swapped, or split the request",
            format_size(limit_bytes)
        ));
    }
    if offset_bytes > MAX_END_BYTES - length_bytes {
        return Err("the request ends beyond 1 EiB; check the unit of its offset".to_owned());
    }
    if time_ns > MAX_TIME_NS {
        return Err("the time is over 292 years; check its unit, as time_us is microseconds".into());
    }
    Ok(())
}
