//! A disk's life: which disk it is, whether its cached data may be trusted, and each step from
//! attach to detach. The server and the simulation both drive this code, which reaches the outside
//! world only through `Device`, `MarkerStore`, `CacheFiles` and `Export`.

#![forbid(unsafe_code)]

mod attach;
pub mod attached;
pub mod cache;
mod cache_call;
mod cache_return;
pub mod change;
pub mod decision;
pub mod detach;
mod endurance;
mod evidence;
pub mod export;
pub mod files;
pub mod finding;
pub mod format;
pub mod hardware;
pub mod identity;
mod manager;
pub mod markers;
pub mod members;
mod opening;
pub mod orders;
pub mod request;
mod rest;
pub mod start;
pub mod state;
pub mod ticket;

pub use self::manager::{BRIEF_COMPARISON_NS, COMPARISON_NS, Lifecycle, Local, Rules};
