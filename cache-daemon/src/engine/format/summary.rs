//! A segment's summary: the part of a disk's log that says what the segment holds.

use std::io;
use std::ops::Range;

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::layout::{ENTRIES_PER_SECTOR, Layout, SECTORS_PER_PAGE};
use super::metadata;
use super::metadata::{CHECKSUM_BYTES, Found, SECTOR};
use crate::device::Device;
use crate::device::buffer::{BLOCK, Buffer};
use crate::engine::sectors::Sectors;

pub const BLOCK_BITS: u32 = 37;
/// The most blocks that one entry drops.
pub const MAX_DROP_BLOCKS: u64 = 1 << 15;
/// Far beyond any real log, and low enough that positions cannot overflow.
const MAX_SEQUENCE: u64 = 1 << 44;

/// Each kind but `Drop` takes the segment's next slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Clean = 1,
    Dirty = 2,
    /// Dirty data that could not be read back. The block fails until it is overwritten.
    Lost = 3,
    /// An entry that recovery rejected. It drops a clean copy and leaves a dirty one.
    Void = 4,
    Drop = 5,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    pub kind: Kind,
    pub block: u64,
    pub sectors: Sectors,
    /// The data's checksum, or for a drop the number of blocks.
    pub value: u32,
}

impl Entry {
    fn to_stored(self) -> StoredEntry {
        let key = self.block | u64::from(self.sectors.0) << 48 | (self.kind as u64) << 56;
        StoredEntry { key: key.into(), value: self.value.into() }
    }

    fn from_stored(stored: &StoredEntry) -> Option<Self> {
        let (key, value) = (stored.key.get(), stored.value.get());
        let kinds = [Kind::Clean, Kind::Dirty, Kind::Lost, Kind::Void, Kind::Drop];
        let kind = kinds.into_iter().find(|&kind| kind as u64 == key >> 56)?;
        let (block, sectors) = (key & ((1 << 48) - 1), Sectors((key >> 48) as u8));
        let sound = match kind {
            Kind::Drop => u64::from(value) <= MAX_DROP_BLOCKS,
            _ => sectors != Sectors::NONE,
        };
        (sound && block >> BLOCK_BITS == 0).then_some(Self { kind, block, sectors, value })
    }
}

/// Facts about a log's past. Each only grows and was true before it was written, so recovery may
/// take the highest value from any sector, even one that the rest of the log never reached.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Marks {
    /// Segments before this one are evicted.
    pub tail_sequence: u64,
    /// Entries before this are on stable storage.
    pub durable_entry: u64,
    /// So is the data before this.
    pub durable_position: u64,
    /// Clean data before this is on the disk's stable storage too, and the disk's copy is never
    /// overwritten until a drop is durable.
    pub trusted_position: u64,
    /// Dirty data before this has been written to the disk and flushed.
    pub cleaned_position: u64,
}

impl Marks {
    fn to_array(self) -> [u64; 5] {
        let Self {
            tail_sequence,
            durable_entry,
            durable_position,
            trusted_position,
            cleaned_position,
        } = self;
        [tail_sequence, durable_entry, durable_position, trusted_position, cleaned_position]
    }

    fn from_array(values: [u64; 5]) -> Self {
        let [tail_sequence, durable_entry, durable_position, trusted_position, cleaned_position] =
            values;
        Self { tail_sequence, durable_entry, durable_position, trusted_position, cleaned_position }
    }

    pub fn raise_to(&mut self, other: Self) {
        let (mine, theirs) = (self.to_array(), other.to_array());
        *self = Self::from_array(std::array::from_fn(|index| mine[index].max(theirs[index])));
    }
}

/// One use of a segment by one log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Segment {
    pub log_id: u64,
    pub sequence: u64,
    /// The session that opened it. A crash can make a log use a sequence number twice.
    pub session: u32,
    pub number: u32,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Clone, Copy, Default)]
#[repr(C)]
struct StoredEntry {
    key: U64,
    value: U32,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct StoredSector {
    log_id: U64,
    sequence: U64,
    session: U32,
    /// In the last sector in use of a sealed summary, the next segment's session. Else zero.
    next_session: U32,
    marks: [U64; 5],
    count: U16,
    unused: [u8; 6],
    entries: [StoredEntry; ENTRIES_PER_SECTOR],
}

const _: () = assert!(CHECKSUM_BYTES + size_of::<StoredSector>() == SECTOR);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Summary {
    pub segment: Segment,
    pub entries: Vec<Entry>,
    /// Set once the log has moved on.
    pub next_session: Option<u32>,
}

impl Summary {
    pub fn new(segment: Segment) -> Self {
        Self { segment, entries: Vec::new(), next_session: None }
    }

    /// Some of the summary's pages, and where their two copies go.
    pub fn encode(&self, layout: &Layout, marks: Marks, pages: Range<usize>) -> ([u64; 2], Buffer) {
        let skipped_bytes = (pages.start * BLOCK) as u64;
        let offsets = layout.summary_offsets(self.segment.number).map(|at| at + skipped_bytes);
        let last_in_use = self.entries.len().saturating_sub(1) / ENTRIES_PER_SECTOR;
        let mut buffer = Buffer::new(pages.len() * BLOCK);
        for (nth, sector) in buffer.bytes_mut().chunks_exact_mut(SECTOR).enumerate() {
            let index = pages.start * SECTORS_PER_PAGE + nth;
            let entries = self.entries.chunks(ENTRIES_PER_SECTOR).nth(index).unwrap_or(&[]);
            let stored = StoredSector {
                log_id: self.segment.log_id.into(),
                sequence: self.segment.sequence.into(),
                session: self.segment.session.into(),
                next_session: self
                    .next_session
                    .filter(|_| index == last_in_use)
                    .unwrap_or(0)
                    .into(),
                marks: marks.to_array().map(U64::new),
                count: (entries.len() as u16).into(),
                unused: [0; 6],
                entries: std::array::from_fn(|nth| {
                    entries.get(nth).map(|entry| entry.to_stored()).unwrap_or_default()
                }),
            };
            sector[CHECKSUM_BYTES..].copy_from_slice(stored.as_bytes());
            metadata::seal(sector, layout.cache_id, offsets[0] + (nth * SECTOR) as u64);
        }
        (offsets, buffer)
    }
}

/// One sector of a summary, with `Summary::entries` holding that sector's alone.
pub fn decode_sector(
    copy: &Option<Buffer>,
    layout: &Layout,
    number: u32,
    index: usize,
) -> Found<(Summary, Marks)> {
    let offset_bytes = layout.summary_offsets(number)[0];
    metadata::unseal(copy, index, layout.cache_id, offset_bytes).decode(|body| {
        let stored = StoredSector::ref_from_bytes(body).ok()?;
        let entries = stored.entries.get(..usize::from(stored.count.get()))?;
        let (log_id, sequence) = (stored.log_id.get(), stored.sequence.get());
        let summary = Summary {
            segment: Segment { log_id, sequence, session: stored.session.get(), number },
            entries: entries.iter().map(Entry::from_stored).collect::<Option<Vec<Entry>>>()?,
            next_session: Some(stored.next_session.get()).filter(|&session| session != 0),
        };
        (sequence < MAX_SEQUENCE).then(|| (summary, Marks::from_array(stored.marks.map(U64::get))))
    })
}

/// As much of a summary as survives.
pub struct Loaded {
    pub summary: Summary,
    pub marks: Marks,
    /// Both copies are garbage where the entries end, so there may have been more.
    pub damaged: bool,
    /// The first copy alone was complete.
    pub whole: bool,
}

fn merge(copies: &[Option<Buffer>], layout: &Layout, segment: Segment) -> Loaded {
    let mut summary = Summary::new(segment);
    let (mut marks, mut damaged, mut ended) = (Marks::default(), false, false);
    for index in 0..layout.segment_entries as usize / ENTRIES_PER_SECTOR {
        let found: Vec<Found<(Summary, Marks)>> =
            copies.iter().map(|copy| decode_sector(copy, layout, segment.number, index)).collect();
        damaged |= !ended && found.iter().all(Found::is_garbage);
        let ours = found.into_iter().filter_map(Found::valid).filter(|it| it.0.segment == segment);
        // Entries are only ever added, so the copy with more of them is the newer.
        let newest = ours
            .inspect(|sector| marks.raise_to(sector.1))
            .max_by_key(|(sector, _)| (sector.entries.len(), sector.next_session));
        if !ended {
            let sector = newest.map_or(Summary::new(segment), |sector| sector.0);
            ended = sector.entries.len() < ENTRIES_PER_SECTOR || sector.next_session.is_some();
            summary.entries.extend(sector.entries);
            summary.next_session = sector.next_session;
        }
    }
    let slots = summary.entries.iter().filter(|entry| entry.kind != Kind::Drop).count();
    if slots > layout.segment_slots as usize {
        (summary, damaged) = (Summary::new(segment), true);
    }
    let whole = copies.len() == 1 && summary.next_session.is_some();
    Loaded { summary, marks, damaged, whole }
}

pub async fn load_both(
    device: &dyn Device,
    layout: &Layout,
    segment: Segment,
) -> io::Result<Loaded> {
    let offsets = layout.summary_offsets(segment.number);
    Ok(merge(&metadata::read_both(device, offsets, layout.summary_bytes()).await?, layout, segment))
}

/// Reads the second copy only if the first is not complete.
pub async fn load(device: &dyn Device, layout: &Layout, segment: Segment) -> io::Result<Loaded> {
    let offset = layout.summary_offsets(segment.number)[0];
    let first = [metadata::read(device, offset, layout.summary_bytes()).await.ok()];
    let loaded = merge(&first, layout, segment);
    if loaded.whole { Ok(loaded) } else { load_both(device, layout, segment).await }
}
