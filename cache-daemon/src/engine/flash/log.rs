//! One disk's log as it stands in memory. Changes are instant here; the writer makes them last.

use std::collections::VecDeque;
use std::ops::Range;
use std::rc::Rc;

use twox_hash::XxHash3_64;

use super::index::{Cached, Index, State};
use crate::device::Device;
use crate::device::buffer::{BLOCK, Buffer};
use crate::engine::format::layout::Layout;
use crate::engine::format::summary::{Entry, Kind, Marks, Segment, Summary};
use crate::engine::sectors::Sectors;
use crate::model::hash::mix;

/// The longest write to the cache device.
pub(super) const RUN_BLOCKS: usize = 64;

/// The other sectors of `data` must be zero.
pub fn block_checksum(log_id: u64, block: u64, data: &[u8]) -> u32 {
    mix(XxHash3_64::oneshot(data) ^ mix(log_id ^ mix(block))) as u32
}

/// Neighbouring slots whose data is not on the device yet.
pub struct Run {
    pub first_slot: u32,
    pub first_position: u64,
    pub blocks: usize,
    pub buffer: Rc<Buffer>,
}

/// A summary that the device does not have whole.
pub struct OpenSummary {
    pub summary: Summary,
    pub written_entries: usize,
}

/// The log at one moment.
#[derive(Clone, Copy, Debug, Default)]
pub struct Progress {
    /// Counts changes to entries and marks.
    pub version: u64,
    pub end_slot: u64,
    pub end_entry: u64,
    /// The durable mark as it stood then.
    pub durable_slot: u64,
}

/// Who asks for room. One spare segment is kept for the work that frees segments.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Request,
    Reclaiming,
}

pub struct Log {
    pub layout: Layout,
    pub id: u64,
    pub session: u32,
    pub index: Index,
    /// Oldest first. The last is the head.
    pub chain: VecDeque<Segment>,
    pub spares: Vec<u32>,
    pub open: VecDeque<OpenSummary>,
    pub runs: VecDeque<Run>,
    pub marks: Marks,
    pub version: u64,
    pub end_slot: u64,
    /// Just past the newest dirty entry.
    pub dirty_end_slot: u64,
    /// Where the trusted mark is, or is about to be.
    pub trusting_slot: u64,
    /// Clean entries past that.
    pub untrusted_blocks: u64,
    /// Until this version is durable, a crash could bring back a copy that the index has lost.
    /// No client's write may reach the disk before then.
    pub guard_version: u64,
}

impl Log {
    pub fn new(layout: Layout, id: u64) -> Self {
        Self {
            layout,
            id,
            session: 0,
            index: Index::new(&layout),
            chain: VecDeque::new(),
            spares: Vec::new(),
            open: VecDeque::new(),
            runs: VecDeque::new(),
            marks: Marks::default(),
            version: 0,
            end_slot: 0,
            dirty_end_slot: 0,
            trusting_slot: 0,
            untrusted_blocks: 0,
            guard_version: 0,
        }
    }

    pub fn progress(&self) -> Progress {
        let end_entry = self.open.back().map_or(0, |OpenSummary { summary, .. }| {
            self.layout.entry_position(summary.segment.sequence) + summary.entries.len() as u64
        });
        let (version, end_slot) = (self.version, self.end_slot);
        Progress { version, end_slot, end_entry, durable_slot: self.marks.durable_slot }
    }

    pub fn held_segments(&self) -> u32 {
        (self.chain.len() + self.spares.len()) as u32
    }

    fn head_has_room(&self) -> bool {
        self.open.back().is_some_and(|OpenSummary { summary, .. }| {
            summary.entries.len() < self.layout.segment_entries as usize
                && self.end_slot < self.layout.slot_position(summary.segment.sequence + 1)
        })
    }

    /// Whether one more entry can be added.
    pub fn has_room(&self, purpose: Purpose) -> bool {
        let reserved = usize::from(purpose == Purpose::Request);
        self.spares.len() >= reserved + usize::from(!self.head_has_room())
    }

    /// The head, after moving on to a spare segment if it was full.
    fn head(&mut self) -> Option<&mut Summary> {
        if !self.head_has_room() {
            let (log_id, session, number) = (self.id, self.session, self.spares.pop()?);
            let sequence = self.chain.back().map_or(0, |head| head.sequence + 1);
            if let Some(sealed) = self.open.back_mut() {
                sealed.summary.next_session = Some(session);
            }
            let segment = Segment { log_id, sequence, session, number };
            self.add_segment(segment);
            self.open.push_back(OpenSummary { summary: Summary::new(segment), written_entries: 0 });
        }
        self.open.back_mut().map(|head| &mut head.summary)
    }

    pub fn add_segment(&mut self, segment: Segment) {
        self.end_slot = self.layout.slot_position(segment.sequence);
        self.index.add_segment(segment.number, self.end_slot);
        self.chain.push_back(segment);
    }

    /// Adds a block, in place of any earlier copy. The caller has checked `has_room`.
    pub fn append(
        &mut self,
        device: &dyn Device,
        block: u64,
        sectors: Sectors,
        state: State,
        data: &[u8],
    ) {
        let Some(number) = self.head().map(|head| head.segment.number) else { return };
        let position = self.end_slot;
        let within = position % u64::from(self.layout.segment_slots);
        let slot = self.index.slots_of(number).start + within as u32;
        let mut cached = Cached { block, sectors, checksum: 0, state, slot, position };
        if state != State::Lost {
            let id = self.id;
            let staged = self.stage(device, slot, position);
            sectors.copy(data, staged);
            (Sectors::ALL - sectors).clear(staged);
            cached.checksum = block_checksum(id, block, staged);
        }
        let kind = match state {
            State::Lost => Kind::Lost,
            State::Dirty | State::DirtyHit => Kind::Dirty,
            _ => Kind::Clean,
        };
        self.push(Entry { kind, block, sectors, value: cached.checksum });
        self.end_slot += 1;
        if cached.is_dirty() {
            if !self.needs_cleaning() {
                self.marks.cleaned_slot = self.marks.cleaned_slot.max(self.marks.durable_slot);
            }
            self.dirty_end_slot = self.end_slot;
        } else {
            self.untrusted_blocks += 1;
        }
        if let Some(replaced) = self.index.insert(&cached) {
            self.guard_against(&replaced);
        }
    }

    fn stage(&mut self, device: &dyn Device, slot: u32, position: u64) -> &mut [u8] {
        let continues = self.runs.back().is_some_and(|run| {
            run.blocks < RUN_BLOCKS
                && run.first_slot + run.blocks as u32 == slot
                && run.first_position + run.blocks as u64 == position
                && Rc::strong_count(&run.buffer) == 1
        });
        if !continues {
            let buffer = Rc::new(device.buffer(RUN_BLOCKS * BLOCK));
            self.runs.push_back(Run {
                first_slot: slot,
                first_position: position,
                blocks: 0,
                buffer,
            });
        }
        let Some(run) = self.runs.back_mut() else { return &mut [] };
        run.blocks += 1;
        Rc::get_mut(&mut run.buffer).map_or(&mut [], |buffer| buffer.block_mut(run.blocks - 1))
    }

    /// A buffer and a block in it, while the data at a position is only in memory.
    pub fn staged(&self, position: u64) -> Option<(Rc<Buffer>, usize)> {
        let index =
            self.runs.partition_point(|run| run.first_position <= position).checked_sub(1)?;
        let run = &self.runs[index];
        let within = (position - run.first_position) as usize;
        (within < run.blocks).then(|| (run.buffer.clone(), within))
    }

    fn push(&mut self, entry: Entry) {
        self.version += 1;
        if let Some(head) = self.head() {
            head.entries.push(entry);
        }
    }

    /// Forgets some blocks. Without room, which only a failed cache may lack, it does so in memory.
    pub fn drop_blocks(&mut self, blocks: Range<u64>) {
        let value = (blocks.end - blocks.start) as u32;
        self.push(Entry { kind: Kind::Drop, block: blocks.start, sectors: Sectors::NONE, value });
        for block in blocks {
            if let Some(dropped) = self.index.remove(block) {
                self.guard_against(&dropped);
            }
        }
    }

    /// Recovery ignores a clean entry past the trusted mark, so its end need not be durable.
    fn guard_against(&mut self, gone: &Cached) {
        if gone.is_dirty() || gone.position < self.trusting_slot.max(self.marks.cleaned_slot) {
            self.guard_version = self.version;
        }
    }

    pub fn needs_cleaning(&self) -> bool {
        self.marks.cleaned_slot < self.dirty_end_slot
    }

    /// The disk has flushed the dirty data at these positions, which start at the cleaned mark.
    pub fn mark_cleaned(&mut self, positions: Range<u64>) {
        for position in positions.clone() {
            let Some(cached) = self.blocks_at(position..position + 1).next() else { continue };
            match cached.state {
                State::Dirty => self.index.set_state(&cached, State::Clean),
                State::DirtyHit => self.index.set_state(&cached, State::CleanHit),
                _ => {}
            }
        }
        self.marks.cleaned_slot = self.marks.cleaned_slot.max(positions.end);
        self.version += 1;
    }

    /// Just past the oldest segment.
    pub fn tail_end_slot(&self) -> u64 {
        self.layout.slot_position(self.marks.tail_sequence + 1)
    }

    pub fn tail_is_clean(&self) -> bool {
        !self.needs_cleaning() || self.marks.cleaned_slot >= self.tail_end_slot()
    }

    /// Evicts the oldest segment. It may be reused once this version is durable.
    pub fn evict_tail(&mut self) -> Option<u32> {
        let number = self.chain.pop_front()?.number;
        self.index.remove_segment(number);
        self.marks.tail_sequence += 1;
        self.version += 1;
        self.guard_version = self.version;
        Some(number)
    }

    /// The blocks between two positions, in the log's order.
    pub fn blocks_at(&self, positions: Range<u64>) -> impl Iterator<Item = Cached> {
        let first = self.layout.slot_position(self.marks.tail_sequence);
        let slots = u64::from(self.layout.segment_slots);
        (positions.start.max(first)..positions.end.min(self.end_slot)).filter_map(move |position| {
            let segment = self.chain.get(((position - first) / slots) as usize)?;
            self.index.get(self.index.slots_of(segment.number).start + (position % slots) as u32)
        })
    }
}
