//! Flags, the configuration file, and what follows from them without any device.

#![forbid(unsafe_code)]

pub mod boot_order;
pub mod changes;
pub mod cluster;
pub mod differences;
pub mod file;
pub mod memory;
pub mod options;
pub mod raw_disks;
pub mod roles;
pub mod serve;
pub mod traps;
