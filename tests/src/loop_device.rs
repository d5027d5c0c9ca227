//! Loop devices that are detached on drop. They need root.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use crate::{Process, Run, eventually};

pub struct LoopDevice {
    path: PathBuf,
}

/// What the kernel has counted on a device.
#[derive(Clone, Copy, Debug, Default)]
pub struct Written {
    pub bytes: u64,
    pub flushes: u64,
}

impl Written {
    pub fn since(self, before: Self) -> Self {
        Self { bytes: self.bytes - before.bytes, flushes: self.flushes - before.flushes }
    }
}

impl std::iter::Sum for Written {
    fn sum<I: Iterator<Item = Self>>(devices: I) -> Self {
        devices.fold(Self::default(), |sum, it| Self {
            bytes: sum.bytes + it.bytes,
            flushes: sum.flushes + it.flushes,
        })
    }
}

impl LoopDevice {
    pub fn attach(file: &Path) -> Result<Self> {
        Self::attach_with(file, &[])
    }

    /// `options` go to `losetup`, such as `--sector-size=4096` or `--direct-io=on`.
    pub fn attach_with(file: &Path, options: &[&str]) -> Result<Self> {
        let mut losetup = Command::new("losetup");
        // With `--partscan`, partitions go away with the device.
        losetup.args(["--find", "--show", "--partscan"]).args(options).arg(file);
        let device = Self { path: Process::spawn(&mut losetup)?.wait().success()?.trim().into() };
        settle_udev();
        Ok(device)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The kernel's name, such as `loop3`.
    pub fn name(&self) -> &str {
        self.path.file_name().and_then(|name| name.to_str()).expect("losetup printed a path")
    }

    /// Needs no partition table on the device. Panics on failure.
    pub fn add_partition(&self, number: u32, start_bytes: u64, length_bytes: u64) -> PathBuf {
        let numbers = [number.into(), start_bytes / 512, length_bytes / 512];
        Command::new("addpart")
            .arg(&self.path)
            .args(numbers.map(|n: u64| n.to_string()))
            .succeeds();
        let path = PathBuf::from(format!("{}p{number}", self.path.display()));
        assert!(eventually(|| path.exists()), "{} did not appear", path.display());
        settle_udev();
        path
    }

    /// How many reads and writes the kernel has completed on the device.
    pub fn reads_and_writes(&self) -> (u64, u64) {
        let counters = self.counters();
        (counters[0], counters[4])
    }

    pub fn read_bytes(&self) -> u64 {
        self.counters()[2] * 512
    }

    pub fn discarded_bytes(&self) -> u64 {
        self.counters()[13] * 512
    }

    pub fn written(&self) -> Written {
        let counters = self.counters();
        Written { bytes: counters[6] * 512, flushes: counters[15] }
    }

    fn counters(&self) -> Vec<u64> {
        let stat = fs::read_to_string(format!("/sys/class/block/{}/stat", self.name()));
        let stat = stat.expect("a loop device has statistics");
        stat.split_whitespace().map_while(|n| n.parse().ok()).collect()
    }
}

impl std::fmt::Display for LoopDevice {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.path.display().fmt(out)
    }
}

/// Where udev runs, it reads every new device, which would spoil exact counts.
fn settle_udev() {
    if Path::new("/run/udev/control").exists() {
        let _ = Command::new("udevadm").arg("settle").output();
    }
}

impl Drop for LoopDevice {
    fn drop(&mut self) {
        let detached = Command::new("losetup").arg("--detach").arg(&self.path).status();
        if !detached.is_ok_and(|status| status.success()) {
            eprintln!("cannot detach {0}; run `losetup --detach {0}`", self.path.display());
        }
    }
}
