//! What the host knows about a device: which one it is, who holds it, and whether it was written.

use std::fs::{self, Metadata};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use nix::sys::stat::{major, minor};
use twox_hash::XxHash3_64;

use super::file::DeviceFile;
use crate::device::Stamp;
use crate::units::SECOND_NS;

fn sysfs_folder(device_number: u64) -> PathBuf {
    PathBuf::from(format!("/sys/dev/block/{}:{}", major(device_number), minor(device_number)))
}

fn attribute(folder: &Path, name: &str) -> Option<String> {
    let bytes = fs::read(folder.join(name)).ok()?;
    let text: String = String::from_utf8_lossy(&bytes).replace(char::is_control, "");
    Some(text.trim().to_owned()).filter(|text| !text.is_empty())
}

/// The folder of the whole disk, for a partition too.
fn disk_folder(folder: &Path) -> PathBuf {
    if folder.join("partition").exists() { folder.join("..") } else { folder.to_owned() }
}

fn backing_file(folder: &Path) -> Option<PathBuf> {
    attribute(&disk_folder(folder), "loop/backing_file").map(PathBuf::from)
}

/// The file that a loop device shows whole. Nothing for a partition or a part of a file.
pub fn whole_backing_file(metadata: &Metadata) -> Option<PathBuf> {
    let folder = sysfs_folder(metadata.rdev());
    let is_zero = |name: &str| attribute(&folder, name).is_some_and(|value| value == "0");
    backing_file(&folder).filter(|_| is_zero("loop/offset") && is_zero("loop/sizelimit"))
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

/// Names this life of the kernel.
pub fn boot() -> u64 {
    XxHash3_64::oneshot(&fs::read("/proc/sys/kernel/random/boot_id").unwrap_or_default())
}

pub fn is_same_file(one: &Metadata, other: &Metadata) -> bool {
    if one.file_type().is_block_device() && other.file_type().is_block_device() {
        return one.rdev() == other.rdev();
    }
    (one.dev(), one.ino()) == (other.dev(), other.ino())
}

fn entries(folder: impl AsRef<Path>) -> impl Iterator<Item = PathBuf> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path())
}

fn file_name(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into_owned()
}

/// The kernel's name for a loop device that shows this file.
pub fn loop_device_over(file: &Metadata) -> Option<String> {
    let shows_it = |folder: &PathBuf| {
        let backing = backing_file(folder).and_then(|path| fs::metadata(path).ok());
        backing.is_some_and(|backing| is_same_file(&backing, file))
    };
    entries("/sys/block").find(shows_it).map(|folder| file_name(&folder))
}

/// A name that stays with the device when the kernel's names change, if it has one.
pub fn identity(device: &DeviceFile) -> Option<String> {
    let metadata = device.file.metadata().ok()?;
    if device.is_block_device {
        block_identity(&sysfs_folder(metadata.rdev()), || partition_uuid(&metadata))
    } else {
        file_identity(&device.path)
    }
}

/// Device numbers change between boots, so a file goes by its inode and the time of its birth.
fn file_identity(path: &Path) -> Option<String> {
    let metadata = fs::metadata(path).ok()?;
    match metadata.created().ok().and_then(|born| born.duration_since(UNIX_EPOCH).ok()) {
        Some(born) => Some(format!("file:{}:{}", metadata.ino(), born.as_nanos())),
        None => Some(format!("file:{}:{}", metadata.ino(), fs::canonicalize(path).ok()?.display())),
    }
}

fn block_identity(folder: &Path, partition_uuid: impl Fn() -> Option<String>) -> Option<String> {
    let disk = disk_folder(folder);
    let whole = match backing_file(folder) {
        Some(path) => match attribute(&disk, "loop/offset").filter(|offset| offset != "0") {
            Some(offset) => file_identity(&path).map(|file| format!("{file}+{offset}")),
            None => file_identity(&path),
        },
        None => ["wwid", "device/wwid", "dm/uuid", "md/uuid", "serial", "device/vpd_pg80"]
            .into_iter()
            .find_map(|name| Some(format!("{name}:{}", attribute(&disk, name)?))),
    };
    match (attribute(folder, "start"), whole) {
        (None, whole) => whole,
        (Some(start), Some(whole)) => Some(format!("{whole}@{start}")),
        (Some(_), None) => partition_uuid().map(|uuid| format!("partuuid:{uuid}")),
    }
}

fn partition_uuid(partition: &Metadata) -> Option<String> {
    let names_it = |link: &PathBuf| fs::metadata(link).is_ok_and(|it| is_same_file(&it, partition));
    entries("/dev/disk/by-partuuid").find(names_it).map(|link| file_name(&link))
}

pub fn stamp(device: &DeviceFile) -> Stamp {
    let mut stamp = Stamp { boot: boot(), ..Stamp::default() };
    let mut file = device.file.metadata().ok();
    if let Some(node) = file.take_if(|_| device.is_block_device) {
        let folder = sysfs_folder(node.rdev());
        let counters = attribute(&folder, "stat").unwrap_or_default();
        let counter = |field: usize| -> u64 {
            counters.split_whitespace().nth(field).and_then(|text| text.parse().ok()).unwrap_or(0)
        };
        // Sectors written and sectors discarded.
        stamp.written_sectors = counter(6) + counter(13);
        if let Some(sequence) = attribute(&disk_folder(&folder), "diskseq") {
            stamp.counter_life = XxHash3_64::oneshot_with_seed(stamp.boot, sequence.as_bytes());
        }
        file = whole_backing_file(&node).and_then(|path| fs::metadata(path).ok());
    }
    if let Some(file) = file.filter(Metadata::is_file) {
        let ns = |seconds: i64, ns: i64| (seconds as u64).wrapping_mul(SECOND_NS) + ns as u64;
        stamp.modified_ns = ns(file.mtime(), file.mtime_nsec());
        stamp.inode_changed_ns = ns(file.ctime(), file.ctime_nsec());
    }
    stamp
}

/// Says who has a busy device, as far as can be found.
pub fn holder(device: &Metadata) -> String {
    known_holder(device).unwrap_or_else(|| {
        "another program holds it, the disk that it is part of, or the file behind it".to_owned()
    })
}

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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_block_device_goes_by_its_serial_and_a_partition_by_its_start() {
        let root = tempfile::tempdir().unwrap();
        let disk = root.path().join("sda");
        let part = disk.join("sda1");
        fs::create_dir_all(disk.join("device")).unwrap();
        fs::create_dir_all(&part).unwrap();
        fs::write(part.join("partition"), "1\n").unwrap();
        fs::write(part.join("start"), "2048\n").unwrap();
        let uuid = || Some("abcd-01".to_owned());
        assert_eq!(block_identity(&disk, uuid), None);
        assert_eq!(block_identity(&part, uuid).unwrap(), "partuuid:abcd-01");
        fs::write(disk.join("device/wwid"), "naa.5000c500\n").unwrap();
        assert_eq!(block_identity(&disk, uuid).unwrap(), "device/wwid:naa.5000c500");
        assert_eq!(block_identity(&part, uuid).unwrap(), "device/wwid:naa.5000c500@2048");
    }

    #[test]
    fn a_file_keeps_its_identity_until_it_is_replaced() {
        let root = tempfile::tempdir().unwrap();
        let (one, other) = (root.path().join("one"), root.path().join("other"));
        fs::write(&one, "1").unwrap();
        fs::write(&other, "1").unwrap();
        let first = file_identity(&one).unwrap();
        fs::write(&one, "22").unwrap();
        assert_eq!(file_identity(&one).unwrap(), first);
        fs::rename(&other, &one).unwrap();
        assert_ne!(file_identity(&one).unwrap(), first);
    }
}
