//! Black-box tests of the built binary, with real clients. One module a topic.

mod admission;
mod analyze;
mod changed_disk;
mod clients;
mod configuration;
mod consistency;
mod control;
mod failures;
mod guard;
mod guest;
mod metrics;
mod mix_ups;
mod observe;
mod offline;
mod protocol;
mod refusals;
mod replay;
mod restart;
mod split;
mod traces;
mod usage;
mod watch;
