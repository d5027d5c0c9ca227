//! One disk's log as it stands in memory. Changes are instant here; the writer makes them last.
//!
//! Invariants, each checked in constant time by the changes that could break it:
//!
//! 1. Marks only grow.
//! 2. Tail <= durable <= end, and trusted <= durable. The cleaned mark and the newest dirty entry
//!    are not beyond the end. The cleaned mark may lag behind the tail while nothing is dirty, and
//!    passes the durable mark on a failed cache.
//! 3. The chain's sequences are consecutive from the tail mark on, and the end is in its head.
//! 4. No segment is held twice, in the chain or as a spare.
//! 5. No dirty block, and no range of zeroes that the disk lacks, is before the cleaned mark or is
//!    evicted. No block is cleaned while the log has zeroes beneath it.
//! 6. Lost <= troubled <= dirty <= all blocks in the index <= the positions from the tail to the end.
//! 7. A new block has room, and every new entry is one that recovery can decode.
//!
//! A breach does not panic. The log remembers it, and `Flash::change_log` halts the disk. While
//! recovery restores a log from metadata, which may hold anything, nothing is checked.

mod backlog;
mod cleaning;
mod commit;
mod restore;
mod rotate;
mod samples;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;
use std::rc::Rc;

use smallvec::SmallVec;
use twox_hash::XxHash3_64;

use self::backlog::Backlog;
use super::index::{Cached, Index, State};
use super::troubles::{Trouble, Troubles};
use super::zero_ranges::ZeroRanges;
use crate::device::Device;
use crate::device::buffer::{BLOCK, Buffer};
use crate::engine::format::entry::{Entry, Kind, MAX_RANGE_BLOCKS};
use crate::engine::format::hash::mix;
use crate::engine::format::layout::Layout;
use crate::engine::format::summary::{Marks, Segment, Summary};
use crate::engine::format::trail;
use crate::engine::landmarks::likeliest_blocks;
use crate::engine::sectors::Sectors;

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
struct OpenSummary {
    summary: Summary,
    written_entries: usize,
}

/// The log at one moment.
#[derive(Clone, Copy, Debug, Default)]
pub struct Progress {
    /// Counts changes to entries and marks.
    pub version: u64,
    pub end_position: u64,
    pub end_entry: u64,
    /// The durable mark as it stood then.
    pub durable_position: u64,
}

/// Who asks for room. One spare segment is kept for the work that frees segments.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Request,
    Reclaiming,
}

pub struct Log {
    layout: Layout,
    id: u64,
    session: u32,
    keeps_trail: bool,
    index: Index,
    backlog: Option<Backlog>,
    /// The blocks that a stranger would most likely change. Each new summary has samples of them.
    likeliest: Vec<u64>,
    /// Of the backlog: each block's checksum and position.
    samples: BTreeMap<u64, (u32, u64)>,
    /// Blocks that have outlived a void entry. A later start may remove them with no entry that
    /// would cancel a sample, so they get none.
    voided: BTreeSet<u64>,
    /// Only dirty blocks of the index are in it, and all that are lost.
    troubles: Troubles,
    zeroes: ZeroRanges,
    /// Oldest first. The last is the head.
    chain: VecDeque<Segment>,
    spares: Vec<u32>,
    open: VecDeque<OpenSummary>,
    runs: VecDeque<Run>,
    marks: Marks,
    version: u64,
    end_position: u64,
    /// Just past the newest dirty entry.
    dirty_end_position: u64,
    /// Where the trusted mark is, or is about to be.
    trusting_position: u64,
    /// Clean entries past that.
    untrusted_blocks: u64,
    /// Until this version is durable, a crash could bring back a copy that the index has lost.
    /// `Flash::write_drops` waits for it before a client's write to the disk.
    drops_version: u64,
    /// The first invariant that was found broken.
    broken: Option<&'static str>,
}

impl Log {
    pub fn new(layout: Layout, id: u64) -> Self {
        Self {
            layout,
            id,
            session: 0,
            keeps_trail: false,
            index: Index::new(&layout),
            backlog: None,
            likeliest: Vec::new(),
            samples: BTreeMap::new(),
            voided: BTreeSet::new(),
            troubles: Troubles::default(),
            zeroes: ZeroRanges::default(),
            chain: VecDeque::new(),
            spares: Vec::new(),
            open: VecDeque::new(),
            runs: VecDeque::new(),
            marks: Marks::default(),
            version: 0,
            end_position: 0,
            dirty_end_position: 0,
            trusting_position: 0,
            untrusted_blocks: 0,
            drops_version: 0,
            broken: None,
        }
    }

    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    pub fn id(&self) -> u64 {
        self.id
    }

    pub fn index(&self) -> &Index {
        &self.index
    }

    pub fn troubles(&self) -> &Troubles {
        &self.troubles
    }

    pub fn zeroes(&self) -> &ZeroRanges {
        &self.zeroes
    }

    /// The dirty blocks and the ranges of zeroes, each of which takes a slot.
    pub fn dirty_slots(&self) -> u64 {
        self.index.dirty_blocks + self.zeroes.count()
    }

    pub fn begin_round(&mut self) {
        self.troubles.begin_round();
        self.zeroes.begin_round();
    }

    /// Does nothing unless the block is still there and dirty. Returns whether the trouble is news.
    pub fn set_trouble(&mut self, cached: &Cached, trouble: Option<Trouble>) -> bool {
        let now = self.index.get(cached.slot).filter(|now| now.position == cached.position);
        match (now.map(|now| now.state), trouble) {
            (Some(State::Dirty | State::DirtyHit), Some(trouble)) => {
                return self.troubles.note(cached.block, cached.sectors, trouble);
            }
            (Some(State::Dirty | State::DirtyHit), None) => self.troubles.forget(cached.block),
            _ => {}
        }
        false
    }

    /// Returns the block's earlier copy.
    fn insert(&mut self, cached: &Cached) -> Option<Cached> {
        match cached.state {
            State::Lost => self.troubles.note_for_good(cached.block, cached.sectors, Trouble::Lost),
            _ => self.troubles.forget(cached.block),
        }
        self.samples.remove(&cached.block);
        self.voided.remove(&cached.block);
        self.index.insert(cached)
    }

    fn remove(&mut self, block: u64) -> Option<Cached> {
        self.index.remove(block).inspect(|_| self.troubles.forget(block))
    }

    pub fn chain(&self) -> &VecDeque<Segment> {
        &self.chain
    }

    pub fn spares(&self) -> &[u32] {
        &self.spares
    }

    pub fn runs(&self) -> &VecDeque<Run> {
        &self.runs
    }

    pub fn marks(&self) -> Marks {
        self.marks
    }

    pub fn version(&self) -> u64 {
        self.version
    }

    pub fn end_position(&self) -> u64 {
        self.end_position
    }

    pub fn dirty_end_position(&self) -> u64 {
        self.dirty_end_position
    }

    pub fn untrusted_blocks(&self) -> u64 {
        self.untrusted_blocks
    }

    pub fn drops_version(&self) -> u64 {
        self.drops_version
    }

    pub fn broken(&self) -> Option<&'static str> {
        self.broken
    }

    /// The segments whose summaries the device does not have whole, oldest first.
    pub fn open_segments(&self) -> impl ExactSizeIterator<Item = Segment> {
        self.open.iter().map(|open| open.summary.segment)
    }

    pub fn tail_position(&self) -> u64 {
        self.layout.slot_position(self.marks.tail_sequence)
    }

    fn require(&mut self, holds: bool, invariant: &'static str) -> bool {
        if !holds {
            self.broken.get_or_insert(invariant);
        }
        holds
    }

    /// The invariants that relate the marks, the chain and the index.
    fn check(&mut self) {
        let (marks, tail, end) = (self.marks, self.tail_position(), self.end_position);
        let is_ordered = tail.max(marks.trusted_position) <= marks.durable_position
            && marks.durable_position.max(marks.cleaned_position).max(self.dirty_end_position)
                <= end;
        self.require(is_ordered, "the marks are in order");
        let is_linked = self.chain.back().is_none_or(|head| {
            let start = self.layout.slot_position(head.sequence);
            head.sequence + 1 == marks.tail_sequence + self.chain.len() as u64
                && (start..=self.layout.slot_position(head.sequence + 1)).contains(&end)
        });
        self.require(is_linked, "the chain leads from the tail to the end");
        let Index { blocks, dirty_blocks, lost_blocks, .. } = self.index;
        let counts =
            [lost_blocks, self.troubles.total(), dirty_blocks, blocks, end.saturating_sub(tail)];
        self.require(counts.is_sorted(), "the index's counts agree");
        let is_covered = self.dirty_slots() == lost_blocks || self.needs_cleaning();
        self.require(is_covered, "no dirty block is before the cleaned mark");
    }

    fn raise_marks(&mut self, marks: Marks) {
        self.marks.raise_to(marks);
        self.require(self.marks == marks, "marks only grow");
        self.check();
    }

    pub fn start_session(&mut self, session: u32, keeps_trail: bool, disk_bytes: u64) {
        self.likeliest = likeliest_blocks(disk_bytes).collect();
        self.samples.retain(|block, _| self.likeliest.contains(block));
        (self.session, self.keeps_trail) = (session, keeps_trail);
        self.check();
    }

    pub fn add_spare(&mut self, number: u32) {
        let is_new = !self.index.has_segment(number) && !self.spares.contains(&number);
        if self.require(is_new, "no segment is held twice") {
            self.spares.push(number);
        }
    }

    pub fn replace_spare(&mut self, old: u32, new: u32) {
        self.spares.retain(|&number| number != old);
        self.add_spare(new);
    }

    /// Moves on to a spare segment, so that the head can be evicted.
    pub fn leave_head(&mut self) {
        if let Some(number) = self.spares.pop() {
            self.open_head(number);
            // Eviction waits for an entry beyond its segment.
            self.push(Entry::of_range(Kind::Drop, &(0..0)));
        }
    }

    pub fn progress(&self) -> Progress {
        let end_entry = self.open.back().map_or(0, |OpenSummary { summary, .. }| {
            self.layout.entry_position(summary.segment.sequence) + summary.entries.len() as u64
        });
        let (version, end_position) = (self.version, self.end_position);
        Progress { version, end_position, end_entry, durable_position: self.marks.durable_position }
    }

    pub fn held_segments(&self) -> u32 {
        (self.chain.len() + self.spares.len()) as u32
    }

    fn head_has_room(&self) -> bool {
        self.open.back().is_some_and(|OpenSummary { summary, .. }| {
            summary.entries.len() < self.layout.segment_entries as usize
                && self.end_position < self.layout.slot_position(summary.segment.sequence + 1)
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
            let number = self.spares.pop()?;
            self.open_head(number);
        }
        self.open.back_mut().map(|head| &mut head.summary)
    }

    fn open_head(&mut self, number: u32) {
        let sequence = self.chain.back().map_or(0, |head| head.sequence + 1);
        if let Some(sealed) = self.open.back_mut() {
            sealed.summary.next_session = Some(self.session);
            sealed.summary.next_number = Some(number).filter(|_| self.keeps_trail);
        }
        let segment = Segment { log_id: self.id, sequence, session: self.session, number };
        let mut entries: Vec<Entry> = Vec::new();
        self.voided.retain(|&block| self.index.find(block).is_some());
        if self.keeps_trail {
            entries = trail::links(&self.layout, self.chain.iter().rev());
            entries.extend(self.take_samples(sequence, &self.likeliest));
        }
        self.add_segment(segment);
        let summary = Summary { entries, ..Summary::new(segment) };
        self.open.push_back(OpenSummary { summary, written_entries: 0 });
    }

    fn add_segment(&mut self, segment: Segment) {
        self.end_position = self.layout.slot_position(segment.sequence);
        self.chain.back().into_iter().for_each(|it| self.index.seal_segment(it.number));
        self.index.add_segment(segment.number, self.end_position);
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
        let is_possible = sectors != Sectors::NONE && self.head().is_some();
        if !self.require(is_possible, "a new block has sectors and room") {
            return;
        }
        let (slot, position) = (self.next_slot(), self.end_position);
        let mut cached = Cached { block, sectors, checksum: 0, state, slot, position };
        if state != State::Lost {
            let id = self.id;
            let staged = self.stage(device);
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
        self.end_position += 1;
        if cached.is_dirty() {
            self.note_dirtied();
        } else {
            self.untrusted_blocks += 1;
        }
        if let Some(replaced) = self.insert(&cached) {
            self.note_dropped(&replaced);
        }
        self.check();
    }

    /// The latest slot has something that the disk lacks.
    fn note_dirtied(&mut self) {
        if !self.needs_cleaning() {
            self.marks.cleaned_position =
                self.marks.cleaned_position.max(self.marks.durable_position);
        }
        self.dirty_end_position = self.end_position;
    }

    fn next_slot(&self) -> u32 {
        let number = self.chain.back().map_or(0, |head| head.number);
        let within = self.end_position % u64::from(self.layout.segment_slots);
        self.index.slots_of(number).start + within as u32
    }

    /// Whether the next slot goes out in one write with the last.
    fn continues_run(&self) -> bool {
        self.runs.back().is_some_and(|run| {
            run.blocks < RUN_BLOCKS
                && self
                    .layout
                    .are_neighbours(run.first_slot + run.blocks as u32 - 1, self.next_slot())
                && run.first_position + run.blocks as u64 == self.end_position
                && Rc::strong_count(&run.buffer) == 1
        })
    }

    /// The memory for the next slot.
    fn stage(&mut self, device: &dyn Device) -> &mut [u8] {
        if !self.continues_run() {
            let (slot, position) = (self.next_slot(), self.end_position);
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
        // Any entry may end a copy that is not loaded yet.
        if self.has_hidden_blocks() {
            self.drops_version = self.version;
        }
        if let Some(head) = self.head() {
            head.entries.push(entry);
        }
    }

    /// The part of these blocks in which the log may have copies.
    pub fn to_drop(&self, blocks: Range<u64>) -> Option<Range<u64>> {
        if self.has_hidden_blocks() {
            return Some(blocks).filter(|blocks| !blocks.is_empty());
        }
        let mut found = self.index.find_in(blocks).map(|cached| cached.block);
        found.next().map(|first| first..found.last().unwrap_or(first) + 1)
    }

    /// Forgets some blocks. Without room, which only a failed cache may lack, it does so in memory.
    pub fn drop_blocks(&mut self, blocks: Range<u64>) {
        let count = blocks.end.wrapping_sub(blocks.start);
        if !self.require(count <= MAX_RANGE_BLOCKS, "a drop fits in one entry") {
            return;
        }
        self.push(Entry::of_range(Kind::Drop, &blocks));
        self.remove_all(blocks);
        self.check();
    }

    fn remove_all(&mut self, blocks: Range<u64>) {
        self.drop_from_backlog(&blocks);
        for dropped in self.index.find_any_in(blocks).collect::<SmallVec<[Cached; 4]>>() {
            self.remove(dropped.block);
            self.note_dropped(&dropped);
        }
    }

    /// Recovery ignores a clean entry past the trusted mark, so its end need not be durable. But
    /// while the cleaned mark lags, a recovery may find a dirty entry for any block that is clean here.
    fn note_dropped(&mut self, gone: &Cached) {
        if self.needs_cleaning()
            || gone.position < self.trusting_position.max(self.marks.cleaned_position)
        {
            self.drops_version = self.version;
        }
    }

    /// Notes a hit.
    pub fn set_state(&mut self, cached: &Cached, state: State) {
        let is_dirty = state.is_dirty();
        let is_allowed = (self.index.get(cached.slot))
            .is_some_and(|now| now.position == cached.position && now.is_dirty() == is_dirty);
        if self.require(is_allowed, "a block changes state only while current, and stays as dirty")
        {
            self.index.set_state(cached, state);
        }
    }

    /// Makes the marks' present values part of the next commit.
    pub fn touch_marks(&mut self) {
        self.version += 1;
    }

    /// The device has flushed the log as it stood then.
    pub fn mark_durable(&mut self, then: Progress) {
        let (durable_position, durable_entry) = (then.end_position, then.end_entry);
        self.raise_marks(Marks { durable_position, durable_entry, ..self.marks });
        // A start loads all that lies past the trusted mark, so that passes dirty data too.
        if self.untrusted_blocks == 0 && self.trusting_position == self.marks.trusted_position {
            self.trusting_position = durable_position;
            self.mark_trusted(durable_position);
        }
    }

    /// Returns where the trusted mark is to go. Drops before there must be durable from now on.
    pub fn begin_trusting(&mut self) -> u64 {
        (self.trusting_position, self.untrusted_blocks) = (self.end_position, 0);
        self.end_position
    }

    /// The disk and the log have been flushed since `begin_trusting` returned this position.
    pub fn mark_trusted(&mut self, trusted_position: u64) {
        self.require(
            trusted_position <= self.trusting_position,
            "the trusted mark is announced first",
        );
        // Likewise the cleaned mark passes clean data.
        let cleaned_position = if self.needs_cleaning() { 0 } else { trusted_position };
        self.marks.raise_to(Marks { trusted_position, cleaned_position, ..Marks::default() });
        self.check();
    }

    /// Just past the oldest segment.
    pub fn tail_end_position(&self) -> u64 {
        self.layout.slot_position(self.marks.tail_sequence + 1)
    }

    pub fn tail_is_clean(&self) -> bool {
        !self.needs_cleaning() || self.marks.cleaned_position >= self.tail_end_position()
    }

    /// Evicts the oldest segment. It may be reused once this version is durable.
    pub fn evict_tail(&mut self) -> Option<u32> {
        let is_allowed = self.chain.len() > 1 && self.tail_is_clean();
        if !self.require(is_allowed, "only a clean segment behind the head is evicted") {
            return None;
        }
        let (number, dirty_blocks) = (self.chain.pop_front()?.number, self.index.dirty_blocks);
        self.index.remove_segment(number);
        self.require(self.index.dirty_blocks == dirty_blocks, "no dirty block is evicted");
        self.raise_marks(Marks { tail_sequence: self.marks.tail_sequence + 1, ..self.marks });
        self.touch_marks();
        self.drops_version = self.version;
        Some(number)
    }

    /// The blocks between two positions, in the log's order.
    pub fn blocks_at(&self, positions: Range<u64>) -> impl Iterator<Item = Cached> {
        let (tail, slots) = (self.tail_position(), u64::from(self.layout.segment_slots));
        let start = positions.start.max(tail).max(self.index.visible_position);
        let end = positions.end.min(self.end_position).max(start);
        ((start - tail) / slots..(end - tail).div_ceil(slots)).flat_map(move |nth| {
            let first = tail + nth * slots;
            let within = start.saturating_sub(first) as u32..slots.min(end - first) as u32;
            self.chain
                .get(nth as usize)
                .map(|it| self.index.get_all(it.number, within))
                .into_iter()
                .flatten()
        })
    }
}
