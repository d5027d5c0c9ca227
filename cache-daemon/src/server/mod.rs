//! The daemon: its start, its workers, the control socket and tuning.

#![forbid(unsafe_code)]

mod admin;
mod admittance;
mod arrivals;
mod cache;
mod caller;
mod catalogue;
pub mod config_file;
pub mod control;
mod daemon;
mod devices;
mod directory;
mod heap;
mod holds;
mod mailbox;
mod opening;
mod pool;
mod records;
mod reload;
mod settings;
mod share;
mod snapshot;
mod sockets;
pub mod start;
mod tuning;
mod turns;
mod watch;
mod worker;
