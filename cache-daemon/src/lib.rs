//! The internals of the `ringcache` binary. This library is not a stable interface.

pub mod cli;

pub mod advice;

pub mod probe;
pub mod report;

pub mod replay;

pub mod simulation;

pub mod daemon;

pub mod export;

pub mod cluster;

pub mod engine;

pub mod device;

pub mod trace;

pub mod policy;

pub mod model;

pub mod text;
pub mod units;
