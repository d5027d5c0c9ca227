//! Where partition tables, volume labels and the superblocks of filesystems lie, on a disk or in its
//! first partition. Whoever uses a disk is likely to change them.

use crate::units::{BLOCK_BYTES, KIB, MIB};

/// The disk's end is added.
const OFFSETS: [u64; 3] = [0, MIB, 64 * MIB];
pub const LANDMARK_BYTES: u64 = 256 * KIB;

pub fn landmark_offsets(disk_bytes: u64) -> impl Iterator<Item = u64> {
    let end = disk_bytes.saturating_sub(LANDMARK_BYTES) / BLOCK_BYTES * BLOCK_BYTES;
    OFFSETS.into_iter().filter(move |&offset| offset < end).chain([end])
}

pub fn likeliest_blocks(disk_bytes: u64) -> impl Iterator<Item = u64> {
    landmark_offsets(disk_bytes)
        .flat_map(|offset| offset / BLOCK_BYTES..=(offset + LANDMARK_BYTES) / BLOCK_BYTES)
}
