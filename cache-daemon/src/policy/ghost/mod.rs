//! Which blocks missed lately: three bytes for each that came alone, and six for each run.

mod table;

use self::table::{LIVE_EPOCHS, Table};

/// A run lies within one group.
const GROUP_BLOCKS: u64 = u16::BITS as u64;
/// Shorter ones are noted block by block.
const LEAST_RUN_BLOCKS: u32 = 4;

/// The last `window_blocks` misses, roughly. About one new block in 400 is taken for a known one.
#[derive(Clone, Debug)]
pub struct Ghost {
    singles: Table<()>,
    /// By group, with a bit for each block.
    runs: Table<u16>,
    /// The latest misses, which are all in one group and in no table yet.
    open_run: (u64, u16),
    /// What the tables were made for.
    planned_blocks: u64,
    most_bytes: u64,
    epoch: u64,
    epoch_blocks: u64,
    blocks_in_epoch: u64,
}

fn group_and_bit(block: u64) -> (u64, u16) {
    (block / GROUP_BLOCKS, 1 << (block % GROUP_BLOCKS))
}

impl Ghost {
    pub fn new(window_blocks: u64) -> Self {
        Self {
            singles: Table::new(window_blocks),
            runs: Table::new(window_blocks / u64::from(LEAST_RUN_BLOCKS)),
            open_run: (0, 0),
            planned_blocks: window_blocks,
            most_bytes: u64::MAX,
            epoch: 0,
            epoch_blocks: epoch_blocks(window_blocks),
            blocks_in_epoch: 0,
        }
    }

    pub fn memory_bytes(&self) -> u64 {
        self.singles.memory_bytes() + self.runs.memory_bytes()
    }

    /// A small change keeps the history, and a large one starts afresh. Where the misses need more
    /// than `most_bytes`, the oldest are forgotten early.
    pub fn set_window(&mut self, window_blocks: u64, most_bytes: u64) {
        if window_blocks.abs_diff(self.planned_blocks) > self.planned_blocks / 4 {
            *self = Self::new(window_blocks);
        }
        (self.epoch_blocks, self.most_bytes) = (epoch_blocks(window_blocks), most_bytes);
        while self.memory_bytes() > most_bytes && (self.singles.halve() || self.runs.halve()) {}
    }

    /// What `missed_again` would return. It notes nothing.
    pub fn has_missed(&self, block: u64) -> bool {
        let (group, bit) = group_and_bit(block);
        self.open_run.0 == group && self.open_run.1 & bit != 0
            || self.runs.find(group, self.epoch).any(|blocks| blocks & bit != 0)
            || self.singles.find(block, self.epoch).next().is_some()
    }

    /// Notes a miss, and returns whether the block had missed within the window.
    pub fn missed_again(&mut self, block: u64) -> bool {
        let (found, (group, bit)) = (self.has_missed(block), group_and_bit(block));
        if self.open_run.0 != group {
            self.close_run();
        }
        self.open_run = (group, self.open_run.1 | bit);
        self.blocks_in_epoch += 1;
        if self.blocks_in_epoch >= self.epoch_blocks {
            self.close_run();
            (self.blocks_in_epoch, self.epoch) = (0, self.epoch + 1);
            self.singles.begin_epoch(self.epoch);
            self.runs.begin_epoch(self.epoch);
        }
        found
    }

    fn close_run(&mut self) {
        let (group, mut blocks) = std::mem::take(&mut self.open_run);
        let spare_bytes = self.most_bytes.saturating_sub(self.memory_bytes());
        if blocks.count_ones() >= LEAST_RUN_BLOCKS {
            return self.runs.add(group, blocks, self.epoch, spare_bytes);
        }
        while blocks != 0 {
            let block = group * GROUP_BLOCKS + u64::from(blocks.trailing_zeros());
            self.singles.add(block, (), self.epoch, spare_bytes);
            blocks &= blocks - 1;
        }
    }
}

/// The newest epoch is half full on average.
fn epoch_blocks(window_blocks: u64) -> u64 {
    (window_blocks * 2 / (2 * LIVE_EPOCHS - 1)).max(1)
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
        ghost.set_window(WINDOW + WINDOW / 10, u64::MAX);
        assert!(ghost.missed_again(5));
        ghost.set_window(0, u64::MAX);
        assert!(!ghost.missed_again(5));
    }

    #[test]
    fn memory_follows_the_runs_and_keeps_to_its_bound() {
        const LARGE: u64 = 1 << 20;
        let (mut ghost, mut random) = (Ghost::new(LARGE), fastrand::Rng::with_seed(1));
        for (run_blocks, bound, most_bytes, least_known) in
            [(16, 9.0, 1.1, 0.97), (1, 9.0, 3.3, 0.97), (16, 9.0, 1.3, 0.97), (1, 1.0, 1.0, 0.3)]
        {
            ghost.set_window(LARGE, (bound * LARGE as f64) as u64);
            let starts = std::iter::repeat_with(|| random.u64(..1 << 36));
            let blocks = starts.flat_map(|start| start..start + run_blocks);
            let blocks: Vec<u64> = blocks.take(2 * LARGE as usize).collect();
            let mistaken = blocks.iter().filter(|&&block| ghost.missed_again(block)).count();
            assert!(mistaken < blocks.len() / 150, "{run_blocks}: {mistaken}");
            let recent = &blocks[blocks.len() - LARGE as usize / 4 * 3..];
            let known = recent.iter().filter(|&&block| ghost.has_missed(block)).count();
            assert!(known as f64 > least_known * recent.len() as f64, "{run_blocks}: {known}");
            let each_bytes = ghost.memory_bytes() as f64 / LARGE as f64;
            assert!(each_bytes <= most_bytes, "{run_blocks}: {each_bytes}");
        }
    }
}
