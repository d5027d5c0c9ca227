//! What the probe in the kernel and the daemon must agree on.

#![no_std]

/// Sampling keeps or skips whole regions of this size, so that reuse within them survives.
/// Regions of 256 KiB were measured to make the curve's error three times as large.
pub const REGION_BYTES: u64 = 32 << 10;

/// A threshold that keeps every region.
pub const KEEP_ALL: u64 = 1 << 32;

/// Whether a region is in the sample. A lower threshold keeps a subset of what a higher one keeps.
///
/// The hash is MurmurHash3's finaliser, which is independent of the one that policies split by.
#[inline(always)]
pub fn is_sampled(region: u64, threshold: u64) -> bool {
    let mut hash = region.wrapping_add(1);
    hash = (hash ^ (hash >> 33)).wrapping_mul(0xff51_afd7_ed55_8ccd);
    hash = (hash ^ (hash >> 33)).wrapping_mul(0xc4ce_b9fe_1a85_ec53);
    hash >> 32 < threshold
}
