//! Finds every disk's record and segments on a cache device.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use futures_util::{StreamExt, TryStreamExt, stream};

use super::extent::Extent;
use super::layout::Layout;
use super::levelling::Item;
use super::metadata;
use super::metadata::Found;
use super::record::Record;
use super::summary;
use super::summary::{Marks, Segment, Summary};
use super::trail;
use crate::device::Device;
use crate::device::buffer::{BLOCK, Buffer};
use crate::units::BLOCK_BYTES;

const READS_IN_FLIGHT: usize = 32;
const TRAILS_IN_FLIGHT: usize = 8;

/// One of the cache's records, with the log that it names.
#[derive(Clone, Debug, Default)]
pub struct CatalogEntry {
    pub number: u32,
    pub record: Record,
    pub marks: Marks,
    /// From the tail on, in order. Those that the log does not reach are remains of a crash.
    pub segments: Vec<Segment>,
}

impl CatalogEntry {
    pub fn segment_numbers(&self) -> Vec<u32> {
        let mut numbers: Vec<u32> = self.segments.iter().map(|segment| segment.number).collect();
        numbers.sort_unstable();
        numbers.dedup();
        numbers
    }
}

pub struct Catalog {
    pub layout: Layout,
    pub extent: Extent,
    pub entries: Vec<CatalogEntry>,
    /// Records that are garbage in both copies.
    pub unreadable_records: u32,
    /// Segments whose first sector is garbage in both copies.
    pub unreadable_segments: Vec<u32>,
    /// Those that no log has used since the format.
    pub blank_segments: Vec<u32>,
    /// Free ones that have not been read. They may still claim to be a log's, after a crash.
    pub unchecked_segments: Vec<u32>,
    /// Those whose first sector is not the same in all copies.
    uneven_segments: Vec<u32>,
}

/// What the first sectors of some summaries say.
#[derive(Default)]
struct Scan {
    claims: Vec<Segment>,
    unreadable: Vec<u32>,
    blank: Vec<u32>,
    uneven: Vec<u32>,
    unchecked: Vec<u32>,
}

/// What each copy of a summary's first sector holds.
pub async fn read_start(
    device: &dyn Device,
    layout: &Layout,
    number: u32,
) -> io::Result<Vec<Found<(Summary, Marks)>>> {
    let copies = metadata::read_both(device, layout.summary_offsets(number), BLOCK_BYTES).await?;
    Ok(copies.iter().map(|copy| summary::decode_sector(copy, layout, number, 0)).collect())
}

impl Scan {
    async fn of(
        device: &dyn Device,
        layout: &Layout,
        numbers: impl Iterator<Item = u32>,
    ) -> io::Result<Self> {
        let mut scan = Self::default();
        let read = |number: u32| async move { (number, read_start(device, layout, number).await) };
        let mut starts = stream::iter(numbers).map(read).buffered(READS_IN_FLIGHT);
        while let Some((number, found)) = starts.next().await {
            let found = found?;
            if found.iter().any(|it| *it != found[0]) {
                scan.uneven.push(number);
            }
            if found.iter().all(Found::is_garbage) {
                scan.unreadable.push(number);
            } else if found.iter().all(|it| matches!(it, Found::Blank)) {
                scan.blank.push(number);
            }
            scan.claims.extend(found.into_iter().filter_map(Found::valid).map(|it| it.0.segment));
        }
        Ok(scan)
    }

    /// Takes the logs' segments from their trails, and reads only their newest and `most` free ones.
    async fn by_trails(
        device: &dyn Device,
        (layout, extent): (&Layout, &Extent),
        records: &[Option<Record>],
        most: u32,
    ) -> Option<Self> {
        let used = records.iter().flatten().filter(|record| !record.is_free());
        let follow = |record| trail::follow(device, layout, extent, record);
        let trails: Vec<Option<Vec<Segment>>> =
            stream::iter(used).map(follow).buffered(TRAILS_IN_FLIGHT).collect().await;
        let trails: Vec<Vec<Segment>> = trails.into_iter().collect::<Option<_>>()?;
        let mut listed: Vec<u32> = trails.iter().flatten().map(|it| it.number).collect();
        listed.sort_unstable();
        listed.is_sorted_by(|one, next| one < next).then_some(())?;
        let mut free = extent.numbers(layout).filter(|it| listed.binary_search(it).is_err());
        let newest = trails.iter().flat_map(|trail| trail.iter().take(3)).map(|it| it.number);
        let numbers = newest.chain(free.by_ref().take(most as usize));
        let mut scan =
            Self::of(device, layout, numbers).await.ok().filter(|it| it.unreadable.is_empty())?;
        scan.claims.extend(trails.iter().flatten());
        Some(Self { unchecked: free.collect(), ..scan })
    }
}

impl Catalog {
    /// Writes nothing. With more than `scanned_segments`, it follows the logs' trails if it can.
    pub async fn read(
        device: &dyn Device,
        layout: Layout,
        extent: Extent,
        scanned_segments: u32,
    ) -> io::Result<Self> {
        // A killed daemon leaves writes in the device's cache. Nothing may rest on them until then.
        device.flush().await?;
        let read_record = |number: u32| Record::read(device, &layout, number);
        let records = stream::iter(0..layout.records).map(read_record).buffered(READS_IN_FLIGHT);
        let records: Vec<Option<Record>> = records.try_collect().await?;
        let by_trails = match extent.segments() > scanned_segments {
            true => Scan::by_trails(device, (&layout, &extent), &records, scanned_segments).await,
            false => None,
        };
        let Scan { mut claims, unreadable, blank, uneven, unchecked } = match by_trails {
            Some(scan) => scan,
            None => Scan::of(device, &layout, extent.numbers(&layout)).await?,
        };
        claims.sort_unstable();
        claims.dedup();

        let unreadable_records = records.iter().filter(|it| it.is_none()).count() as u32;
        let mut entries: Vec<CatalogEntry> = Vec::new();
        for (number, record) in (0..).zip(records) {
            let mut entry = CatalogEntry {
                number,
                record: record.unwrap_or_default(),
                ..CatalogEntry::default()
            };
            if !entry.record.is_free() {
                entry.record.damaged |= !unreadable.is_empty() && entry.record.closed.is_none();
                find_segments(device, &layout, &mut entry, &claims).await?;
            }
            entries.push(entry);
        }
        let mut catalog = Self {
            layout,
            extent,
            entries,
            unreadable_records,
            unreadable_segments: unreadable,
            blank_segments: blank,
            unchecked_segments: unchecked,
            uneven_segments: uneven,
        };
        catalog.resolve_double_claims();
        Ok(catalog)
    }

    /// A segment can have a live claim of two logs only if one of them has lost its newest marks.
    fn resolve_double_claims(&mut self) {
        let mut owners: BTreeMap<u32, usize> = BTreeMap::new();
        for index in 0..self.entries.len() {
            for number in self.entries[index].segment_numbers() {
                let owner = *owners.entry(number).or_insert(index);
                if owner != index {
                    self.entries[owner].record.damaged = true;
                    self.entries[index].record.damaged = true;
                    self.entries[index].segments.retain(|segment| segment.number != number);
                }
            }
        }
    }

    /// Puts the damage that was found on record, before any reuse of a segment can hide it.
    pub async fn record_damage(&mut self, device: &dyn Device) -> io::Result<()> {
        for entry in self.entries.iter_mut().filter(|entry| entry.record.damaged) {
            entry.record.write(device, &self.layout, entry.number).await?;
        }
        for number in std::mem::take(&mut self.unreadable_segments) {
            let offsets = self.layout.summary_offsets(number);
            metadata::write_both(device, offsets, Buffer::zeroed(BLOCK)).await?;
        }
        Ok(())
    }

    pub fn live_segments(&self) -> BTreeSet<Segment> {
        self.entries.iter().flat_map(|entry| &entry.segments).copied().collect()
    }

    pub fn free_segments(&self) -> Vec<u32> {
        let used: BTreeSet<u32> = self.live_segments().iter().map(|it| it.number).collect();
        self.extent.numbers(&self.layout).filter(|number| !used.contains(number)).collect()
    }

    /// What a crash may have left unequal on the members of a mirror.
    pub fn unsettled_items(&self) -> Vec<Item> {
        let mut segments: BTreeSet<u32> = self.uneven_segments.iter().copied().collect();
        for CatalogEntry { segments: own, marks, .. } in &self.entries {
            // A commit that seals a segment can carry the marks to it and to the next.
            let is_recent =
                |it: &&Segment| self.layout.entry_position(it.sequence + 2) >= marks.durable_entry;
            segments.extend(own.iter().filter(is_recent).map(|it| it.number));
        }
        (0..self.layout.records)
            .map(Item::Record)
            .chain(segments.into_iter().map(Item::Summary))
            .collect()
    }
}

/// A log's claims, in order, without those that a recovery has left behind unseen. Their marks were
/// true when they were written, and may be so no longer.
fn own_claims(record: &Record, claims: &[Segment]) -> Vec<Segment> {
    let ours: Vec<Segment> =
        claims.iter().filter(|it| it.log_id == record.log_id).copied().collect();
    let (mut kept, mut latest_session): (Vec<Segment>, u32) = (Vec::new(), 0);
    for rivals in ours.chunk_by(|one, next| one.sequence == next.sequence) {
        latest_session = rivals.iter().map(|it| it.session).fold(latest_session, u32::max);
        let is_beyond = record.resumed_sequence.is_some_and(|head| rivals[0].sequence > head);
        let least_session = latest_session.max(if is_beyond { record.session } else { 0 });
        kept.extend(rivals.iter().filter(|it| it.session >= least_session));
    }
    kept
}

async fn find_segments(
    device: &dyn Device,
    layout: &Layout,
    entry: &mut CatalogEntry,
    claims: &[Segment],
) -> io::Result<()> {
    let ours = own_claims(&entry.record, claims);
    // The newest marks are in the newest segment that the log reaches. That is no older than the
    // one that the durable mark points into.
    for &claim in ours.iter().rev() {
        if layout.entry_position(claim.sequence + 1) < entry.marks.durable_entry {
            break;
        }
        entry.marks.raise_to(summary::load_both(device, layout, claim).await?.marks);
    }
    let tail_sequence = entry.marks.tail_sequence;
    entry.segments = ours.into_iter().filter(|claim| claim.sequence >= tail_sequence).collect();
    Ok(())
}
