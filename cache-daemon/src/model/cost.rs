//! The price of disk operations and of flash wear, both in seconds of disk time.

use crate::units::{GIB, KIB};

/// An operation that starts at most this far past the previous one's end needs no positioning.
pub const NEAR_BYTES: u64 = 128 * KIB;

/// A flush that follows a write waits for half a revolution.
pub const FLUSH_SECONDS: f64 = 0.00417;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct CostModel {
    pub positioning_seconds: f64,
    pub disk_bytes_per_second: f64,
    /// What a GiB of the SSD's endurance is worth in disk time.
    pub flash_seconds_per_gib: f64,
}

impl Default for CostModel {
    fn default() -> Self {
        Self {
            positioning_seconds: 0.010,
            disk_bytes_per_second: 200e6,
            flash_seconds_per_gib: 30.0,
        }
    }
}

impl CostModel {
    pub fn disk_seconds(&self, seeks: u64, bytes: u64) -> f64 {
        seeks as f64 * self.positioning_seconds + bytes as f64 / self.disk_bytes_per_second
    }

    pub fn flash_seconds(&self, written_bytes: u64) -> f64 {
        written_bytes as f64 / GIB as f64 * self.flash_seconds_per_gib
    }
}

/// Follows a stream of disk operations, to tell which of them need positioning.
#[derive(Clone, Copy, Debug, Default)]
pub struct Head {
    previous: Option<(u64, u64)>,
}

impl Head {
    /// Moves to an operation, and returns whether that took a seek.
    pub fn seek(&mut self, offset_bytes: u64, length_bytes: u64) -> bool {
        let near = self.previous.is_some_and(|(start, end)| {
            (start..=end.saturating_add(NEAR_BYTES)).contains(&offset_bytes)
        });
        self.previous = Some((offset_bytes, offset_bytes.saturating_add(length_bytes)));
        !near
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn positioning_is_free_only_just_ahead() {
        let mut head = Head::default();
        assert!(head.seek(8192, 4096));
        assert!(!head.seek(8192, 4096));
        assert!(!head.seek(12288 + NEAR_BYTES, 4096));
        assert!(head.seek(12288 + NEAR_BYTES - 512, 512));
        assert!(head.seek(12288 + 2 * NEAR_BYTES + 512, 512));
    }
}
