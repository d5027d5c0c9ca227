//! What the kernel says about files and block devices.

use std::fs::{self, Metadata};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use nix::sys::stat::{major, minor};

use crate::device::PreferredSizes;

pub(super) fn sysfs_folder(device_number: u64) -> PathBuf {
    PathBuf::from(format!("/sys/dev/block/{}:{}", major(device_number), minor(device_number)))
}

pub(super) fn attribute(folder: &Path, name: &str) -> Option<String> {
    let bytes = fs::read(folder.join(name)).ok()?;
    let text: String = String::from_utf8_lossy(&bytes).replace(char::is_control, "");
    Some(text.trim().to_owned()).filter(|text| !text.is_empty())
}

/// The folder of the whole disk, for a partition too.
pub(super) fn disk_folder(folder: &Path) -> PathBuf {
    if folder.join("partition").exists() { folder.join("..") } else { folder.to_owned() }
}

pub(super) fn backing_file(folder: &Path) -> Option<PathBuf> {
    attribute(&disk_folder(folder), "loop/backing_file").map(PathBuf::from)
}

/// The file that a loop device shows whole. Nothing for a partition or a part of a file.
pub fn whole_backing_file(metadata: &Metadata) -> Option<PathBuf> {
    let folder = sysfs_folder(metadata.rdev());
    let is_zero = |name: &str| attribute(&folder, name).is_some_and(|value| value == "0");
    backing_file(&folder).filter(|_| is_zero("loop/offset") && is_zero("loop/sizelimit"))
}

/// Whether a device, or the one under a file, is a hard disk by the kernel's word.
pub(super) fn is_rotational(metadata: &Metadata) -> bool {
    let is_device = metadata.file_type().is_block_device();
    let folder = sysfs_folder(if is_device { metadata.rdev() } else { metadata.dev() });
    attribute(&disk_folder(&folder), "queue/rotational").is_some_and(|flag| flag == "1")
}

/// A file has none of its own.
pub(super) fn preferred_sizes(metadata: &Metadata) -> PreferredSizes {
    let disk = disk_folder(&sysfs_folder(metadata.rdev()));
    let size = |name: &str| attribute(&disk, name).and_then(|it| it.parse().ok()).unwrap_or(0);
    PreferredSizes::new(size("queue/minimum_io_size"), size("queue/optimal_io_size"))
}

/// Whether not even root could write to it. The kernel lets some such devices be opened to write.
pub fn is_write_protected(path: &Path) -> bool {
    match path.metadata() {
        Ok(node) if node.file_type().is_block_device() => {
            attribute(&sysfs_folder(node.rdev()), "ro").is_some_and(|flag| flag == "1")
        }
        _ => nix::unistd::access(path, nix::unistd::AccessFlags::W_OK) == Err(nix::Error::EROFS),
    }
}

/// Whether two paths lead to one file or device, or would if it existed.
pub fn is_same_path(one: &Path, other: &Path) -> bool {
    let is_same = one.metadata().and_then(|one| Ok(is_same_file(&one, &other.metadata()?)));
    is_same.unwrap_or(one == other)
}

pub fn is_same_file(one: &Metadata, other: &Metadata) -> bool {
    if one.file_type().is_block_device() && other.file_type().is_block_device() {
        return one.rdev() == other.rdev();
    }
    (one.dev(), one.ino()) == (other.dev(), other.ino())
}

pub(super) fn entries(folder: impl AsRef<Path>) -> impl Iterator<Item = PathBuf> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path())
}

pub(super) fn file_name(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into_owned()
}

/// Whether the kernel gives out a path anew at each boot, as it does `/dev/sdb`.
pub fn is_kernel_name(path: &Path) -> bool {
    let path = std::path::absolute(path).unwrap_or_default();
    path.parent() == Some(Path::new("/dev")) && !path.is_symlink() && !path.is_file()
}
