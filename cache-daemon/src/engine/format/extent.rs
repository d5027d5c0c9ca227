//! Which of a layout's segments the cache has at its present size, and where that puts them.
//!
//! A layout never changes, so the offsets that checksums are bound to do not either. A cache that
//! has shrunk leaves a gap out of the layout, and all that follows lies that much earlier.

use std::io;
use std::ops::{Deref, Range};
use std::rc::Rc;

use super::layout::{Layout, MAX_CACHE_BYTES, MIN_CACHE_BYTES, MIN_LOG_SEGMENTS};
use crate::device::buffer::Buffer;
use crate::device::{Device, Io, Zeroing};
use crate::units::BLOCK_BYTES;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub size_bytes: u64,
    /// The first ones of those that the format made.
    pub kept_segments: u32,
    pub added_segments: u32,
}

impl Extent {
    pub fn as_formatted(layout: &Layout) -> Self {
        Self { size_bytes: layout.size_bytes, kept_segments: layout.segments, added_segments: 0 }
    }

    pub fn segments(&self) -> u32 {
        self.kept_segments + self.added_segments
    }

    pub fn data_bytes(&self, layout: &Layout) -> u64 {
        u64::from(self.segments()) * layout.segment_bytes()
    }

    pub fn numbers(&self, layout: &Layout) -> impl Iterator<Item = u32> + use<> {
        (0..self.kept_segments).chain(layout.segments..layout.segments + self.added_segments)
    }

    pub fn has(&self, layout: &Layout, segment: u32) -> bool {
        segment < self.kept_segments
            || (layout.segments..layout.segments + self.added_segments).contains(&segment)
    }

    /// The data of the segments that are not kept, and the second copies of their summaries.
    fn gap(layout: &Layout, kept_segments: u32) -> Range<u64> {
        let start = layout.segment_offset(kept_segments - 1) + layout.segment_bytes();
        match kept_segments == layout.segments {
            true => start..start,
            false => start..layout.summary_offsets(kept_segments - 1)[1],
        }
    }

    /// Where the second copy of the metadata ends on the device.
    fn kept_end_bytes(layout: &Layout, kept_segments: u32) -> u64 {
        let gap = Self::gap(layout, kept_segments);
        layout.size_bytes - (gap.end - gap.start)
    }

    /// With as many added segments as leave the last page to the superblock.
    fn filling(layout: &Layout, kept_segments: u32, size_bytes: u64) -> Option<Self> {
        let room_bytes = size_bytes.checked_sub(Self::kept_end_bytes(layout, kept_segments))?;
        let added = room_bytes.saturating_sub(BLOCK_BYTES) / layout.added_segment_bytes();
        let added_segments = added.try_into().ok().filter(|&it| it <= layout.most_added())?;
        Some(Self { size_bytes, kept_segments, added_segments })
    }

    /// Whether an extent that was read from a device is safe to compute with.
    pub fn is_sound(&self, layout: &Layout) -> bool {
        (MIN_LOG_SEGMENTS..=layout.segments).contains(&self.kept_segments)
            && self.size_bytes <= MAX_CACHE_BYTES
            && self.size_bytes.is_multiple_of(BLOCK_BYTES)
            && Self::filling(layout, self.kept_segments, self.size_bytes) == Some(*self)
    }

    /// The extents that lead to another size, each of which only adds segments or only cuts some.
    /// `None` if the layout does not suit that size.
    pub fn steps_to(&self, layout: &Layout, size_bytes: u64) -> Option<Vec<Self>> {
        let size_bytes = size_bytes / BLOCK_BYTES * BLOCK_BYTES;
        let mut steps: Vec<Self> = Vec::new();
        let mut kept = self.kept_segments;
        if size_bytes < Self::kept_end_bytes(layout, kept) {
            // Until the change is on record, the second copy is needed in both of its places.
            let limit_bytes = size_bytes.min(Self::gap(layout, kept).start);
            let fits = |&kept: &u32| Self::kept_end_bytes(layout, kept) <= limit_bytes;
            kept = (MIN_LOG_SEGMENTS..kept).rev().find(fits)?;
            steps.push(Self::filling(layout, kept, Self::kept_end_bytes(layout, kept))?);
        }
        let last = Self::filling(layout, kept, size_bytes).filter(|it| it.is_sound(layout))?;
        steps.extend(Some(last).filter(|it| it != steps.last().unwrap_or(self)));
        // The first copy of the metadata keeps its room, which a far smaller cache cannot spare.
        let is_wasteful = size_bytes >= MIN_CACHE_BYTES && last.data_bytes(layout) < size_bytes / 2;
        (!is_wasteful).then_some(steps)
    }

    pub fn superblock_offsets(&self) -> [u64; 2] {
        [0, self.size_bytes - BLOCK_BYTES]
    }

    pub fn map(&self, layout: &Layout) -> Map {
        let added_bytes = u64::from(self.added_segments) * layout.added_segment_bytes();
        let Range { start, end } = Self::gap(layout, self.kept_segments);
        Map { gap_start: start, gap_end: end, end: layout.size_bytes + added_bytes }
    }
}

/// Turns a layout's offsets into a device's. All are in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Map {
    gap_start: u64,
    gap_end: u64,
    end: u64,
}

impl Map {
    /// `None` for bytes that the cache does not have at this size.
    pub fn place(&self, bytes: &Range<u64>) -> Option<u64> {
        match bytes.start >= self.gap_end {
            true => (bytes.end <= self.end).then(|| bytes.start - (self.gap_end - self.gap_start)),
            false => (bytes.end <= self.gap_start).then_some(bytes.start),
        }
    }

    /// Every offset below this has a place.
    pub fn unbroken_bytes(&self) -> u64 {
        self.gap_start
    }
}

/// For the read of a block whose segment has been cut off meanwhile.
pub fn cut_off<T: 'static>() -> Io<T> {
    Box::pin(std::future::ready(Err(io::Error::other("that part of the cache has been cut off"))))
}

/// One device, by a layout's offsets.
pub struct Mapped<D> {
    pub device: D,
    pub map: Map,
}

impl<'a, D: Deref<Target = dyn Device + 'a>> Device for Mapped<D> {
    fn size_bytes(&self) -> u64 {
        self.map.unbroken_bytes()
    }

    fn sector_bytes(&self) -> u64 {
        self.device.sector_bytes()
    }

    fn read(&self, offset_bytes: u64, into: Buffer) -> Io<Buffer> {
        let place = self.map.place(&(offset_bytes..offset_bytes + into.length_bytes() as u64));
        place.map_or_else(cut_off, |place| self.device.read(place, into))
    }

    fn write(&self, offset_bytes: u64, data: Rc<Buffer>, part: Range<usize>) -> Io<()> {
        let place = self.map.place(&(offset_bytes..offset_bytes + part.len() as u64));
        place.map_or_else(cut_off, |place| self.device.write(place, data, part))
    }

    fn zero(&self, bytes: Range<u64>, how: Zeroing) -> Io<()> {
        let zero = |place: u64| self.device.zero(place..place + (bytes.end - bytes.start), how);
        self.map.place(&bytes).map_or_else(cut_off, zero)
    }

    fn flush(&self) -> Io<()> {
        self.device.flush()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::units::{GIB, MIB, TIB};

    fn items(layout: &Layout, extent: &Extent) -> Vec<Range<u64>> {
        let records = (0..layout.records).flat_map(|it| layout.record_offsets(it));
        let mut items: Vec<_> = records.map(|it| it..it + BLOCK_BYTES).collect();
        for number in extent.numbers(layout) {
            let (data, summaries) = (layout.segment_offset(number), layout.summary_offsets(number));
            items.push(data..data + layout.segment_bytes());
            items.extend(summaries.map(|it| it..it + layout.summary_bytes()));
            assert!(items.iter().rev().take(3).all(|it| layout.segment_at(it.end - 1) == number));
        }
        items
    }

    #[test]
    fn nothing_overlaps_at_any_size_nor_while_the_second_copy_moves() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..30 {
            let layout = Layout::new(1, random.u64(4 * MIB..200 * MIB)).unwrap();
            let mut extent = Extent::as_formatted(&layout);
            for _ in 0..10 {
                let size_bytes = random.u64(extent.size_bytes * 3 / 4..extent.size_bytes * 4 / 3);
                for next in extent.steps_to(&layout, size_bytes).unwrap_or_default() {
                    assert!(next.is_sound(&layout));
                    let mut places = Vec::new();
                    for (item, it) in
                        items(&layout, &next).iter().flat_map(|it| [(it, next), (it, extent)])
                    {
                        let place = it.map(&layout).place(item);
                        assert!(place.is_some() || it == extent);
                        places.extend(place.map(|at| (at, at + item.end - item.start, item.start)));
                    }
                    places.extend(next.superblock_offsets().map(|at| (at, at + BLOCK_BYTES, 0)));
                    places.sort_unstable();
                    places.dedup();
                    assert!(
                        places.is_sorted_by(|one, next| one.1 <= next.0),
                        "{extent:?} {next:?}"
                    );
                    assert!(places.last().unwrap().1 <= next.size_bytes.max(extent.size_bytes));
                    extent = next;
                }
            }
        }
    }

    #[test]
    fn real_sizes_are_mostly_data_and_absurd_ones_are_refused() {
        let steps = |from: u64, to: u64| {
            let layout = Layout::new(1, from).unwrap();
            let last = *Extent::as_formatted(&layout).steps_to(&layout, to)?.last()?;
            Some(last.data_bytes(&layout) as f64 / to as f64)
        };
        for (from, to) in [(GIB, 3 * TIB), (TIB, TIB / 2), (TIB, TIB - GIB), (64 * MIB, 4 * GIB)] {
            assert!(steps(from, to).unwrap() > 0.96, "{from} to {to}");
        }
        for (from, to) in [(TIB, 10 * GIB), (MIB, TIB), (GIB, 16 * MIB), (8 * TIB, 17 * TIB)] {
            assert_eq!(steps(from, to), None, "{from} to {to}");
        }
    }
}
