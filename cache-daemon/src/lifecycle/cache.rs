//! The cache of a running daemon: hands out its records to disks, and takes them back.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result, bail};
use serde::{Deserialize, Serialize};

use super::evidence::Lineage;
use super::identity::Candidate;
use super::markers::{CacheLabel, MembersNote, Notes};
use super::members::Distrust;
use crate::device::Device;
use crate::engine::flash::recovery::Recovered;
use crate::engine::format::catalog::{Catalog, CatalogEntry};
use crate::engine::format::layout::{Layout, MIN_LOG_SEGMENTS};
use crate::engine::format::pool::Pool;
use crate::engine::format::record::Record;
use crate::engine::members::mirror::Mirror;
use crate::engine::members::roster::{Member, Roster};
use crate::engine::settings::StartLimits;
use crate::runtime::locked;

/// What the configuration and later commands ask for.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct WantedCache {
    /// Of the cache and of its mirror, as far as there are any.
    pub paths: Vec<PathBuf>,
    pub size_bytes: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Task {
    Resync,
    Check,
    Resize,
    Drain,
}

impl Task {
    pub const ALL: [Self; 4] = [Self::Resync, Self::Check, Self::Resize, Self::Drain];

    pub fn doing(self) -> &'static str {
        match self {
            Self::Resync => "copying",
            Self::Check => "checking",
            Self::Resize => "resizing",
            Self::Drain => "draining",
        }
    }
}

/// Of a change to the cache.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Progress {
    pub task: Task,
    pub done_bytes: u64,
    pub total_bytes: u64,
}

pub struct SharedCache {
    pub layout: Layout,
    pub roster: Arc<Roster>,
    pub(super) pool: Arc<Pool>,
    /// Of its first current member, and what is unwise about its members.
    description: Mutex<(CacheLabel, Vec<String>)>,
    /// The entries that no disk has taken: free ones, and those of absent disks.
    idle: Mutex<Vec<CatalogEntry>>,
    /// No disk has had a log in it since the start.
    is_unused: AtomicBool,
    /// It is being removed, or has been, so no log starts in it.
    is_leaving: AtomicBool,
}

/// What the cache has for a disk.
pub(super) struct Taken {
    pub entry: CatalogEntry,
    /// The record of this very disk, which is the entry's unless that is new or another disk's.
    pub own_record: Option<Record>,
    /// The highest in any record of this disk, which its next generation must pass.
    pub generation_number: u64,
}

/// An error of the cache device, as opposed to a mistake in what the operator has asked for.
#[derive(Debug, thiserror::Error)]
#[error("the cache {path} fails: {cause}; check the device")]
pub struct CacheFails {
    path: String,
    cause: String,
}

/// What is at the cache's path will not do. Where a cache has been, the disks go on without it.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Unusable(pub String);

#[derive(Debug, thiserror::Error)]
#[error(
    "{0} is missing, and the filesystem that is to hold it is not mounted; mount that, or make a \
     cache where the path leads now with: ringcache format --cache-size SIZE {0}"
)]
pub struct NotMounted(pub String);

/// The only device that is there may lack writes. Complete disks go on without it.
#[derive(Debug, thiserror::Error)]
#[error(
    "{path} may lack writes, since {why}; start with {newer}, or if that is gone for good, save \
     what this one has with --keep-dirty NAME, or run: ringcache format --discard-dirty {path}"
)]
pub struct Distrusted {
    path: String,
    why: Distrust,
    newer: String,
}

impl Distrusted {
    pub(super) fn new(path: &Path, why: Distrust, note: Option<&MembersNote>) -> Self {
        let paths = note.iter().flat_map(|note| &note.members).map(|it| &*it.1);
        let others: Vec<&str> = paths.filter(|it| Path::new(it) != path).collect();
        let newer = match why == Distrust::Stale && !others.is_empty() {
            true => format!("the member that was at {}", others.join(" or ")),
            false => "the member that was used last".to_owned(),
        };
        Self { path: path.display().to_string(), why, newer }
    }
}

pub fn cache_fails(path: &str, error: &io::Error) -> anyhow::Error {
    CacheFails { path: path.to_owned(), cause: error.to_string() }.into()
}

/// How much dirty data an entry holds, if it may hold any, and whether it may hold more.
pub(super) async fn dirty_bytes(
    device: &dyn Device,
    layout: Layout,
    entry: &CatalogEntry,
) -> io::Result<Option<(u64, bool)>> {
    if entry.record.is_free() || !entry.record.may_be_dirty {
        return Ok(None);
    }
    let log = Recovered::read(device, layout, entry, StartLimits::QUICK.loaded_slots).await?;
    Ok((log.dirty_bytes() > 0 || log.damaged).then(|| (log.dirty_bytes(), log.damaged)))
}

/// Orders the records of one disk, of which failed writes can leave several. The note only breaks
/// ties, since one that was put back would vouch for an older record.
pub(super) fn rank(record: &Record, notes: &Notes) -> impl Ord + use<> {
    let (lineage, number) = (Lineage::of(record, notes), record.generation.number);
    // Version 0.1.0 counts no generations, and may have been run again since this one.
    let is_uncounted = number == 0 && !record.is_free() && lineage != Lineage::Superseded;
    (is_uncounted, number, matches!(lineage, Lineage::Newest(_)), !record.is_free())
}

impl SharedCache {
    pub(super) fn new(roster: Arc<Roster>, catalog: Catalog, label: CacheLabel) -> Self {
        let this = Self {
            layout: catalog.layout,
            roster,
            pool: Arc::new(Pool::new(catalog.free_segments())),
            description: Mutex::new((label, Vec::new())),
            is_unused: AtomicBool::new(catalog.entries.iter().all(|it| it.record.is_free())),
            idle: Mutex::new(catalog.entries),
            is_leaving: AtomicBool::new(false),
        };
        if this.has_file() {
            this.pool.add_unwritten(
                catalog.blank_segments.iter().chain(&catalog.unchecked_segments).copied(),
            );
        }
        this.pool.add_unchecked(catalog.unchecked_segments);
        this
    }

    pub fn label(&self) -> CacheLabel {
        CacheLabel { cache_id: Some(self.layout.cache_id), ..locked(&self.description).0.clone() }
    }

    pub fn warnings(&self) -> Vec<String> {
        let described = locked(&self.description).1.clone();
        described.into_iter().chain(self.roster.note_problem()).collect()
    }

    pub(super) fn describe(&self, label: CacheLabel, warnings: Vec<String>) {
        let (_, known) =
            std::mem::replace(&mut *locked(&self.description), (label, warnings.clone()));
        warnings.iter().filter(|it| !known.contains(it)).for_each(|it| tracing::warn!("{it}"));
    }

    pub(super) fn has_file(&self) -> bool {
        self.roster.current().iter().any(|member| member.file.is_file())
    }

    /// The current member that was opened by this path.
    pub(super) fn member_at(&self, path: &Path) -> Option<Arc<Member>> {
        self.roster.current().into_iter().find(|member| member.path == path)
    }

    pub(super) fn is_leaving(&self) -> bool {
        self.is_leaving.load(Ordering::SeqCst)
    }

    pub(super) fn set_leaving(&self, is_leaving: bool) {
        self.is_leaving.store(is_leaving, Ordering::SeqCst);
    }

    /// A format whose last flush failed can leave a superblock that a power cut takes.
    pub(super) async fn secure_first_use(&self, mirror: &Mirror) -> io::Result<()> {
        if self.is_unused.load(Ordering::Acquire) {
            self.roster.touch();
            mirror.record().await?;
            self.is_unused.store(false, Ordering::Release);
        }
        Ok(())
    }

    fn segments_beside(&self, idle: &[CatalogEntry]) -> u32 {
        // Each absent disk must find enough for a log when it returns.
        let absent = idle.iter().filter(|entry| !entry.record.is_free());
        let kept = absent.map(|entry| (entry.segment_numbers().len() as u32).max(MIN_LOG_SEGMENTS));
        let extent = self.roster.extent();
        let leaving = self.pool.count_leaving(|segment| extent.has(&self.layout, segment));
        extent.segments().saturating_sub(kept.sum::<u32>() + leaving)
    }

    /// The segments that attached disks share.
    pub fn available_segments(&self) -> u32 {
        self.segments_beside(&locked(&self.idle))
    }

    /// The entries of disks that are known and not attached.
    pub(super) fn absent(&self) -> Vec<CatalogEntry> {
        locked(&self.idle).iter().filter(|entry| !entry.record.is_free()).cloned().collect()
    }

    /// The disk's own entry, else the one that has its name, else a free one.
    pub(super) fn take(&self, disk: Candidate, notes: &Notes) -> Result<Taken> {
        let mut idle = locked(&self.idle);
        let records = || idle.iter().map(|entry| &entry.record).enumerate();
        let own = records().filter(|(_, it)| disk.owns(it)).max_by_key(|(_, it)| rank(it, notes));
        let replaced = records().find(|(_, record)| disk.would_replace(record));
        let (name, attached) = (disk.name, self.layout.records - idle.len() as u32);
        let has_room = self.segments_beside(&idle) >= (attached + 1) * MIN_LOG_SEGMENTS;
        // A record that remembers a disk's generation is the last to be given to another.
        let free = records().filter(|(_, record)| record.is_free());
        let free = own.or(free.min_by_key(|(_, record)| !record.identity.is_empty()));
        let chosen = match (own.filter(|(_, record)| !record.is_free()), replaced) {
            (Some((_, Record { name: known, .. })), Some(_)) => bail!(
                "the cache knows this disk as {known}, and another as {name}; use the name \
                 {known}, or detach {name} first"
            ),
            (own, replaced) => own.or(replaced).or(free.filter(|_| has_room)),
        };
        let (index, _) = chosen
            .context("the cache has no room for another disk; use a larger cache, or detach one")?;
        let own_record = own.map(|(_, record)| record.clone());
        let numbers = records().filter(|(_, it)| disk.owns(it)).map(|(_, it)| it.generation.number);
        let generation_number = numbers.max().unwrap_or(0);
        Ok(Taken { entry: idle.remove(index), own_record, generation_number })
    }

    /// `None` if a disk has taken it.
    pub(super) fn take_number(&self, record_number: u32) -> Option<CatalogEntry> {
        let mut idle = locked(&self.idle);
        let index = idle.iter().position(|entry| entry.number == record_number)?;
        Some(idle.remove(index))
    }

    pub(super) fn put_back(&self, entry: CatalogEntry) {
        locked(&self.idle).push(entry);
    }

    /// Replaces an entry's record by one with an empty log, and frees its segments. After an error
    /// the entry is as it was, though the device may have either record.
    pub(super) async fn empty(
        &self,
        device: &dyn Device,
        entry: &mut CatalogEntry,
        record: Record,
    ) -> io::Result<()> {
        let (record_number, mut record) =
            (entry.number, Record { revision: entry.record.revision, ..record });
        let written = record.write(device, &self.layout, record_number).await;
        entry.record.revision = record.revision;
        written?;
        self.pool.give(entry.segment_numbers());
        *entry = CatalogEntry { number: record_number, record, ..CatalogEntry::default() };
        Ok(())
    }
}
