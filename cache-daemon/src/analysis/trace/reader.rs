//! Streams a trace as `Access` records, checked against the limits.

use std::io;
use std::path::Path;
use std::sync::Arc;

use super::intake::{Intake, Tally};
use super::order::{REACH_REQUESTS, Request};
use super::packing::Input;
use super::part::{Part, Voice};
use super::parts::{Named, Parts};
use super::recognition::Layout;
use super::{MAX_TIME_NS, Problem, TraceError};
use crate::model::access::Access;
use crate::model::owner::OwnerNames;
use crate::text::printable;

const SHARED_DISK: &str = "its disks are those of an earlier member, and it counts after that one; \
                           if both hold the same recording, unpack them and name one";

/// Follows the reading of a trace. By default its messages are logged.
pub trait Listener: Send + Sync {
    /// The bytes of each file pass through what this returns, which may count them.
    fn watch(&self, input: Input) -> Input {
        input
    }

    fn inform(&self, message: &str) {
        tracing::info!("{message}");
    }

    fn warn(&self, message: &str) {
        tracing::warn!("{message}");
    }
}

struct Log;

impl Listener for Log {}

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
    parts: Parts,
    /// `None` once all have been read.
    part: Option<Part>,
    /// For a member of an archive that has not begun: the names that its disk may have.
    disk_names: Option<[String; 2]>,
    /// How many disks the earlier parts had.
    known_disks: usize,
    is_exhausted: bool,
    has_shared_disks: bool,
    has_times: bool,
    intake: Intake,
}

impl TraceReader {
    /// Opens a trace and recognises its format. `-` is standard input.
    pub fn open(path: &Path) -> Result<Self, TraceError> {
        Self::open_as(path, Layout::ByContent, Arc::new(Log))
    }

    pub fn open_as(
        path: &Path,
        layout: Layout,
        listener: Arc<dyn Listener>,
    ) -> Result<Self, TraceError> {
        if path == Path::new("-") {
            let input = listener.watch(Box::new(io::stdin()));
            return Self::new(input, layout, "standard input", "stdin", listener);
        }
        let mut parts =
            Parts::new(layout, Voice { file: printable(&path.to_string_lossy()), listener });
        Self::starting_with(parts.first_of_path(path)?, parts)
    }

    /// `disk_name` serves if the trace does not name its disks.
    pub(super) fn new(
        input: Input,
        layout: Layout,
        file: &str,
        disk_name: &str,
        listener: Arc<dyn Listener>,
    ) -> Result<Self, TraceError> {
        let mut parts = Parts::new(layout, Voice { file: file.to_owned(), listener });
        Self::starting_with(parts.first_of(input, disk_name)?, parts)
    }

    fn starting_with(Named { part, disk_names }: Named, parts: Parts) -> Result<Self, TraceError> {
        let mut reader = Self {
            parts,
            has_times: part.has_times(),
            part: Some(part),
            disk_names: Some(disk_names),
            known_disks: 0,
            is_exhausted: false,
            has_shared_disks: false,
            intake: Intake::default(),
        };
        // An archive may hold several disks, so like a trace that names them it has none yet.
        if !reader.parts.is_archive {
            reader.begin_part()?;
        }
        Ok(reader)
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
        self.has_times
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
        state.latest_given_ns =
            state.latest_given_ns.max((time_ns + state.delay_ns).min(MAX_TIME_NS));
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
        while self.part.is_some() {
            if self.is_exhausted {
                self.end_part()?;
                continue;
            }
            self.begin_part()?;
            self.fill_sorter()?;
            if let Some(request) = self.intake.sorter.pop() {
                return Ok(Some(request));
            }
        }
        Ok(None)
    }

    fn begin_part(&mut self) -> Result<(), TraceError> {
        let (Some(part), Some([short_name, long_name])) = (&self.part, self.disk_names.take())
        else {
            return Ok(());
        };
        let Intake { disks, sorter, tally, own_disk, made_up_ns, .. } = &mut self.intake;
        (*tally, *made_up_ns) = (Tally::default(), (!part.has_times()).then_some(0));
        sorter.start_anew(part.is_in_any_order());
        disks.states.iter_mut().for_each(|state| state.latest_read_ns = None);
        self.known_disks = disks.names.len();
        self.has_times &= part.has_times();
        if !part.has_disks() {
            let name = if disks.names.contains(&short_name) { long_name } else { short_name };
            let index = disks.index(if name.is_empty() { b"trace" } else { name.as_bytes() });
            *own_disk = index.map_err(|text| part.voice.error(Problem::at(None, text)))?;
        }
        Ok(())
    }

    fn fill_sorter(&mut self) -> Result<(), TraceError> {
        let (Some(part), intake) = (&mut self.part, &mut self.intake) else { return Ok(()) };
        let follows_others = intake.tally.rows == 0 && self.known_disks > 0;
        intake.sorter.make_room();
        self.is_exhausted = !part.fill(intake).map_err(|problem| part.voice.error(problem))?;
        intake.sorter.settle_all_but(if self.is_exhausted { 0 } else { REACH_REQUESTS });
        if let Some(first) = intake.sorter.first().filter(|_| follows_others) {
            intake.disks.follow_on(self.known_disks, first.disk.into(), first.time_ns);
        }
        Ok(())
    }

    fn end_part(&mut self) -> Result<(), TraceError> {
        let Some(part) = self.part.take() else { return Ok(()) };
        let Intake { tally, disks, .. } = &self.intake;
        part.voice.inform(&part.summary(tally));
        let has_no_new_disk = tally.rows > 0 && disks.names.len() == self.known_disks;
        if has_no_new_disk && !std::mem::replace(&mut self.has_shared_disks, true) {
            part.voice.warn(None, SHARED_DISK);
        }
        drop(part);
        if let Some(Named { part, disk_names }) = self.parts.next()? {
            (self.part, self.disk_names, self.is_exhausted) = (Some(part), Some(disk_names), false);
        }
        Ok(())
    }
}
