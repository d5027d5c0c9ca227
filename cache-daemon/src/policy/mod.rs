//! What to cache. No I/O, no clock.

#![forbid(unsafe_code)]

pub mod plan;
