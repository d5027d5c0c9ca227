//! An export of another NBD server, as a disk.

pub mod client;
pub mod export;
pub mod uri;
