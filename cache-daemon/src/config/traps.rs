//! What `doctor` finds wrong with the service's configuration, the tables of the boot, and LVM.

use std::path::{Path, PathBuf};
use std::process::Command;

use super::boot_order::{BootOrder, from_root, is_export_of, is_of_gateway};
use super::raw_disks::RAW_FOLDER;
use super::serve::{Config, DiskSpec};
use crate::device::nbd::uri::NbdUri;
use crate::host::boot_tables::{Boot, BootEntry, GATEWAY_SERVICE, SERVICE, Table, link_of};
use crate::host::doctor::Check;
use crate::host::drives::{is_on_export, is_over_network, with_partitions};
use crate::host::programs::{find_program, output_of};
use crate::host::sysfs::{is_kernel_name, is_same_path};
use crate::host::udev::{LINK_FOLDER, is_running as has_udev};

/// A disk of the configuration, or one of its partitions.
struct RawDevice<'a> {
    disk: &'a DiskSpec,
    path: PathBuf,
    /// What blkid finds on it.
    kind: String,
    links: Vec<PathBuf>,
}

impl<'a> RawDevice<'a> {
    fn all_of(disk: &'a DiskSpec) -> impl Iterator<Item = Self> {
        with_partitions(&from_root(&disk.path)).into_iter().map(move |path| {
            let probe =
                |blkid| output_of(Command::new(blkid).args(["-p", "-o", "export"]).arg(&path));
            let tags = find_program("blkid").and_then(probe).unwrap_or_default().replace('\\', "");
            let kind = tags.lines().find_map(|it| it.strip_prefix("TYPE=")).unwrap_or_default();
            let tags =
                tags.replace("PART_ENTRY_UUID", "PARTUUID").replace("PART_ENTRY_NAME", "PARTLABEL");
            let links = tags.lines().map(|it| link_of(it.as_ref())).filter(|it| it.is_absolute());
            Self { disk, kind: kind.to_owned(), links: links.collect(), path }
        })
    }

    fn is_hidden(&self) -> bool {
        let name = self.path.canonicalize().ok().and_then(|it| Some(it.file_name()?.to_owned()));
        name.is_some_and(|name| Path::new(RAW_FOLDER).join(name).exists())
    }
}

pub struct Setup<'a> {
    pub path: &'a Path,
    pub config: &'a Config,
    pub boot: &'a Boot,
    /// This is the service's file, and the service starts at boot.
    pub starts_at_boot: bool,
}

impl Setup<'_> {
    pub fn examine(&self) -> Vec<Check> {
        let order = BootOrder::new(self.config, self.boot);
        let raw: Vec<RawDevice> = self.config.disk.iter().flat_map(RawDevice::all_of).collect();
        let (shown, count) = (self.path.display().to_string(), order.users.len());
        let on_exports = format!("{count} of its entries wait for ringcache");
        let mut checks =
            Check::each("configuration", "a start after a reboot", &shown, self.in_config(&order));
        let traps = self.boot.entries.iter().filter_map(|entry| self.in_entry(entry, &order, &raw));
        checks.extend(Check::each(
            "fstab",
            "mounts that have all data",
            &on_exports,
            traps.collect(),
        ));
        let needed_for = "keeping LVM, md and btrfs from a disk that lacks dirty data";
        if self.starts_at_boot && has_udev() {
            checks.extend(Check::each(
                "udev",
                needed_for,
                "it hides the disks",
                self.in_udev(&raw),
            ));
        }
        if let Some(lvm) =
            find_program("lvm").filter(|_| raw.iter().any(|it| it.kind == "LVM2_member"))
        {
            checks.extend(Check::each(
                "lvm",
                needed_for,
                "it sees no raw disk",
                in_lvm(&lvm, &raw),
            ));
        }
        checks
    }

    fn in_config(&self, order: &BootOrder) -> Vec<String> {
        let mut traps: Vec<String> = self.config.check().err().into_iter().collect();
        for DiskSpec { name, path, .. } in &self.config.disk {
            let (path, is_uri) = (from_root(path), NbdUri::of(path).is_some());
            let shown = path.display();
            traps.extend(match () {
                _ if is_uri => None,
                _ if !path.exists() => Some(format!("{name}: {shown} is not there; check the path")),
                _ if is_kernel_name(&path) => Some(format!(
                    "{name}: {shown} can be another disk after a reboot; use its link in /dev/disk/by-id"
                )),
                _ if is_over_network(&path) && !order.needs_network() => Some(format!(
                    "{name} comes over the network, and a boot would wait for it too early; give it \
                     networked = true"
                )),
                _ => None,
            });
        }
        traps.extend(order.early_user().filter(|_| order.needs_network()).map(|user| {
            format!(
                "{user} is needed before the network and is on a cached disk, which comes after it; \
                 move it, or leave the networked disks out"
            )
        }));
        traps.extend(order.maybe_networked().map(|DiskSpec { name, .. }| {
            format!(
                "{name} could be an iSCSI or NVMe-oF disk, so every cached mount waits for the network; \
                 say networked = true or false for it"
            )
        }));
        let state_dir = self.config.state_dir.clone().unwrap_or("/var/lib/ringcache".into());
        for path in self.config.wanted_cache().paths.into_iter().chain([state_dir]) {
            if order.is_on_export(&from_root(&path)) || is_on_export(&from_root(&path)) {
                traps.push(format!(
                    "{} is on a cached disk, which needs it to start; move it",
                    path.display()
                ));
            }
        }
        traps
    }

    fn in_entry(&self, entry: &BootEntry, order: &BootOrder, raw: &[RawDevice]) -> Option<String> {
        let (source, mark) = (&entry.source, format!("x-systemd.after={SERVICE}"));
        let subject = entry.target.as_ref().unwrap_or(source).display();
        let is_it = |it: &&RawDevice| it.links.contains(source) || is_same_path(&it.path, source);
        let is_of_gateway = is_of_gateway(self.config, self.boot, source)
            || entry.has(&format!("x-systemd.after={GATEWAY_SERVICE}"));
        Some(if let Some(RawDevice { disk: DiskSpec { name, .. }, .. }) = raw.iter().find(is_it) {
            format!(
                "{subject} comes from {}, which can lead to the disk beneath {name}; name \
                 {LINK_FOLDER}/{name} or its partition",
                source.display()
            )
        } else if is_of_gateway {
            return None;
        } else if source.starts_with(LINK_FOLDER) && !is_export_of(self.config, source) {
            format!(
                "{subject} waits for {}, which the service does not make; give it that disk and ublk = true",
                source.display()
            )
        } else if entry.has(&format!("x-systemd.requires={SERVICE}")) {
            format!("{subject} is unmounted at each restart, and hangs after a crash; write {mark}")
        } else if !order.users.contains(&entry)
            && source.starts_with("/dev")
            && is_on_export(source)
        {
            let remedy = match entry.table {
                Table::MountUnit => format!("add After={SERVICE} to its unit"),
                Table::Fstab | Table::Crypttab => format!("add the option {mark}"),
            };
            format!("{subject} is on a cached disk, and a boot does not know that; {remedy}")
        } else {
            return None;
        })
    }

    fn in_udev(&self, raw: &[RawDevice]) -> Vec<String> {
        let offered = raw.iter().filter(|it| it.path.starts_with("/dev") && !it.is_hidden());
        let mut traps: Vec<String> = offered
            .map(|it| {
                let path = it.path.display();
                format!("udev offers {path} to its users; with the package's rules, run: udevadm trigger {path}")
            })
            .collect();
        let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
        let initramfs = PathBuf::from(format!("/boot/initrd.img-{}", release.trim()));
        let modified = |path: &Path| path.metadata().and_then(|it| it.modified()).ok();
        let is_older = modified(&initramfs).is_some_and(|time| Some(time) < modified(self.path));
        let is_assembled = |it: &&RawDevice| it.kind.ends_with("_member");
        traps.extend(raw.iter().find(is_assembled).filter(|_| is_older).map(|it| {
            format!(
                "the initramfs is older than the configuration, and may assemble {}; run: update-initramfs -u",
                it.disk.name
            )
        }));
        traps
    }
}

/// LVM is asked itself, since its filters, its devices file and udev's links all have a say.
fn in_lvm(lvm: &Path, raw: &[RawDevice]) -> Vec<String> {
    let ask = |words: &str| output_of(Command::new(lvm).args(words.split(' ')));
    let settings = ask("lvmconfig --typeconfig full devices/use_devicesfile").unwrap_or_default();
    if settings.trim().ends_with("=1") && Path::new("/etc/lvm/devices/system.devices").exists() {
        return vec![
            "with its devices file, LVM takes the raw disk whenever the export is absent; set \
             use_devicesfile = 0 and the global_filter in service.md"
                .to_owned(),
        ];
    }
    // Unlike pvs, this lists a duplicate too.
    let Some(volumes) = ask("lvmdiskscan --lvmpartition") else {
        return vec!["LVM does not list its volumes; run pvs as root, and see why".to_owned()];
    };
    let is_seen =
        |it: &&RawDevice| volumes.split_whitespace().any(|pv| is_same_path(pv.as_ref(), &it.path));
    let describe = |it: &RawDevice| {
        format!(
            "LVM sees {}, beneath {}, and vgchange could activate it; put global_filter = \
             [\"r|^{RAW_FOLDER}/|\"] in /etc/lvm/lvm.conf",
            it.path.display(),
            it.disk.name
        )
    };
    raw.iter().filter(|it| it.kind == "LVM2_member").filter(is_seen).map(describe).collect()
}
