//! From evidence to a plan or a refusal. Nothing here does I/O; docs/trust.md has it as a table.

use serde::{Deserialize, Serialize};

use super::change::{Change, Sign};
use super::evidence::{Evidence, Lineage, LogFacts, needs_other_cache};
use super::export::Survivor;
use super::markers::{CacheLabel, Notes, Standing};
use crate::device::Shape;
use crate::units::format_size;

/// The operator's word on dirty data that may not belong on the disk as it is now.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum DirtyChoice {
    Discard,
    /// Write it to the disk.
    Keep,
}

/// Why a log cannot be taken as it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Doubt {
    #[error("the disk has carried on without it, and needs nothing from it")]
    Obsolete,
    #[error("part of its log is damaged, and may have held more")]
    Damaged,
    #[error("the disk has been in use without it since, and may be newer")]
    Outdated,
    #[error(
        "the disk has been in use with a newer copy of it since, or with another cache, whose \
         dirty data a choice here gives up"
    )]
    Superseded,
    #[error("{0}, so this may be an older copy of the cache")]
    Unconfirmed(&'static str),
    #[error("that was for another device of this name")]
    OtherDisk,
    #[error("the disk was changed while ringcache was down: {0}")]
    Changed(Sign),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogPlan {
    /// Clean blocks that are not shown to be current are served only once they are verified.
    Keep,
    /// It has no dirty data that the disk needs.
    Drop(Doubt),
    Discard(Doubt),
    /// Its dirty data is written to the disk, and then it is dropped.
    Salvage(Doubt),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AttachPlan {
    pub log: LogPlan,
    /// The operator's choice has been used, and must be on record before clients can write.
    pub uses_choice: bool,
    /// The disk may not hold what clients of an earlier daemon expect.
    pub must_fence: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error(
        "{name}: the cache holds {} of dirty data for it, but {doubt}; check the paths, or choose \
         --discard-dirty {name} to keep the disk as it is, or --keep-dirty {name} to write that \
         data over it",
        format_size(*.dirty_bytes)
    )]
    DoubtfulDirtyData { name: String, doubt: Doubt, dirty_bytes: u64 },
    #[error(
        "{name}: {cache} may hold dirty data for it{}; start with that cache, or choose \
         --discard-dirty {name} to take the disk as it is{}",
        .doubt.map(|doubt| format!(", and this one will not do: {doubt}")).unwrap_or_default(),
        .dirty_bytes.map(|bytes| {
            format!(", which also gives up {} of dirty data in this cache", format_size(bytes))
        }).unwrap_or_default()
    )]
    NeedsOtherCache { name: String, cache: String, doubt: Option<Doubt>, dirty_bytes: Option<u64> },
    #[error(
        "{name}: the cache knows this name as {known}, and the path leads to another disk; check \
         the path, or if the disk was replaced, detach {name} or format the cache"
    )]
    UnknownDrive { name: String, known: String },
    #[error(
        "{name}: cannot make its block device: /dev/ringcache/{device} is in use, and {conflict}; \
         serve it as before, or fail its requests with: ringcache detach --disconnect {name}"
    )]
    DeviceInUse { name: String, device: String, conflict: &'static str },
}

impl Refusal {
    pub(super) fn needs_other_cache(
        name: &str,
        notes: &Notes,
        doubt: Option<Doubt>,
        dirty_bytes: Option<u64>,
    ) -> Self {
        let cache = notes.write_back.found().or(notes.alias_write_back.as_ref()).map_or_else(
            || "its note in the state folder is unreadable, and a cache".to_owned(),
            |label| format!("the cache that was at {}", label.path),
        );
        Self::NeedsOtherCache { name: name.to_owned(), cache, doubt, dirty_bytes }
    }
}

/// Why a survivor cannot carry on with this disk, if it cannot.
fn conflict(survivor: &Survivor, name: &str, shape: Shape) -> Option<&'static str> {
    let Shape { size_bytes, sector_bytes, is_read_only } = survivor.shape;
    let conflicts = [
        (!survivor.is_of_this_disk, "shows another disk"),
        (survivor.name != name, "shows this disk under another name"),
        (!survivor.is_wanted, "--ublk is not given"),
        (size_bytes > shape.size_bytes, "is larger than the disk"),
        (sector_bytes != shape.sector_bytes, "has sectors of another size"),
        (is_read_only != shape.is_read_only, "differs from the disk in being read-only"),
    ];
    conflicts.into_iter().find_map(|(applies, conflict)| applies.then_some(conflict))
}

/// Whether a survivor that can carry on shows that the disk has grown.
pub(super) fn has_outgrown(survivors: &[Survivor], name: &str, shape: Shape) -> bool {
    survivors.iter().any(|it| conflict(it, name, shape).is_none() && it.shape != shape)
}

fn doubt_about(log: &LogFacts, evidence: &Evidence) -> Option<Doubt> {
    let lineage = evidence.lineage().filter(|_| log.other_disk.is_none());
    let is = |standing| log.standing == standing || lineage == Some(Lineage::Newest(standing));
    match (lineage, evidence.change) {
        _ if is(Standing::Obsolete) => Some(Doubt::Obsolete),
        _ if log.is_damaged => Some(Doubt::Damaged),
        (None, _) => Some(Doubt::OtherDisk),
        _ if is(Standing::Outdated) || evidence.is_lost_copy => Some(Doubt::Outdated),
        (Some(Lineage::Superseded), _) => Some(Doubt::Superseded),
        (_, Change::Found(sign)) => Some(Doubt::Changed(sign)),
        // Clean data needs no note, since the disk itself can vouch for it.
        (Some(Lineage::Unconfirmed(why)), _) => {
            let is_at_stake = log.may_hold_dirty_data() || evidence.notes.write_back.exists();
            is_at_stake.then_some(Doubt::Unconfirmed(why))
        }
        (Some(Lineage::Newest(_)), _) => None,
    }
}

pub fn decide(evidence: &Evidence, choice: Option<DirtyChoice>) -> Result<AttachPlan, Refusal> {
    let Evidence { name, notes, record, log, survivors, .. } = evidence;
    let discards = choice == Some(DirtyChoice::Discard);
    let doubt = log.as_ref().and_then(|log| doubt_about(log, evidence));
    let dirty_log = log.as_ref().filter(|log| log.may_hold_dirty_data());
    let other_disk = log.as_ref().and_then(|log| log.other_disk.as_ref());

    let is_another_cache =
        |label: &CacheLabel| label.cache_id.is_some_and(|id| Some(id) != evidence.cache_id);
    // With another disk's log, the choice is about the same data as the note of an alias.
    let needs_other_cache = needs_other_cache(notes, record.as_ref(), evidence.cache_id)
        || notes.alias_write_back.as_ref().is_some_and(|label| {
            is_another_cache(label) || other_disk.is_none() || dirty_log.is_none()
        });
    let has_own_log = log.is_some() && other_disk.is_none();
    // Keeping is a choice only where this cache has dirty data that may stand for what is missed.
    // A disk that has moved back finds its own note from before the move, which a choice has settled.
    let was_changed = notes.last_use.found().is_some_and(|it| it.standing == Standing::Changed);
    let labels =
        [notes.write_back.found(), notes.alias_write_back.as_ref().filter(|_| was_changed)];
    let is_this_cache = labels.into_iter().flatten().any(|it| it.cache_id == evidence.cache_id);
    let is_elsewhere = notes.alias_write_back.as_ref().is_some_and(is_another_cache)
        || evidence.lineage() == Some(Lineage::Superseded)
            && notes.write_back.found().is_some_and(is_another_cache);
    let is_settled =
        discards || dirty_log.is_some() && (has_own_log || is_this_cache) && !is_elsewhere;
    if needs_other_cache && (!is_settled || doubt == Some(Doubt::Obsolete) && choice.is_none()) {
        let (doubt, dirty_bytes) =
            (doubt.filter(|_| has_own_log), dirty_log.map(|it| it.dirty_bytes));
        return Err(Refusal::needs_other_cache(name, notes, doubt, dirty_bytes));
    }
    // The operator has to choose then, whatever else is known about the log.
    let doubt = doubt.or(needs_other_cache.then_some(Doubt::Superseded));
    let log = match (doubt, dirty_log, choice) {
        (None, ..) => LogPlan::Keep,
        (Some(doubt), None, _) | (Some(doubt @ Doubt::Obsolete), ..) => LogPlan::Drop(doubt),
        (Some(doubt), _, Some(DirtyChoice::Discard)) => LogPlan::Discard(doubt),
        (Some(doubt), _, Some(DirtyChoice::Keep)) => LogPlan::Salvage(doubt),
        (Some(doubt), Some(&LogFacts { dirty_bytes, .. }), None) => {
            return Err(Refusal::DoubtfulDirtyData { name: name.clone(), doubt, dirty_bytes });
        }
    };
    if let (Some((known, false)), None, false) = (other_disk, dirty_log, discards) {
        return Err(Refusal::UnknownDrive { name: name.clone(), known: known.clone() });
    }

    let uses_choice = needs_other_cache || matches!(log, LogPlan::Discard(_) | LogPlan::Salvage(_));
    let was_formatted_dirty = record.as_ref().is_some_and(|it| it.is_free() && it.outdated)
        && matches!(evidence.lineage(), Some(Lineage::Newest(_) | Lineage::Unconfirmed(_)));
    let mut must_fence =
        uses_choice || was_formatted_dirty || matches!(evidence.change, Change::Found(_));
    for survivor in survivors {
        match conflict(survivor, name, evidence.shape) {
            Some(conflict) if !must_fence && !discards => {
                let (name, device) = (name.clone(), survivor.name.clone());
                return Err(Refusal::DeviceInUse { name, device, conflict });
            }
            conflict => must_fence |= conflict.is_some(),
        }
    }
    Ok(AttachPlan { log, uses_choice, must_fence })
}

#[cfg(test)]
mod tests;
