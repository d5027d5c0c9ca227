//! An NBD server: fixed newstyle negotiation, then simple replies.

pub mod budget;
pub mod connection;
pub mod disk;
pub mod handshake;
pub mod listener;
mod request;
mod tracked;
