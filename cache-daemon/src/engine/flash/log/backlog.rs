//! The log's oldest segments, whose entries are loaded while the disk is served. They hold nothing
//! dirty, and nothing past the trusted mark.
//!
//! Invariants:
//!
//! 1. Their blocks are hidden until all of their entries, and all later drops, have been applied.
//! 2. An entry that is loaded never replaces or removes a block of a later segment.
//! 3. While any segment is hidden, every change of the disk gets a drop, since the next start may
//!    load a copy that this one has not.
//! 4. A segment that cannot be loaded whole may have had drops, so it and all before it stay hidden
//!    until they are evicted.

use std::ops::Range;

use super::Log;
use crate::engine::flash::index::{Cached, State};
use crate::engine::format::entry::{BLOCK_BITS, Kind};
use crate::engine::format::summary::{Segment, Summary};
use crate::engine::sectors::Sectors;
use crate::units::BLOCK_BYTES;

/// With more, which take 16 MiB, the backlog is given up.
const MAX_DROPS: usize = 1 << 21;
const DROPS_AT_A_TIME: usize = 256;

pub struct Backlog {
    /// Those that are left to load.
    sequences: Range<u64>,
    /// Segments before this one stay hidden.
    intact_sequence: u64,
    /// Those of later segments: a number of blocks above the first of them.
    drops: Vec<u64>,
    disk_bytes: u64,
}

impl Log {
    /// Begins a recovery with these segments, which follow each other from the tail on.
    pub fn restore_backlog(&mut self, segments: &[Segment], disk_bytes: u64) {
        let (Some(first), Some(last)) = (segments.first(), segments.last()) else { return };
        segments.iter().for_each(|&segment| self.add_segment(segment));
        let sequences = first.sequence..last.sequence + 1;
        self.end_position = self.layout.slot_position(sequences.end);
        self.index.visible_position = self.end_position;
        self.backlog =
            Some(Backlog { sequences, intact_sequence: 0, drops: Vec::new(), disk_bytes });
    }

    pub fn has_hidden_blocks(&self) -> bool {
        self.tail_position() < self.index.visible_position
    }

    pub fn is_loading(&self) -> bool {
        self.backlog.is_some()
    }

    /// The sequences of the segments that are left to load.
    pub fn unloaded_sequences(&self) -> Range<u64> {
        let Range { start, end } = self.backlog.as_ref().map_or(0..0, |it| it.sequences.clone());
        start.max(self.marks.tail_sequence).min(end)..end
    }

    pub fn unloaded_segments(&self) -> u64 {
        self.unloaded_sequences().end - self.unloaded_sequences().start
    }

    pub fn segment(&self, sequence: u64) -> Option<Segment> {
        self.chain.get(sequence.checked_sub(self.marks.tail_sequence)? as usize).copied()
    }

    /// What is hidden stays so, and is to be evicted.
    pub fn give_up_backlog(&mut self) {
        self.backlog = None;
    }

    pub(super) fn drop_from_backlog(&mut self, blocks: &Range<u64>) {
        self.drop_samples(blocks);
        if let Some(Backlog { drops, .. }) = &mut self.backlog {
            drops.push((blocks.end - blocks.start) << BLOCK_BITS | blocks.start);
        }
        self.backlog.take_if(|backlog| backlog.drops.len() >= MAX_DROPS);
    }

    fn remove_hidden(&mut self, blocks: Range<u64>) {
        let is_hidden = |it: &Cached| it.position < self.index.visible_position;
        for cached in self.index.find_any_in(blocks).filter(is_hidden).collect::<Vec<Cached>>() {
            self.index.remove(cached.block);
        }
    }

    /// Takes the backlog's next summary, or `None` for one that cannot be read. Returns whether it
    /// was whole, or is no longer needed.
    pub fn load(&mut self, sequence: u64, summary: Option<&Summary>) -> bool {
        let Some(mut backlog) = self.backlog.take() else { return true };
        let next_session = self.segment(sequence + 1).map(|next| next.session);
        let is_whole = sequence < self.marks.tail_sequence
            || summary.is_some_and(|it| {
                it.next_session == next_session && self.load_entries(it, backlog.disk_bytes)
            });
        backlog.sequences.start = sequence + 1;
        if !is_whole {
            backlog.intact_sequence = sequence + 1;
        }
        self.backlog = Some(backlog);
        is_whole
    }

    fn load_entries(&mut self, summary: &Summary, disk_bytes: u64) -> bool {
        let Segment { sequence, number, .. } = summary.segment;
        let (mut slot, mut position) =
            (self.index.slots_of(number).start, self.layout.slot_position(sequence));
        for entry in &summary.entries {
            let (block, sectors, checksum) = (entry.block, entry.sectors, entry.value);
            match entry.kind {
                Kind::Clean | Kind::Dirty => {
                    if (block + 1) * BLOCK_BYTES > disk_bytes
                        && !Sectors::of(block, &(0..disk_bytes)).contains(sectors)
                    {
                        return false;
                    }
                    let state = State::Clean;
                    self.index.insert_unless_newer(&Cached {
                        block,
                        sectors,
                        checksum,
                        state,
                        slot,
                        position,
                    });
                }
                Kind::Lost | Kind::Void => self.remove_hidden(block..block + 1),
                Kind::Drop | Kind::Zeroes => self.remove_hidden(entry.range()),
                Kind::Filler | Kind::Zeroed | Kind::Cleaned | Kind::Link | Kind::Sample => {}
            }
            if entry.kind.takes_slot() {
                (slot, position) = (slot.wrapping_add(1), position + 1);
            }
        }
        self.index.seal_segment(number);
        true
    }

    /// Once all is loaded, applies some of the later drops. With the last, the blocks are shown.
    pub fn finish_loading(&mut self) {
        let Some(mut backlog) = self.backlog.take() else { return };
        for drop in backlog.drops.split_off(backlog.drops.len().saturating_sub(DROPS_AT_A_TIME)) {
            let first = drop & ((1 << BLOCK_BITS) - 1);
            self.remove_hidden(first..first + (drop >> BLOCK_BITS));
        }
        match backlog.drops.is_empty() {
            true => {
                self.index.visible_position = self.layout.slot_position(backlog.intact_sequence)
            }
            false => self.backlog = Some(backlog),
        }
    }
}
