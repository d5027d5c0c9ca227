//! Rebuilds a disk's index from its summaries.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::rc::Rc;

use futures_util::{StreamExt, stream};

use super::index::{Cached, State};
use super::log::{Log, block_checksum};
use super::narrowing::zero_what_works;
use super::replicas::Copies;
use super::verifier::Unverified;
use crate::device::buffer::{BLOCK, Buffer};
use crate::device::failure::Failure;
use crate::device::retry::answers;
use crate::device::{Device, Stamp, Zeroing};
use crate::engine::format::catalog::CatalogEntry;
use crate::engine::format::commit_page;
use crate::engine::format::entry::{Entry, Kind};
use crate::engine::format::layout::Layout;
use crate::engine::format::metadata;
use crate::engine::format::metadata::{ATTEMPTS, SECTOR};
use crate::engine::format::summary;
use crate::engine::format::summary::{Loaded, Marks, Segment, Summary};
use crate::engine::ranges::{ByteRanges, MAX_LISTED_RANGES};
use crate::engine::sectors::Sectors;
use crate::units::{BLOCK_BYTES, format_size};

const READS_IN_FLIGHT: usize = 16;
const MAX_KEPT_BLOCKS: usize = 4096;

pub struct Recovered {
    pub(super) log: Log,
    /// Part of the log is missing, so what remains may be outdated.
    pub damaged: bool,
    /// Summaries to write again before the log goes on. The last is the head.
    repairs: Vec<Summary>,
    /// Dirty blocks that a crash has left on some members only. The first come with their data, as
    /// that member may not return it twice.
    uneven_blocks: Vec<(Cached, Option<Buffer>)>,
    /// Segments that a crash left beyond the log's end.
    orphans: Vec<u32>,
    pub(super) unverified: Unverified,
}

#[derive(Debug, thiserror::Error)]
pub enum SalvageError {
    #[error(
        "{} of its dirty data is unreadable, refused by the disk or beyond its end ({ranges})",
        format_size(*.lost_bytes)
    )]
    Lost { lost_bytes: u64, ranges: ByteRanges },
    #[error(transparent)]
    Disk(io::Error),
}

/// What verifying a log's data found.
#[derive(Clone, Debug, Default)]
pub struct Verified {
    pub bad_clean_blocks: u64,
    pub bad_dirty_blocks: u64,
    /// Of those, the ones whose checksums are wrong, and the ones that the device does not return.
    pub lost: ByteRanges,
    pub unreadable: ByteRanges,
}

/// The summaries that commit pages may add to, and the marks with those of the pages.
async fn load_newest(
    device: &dyn Device,
    layout: &Layout,
    entry: &CatalogEntry,
) -> io::Result<(BTreeMap<Segment, Loaded>, Marks)> {
    let CatalogEntry { record, segments, marks: on_record, .. } = entry;
    let (mut newest, mut marks): (BTreeMap<Segment, Loaded>, Marks) = (BTreeMap::new(), *on_record);
    let may_have_pages = |segment: &&Segment| {
        record.may_have_pages
            && record.may_be_dirty
            && record.closed.is_none()
            && layout.entry_position(segment.sequence + 1) >= on_record.durable_entry
    };
    for &segment in segments.iter().filter(may_have_pages) {
        let mut loaded = summary::load(device, layout, segment).await?;
        commit_page::extend(device, layout, record.session, &mut loaded).await?;
        marks.raise_to(Marks { tail_sequence: 0, ..loaded.marks });
        newest.insert(segment, loaded);
    }
    Ok((newest, marks))
}

/// How many of the log's oldest segments can be loaded while the disk is served.
fn backlog_length(layout: &Layout, entry: &CatalogEntry, loaded_slots: u64) -> usize {
    let CatalogEntry { record, segments, marks, .. } = entry;
    let is_all_clean = record.closed.is_some() && !record.may_be_dirty;
    let cleaned_position = if is_all_clean { u64::MAX } else { marks.cleaned_position };
    let share = loaded_slots as f64 / layout.slot_position(layout.segments.into()) as f64;
    let is_old = |segment: &&Segment| {
        layout.slot_position(segment.sequence + 1) <= cleaned_position.min(marks.trusted_position)
            && layout.entry_position(segment.sequence + 1) < marks.durable_entry
    };
    let most = (segments.len() as f64 * (1.0 - share)) as usize;
    let length =
        segments.iter().take(most.min(segments.len().saturating_sub(1))).take_while(is_old).count();
    // Only their entries can tell which of two segments of one sequence counts.
    let follow =
        (marks.tail_sequence..).zip(segments).take(length + 1).all(|it| it.0 == it.1.sequence);
    if follow && entry.segment_numbers().len() == segments.len() { length } else { 0 }
}

impl Recovered {
    /// Writes nothing. Reads data only past the durable mark. Of old segments with nothing dirty, it
    /// loads only this log's share of `loaded_slots`.
    pub async fn read(
        device: &dyn Device,
        layout: Layout,
        catalog_entry: &CatalogEntry,
        loaded_slots: u64,
    ) -> io::Result<Self> {
        let (newest, marks) = load_newest(device, &layout, catalog_entry).await?;
        let (log, newest) =
            (Log::restore(layout, catalog_entry.record.log_id, marks), RefCell::new(newest));
        let (damaged, repairs, uneven_blocks, orphans, unverified) = Default::default();
        let mut this = Self { log, damaged, repairs, uneven_blocks, orphans, unverified };
        let load = async |segment: &Segment| {
            let loaded = newest.borrow_mut().remove(segment);
            match loaded {
                Some(loaded) => Ok(loaded),
                None => summary::load(device, &layout, *segment).await,
            }
        };
        let (backlog, segments) =
            catalog_entry.segments.split_at(backlog_length(&layout, catalog_entry, loaded_slots));
        this.log.restore_backlog(backlog, catalog_entry.record.disk_bytes);
        let mut summaries = stream::iter(segments).map(load).buffered(READS_IN_FLIGHT);
        let first_sequence = marks.tail_sequence + backlog.len() as u64;
        // The sequence and, but for the first, the session that the next segment must have.
        let mut next: Option<(u64, Option<u32>)> = Some((first_sequence, None));
        let mut head: Option<Summary> = None;
        let mut end_entry = layout.entry_position(first_sequence);
        while let Some(loaded) = summaries.next().await {
            let Loaded { mut summary, damaged, whole, .. } = loaded?;
            let Segment { sequence, session, number, .. } = summary.segment;
            let is_newest_of_its_sequence = || {
                !catalog_entry
                    .segments
                    .iter()
                    .any(|it| it.sequence == sequence && it.session > session)
            };
            let follows = match next {
                Some((expected, Some(expected_session))) => {
                    (sequence, session) == (expected, expected_session)
                }
                Some((expected, None)) => sequence == expected && is_newest_of_its_sequence(),
                None => false,
            };
            // What lies beyond a gap is of use only to salvage dirty data.
            let is_beyond_gap = layout.entry_position(sequence) < marks.durable_entry
                && this.log.chain().back().is_none_or(|last| last.sequence < sequence)
                && next.is_none_or(|(expected, _)| sequence > expected)
                && is_newest_of_its_sequence();
            if !(follows || is_beyond_gap) || this.log.index().has_segment(number) {
                this.orphans.push(number);
                continue;
            }
            this.damaged |= damaged || !follows;
            let has_rejects =
                this.replay(device, &mut summary, catalog_entry.record.disk_bytes).await?;
            end_entry = layout.entry_position(sequence) + summary.entries.len() as u64;
            next = summary.next_session.map(|session| (sequence + 1, Some(session)));
            // Past the durable mark, a power cut may have left only one copy.
            let is_recent =
                layout.entry_position(sequence + 1) >= catalog_entry.marks.durable_entry;
            if has_rejects || is_recent || !whole {
                this.repairs.push(summary.clone());
            }
            head = Some(summary);
        }
        this.orphans.sort_unstable();
        this.orphans.dedup();
        this.orphans.retain(|&number| !this.log.index().has_segment(number));
        this.damaged |= catalog_entry.record.damaged
            || end_entry < marks.durable_entry
            || this.log.end_position()
                < marks.durable_position.max(marks.trusted_position).max(marks.cleaned_position)
            || head.is_none() && first_sequence > 0
            || catalog_entry.record.closed.is_some_and(|closed| closed.end_entry != end_entry);
        if let Some(mut summary) = head {
            summary.next_session = None;
            this.repairs.retain(|repair| repair.segment != summary.segment);
            this.repairs.push(summary.clone());
            this.log.restore_head(summary);
        }
        Ok(this)
    }

    /// Applies a summary to the index. Returns whether it had to void any entry.
    async fn replay(
        &mut self,
        device: &dyn Device,
        summary: &mut Summary,
        disk_bytes: u64,
    ) -> io::Result<bool> {
        let log = &mut self.log;
        log.restore_segment(summary.segment);
        let (marks, mut has_rejects) = (log.marks(), false);
        for entry in &mut summary.entries {
            let cached @ Cached { block, sectors, position, .. } = log.block_of(entry);
            let is_rejected = match entry.kind {
                Kind::Zeroes => entry.range().end * BLOCK_BYTES > disk_bytes,
                Kind::Sample => (entry.sampled().0 + 1) * BLOCK_BYTES > disk_bytes,
                kind if !kind.names_one_block() => false,
                _ if !Sectors::of(block, &(0..disk_bytes)).contains(sectors) => true,
                Kind::Clean => position >= marks.trusted_position,
                Kind::Dirty if position >= marks.durable_position => {
                    let copies = read_unless_away(device, log, &cached).await?;
                    if copies.need_repair() {
                        let has_room = self.uneven_blocks.len() < MAX_KEPT_BLOCKS;
                        self.uneven_blocks
                            .push((cached, copies.intact.clone().filter(|_| has_room)));
                    }
                    // A write that one member lacks was never acknowledged, or never flushed.
                    copies.intact.is_none() && !copies.wrong.is_empty()
                }
                _ => false,
            };
            if is_rejected {
                let void = Entry { kind: Kind::Void, ..*entry };
                *entry = match entry.kind {
                    kind if kind.names_one_block() => void,
                    kind if kind.takes_slot() => Entry::FILLER,
                    _ => Entry::of_range(Kind::Drop, &(0..0)),
                };
                has_rejects = true;
            }
            log.restore_entry(entry);
        }
        Ok(has_rejects)
    }

    /// What is not loaded counts as full.
    pub fn cached_bytes(&self) -> u64 {
        self.log.index().blocks * BLOCK_BYTES
            + self.log.unloaded_segments() * self.log.layout().segment_bytes()
    }

    /// A range of zeroes counts as one block.
    pub fn dirty_bytes(&self) -> u64 {
        self.log.dirty_slots() * BLOCK_BYTES
    }

    pub fn dirty_ranges(&self, most: usize) -> ByteRanges {
        let dirty = self.blocks().filter(Cached::is_dirty).map(|it| (it.block, it.sectors));
        ByteRanges::of_unsorted(dirty, most)
            .with(self.log.zeroes().all().map(|it| &it.blocks), most)
    }

    pub fn head_sequence(&self) -> Option<u64> {
        self.log.chain().back().map(|head| head.sequence)
    }

    pub fn has_backlog(&self) -> bool {
        self.log.has_hidden_blocks()
    }

    pub fn is_empty(&self) -> bool {
        self.log.chain().is_empty()
    }

    /// For a disk that may have changed. Returns false if a clean block is found to differ from it,
    /// unless that is before `stale_position`.
    pub async fn start_verifying(
        &mut self,
        disk: &dyn Device,
        stale_position: u64,
        likeliest: impl Iterator<Item = u64>,
        has_time: impl Fn() -> bool,
    ) -> bool {
        let started = Unverified::start(&self.log, disk, stale_position, likeliest, has_time).await;
        started.map(|unverified| self.unverified = unverified).is_some()
    }

    /// Blocks before this that are left to verify may differ through no stranger's write.
    pub fn stale_position(&self) -> u64 {
        self.unverified.stale_position()
    }

    /// The disk's stamp, as far as it vouches for this log.
    pub fn limit_stamp(&self, stamp: Stamp) -> Stamp {
        self.unverified.limit(stamp)
    }

    /// Takes out of an entry the segments that `repair` has erased.
    pub fn take_orphans(&mut self, entry: &mut CatalogEntry) -> Vec<u32> {
        entry.segments.retain(|segment| !self.orphans.contains(&segment.number));
        std::mem::take(&mut self.orphans)
    }

    /// Writes whatever dirty data it can to the disk, and fails if that was not all.
    pub async fn salvage(&self, cache: &dyn Device, disk: &dyn Device) -> Result<(), SalvageError> {
        let refused = self.salvage_zeroes(disk).await.map_err(SalvageError::Disk)?;
        let mut lost: Vec<(u64, Sectors)> = Vec::new();
        for cached in self.blocks().filter(|cached| cached.is_dirty()) {
            let data = read_copies(cache, &self.log, &cached).await.intact;
            // The data may be of another disk, with smaller sectors.
            let is_whole = |run: Range<usize>| {
                ((run.start | run.end) as u64).is_multiple_of(disk.sector_bytes())
            };
            let is_usable = cached.state != State::Lost
                && cached.sectors.runs().all(is_whole)
                && Sectors::of(cached.block, &(0..disk.size_bytes())).contains(cached.sectors);
            let Some(data) = data.filter(|_| is_usable).map(Rc::new) else {
                lost.push((cached.block, cached.sectors));
                continue;
            };
            for part in cached.sectors.runs() {
                let offset_bytes = cached.block * BLOCK_BYTES + part.start as u64;
                match disk.write(offset_bytes, data.clone(), part).await {
                    Ok(()) => continue,
                    Err(error) if !answers(disk).await => return Err(SalvageError::Disk(error)),
                    Err(_) => lost.push((cached.block, cached.sectors)),
                }
                break;
            }
        }
        disk.flush().await.map_err(SalvageError::Disk)?;
        let refused_blocks: u64 = refused.iter().map(|it| it.end - it.start).sum();
        match (lost.len() as u64 + refused_blocks) * BLOCK_BYTES {
            0 => Ok(()),
            lost_bytes => {
                let ranges = ByteRanges::of_unsorted(lost.into_iter(), MAX_LISTED_RANGES);
                let ranges = ranges.with(refused.iter(), MAX_LISTED_RANGES);
                Err(SalvageError::Lost { lost_bytes, ranges })
            }
        }
    }

    /// Returns the blocks that the disk has refused, or does not have.
    async fn salvage_zeroes(&self, disk: &dyn Device) -> io::Result<Vec<Range<u64>>> {
        let mut refused: Vec<Range<u64>> = Vec::new();
        for range in self.log.zeroes().all() {
            let end = range.blocks.end.min(disk.size_bytes() / BLOCK_BYTES).max(range.blocks.start);
            let how = if range.how == Zeroing::Discard { Zeroing::MayFree } else { range.how };
            let zero = async |blocks: Range<u64>| {
                disk.zero(blocks.start * BLOCK_BYTES..blocks.end * BLOCK_BYTES, how).await
            };
            refused.extend(zero_what_works(disk, range.blocks.start..end, zero).await?.0);
            refused.extend(Some(end..range.blocks.end).filter(|it| !it.is_empty()));
        }
        Ok(refused)
    }

    /// Every block, in the log's order.
    fn blocks(&self) -> impl Iterator<Item = Cached> {
        let slots = self
            .log
            .chain()
            .iter()
            .skip(self.log.unloaded_segments() as usize)
            .flat_map(|segment| self.log.index().slots_of(segment.number));
        slots.filter_map(|slot| self.log.index().get(slot))
    }

    /// Reads every block and tests its checksum. `advance` gets the bytes done.
    pub async fn verify(&self, device: &dyn Device, mut advance: impl FnMut(u64)) -> Verified {
        let (mut bad_clean_blocks, mut lost, mut unreadable) = (0, Vec::new(), Vec::new());
        let check = |cached: Cached| async move {
            match cached.state {
                State::Lost => (cached, Some(false)),
                _ => (cached, is_intact(device, &self.log, &cached).await),
            }
        };
        let mut checks = stream::iter(self.blocks()).map(check).buffered(4 * READS_IN_FLIGHT);
        while let Some((cached, is_intact)) = checks.next().await {
            // The kernel merges neighbouring reads, which then fail together.
            let is_intact = match is_intact {
                None => check(cached).await.1,
                known => known,
            };
            match is_intact {
                Some(true) => {}
                _ if !cached.is_dirty() => bad_clean_blocks += 1,
                Some(false) => lost.push((cached.block, cached.sectors)),
                None => unreadable.push((cached.block, cached.sectors)),
            }
            advance(BLOCK_BYTES);
        }
        let bad_dirty_blocks = (lost.len() + unreadable.len()) as u64;
        let [lost, unreadable] =
            [lost, unreadable].map(|it| ByteRanges::of_unsorted(it.into_iter(), MAX_LISTED_RANGES));
        Verified { bad_clean_blocks, bad_dirty_blocks, lost, unreadable }
    }

    /// Makes the device hold exactly the log that was read, so that what this recovery rejected
    /// cannot come back in a later one.
    pub async fn repair(&mut self, device: &dyn Device) -> io::Result<()> {
        let layout = *self.log.layout();
        let sectors = 0..layout.summary_bytes() as usize / SECTOR;
        for (cached, kept) in std::mem::take(&mut self.uneven_blocks) {
            // It has been found intact, so a failure here is one of the device.
            let data = match kept {
                None => read_copies(device, &self.log, &cached).await.intact,
                kept => kept,
            };
            let data =
                data.ok_or_else(|| io::Error::other("it returns other bytes than before"))?;
            metadata::write(device, layout.slot_offset(cached.slot), &Rc::new(data), BLOCK).await?;
        }
        for summary in std::mem::take(&mut self.repairs) {
            let (offsets, buffer) = summary.encode(&layout, self.log.marks(), sectors.clone());
            metadata::write_both_and_verify(device, offsets, buffer).await?;
        }
        // An orphan may hold the only copy of the newest marks until now.
        device.flush().await?;
        for &number in &self.orphans {
            let offsets = layout.summary_offsets(number);
            metadata::write_both_and_verify(device, offsets, Buffer::zeroed(BLOCK)).await?;
        }
        device.flush().await?;
        self.log.mark_durable(self.log.progress());
        let end = self.log.begin_trusting();
        self.log.mark_trusted(end);
        Ok(())
    }
}

async fn read_copies(device: &dyn Device, log: &Log, cached: &Cached) -> Copies {
    let (replicas, offset_bytes) = (device.replicas(), log.layout().slot_offset(cached.slot));
    let is_intact = |data: &[u8]| block_checksum(log.id(), cached.block, data) == cached.checksum;
    let mut copies =
        Copies::read(replicas.iter().map(|it| &*it.device), offset_bytes, is_intact).await;
    // The device itself tries again while an error may pass.
    let attempts = if replicas.is_empty() { ATTEMPTS } else { u32::from(copies.wrong.is_empty()) };
    for _ in 0..attempts {
        if copies.intact.is_some() || replicas.is_empty() && !copies.unreadable.is_empty() {
            break;
        }
        copies = Copies::read([device].into_iter(), offset_bytes, is_intact).await;
    }
    copies
}

/// Only a bad sector may leave it open whether a block was written. An entry that is believed while
/// the whole device is away would hide the block's flushed data for good.
async fn read_unless_away(device: &dyn Device, log: &Log, cached: &Cached) -> io::Result<Copies> {
    let read = async || {
        let mut copies = read_copies(device, log, cached).await;
        if copies.are_all_unreadable()
            && let Some(error) = copies.error.take()
            && (Failure::of(&error).is_of_whole_device() || !answers(device).await)
        {
            return Err(error);
        }
        Ok(copies)
    };
    let copies = read().await?;
    // An outage may have ended just before the device was asked.
    if copies.are_all_unreadable() { read().await } else { Ok(copies) }
}

/// `None` if the block cannot be read, which says nothing about whether it was written.
async fn is_intact(device: &dyn Device, log: &Log, cached: &Cached) -> Option<bool> {
    let copies = read_copies(device, log, cached).await;
    copies.count_bad(&device.replicas());
    (copies.intact.is_some() || copies.unreadable.is_empty()).then_some(copies.intact.is_some())
}
