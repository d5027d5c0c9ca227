//! A disk as other members of a cluster reach it.

pub mod disk;
pub mod listener;
pub mod network;
