//! What the device tells a guest about itself.

use twox_hash::XxHash3_64;
use vhost::vhost_user::VhostUserVirtioFeatures;
use virtio_bindings::virtio_blk::{
    VIRTIO_BLK_F_BLK_SIZE, VIRTIO_BLK_F_DISCARD, VIRTIO_BLK_F_FLUSH, VIRTIO_BLK_F_MQ,
    VIRTIO_BLK_F_RO, VIRTIO_BLK_F_SEG_MAX, VIRTIO_BLK_F_SIZE_MAX, VIRTIO_BLK_F_TOPOLOGY,
    VIRTIO_BLK_F_WRITE_ZEROES, VIRTIO_BLK_ID_BYTES,
};
use virtio_bindings::virtio_config::VIRTIO_F_VERSION_1;
use virtio_bindings::virtio_ring::{VIRTIO_RING_F_EVENT_IDX, VIRTIO_RING_F_INDIRECT_DESC};
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromZeros, Immutable, IntoBytes};

use super::MAX_QUEUES;
use crate::device::{PreferredSizes, Shape};
use crate::engine::volume::MAX_TRANSFER_BYTES;
use crate::units::{BLOCK_BYTES, GIB, SECTOR_BYTES};

/// With its header and its status, a request then fits QEMU's usual queue.
const MAX_SEGMENTS: u32 = 126;
const MAX_SEGMENT_BYTES: u32 = (MAX_TRANSFER_BYTES / 128) as u32;
const MAX_ZEROED_SECTORS: u32 = (2 * GIB / SECTOR_BYTES) as u32;
const SERIAL_BYTES: usize = VIRTIO_BLK_ID_BYTES as usize;

pub fn offered(is_read_only: bool) -> u64 {
    let common = [
        VIRTIO_F_VERSION_1,
        VIRTIO_RING_F_EVENT_IDX,
        VIRTIO_RING_F_INDIRECT_DESC,
        VIRTIO_BLK_F_BLK_SIZE,
        VIRTIO_BLK_F_FLUSH,
        VIRTIO_BLK_F_MQ,
        VIRTIO_BLK_F_SEG_MAX,
        VIRTIO_BLK_F_SIZE_MAX,
        VIRTIO_BLK_F_TOPOLOGY,
    ];
    let own: &[u32] = match is_read_only {
        true => &[VIRTIO_BLK_F_RO],
        false => &[VIRTIO_BLK_F_DISCARD, VIRTIO_BLK_F_WRITE_ZEROES],
    };
    let protocol = VhostUserVirtioFeatures::PROTOCOL_FEATURES.bits();
    common.iter().chain(own).fold(protocol, |all, bit| all | 1 << bit)
}

/// Those that the guest has accepted.
#[derive(Clone, Copy, Default)]
pub struct Features(pub u64);

impl Features {
    pub fn has_event_index(self) -> bool {
        self.0 & 1 << VIRTIO_RING_F_EVENT_IDX != 0
    }

    /// A driver that cannot flush, such as a firmware's, expects each write to be stable.
    pub fn writes_through(self) -> bool {
        self.0 & 1 << VIRTIO_BLK_F_FLUSH == 0
    }
}

#[derive(FromZeros, IntoBytes, Immutable)]
#[repr(C)]
struct ConfigSpace {
    capacity_sectors: U64,
    max_segment_bytes: U32,
    max_segments: U32,
    geometry: U32,
    logical_block_bytes: U32,
    physical_block_shift: u8,
    alignment_offset: u8,
    minimum_io_blocks: U16,
    optimal_io_blocks: U32,
    has_write_cache: U16,
    queues: U16,
    max_discard_sectors: U32,
    max_discard_segments: U32,
    discard_alignment_sectors: U32,
    max_write_zeroes_sectors: U32,
    max_write_zeroes_segments: U32,
    write_zeroes_may_unmap: U32,
}

/// Later versions of the specification add fields, which read as zeroes.
pub fn config_space(shape: Shape, preferred: PreferredSizes) -> impl Iterator<Item = u8> {
    let blocks = |bytes: u64| (bytes / shape.sector_bytes) as u32;
    let space = ConfigSpace {
        capacity_sectors: (shape.size_bytes / SECTOR_BYTES).into(),
        max_segment_bytes: MAX_SEGMENT_BYTES.into(),
        max_segments: MAX_SEGMENTS.into(),
        logical_block_bytes: (shape.sector_bytes as u32).into(),
        physical_block_shift: blocks(BLOCK_BYTES).ilog2() as u8,
        minimum_io_blocks: (blocks(preferred.minimum_bytes).min(1 << 15) as u16).into(),
        optimal_io_blocks: blocks(preferred.optimal_bytes).into(),
        has_write_cache: 1.into(),
        queues: (MAX_QUEUES as u16).into(),
        max_discard_sectors: MAX_ZEROED_SECTORS.into(),
        max_discard_segments: 1.into(),
        discard_alignment_sectors: ((BLOCK_BYTES / SECTOR_BYTES) as u32).into(),
        max_write_zeroes_sectors: MAX_ZEROED_SECTORS.into(),
        max_write_zeroes_segments: 1.into(),
        write_zeroes_may_unmap: 1.into(),
        ..ConfigSpace::new_zeroed()
    };
    space.as_bytes().to_vec().into_iter().chain(std::iter::repeat(0))
}

/// The disk's name. One that is too long ends in a hash, so that it still differs from others.
pub fn serial_number(name: &str) -> [u8; SERIAL_BYTES] {
    let text = match name.len() {
        ..=SERIAL_BYTES => name.to_owned(),
        _ => format!("{name:.11}-{:08x}", XxHash3_64::oneshot(name.as_bytes()) as u32),
    };
    std::array::from_fn(|index| text.as_bytes().get(index).copied().unwrap_or(0))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn long_names_that_begin_alike_have_different_serial_numbers() {
        let [one, other] =
            ["database-server-01-system", "database-server-01-data"].map(serial_number);
        assert!(one != other && one.starts_with(b"database-se-") && !one.contains(&0));
        assert_eq!(&serial_number("twenty-letters-fit-a"), b"twenty-letters-fit-a");
    }
}
