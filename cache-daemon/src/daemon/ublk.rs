//! The life of each disk's block device, /dev/ringcache/NAME.

use std::fs::{self, DirBuilder, OpenOptions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::Command as Program;

use anyhow::{Result, anyhow, bail};
use tokio::task::block_in_place;
use twox_hash::XxHash3_64;

use super::config::Config;
use super::dirs::RunDir;
use super::worker::Command;
use super::{Served, locked};
use crate::device::identity;
use crate::export::ublk::control::{CONTROL_PATH, DeviceId, Driver};
use crate::export::ublk::queue::open_channel;

const LINK_FOLDER: &str = "/dev/ringcache";

pub(super) struct BlockDevices(Driver);

pub(super) fn link_path(name: &str) -> PathBuf {
    Path::new(LINK_FOLDER).join(name)
}

/// Who uses a block device or one of its partitions, if anyone does.
fn user(device: DeviceId) -> Option<String> {
    let path = device.block_path();
    let known = identity::known_holder(&fs::metadata(&path).ok()?);
    // This also sees mounts in other namespaces.
    let claim = || OpenOptions::new().read(true).custom_flags(libc::O_EXCL).open(&path);
    let is_claimed = || claim().is_err_and(|error| error.kind() == io::ErrorKind::ResourceBusy);
    known.or_else(|| is_claimed().then(|| "it is mounted or claimed".to_owned()))
}

impl BlockDevices {
    pub(super) fn open(config: &Config) -> Result<Option<Self>> {
        if !config.ublk {
            return Ok(None);
        }
        if !Path::new(CONTROL_PATH).exists() {
            let _ = Program::new("modprobe").arg("ublk_drv").output();
        }
        let error = match Driver::open() {
            Ok(driver) => return Ok(Some(Self(driver))),
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                bail!("cannot open {CONTROL_PATH}: {error}; run as root, or leave out --ublk")
            }
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                "it has no ublk_drv module".to_owned()
            }
            Err(error) => error.to_string(),
        };
        let name = config.disk.first().map_or("NAME", |disk| &disk.name);
        let server = match config.nbd.first().map(|address| &address.0) {
            Some(super::config::NbdAddress::Tcp(address)) => {
                format!("{} {}", address.ip(), address.port())
            }
            Some(super::config::NbdAddress::Unix(path)) => format!("-unix {}", path.display()),
            None => format!(
                "-unix {}",
                RunDir::or_default(config.run_dir.clone()).0.join("nbd.sock").display()
            ),
        };
        bail!(
            "this kernel cannot make ublk devices: {error}; leave out --ublk, and get a block \
             device with: modprobe nbd && nbd-client {server} /dev/nbd0 -name {name}"
        )
    }

    /// Makes the disk's device, or takes over the one that an earlier daemon left.
    pub(super) async fn export(&self, disk: &Served) -> Result<()> {
        let name = &disk.export.name;
        let failed =
            |error: io::Error| anyhow!("{name}: cannot make its block device: {error}; see dmesg");
        let tag = XxHash3_64::oneshot(format!("ringcache/{name}/{}", disk.identity).as_bytes());
        let (size_bytes, sector_bytes) = (disk.export.size_bytes, disk.export.sector_bytes);
        let prepared = block_in_place(|| {
            self.0.prepare(tag, size_bytes, sector_bytes, |old| user(old).is_none())
        });
        let device = prepared.map_err(failed)?;
        let started: io::Result<()> = async {
            let channel = block_in_place(|| open_channel(device))?;
            disk.mailbox.ask(|reply| Command::ServeUblk(channel, reply)).await?;
            block_in_place(|| self.0.start(device))?;
            block_in_place(|| link(name, device))
        }
        .await;
        if started.is_err() && !device.is_recovered {
            let _ = block_in_place(|| self.0.delete(device));
        }
        started.map_err(failed)?;
        *locked(&disk.block_device) = Some(device);
        let how = if device.is_recovered { "is served again" } else { "is ready" };
        tracing::info!("{name}: {} {how}", link_path(name).display());
        Ok(())
    }

    /// Deletes the disk's device, unless it is in use: that would fail its users' writes.
    pub(super) fn withdraw(&self, disk: &Served) -> Result<()> {
        let (Some(device), link) = (*locked(&disk.block_device), link_path(&disk.export.name))
        else {
            return Ok(());
        };
        if let Some(user) = user(device) {
            bail!("{} is in use: {user}", link.display());
        }
        self.0
            .delete(device)
            .map_err(|error| anyhow!("cannot delete {}: {error}", link.display()))?;
        let _ = fs::remove_file(link);
        *locked(&disk.block_device) = None;
        Ok(())
    }
}

fn link(name: &str, device: DeviceId) -> io::Result<()> {
    let (link, target) = (link_path(name), device.block_path());
    DirBuilder::new().recursive(true).mode(0o755).create(LINK_FOLDER)?;
    fs::set_permissions(LINK_FOLDER, fs::Permissions::from_mode(0o755))?;
    match fs::canonicalize(&link) {
        Ok(found) if found == target => return Ok(()),
        Ok(found) => {
            let (link, found) = (link.display(), found.display());
            return Err(io::Error::other(format!(
                "{link} is another disk, {found}; remove the link or use another name"
            )));
        }
        Err(_) => drop(fs::remove_file(&link)),
    }
    std::os::unix::fs::symlink(target, link)
}
