//! What a workload is like, learnt from its accesses. No I/O, no clock.

#![forbid(unsafe_code)]

pub mod access;
pub mod category;
pub mod cost;
pub mod curve;
pub mod hash;
pub mod miniature;
pub mod outlook;
pub mod owner;
pub mod pauses;
pub mod policy;
pub mod retention;
pub mod sample;
pub mod service;
pub mod tally;
pub mod timeline;
pub mod usage;
pub mod work;
pub mod workload;
