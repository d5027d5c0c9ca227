//! What to cache. No I/O, no clock.

#![forbid(unsafe_code)]

pub mod admission;
mod ghost;
pub mod plan;
pub mod tuner;
