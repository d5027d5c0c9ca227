//! The ways by which clients reach a disk, each behind one `Export`, and their listeners.

pub mod limits;
pub mod listen;
pub mod nbd;
pub mod peers;
pub mod ublk;
pub mod vhost;
pub mod writers;
