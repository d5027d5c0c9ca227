//! What to cache. No I/O, no clock.

#![forbid(unsafe_code)]

pub mod admission;
pub mod endurance;
mod experience;
pub mod explanation;
pub mod fill;
mod ghost;
mod knapsack;
pub mod pins;
pub mod plan;
pub mod planner;
pub mod ram;
pub mod solver;
pub mod split;
pub mod tuner;
