//! Runs the real engine on faulty simulated devices, and checks every sector that it returns.
//!
//! Everything follows from a seed, so a failure replays from it.

#![forbid(unsafe_code)]

pub mod balance;
mod checker;
mod clients;
pub mod fuzzing;
pub mod peer_fuzzing;
mod rig;
mod scenario;
#[cfg(test)]
mod tests;

pub use scenario::{Tally, simulate};
