//! Linux: files, sysfs, the state folder, systemd, udev, the probe and `doctor`.

pub mod access;
pub mod boot_tables;
pub mod cache_file;
pub mod check;
pub mod clients;
pub mod disk;
pub mod doctor;
pub mod drives;
pub mod file;
pub mod file_trees;
pub mod folders;
pub mod guard;
pub mod holders;
pub mod identity;
mod locks;
pub mod mounts;
pub mod probe;
pub mod process;
pub mod programs;
pub mod stamp;
pub mod sysfs;
pub mod systemd;
pub mod udev;
