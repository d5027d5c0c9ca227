//! Reads files past the page cache, and finds the devices that they are on.

use std::fs::{self, File, Metadata, OpenOptions};
use std::io;
use std::ops::ControlFlow;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow};
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use nix::unistd::{Whence, lseek};

use super::sysfs::{disk_folder, entries, file_name, sysfs_folder};
use crate::device::buffer::Buffer;
use crate::units::{BLOCK_BYTES, MIB, SECTOR_BYTES};

const READ_BYTES: u64 = MIB;

pub fn cannot_read(path: &Path, error: &io::Error) -> anyhow::Error {
    anyhow!("cannot read {}: {error}; check the path and its permissions", path.display())
}

/// What a file's data takes, without its holes.
pub fn stored_bytes(metadata: &Metadata) -> u64 {
    metadata.len().min(metadata.blocks() * SECTOR_BYTES)
}

/// Visits the regular files at or below `root` on its filesystem, and follows no link below it.
/// What is deleted meanwhile is passed over.
pub fn for_each_file(
    root: &Path,
    mut visit: impl FnMut(&Path, &Metadata) -> Result<()>,
) -> Result<()> {
    let metadata = fs::metadata(root).map_err(|error| cannot_read(root, &error))?;
    let (filesystem, mut left) = (metadata.dev(), vec![(root.to_owned(), metadata)]);
    while let Some((path, metadata)) = left.pop() {
        if metadata.is_file() {
            visit(&path, &metadata)?;
        } else if metadata.is_dir() {
            let listed = match fs::read_dir(&path) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
                listed => listed.map_err(|error| cannot_read(&path, &error))?,
            };
            let found = listed.flatten().filter_map(|it| Some((it.path(), it.metadata().ok()?)));
            let first = left.len();
            left.extend(found.filter(|(_, it)| it.dev() == filesystem));
            // Filesystems lay files out roughly by their inodes.
            left[first..].sort_unstable_by_key(|(_, it)| std::cmp::Reverse(it.ino()));
        }
    }
    Ok(())
}

fn open_uncached(path: &Path) -> io::Result<File> {
    let open = |flags: i32| {
        OpenOptions::new().read(true).custom_flags(flags | libc::O_NONBLOCK).open(path)
    };
    let file = open(libc::O_DIRECT | libc::O_NOATIME).or_else(|_| open(libc::O_DIRECT));
    let file = file.or_else(|_| open(0))?;
    // Some filesystems take O_DIRECT, and answer from the page cache all the same.
    let _ = posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
    Ok(file)
}

/// Reads a file's data from its device. `on_read` hears of each part's bytes.
pub fn read_through(
    path: &Path,
    mut on_read: impl FnMut(u64) -> Result<ControlFlow<()>>,
) -> Result<()> {
    let file = match open_uncached(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
        opened => opened.map_err(|error| cannot_read(path, &error))?,
    };
    let (mut buffer, mut offset_bytes) = (Buffer::new(READ_BYTES as usize), 0);
    loop {
        match lseek(&file, offset_bytes as i64, Whence::SeekData) {
            Ok(data_bytes) => offset_bytes = data_bytes as u64 / BLOCK_BYTES * BLOCK_BYTES,
            Err(nix::Error::ENXIO) => return Ok(()),
            Err(_) => {}
        }
        let read = file.read_at(buffer.part_mut(0..READ_BYTES as usize), offset_bytes);
        let read_bytes = read.map_err(|error| cannot_read(path, &error))? as u64;
        if on_read(read_bytes)?.is_break() || read_bytes < READ_BYTES {
            return Ok(());
        }
        offset_bytes += read_bytes;
    }
}

/// The whole block devices at the bottom of a file's filesystem. `None` where the kernel cannot
/// tell what lies beneath, as for btrfs, a loop device or NBD.
pub fn devices_under(metadata: &Metadata) -> Option<Vec<PathBuf>> {
    let (mut left, mut devices) = (vec![sysfs_folder(metadata.dev())], Vec::new());
    while let Some(folder) = left.pop() {
        let (disk, above) = (disk_folder(&folder).canonicalize().ok()?, left.len());
        left.extend(entries(disk.join("slaves")));
        let name = file_name(&disk);
        if ["loop", "nbd"].iter().any(|kind| name.starts_with(kind)) {
            return None;
        } else if left.len() == above {
            devices.push(Path::new("/dev").join(name));
        }
    }
    Some(devices)
}
