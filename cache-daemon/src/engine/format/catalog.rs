//! Finds every disk's record and segments on a cache device.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use futures_util::{StreamExt, stream};

use super::extent::Extent;
use super::layout::Layout;
use super::levelling::Item;
use super::metadata;
use super::metadata::Found;
use super::record::Record;
use super::summary;
use super::summary::{Marks, Segment, Summary};
use crate::device::Device;
use crate::device::buffer::{BLOCK, Buffer};
use crate::units::BLOCK_BYTES;

const READS_IN_FLIGHT: usize = 32;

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
    /// Those whose first sector is not the same in all copies.
    uneven_segments: Vec<u32>,
}

impl Catalog {
    /// Writes nothing.
    pub async fn read(device: &dyn Device, layout: Layout, extent: Extent) -> io::Result<Self> {
        // A killed daemon leaves writes in the device's cache. Nothing may rest on them until then.
        device.flush().await?;
        let mut claims: Vec<Segment> = Vec::new();
        let [mut unreadable_segments, mut blank_segments, mut uneven_segments]: [Vec<u32>; 3] =
            Default::default();
        let read_start = |number: u32| async move {
            (number, metadata::read_both(device, layout.summary_offsets(number), BLOCK_BYTES).await)
        };
        let mut starts =
            stream::iter(extent.numbers(&layout)).map(read_start).buffered(READS_IN_FLIGHT);
        while let Some((number, copies)) = starts.next().await {
            let decode = |copy: &Option<Buffer>| summary::decode_sector(copy, &layout, number, 0);
            let found: Vec<Found<(Summary, Marks)>> = copies?.iter().map(decode).collect();
            if found.iter().any(|it| *it != found[0]) {
                uneven_segments.push(number);
            }
            if found.iter().all(Found::is_garbage) {
                unreadable_segments.push(number);
            } else if found.iter().all(|it| matches!(it, Found::Blank)) {
                blank_segments.push(number);
            }
            claims.extend(found.into_iter().filter_map(Found::valid).map(|it| it.0.segment));
        }
        claims.sort_unstable();
        claims.dedup();

        let mut entries: Vec<CatalogEntry> = Vec::new();
        let mut unreadable_records: u32 = 0;
        for number in 0..layout.records {
            let record = Record::read(device, &layout, number).await?;
            unreadable_records += u32::from(record.is_none());
            let mut entry = CatalogEntry {
                number,
                record: record.unwrap_or_default(),
                ..CatalogEntry::default()
            };
            if !entry.record.is_free() {
                entry.record.damaged |=
                    !unreadable_segments.is_empty() && entry.record.closed.is_none();
                find_segments(device, &layout, &mut entry, &claims).await?;
            }
            entries.push(entry);
        }
        let mut catalog = Self {
            layout,
            extent,
            entries,
            unreadable_records,
            unreadable_segments,
            blank_segments,
            uneven_segments,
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

async fn find_segments(
    device: &dyn Device,
    layout: &Layout,
    entry: &mut CatalogEntry,
    claims: &[Segment],
) -> io::Result<()> {
    let ours = claims.iter().filter(|claim| claim.log_id == entry.record.log_id);
    // The newest marks are in the newest segment that the log reaches. That is no older than the
    // one that the durable mark points into.
    for &claim in ours.clone().rev() {
        if layout.entry_position(claim.sequence + 1) < entry.marks.durable_entry {
            break;
        }
        entry.marks.raise_to(summary::load_both(device, layout, claim).await?.marks);
    }
    let tail_sequence = entry.marks.tail_sequence;
    entry.segments = ours.filter(|claim| claim.sequence >= tail_sequence).copied().collect();
    Ok(())
}
