//! Keeps a failed flush failed across a restart of the daemon, which a mounted filesystem outlives.
//!
//! A reboot ends that. No flush has succeeded since, so it loses no more than a power cut may.

use std::fs;

use twox_hash::XxHash3_64;

use super::dirs::StateDir;

pub(super) struct FailedFlush {
    folder: StateDir,
    file: String,
    boot: Vec<u8>,
}

impl FailedFlush {
    pub(super) fn of(folder: &StateDir, disk_identity: &str) -> Self {
        Self {
            folder: folder.clone(),
            file: format!("{:016x}.flush-failed", XxHash3_64::oneshot(disk_identity.as_bytes())),
            boot: fs::read("/proc/sys/kernel/random/boot_id").unwrap_or_default(),
        }
    }

    pub(super) fn is_on_record(&self) -> bool {
        fs::read(self.folder.join(&self.file)).is_ok_and(|boot| boot == self.boot)
    }

    /// It blocks the disk's worker, once, so that no reply can overtake it.
    pub(super) fn record(&self) {
        if let Err(error) = self.folder.store(&self.file, &self.boot) {
            tracing::error!(
                "cannot note a failed flush in {}: {error}; unmount the disk before a restart",
                self.folder
            );
        }
    }

    pub(super) fn clear(&self) {
        let _ = fs::remove_file(self.folder.join(&self.file));
    }
}
