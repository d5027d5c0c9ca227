//! The daemon's two folders: one for sockets, and one for what must be known without the cache.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::ErrorKind::{NotADirectory, PermissionDenied};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::rc::Rc;

use anyhow::{Result, anyhow, bail};
use futures_util::future::LocalBoxFuture;
use nix::unistd::geteuid;
use twox_hash::XxHash3_64;

use crate::engine::flash::{Testimony, Witness};
use crate::runtime::executor::Runtime;
use crate::units::MILLISECOND_NS;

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

/// Holds a small file for each log that its cache device could not keep up to date, and reminders.
#[derive(Clone, Debug)]
pub struct StateDir(PathBuf);

impl StateDir {
    pub fn or_default(path: Option<PathBuf>) -> Self {
        let of_user =
            || from_environment("HOME", ".local/state/ringcache").filter(|_| !geteuid().is_root());
        Self(path.or_else(of_user).unwrap_or_else(|| "/var/lib/ringcache".into()))
    }

    pub fn join(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }

    pub fn testimony(&self, log_id: u64) -> Option<Testimony> {
        let is_on_record =
            |testimony: Testimony| self.join(&testimony_file(log_id, testimony)).try_exists();
        match (is_on_record(Testimony::Obsolete), is_on_record(Testimony::Outdated)) {
            (Ok(true), _) => Some(Testimony::Obsolete),
            (_, Ok(is_outdated)) => is_outdated.then_some(Testimony::Outdated),
            // What this user cannot reach, its daemon has not written.
            (_, Err(error)) if matches!(error.kind(), PermissionDenied | NotADirectory) => None,
            (_, Err(_)) => Some(Testimony::Outdated),
        }
    }

    /// For a log that is gone from its cache.
    pub fn clear(&self, log_id: u64) {
        for testimony in [Testimony::Outdated, Testimony::Obsolete] {
            let _ = fs::remove_file(self.join(&testimony_file(log_id, testimony)));
        }
    }

    /// Puts a file on stable storage, whole or not at all.
    pub fn store(&self, name: &str, contents: &[u8]) -> io::Result<()> {
        if fs::read(self.join(name)).is_ok_and(|found| found == contents) {
            return File::open(&self.0)?.sync_all();
        }
        create_private(&self.0)?;
        let draft = self.join(&format!("{name}.{:x}.new", super::cache::random_id()));
        let stored = File::create(&draft)
            .and_then(|mut file| file.write_all(contents).and_then(|()| file.sync_all()))
            .and_then(|()| fs::rename(&draft, self.join(name)));
        stored.inspect_err(|_| drop(fs::remove_file(&draft)))?;
        self.0
            .ancestors()
            .take(2)
            .filter_map(|it| File::open(it).ok())
            .try_for_each(|it| it.sync_all())
    }
}

impl std::fmt::Display for StateDir {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.0.display().fmt(out)
    }
}

/// The name of a file in the state folder that is about one disk.
pub fn disk_file(disk_identity: &str, extension: &str) -> String {
    format!("{:016x}.{extension}", XxHash3_64::oneshot(disk_identity.as_bytes()))
}

fn testimony_file(log_id: u64, testimony: Testimony) -> String {
    let extension = if testimony == Testimony::Obsolete { "obsolete" } else { "outdated" };
    format!("{log_id:016x}.{extension}")
}

pub struct StateWitness {
    pub folder: StateDir,
    pub runtime: Rc<Runtime>,
}

impl Witness for StateWitness {
    fn record(&self, log_id: u64, testimony: Testimony) -> LocalBoxFuture<'static, io::Result<()>> {
        let (folder, runtime) = (self.folder.clone(), self.runtime.clone());
        Box::pin(async move {
            let shown = folder.to_string();
            let text = b"A cache device failed. While this file exists, its data is not trusted.\n";
            let write = move || folder.store(&testimony_file(log_id, testimony), text);
            // A worker must not block, and this is too rare to deserve a way to be woken.
            let thread = std::thread::Builder::new().spawn(write)?;
            while !thread.is_finished() {
                runtime.sleep(MILLISECOND_NS).await;
            }
            let result = thread.join().unwrap_or_else(|_| Err(io::ErrorKind::Other.into()));
            result.inspect_err(|error| {
                tracing::error!(
                    "cannot note the cache's failure in {shown}: {error}; make it writable"
                );
            })
        })
    }
}
