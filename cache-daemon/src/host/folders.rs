//! The daemon's two folders: one for sockets, and one for what must be known without the cache.

use std::collections::BTreeMap;
use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::ErrorKind::{NotADirectory, NotFound};
use std::io::{self, Read, Write};
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use anyhow::{Result, anyhow, bail};
use nix::unistd::geteuid;

use super::process::random_seed;
use super::stamp;
use crate::lifecycle::markers::{MarkerStore, StateFolder};
use crate::runtime::locked;
use crate::units::MIB;

const MAX_NOTE_BYTES: u64 = 4 * MIB;

fn from_environment(variable: &str, rest: &str) -> Option<PathBuf> {
    std::env::var_os(variable)
        .filter(|value| !value.is_empty())
        .map(|base| Path::new(&base).join(rest))
}

fn create_private(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}

#[derive(Clone, Debug)]
pub struct RunDir(pub PathBuf);

impl RunDir {
    pub fn or_default(path: Option<PathBuf>) -> Self {
        Self(path.unwrap_or_else(|| {
            match geteuid() {
                user if user.is_root() => "/run/ringcache".into(),
                user => from_environment("XDG_RUNTIME_DIR", "ringcache")
                    .unwrap_or_else(|| std::env::temp_dir().join(format!("ringcache-{user}"))),
            }
        }))
    }

    pub fn control_socket(&self) -> PathBuf {
        self.0.join("control.sock")
    }

    pub fn vhost_socket(&self, disk: &str) -> PathBuf {
        self.0.join(format!("vhost/{disk}.sock"))
    }

    /// Creates the folder, and holds it against other daemons while the result lives.
    pub fn claim(&self) -> Result<File> {
        let shown = self.0.display();
        let folder = create_private(&self.0).and_then(|()| File::open(&self.0));
        let folder =
            folder.map_err(|error| anyhow!("cannot use {shown}: {error}; set --run-dir"))?;
        let owner = folder.metadata()?.uid();
        if owner != 0 && owner != geteuid().as_raw() && !geteuid().is_root() {
            bail!("{shown} belongs to another user; set --run-dir");
        }
        match folder.try_lock() {
            Err(TryLockError::WouldBlock) => {
                bail!("another ringcache is running in {shown}; stop it, or set --run-dir")
            }
            _ => Ok(folder),
        }
    }
}

/// Holds the notes that `lifecycle` keeps outside the cache.
pub struct StateDir {
    path: PathBuf,
    /// The files that are overwritten in place, at most one for each disk.
    open_files: Mutex<BTreeMap<String, File>>,
}

impl StateDir {
    pub fn or_default(path: Option<PathBuf>) -> StateFolder {
        let of_user =
            || from_environment("HOME", ".local/state/ringcache").filter(|_| !geteuid().is_root());
        let path = path.or_else(of_user).unwrap_or_else(|| "/var/lib/ringcache".into());
        let store = Arc::new(Self { path, open_files: Mutex::default() });
        StateFolder { store, boot_id: stamp::boot_id() }
    }
}

impl std::fmt::Display for StateDir {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.path.display().fmt(out)
    }
}

fn if_present<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if matches!(error.kind(), NotFound | NotADirectory) => Ok(None),
        result => result.map(Some),
    }
}

impl MarkerStore for StateDir {
    fn read(&self, name: &str) -> io::Result<Option<Vec<u8>>> {
        // A pipe in a note's place must not hold up the start.
        let open =
            File::options().read(true).custom_flags(libc::O_NONBLOCK).open(self.path.join(name));
        let Some(file) = if_present(open)? else { return Ok(None) };
        let mut contents: Vec<u8> = Vec::new();
        file.take(MAX_NOTE_BYTES).read_to_end(&mut contents).map(|_| Some(contents))
    }

    fn write(&self, name: &str, contents: &[u8]) -> io::Result<()> {
        if self.read(name).is_ok_and(|found| found.as_deref() == Some(contents)) {
            return File::open(self.path.join(name))?
                .sync_all()
                .and(File::open(&self.path)?.sync_all());
        }
        create_private(&self.path)?;
        locked(&self.open_files).remove(name);
        let draft = self.path.join(format!("{name}.{:x}.new", random_seed()));
        let stored = File::create(&draft)
            .and_then(|mut file| file.write_all(contents).and_then(|()| file.sync_all()))
            .and_then(|()| fs::rename(&draft, self.path.join(name)));
        stored.inspect_err(|_| drop(fs::remove_file(&draft)))?;
        let mut folders = self.path.ancestors().take(2).filter_map(|it| File::open(it).ok());
        folders.try_for_each(|folder| folder.sync_all())
    }

    fn overwrite(&self, name: &str, contents: &[u8]) -> io::Result<()> {
        let mut open_files = locked(&self.open_files);
        if !open_files.contains_key(name) {
            open_files
                .insert(name.to_owned(), File::options().write(true).open(self.path.join(name))?);
        }
        open_files[name].write_all_at(contents, 0)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        locked(&self.open_files).remove(name);
        // On a read-only filesystem, even a file that is not there cannot be removed.
        if if_present(self.path.join(name).symlink_metadata())?.is_none() {
            return Ok(());
        }
        fs::remove_file(self.path.join(name))?;
        File::open(&self.path)?.sync_all()
    }

    fn names(&self) -> io::Result<Vec<String>> {
        let name = |entry: fs::DirEntry| entry.file_name().to_string_lossy().into_owned();
        fs::read_dir(&self.path)?.map(|entry| entry.map(name)).collect()
    }
}
