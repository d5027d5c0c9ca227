//! Where things are on the cache device.
//!
//! All metadata has two copies, one at each end, so that no single bad region or stray write can
//! take both. The segments between them hold nothing but data. Those that are added as the cache
//! grows follow the second copy, each between the two copies of its summary.

use crate::units::{BLOCK_BYTES, MIB, SECTOR_BYTES, TIB, format_size};

pub const MIN_CACHE_BYTES: u64 = MIB;
/// Slots are numbered in 32 bits.
pub const MAX_CACHE_BYTES: u64 = 16 * TIB;
/// Blocks are numbered in 37 bits.
pub const MAX_DISK_BYTES: u64 = 512 * TIB;
pub const MAX_DISKS: u32 = 256;
/// A log needs a head, an older segment to evict, and two spares.
pub const MIN_LOG_SEGMENTS: u32 = 4;

pub const ENTRIES_PER_SECTOR: usize = 36;
pub const SECTORS_PER_PAGE: usize = (BLOCK_BYTES / SECTOR_BYTES) as usize;
pub const ENTRIES_PER_PAGE: usize = ENTRIES_PER_SECTOR * SECTORS_PER_PAGE;

const MIN_SEGMENT_SLOTS: u64 = 16;
const MAX_SEGMENT_SLOTS: u32 = 1 << 14;
const MAX_SEGMENTS: u32 = 1 << 19;

/// Format 2 adds commit pages and kinds of entry to format 1, and moves nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Format {
    One = 1,
    Two = 2,
}

impl Format {
    pub const NEWEST: Self = Self::Two;
}

/// The cache as it was formatted. `Extent` has its present size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    /// What may be written. A reader takes all that it knows, whatever this says.
    pub format: Format,
    /// Random, and part of every checksum, so that nothing from an earlier format is valid.
    pub cache_id: u64,
    pub size_bytes: u64,
    pub segments: u32,
    /// The blocks that a segment holds. A power of two.
    pub segment_slots: u32,
    /// The room in a segment's summary. It has more than its slots need, for drops.
    pub segment_entries: u32,
    pub records: u32,
}

impl Layout {
    pub fn new(cache_id: u64, size_bytes: u64) -> Result<Self, String> {
        if !(MIN_CACHE_BYTES..=MAX_CACHE_BYTES).contains(&size_bytes) {
            let size = format_size(size_bytes);
            return Err(format!("a cache cannot have {size}; set --cache-size from 1M to 16T"));
        }
        // A hundred segments or more keep the spares cheap. Small ones keep each eviction short.
        let blocks = size_bytes / BLOCK_BYTES;
        let slots = (blocks / 128).min(2048).max(blocks / u64::from(MAX_SEGMENTS / 2));
        Ok(Self::with_most_slots(cache_id, size_bytes, slots))
    }

    /// With segments of as many slots as can be, up to `most_slots`.
    pub fn with_most_slots(cache_id: u64, size_bytes: u64, most_slots: u64) -> Self {
        let slots: u32 = 1 << most_slots.max(MIN_SEGMENT_SLOTS).ilog2();
        let entries = (2 * slots).next_multiple_of(ENTRIES_PER_PAGE as u32);
        Self::with_segments(cache_id, size_bytes, slots, entries)
    }

    pub fn with_segments(cache_id: u64, size_bytes: u64, slots: u32, entries: u32) -> Self {
        let size_bytes = size_bytes / BLOCK_BYTES * BLOCK_BYTES;
        let (segment_slots, segment_entries) = (slots, entries);
        let (format, segments, records) = (Format::NEWEST, 0, 0);
        let mut layout = Self {
            format,
            cache_id,
            size_bytes,
            segments,
            segment_slots,
            segment_entries,
            records,
        };
        let each_bytes = layout.segment_bytes() + 2 * layout.summary_bytes();
        layout.segments = (size_bytes / each_bytes) as u32;
        layout.records = (layout.segments / (MIN_LOG_SEGMENTS + 1)).clamp(1, MAX_DISKS);
        while !layout.fits() {
            layout.segments -= 1;
        }
        layout
    }

    /// Whether a layout that was read from a device is safe to compute with.
    pub fn is_sound(&self) -> bool {
        self.size_bytes <= MAX_CACHE_BYTES
            && self.size_bytes.is_multiple_of(BLOCK_BYTES)
            && self.segment_slots.is_power_of_two()
            && self.segment_slots <= MAX_SEGMENT_SLOTS
            && (self.segment_slots..=4 * MAX_SEGMENT_SLOTS).contains(&self.segment_entries)
            && (self.segment_entries as usize).is_multiple_of(ENTRIES_PER_SECTOR)
            && (MIN_LOG_SEGMENTS..=MAX_SEGMENTS).contains(&self.segments)
            && (1..=MAX_DISKS).contains(&self.records)
            && self.fits()
    }

    fn fits(&self) -> bool {
        self.data_offset() + self.data_bytes() + self.metadata_bytes() <= self.size_bytes
    }

    pub fn segment_bytes(&self) -> u64 {
        u64::from(self.segment_slots) * BLOCK_BYTES
    }

    pub fn data_bytes(&self) -> u64 {
        u64::from(self.segments) * self.segment_bytes()
    }

    pub fn summary_bytes(&self) -> u64 {
        u64::from(self.segment_entries).div_ceil(ENTRIES_PER_PAGE as u64) * BLOCK_BYTES
    }

    /// One copy of the superblock, the records and the summaries.
    pub fn metadata_bytes(&self) -> u64 {
        u64::from(1 + self.records) * BLOCK_BYTES + u64::from(self.segments) * self.summary_bytes()
    }

    fn data_offset(&self) -> u64 {
        self.metadata_bytes().next_multiple_of(self.segment_bytes().min(MIB))
    }

    /// An added segment with its summaries.
    pub fn added_segment_bytes(&self) -> u64 {
        self.segment_bytes() + 2 * self.summary_bytes()
    }

    /// The most segments that can be added, since their slots need numbers too.
    pub fn most_added(&self) -> u32 {
        MAX_SEGMENTS.min(u32::MAX / self.segment_slots).saturating_sub(self.segments)
    }

    /// Where an added segment's first summary lies. `None` for one that the format made.
    fn added_offset(&self, segment: u32) -> Option<u64> {
        let nth = segment.checked_sub(self.segments)?;
        Some(self.size_bytes + u64::from(nth) * self.added_segment_bytes())
    }

    /// The segment whose data, or either copy of whose summary, has this byte.
    pub fn segment_at(&self, offset_bytes: u64) -> u32 {
        if let Some(bytes) = offset_bytes.checked_sub(self.size_bytes) {
            return self.segments + (bytes / self.added_segment_bytes()) as u32;
        }
        let in_data = offset_bytes.checked_sub(self.data_offset());
        let number = match in_data.filter(|&bytes| bytes < self.data_bytes()) {
            Some(bytes) => bytes / self.segment_bytes(),
            None => {
                let in_first_copy = offset_bytes.min(self.size_bytes - 1 - offset_bytes);
                in_first_copy.saturating_sub(self.summary_offsets(0)[0]) / self.summary_bytes()
            }
        };
        number as u32
    }

    pub fn segment_offset(&self, segment: u32) -> u64 {
        match self.added_offset(segment) {
            Some(offset_bytes) => offset_bytes + self.summary_bytes(),
            None => self.data_offset() + u64::from(segment) * self.segment_bytes(),
        }
    }

    pub fn slot_offset(&self, slot: u32) -> u64 {
        let (segment, within) = (slot / self.segment_slots, slot % self.segment_slots);
        self.segment_offset(segment) + u64::from(within) * BLOCK_BYTES
    }

    /// Whether one transfer can go from a slot on to `next_slot`.
    pub fn are_neighbours(&self, slot: u32, next_slot: u32) -> bool {
        slot + 1 == next_slot
            && (next_slot & (self.segment_slots - 1) != 0
                || next_slot / self.segment_slots < self.segments)
    }

    /// Both copies of an item, given where the first lies. The second counts back from the end.
    fn both_copies(&self, offset_bytes: u64, length_bytes: u64) -> [u64; 2] {
        [offset_bytes, self.size_bytes - offset_bytes - length_bytes]
    }

    pub fn record_offsets(&self, record: u32) -> [u64; 2] {
        self.both_copies(u64::from(1 + record) * BLOCK_BYTES, BLOCK_BYTES)
    }

    pub fn summary_offsets(&self, segment: u32) -> [u64; 2] {
        if let Some(first) = self.added_offset(segment) {
            return [first, first + self.summary_bytes() + self.segment_bytes()];
        }
        let first = u64::from(1 + self.records) * BLOCK_BYTES;
        self.both_copies(first + u64::from(segment) * self.summary_bytes(), self.summary_bytes())
    }

    /// The position in its log of a segment's first slot.
    pub fn slot_position(&self, sequence: u64) -> u64 {
        sequence * u64::from(self.segment_slots)
    }

    /// Saturates, since a forged tail mark may be any number.
    pub fn entry_position(&self, sequence: u64) -> u64 {
        sequence.saturating_mul(self.segment_entries.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::units::GIB;

    #[test]
    fn every_size_gives_a_sound_layout_that_is_mostly_data() {
        for size in [MIB, 16 * MIB, 112 * MIB + 512, GIB, 16 * GIB, 3 * TIB, 16 * TIB] {
            let layout = Layout::new(1, size).unwrap();
            assert!(layout.is_sound(), "{layout:?}");
            let share = layout.data_bytes() as f64 / size as f64;
            assert!(share > if size > 100 * MIB { 0.97 } else { 0.8 }, "{size}: {share}");
            let last_slot = layout.segments * layout.segment_slots - 1;
            let [first_copy, second_copy] = layout.summary_offsets(layout.segments - 1);
            assert!(first_copy + layout.summary_bytes() <= layout.slot_offset(0));
            assert!(layout.slot_offset(last_slot) + BLOCK_BYTES <= second_copy);
        }
        assert!(Layout::new(1, MIB - 1).is_err() && Layout::new(1, 17 * TIB).is_err());
    }
}
