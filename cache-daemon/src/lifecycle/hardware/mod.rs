//! Changes to the cache's devices and size while disks are served: those that the operator asks
//! for, and those that keep a mirror whole. One runs at a time, and the daemon may die at any step.

mod checking;
mod joining;
pub mod keeper;
mod removal;
pub mod request;
mod resizing;
pub mod work;
