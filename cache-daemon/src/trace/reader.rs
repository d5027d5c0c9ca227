//! Streams a trace as `Access` records, checked against the limits.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::path::Path;

use super::columns::{Columns, Row, is_filler};
use super::input::{self, Input};
use super::labels::Labels;
use super::lines::Lines;
use super::names::Spellings;
use super::{HEADER, MAX_DISCARD_BYTES, MAX_DISKS, MAX_END_BYTES, MAX_TRANSFER_BYTES, TraceError};
use crate::model::access::{Access, Op};
use crate::model::category::Classifier;
use crate::model::owner::{OwnerNames, name_from_bytes};
use crate::units::{SECOND_NS, format_size};

/// How many lines of titles and notes may stand above the header.
const MAX_TITLE_LINES: usize = 20;
/// Tracers merge the records of several CPUs, so small steps back in time are normal.
const TOLERATED_DISORDER_NS: u64 = 60 * SECOND_NS;
const DISORDER: &str = "time goes back by over a minute, and requests are taken in the file's \
                        order; sort it by time_us if that is not the order in which they ran";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record {
    /// An index into [`TraceReader::disk_names`]. Disks are numbered as they first appear.
    pub disk: usize,
    /// Classified, and never earlier than the disk's previous access.
    pub access: Access,
}

pub struct TraceReader {
    file: String,
    lines: Lines,
    columns: Columns,
    disks: Disks,
    labels: Labels,
    /// Of a disk's name, a category's name and the order of times: each is said once.
    warned: [bool; 3],
}

impl TraceReader {
    /// Opens a trace and reads its header. `-` is standard input.
    pub fn open(path: &Path) -> Result<Self, TraceError> {
        if path == Path::new("-") {
            return Self::new(Box::new(io::stdin()), "standard input", "stdin");
        }
        let file = path.display().to_string();
        let input = File::open(path).map_err(|error| unreadable(&file, &error))?;
        Self::new(Box::new(input), &file, &disk_name_of(path))
    }

    /// `disk_name` serves if the trace has no `disk` column.
    pub(super) fn new(input: Input, file: &str, disk_name: &str) -> Result<Self, TraceError> {
        let mut lines = Lines::new(input::decode(input).map_err(|error| unreadable(file, &error))?);
        let file = file.to_owned();
        let columns = match find_header(&mut lines) {
            Ok(Some(columns)) => columns,
            Ok(None) => {
                let problem = format!("no header was found; a trace starts with the line {HEADER}");
                return Err(TraceError { file, line: None, problem });
            }
            Err(problem) => return Err(TraceError { file, line: Some(lines.number()), problem }),
        };
        let mut disks = Disks::default();
        if !columns.has_disk() {
            disks.add(disk_name.as_bytes());
        }
        let labels = Labels::default();
        Ok(Self { file, lines, columns, disks, labels, warned: [false; 3] })
    }

    /// The disks seen so far. Without a `disk` column there is one, named after the file.
    pub fn disk_names(&self) -> &[String] {
        &self.disks.names
    }

    pub fn owners(&self) -> &OwnerNames {
        &self.labels.owners
    }

    /// The next request, or `None` at the end.
    #[inline]
    pub fn next_record(&mut self) -> Result<Option<Record>, TraceError> {
        self.read_record().map_err(|problem| TraceError {
            file: self.file.clone(),
            line: Some(self.lines.number()),
            problem,
        })
    }

    #[inline]
    fn read_record(&mut self) -> Result<Option<Record>, String> {
        while let Some(line) = self.lines.next()? {
            let Some(row) = self.columns.row(line)? else { continue };
            let time_ns = check_limits(&row)?;
            let disk = row.disk.as_deref().map_or(Ok(0), |name| self.disks.index(name))?;
            let state = &mut self.disks.states[disk];
            let Row { op, offset_bytes, length_bytes, .. } = row;
            let classified = state.classifier.classify(op, offset_bytes, length_bytes);
            let category = self.labels.category(&row.category, classified)?;
            state.latest_ns = state.latest_ns.max(time_ns);
            let went_back_ns = state.latest_ns - time_ns;
            let time_ns = state.latest_ns;
            if went_back_ns > TOLERATED_DISORDER_NS
                || self.disks.spellings.doubt.is_some()
                || self.labels.spellings.doubt.is_some()
            {
                self.warn_of_doubts(went_back_ns);
            }
            let access = Access {
                time_ns,
                offset_bytes,
                length_bytes,
                op,
                category,
                ram_hit: false,
                missed: false,
            };
            return Ok(Some(Record { disk, access }));
        }
        Ok(None)
    }

    fn warn_of_doubts(&mut self, went_back_ns: u64) {
        let disorder = (went_back_ns > TOLERATED_DISORDER_NS).then(|| DISORDER.to_owned());
        let names = [&mut self.disks.spellings.doubt, &mut self.labels.spellings.doubt];
        for (doubt, warned) in
            names.map(Option::take).into_iter().chain([disorder]).zip(&mut self.warned)
        {
            if let Some(doubt) = doubt
                && !std::mem::replace(warned, true)
            {
                tracing::warn!("{}, line {}: {doubt}", self.file, self.lines.number());
            }
        }
    }
}

fn unreadable(file: &str, error: &io::Error) -> TraceError {
    TraceError { file: file.to_owned(), line: None, problem: input::explain(error) }
}

/// `web0` for `traces/web0.csv.zst`.
fn disk_name_of(path: &Path) -> String {
    let mut name = Path::new(path.file_name().unwrap_or(path.as_os_str()));
    let known = ["zst", "zstd", "csv", "tsv", "txt", "trace"];
    while name.extension().is_some_and(|end| known.iter().any(|k| end.eq_ignore_ascii_case(k))) {
        name = Path::new(name.file_stem().unwrap_or_default());
    }
    name_from_bytes(name.as_os_str().as_encoded_bytes())
}

fn find_header(lines: &mut Lines) -> Result<Option<Columns>, String> {
    let mut titles = 0;
    while titles <= MAX_TITLE_LINES
        && let Some(line) = lines.next()?
    {
        match Columns::from_header(line) {
            Ok(Some(columns)) => return Ok(Some(columns)),
            _ if is_filler(line) => {}
            Ok(None) => titles += 1,
            Err(problem) => return Err(problem),
        }
    }
    Ok(None)
}

/// Returns the row's time in nanoseconds.
fn check_limits(row: &Row) -> Result<u64, String> {
    let Row { time_us, offset_bytes, length_bytes, .. } = *row;
    let limit_bytes = if row.op == Op::Discard { MAX_DISCARD_BYTES } else { MAX_TRANSFER_BYTES };
    if length_bytes > limit_bytes {
        return Err(format!(
            "length {length_bytes} is over the limit of {}; \
             check that offset and length are not swapped, or split the request",
            format_size(limit_bytes)
        ));
    }
    if offset_bytes > MAX_END_BYTES - length_bytes {
        return Err(format!("offset {offset_bytes} is beyond 1 EiB; check that it is in bytes"));
    }
    // Half of the range is left for the models to add durations to.
    let time_ns = time_us.checked_mul(1000).filter(|&time_ns| time_ns < 1 << 63);
    time_ns.ok_or_else(|| format!("time_us {time_us} is too large; check that it is microseconds"))
}

#[derive(Default)]
struct DiskState {
    classifier: Classifier,
    latest_ns: u64,
}

#[derive(Default)]
struct Disks {
    names: Vec<String>,
    states: Vec<DiskState>,
    spellings: Spellings,
    indexes: HashMap<Vec<u8>, usize>,
}

impl Disks {
    fn index(&mut self, name: &[u8]) -> Result<usize, String> {
        match self.indexes.get(name) {
            Some(&index) => Ok(index),
            None if name.is_empty() => Err("disk is missing; name it in every row".to_owned()),
            None if self.names.len() == MAX_DISKS => {
                Err(format!("there are more than {MAX_DISKS} disks; split the trace by disk"))
            }
            None => Ok(self.add(name)),
        }
    }

    fn add(&mut self, name: &[u8]) -> usize {
        self.indexes.insert(name.to_vec(), self.names.len());
        self.names.push(self.spellings.admit(name));
        self.states.push(DiskState::default());
        self.names.len() - 1
    }
}
