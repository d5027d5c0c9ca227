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
/// For speed, the sample halves whenever the count of requests doubles, within these limits.
const UNSAMPLED_REQUESTS: u64 = 1 << 18;
const LEAST_RATE: f64 = 1.0 / 64.0;
const LEAST_ZONES: usize = 128;

#[derive(Clone, Debug)]
pub struct Outlook {
    model: RetentionModel,
    past: Window,
    requests: u64,
    head: Head,
    seeks: u64,
    read_bytes: u64,
}

impl Outlook {
    pub fn new(memory_bytes: u64) -> Self {
        Self {
            model: RetentionModel::new(GRID, memory_bytes.min(MAX_HISTORY_BYTES) as usize),
            past: Window::default(),
            requests: 0,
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
            let doubled = self.requests.is_power_of_two() && self.requests >= UNSAMPLED_REQUESTS;
            if doubled && self.model.sample_rate() > LEAST_RATE {
                self.model.halve_sample(LEAST_ZONES);
            }
        }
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
