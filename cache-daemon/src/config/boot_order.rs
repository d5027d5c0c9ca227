//! The order of a boot, which a fixed unit cannot know: the daemon after its devices, and the
//! mounts of its block devices after the daemon.

use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path};

use super::serve::Config;
use crate::device::nbd::uri::NbdUri;
use crate::host::mounts;
use crate::host::udev::LINK_FOLDER;

const SERVICE: &str = "ringcache.service";

/// Lines for the `[Unit]` section of each unit.
pub type DropIns = BTreeMap<String, String>;

/// As `systemd-escape --path` spells it.
fn unit_name(path: &Path, suffix: &str) -> String {
    let parts = path.components().filter(|part| matches!(part, Component::Normal(_)));
    let parts: Vec<&[u8]> = parts.map(|part| part.as_os_str().as_bytes()).collect();
    let spell = |(index, byte): (usize, u8)| match byte {
        b'/' => "-".to_owned(),
        b'.' if index > 0 => ".".to_owned(),
        _ if byte.is_ascii_alphanumeric() || b":_".contains(&byte) => char::from(byte).to_string(),
        _ => format!("\\x{byte:02x}"),
    };
    let name: String = parts.join(&b'/').into_iter().enumerate().map(spell).collect();
    format!("{}.{suffix}", if name.is_empty() { "-" } else { &name })
}

/// `Requires=` would pass a restart on to the mounts, which outlive one.
fn wants_and_follows(unit: &str) -> String {
    format!("Wants={unit}\nAfter={unit}\n")
}

pub fn after_devices(config: &Config) -> DropIns {
    let (remote, disks): (Vec<_>, Vec<_>) =
        config.disk.iter().map(|disk| &disk.path).partition(|path| NbdUri::of(path).is_some());
    let folders = [
        &config.cache,
        &config.cache_mirror,
        &config.state_dir,
        &config.run_dir,
        &config.tls_certificates,
    ];
    let folders = folders.into_iter().chain([&config.cluster.cluster_certificates]);
    let mut lines = String::new();
    if !remote.is_empty() || !config.cluster.etcd.is_empty() {
        lines += &wants_and_follows("network-online.target");
    }
    for path in disks.into_iter().chain(&config.watch).chain(folders.flatten()) {
        // The service starts in the root folder.
        let path = Path::new("/").join(path);
        if path.starts_with(LINK_FOLDER) {
            continue;
        } else if path.starts_with("/dev") && !path.starts_with("/dev/shm") {
            lines += &wants_and_follows(&unit_name(&path, "device"));
        } else if config.wanted_cache().paths.iter().any(|cache| Path::new("/").join(cache) == path)
        {
            // `RequiresMountsFor=` would keep complete disks offline with an SSD that fails to mount.
            let folders = path.ancestors().skip(1).filter(|folder| folder.parent().is_some());
            lines.extend(folders.map(|folder| wants_and_follows(&unit_name(folder, "mount"))));
        } else {
            let text = path.to_string_lossy().replace('\\', "\\\\").replace('"', "\\\"");
            lines += &format!("RequiresMountsFor=\"{}\"\n", text.replace('%', "%%"));
        }
    }
    DropIns::from([(SERVICE.to_owned(), lines)])
}

pub fn before_mounts(fstab: &[u8]) -> DropIns {
    let mut drop_ins = DropIns::new();
    for fields in mounts::entries(fstab) {
        if let [device, place, ..] = &fields[..]
            && device.starts_with(LINK_FOLDER)
        {
            // The time limit for the device then runs from the daemon's start, however long that takes.
            drop_ins.insert(unit_name(device, "device"), wants_and_follows(SERVICE));
            // systemd names a mount after where its links lead.
            let place = place.is_absolute().then(|| place.canonicalize().unwrap_or(place.into()));
            let user =
                place.map_or_else(|| unit_name(device, "swap"), |it| unit_name(&it, "mount"));
            drop_ins.insert(user, wants_and_follows(SERVICE));
        }
    }
    drop_ins
}
