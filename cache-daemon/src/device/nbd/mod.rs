//! An export of another NBD server, as a disk.

pub mod client;
mod doubts;
pub mod export;
mod replies;
mod request;
pub mod secure;
pub mod uri;
