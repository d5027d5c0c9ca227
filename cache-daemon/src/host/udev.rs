//! The names of block devices: a link for people, and a note from which udev learns it.
//!
//! systemd mounts only names that udev knows. The rule is in packaging/60-ringcache.rules.

use std::fs::{self, DirBuilder};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use super::sysfs::{entries, sysfs_folder};

pub const LINK_FOLDER: &str = "/dev/ringcache";

pub const CONTROL_PATH: &str = "/dev/ublk-control";

pub fn link_path(name: &str) -> PathBuf {
    Path::new(LINK_FOLDER).join(name)
}

/// An absolute path that names the same after a reboot. For a name that the kernel gives out in
/// turn, that is a link among `ids`, if there is one.
pub fn lasting_path(ids: &Path, path: &Path) -> PathBuf {
    let path = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    let is_same = |link: &PathBuf| link.canonicalize().is_ok_and(|target| target == path);
    // The first in the alphabet, `ata-` for one, tells the model and the serial number.
    entries(ids).filter(is_same).min().unwrap_or(path)
}

pub fn is_running() -> bool {
    Path::new("/run/udev/control").exists()
}

/// Has udev decide anew about a block device and its partitions.
pub fn look_again(device: &Path) {
    let Ok(folder) = device.metadata().map(|it| sysfs_folder(it.rdev())) else { return };
    let parts = entries(&folder).filter(|it| it.join("partition").exists());
    for folder in [folder.clone()].into_iter().chain(parts).filter(|_| is_running()) {
        // A file has no such folder.
        let _ = fs::write(folder.join("uevent"), "change");
    }
}

pub struct Links(PathBuf);

impl Links {
    pub fn of_host() -> Self {
        Self(LINK_FOLDER.into())
    }

    /// No disk's name starts with a dot.
    fn note_path(&self, device: &Path) -> PathBuf {
        self.0.join(format!(".{}", device.file_name().unwrap_or_default().display()))
    }

    fn announced(&self, device: &Path, key: &str) -> Option<String> {
        let note = fs::read_to_string(self.note_path(device)).ok()?;
        note.lines().find_map(|line| Some(line.strip_prefix(key)?.strip_prefix('=')?.to_owned()))
    }

    pub fn name_of(&self, device: &Path) -> Option<String> {
        self.announced(device, "RINGCACHE_NAME")
    }

    /// The tag of the disk that a device last showed. Version 0.1.0 announced none.
    pub fn tag_of(&self, device: &Path) -> Option<u64> {
        self.announced(device, "RINGCACHE_TAG")?.parse().ok()
    }

    fn is_linked(&self, name: &str, device: &Path) -> io::Result<bool> {
        let link = self.0.join(name);
        match fs::canonicalize(&link) {
            Ok(found) if found != device => Err(io::Error::other(format!(
                "{} is another disk, {}; remove the link or use another name",
                link.display(),
                found.display()
            ))),
            found => Ok(found.is_ok()),
        }
    }

    /// Call it before the device appears.
    pub fn announce(&self, name: &str, tag: u64, device: &Path) -> io::Result<()> {
        DirBuilder::new().recursive(true).mode(0o755).create(&self.0)?;
        fs::set_permissions(&self.0, fs::Permissions::from_mode(0o755))?;
        if !self.is_linked(name, device)? {
            // A link that an earlier device of this number left would lead to the wrong disk.
            for link in fs::read_dir(&self.0)?.flatten().map(|entry| entry.path()) {
                let is_to_device = |target: PathBuf| target.file_name() == device.file_name();
                if link.ends_with(name) || fs::read_link(&link).is_ok_and(is_to_device) {
                    let _ = fs::remove_file(link);
                }
            }
        }
        fs::write(self.note_path(device), format!("RINGCACHE_NAME={name}\nRINGCACHE_TAG={tag}\n"))
    }

    /// udev may have been first, and there may be no udev.
    pub fn link(&self, name: &str, device: &Path) -> io::Result<()> {
        std::os::unix::fs::symlink(device, self.0.join(name))
            .or_else(|error| if self.is_linked(name, device)? { Ok(()) } else { Err(error) })
    }

    pub fn retract(&self, device: &Path) {
        let _ = fs::remove_file(self.note_path(device));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_kernel_name_gives_way_to_a_link_and_any_other_path_stays() {
        let folder = tempfile::tempdir().unwrap();
        let path = |name: &str| folder.path().canonicalize().unwrap().join(name);
        fs::create_dir(path("ids")).unwrap();
        for (link, target) in [("ids/wwn-1", "sdb"), ("ids/ata-B", "sdb"), ("ids/ata-A", "sda")] {
            fs::write(path(target), "").unwrap();
            std::os::unix::fs::symlink(path(target), path(link)).unwrap();
        }
        let lasting =
            ["sdb", "ids/wwn-1", "sdc"].map(|name| lasting_path(&path("ids"), &path(name)));
        assert_eq!(lasting, ["ids/ata-B", "ids/wwn-1", "sdc"].map(path));
    }

    #[test]
    fn a_name_leads_to_its_own_device_alone() {
        let folder = tempfile::tempdir().unwrap();
        let path = |name: &str| folder.path().canonicalize().unwrap().join(name);
        let links = Links(path("ringcache"));
        let create = |name: &str, device: &str| {
            links.announce(name, 7, &path(device))?;
            fs::write(path(device), "")?;
            links.link(name, &path(device))
        };
        create("old", "ublkb0").unwrap();
        fs::remove_file(path("ublkb0")).unwrap();
        create("data", "ublkb0").unwrap();
        assert!(!path("ringcache/old").exists());
        let note = fs::read(path("ringcache/.ublkb0")).unwrap();
        assert_eq!(note, b"RINGCACHE_NAME=data\nRINGCACHE_TAG=7\n");
        assert_eq!(links.name_of(&path("ublkb0")).unwrap(), "data");
        assert_eq!(links.tag_of(&path("ublkb0")), Some(7));
        // A takeover finds the link in place.
        create("data", "ublkb0").unwrap();
        assert!(create("data", "ublkb1").unwrap_err().to_string().contains("another disk"));
        assert!(!path("ringcache/.ublkb1").exists());
        assert_eq!(path("ringcache/data").canonicalize().unwrap(), path("ublkb0"));
    }
}
