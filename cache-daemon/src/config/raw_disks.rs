//! Which of the host's block devices udev must keep from LVM, md, btrfs and mounts by label.
//!
//! The rules that ask are in packaging/63-ringcache-raw.rules.

use std::path::{Path, PathBuf};

use super::boot_order::{BootOrder, from_root};
use super::serve::Config;
use crate::host::boot_tables::{Boot, BootEntry};
use crate::host::drives::{has_holders, members_of, with_partitions};
use crate::host::identity::possible_identities;
use crate::host::mounts::missing_mount;
use crate::host::sysfs::is_kernel_name;
use crate::lifecycle::markers::StateFolder;

/// Has a link to each raw disk, by which LVM's filter can name them all.
pub const RAW_FOLDER: &str = "/dev/disk/by-ringcache";
const CONTENT_FOLDERS: [&str; 2] = ["/dev/disk/by-uuid", "/dev/disk/by-label"];
const PARTITION_FOLDERS: [&str; 2] = ["/dev/disk/by-partuuid", "/dev/disk/by-partlabel"];

/// A block device, as udev has it so far.
pub struct Candidate {
    pub node: PathBuf,
    pub links: Vec<PathBuf>,
    pub is_export: bool,
    pub is_part_of_raw_disk: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Use {
    /// It is reached through its export alone.
    Raw,
    /// It was assembled from a raw disk before that was hidden, as by an old initramfs.
    OnRaw,
    /// The kernel has given it a disk's path, and the notes that could confirm that are out of reach.
    MaybeRaw,
    Cache,
    Export,
}

pub struct Service<'a> {
    pub config: &'a Config,
    pub folder: &'a StateFolder,
    pub boot: &'a Boot,
}

impl Service<'_> {
    fn is_named(device: &Candidate, path: &Path) -> bool {
        let (path, mut names) = (from_root(path), device.links.iter().chain([&device.node]));
        // The administrator's own link may lead to one that udev has yet to make.
        let target = path.read_link().ok().filter(|_| !path.starts_with("/dev"));
        names.any(|name| *name == path || Some(name) == target.as_ref())
    }

    fn folder_path(&self) -> PathBuf {
        self.folder.store.to_string().into()
    }

    fn lacks_notes(&self) -> bool {
        missing_mount(&self.folder_path()).is_some()
    }

    /// No cached disk holds the root or the notes, and to hide their device would end the boot.
    fn is_needed_to_start(&self, device: &Candidate) -> bool {
        let holds_notes = |it: &&BootEntry| {
            it.target.as_ref().is_some_and(|at| self.folder_path().starts_with(at))
        };
        let sources = self.boot.entries.iter().filter(holds_notes).map(|it| &it.source);
        sources.chain(&self.boot.root_device).any(|it| Self::is_named(device, it))
    }

    fn is_raw(&self, device: &Candidate) -> bool {
        let identities = possible_identities(&device.node, &device.links);
        let is_configured = self.config.disk.iter().any(|disk| {
            // The kernel may have given such a path to another disk. Only the notes can tell.
            match is_kernel_name(&disk.path) {
                true => {
                    identities.iter().any(|it| self.folder.had_name(&disk.name, it) == Some(true))
                }
                false => Self::is_named(device, &disk.path),
            }
        });
        is_configured
            && (self.lacks_notes() || BootOrder::new(self.config, self.boot).starts_service())
            || identities.iter().any(|it| self.folder.may_lack_dirty_data(it))
    }

    /// What the boot uses is spared, since the kernel may have given the path to the system's disk.
    fn may_be_raw(&self, device: &Candidate) -> bool {
        let paths = self.config.disk.iter().map(|disk| &disk.path).filter(|it| is_kernel_name(it));
        paths.flat_map(|it| with_partitions(it)).any(|it| it == device.node)
            && self.lacks_notes()
            && !self.boot.entries.iter().any(|it| Self::is_named(device, &it.source))
            && !has_holders(&device.node)
    }

    fn rests_on_raw(&self, device: &Candidate) -> bool {
        members_of(&device.node).into_iter().any(|node| {
            let paths = self.config.disk.iter().map(|disk| from_root(&disk.path));
            let leads_here = |it: &PathBuf| {
                it.starts_with("/dev") && it.canonicalize().is_ok_and(|it| it == node)
            };
            let links = paths.filter(leads_here).collect();
            self.is_raw(&Candidate { node, links, is_export: false, is_part_of_raw_disk: false })
        })
    }

    fn reason_to_hide(&self, device: &Candidate) -> Option<Use> {
        match () {
            _ if !self.boot.hides_raw_disks || self.is_needed_to_start(device) => None,
            _ if device.is_part_of_raw_disk || self.is_raw(device) => Some(Use::Raw),
            _ if self.may_be_raw(device) => Some(Use::MaybeRaw),
            _ => self.rests_on_raw(device).then_some(Use::OnRaw),
        }
    }

    /// What the device is to the daemon, and the links that it is left with.
    pub fn judge(&self, device: &Candidate) -> Option<(Use, Vec<PathBuf>)> {
        let is_path_of_disk = |link: &PathBuf| self.config.disk.iter().any(|it| it.path == *link);
        let links = device.links.iter().cloned();
        if device.is_export {
            // The next start would take the export for its own disk.
            return Some((Use::Export, links.filter(|it| !is_path_of_disk(it)).collect()));
        }
        if let Some(role) = self.reason_to_hide(device) {
            // A partition that is cached by itself may have nothing else to be known by.
            let of_parts = PARTITION_FOLDERS.iter().filter(|_| device.is_part_of_raw_disk);
            let folders: Vec<&&str> = CONTENT_FOLDERS.iter().chain(of_parts).collect();
            let stays = |it: &PathBuf| {
                is_path_of_disk(it)
                    || role != Use::OnRaw && !folders.iter().any(|at| it.starts_with(at))
            };
            let own = device.node.file_name().map(|name| Path::new(RAW_FOLDER).join(name));
            return Some((role, links.filter(stays).chain(own).collect()));
        }
        let is_cache = self.config.wanted_cache().paths.iter().any(|it| Self::is_named(device, it));
        is_cache.then(|| (Use::Cache, links.collect()))
    }
}
