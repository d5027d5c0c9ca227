//! One cached disk, on one thread: the read and write paths, the RAM tier and the flash log.

#![forbid(unsafe_code)]

mod disk;
pub mod flash;
pub mod format;
pub mod health;
pub mod landmarks;
pub mod locks;
pub mod members;
mod metering;
pub mod payload;
mod ram;
pub mod ranges;
mod scheduler;
mod sectors;
pub mod settings;
pub mod stale;
pub mod stats;
pub mod volume;
pub mod working;
pub mod writers;
pub mod zeroings;
