//! Folders that are removed on drop.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use tempfile::TempDir;

/// Its methods panic on failure.
pub struct Scratch(TempDir);

impl Scratch {
    /// In `TMPDIR`, or else in /var/tmp: /tmp is often in RAM, where `O_DIRECT` may not work.
    #[expect(clippy::new_without_default, reason = "it makes a folder")]
    pub fn new() -> Self {
        Self::try_new().unwrap()
    }

    pub fn try_new() -> Result<Self> {
        let parent = std::env::var_os("TMPDIR").unwrap_or_else(|| "/var/tmp".into());
        let folder = TempDir::with_prefix_in("ringcache-", parent);
        Ok(Self(folder.context("cannot make a scratch folder; set TMPDIR to a writable one")?))
    }

    pub fn root(&self) -> &Path {
        self.0.path()
    }

    /// A file's text, or nothing.
    pub fn read_to_string(&self, name: &str) -> String {
        String::from_utf8_lossy(&std::fs::read(self.path(name)).unwrap_or_default()).into_owned()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.root().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
        fs::write(self.path(name), contents).expect("cannot write a scratch file");
        self.path(name)
    }

    /// A file of zeroes that takes no space yet.
    pub fn sparse_file(&self, name: &str, length_bytes: u64) -> PathBuf {
        let file = File::create(self.path(name)).and_then(|file| file.set_len(length_bytes));
        file.expect("cannot make a scratch file");
        self.path(name)
    }
}
