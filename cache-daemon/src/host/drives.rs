//! The physical drives beneath a file or a block device.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use super::mounts::mount_point;
use super::sysfs::{attribute, backing_file, disk_folder, entries, file_name, sysfs_folder};
use super::udev::Links;

/// Of devices beneath devices.
const MAX_DEPTH: u32 = 16;
/// In the sysfs path of a device that needs the host's network.
const NETWORK_TRANSPORTS: [&str; 4] = ["/session", "/nvme-fabrics", "/rbd", "/nbd"];
/// In that of any other device that a second host may reach or have a copy of. NVMe-oF with multipath
/// shows only its subsystem.
const FAILOVER_TRANSPORTS: [&str; 6] =
    ["/end_device-", "/rport-", "/drbd", "/nvme-subsystem", "/ublkb", "/etherd"];

/// The sysfs folders of the disk that a device or a file is on, and of all beneath that.
fn stack_under(path: &Path) -> Vec<PathBuf> {
    let Ok(node) = path.metadata() else { return Vec::new() };
    let number = if node.file_type().is_block_device() { node.rdev() } else { node.dev() };
    let (mut stack, mut level): (Vec<PathBuf>, _) = (Vec::new(), vec![sysfs_folder(number)]);
    for _ in 0..MAX_DEPTH {
        let disks: Vec<PathBuf> =
            level.iter().flat_map(|it| fs::canonicalize(disk_folder(it))).collect();
        level = disks.iter().flat_map(|it| entries(it.join("slaves"))).collect();
        stack.extend(disks);
    }
    stack
}

/// Whether it rests on one of ringcache's block devices.
pub fn is_on_export(path: &Path) -> bool {
    stack_under(path).iter().any(|disk| Links::of_host().name_of(disk).is_some())
}

/// The nodes of the devices that a volume, an array or a map is assembled from, and of their disks.
pub fn members_of(path: &Path) -> Vec<PathBuf> {
    let parts = stack_under(path).into_iter().flat_map(|disk| entries(disk.join("slaves")));
    let folders = parts.flat_map(|part| [fs::canonicalize(disk_folder(&part)), Ok(part)]);
    folders.flatten().map(|it| Path::new("/dev").join(file_name(&it))).collect()
}

/// Whether a volume, an array or a map is assembled from it.
pub fn has_holders(path: &Path) -> bool {
    path.metadata()
        .is_ok_and(|it| entries(sysfs_folder(it.rdev()).join("holders")).next().is_some())
}

fn has_transport(stack: &[PathBuf], transports: &[&str]) -> bool {
    stack.iter().any(|disk| transports.iter().any(|it| disk.to_string_lossy().contains(it)))
}

pub fn is_over_network(path: &Path) -> bool {
    has_transport(&stack_under(path), &NETWORK_TRANSPORTS)
}

/// Whether it rests on something that another host may reach, now or after a failover.
pub fn may_be_shared(path: &Path) -> bool {
    let mut stack = stack_under(path);
    let behind_loops = Vec::from_iter(stack.iter().filter_map(|disk| backing_file(disk)));
    stack.extend(behind_loops.iter().flat_map(|file| stack_under(file)));
    has_transport(&stack, &NETWORK_TRANSPORTS) || has_transport(&stack, &FAILOVER_TRANSPORTS)
}

/// A file or a block device, and its partitions. Nothing if it is not there.
pub fn with_partitions(path: &Path) -> Vec<PathBuf> {
    let Ok(node) = path.metadata() else { return Vec::new() };
    let parts = entries(sysfs_folder(node.rdev())).filter(|it| it.join("partition").exists());
    [path.to_owned()]
        .into_iter()
        .chain(parts.map(|it| Path::new("/dev").join(file_name(&it))))
        .collect()
}

fn beneath_path(path: &Path, depth: u32) -> BTreeSet<String> {
    let Ok(node) = path.metadata() else { return BTreeSet::new() };
    let number = if node.file_type().is_block_device() { node.rdev() } else { node.dev() };
    match sysfs_folder(number) {
        folder if folder.exists() => beneath_device(&folder, depth),
        // Such as btrfs, ZFS or tmpfs, whose drives sysfs does not name by this number.
        _ => BTreeSet::from([format!("the filesystem at {}", mount_point(path).display())]),
    }
}

fn beneath_device(folder: &Path, depth: u32) -> BTreeSet<String> {
    let (Ok(disk), Some(depth)) = (fs::canonicalize(disk_folder(folder)), depth.checked_sub(1))
    else {
        return BTreeSet::new();
    };
    if let Some(path) = backing_file(&disk) {
        return beneath_path(&path, depth);
    }
    let lower: BTreeSet<String> =
        entries(disk.join("slaves")).flat_map(|it| beneath_device(&it, depth)).collect();
    // The namespaces of an NVMe drive are disks of their own.
    let serial = attribute(&disk, "device/serial").filter(|_| file_name(&disk).starts_with("nvme"));
    let own = serial.map_or_else(
        || format!("the drive {}", file_name(&disk)),
        |it| format!("the NVMe drive {it}"),
    );
    if lower.is_empty() { BTreeSet::from([own]) } else { lower }
}

/// Whether all that is beneath `path` is beneath `other` too.
pub fn fails_with(path: &Path, other: &Path) -> bool {
    let drives = beneath_path(path, MAX_DEPTH);
    !drives.is_empty() && drives.is_subset(&beneath_path(other, MAX_DEPTH))
}

/// One that both paths rest on.
pub fn shared_drive(one: &Path, other: &Path) -> Option<String> {
    beneath_path(one, MAX_DEPTH).intersection(&beneath_path(other, MAX_DEPTH)).next().cloned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn partitions_volumes_and_namespaces_lead_to_their_drive() {
        let root = tempfile::tempdir().unwrap();
        let at = |name: &str| root.path().join(name);
        for folder in
            ["sda/sda1", "sdb", "dm-0/slaves", "nvme0n1/device", "nvme0n2/device", "nvme1n1/device"]
        {
            fs::create_dir_all(at(folder)).unwrap();
        }
        fs::write(at("sda/sda1/partition"), "1").unwrap();
        std::os::unix::fs::symlink(at("sda/sda1"), at("dm-0/slaves/sda1")).unwrap();
        for (name, serial) in [("nvme0n1", "A"), ("nvme0n2", "A"), ("nvme1n1", "B")] {
            fs::write(at(name).join("device/serial"), serial).unwrap();
        }
        let drives = |name: &str| beneath_device(&at(name), MAX_DEPTH);
        assert_eq!(drives("dm-0"), drives("sda"));
        assert_eq!(drives("nvme0n1"), drives("nvme0n2"));
        assert!(
            drives("dm-0").is_disjoint(&drives("sdb"))
                && drives("nvme0n1").is_disjoint(&drives("nvme1n1"))
        );
    }
}
