//! The internals of the `ringcache` binary. This library is not a stable interface.

pub mod analysis;
pub mod cli;
pub mod cluster;
pub mod config;
pub mod device;
pub mod engine;
pub mod export;
pub mod host;
pub mod lifecycle;
pub mod model;
pub mod policy;
pub mod runtime;
pub mod server;
pub mod simulation;
pub mod telemetry;
pub mod text;
pub mod units;
