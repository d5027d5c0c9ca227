//! Turns wire protocols into requests to the engine. Nothing here knows about caching.

#![forbid(unsafe_code)]

pub mod nbd;
