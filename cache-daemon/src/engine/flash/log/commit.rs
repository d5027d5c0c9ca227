//! What the writer takes from the log for a commit.

use super::{Log, OpenSummary, Purpose};
use crate::device::Device;
use crate::device::buffer::Buffer;
use crate::engine::format::commit_page;
use crate::engine::format::entry::Entry;
use crate::engine::format::layout::{ENTRIES_PER_PAGE, ENTRIES_PER_SECTOR, Format};

impl Log {
    /// Puts a commit page behind the staged data. Returns false if the summary has to take the
    /// commit, as it does for the first in a segment and whenever its own page is left behind, or
    /// if a page cannot be had.
    pub fn append_commit_page(&mut self, device: &dyn Device) -> bool {
        let is_on_page = |OpenSummary { summary, written_entries }: &OpenSummary| {
            *written_entries > 0
                && written_entries / ENTRIES_PER_PAGE == summary.entries.len() / ENTRIES_PER_PAGE
        };
        let is_possible = self.layout.format >= Format::Two
            && self.open.len() == 1
            && self.open.iter().all(is_on_page)
            && self.head_has_room()
            && self.has_room(Purpose::Request)
            && !self.runs.is_empty();
        if !is_possible {
            return false;
        }
        let (layout, marks, session, slot) =
            (self.layout, self.marks, self.session, self.next_slot());
        self.push(Entry::FILLER);
        let open = std::mem::take(&mut self.open);
        let page = self.stage(device);
        open.iter()
            .for_each(|it| commit_page::encode(&it.summary, &layout, marks, session, slot, page));
        self.open = open;
        self.end_position += 1;
        true
    }

    /// The device has the data of the oldest runs.
    pub fn release_runs(&mut self, count: usize) {
        self.runs.drain(..count);
    }

    /// The parts of the summaries that have changed, in whole units of so many sectors. A summary's
    /// last unit is always among them, for the marks.
    pub fn take_summaries(&mut self, unit_sectors: usize) -> Vec<([u64; 2], Buffer)> {
        let changed = |OpenSummary { summary, written_entries }: &mut OpenSummary| {
            let last = summary.last_sector() / unit_sectors;
            let written_entries = std::mem::replace(written_entries, summary.entries.len());
            let first = last.min(written_entries / ENTRIES_PER_SECTOR / unit_sectors);
            summary.encode(
                &self.layout,
                self.marks,
                first * unit_sectors..(last + 1) * unit_sectors,
            )
        };
        let parts: Vec<([u64; 2], Buffer)> = self.open.iter_mut().map(changed).collect();
        self.open.retain(|open| open.summary.next_session.is_none());
        parts
    }
}
