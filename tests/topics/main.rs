//! Black-box tests of the built binary, with real clients. One module a topic.

mod admission;
mod analyze;
mod changed_disk;
mod clients;
mod configuration;
mod consistency;
mod control;
mod crowds;
mod failures;
mod guard;
mod guest;
mod metrics;
mod mix_ups;
mod observe;
mod offline;
mod protocol;
mod read_only;
mod refusals;
mod replay;
mod restart;
mod service;
mod split;
mod tls;
mod traces;
mod usage;
mod watch;
