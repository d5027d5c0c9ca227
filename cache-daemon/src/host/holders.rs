//! Who is using a file or a device.

use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::mounts::served_filesystem;
use super::sysfs::{attribute, backing_file, entries, file_name, is_same_file, sysfs_folder};

/// The kernel's name for a loop device that shows this file.
pub fn loop_device_over(file: &Metadata) -> Option<String> {
    let shows_it = |folder: &PathBuf| {
        // Another loop device's file may be on a server that hangs.
        let may_be_it = |path: &PathBuf| served_filesystem(path).is_none_or(|it| it == file.dev());
        let backing = backing_file(folder).filter(may_be_it).and_then(|it| fs::metadata(it).ok());
        backing.is_some_and(|backing| is_same_file(&backing, file))
    };
    entries("/sys/block").find(shows_it).map(|folder| file_name(&folder))
}

pub const UNKNOWN_HOLDER: &str =
    "another program holds it, the disk that it is part of, or the file behind it";

/// Who uses a file, a device or one of its partitions.
pub fn known_holder(device: &Metadata) -> Option<String> {
    let mut nodes: Vec<Metadata> = vec![device.clone()];
    if !device.is_file() {
        let folder = sysfs_folder(device.rdev());
        let partitions = || entries(&folder).filter(|entry| entry.join("partition").exists());
        let mut parts = [folder.clone()].into_iter().chain(partitions());
        if let Some(holder) = parts.find_map(|part| kernel_holder(&part)) {
            return Some(holder);
        }
        nodes.extend(partitions().flat_map(|it| Path::new("/dev").join(file_name(&it)).metadata()));
    }
    let behind = nodes.iter().find_map(loop_device_over);
    behind.map(|name| format!("it is behind /dev/{name}")).or_else(|| process_holder(&nodes))
}

fn kernel_holder(folder: &Path) -> Option<String> {
    let number = attribute(folder, "dev")?;
    let name = file_name(&fs::canonicalize(folder).ok()?);
    let mounts = fs::read_to_string("/proc/self/mountinfo").unwrap_or_default();
    let mounted = mounts.lines().find_map(|line| {
        let fields: Vec<&str> = line.split(' ').collect();
        let place = fields.get(4).filter(|_| fields[2] == number)?;
        Some(format!("{name} is mounted on {place}"))
    });
    let claimed = || {
        let holder = entries(folder.join("holders")).next()?;
        let holder = attribute(&holder, "dm/name").unwrap_or_else(|| file_name(&holder));
        Some(format!("{name} is claimed by {holder} (LVM, device-mapper or RAID)"))
    };
    let swaps = fs::read_to_string("/proc/swaps").unwrap_or_default();
    let swap = swaps.contains(&format!("/dev/{name} ")).then(|| format!("{name} is swap space"));
    mounted.or_else(claimed).or(swap)
}

fn process_holder(nodes: &[Metadata]) -> Option<String> {
    entries("/proc").find_map(|process| {
        let pid: u32 = file_name(&process).parse().ok()?;
        let is_it = |open: Metadata| nodes.iter().any(|node| is_same_file(&open, node));
        entries(process.join("fd")).flat_map(fs::metadata).any(is_it).then(|| {
            let name = attribute(&process, "comm").unwrap_or_default();
            format!("process {pid} ({name}) has it open")
        })
    })
}
