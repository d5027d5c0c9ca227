//! The cache of a running daemon: hands out its records to disks, and takes them back.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result, bail, ensure};

use super::evidence::Lineage;
use super::identity::Candidate;
use super::markers::{CacheLabel, Notes};
use crate::device::Device;
use crate::engine::flash::recovery::Recovered;
use crate::engine::format::catalog::{Catalog, CatalogEntry};
use crate::engine::format::layout::{Format, Layout, MIN_LOG_SEGMENTS};
use crate::engine::format::pool::Pool;
use crate::engine::format::record::Record;
use crate::engine::format::superblock;
use crate::runtime::locked;

pub struct SharedCache {
    pub label: CacheLabel,
    pub layout: Layout,
    pub(super) pool: Arc<Pool>,
    /// The entries that no disk has taken: free ones, and those of absent disks.
    idle: Mutex<Vec<CatalogEntry>>,
    /// No disk has had a log in it since the start.
    is_unused: AtomicBool,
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
    let log = Recovered::read(device, layout, entry).await?;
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

fn available_segments(layout: &Layout, idle: &[CatalogEntry]) -> u32 {
    // Each absent disk must find enough for a log when it returns.
    let absent = idle.iter().filter(|entry| !entry.record.is_free());
    let kept = absent.map(|entry| (entry.segment_numbers().len() as u32).max(MIN_LOG_SEGMENTS));
    layout.segments.saturating_sub(kept.sum())
}

impl SharedCache {
    /// A cache in an older format than `format` is migrated.
    pub async fn open(
        device: &dyn Device,
        mut catalog: Catalog,
        label: CacheLabel,
        format: Format,
        is_file: bool,
    ) -> Result<Self> {
        let path = &label.path;
        ensure!(
            catalog.unreadable_records == 0,
            Unusable(format!(
                "{path} has a damaged record, and dirty data may belong to it; if no disk was in \
                 write-back mode, run: ringcache format --discard-dirty {path}"
            ))
        );
        catalog.record_damage(device).await.map_err(|error| cache_fails(path, &error))?;
        if catalog.layout.format < format {
            match superblock::migrate(device, &catalog.layout).await {
                Ok(layout) => {
                    tracing::info!(
                        "{path} now has cache format 2, which version 0.1.0 does not open"
                    );
                    catalog.layout = layout;
                }
                Err(error) => tracing::warn!(
                    "{path} is written in the slower cache format 1 until the next start, as its superblock cannot be updated: {error}"
                ),
            }
        }
        let (layout, pool) = (catalog.layout, Arc::new(Pool::new(catalog.free_segments())));
        pool.set_unwritten(catalog.blank_segments.into_iter().filter(|_| is_file));
        let label = CacheLabel { cache_id: Some(layout.cache_id), ..label };
        let is_unused = AtomicBool::new(catalog.entries.iter().all(|it| it.record.is_free()));
        Ok(Self { label, layout, pool, idle: Mutex::new(catalog.entries), is_unused })
    }

    /// A format whose last flush failed can leave a superblock that a power cut takes.
    pub(super) async fn secure_first_use(&self, device: &dyn Device) -> io::Result<()> {
        if self.is_unused.load(Ordering::Acquire) {
            superblock::rewrite(device, &self.layout).await?;
            self.is_unused.store(false, Ordering::Release);
        }
        Ok(())
    }

    /// The segments that attached disks share.
    pub fn available_segments(&self) -> u32 {
        available_segments(&self.layout, &locked(&self.idle))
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
        let has_room = available_segments(&self.layout, &idle) >= (attached + 1) * MIN_LOG_SEGMENTS;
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
