//! The internals of the `ringcache` binary. This library is not a stable interface.

pub mod cli;

pub mod probe;
pub mod report;
pub mod trace;

pub mod policy;

pub mod model;

pub mod units;
