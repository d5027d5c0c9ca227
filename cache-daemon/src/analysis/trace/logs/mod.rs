//! Traces with one request a line, in which a name may hold spaces.

pub(super) mod fio;
pub(super) mod fiu;
pub(super) mod snoop;
