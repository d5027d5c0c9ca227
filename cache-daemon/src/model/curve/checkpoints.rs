//! RAR-CM's checkpoints. Each counts the blocks whose latest access fell in its interval of time,
//! so the unique traffic since an access is the sum over the later ones, plus a share of its own.

/// The checkpoint of a block's latest access. Later checkpoints have higher stamps.
pub(super) type Stamp = u32;

/// The stamp of a block without history.
pub(super) const NEVER: Stamp = 0;

/// How many checkpoints there is room for between merges, at least.
pub(super) const ROOM: usize = 16_384;

/// A merged checkpoint holds at most this share of the blocks newer than it...
const SHARE_OF_NEWER: u32 = 64;
/// ...and at most this share of all blocks. Together they leave under 3,500 checkpoints.
const SHARE_OF_ALL: u32 = 1024;

#[derive(Clone, Debug)]
pub(super) struct Checkpoints {
    /// By stamp. The last one is open.
    counts: Vec<u32>,
    /// A Fenwick tree over the counts of the closed checkpoints.
    sums: Vec<u32>,
    blocks: u32,
}

impl Default for Checkpoints {
    fn default() -> Self {
        Self { counts: vec![0; 2], sums: vec![0; 1], blocks: 0 }
    }
}

impl Checkpoints {
    pub(super) fn blocks(&self) -> u32 {
        self.blocks
    }

    pub(super) fn len(&self) -> usize {
        self.counts.len()
    }

    /// Takes `count` blocks out of a checkpoint, and returns how many other blocks each of them
    /// has waited behind, supposing that they come back in the order in which they left.
    pub(super) fn take(&mut self, stamp: Stamp, count: u32) -> u32 {
        let index = stamp as usize;
        let newer = if index < self.sums.len() { self.blocks - self.sum_through(index) } else { 0 };
        self.forget(stamp, count);
        newer + (count - 1) + self.counts[index] / 2
    }

    fn forget(&mut self, stamp: Stamp, count: u32) {
        let mut index = stamp as usize;
        self.counts[index] -= count;
        self.blocks -= count;
        while let Some(sum) = self.sums.get_mut(index) {
            *sum -= count;
            index += lowest_bit(index);
        }
    }

    /// Takes out blocks that left the sample.
    pub(super) fn forget_all(&mut self, stamps: &[Stamp]) {
        stamps.iter().filter(|&&stamp| stamp != NEVER).for_each(|&stamp| self.forget(stamp, 1));
    }

    /// Adds blocks to the open checkpoint, and closes it once it holds `interval_blocks`.
    pub(super) fn put(&mut self, count: u32, interval_blocks: u32) -> Stamp {
        let open = self.sums.len();
        self.counts[open] += count;
        self.blocks += count;
        if self.counts[open] >= interval_blocks {
            let mut sum = self.counts[open];
            for level in 0..open.trailing_zeros() {
                sum += self.sums[open - (1 << level)];
            }
            self.sums.push(sum);
            self.counts.push(0);
        }
        open as Stamp
    }

    fn sum_through(&self, mut index: usize) -> u32 {
        let mut sum = 0;
        while index > 0 {
            sum += self.sums[index];
            index -= lowest_bit(index);
        }
        sum
    }

    /// Drops empty checkpoints and those behind `horizon_blocks`. Unless `exact`, merges light
    /// neighbours too. Returns each old stamp's new one.
    pub(super) fn merge(&mut self, exact: bool, horizon_blocks: u32) -> Vec<Stamp> {
        let largest = if exact { 1 } else { self.blocks.min(horizon_blocks) / SHARE_OF_ALL };
        let mut newest_first: Vec<u32> = Vec::new();
        let mut renamed = vec![NEVER; self.counts.len()];
        let mut newer = 0;
        for (stamp, &count) in self.counts.iter().enumerate().rev().filter(|(_, n)| **n > 0) {
            if newer >= horizon_blocks {
                break;
            }
            match newest_first.last_mut() {
                Some(last) if *last + count <= largest.min(newer / SHARE_OF_NEWER) => {
                    *last += count
                }
                _ => newest_first.push(count),
            }
            renamed[stamp] = newest_first.len() as Stamp;
            newer += count;
        }
        for stamp in renamed.iter_mut().filter(|stamp| **stamp != NEVER) {
            *stamp = newest_first.len() as Stamp + 1 - *stamp;
        }
        *self = Self::default();
        for &count in newest_first.iter().rev() {
            self.put(count, 1);
        }
        renamed
    }
}

fn lowest_bit(index: usize) -> usize {
    index & index.wrapping_neg()
}
