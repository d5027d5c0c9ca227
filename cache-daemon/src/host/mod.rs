//! Linux: files, sysfs, the state folder, systemd, udev, the probe and `doctor`.

pub mod file;
pub mod identity;
pub mod probe;
pub mod process;
