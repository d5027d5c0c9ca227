//! Sets of sectors within one block, which let the cache hold an unaligned write without a disk read.

use std::ops::{BitOr, Range, Sub};

use crate::units::{BLOCK_BYTES, SECTOR_BYTES};

/// One bit for each 512 bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Sectors(pub u8);

impl Sectors {
    pub const NONE: Self = Self(0);
    pub const ALL: Self = Self(u8::MAX);

    /// The sectors of `block` that a range of the disk's bytes touches.
    pub fn of(block: u64, bytes: &Range<u64>) -> Self {
        let within = |offset: u64| offset.saturating_sub(block * BLOCK_BYTES).min(BLOCK_BYTES);
        let below = |sector: u64| ((1u16 << sector) - 1) as u8;
        let (start, end) = (within(bytes.start), within(bytes.end));
        Self(below(end.div_ceil(SECTOR_BYTES)) & !below(start / SECTOR_BYTES))
    }

    pub fn contains(self, other: Self) -> bool {
        other - self == Self::NONE
    }

    pub fn bytes(self) -> u64 {
        u64::from(self.0.count_ones()) * SECTOR_BYTES
    }

    /// Each run of neighbouring sectors, as bytes within the block.
    pub fn runs(self) -> impl Iterator<Item = Range<usize>> {
        let mut rest = u32::from(self.0);
        std::iter::from_fn(move || {
            let start = (rest != 0).then(|| rest.trailing_zeros())?;
            let end = start + (rest >> start).trailing_ones();
            rest = rest >> end << end;
            Some(start as usize * SECTOR_BYTES as usize..end as usize * SECTOR_BYTES as usize)
        })
    }

    /// Copies these sectors from one block to another, unless either is hollow.
    pub fn copy(self, from: &[u8], to: &mut [u8]) {
        if !from.is_empty() && !to.is_empty() {
            self.runs().for_each(|run| to[run.clone()].copy_from_slice(&from[run]));
        }
    }

    pub fn clear(self, block: &mut [u8]) {
        if !block.is_empty() {
            self.runs().for_each(|run| block[run].fill(0));
        }
    }
}

impl BitOr for Sectors {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl Sub for Sectors {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_touches_only_its_own_sectors() {
        let bytes = 4096 + 1024..3 * 4096 + 512;
        let masks = [0, 1, 2, 3, 4].map(|block| Sectors::of(block, &bytes).0);
        assert_eq!(masks, [0, 0b1111_1100, 0xff, 1, 0]);
        assert_eq!(Sectors(0b1000_0110).runs().collect::<Vec<_>>(), [512..1536, 3584..4096]);
    }
}
