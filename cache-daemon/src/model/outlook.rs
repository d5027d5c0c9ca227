//! CacheSack's statistics for a disk that has no cache yet, and so no cache size.

use super::access::{Access, Op};
use super::cost::{CostModel, Head};
use super::retention::{Grid, RetentionModel, Window};
use crate::units::{BLOCK_BYTES, MIB};

/// From 8 MiB of traffic to about 1 TiB.
pub const GRID: Grid = Grid { shortest_blocks: (8 * MIB / BLOCK_BYTES) as f64, ratio: 2.2 };
const MAX_HISTORY_BYTES: u64 = 6 * MIB;
/// Totals are gathered this often, while `f32` still counts them well.
const WINDOW_REQUESTS: u64 = 1 << 16;
/// A sampled request takes about a microsecond. So that the curve remains most of the work, the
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
    head: Head,
    seeks: u64,
    read_bytes: u64,
}

impl Outlook {
    /// A `thorough` outlook samples for the sake of memory only, and never for speed.
    pub fn new(memory_bytes: u64, thorough: bool) -> Self {
        Self {
            model: RetentionModel::new(GRID, memory_bytes.min(MAX_HISTORY_BYTES) as usize),
            past: Window::default(),
            requests: 0,
            allowance: if thorough { f64::INFINITY } else { FREE_REQUESTS },
            head: Head::default(),
            seeks: 0,
            read_bytes: 0,
        }
    }

    pub fn limit_memory(&mut self, memory_bytes: u64) {
        self.model.set_budget(memory_bytes.min(MAX_HISTORY_BYTES) as usize);
    }

    pub fn observe(&mut self, access: &Access) {
        let is_read = access.op == Op::Read;
        if is_read {
            self.seeks += u64::from(self.head.seek(access.offset_bytes, access.length_bytes));
            self.read_bytes = self.read_bytes.saturating_add(access.length_bytes);
        }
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

    pub fn sample_rate(&self) -> f64 {
        self.model.sample_rate()
    }

    /// What all the reads cost the disk as it is. Exact.
    pub fn disk_read_seconds(&self, cost: &CostModel) -> f64 {
        cost.disk_seconds(self.seeks, self.read_bytes)
    }

    /// By the category of the request.
    pub fn window(&self) -> Window {
        let mut window = self.model.window();
        window.add(&self.past, 1.0);
        window.by_asker()
    }
}
