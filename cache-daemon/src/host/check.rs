//! Verifies a cache offline, and writes nothing.

use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Result, ensure};
use serde::Serialize;

use super::cache_file::{warn_of_shared_drive, with_access};
use crate::device::Device;
use crate::engine::flash::recovery::Recovered;
use crate::engine::format::catalog::{Catalog, CatalogEntry};
use crate::engine::format::layout::Layout;
use crate::engine::members::roster::Roster;
use crate::engine::ranges::{ByteRanges, MAX_LISTED_RANGES};
use crate::engine::settings::StartLimits;
use crate::lifecycle::files::{CacheAccess, Surveyed};
use crate::lifecycle::finding::FoundCache;
use crate::lifecycle::markers::Note;
use crate::lifecycle::members::Distrust;

#[derive(Serialize)]
pub struct CacheReport {
    pub format_version: u32,
    pub size_bytes: u64,
    pub segment_bytes: u64,
    pub damaged_records: u32,
    /// Those that were given.
    pub members: Vec<MemberReport>,
    pub warnings: Vec<String>,
    pub disks: Vec<LogReport>,
}

#[derive(Serialize)]
pub struct MemberReport {
    pub path: String,
    /// If not, it has missed writes that the other has, and is not read.
    pub current: bool,
    /// Those that are wrong or unreadable here, and good on the other member.
    pub repairable_blocks: u64,
}

#[derive(Serialize)]
pub struct LogReport {
    pub name: String,
    pub identity: String,
    pub size_bytes: u64,
    pub stopped_cleanly: bool,
    pub cached_bytes: u64,
    pub dirty_bytes: u64,
    pub log_damaged: bool,
    pub bad_clean_blocks: u64,
    pub bad_dirty_blocks: u64,
    /// After a drain, these are the ones that the disk has refused, and the two kinds below.
    pub dirty_ranges: ByteRanges,
    pub lost_ranges: ByteRanges,
    pub unreadable_ranges: ByteRanges,
}

impl CacheReport {
    pub fn is_sound(&self) -> bool {
        let is_sound =
            |it: &LogReport| !it.log_damaged && it.bad_clean_blocks + it.bad_dirty_blocks == 0;
        self.damaged_records == 0 && self.disks.iter().all(is_sound)
    }
}

impl MemberReport {
    fn of(found: &Surveyed, roster: &Roster) -> Self {
        let current = roster.current().iter().any(|member| member.path == found.member.path);
        Self {
            path: found.survey.path.clone(),
            current,
            repairable_blocks: found.member.bad_blocks.load(Relaxed),
        }
    }
}

async fn check_log(
    device: &dyn Device,
    layout: Layout,
    entry: CatalogEntry,
    progress: impl Fn(u64, u64),
) -> std::io::Result<LogReport> {
    let recovered = Recovered::read(device, layout, &entry, StartLimits::NONE.loaded_slots).await?;
    let (cached_bytes, mut done_bytes) = (recovered.cached_bytes(), 0);
    let advance = |bytes: u64| {
        done_bytes += bytes;
        progress(done_bytes, cached_bytes);
    };
    let verified = recovered.verify(device, advance).await;
    Ok(LogReport {
        name: entry.record.name,
        identity: entry.record.identity,
        size_bytes: entry.record.disk_bytes,
        stopped_cleanly: entry.record.closed.is_some(),
        cached_bytes,
        dirty_bytes: recovered.dirty_bytes(),
        log_damaged: recovered.damaged,
        bad_clean_blocks: verified.bad_clean_blocks,
        bad_dirty_blocks: verified.bad_dirty_blocks,
        dirty_ranges: recovered.dirty_ranges(MAX_LISTED_RANGES),
        lost_ranges: verified.lost,
        unreadable_ranges: verified.unreadable,
    })
}

async fn open_members(access: &CacheAccess, paths: &[PathBuf]) -> Result<Vec<Surveyed>> {
    let (mut found, mut first_id): (Vec<Surveyed>, Option<u64>) = (Vec::new(), None);
    for path in paths {
        let surveyed = access.open_existing(path).await?;
        let cache_id =
            surveyed.survey.superblock(surveyed.member.file.size_bytes())?.layout.cache_id;
        ensure!(
            *first_id.get_or_insert(cache_id) == cache_id,
            "{} holds another cache; check each by itself",
            path.display()
        );
        found.push(surveyed);
    }
    Ok(found)
}

/// `paths` are those of one member or both. `progress` gets the bytes that have been verified of one
/// disk's, and their total.
pub fn check(
    paths: Vec<PathBuf>,
    progress: impl Fn(u64, u64) + Send + 'static,
) -> Result<CacheReport> {
    with_access(async move |access| {
        let found = open_members(&access, &paths).await?;
        let FoundCache { roster, catalog, distrust, .. } =
            access.read_cache(&Vec::from_iter(&found), Note::Missing, 1).await?;
        let (Catalog { layout, extent, entries, unreadable_records, .. }, device) =
            (catalog, access.retrying(&roster));
        let mut disks: Vec<LogReport> = Vec::new();
        for entry in entries.into_iter().filter(|entry| !entry.record.is_free()) {
            let checked = check_log(&device, layout, entry, &progress).await;
            disks.push(checked.map_err(|error| found[0].survey.failure(error))?);
        }
        let doubt = distrust.map(|it| match it {
            Distrust::UsedApart => "The members have been used apart. This is the one that was started more often.",
            _ => "This is one member of a mirror, and the other may be newer. Check both with --cache-mirror.",
        });
        let shared = paths.get(1).and_then(|mirror| warn_of_shared_drive(&paths[0], mirror));
        Ok(CacheReport {
            format_version: layout.format as u32,
            size_bytes: extent.size_bytes,
            segment_bytes: layout.segment_bytes(),
            damaged_records: unreadable_records,
            members: found.iter().map(|it| MemberReport::of(it, &roster)).collect(),
            warnings: doubt.map(str::to_owned).into_iter().chain(shared).collect(),
            disks,
        })
    })
}
