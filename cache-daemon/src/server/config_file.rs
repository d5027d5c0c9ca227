//! The file that the daemon was started with, as it was last seen.

use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Result, anyhow};
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use crate::config::file::{parse_for, read_bytes};
use crate::config::serve::Config;
use crate::runtime::locked;

/// A filesystem that hangs must not hold up `status`.
const LOOK_PATIENCE: Duration = Duration::from_secs(1);

pub struct ConfigFile {
    pub path: PathBuf,
    /// They win over the file, at a reload as at the start.
    flags: Config,
    /// Held while the file is read. Parsing may look up host names, so the same bytes are parsed once.
    bytes: Mutex<Option<Vec<u8>>>,
    seen: Mutex<Result<Config, String>>,
    /// The last reload has left work undone, so the next one counts even if the file is the same.
    pub is_half_applied: AtomicBool,
}

impl ConfigFile {
    /// `started` is what the flags and the file have given. `None` for a pipe, which reads only once.
    pub fn new(path: &Path, flags: Config, started: &Config) -> Option<Arc<Self>> {
        let path = std::path::absolute(path).ok().filter(|it| it.is_file())?;
        Some(Arc::new(Self {
            path,
            flags,
            bytes: Mutex::default(),
            is_half_applied: AtomicBool::new(false),
            seen: Mutex::new(Ok(started.clone())),
        }))
    }

    pub fn as_last_seen(&self) -> Result<Config, String> {
        locked(&self.seen).clone()
    }

    fn read_into(&self, known: &mut Option<Vec<u8>>) {
        let bytes = read_bytes(&self.path).map_err(|error| error.to_string());
        if known.is_none() || known.as_ref() != bytes.as_ref().ok() {
            *known = bytes.clone().ok();
            let file = bytes.and_then(|it| parse_for(self.flags.duty.role(), &it));
            let config = file.map(|file| self.flags.clone().or(file));
            *locked(&self.seen) = config.and_then(|config| config.check().map(|()| config));
        }
    }

    /// Brings `as_last_seen` up to date, if that can be done soon.
    pub async fn look(self: &Arc<Self>) {
        let this = self.clone();
        let read = spawn_blocking(move || {
            this.bytes.try_lock().map(|mut it| this.read_into(&mut it)).is_ok()
        });
        let _ = timeout(LOOK_PATIENCE, read).await;
    }

    pub async fn read(self: &Arc<Self>) -> Result<Config> {
        let this = self.clone();
        let read = move || {
            let mut bytes = locked(&this.bytes);
            *bytes = None;
            this.read_into(&mut bytes);
            this.as_last_seen()
        };
        spawn_blocking(read).await?.map_err(|error| anyhow!("{}: {error}", self.path.display()))
    }
}
