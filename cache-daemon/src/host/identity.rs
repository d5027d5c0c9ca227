//! The name that stays with a file or a device when the kernel's names change.

use std::fs::{self, Metadata};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use nix::sys::statfs::statfs;
use nix::sys::statvfs::statvfs;
use twox_hash::XxHash3_64;

use super::sysfs::{
    attribute, backing_file, disk_folder, entries, file_name, is_same_file, sysfs_folder,
};
use crate::lifecycle::identity::{FILESYSTEM_MARK, Identity};

const SERIAL_ATTRIBUTES: [&str; 6] =
    ["wwid", "device/wwid", "dm/uuid", "md/uuid", "serial", "device/vpd_pg80"];
/// btrfs, ZFS and bcachefs, which have no one device. The first two give each snapshot an id.
const SNAPSHOTTING_FILESYSTEMS: [u32; 3] = [0x9123_683e, 0x2fc1_2fc1, 0xca45_1a4e];
/// Of loop devices on filesystems on loop devices.
const MAX_DEPTH: u32 = 8;

/// How a name is made. Version 0.1.0 believed every serial number, and knew no filesystems.
#[derive(Clone, Copy, PartialEq)]
enum Rules {
    Former,
    Present { depth: u32 },
}

/// A device with no name of its own is known by its path.
pub fn identity(path: &Path) -> Identity {
    let by_path = || format!("path:{}", path.display());
    let text = name_of(path, Rules::Present { depth: 0 }).unwrap_or_else(|| {
        tracing::warn!(
            "{} has no serial number or UUID, so its path is its identity",
            path.display()
        );
        by_path()
    });
    Identity::new(&text, Some(&name_of(path, Rules::Former).unwrap_or_else(by_path)))
}

/// All that a block device may have been known as, while udev has yet to make these links to it.
pub fn possible_identities(node: &Path, links: &[PathBuf]) -> Vec<Identity> {
    let names = [Rules::Present { depth: 0 }, Rules::Former].map(|rules| name_of(node, rules));
    let by_link = |link: &Path| match link.starts_with("/dev/disk/by-partuuid") {
        true => format!("partuuid:{}", file_name(link)),
        false => format!("path:{}", link.display()),
    };
    let paths = links.iter().map(PathBuf::as_path).chain([node]).filter(|_| names[0].is_none());
    let texts = names.iter().flatten().cloned().chain(paths.map(by_link));
    texts.map(|text| Identity::new(&text, None)).collect()
}

/// As the notes on dirty data have always named a cache's device.
pub fn cache_identity(path: &Path) -> Option<String> {
    name_of(path, Rules::Former)
}

fn name_of(path: &Path, rules: Rules) -> Option<String> {
    let metadata = fs::metadata(path).ok()?;
    if metadata.file_type().is_block_device() {
        block_name(&sysfs_folder(metadata.rdev()), rules, || partition_uuid(&metadata))
    } else {
        file_name_parts(path, rules).map(|(file, filesystem)| file + &filesystem)
    }
}

/// Device numbers change between boots, so a file goes by its inode, the time of its birth, and
/// its filesystem, since a snapshot or an image of that has the same two.
fn file_name_parts(path: &Path, rules: Rules) -> Option<(String, String)> {
    let metadata = fs::metadata(path).ok()?;
    let file = match metadata.created().ok().and_then(|born| born.duration_since(UNIX_EPOCH).ok()) {
        Some(born) => format!("file:{}:{}", metadata.ino(), born.as_nanos()),
        None => format!("file:{}:{}", metadata.ino(), fs::canonicalize(path).ok()?.display()),
    };
    let filesystem = match rules {
        Rules::Present { depth } if depth < MAX_DEPTH => filesystem_id(path, &metadata, depth + 1),
        _ => None,
    };
    Some((file, filesystem.map(|id| format!("{FILESYSTEM_MARK}{id:016x}")).unwrap_or_default()))
}

fn filesystem_id(path: &Path, file: &Metadata, depth: u32) -> Option<u64> {
    if SNAPSHOTTING_FILESYSTEMS.contains(&(statfs(path).ok()?.filesystem_type().0 as u32)) {
        return Some(statvfs(path).ok()?.filesystem_id());
    }
    let device = block_name(&sysfs_folder(file.dev()), Rules::Present { depth }, || None)?;
    // A file must stay the same disk when the drive that holds it is plugged in elsewhere.
    let drive = device.split(USB_MARK).next().unwrap_or_default();
    Some(XxHash3_64::oneshot(drive.as_bytes()))
}

const USB_MARK: &str = " at usb ";

/// Arrays with external metadata report zeroes, and cheap firmware a placeholder.
fn is_distinctive(value: &str) -> bool {
    let number = ["naa.", "eui.", "uuid.", "0x"].iter().find_map(|it| value.strip_prefix(it));
    let digits: String =
        number.unwrap_or(value).chars().filter(char::is_ascii_alphanumeric).collect();
    let is_all = |digit: char| digits.chars().all(|it| it.eq_ignore_ascii_case(&digit));
    let is_counting = digits.len() >= 8 && "0123456789ABCDEF".contains(&digits.to_uppercase());
    !(is_all('0') || digits.len() >= 8 && is_all('f') || is_counting)
}

/// The controller and the port, without the bus number, which changes between boots.
fn usb_port(disk: &Path) -> Option<String> {
    let path = fs::canonicalize(disk).ok()?;
    let hubs: Vec<&Path> = path.ancestors().filter(|it| it.join("devpath").exists()).collect();
    let controller = file_name(hubs.last()?.parent()?);
    Some(format!("{controller}/{}", attribute(hubs.first()?, "devpath")?))
}

fn block_name(
    folder: &Path,
    rules: Rules,
    partition_uuid: impl Fn() -> Option<String>,
) -> Option<String> {
    let (disk, is_former) = (disk_folder(folder), rules == Rules::Former);
    let whole = match backing_file(folder) {
        Some(path) => file_name_parts(&path, rules).map(|(file, filesystem)| {
            let offset = attribute(&disk, "loop/offset").filter(|offset| offset != "0");
            (file + &offset.map(|offset| format!("+{offset}")).unwrap_or_default(), filesystem)
        }),
        None => SERIAL_ATTRIBUTES.into_iter().find_map(|name| {
            let value = attribute(&disk, name).filter(|it| is_former || is_distinctive(it))?;
            // Bridges report their own number, which a whole series of them can share.
            let port =
                usb_port(&disk).filter(|_| !is_former).map(|port| format!("{USB_MARK}{port}"));
            Some((format!("{name}:{value}"), port.unwrap_or_default()))
        }),
    };
    match (attribute(folder, "start"), whole) {
        (None, whole) => whole.map(|(name, location)| name + &location),
        (Some(start), Some((name, location))) => Some(format!("{name}@{start}{location}")),
        (Some(_), None) => partition_uuid().map(|uuid| format!("partuuid:{uuid}")),
    }
}

fn partition_uuid(partition: &Metadata) -> Option<String> {
    let names_it = |link: &PathBuf| fs::metadata(link).is_ok_and(|it| is_same_file(&it, partition));
    entries("/dev/disk/by-partuuid").find(names_it).map(|link| file_name(&link))
}

#[cfg(test)]
mod tests {
    use super::*;

    const PRESENT: Rules = Rules::Present { depth: 0 };

    fn write(path: PathBuf, contents: &str) {
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, format!("{contents}\n")).unwrap();
    }

    #[test]
    fn a_block_device_goes_by_its_serial_and_a_partition_by_its_start() {
        let root = tempfile::tempdir().unwrap();
        let (disk, part) = (root.path().join("sda"), root.path().join("sda/sda1"));
        write(part.join("partition"), "1");
        write(part.join("start"), "2048");
        let name = |folder: &Path| block_name(folder, PRESENT, || Some("abcd-01".to_owned()));
        assert_eq!(name(&disk), None);
        assert_eq!(name(&part).unwrap(), "partuuid:abcd-01");
        write(disk.join("device/wwid"), "naa.5000c500");
        assert_eq!(name(&disk).unwrap(), "device/wwid:naa.5000c500");
        assert_eq!(name(&part).unwrap(), "device/wwid:naa.5000c500@2048");
    }

    #[test]
    fn a_placeholder_identifies_nothing() {
        for (attribute, value) in [
            ("md/uuid", "00000000-0000-0000-0000-000000000000"),
            ("wwid", "eui.0000000000000000"),
            ("device/wwid", "naa.ffffffffffffffff"),
            ("serial", "0123456789ABCDEF"),
        ] {
            let disk = tempfile::tempdir().unwrap();
            write(disk.path().join(attribute), value);
            assert_eq!(block_name(disk.path(), PRESENT, || None), None, "{value}");
            let former = block_name(disk.path(), Rules::Former, || None);
            assert_eq!(former, Some(format!("{attribute}:{value}")));
        }
    }

    #[test]
    fn usb_bridges_with_one_serial_number_differ_by_port_and_not_by_bus() {
        let root = tempfile::tempdir().unwrap();
        let name = |bus: u32, port: u32| {
            let hub = root.path().join(format!("0000:00:14.0/usb{bus}"));
            let bridge = hub.join(format!("{bus}-{port}"));
            write(hub.join("devpath"), "0");
            write(bridge.join("devpath"), &port.to_string());
            write(bridge.join("host0/sdb/device/wwid"), "t10.JMicron Generic DB9876543214E");
            block_name(&bridge.join("host0/sdb"), PRESENT, || None).unwrap()
        };
        assert_ne!(name(2, 1), name(2, 2));
        assert_eq!(name(2, 1), name(4, 1));
    }

    #[test]
    fn a_file_keeps_its_identity_until_it_is_replaced() {
        let root = tempfile::tempdir().unwrap();
        let (one, other) = (root.path().join("one"), root.path().join("other"));
        fs::write(&one, "1").unwrap();
        fs::write(&other, "1").unwrap();
        let first = identity(&one);
        fs::write(&one, "22").unwrap();
        assert_eq!(identity(&one), first);
        fs::rename(&other, &one).unwrap();
        assert_ne!(identity(&one), first);
    }
}
