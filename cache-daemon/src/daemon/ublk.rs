//! The life of each disk's block device, /dev/ringcache/NAME.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::process::Command as Program;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail, ensure};
use tokio::task::block_in_place;
use twox_hash::XxHash3_64;

use super::config::Config;
use super::dirs::RunDir;
use super::links::{LINK_FOLDER, Links};
use super::worker::Command;
use super::{Daemon, Served, locked};
use crate::device::buffer::POOLED_BYTES_PER_THREAD;
use crate::engine::flash;
use crate::export::nbd::handshake::ExportInfo;
use crate::export::ublk::QUEUE_BYTES;
use crate::export::ublk::control::{CONTROL_PATH, DeviceId, Driver};
use crate::export::ublk::queue::open_channel;
use crate::host::identity;
use crate::host::process::reserve_heap;
use crate::policy::tuner::Tuner;

/// udev opens a device for a moment when it appears, and after each writer.
const UDEV_PATIENCE: Duration = Duration::from_secs(5);

pub(super) struct BlockDevices(Driver);

pub(super) fn link_path(name: &str) -> PathBuf {
    Path::new(LINK_FOLDER).join(name)
}

fn tag_of(name: &str, disk_identity: &str) -> u64 {
    XxHash3_64::oneshot(format!("ringcache/{name}/{disk_identity}").as_bytes())
}

/// Opens a block device exclusively, or says who uses it or one of its partitions.
fn claim(device: DeviceId) -> Result<Option<File>, String> {
    let (path, started) = (device.block_path(), Instant::now());
    while let Some(user) = fs::metadata(&path).ok().and_then(|it| identity::known_holder(&it)) {
        if !user.contains("udev") || started.elapsed() > UDEV_PATIENCE {
            return Err(user);
        }
        std::thread::sleep(UDEV_PATIENCE / 100);
    }
    // This also sees mounts in other namespaces.
    match OpenOptions::new().read(true).custom_flags(libc::O_EXCL).open(&path) {
        Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {
            Err("it is mounted or claimed".to_owned())
        }
        opened => Ok(opened.ok()),
    }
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
        let tag = tag_of(name, &disk.identity);
        let ExportInfo { size_bytes, sector_bytes, is_read_only, .. } = disk.export;
        let prepared = block_in_place(|| {
            self.0.prepare(tag, size_bytes, sector_bytes, is_read_only, |old| claim(old).is_ok())
        });
        let device = prepared.map_err(failed)?;
        let links = Links::of_host();
        let started: io::Result<()> = async {
            let channel = block_in_place(|| open_channel(device))?;
            disk.mailbox.ask(|reply| Command::ServeUblk(channel, reply)).await?;
            block_in_place(|| links.announce(name, &device.block_path()))?;
            block_in_place(|| self.0.start(device))?;
            block_in_place(|| links.link(name, &device.block_path()))
        }
        .await;
        if started.is_err() && !device.is_recovered {
            links.retract(&device.block_path());
            let _ = block_in_place(|| self.0.delete(device, None));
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
        let claim =
            claim(device).map_err(|user| anyhow!("{} is in use: {user}", link.display()))?;
        self.0
            .delete(device, claim)
            .map_err(|error| anyhow!("cannot delete {}: {error}", link.display()))?;
        Links::of_host().retract(&device.block_path());
        let _ = fs::remove_file(link);
        *locked(&disk.block_device) = None;
        Ok(())
    }
}

impl Daemon {
    /// Deletes the device that an earlier daemon left, for a disk that has gone or no longer holds
    /// what the device's users expect. They get errors, and can then unmount it.
    pub(super) fn abandon_block_device(
        &self,
        name: &str,
        identity: &str,
        even_in_use: bool,
    ) -> Result<()> {
        let Some(BlockDevices(driver)) = &self.block_devices else { return Ok(()) };
        block_in_place(|| {
            let Some(device) = driver.left_over(tag_of(name, identity)) else { return Ok(()) };
            let link = link_path(name);
            if let Err(user) = claim(device) {
                let shown = link.display();
                ensure!(
                    even_in_use,
                    "{shown} is in use: {user}; fail its requests with --disconnect"
                );
                tracing::warn!(
                    "{name}: the old {shown} now fails; unmount it, and check its filesystem"
                );
            }
            driver
                .delete(device, None)
                .map_err(|error| anyhow!("cannot delete {}: {error}", link.display()))?;
            Links::of_host().retract(&device.block_path());
            let _ = fs::remove_file(link);
            Ok(())
        })
    }

    /// When dirty pages fill the memory, the kernel has none to give until the daemon has written
    /// them. So the daemon takes now what its requests, RAM tier and models will need.
    pub(super) fn reserve_memory(&self) {
        if self.block_devices.is_none() {
            return;
        }
        let (config, disks) = (self.tuning.with(|it| it.planner.config()), self.all_served());
        let filled_bytes: u64 = disks.iter().map(|disk| disk.stats.ram_bytes.get()).sum();
        let flash_working_bytes = self.cache.as_ref().map_or(0, |_| flash::WORKING_BYTES);
        let working_bytes = QUEUE_BYTES + POOLED_BYTES_PER_THREAD as u64 + flash_working_bytes;
        let unmade_queues = disks.iter().filter(|it| locked(&it.block_device).is_none()).count();
        let bytes = config.ram_bytes.saturating_sub(filled_bytes)
            + Tuner::memory_bytes(self.cache.as_ref().map_or(0, |cache| cache.size_bytes))
            + working_bytes * disks.len() as u64
            + QUEUE_BYTES * unmade_queues as u64;
        block_in_place(|| reserve_heap(bytes));
    }
}
