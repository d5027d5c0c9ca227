//! Filesystems and NBD exports in a scratch folder, unmounted on drop. They need root.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::{Host, LoopDevice, Process, Run};

pub struct Mount(PathBuf);

impl Mount {
    /// Makes an ext4 filesystem on the device, and mounts it.
    pub fn new_ext4(host: &Host, device: &Path, folder: &str) -> Self {
        host.tool("mkfs.ext4 -q -m0 -b4096 -E lazy_itable_init=0").arg(device).succeeds();
        Self::existing(host, device, folder)
    }

    pub fn existing(host: &Host, device: &Path, folder: &str) -> Self {
        fs::create_dir_all(host.path(folder)).unwrap();
        host.tool("mount").arg(device).arg(folder).succeeds();
        Self(host.path(folder))
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        // A daemon that was killed can hold files for a moment longer.
        let unmounts = |options: &[&str]| {
            let output = Command::new("umount").args(options).arg(&self.0).output();
            output.is_ok_and(|output| output.status.success())
        };
        if !unmounts(&[]) && !unmounts(&["--lazy"]) {
            eprintln!("cannot unmount {0}; run `umount {0}`", self.0.display());
        }
    }
}

/// An NBD export as a block device, by nbdfuse and a loop device. The fields drop in order.
pub struct NbdDevice {
    pub device: LoopDevice,
    _mount: Mount,
    _nbdfuse: Process,
}

impl NbdDevice {
    /// `socket` is relative to the host's folder.
    pub fn attach(host: &Host, socket: &str, export: &str) -> Self {
        let folder = format!("{export}.fuse");
        fs::create_dir_all(host.path(&folder)).unwrap();
        let line = format!("nbdfuse {folder}/nbd nbd+unix:///{export}?socket={socket}");
        let mut nbdfuse = Process::spawn(&mut host.tool(&line)).unwrap();
        let file = host.path(&folder).join("nbd");
        nbdfuse.wait_until(|_| file.exists()).unwrap();
        let mount = Mount(host.path(&folder));
        let device = LoopDevice::attach_with(&file, &["--direct-io=on"]).unwrap();
        Self { device, _mount: mount, _nbdfuse: nbdfuse }
    }
}
