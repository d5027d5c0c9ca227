//! Which blocks missed lately, in three bytes for each block of flash.

use crate::model::hash::{mix, scale};

const WAYS: usize = 16;
const TAG_BITS: u32 = 12;
const TAG_MASK: u16 = (1 << TAG_BITS) - 1;
/// Entries expire by epoch, so that the blocks of one request are forgotten together. A cache
/// that held only some of them would still pay for the seek.
const LIVE_EPOCHS: u16 = 8;
/// Neighbouring blocks use neighbouring buckets, which the CPU fetches ahead.
const RUN_BLOCKS: u64 = 64;

/// Newest first. An entry is an epoch above a non-zero tag, or 0 for none.
type Bucket = [u16; WAYS];

/// The last `window_blocks` misses, roughly. About one new block in 400 is taken for a known one.
#[derive(Clone, Debug)]
pub struct Ghost {
    buckets: Vec<Bucket>,
    epoch: u16,
    epoch_blocks: u64,
    blocks_in_epoch: u64,
}

impl Ghost {
    pub fn new(window_blocks: u64) -> Self {
        Self {
            buckets: vec![[0; WAYS]; bucket_count(window_blocks)],
            epoch: 0,
            epoch_blocks: epoch_blocks(window_blocks),
            blocks_in_epoch: 0,
        }
    }

    pub fn memory_bytes(window_blocks: u64) -> u64 {
        (bucket_count(window_blocks) * size_of::<Bucket>()) as u64
    }

    /// A small change keeps the history. A large one starts afresh in a table of the right size.
    pub fn set_window(&mut self, window_blocks: u64) {
        let held = self.buckets.len();
        if bucket_count(window_blocks).abs_diff(held) > held / 4 {
            *self = Self::new(window_blocks);
        }
        self.epoch_blocks = epoch_blocks(window_blocks);
    }

    /// The block's bucket and its tag.
    fn place(&self, block: u64) -> (usize, u16) {
        let hash = mix(block / RUN_BLOCKS);
        let count = self.buckets.len() as u64;
        let mut index = scale(hash, count) + block % RUN_BLOCKS;
        if index >= count {
            index -= count;
        }
        (index as usize, (hash as u16 & TAG_MASK).max(1))
    }

    /// What `missed_again` would return. It notes nothing.
    pub fn has_missed(&self, block: u64) -> bool {
        let (index, tag) = self.place(block);
        self.buckets[index].iter().any(|&it| it & TAG_MASK == tag && is_live(it, self.epoch))
    }

    /// Notes a miss, and returns whether the block had missed within the window.
    pub fn missed_again(&mut self, block: u64) -> bool {
        let ((index, tag), epoch) = (self.place(block), self.epoch);
        let bucket = &mut self.buckets[index];

        let mut found = false;
        for entry in bucket.iter_mut() {
            // Cleared now, before the epoch wraps and makes it look new.
            *entry = if is_live(*entry, epoch) { *entry } else { 0 };
            found |= *entry & TAG_MASK == tag;
        }
        bucket.copy_within(..WAYS - 1, 1);
        bucket[0] = epoch | tag;

        self.blocks_in_epoch += 1;
        if self.blocks_in_epoch >= self.epoch_blocks {
            self.blocks_in_epoch = 0;
            self.epoch = epoch.wrapping_add(1 << TAG_BITS);
        }
        found
    }
}

fn is_live(entry: u16, epoch: u16) -> bool {
    epoch.wrapping_sub(entry & !TAG_MASK) >> TAG_BITS < LIVE_EPOCHS
}

/// Half as many slots again as entries, so that few buckets overflow.
fn bucket_count(window_blocks: u64) -> usize {
    (window_blocks / WAYS as u64 * 3 / 2).max(RUN_BLOCKS) as usize
}

/// The newest epoch is half full on average.
fn epoch_blocks(window_blocks: u64) -> u64 {
    (window_blocks * 2 / (2 * u64::from(LIVE_EPOCHS) - 1)).max(1)
}

#[cfg(test)]
mod tests {
    use super::*;

    const WINDOW: u64 = 20_000;

    /// The share of a loop's blocks that are recognised on its second pass.
    fn recognised(loop_blocks: u64, stride: u64) -> f64 {
        let mut ghost = Ghost::new(WINDOW);
        let mut pass = || (0..loop_blocks).filter(|i| ghost.missed_again(i * stride)).count();
        pass();
        pass() as f64 / loop_blocks as f64
    }

    #[test]
    fn remembers_within_the_window_and_no_further() {
        for stride in [1, 7, 1000] {
            assert!(recognised(WINDOW * 3 / 4, stride) > 0.97, "{stride}");
            for windows in [1.2, 2.0, 2.2, 10.0] {
                assert!(recognised((WINDOW as f64 * windows) as u64, stride) < 0.02, "{stride}");
            }
        }
    }

    #[test]
    fn a_small_change_of_window_keeps_the_history() {
        let mut ghost = Ghost::new(WINDOW);
        assert!(!ghost.missed_again(5));
        ghost.set_window(WINDOW + WINDOW / 10);
        assert!(ghost.missed_again(5));
        ghost.set_window(0);
        assert!(!ghost.missed_again(5));
    }

    #[test]
    fn takes_three_bytes_a_block() {
        assert_eq!(Ghost::memory_bytes(1 << 30), 3 << 30);
    }
}
