//! Verifies a cache offline, and writes nothing.

use std::path::Path;

use anyhow::Result;
use serde::Serialize;

use super::cache_file::CacheFile;
use crate::device::watchdog::DEFAULT_IO_TIMEOUT_NS;
use crate::engine::flash::recovery::Recovered;
use crate::engine::ranges::{ByteRanges, MAX_LISTED_RANGES};

#[derive(Serialize)]
pub struct CacheReport {
    pub format_version: u32,
    pub size_bytes: u64,
    pub segment_bytes: u64,
    pub damaged_records: u32,
    pub disks: Vec<LogReport>,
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

/// `progress` gets the bytes that have been verified of one disk's, and their total.
pub fn check(
    path: &Path,
    progress: impl Fn(u64, u64) + Clone + Send + 'static,
) -> Result<CacheReport> {
    let cache = CacheFile::open(path, DEFAULT_IO_TIMEOUT_NS)?;
    let catalog = cache.run(async |device, survey| survey.catalog(device).await)?;
    let layout = catalog.layout;
    let mut disks: Vec<LogReport> = Vec::new();
    for place in catalog.entries.into_iter().filter(|place| !place.record.is_free()) {
        let progress = progress.clone();
        disks.push(cache.run(async move |device, survey| {
            let recovered = Recovered::read(device, layout, &place)
                .await
                .map_err(|error| survey.failure(error))?;
            let (cached_bytes, mut done_bytes) = (recovered.cached_bytes(), 0);
            let advance = |bytes: u64| {
                done_bytes += bytes;
                progress(done_bytes, cached_bytes);
            };
            let verified = recovered.verify(device, advance).await;
            Ok(LogReport {
                name: place.record.name,
                identity: place.record.identity,
                size_bytes: place.record.disk_bytes,
                stopped_cleanly: place.record.closed.is_some(),
                cached_bytes,
                dirty_bytes: recovered.dirty_bytes(),
                log_damaged: recovered.damaged,
                bad_clean_blocks: verified.bad_clean_blocks,
                bad_dirty_blocks: verified.bad_dirty_blocks,
                dirty_ranges: recovered.dirty_ranges(MAX_LISTED_RANGES),
                lost_ranges: verified.lost,
                unreadable_ranges: verified.unreadable,
            })
        })?);
    }
    let (size_bytes, segment_bytes) = (layout.size_bytes, layout.segment_bytes());
    let damaged_records = catalog.unreadable_records;
    Ok(CacheReport {
        format_version: layout.format as u32,
        size_bytes,
        segment_bytes,
        damaged_records,
        disks,
    })
}
