//! How often each extent was read lately: a count-min sketch that ages.

use crate::model::hash::{mix, scale};

const ROWS: usize = 4;
const ROW_COUNTERS: usize = 16;
const MAX_COUNT: u8 = 15;
const BLOCKS_PER_LINE: u64 = 4;
/// Every count halves after this many reads for each extent in the cache.
const READS_PER_EXTENT: u64 = 10;

/// A key's counters share one cache line.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Line([[u8; ROW_COUNTERS]; ROWS]);

/// Takes 16 bytes for each block of RAM.
pub struct Sketch {
    lines: Vec<Line>,
    /// Ageing sweeps round the table a little at each read, so that it never stalls one.
    next_aged: usize,
    ageing_credit: u64,
}

impl Sketch {
    pub fn new(capacity_blocks: u64) -> Self {
        let lines = vec![Line::default(); line_count(capacity_blocks)];
        Self { lines, next_aged: 0, ageing_credit: 0 }
    }

    /// Keeps the counts unless the size changes by more than a factor of two.
    pub fn resize(&mut self, capacity_blocks: u64) {
        if !(self.lines.len() / 2..=self.lines.len() * 2).contains(&line_count(capacity_blocks)) {
            *self = Self::new(capacity_blocks);
        }
    }

    pub fn frequency(&self, key: u64) -> u32 {
        let (line, columns) = self.place(key);
        let counts = self.lines[line].0.iter().zip(columns).map(|(row, column)| row[column]);
        counts.min().unwrap_or(0).into()
    }

    /// `extents` is about how many the cache holds when it is full.
    pub fn count(&mut self, key: u64, extents: u64) {
        let (line, columns) = self.place(key);
        for (row, column) in self.lines[line].0.iter_mut().zip(columns) {
            row[column] = (row[column] + 1).min(MAX_COUNT);
        }
        let period = READS_PER_EXTENT * extents.max(1);
        self.ageing_credit += self.lines.len() as u64;
        while self.ageing_credit >= period {
            self.ageing_credit -= period;
            self.lines[self.next_aged]
                .0
                .as_flattened_mut()
                .iter_mut()
                .for_each(|count| *count /= 2);
            self.next_aged = (self.next_aged + 1) % self.lines.len();
        }
    }

    fn place(&self, key: u64) -> (usize, [usize; ROWS]) {
        let hash = mix(key);
        let column = |row: usize| (hash >> (4 * row)) as usize % ROW_COUNTERS;
        (scale(hash, self.lines.len() as u64) as usize, std::array::from_fn(column))
    }
}

fn line_count(capacity_blocks: u64) -> usize {
    (capacity_blocks / BLOCKS_PER_LINE).max(16) as usize
}
