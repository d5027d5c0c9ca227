//! Places on a disk, as an operator is told of them.

use std::fmt;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::sectors::Sectors;
use crate::units::BLOCK_BYTES;

/// A list ends here. The amount beside it still counts everything.
pub const MAX_LISTED_RANGES: usize = 10_000;
/// A sentence names this many.
const MAX_NAMED_RANGES: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ByteRange {
    pub offset_bytes: u64,
    pub length_bytes: u64,
}

impl fmt::Display for ByteRange {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{} bytes at byte {}", self.length_bytes, self.offset_bytes)
    }
}

/// In order, with neighbours merged.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct ByteRanges(pub Vec<ByteRange>);

impl ByteRanges {
    /// `blocks` are in order. At most `most` ranges are kept.
    pub fn of(blocks: impl Iterator<Item = (u64, Sectors)>, most: usize) -> Self {
        let runs =
            blocks.flat_map(|(block, it)| it.runs().map(move |run| (block * BLOCK_BYTES, run)));
        Self::merged(runs.map(|(base, run)| base + run.start as u64..base + run.end as u64), most)
    }

    /// `parts` are in the order of their starts.
    fn merged(parts: impl Iterator<Item = Range<u64>>, most: usize) -> Self {
        let mut ranges: Vec<ByteRange> = Vec::new();
        for Range { start, end } in parts {
            let is_full = ranges.len() == most;
            match ranges.last_mut() {
                Some(last) if last.offset_bytes + last.length_bytes >= start => {
                    last.length_bytes = last.length_bytes.max(end - last.offset_bytes);
                }
                _ if is_full => break,
                _ => ranges.push(ByteRange { offset_bytes: start, length_bytes: end - start }),
            }
        }
        Self(ranges)
    }

    /// Adds ranges of whole blocks.
    pub fn with<'a>(self, blocks: impl Iterator<Item = &'a Range<u64>>, most: usize) -> Self {
        let own = self.0.into_iter().map(|it| it.offset_bytes..it.offset_bytes + it.length_bytes);
        let added = blocks.map(|it| it.start * BLOCK_BYTES..it.end * BLOCK_BYTES);
        let mut parts: Vec<Range<u64>> = own.chain(added).collect();
        parts.sort_unstable_by_key(|it| it.start);
        Self::merged(parts.into_iter(), most)
    }

    pub fn of_unsorted(blocks: impl Iterator<Item = (u64, Sectors)>, most: usize) -> Self {
        let mut blocks: Vec<(u64, Sectors)> = blocks.collect();
        blocks.sort_unstable_by_key(|&(block, _)| block);
        Self::of(blocks.into_iter(), most)
    }
}

impl fmt::Display for ByteRanges {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let named = self.0.iter().take(MAX_NAMED_RANGES).map(ByteRange::to_string);
        out.write_str(&named.collect::<Vec<String>>().join(", "))?;
        if self.0.len() > MAX_NAMED_RANGES { out.write_str(", and more") } else { Ok(()) }
    }
}

/// Dirty data that does not reach the disk, by its cause.
#[derive(Clone, Debug, Default)]
pub struct TroubledRanges {
    pub lost: ByteRanges,
    pub unreadable: ByteRanges,
    pub unwritable: ByteRanges,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn neighbours_merge_down_to_the_sector_and_the_list_is_bounded() {
        let blocks = [(9, Sectors::ALL), (1, Sectors(0b1100_0001)), (2, Sectors::ALL)];
        let ranges = |most| ByteRanges::of_unsorted(blocks.into_iter(), most).to_string();
        assert_eq!(ranges(2), "512 bytes at byte 4096, 5120 bytes at byte 7168");
        assert!(ranges(3).ends_with(", 4096 bytes at byte 36864"));
    }
}
