//! A segment's summary: the part of a disk's log that says what the segment holds.

use std::io;
use std::ops::Range;

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::entry::{Entry, StoredEntry};
use super::layout::{ENTRIES_PER_SECTOR, Layout};
use super::metadata;
use super::metadata::{CHECKSUM_BYTES, Found, SECTOR};
use crate::device::Device;
use crate::device::buffer::Buffer;
use crate::units::BLOCK_BYTES;

/// Far beyond any real log, and low enough that positions cannot overflow.
const MAX_SEQUENCE: u64 = 1 << 44;

/// Facts about a log's past. Each only grows and was true before it was written, so recovery may
/// take the highest value from any sector, even one that the rest of the log never reached.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Marks {
    /// Segments before this one are evicted.
    pub tail_sequence: u64,
    /// Entries before this are on stable storage.
    pub durable_entry: u64,
    /// So is the data before this.
    pub durable_position: u64,
    /// Clean data before this is on the disk's stable storage too, and the disk's copy is never
    /// overwritten until a drop is written.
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
    /// In a commit page, the session that wrote it. Beside a `next_session`, one more than the next
    /// segment's number, or zero if that is not told.
    writer_session_or_next_number: U32,
    /// In a commit page, the sector's index in the summary. Else zero.
    index: U16,
    entries: [StoredEntry; ENTRIES_PER_SECTOR],
}

const _: () = assert!(CHECKSUM_BYTES + size_of::<StoredSector>() == SECTOR);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Summary {
    pub segment: Segment,
    pub entries: Vec<Entry>,
    /// Set once the log has moved on.
    pub next_session: Option<u32>,
    /// Likewise, in a log that keeps a trail.
    pub next_number: Option<u32>,
}

impl Summary {
    pub fn new(segment: Segment) -> Self {
        Self { segment, entries: Vec::new(), next_session: None, next_number: None }
    }

    /// The slots that its entries have taken.
    pub fn slots(&self) -> u32 {
        self.entries.iter().filter(|entry| entry.kind.takes_slot()).count() as u32
    }

    /// The index of the last sector in use.
    pub fn last_sector(&self) -> usize {
        self.entries.len().saturating_sub(1) / ENTRIES_PER_SECTOR
    }

    /// All of a sector but its checksum. Only a commit page has a `writer_session`.
    pub(super) fn encode_sector(
        &self,
        index: usize,
        marks: Marks,
        writer_session: Option<u32>,
        sector: &mut [u8],
    ) {
        let entries = self.entries.chunks(ENTRIES_PER_SECTOR).nth(index).unwrap_or(&[]);
        let next_session = self.next_session.filter(|_| index == self.last_sector());
        let next_number = next_session.and(self.next_number).map(|number| number + 1);
        let stored = StoredSector {
            log_id: self.segment.log_id.into(),
            sequence: self.segment.sequence.into(),
            session: self.segment.session.into(),
            next_session: next_session.unwrap_or(0).into(),
            marks: marks.to_array().map(U64::new),
            count: (entries.len() as u16).into(),
            writer_session_or_next_number: writer_session.or(next_number).unwrap_or(0).into(),
            index: writer_session.map_or(0, |_| index as u16).into(),
            entries: std::array::from_fn(|nth| {
                entries.get(nth).map(|entry| entry.to_stored()).unwrap_or_default()
            }),
        };
        sector[CHECKSUM_BYTES..].copy_from_slice(stored.as_bytes());
    }

    /// Some of the summary's sectors, and where their two copies go.
    pub fn encode(
        &self,
        layout: &Layout,
        marks: Marks,
        sectors: Range<usize>,
    ) -> ([u64; 2], Buffer) {
        let skipped_bytes = (sectors.start * SECTOR) as u64;
        let offsets = layout.summary_offsets(self.segment.number).map(|at| at + skipped_bytes);
        let mut buffer = Buffer::new(sectors.len() * SECTOR);
        for (nth, sector) in buffer.bytes_mut().chunks_exact_mut(SECTOR).enumerate() {
            self.encode_sector(sectors.start + nth, marks, None, sector);
            metadata::seal(sector, layout.cache_id, offsets[0] + (nth * SECTOR) as u64);
        }
        (offsets, buffer)
    }
}

/// One sector of a summary or of a commit page.
pub(super) struct Sector {
    /// With that sector's entries alone.
    pub summary: Summary,
    pub marks: Marks,
    pub writer_session: u32,
    pub index: usize,
}

impl Sector {
    /// `number` is the segment's.
    pub fn decode(body: &[u8], number: u32) -> Option<Self> {
        let stored = StoredSector::ref_from_bytes(body).ok()?;
        let entries = stored.entries.get(..usize::from(stored.count.get()))?;
        let (log_id, sequence) = (stored.log_id.get(), stored.sequence.get());
        let summary = Summary {
            segment: Segment { log_id, sequence, session: stored.session.get(), number },
            entries: entries.iter().map(Entry::from_stored).collect::<Option<Vec<Entry>>>()?,
            next_session: Some(stored.next_session.get()).filter(|&session| session != 0),
            next_number: None,
        };
        let marks = Marks::from_array(stored.marks.map(U64::get));
        let (writer_session, index) =
            (stored.writer_session_or_next_number.get(), stored.index.get().into());
        let next_number = summary.next_session.and(writer_session.checked_sub(1));
        let summary = Summary { next_number, ..summary };
        (sequence < MAX_SEQUENCE).then_some(Self { summary, marks, writer_session, index })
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
    metadata::unseal(copy, index, layout.cache_id, offset_bytes)
        .decode(|body| Sector::decode(body, number).map(|it| (it.summary, it.marks)))
}

/// As much of a summary as survives.
pub struct Loaded {
    pub summary: Summary,
    pub marks: Marks,
    /// Both copies are garbage where the entries end, so there may have been more.
    pub damaged: bool,
    /// Some copy is garbage there or before.
    pub has_garbage: bool,
    /// The first copy alone was complete.
    pub whole: bool,
}

fn merge(copies: &[Option<Buffer>], layout: &Layout, segment: Segment) -> Loaded {
    let mut summary = Summary::new(segment);
    let (mut marks, mut damaged, mut ended) = (Marks::default(), false, false);
    let mut has_garbage = false;
    let sectors = copies.iter().flatten().map(|copy| copy.length_bytes() / SECTOR);
    for index in 0..sectors.fold(layout.segment_entries as usize / ENTRIES_PER_SECTOR, usize::min) {
        let found: Vec<Found<(Summary, Marks)>> =
            copies.iter().map(|copy| decode_sector(copy, layout, segment.number, index)).collect();
        damaged |= !ended && found.iter().all(Found::is_garbage);
        has_garbage |= !ended && found.iter().any(Found::is_garbage);
        let ours = found.into_iter().filter_map(Found::valid).filter(|it| it.0.segment == segment);
        // Entries are only ever added, so the copy with more of them is the newer.
        let newest = ours
            .inspect(|sector| marks.raise_to(sector.1))
            .max_by_key(|(sector, _)| (sector.entries.len(), sector.next_session));
        if !ended {
            let sector = newest.map_or(Summary::new(segment), |sector| sector.0);
            ended = sector.entries.len() < ENTRIES_PER_SECTOR || sector.next_session.is_some();
            summary.entries.extend(sector.entries);
            (summary.next_session, summary.next_number) = (sector.next_session, sector.next_number);
        }
    }
    let slots = summary.slots();
    if slots > layout.segment_slots {
        (summary, damaged) = (Summary::new(segment), true);
    }
    let whole = copies.len() == 1 && summary.next_session.is_some();
    Loaded { summary, marks, damaged, has_garbage, whole }
}

pub async fn load_both(
    device: &dyn Device,
    layout: &Layout,
    segment: Segment,
) -> io::Result<Loaded> {
    let offsets = layout.summary_offsets(segment.number);
    Ok(merge(&metadata::read_both(device, offsets, layout.summary_bytes()).await?, layout, segment))
}

/// The entries in the first page.
pub async fn load_start(
    device: &dyn Device,
    layout: &Layout,
    segment: Segment,
) -> io::Result<Summary> {
    let offsets = layout.summary_offsets(segment.number);
    Ok(merge(&metadata::read_both(device, offsets, BLOCK_BYTES).await?, layout, segment).summary)
}

/// Reads the second copy only if the first is not complete.
pub async fn load(device: &dyn Device, layout: &Layout, segment: Segment) -> io::Result<Loaded> {
    let offset = layout.summary_offsets(segment.number)[0];
    let first = [metadata::read(device, offset, layout.summary_bytes()).await.ok()];
    let loaded = merge(&first, layout, segment);
    if loaded.whole { Ok(loaded) } else { load_both(device, layout, segment).await }
}
