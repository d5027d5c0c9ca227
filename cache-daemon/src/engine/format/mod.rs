//! The cache device's format, as docs/format.md describes it.

pub mod catalog;
pub mod commit_page;
pub mod entry;
pub mod extent;
pub mod hash;
pub mod layout;
pub mod levelling;
pub mod metadata;
pub mod pool;
pub mod record;
pub mod summary;
pub mod superblock;
pub mod trail;
