//! Repeats the checksums of some old blocks in each new summary. So a start that has not loaded
//! those blocks can still see that somebody has changed the disk under its dirty data.

use std::ops::Range;

use super::Log;
use crate::engine::flash::index::{Cached, State};
use crate::engine::format::entry::Entry;
use crate::engine::format::hash::mix;
use crate::engine::format::trail::extra_entries;
use crate::engine::sectors::Sectors;

/// From all over the log, in each summary.
const SPREAD_SAMPLES: u64 = 16;

impl Log {
    /// For the summary of a new head.
    pub(super) fn take_samples(&self, sequence: u64, likeliest: &[u64]) -> Vec<Entry> {
        let (tail, marks) = (self.tail_position(), self.marks);
        let old_slots = marks.trusted_position.saturating_sub(tail).max(1);
        let position = |nth: u64| tail + mix(sequence * SPREAD_SAMPLES + nth) % old_slots;
        let spread = (0..SPREAD_SAMPLES).map(position).flat_map(|it| self.blocks_at(it..it + 1));
        let find = |&block: &u64| self.index.find(block).or_else(|| self.sample(block));
        let blocks = likeliest.iter().filter_map(find).chain(spread);
        let blocks = blocks.filter(|it| !self.voided.contains(&it.block));
        // A sample counts once its block is cleaned. Past these marks, a recovery may void the block.
        let is_fit = |it: &Cached| {
            let end = if it.is_dirty() { marks.durable_position } else { marks.trusted_position };
            it.position < end && it.state != State::Lost && it.sectors == Sectors::ALL
        };
        let slots = u64::from(self.layout.segment_slots);
        let sample =
            |it: Cached| Entry::of_sample(it.block, it.checksum, sequence - it.position / slots);
        blocks.filter(is_fit).take(extra_entries(&self.layout)).map(sample).collect()
    }

    pub(super) fn restore_sample(&mut self, entry: &Entry) {
        let ((block, distance), head) = (entry.sampled(), self.chain.back());
        let Some(sequence) = head.and_then(|it| it.sequence.checked_sub(distance)) else { return };
        let position = self.layout.slot_position(sequence);
        if self.is_hidden(position) {
            self.samples.insert(block, (entry.value, position));
        }
    }

    fn is_hidden(&self, position: u64) -> bool {
        (self.tail_position()..self.index.visible_position).contains(&position)
    }

    pub(super) fn drop_samples(&mut self, blocks: &Range<u64>) {
        self.samples.extract_if(blocks.clone(), |_, _| true).for_each(drop);
    }

    /// A block that is not loaded, with the position of its segment and no slot.
    pub fn sample(&self, block: u64) -> Option<Cached> {
        let is_needed =
            |position: u64| self.is_hidden(position) && self.index.find(block).is_none();
        let &(checksum, position) = self.samples.get(&block).filter(|it| is_needed(it.1))?;
        Some(Cached {
            block,
            sectors: Sectors::ALL,
            checksum,
            state: State::Clean,
            slot: u32::MAX,
            position,
        })
    }

    pub fn sampled_blocks(&self) -> impl ExactSizeIterator<Item = u64> {
        self.samples.keys().copied()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::format::entry::Kind;
    use crate::engine::format::layout::Layout;
    use crate::engine::format::summary::{Marks, Segment};
    use crate::units::MIB;

    #[test]
    fn a_block_that_a_later_start_may_void_gets_no_sample() {
        let marks = Marks { durable_position: 100, ..Marks::default() };
        let mut log = Log::restore(Layout::new(7, 64 * MIB).unwrap(), 1, marks);
        log.restore_segment(Segment { log_id: 1, sequence: 0, session: 1, number: 0 });
        let mut sampled_after = |kind, block| -> Vec<u64> {
            log.restore_entry(&Entry { kind, block, sectors: Sectors::ALL, value: 9 });
            log.take_samples(1, &[5]).iter().map(|it| it.sampled().0).collect()
        };
        sampled_after(Kind::Dirty, 99);
        assert!(sampled_after(Kind::Dirty, 5).contains(&5));
        assert!(!sampled_after(Kind::Void, 5).contains(&5));
        assert!(sampled_after(Kind::Dirty, 5).contains(&5));
    }
}
