//! Black-box tests of the built binary, with real clients. One module a topic.

mod admission;
mod analyze;
mod observe;
mod usage;
mod watch;
