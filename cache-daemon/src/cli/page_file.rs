//! The file of `--html`.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use anyhow::{Result, anyhow, ensure};

use crate::telemetry::report::html::{PAGE_START, Page};
use crate::text::printable;

/// Finds out before the work what would fail after it.
pub(super) fn check(path: &Path) -> Result<()> {
    refuse_other_data(path)?;
    let opened = match path.symlink_metadata() {
        Err(_) => File::create_new(path).and_then(|_| fs::remove_file(path)),
        Ok(_) if path.is_file() || path.is_dir() => {
            File::options().append(true).open(path).map(drop)
        }
        // Opening a pipe would end its reader's wait.
        Ok(_) => Ok(()),
    };
    opened.map_err(|error| unwritable(path, &error))
}

pub(super) fn write(path: &Path, page: &Page) -> Result<()> {
    refuse_other_data(path)?;
    fs::write(path, page.to_string()).map_err(|error| unwritable(path, &error))
}

/// A slip such as `--html /dev/sdb`, or `--html` before a list of traces, must destroy nothing.
fn refuse_other_data(path: &Path) -> Result<()> {
    let Ok(metadata) = path.metadata() else { return Ok(()) };
    let is_page = || {
        let mut start = [0; PAGE_START.len()];
        let read = File::open(path).and_then(|mut file| file.read_exact(&mut start));
        read.is_ok() && start == PAGE_START.as_bytes()
    };
    let holds_data = metadata.is_file() && metadata.len() > 0 && !is_page();
    ensure!(
        !holds_data && !metadata.file_type().is_block_device(),
        "{} exists and is not a report's page, so it was left alone; name another file for --html",
        printable(&path.to_string_lossy())
    );
    Ok(())
}

fn unwritable(path: &Path, error: &std::io::Error) -> anyhow::Error {
    anyhow!(
        "cannot write {}: {error}; check the folder and its free space",
        printable(&path.to_string_lossy())
    )
}
