//! The sizes of cache that are tried and shown, and the SSDs that hold them.

use crate::engine::format::layout::{Layout, MAX_CACHE_BYTES, MIN_CACHE_BYTES};
use crate::units::{GIB, MIB};

const GB: u64 = 1_000_000_000;
const SSD_BYTES: [u64; 7] =
    [250 * GB, 500 * GB, 1000 * GB, 2000 * GB, 4000 * GB, 8000 * GB, 16_000 * GB];
/// For a cache that is too large for those.
const LARGEST_SSD_BYTES: u64 = 30_000 * GB;
/// The table goes on at least to this SSD.
const LEAST_LARGEST_SSD_BYTES: u64 = 2000 * GB;
const MAX_TRIED_SIZES: usize = 12;

/// A tenth is left to the filesystem, and to the drive's own housekeeping.
fn cache_bytes_on(ssd_bytes: u64) -> u64 {
    ssd_bytes / 10 * 9 / GIB * GIB
}

pub fn ssd_bytes_for(cache_bytes: u64) -> u64 {
    SSD_BYTES.into_iter().find(|&it| cache_bytes_on(it) >= cache_bytes).unwrap_or(LARGEST_SSD_BYTES)
}

/// Powers of two, and then whole SSDs.
fn ladder() -> impl DoubleEndedIterator<Item = u64> {
    let powers =
        (MIN_CACHE_BYTES.ilog2() + 1..=cache_bytes_on(SSD_BYTES[0]).ilog2()).map(|bit| 1 << bit);
    powers.chain(SSD_BYTES.map(cache_bytes_on))
}

/// How many disks a cache of this size can serve.
pub fn room(cache_bytes: u64) -> usize {
    Layout::new(1, cache_bytes).map_or(0, |layout| layout.records as usize)
}

/// Largest first: a whole SSD with room to spare, the first size that holds the footprint and its
/// log, and the smaller ones that have room for the disks.
pub fn to_try(footprint_bytes: u64, disks: usize) -> Vec<u64> {
    let has_room = |&bytes: &u64| room(bytes) >= disks.min(room(MAX_CACHE_BYTES));
    let needed_bytes = footprint_bytes.saturating_add(footprint_bytes / 4).max(16 * MIB);
    let enough_bytes = ladder().filter(has_room).find(|&it| it >= needed_bytes).unwrap_or(u64::MAX);
    let ample_bytes = SSD_BYTES.into_iter().map(cache_bytes_on).find(|&it| it > enough_bytes);
    let smaller = ladder().rev().filter(has_room).filter(|&it| it <= enough_bytes);
    ample_bytes.into_iter().chain(smaller).take(MAX_TRIED_SIZES).collect()
}

/// The SSDs that are shown, and do what the largest size tried does.
pub fn beyond(tried_bytes: u64) -> impl Iterator<Item = u64> {
    let shown = SSD_BYTES.into_iter().filter(|&it| it <= LEAST_LARGEST_SSD_BYTES);
    shown.map(cache_bytes_on).filter(move |&it| it > tried_bytes)
}

/// Those that a cache can have, smallest first.
pub fn possible(sizes: &[u64]) -> Vec<u64> {
    let mut sizes = sizes.to_vec();
    sizes.retain(|size| (MIN_CACHE_BYTES..=MAX_CACHE_BYTES).contains(size));
    sizes.sort_unstable();
    sizes.dedup();
    sizes
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::units::TIB;

    #[test]
    fn every_size_has_room_for_all_disks_and_large_ones_are_whole_ssds() {
        assert_eq!(to_try(20 * MIB, 1), [209 * GIB, 32 * MIB, 16 * MIB, 8 * MIB, 4 * MIB, 2 * MIB]);
        assert_eq!(to_try(GIB, 240), [209 * GIB, 16 * GIB]);
        assert_eq!(to_try(GIB, 1000), [209 * GIB, 16 * GIB]);
        let ssds_gb = |footprint_bytes| {
            to_try(footprint_bytes, 1)
                .iter()
                .map(|&it| ssd_bytes_for(it) / GB)
                .take(4)
                .collect::<Vec<u64>>()
        };
        assert_eq!(ssds_gb(TIB), [4000, 2000, 1000, 500]);
        assert_eq!(ssds_gb(u64::MAX), [16_000, 8000, 4000, 2000]);
    }
}
