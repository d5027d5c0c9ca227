//! Keeps dirty blocks that cannot be read in their slots, while their segment goes from the log's
//! tail to its head.

use super::Log;
use crate::device::Device;
use crate::engine::flash::index::{Cached, State};
use crate::engine::flash::troubles::Trouble;
use crate::engine::format::entry::{Entry, Kind};

impl Log {
    /// Whether this many blocks can be added, with the reserve.
    pub fn has_room_for(&self, blocks: u64) -> bool {
        let in_head = self.open.back().map_or(0, |head| {
            let slots =
                self.layout.slot_position(head.summary.segment.sequence + 1) - self.end_position;
            slots.min(u64::from(self.layout.segment_entries) - head.summary.entries.len() as u64)
        });
        blocks <= in_head + self.layout.slot_position(self.spares.len() as u64)
    }

    /// Stands for the block meanwhile, so that no crash can bring the disk's older bytes back.
    pub fn append_stand_in(&mut self, device: &dyn Device, cached: &Cached) -> Option<Cached> {
        self.append(device, cached.block, cached.sectors, State::Lost, &[]);
        let stand_in = self.index.find(cached.block).filter(|it| it.state == State::Lost)?;
        self.troubles.note_for_good(cached.block, cached.sectors, Trouble::Unreadable);
        Some(stand_in)
    }

    /// Makes an evicted segment the head. `kept` has its blocks in order, each with its stand-in.
    pub fn reopen(&mut self, number: u32, kept: &[(Cached, Cached)]) {
        if !self.require(!self.index.has_segment(number), "no segment is held twice") {
            return;
        }
        self.open_head(number);
        for (old, stand_in) in kept {
            let Cached { block, sectors, checksum: value, slot, .. } = *old;
            // A client may have overwritten it meanwhile. Its bad slot is passed all the same.
            let is_current = self.index.is_current(stand_in);
            // Such an entry takes a slot, and leaves a dirty block alone.
            for _ in self.next_slot()..slot + u32::from(!is_current) {
                self.push(Entry { kind: Kind::Void, block, sectors, value });
                self.end_position += 1;
            }
            if !is_current {
                self.voided.insert(block);
                continue;
            }
            self.push(Entry { kind: Kind::Dirty, block, sectors, value });
            self.insert(&Cached { position: self.end_position, state: State::Dirty, ..*old });
            self.troubles.note(block, sectors, Trouble::Unreadable);
            self.end_position += 1;
            self.dirty_end_position = self.end_position;
        }
        self.check();
    }
}
