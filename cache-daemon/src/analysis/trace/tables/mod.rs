//! Traces that are tables, with one request a row.

pub(super) mod columns;
pub(super) mod named;
pub(super) mod plain;
pub(super) mod plausibility;
pub(super) mod schema;
pub(super) mod wpa;
