//! The times and counters by which the host can tell whether a device has been written.

use std::fs::{self, Metadata};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

use nix::sys::statfs::{Statfs, fstatfs, statfs};
use twox_hash::XxHash3_64;
use zerocopy::IntoBytes;

use super::sysfs::{
    attribute, backing_file, disk_folder, entries, sysfs_folder, whole_backing_file,
};
use crate::device::Stamp;
use crate::units::SECOND_NS;

/// ext4, XFS, btrfs, ZFS, F2FS, bcachefs, tmpfs and overlayfs. A server's times may be cached.
const LOCAL_FILESYSTEMS: [u32; 8] = [
    0xef53,
    0x5846_5342,
    0x9123_683e,
    0x2fc1_2fc1,
    0xf2f5_2010,
    0xca45_1a4e,
    0x0102_1994,
    0x794c_7630,
];
/// In the sysfs path of a device that other machines, or a hypervisor, can write to.
const SHARED_TRANSPORTS: [&str; 8] =
    ["/session", "/rport-", "/nvme-fabrics", "/virtio", "/vbd-", "/VMBUS", "/rbd", "/drbd"];
/// Of devices beneath devices.
const MAX_DEPTH: u32 = 16;

pub fn boot_id() -> Vec<u8> {
    fs::read("/proc/sys/kernel/random/boot_id").unwrap_or_default()
}

/// Names this life of the kernel.
pub fn boot() -> u64 {
    XxHash3_64::oneshot(&boot_id())
}

fn times_ns(file: &Metadata) -> [u64; 2] {
    let ns =
        |seconds: i64, ns: i64| (seconds as u64).wrapping_mul(SECOND_NS).wrapping_add(ns as u64);
    [ns(file.mtime(), file.mtime_nsec()), ns(file.ctime(), file.ctime_nsec())]
}

/// Sectors written and sectors discarded.
fn written_sectors(folder: &Path) -> Option<u64> {
    let counters = attribute(folder, "stat")?;
    let counter = |field: usize| counters.split_whitespace().nth(field)?.parse::<u64>().ok();
    Some(counter(6)? + counter(13).unwrap_or(0))
}

fn counter_life(folder: &Path) -> Option<u64> {
    let sequence = attribute(&disk_folder(folder), "diskseq")?;
    Some(XxHash3_64::oneshot_with_seed(boot(), sequence.as_bytes()))
}

/// A power cut can take the times back and leave the write. A filesystem that counts in whole
/// seconds would miss a second one.
fn file_traces(file: &Metadata, filesystem: nix::Result<Statfs>) -> Option<Vec<u64>> {
    let is_local = LOCAL_FILESYSTEMS.contains(&(filesystem.ok()?.filesystem_type().0 as u32));
    (is_local && file.ctime_nsec() != 0).then(|| [&times_ns(file)[..], &[boot()]].concat())
}

/// Numbers of which any write to the device changes one, whether it comes through the device, its
/// parent or what lies beneath. `None` if a write could go uncounted.
fn device_traces(folder: &Path, depth: u32) -> Option<Vec<u64>> {
    let (disk, depth) = (fs::canonicalize(disk_folder(folder)).ok()?, depth.checked_sub(1)?);
    if disk.join("loop").exists() {
        let path = backing_file(folder)?;
        let behind = fs::metadata(&path).ok()?;
        if behind.file_type().is_block_device() {
            return device_traces(&sysfs_folder(behind.rdev()), depth);
        }
        return file_traces(&behind, statfs(&path));
    }
    let mut beneath: Vec<_> = entries(disk.join("slaves")).collect();
    beneath.sort();
    let path = disk.to_string_lossy();
    let counts_all = !path.contains("/virtual/")
        && attribute(&disk, "queue/iostats").is_some_and(|it| it == "1");
    if SHARED_TRANSPORTS.iter().any(|it| path.contains(it)) || beneath.is_empty() && !counts_all {
        return None;
    }
    let mut traces: Vec<u64> = vec![counter_life(&disk)?, written_sectors(&disk)?];
    for device in beneath {
        traces.extend(device_traces(&device, depth)?);
    }
    Some(traces)
}

pub fn stamp(file: &fs::File) -> Stamp {
    let mut stamp = Stamp { boot: boot(), ..Stamp::default() };
    let Ok(node) = file.metadata() else { return stamp };
    let (traces, whole_file) = if node.file_type().is_block_device() {
        let folder = sysfs_folder(node.rdev());
        stamp.written_sectors = written_sectors(&folder).unwrap_or(0);
        stamp.counter_life = counter_life(&folder).unwrap_or(0);
        let behind = whole_backing_file(&node).and_then(|path| fs::metadata(path).ok());
        (device_traces(&folder, MAX_DEPTH), behind)
    } else {
        (file_traces(&node, fstatfs(file)), Some(node))
    };
    if let Some(file) = whole_file.filter(Metadata::is_file) {
        [stamp.modified_ns, stamp.inode_changed_ns] = times_ns(&file);
    }
    stamp.digest = traces.map_or(0, |traces| XxHash3_64::oneshot(traces.as_bytes()).max(1));
    stamp
}

#[cfg(test)]
mod tests {
    use super::*;

    fn count(folder: &Path, sectors: u64) {
        fs::create_dir_all(folder.join("queue")).unwrap();
        let stat = format!("0 0 0 0 0 0 {sectors}");
        for (name, value) in [("stat", &*stat), ("diskseq", "7"), ("queue/iostats", "1")] {
            fs::write(folder.join(name), value).unwrap();
        }
    }

    #[test]
    fn only_counters_that_see_every_write_prove_anything() {
        let root = tempfile::tempdir().unwrap();
        let [disk, part, volume, remote] =
            ["ata1/sda", "ata1/sda/sda1", "virtual/dm-0", "session1/sdb"]
                .map(|name| root.path().join(name));
        [&disk, &part, &volume, &remote].iter().for_each(|folder| count(folder, 8));
        fs::write(part.join("partition"), "1").unwrap();
        let traces = |folder: &Path| device_traces(folder, MAX_DEPTH);
        assert_eq!([traces(&volume), traces(&remote)], [None, None]);
        fs::create_dir(volume.join("slaves")).unwrap();
        std::os::unix::fs::symlink(&part, volume.join("slaves/sda1")).unwrap();
        let before = [&part, &volume].map(|folder| traces(folder).unwrap());
        count(&disk, 16);
        assert_ne!(traces(&part).unwrap(), before[0]);
        assert_ne!(traces(&volume).unwrap(), before[1]);
        fs::write(disk.join("queue/iostats"), "0").unwrap();
        assert_eq!([traces(&part), traces(&volume)], [None, None]);
    }
}
