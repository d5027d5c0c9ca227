//! An NBD server: fixed newstyle negotiation, then simple replies.

pub mod budget;
pub mod connection;
pub mod handshake;
mod request;
