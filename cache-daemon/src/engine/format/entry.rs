//! One event in a disk's log.

use std::ops::Range;

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use crate::device::Zeroing;
use crate::engine::sectors::Sectors;

pub const BLOCK_BITS: u32 = 37;
/// The most blocks that one entry names.
pub const MAX_RANGE_BLOCKS: u64 = 1 << 15;
const ZEROINGS: [Zeroing; 3] = [Zeroing::Discard, Zeroing::MayFree, Zeroing::KeepAllocated];

/// Format 1 has the first five.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Clean = 1,
    Dirty = 2,
    /// Dirty data that could not be read back. The block fails until it is overwritten.
    Lost = 3,
    /// An entry that recovery rejected. It drops a clean copy and leaves a dirty one.
    Void = 4,
    /// These blocks are no longer cached.
    Drop = 5,
    /// The slot holds a commit page, or nothing.
    Filler = 6,
    /// These blocks are zeroes, which the disk lacks. Its slot is not written.
    Zeroes = 7,
    /// The disk has flushed the zeroes that these blocks had.
    Zeroed = 8,
    /// The disk has flushed the dirty data that these blocks had.
    Cleaned = 9,
    /// Names an earlier segment of the log by its number and its session. A summary may begin with
    /// these, for the segment before it, the one before that, and so on.
    Link = 10,
    /// Repeats the checksum of a whole, clean block of an earlier segment, which the log still has.
    Sample = 11,
}

impl Kind {
    const ALL: [Self; 11] = {
        use Kind::*;
        [Clean, Dirty, Lost, Void, Drop, Filler, Zeroes, Zeroed, Cleaned, Link, Sample]
    };

    pub fn takes_slot(self) -> bool {
        !matches!(self, Self::Drop | Self::Zeroed | Self::Cleaned | Self::Link | Self::Sample)
    }

    /// The block is in the entry's slot, or was meant to be.
    pub fn names_one_block(self) -> bool {
        matches!(self, Self::Clean | Self::Dirty | Self::Lost | Self::Void)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    pub kind: Kind,
    pub block: u64,
    pub sectors: Sectors,
    /// The data's checksum, or the number of blocks in the range.
    pub value: u32,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Clone, Copy, Default)]
#[repr(C)]
pub(super) struct StoredEntry {
    key: U64,
    value: U32,
}

impl Entry {
    pub const FILLER: Self = Self::of_range(Kind::Filler, &(0..0));

    /// `blocks` are at most `MAX_RANGE_BLOCKS`.
    pub const fn of_range(kind: Kind, blocks: &Range<u64>) -> Self {
        let value = (blocks.end - blocks.start) as u32;
        Self { kind, block: blocks.start, sectors: Sectors::NONE, value }
    }

    /// The way of zeroing takes the place of the sectors.
    pub fn of_zeroes(blocks: &Range<u64>, how: Zeroing) -> Self {
        let way = ZEROINGS.iter().position(|&it| it == how).unwrap_or(0);
        Self { sectors: Sectors(way as u8), ..Self::of_range(Kind::Zeroes, blocks) }
    }

    /// The block lies so many segments back, fewer than 2^19. That takes the place of the sectors,
    /// and the bits above the block.
    pub fn of_sample(block: u64, checksum: u32, distance: u64) -> Self {
        let (block, sectors) = (block | distance >> 8 << BLOCK_BITS, Sectors(distance as u8));
        Self { kind: Kind::Sample, block, sectors, value: checksum }
    }

    /// A sample's block and distance.
    pub fn sampled(&self) -> (u64, u64) {
        (
            self.block & ((1 << BLOCK_BITS) - 1),
            self.block >> BLOCK_BITS << 8 | u64::from(self.sectors.0),
        )
    }

    pub fn zeroing(&self) -> Zeroing {
        ZEROINGS.get(usize::from(self.sectors.0)).copied().unwrap_or(Zeroing::KeepAllocated)
    }

    pub fn range(&self) -> Range<u64> {
        self.block..self.block + u64::from(self.value)
    }

    pub(super) fn to_stored(self) -> StoredEntry {
        let key = self.block | u64::from(self.sectors.0) << 48 | (self.kind as u64) << 56;
        StoredEntry { key: key.into(), value: self.value.into() }
    }

    pub(super) fn from_stored(stored: &StoredEntry) -> Option<Self> {
        let (key, value) = (stored.key.get(), stored.value.get());
        let kind = Kind::ALL.into_iter().find(|&kind| kind as u64 == key >> 56)?;
        let (block, sectors) = (key & ((1 << 48) - 1), Sectors((key >> 48) as u8));
        let sound = match kind.names_one_block() {
            true => sectors != Sectors::NONE,
            false => {
                matches!(kind, Kind::Link | Kind::Sample) || u64::from(value) <= MAX_RANGE_BLOCKS
            }
        };
        (sound && (block >> BLOCK_BITS == 0 || kind == Kind::Sample)).then_some(Self {
            kind,
            block,
            sectors,
            value,
        })
    }
}
