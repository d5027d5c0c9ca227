//! Turns wire protocols into requests to the engine. Nothing here knows about caching.

pub mod nbd;
pub mod ublk;
