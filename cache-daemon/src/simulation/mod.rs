//! Runs the real engine and life cycle on faulty simulated devices, under an operator who meddles,
//! and checks every sector that clients get.
//!
//! Everything follows from a seed, so a failure replays from it.

#![forbid(unsafe_code)]

pub mod balance;
mod bays;
mod block_device;
mod checker;
mod clients;
mod drive;
pub mod fuzzing;
pub mod guest_fuzzing;
mod hardware;
mod meddling;
mod mix;
pub mod peer_fuzzing;
mod rig;
mod run;
mod scenario;
pub mod start_cost;
mod state_folder;
#[cfg(test)]
mod tests;
mod world;

pub use hardware::simulate_hardware;
pub use scenario::simulate;
pub use world::Tally;
