//! Finds the hard disks.

use std::fs;
use std::path::{Path, PathBuf};

use super::ProbeError;

/// SCSI's type of an optical drive.
const OPTICAL_TYPE: &str = "5";

/// The paths in `/dev` of the disks that sysfs, mounted at `sysfs`, calls rotational.
pub fn rotational_disks(sysfs: &Path) -> Result<Vec<PathBuf>, ProbeError> {
    let entries = fs::read_dir(sysfs.join("block")).into_iter().flatten().flatten();
    let hard_disks = entries.filter(|entry| is_hard_disk(&entry.path()));
    // sysfs spells `cciss/c0d0` with a `!`.
    let mut names: Vec<String> =
        hard_disks.map(|entry| entry.file_name().to_string_lossy().replace('!', "/")).collect();
    names.sort_by(|one, other| (one.len(), one).cmp(&(other.len(), other)));
    let paths: Vec<PathBuf> = names.iter().map(|name| Path::new("/dev").join(name)).collect();
    if paths.is_empty() { Err(ProbeError::NoRotationalDisk) } else { Ok(paths) }
}

fn is_hard_disk(folder: &Path) -> bool {
    let is = |file: &str, value: &str| {
        fs::read_to_string(folder.join(file)).is_ok_and(|text| text.trim() == value)
    };
    // Loop, device-mapper and md devices have no hardware, and pass their requests to a disk.
    let has_hardware = folder.join("device").exists();
    let is_other = is("size", "0") || is("hidden", "1") || is("device/type", OPTICAL_TYPE);
    is("queue/rotational", "1") && has_hardware && !is_other
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_real_spinning_disks_are_taken() {
        let sysfs = tempfile::tempdir().unwrap();
        let add = |name: &str, files: &str| {
            for (file, value) in files.split(' ').filter_map(|file| file.split_once('=')) {
                let path = sysfs.path().join("block").join(name).join(file);
                fs::create_dir_all(path.parent().unwrap()).unwrap();
                fs::write(path, format!("{value}\n")).unwrap();
            }
        };
        add("nvme0n1", "queue/rotational=0 size=9 device/model=x");
        add("loop0", "queue/rotational=1 size=9");
        add("dm-0", "queue/rotational=1 size=9");
        add("sr0", "queue/rotational=1 size=9 device/type=5");
        add("sdc", "queue/rotational=1 size=0 device/type=0");
        add("sdd", "queue/rotational=1 size=9 device/type=0 hidden=1");
        assert!(matches!(rotational_disks(sysfs.path()), Err(ProbeError::NoRotationalDisk)));
        for name in ["sdaa", "cciss!c0d0", "sdb"] {
            add(name, "queue/rotational=1 size=9 device/type=0 hidden=0");
        }
        let expected = ["/dev/sdb", "/dev/sdaa", "/dev/cciss/c0d0"].map(PathBuf::from);
        assert_eq!(rotational_disks(sysfs.path()).unwrap(), expected);
    }
}
