//! The order of a boot, which a fixed unit cannot know: the daemon after its devices, what is on its
//! block devices after the daemon, and the host's services after that.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use super::serve::{Config, DiskSpec};
use crate::device::nbd::uri::NbdUri;
use crate::host::boot_tables::{Boot, BootEntry, GATEWAY_SERVICE, SERVICE, Table};
use crate::host::systemd::unit_name;
use crate::host::udev::{LINK_FOLDER, link_path};

/// The paths of devices that come over a network begin so.
const NETWORK_DEVICES: [&str; 3] = ["/dev/disk/by-path/ip-", "/dev/rbd", "/dev/nbd"];
/// So do those of devices that surely do not.
const LOCAL_DEVICES: [&str; 4] = [
    "/dev/disk/by-id/ata-",
    "/dev/disk/by-id/usb-",
    "/dev/disk/by-id/virtio-",
    "/dev/disk/by-path/pci-",
];
/// systemd needs these mounted before it starts the network.
const EARLY_FOLDERS: [&str; 4] = ["/tmp", "/var/tmp", "/var/log/journal", "/var/lib/systemd"];
/// These connect networked devices, and disconnect them at a shutdown.
const INITIATORS: &str = "iscsi.service iscsid.service open-iscsi.service rbdmap.service \
                          nvmf-autoconnect.service remote-fs-pre.target";

/// The text that each unit gets. It begins within the section `[Unit]`.
pub type DropIns = BTreeMap<String, String>;

pub struct BootOrder<'a> {
    pub service: &'static str,
    config: &'a Config,
    boot: &'a Boot,
    /// Those on the daemon's block devices, directly or through each other.
    pub users: Vec<&'a BootEntry>,
}

/// `Requires=` would pass a restart on to the mounts, which outlive one.
fn wants_and_follows(unit: &str) -> String {
    format!("Wants={unit}\nAfter={unit}\n")
}

/// systemd stops what uses a device before this, and what provides it after.
fn provider_target(device: &Path) -> String {
    format!("blockdev@{}", unit_name(device, "target"))
}

fn is_within(path: &Path, entry: &BootEntry) -> bool {
    entry.target.as_ref().is_some_and(|it| it.parent().is_some() && path.starts_with(it))
}

fn begins(path: &Path, starts: &[&str]) -> bool {
    starts.iter().any(|start| path.to_string_lossy().starts_with(start))
}

/// The service starts in the root folder.
pub fn from_root(path: &Path) -> PathBuf {
    Path::new("/").join(path)
}

/// Whether the path is the block device of one of these disks, or a partition of that.
pub fn is_export_of(config: &Config, path: &Path) -> bool {
    let name = path.strip_prefix(LINK_FOLDER).map(Path::to_string_lossy).unwrap_or_default();
    let mut rests = config.disk.iter().filter_map(|disk| name.strip_prefix(&disk.name));
    config.ublk && rests.any(|rest| rest.is_empty() || rest.starts_with("-part"))
}

/// Only etcd knows a gateway's disks, so it is taken to make every device that the service does not.
pub fn is_of_gateway(service: &Config, boot: &Boot, path: &Path) -> bool {
    boot.is_gateway_enabled && path.starts_with(LINK_FOLDER) && !is_export_of(service, path)
}

impl<'a> BootOrder<'a> {
    pub fn new(config: &'a Config, boot: &'a Boot) -> Self {
        let is_own =
            |path: &Path| path.starts_with(LINK_FOLDER) && !is_of_gateway(config, boot, path);
        Self::of(SERVICE, config, boot, is_own)
    }

    /// `service` is the configuration of the host's other daemon.
    pub fn of_gateway(service: &Config, boot: &'a Boot) -> Self {
        static NO_DEVICES: LazyLock<Config> = LazyLock::new(Config::default);
        Self::of(GATEWAY_SERVICE, &NO_DEVICES, boot, |path| is_of_gateway(service, boot, path))
    }

    fn of(
        service: &'static str,
        config: &'a Config,
        boot: &'a Boot,
        is_own: impl Fn(&Path) -> bool,
    ) -> Self {
        let marks = ["after", "requires"].map(|how| format!("x-systemd.{how}={service}"));
        let mut users: Vec<&BootEntry> = Vec::new();
        while let Some(user) = boot.entries.iter().filter(|it| !users.contains(it)).find(|it| {
            is_own(&it.source)
                || marks.iter().any(|mark| it.has(mark))
                || users.iter().any(|user| is_within(&it.source, user))
        }) {
            users.push(user);
        }
        Self { service, config, boot, users }
    }

    /// A mount pulls the service in, whether or not that is enabled.
    pub fn starts_service(&self) -> bool {
        self.boot.is_service_enabled || self.users.iter().any(|user| !user.has("noauto"))
    }

    /// The devices and files that the daemon can start without.
    fn storage(&self) -> Vec<PathBuf> {
        let disks = self.config.disk.iter().map(|disk| &disk.path);
        let local = disks.filter(|path| NbdUri::of(path).is_none()).chain(&self.config.watch);
        local.chain(&self.config.wanted_cache().paths).map(|it| from_root(it)).collect()
    }

    pub fn is_on_export(&self, path: &Path) -> bool {
        path.starts_with(LINK_FOLDER) || self.users.iter().any(|user| is_within(path, user))
    }

    /// The folders that the daemon cannot start without.
    fn folders(&self) -> Vec<PathBuf> {
        let Config { state_dir, run_dir, tls_certificates, cluster, .. } = self.config;
        let folders = [state_dir, run_dir, tls_certificates, &cluster.cluster_certificates];
        let uris = self.config.disk.iter().filter_map(|disk| NbdUri::of(&disk.path)?.ok());
        let of_disks = uris.filter_map(|uri| Some(uri.security?.certificates().to_owned()));
        let paths = folders.into_iter().chain([&cluster.etcd_password_file]).flatten();
        paths.map(|it| from_root(it)).chain(of_disks).collect()
    }

    /// What is on an export, and cannot wait for the network.
    pub fn early_user(&self) -> Option<&'static str> {
        let swap = self.users.iter().any(|it| it.target.is_none()).then_some("swap space");
        EARLY_FOLDERS.into_iter().find(|it| self.is_on_export(it.as_ref())).or(swap)
    }

    fn is_known_to_need_network(&self) -> bool {
        let is_remote = |path: &PathBuf| {
            begins(path, &NETWORK_DEVICES)
                || self.boot.entries.iter().any(|it| it.is_networked() && is_within(path, it))
        };
        let mut disks = self.config.disk.iter();
        disks.any(|it| it.networked == Some(true) || NbdUri::of(&it.path).is_some())
            || self.service == GATEWAY_SERVICE
            || !self.config.cluster.etcd.is_empty()
            || self.users.iter().any(|user| user.is_networked())
            || self.storage().iter().chain(&self.folders()).any(is_remote)
            || self.boot.follows_late_unit && self.early_user().is_none()
    }

    /// A disk for which the start waits for the network, although nothing says that it needs one.
    pub fn maybe_networked(&self) -> Option<&'a DiskSpec> {
        let may_be = |DiskSpec { path, networked, .. }: &&DiskSpec| {
            networked.is_none() && path.starts_with("/dev") && !begins(path, &LOCAL_DEVICES)
        };
        let is_open = self.boot.connects_disks
            && self.early_user().is_none()
            && !self.is_known_to_need_network();
        self.config.disk.iter().find(may_be).filter(|_| is_open)
    }

    /// If so, the daemon starts after the network, and all its mounts count as remote ones.
    pub fn needs_network(&self) -> bool {
        self.is_known_to_need_network() || self.maybe_networked().is_some()
    }

    /// What systemd would wait for before the network, and has to wait for the network.
    pub fn misplaced(&self) -> Vec<&'a BootEntry> {
        let is_late = |it: &&BootEntry| {
            self.users.contains(it) || it.target.as_ref().is_some_and(|it| self.is_on_export(it))
        };
        let local = self.boot.entries.iter().filter(|it| !it.is_networked() && it.target.is_some());
        if self.needs_network() { local.filter(is_late).collect() } else { Vec::new() }
    }

    fn of_service(&self) -> String {
        let mut lines = match self.needs_network() {
            true => wants_and_follows("network-online.target") + &format!("After={INITIATORS}\n"),
            false => "Before=local-fs.target\n".to_owned(),
        };
        // What is on another export is taken up while the daemon runs.
        for path in self.storage().iter().filter(|it| !self.is_on_export(it)) {
            if path.starts_with("/dev") && !path.starts_with("/dev/shm") {
                lines += &wants_and_follows(&unit_name(path, "device"));
                lines += &format!("After={}\n", provider_target(path));
            } else {
                // With `RequiresMountsFor=`, one failed mount would keep every disk offline.
                let folders = path.ancestors().skip(1).filter(|folder| folder.parent().is_some());
                lines.extend(folders.map(|folder| wants_and_follows(&unit_name(folder, "mount"))));
            }
        }
        for folder in self.folders() {
            let text = folder.to_string_lossy().replace('\\', "\\\\").replace('"', "\\\"");
            lines += &format!("RequiresMountsFor=\"{}\"\n", text.replace('%', "%%"));
        }
        lines
    }

    pub fn drop_ins(&self) -> DropIns {
        let mut drop_ins = DropIns::from([(self.service.to_owned(), self.of_service())]);
        let mut add = |unit: String, lines: &str| drop_ins.entry(unit).or_default().push_str(lines);
        let exports = self.config.disk.iter().filter(|_| self.config.ublk);
        let sources = self.users.iter().map(|user| user.source.clone());
        let mut devices: Vec<PathBuf> =
            exports.map(|it| link_path(&it.name)).chain(sources).collect();
        devices.sort();
        devices.dedup();
        for device in devices.iter().filter(|it| it.starts_with("/dev")) {
            // The time limit for the device then runs from the daemon's start, however long that takes.
            add(unit_name(device, "device"), &wants_and_follows(self.service));
            if device.starts_with(LINK_FOLDER) {
                add(
                    self.service.to_owned(),
                    &format!("Wants={0}\nBefore={0}\n", provider_target(device)),
                );
            }
        }
        let is_remote = self.needs_network();
        for user in self.users.iter().filter(|it| it.target.is_some() || !is_remote) {
            add(user.unit(), &wants_and_follows(self.service));
            // With `nofail` systemd leaves this out, and services then find the folder empty.
            if user.is_mount() {
                add(
                    user.unit(),
                    if is_remote {
                        "Before=remote-fs.target\n"
                    } else {
                        "Before=local-fs.target\n"
                    },
                );
            }
        }
        for entry in self.misplaced().into_iter().filter(|it| it.table == Table::MountUnit) {
            add(entry.unit(), &format!("[Mount]\nOptions={}\n", entry.options_and("_netdev")));
        }
        drop_ins
    }
}
