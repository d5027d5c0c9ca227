//! Builds a log for recovery, which replays each segment's entries in order.

use super::{Log, OpenSummary};
use crate::engine::flash::index::{Cached, State};
use crate::engine::format::layout::Layout;
use crate::engine::format::summary::{Entry, Kind, Marks, Segment, Summary};

impl Log {
    pub fn restore(layout: Layout, id: u64, marks: Marks) -> Self {
        Self { marks, ..Self::new(layout, id) }
    }

    pub fn restore_segment(&mut self, segment: Segment) {
        self.add_segment(segment);
    }

    /// The block that an entry stands for, if it comes next and is not a drop.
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
        self.end_position += u64::from(entry.kind != Kind::Drop);
        match entry.kind {
            Kind::Drop => {
                (block..block + u64::from(entry.value)).for_each(|it| _ = self.remove(it));
            }
            Kind::Void if self.index.find(block).is_some_and(|older| older.is_dirty()) => {}
            Kind::Void | Kind::Lost if !cached.is_dirty() => _ = self.remove(block),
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
