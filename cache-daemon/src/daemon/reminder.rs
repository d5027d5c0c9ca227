//! Remembers, apart from the cache, which cache last served a disk and whether it may have dirty
//! data. Otherwise a start without that cache, or the next one with it, would serve old bytes.

use std::fs;

use anyhow::{Result, bail};
use serde::{Deserialize, Serialize};

use super::dirs::{StateDir, disk_file};
use crate::engine::flash::attach::DirtyChoice;
use crate::host::file::DeviceFile;
use crate::host::identity::identity;

/// Which cache is meant.
#[derive(Serialize, Deserialize)]
pub struct CacheLabel {
    path: String,
    /// Outlives a format of a cache, which asks for consent itself.
    device: Option<String>,
    /// Outlives a copy to another device.
    cache_id: Option<u64>,
}

impl CacheLabel {
    pub fn of(file: &DeviceFile, cache_id: Option<u64>) -> Self {
        let path = std::path::absolute(&file.path).unwrap_or_else(|_| file.path.clone());
        Self { path: path.display().to_string(), device: identity(file), cache_id }
    }

    fn is_same(&self, other: &Self) -> bool {
        let is_same_device = self.device == other.device;
        self.cache_id == other.cache_id
            || is_same_device && (self.device.is_some() || self.path == other.path)
    }
}

/// One file in the state folder for each such disk, named after its identity.
pub struct Reminders {
    pub folder: StateDir,
    /// The cache of this daemon.
    pub cache: Option<CacheLabel>,
}

fn file_name(disk_identity: &str) -> String {
    disk_file(disk_identity, "write-back")
}

fn served_file_name(disk_identity: &str) -> String {
    disk_file(disk_identity, "served-by")
}

impl Reminders {
    fn cache_text(&self) -> String {
        format!("{:016x}\n", self.cache.as_ref().and_then(|cache| cache.cache_id).unwrap_or(0))
    }

    pub fn was_served_elsewhere(&self, identity: &str) -> bool {
        let noted = fs::read_to_string(self.folder.join(&served_file_name(identity)));
        noted.is_ok_and(|cache| cache != self.cache_text())
    }

    /// Call it once the disk's log is fit for use, and before any client can write.
    pub fn note_serving(&self, name: &str, identity: &str) {
        let file = served_file_name(identity);
        if (self.cache.is_some() || self.folder.join(&file).exists())
            && let Err(error) = self.folder.store(&file, self.cache_text().as_bytes())
        {
            tracing::warn!(
                "{name}: cannot write to {}: {error}; use of the disk without its cache may go \
                 unnoticed, so set --state-dir",
                self.folder
            );
        }
    }

    /// Makes the next start distrust the disk's log.
    pub fn note_use_without_cache(&self, name: &str, identity: &str) {
        Self { folder: self.folder.clone(), cache: None }.note_serving(name, identity);
    }

    pub fn may_have_dirty_data(&self, identity: &str) -> bool {
        self.folder.join(&file_name(identity)).exists()
    }

    /// Fails if another cache may hold dirty data for the disk.
    pub fn check(&self, name: &str, identity: &str, choice: Option<DirtyChoice>) -> Result<()> {
        let text = fs::read(self.folder.join(&file_name(identity))).unwrap_or_default();
        let Ok(needed) = serde_json::from_slice::<CacheLabel>(&text) else { return Ok(()) };
        if choice != Some(DirtyChoice::Discard)
            && !self.cache.as_ref().is_some_and(|cache| cache.is_same(&needed))
        {
            bail!(
                "{name}: the cache that was at {} may hold dirty data for it; start with that \
                 cache, or choose --discard-dirty {name} to take the disk as it is",
                needed.path
            );
        }
        Ok(())
    }

    /// Call it before the disk can get dirty data.
    pub fn add(&self, name: &str, identity: &str) {
        let text = serde_json::to_vec(&self.cache).unwrap_or_default();
        if let Err(error) = self.folder.store(&file_name(identity), &text) {
            tracing::warn!(
                "{name}: cannot write to {}: {error}; a start without this cache would not be \
                 refused, so set --state-dir",
                self.folder
            );
        }
    }

    pub fn remove(&self, identity: &str) {
        let _ = fs::remove_file(self.folder.join(&file_name(identity)));
    }
}
