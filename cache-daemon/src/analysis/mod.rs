//! Traces, their replay, and the advice that follows from it.

pub mod advice;
pub mod replay;
pub mod trace;
