//! A bulk copy onto the filesystem, and how much of it a cache takes.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Result;
use nix::fcntl::OFlag;
use support::{Daemon, MIB, noise};

use super::setups::EXPORT;
use super::workloads::Until;

/// As from another disk. With no limit it would saturate the SSD alone, and so lower the bar.
const SOURCE_BYTES_PER_SECOND: f64 = 100e6;
const ALIGNMENT_BYTES: usize = 4096;

pub struct Copied {
    pub bytes: u64,
    pub seconds: f64,
}

/// Appends a MiB at a time with `O_DIRECT`. The flush at the end is timed too.
pub fn run(
    folder: &Path,
    until: Until,
    mut after_piece: impl FnMut(u64) -> Result<()>,
) -> Result<Copied> {
    let mut options = File::options();
    options.write(true).create_new(true).custom_flags(OFlag::O_DIRECT.bits());
    let mut file = options.open(folder.join("copy"))?;
    let buffer = noise(1, MIB + ALIGNMENT_BYTES as u64);
    let piece = &buffer[buffer.as_ptr().align_offset(ALIGNMENT_BYTES)..][..MIB as usize];
    let (began, mut bytes) = (Instant::now(), 0);
    while !until.is_reached(began, bytes / MIB) {
        file.write_all(piece)?;
        bytes += MIB;
        after_piece(bytes / MIB)?;
        let due = Duration::from_secs_f64(bytes as f64 / SOURCE_BYTES_PER_SECOND);
        std::thread::sleep(due.saturating_sub(began.elapsed()));
    }
    file.sync_all()?;
    Ok(Copied { bytes, seconds: began.elapsed().as_secs_f64() })
}

/// Bytes written to flash would count each of SQLite's commits against the copy. These count
/// addresses, of which SQLite and the journal reuse few, so they overstate its share by less.
pub struct FlashUse {
    cached_bytes: u64,
    /// Still dirty, or cleaned since and perhaps evicted.
    dirtied_bytes: u64,
}

impl FlashUse {
    pub fn of(daemon: &Daemon) -> Self {
        let cleaned_bytes = daemon.metric("cleaned_bytes_total", &format!("disk={EXPORT}")) as u64;
        Self {
            cached_bytes: daemon.count(EXPORT, "cached_bytes"),
            dirtied_bytes: daemon.count(EXPORT, "dirty_bytes") + cleaned_bytes,
        }
    }

    pub fn new_bytes_since(&self, before: &Self) -> u64 {
        let cached_bytes = self.cached_bytes.saturating_sub(before.cached_bytes);
        cached_bytes.max(self.dirtied_bytes.saturating_sub(before.dirtied_bytes))
    }
}
