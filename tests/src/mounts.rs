//! Filesystems and NBD exports in a scratch folder, unmounted on drop. They need root.

use std::fs;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::mpsc::{self, Sender};

use crate::bridge::FILE_NAME;
use crate::{Host, LoopDevice, Process, Run};

pub struct Mount(PathBuf);

impl Mount {
    /// Makes an ext4 filesystem on the device, and mounts it.
    pub fn new_ext4(host: &Host, device: &Path, folder: &str) -> Self {
        host.tool("mkfs.ext4 -q -m0 -b4096 -E lazy_itable_init=0").arg(device).succeeds();
        Self::existing(host, device, folder)
    }

    pub fn existing(host: &Host, device: &Path, folder: &str) -> Self {
        Self::existing_with(host, device, folder, &[])
    }

    pub fn existing_with(host: &Host, device: &Path, folder: &str, options: &[&str]) -> Self {
        fs::create_dir_all(host.path(folder)).unwrap();
        host.tool("mount").args(options).arg(device).arg(folder).succeeds();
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

/// An NBD export as a block device, by a FUSE file and a loop device. The fields drop in order.
pub struct NbdDevice {
    pub device: LoopDevice,
    _mount: Mount,
    pub(crate) server: Process,
    /// Keeps the thread that started the bridge alive.
    _lifeline: Option<Sender<()>>,
}

impl NbdDevice {
    /// By nbdfuse. `socket` is relative to the host's folder.
    pub fn attach(host: &Host, socket: &str, export: &str) -> Self {
        let folder = Self::make_folder(host, export);
        let line = format!("nbdfuse {folder}/{FILE_NAME} nbd+unix:///{export}?socket={socket}");
        Self::over(host.path(&folder), Process::spawn(&mut host.tool(&line)).unwrap(), None)
    }

    /// `bridge` is a command that passes its last four arguments to [`crate::serve_bridge`].
    pub fn attach_by(mut bridge: Command, host: &Host, socket: &str, export: &str) -> Self {
        let folder = host.path(&Self::make_folder(host, export));
        bridge.arg(std::process::id().to_string()).arg(&folder).arg(host.path(socket)).arg(export);
        // A signal to this process's group must leave it to serve the unmounting.
        bridge.process_group(0);
        let (started, server) = mpsc::channel();
        let (lifeline, dropped) = mpsc::channel::<()>();
        // An idle thread dies at once if this process is killed. One that waits for I/O does not.
        std::thread::spawn(move || {
            let _ = started.send(Process::spawn(&mut bridge));
            let _ = dropped.recv();
        });
        Self::over(folder, server.recv().unwrap().unwrap(), Some(lifeline))
    }

    fn make_folder(host: &Host, export: &str) -> String {
        let folder = format!("{export}.fuse");
        fs::create_dir_all(host.path(&folder)).unwrap();
        folder
    }

    fn over(folder: PathBuf, mut server: Process, lifeline: Option<Sender<()>>) -> Self {
        let file = folder.join(FILE_NAME);
        server.wait_until(|_| file.exists()).unwrap();
        let mount = Mount(folder);
        let device = LoopDevice::attach_with(&file, &["--direct-io=on"]).unwrap();
        Self { device, _mount: mount, server, _lifeline: lifeline }
    }
}
