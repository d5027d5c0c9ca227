//! The daemon: configuration, workers, the control socket and metrics.

pub mod options;
