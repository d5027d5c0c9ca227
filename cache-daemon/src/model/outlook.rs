//! CacheSack's statistics for a disk that has no cache yet, and so no cache size.

use super::access::{Access, Op};
use super::retention::{Grid, RetentionModel, Window};
use crate::units::{BLOCK_BYTES, MIB};

/// From 8 MiB of traffic to about 1 TiB.
pub const GRID: Grid = Grid { shortest_blocks: (8 * MIB / BLOCK_BYTES) as f64, ratio: 2.2 };
const HISTORY_BYTES: u64 = 6 * MIB;
/// Totals are gathered this often, while `f32` still counts them well.
const WINDOW_REQUESTS: u64 = 1 << 16;
/// A sampled request takes about a microsecond. So that this stays a small part of the work, the
/// sample halves while it has had more than these requests, plus one for so many blocks of traffic.
const FREE_REQUESTS: f64 = 8192.0;
const BLOCKS_PER_REQUEST: f64 = 64.0;
const LEAST_ZONES: usize = 48;
const REVIEW_REQUESTS: u64 = 1 << 11;

#[derive(Clone, Debug)]
pub struct Outlook {
    model: RetentionModel,
    past: Window,
    requests: u64,
    /// How many more requests may be sampled.
    allowance: f64,
}

impl Default for Outlook {
    fn default() -> Self {
        let model = RetentionModel::new(GRID, HISTORY_BYTES as usize);
        Self { model, past: Window::default(), requests: 0, allowance: FREE_REQUESTS }
    }
}

impl Outlook {
    pub fn observe(&mut self, access: &Access) {
        let is_read = access.op == Op::Read;
        self.model.observe(&Access { ram_hit: false, missed: is_read, ..*access });
        self.requests += 1;
        if self.requests.is_multiple_of(WINDOW_REQUESTS) {
            self.past.add(&self.model.take_window(), 1.0);
            self.past.trim();
        }
        let blocks = if access.op == Op::Discard { 0 } else { access.length_bytes / BLOCK_BYTES };
        self.allowance += blocks.max(1) as f64 / BLOCKS_PER_REQUEST - self.model.sample_rate();
        if self.allowance < 0.0 && self.requests.is_multiple_of(REVIEW_REQUESTS) {
            self.model.halve_sample(LEAST_ZONES);
            self.allowance = FREE_REQUESTS / 4.0;
        }
    }

    /// By the category of the request.
    pub fn window(&self) -> Window {
        let mut window = self.model.window();
        window.add(&self.past, 1.0);
        window.by_asker()
    }
}
