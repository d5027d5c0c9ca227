//! All that is known about a disk before it is served.

use super::change::Change;
use super::export::Survivor;
use super::markers::{Note, Notes, Standing};
use crate::device::Shape;
use crate::engine::format::record::Record;

#[derive(Clone, Debug)]
pub struct Evidence {
    pub name: String,
    pub shape: Shape,
    pub notes: Notes,
    pub cache_id: Option<u64>,
    /// This cache's record of this very disk. A free one still has its generation.
    pub record: Option<Record>,
    /// The log that the disk would take up.
    pub log: Option<LogFacts>,
    pub change: Change,
    pub survivors: Vec<Survivor>,
    /// The disk is a node's view of one on another host, which cannot tell it what has changed.
    pub is_lost_copy: bool,
}

#[derive(Clone, Debug, Default)]
pub struct LogFacts {
    pub dirty_bytes: u64,
    pub is_damaged: bool,
    pub may_be_dirty: bool,
    /// As the cache itself, or a note about this log alone, has it.
    pub standing: Standing,
    /// The other disk that the log is of, and whether one may take that one's name unasked.
    pub other_disk: Option<(String, bool)>,
}

impl LogFacts {
    pub fn may_hold_dirty_data(&self) -> bool {
        self.dirty_bytes > 0 || self.is_damaged && self.may_be_dirty
    }
}

/// How a record's generation relates to the one in the state folder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lineage {
    Newest(Standing),
    Superseded,
    /// The state folder cannot tell, for this reason.
    Unconfirmed(&'static str),
}

impl Lineage {
    pub fn of(record: &Record, notes: &Notes) -> Self {
        let last = match &notes.last_use {
            Note::Found(last) => last,
            Note::Missing if record.noted_id == 0 => return Self::Newest(Standing::Current),
            Note::Missing => return Self::Unconfirmed("its note in the state folder is missing"),
            Note::Unreadable => {
                return Self::Unconfirmed("its note in the state folder is unreadable");
            }
        };
        if last.generation.id == record.generation.id {
            Self::Newest(last.standing)
        } else if last.generation.id == record.noted_id && record.noted_id != 0 {
            // The daemon died before the note could follow the record, or the note was put back.
            // What it says of dirty data is about the earlier generation.
            let is_obsolete = last.standing == Standing::Obsolete;
            Self::Newest(if is_obsolete { Standing::Outdated } else { last.standing })
        } else if last.generation.number < record.generation.number {
            Self::Unconfirmed("the state folder is older than the cache")
        } else {
            Self::Superseded
        }
    }

    /// Whether the disk, as far as is noted, has been left alone since the record was written.
    pub fn may_be_current(self) -> bool {
        matches!(self, Self::Newest(Standing::Current) | Self::Unconfirmed(_))
    }
}

impl Evidence {
    pub fn lineage(&self) -> Option<Lineage> {
        self.record.as_ref().map(|record| Lineage::of(record, &self.notes))
    }
}

/// Whether a cache other than the one with this record may hold dirty data for the disk.
pub fn needs_other_cache(notes: &Notes, record: Option<&Record>, cache_id: Option<u64>) -> bool {
    let is_newest = record.is_some_and(|it| matches!(Lineage::of(it, notes), Lineage::Newest(_)));
    match &notes.last_use {
        _ if !notes.write_back.exists() => false,
        Note::Found(last) => !is_newest && last.standing != Standing::Obsolete,
        _ => !is_newest || notes.write_back.found().is_none_or(|it| it.cache_id != cache_id),
    }
}
