//! One snapshot of the daemon, and from it `status`, the metrics and the page.

#![forbid(unsafe_code)]

pub mod benefit;
pub mod cache;
pub mod cluster;
pub mod configuration;
pub mod http;
pub mod live_page;
mod metrics;
pub mod report;
pub mod savings;
pub mod snapshot;
pub mod status;
mod summary;
