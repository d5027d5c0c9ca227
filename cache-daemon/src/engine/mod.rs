//! One cached disk, on one thread: the read and write paths, the RAM tier and the flash log.

#![forbid(unsafe_code)]

pub mod copies;
mod disk;
pub mod flash;
pub mod format;
pub mod health;
mod invalidate;
pub mod locks;
mod miss;
pub mod payload;
mod ram;
mod read;
pub mod request;
mod sectors;
pub mod settings;
pub mod stale;
pub mod stats;
pub mod volume;
mod write;
