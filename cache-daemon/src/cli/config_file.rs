//! The file of `--write-config`.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::Path;

use anyhow::{Result, anyhow};

use crate::analysis::advice::Deployment;
use crate::host::udev::lasting_path;
use crate::text::printable;

/// Finds out before the work what would fail after it.
pub(super) fn check(path: &Path) -> Result<()> {
    File::create_new(path)
        .and_then(|_| fs::remove_file(path))
        .map_err(|error| unwritable(path, &error))
}

/// It never replaces a file, whose settings may be all that names a cache with dirty data.
pub(super) fn write(path: &Path, deployment: Option<&Deployment>) -> Result<()> {
    let shown = printable(&path.to_string_lossy());
    let Some(deployment) = deployment else {
        tracing::warn!("no cache is advised, so {shown} was not written");
        return Ok(());
    };
    let text = deployment.configuration(|path| lasting_path(Path::new("/dev/disk/by-id"), path))?;
    let mut file = File::create_new(path).map_err(|error| unwritable(path, &error))?;
    if let Err(error) = file.write_all(text.as_bytes()).and_then(|()| file.sync_all()) {
        let _ = fs::remove_file(path);
        return Err(unwritable(path, &error));
    }
    tracing::info!("wrote {shown}; check its paths, and give it to `ringcache serve --config`");
    Ok(())
}

fn unwritable(path: &Path, error: &io::Error) -> anyhow::Error {
    let shown = printable(&path.to_string_lossy());
    match error.kind() {
        ErrorKind::AlreadyExists => {
            anyhow!("{shown} exists, so it was left alone; name a new file for --write-config")
        }
        _ => anyhow!("cannot write {shown}: {error}; check the folder and its free space"),
    }
}
