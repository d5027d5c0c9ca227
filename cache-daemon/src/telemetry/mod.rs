//! One snapshot of the daemon, and from it `status`, the metrics and the page.

pub mod report;
