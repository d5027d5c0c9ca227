//! The devices that hold a cache: one, or the members of a mirror.
//!
//! Invariants:
//!
//! 1. A write or a flush succeeds only if it has on every member that is current when it ends.
//! 2. No write begins, and none is acknowledged, while a change of the roster or the size is not on
//!    stable storage.
//! 3. The last current member stays, whatever it does. Its errors are the cache's.
//! 4. Nothing else writes to bytes that are held for a copy.

mod copying;
pub mod mirror;
pub mod reach;
mod recording;
pub mod roster;
mod sharing;
