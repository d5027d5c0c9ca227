//! An NBD server: fixed newstyle negotiation, then simple replies.

pub mod budget;
pub mod connection;
pub mod disk;
mod gathering;
pub mod handshake;
pub mod listener;
pub mod request;
mod tracked;
