//! Builds a log for recovery, which replays each segment's entries in order.

use super::{Log, OpenSummary};
use crate::engine::flash::index::{Cached, State};
use crate::engine::flash::zero_ranges::{ZeroRange, ZeroState};
use crate::engine::format::entry::{Entry, Kind};
use crate::engine::format::layout::Layout;
use crate::engine::format::summary::{Marks, Segment, Summary};

impl Log {
    pub fn restore(layout: Layout, id: u64, marks: Marks) -> Self {
        Self { marks, ..Self::new(layout, id) }
    }

    pub fn restore_segment(&mut self, segment: Segment) {
        self.add_segment(segment);
    }

    /// The block that an entry stands for, if it comes next and names one.
    pub fn block_of(&self, entry: &Entry) -> Cached {
        let Entry { kind, block, sectors, value: checksum } = *entry;
        let position = self.end_position;
        let state = match kind {
            Kind::Dirty if position >= self.marks.cleaned_position => State::Dirty,
            Kind::Lost if position >= self.marks.cleaned_position => State::Lost,
            _ => State::Clean,
        };
        Cached { block, sectors, checksum, state, slot: self.next_slot(), position }
    }

    pub fn restore_entry(&mut self, entry: &Entry) {
        let (block, cached) = (entry.block, self.block_of(entry));
        self.end_position += u64::from(entry.kind.takes_slot());
        match entry.kind {
            Kind::Filler | Kind::Link => {}
            Kind::Sample => self.restore_sample(entry),
            Kind::Drop => self.remove_all(entry.range()),
            Kind::Zeroes => {
                self.remove_all(entry.range());
                let (blocks, how, position) = (entry.range(), entry.zeroing(), cached.position);
                if position >= self.marks.cleaned_position {
                    self.zeroes.insert(ZeroRange {
                        blocks,
                        how,
                        position,
                        state: ZeroState::Pending,
                    });
                    self.dirty_end_position = self.end_position;
                }
            }
            Kind::Zeroed => self.zeroes.remove(entry.range()),
            Kind::Cleaned => {
                for block in entry.range() {
                    let cached = self.index.find(block).filter(|_| !self.zeroes.has(block));
                    cached.map(|cached| self.set_clean(&cached));
                }
            }
            Kind::Void if self.index.find(block).is_some_and(|older| older.is_dirty()) => {
                self.voided.insert(block);
            }
            Kind::Void | Kind::Lost if !cached.is_dirty() => self.remove_all(block..block + 1),
            _ => {
                self.insert(&cached);
                if cached.is_dirty() {
                    self.dirty_end_position = self.end_position;
                }
            }
        }
    }

    pub fn restore_head(&mut self, summary: Summary) {
        self.open.push_back(OpenSummary { written_entries: summary.entries.len(), summary });
    }
}
