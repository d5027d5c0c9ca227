//! Recognises and formats a cache device.

use std::io;

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::layout::Layout;
use super::mirror::{self, CHECKSUM_BYTES, Found, SECTOR};
use crate::device::buffer::{BLOCK, Buffer};
use crate::device::{Device, Zeroing};
use crate::units::{BLOCK_BYTES, KIB, MIB};

pub const FORMAT_VERSION: u32 = 1;
const MAGIC: [u8; 16] = *b"ringcache format";

/// The magic and the version keep their places in every version.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Stored {
    magic: [u8; 16],
    version: U32,
    /// Zero while the metadata is being cleared.
    ready: U32,
    cache_id: U64,
    size_bytes: U64,
    segments: U32,
    segment_slots: U32,
    segment_entries: U32,
    records: U32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contents {
    Cache(Layout),
    /// A format that was interrupted. It holds nothing.
    Unfinished,
    OtherVersion(u32),
    /// Neither copy of the superblock is valid, though one has the magic.
    Damaged,
    NoCache,
}

fn encode(layout: &Layout, ready: bool) -> Buffer {
    let stored = Stored {
        magic: MAGIC,
        version: FORMAT_VERSION.into(),
        ready: u32::from(ready).into(),
        cache_id: layout.cache_id.into(),
        size_bytes: layout.size_bytes.into(),
        segments: layout.segments.into(),
        segment_slots: layout.segment_slots.into(),
        segment_entries: layout.segment_entries.into(),
        records: layout.records.into(),
    };
    let mut page = Buffer::zeroed(BLOCK);
    let sector = page.part_mut(0..SECTOR);
    sector[CHECKSUM_BYTES..][..size_of::<Stored>()].copy_from_slice(stored.as_bytes());
    mirror::seal(sector, 0, 0);
    page
}

/// The layout, and whether the format was finished.
fn decode(copy: &Option<Buffer>) -> Result<(Layout, bool), Contents> {
    let body = copy.as_ref().map_or(&[][..], |page| page.part(CHECKSUM_BYTES..SECTOR));
    let stored = Stored::ref_from_prefix(body).map_err(|_| Contents::NoCache)?.0;
    if stored.magic != MAGIC {
        return Err(Contents::NoCache);
    }
    // Before the checksum, which a later version may define otherwise.
    if stored.version != FORMAT_VERSION {
        return Err(Contents::OtherVersion(stored.version.get()));
    }
    if !matches!(mirror::unseal(copy, 0, 0, 0), Found::Valid(_)) {
        return Err(Contents::Damaged);
    }
    let layout = Layout {
        cache_id: stored.cache_id.get(),
        size_bytes: stored.size_bytes.get(),
        segments: stored.segments.get(),
        segment_slots: stored.segment_slots.get(),
        segment_entries: stored.segment_entries.get(),
        records: stored.records.get(),
    };
    if layout.is_sound() { Ok((layout, stored.ready != 0)) } else { Err(Contents::Damaged) }
}

pub async fn identify(device: &dyn Device) -> io::Result<Contents> {
    let Some(last_page) = (device.size_bytes() / BLOCK_BYTES).checked_sub(1) else {
        return Ok(Contents::NoCache);
    };
    let first = mirror::read(device, 0, BLOCK_BYTES).await;
    let (first, unreadable) = first.map_or_else(|e| (None, Some(e)), |page| (Some(page), None));
    let first = decode(&first);
    let second_offset = match first {
        Ok((layout, _)) => layout.superblock_offsets()[1],
        Err(other @ Contents::OtherVersion(_)) => return Ok(other),
        Err(_) => last_page * BLOCK_BYTES,
    };
    let second = match mirror::read(device, second_offset, BLOCK_BYTES).await {
        Ok(page) => decode(&Some(page)),
        // The second copy may be the one that says that the format was finished.
        Err(error) if !matches!(first, Ok((_, true))) && second_offset < device.size_bytes() => {
            return Err(error);
        }
        Err(_) => Err(Contents::NoCache),
    };
    Ok(match (first, second) {
        (_, Err(other @ Contents::OtherVersion(_))) => other,
        (Ok((layout, true)), _) => Contents::Cache(layout),
        (Ok((one, false)), Ok((other, true))) if one == other => Contents::Cache(one),
        (Ok(_), _) => Contents::Unfinished,
        // The start of a device is where a new owner writes, so the end alone proves nothing.
        (Err(Contents::NoCache), Ok(_)) if unreadable.is_none() && is_taken(device).await? => {
            Contents::Damaged
        }
        (Err(_), Ok((layout, true))) => Contents::Cache(layout),
        (Err(_), Ok(_)) => Contents::Unfinished,
        (Err(Contents::NoCache), Err(second)) => unreadable.map_or(Ok(second), Err)?,
        (Err(first), Err(_)) => first,
    })
}

/// Whether the start of a device bears the signature of a filesystem, partition table or volume.
async fn is_taken(device: &dyn Device) -> io::Result<bool> {
    const SIGNATURES: [(usize, &[u8]); 9] = [
        (0, b"XFSB"),
        (0, b"LUKS\xba\xbe"),
        (0, b"QFI\xfb"),
        (510, b"\x55\xaa"),
        (512, b"LABELONE"),
        (1080, b"\x53\xef"),
        (4086, b"SWAPSPACE2"),
        (4096, b"\xfc\x4e\x2b\xa9"),
        (65600, b"_BHRfS_M"),
    ];
    let length_bytes = (128 * KIB).min(device.size_bytes() / BLOCK_BYTES * BLOCK_BYTES);
    let start = mirror::read(device, 0, length_bytes).await?;
    let bears =
        |&(at, magic): &(usize, &[u8])| start.bytes().get(at..at + magic.len()) == Some(magic);
    Ok(SIGNATURES.iter().any(bears))
}

/// Whether the device holds only zeroes: all of a small one, or both ends of a large one, a
/// thousand places between them, and the places in `also`.
pub async fn is_blank(device: &dyn Device, also: &[u64]) -> io::Result<bool> {
    let size_bytes = device.size_bytes();
    let ends = (0..128 * MIB)
        .step_by(MIB as usize)
        .flat_map(|offset| [(offset, MIB), ((size_bytes / MIB * MIB).saturating_sub(offset), MIB)]);
    let between = (1..1024).map(|step| size_bytes / 1024 * step).chain(also.iter().copied());
    let between = between.map(|offset| (offset / BLOCK_BYTES * BLOCK_BYTES, 64 * KIB));
    let mut places: Vec<(u64, u64)> = ends.chain(between).collect();
    places.sort_unstable();
    let mut checked_bytes: u64 = 0;
    for (offset, length) in places {
        let (start, end) = (offset.max(checked_bytes), size_bytes.min(offset + length));
        if start < end {
            let whole_blocks = (end - start) / BLOCK_BYTES * BLOCK_BYTES;
            if !mirror::is_blank(mirror::read(device, start, whole_blocks).await?.bytes()) {
                return Ok(false);
            }
            checked_bytes = end;
        }
    }
    Ok(true)
}

/// Writes an empty cache. Interrupted, it leaves the old contents whole or `Contents::Unfinished`.
pub async fn format(device: &dyn Device, layout: &Layout) -> io::Result<()> {
    let offsets = layout.superblock_offsets();
    mirror::write_both(device, offsets, encode(layout, false)).await?;
    device.flush().await?;
    // A larger cache of before must not be found again from the device's end.
    let last_page = (device.size_bytes() / BLOCK_BYTES - 1) * BLOCK_BYTES;
    if last_page > offsets[1] {
        device.zero(last_page..last_page + BLOCK_BYTES, Zeroing::KeepAllocated).await?;
    }
    let rest_bytes = layout.metadata_bytes() - BLOCK_BYTES;
    device.zero(BLOCK_BYTES..BLOCK_BYTES + rest_bytes, Zeroing::KeepAllocated).await?;
    device.zero(offsets[1] - rest_bytes..offsets[1], Zeroing::KeepAllocated).await?;
    device.flush().await?;
    mirror::write_both(device, offsets, encode(layout, true)).await?;
    device.flush().await
}
