//! The cache device's format, as docs/format.md describes it.

pub mod catalog;
pub mod layout;
pub mod mirror;
pub mod pool;
pub mod record;
pub mod summary;
pub mod superblock;
