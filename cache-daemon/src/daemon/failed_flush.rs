//! Keeps a failed flush failed across a restart of the daemon, which a mounted filesystem outlives.
//!
//! A reboot ends that. No flush has succeeded since, so it loses no more than a power cut may.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;

use super::dirs::{StateDir, disk_file};

pub(super) struct FailedFlush {
    folder: StateDir,
    file: String,
    /// Has the boot's id while a disk on another host has unflushed writes.
    unflushed_file: String,
    boot: Vec<u8>,
}

impl FailedFlush {
    pub(super) fn of(folder: &StateDir, disk_identity: &str) -> Self {
        Self {
            folder: folder.clone(),
            file: disk_file(disk_identity, "flush-failed"),
            unflushed_file: disk_file(disk_identity, "unflushed"),
            boot: fs::read("/proc/sys/kernel/random/boot_id").unwrap_or_default(),
        }
    }

    fn is_of_this_boot(&self, file: &str) -> bool {
        fs::read(self.folder.join(file)).is_ok_and(|boot| boot == self.boot)
    }

    /// Why flushes must fail from the start, if they must.
    pub(super) fn recall(&self) -> Option<&'static str> {
        if self.is_of_this_boot(&self.file) {
            Some("a flush failed before this start")
        } else if self.is_of_this_boot(&self.unflushed_file) {
            self.record();
            Some("the daemon was killed with writes that its server had not flushed")
        } else {
            None
        }
    }

    /// It blocks the disk's worker, once, so that no reply can overtake it.
    pub(super) fn record(&self) {
        if let Err(error) = self.folder.store(&self.file, &self.boot) {
            self.complain(&error);
        }
    }

    /// For a disk that can lose writes while this host runs on. The note need only outlive the
    /// process, so it costs a write to the page cache.
    pub(super) fn track_unflushed(&self) -> Option<Box<dyn Fn(bool) + Send>> {
        let (boot, blank) = (self.boot.clone(), vec![b' '; self.boot.len()]);
        let file = (self.folder.store(&self.unflushed_file, &blank)).and_then(|()| {
            File::options().write(true).open(self.folder.join(&self.unflushed_file))
        });
        let file = file.inspect_err(|error| self.complain(error)).ok()?;
        Some(Box::new(move |has_unflushed| {
            if let Err(error) = file.write_all_at(if has_unflushed { &boot } else { &blank }, 0) {
                tracing::debug!("cannot note unflushed writes: {error}");
            }
        }))
    }

    fn complain(&self, error: &io::Error) {
        tracing::error!(
            "cannot note lost writes in {}: {error}; unmount the disk before a restart",
            self.folder
        );
    }

    pub(super) fn clear(&self) {
        for file in [&self.file, &self.unflushed_file] {
            let _ = fs::remove_file(self.folder.join(file));
        }
    }
}
