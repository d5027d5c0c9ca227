//! Recognises and formats a cache device.

use std::io;
use std::rc::Rc;

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::layout::{Format, Layout};
use super::metadata;
use super::metadata::{CHECKSUM_BYTES, Found, SECTOR};
use crate::device::buffer::{BLOCK, Buffer};
use crate::device::{Device, Zeroing};
use crate::units::{BLOCK_BYTES, KIB, MIB};

const MAGIC: [u8; 16] = *b"ringcache format";

/// The magic and the version keep their offsets in every version.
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
    /// Additions to format 2 that a reader must know. There are none, so any bit is refused.
    features: U64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contents {
    Cache(Layout),
    /// A format that was interrupted. It holds nothing.
    Unfinished,
    /// With a format, or a feature of one, that this version does not know.
    OtherVersion(u32),
    /// Neither copy of the superblock is valid, though one has the magic.
    Damaged,
    NoCache,
}

fn encode(layout: &Layout, ready: bool) -> Buffer {
    let stored = Stored {
        magic: MAGIC,
        version: (layout.format as u32).into(),
        ready: u32::from(ready).into(),
        cache_id: layout.cache_id.into(),
        size_bytes: layout.size_bytes.into(),
        segments: layout.segments.into(),
        segment_slots: layout.segment_slots.into(),
        segment_entries: layout.segment_entries.into(),
        records: layout.records.into(),
        features: 0.into(),
    };
    let mut page = Buffer::zeroed(BLOCK);
    let sector = page.part_mut(0..SECTOR);
    sector[CHECKSUM_BYTES..][..size_of::<Stored>()].copy_from_slice(stored.as_bytes());
    metadata::seal(sector, 0, 0);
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
    let other_version = Contents::OtherVersion(stored.version.get());
    let mut formats = [Format::One, Format::Two].into_iter();
    let format = formats.find(|&it| stored.version == it as u32).ok_or(other_version)?;
    if !matches!(metadata::unseal(copy, 0, 0, 0), Found::Valid(_)) {
        return Err(Contents::Damaged);
    }
    if stored.features != 0 {
        return Err(other_version);
    }
    let layout = Layout {
        format,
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
    let first = metadata::read(device, 0, BLOCK_BYTES).await;
    let (first, unreadable) = first.map_or_else(|e| (None, Some(e)), |page| (Some(page), None));
    let first = decode(&first);
    let second_offset = match first {
        Ok((layout, _)) => layout.superblock_offsets()[1],
        Err(other @ Contents::OtherVersion(_)) => return Ok(other),
        Err(_) => last_page * BLOCK_BYTES,
    };
    let second = if second_offset > last_page * BLOCK_BYTES {
        Err(Contents::NoCache)
    } else {
        match metadata::read(device, second_offset, BLOCK_BYTES).await {
            Ok(page) => decode(&Some(page)),
            // The second copy may be the one that says that the format was finished.
            Err(error) if !matches!(first, Ok((_, true))) => return Err(error),
            Err(_) => Err(Contents::NoCache),
        }
    };
    Ok(match (first, second) {
        (_, Err(other @ Contents::OtherVersion(_))) => other,
        // A migration that was interrupted is made again.
        (Ok((one, true)), Ok((other, true))) if other == Layout { format: Format::One, ..one } => {
            Contents::Cache(other)
        }
        (Ok((layout, true)), _) => Contents::Cache(layout),
        (Ok((one, false)), Ok((other, true))) if one == other => Contents::Cache(one),
        (Ok(_), _) => Contents::Unfinished,
        // The start of a device is where a new owner writes, so the end alone proves nothing.
        (Err(Contents::NoCache), Ok((layout, is_ready)))
            if unreadable.is_none() && is_taken(device, &layout, is_ready).await? =>
        {
            Contents::Damaged
        }
        (Err(_), Ok((layout, true))) => Contents::Cache(layout),
        (Err(_), Ok(_)) => Contents::Unfinished,
        (Err(Contents::NoCache), Err(second)) => unreadable.map_or(Ok(second), Err)?,
        (Err(first), Err(_)) => first,
    })
}

/// Whether the start of a device holds anything but a bad superblock and the cache's own metadata.
async fn is_taken(device: &dyn Device, layout: &Layout, is_ready: bool) -> io::Result<bool> {
    // Those that can stand alone in the first block.
    const SIGNATURES: [(usize, &[u8]); 3] =
        [(510, b"\x55\xaa"), (512, b"LABELONE"), (4086, b"SWAPSPACE2")];
    let length_bytes =
        layout.metadata_bytes().min(128 * KIB).min(device.size_bytes() / BLOCK_BYTES * BLOCK_BYTES);
    let start = metadata::read(device, 0, length_bytes).await?;
    let is_signed = SIGNATURES.iter().any(|&(at, magic)| start.bytes()[at..].starts_with(magic));
    let (start, first_sector) = (Some(start), if is_ready { BLOCK / SECTOR } else { 0 });
    let is_foreign =
        |index: usize| metadata::unseal(&start, index, layout.cache_id, 0).is_garbage();
    Ok(is_signed || (first_sector..length_bytes as usize / SECTOR).any(is_foreign))
}

/// Writes both copies again if one is bad, before the other can go bad too.
pub async fn repair(device: &dyn Device, layout: &Layout) -> io::Result<()> {
    let offsets = layout.superblock_offsets();
    let copies = metadata::read_both(device, offsets, BLOCK_BYTES).await?;
    let is_good = |copy: &Option<Buffer>| {
        decode(copy).is_ok_and(|(it, is_ready)| {
            is_ready
                && it.format >= layout.format
                && Layout { format: layout.format, ..it } == *layout
        })
    };
    if !copies.iter().all(is_good) {
        rewrite(device, layout).await?;
    }
    Ok(())
}

/// Puts both copies on stable storage.
pub async fn rewrite(device: &dyn Device, layout: &Layout) -> io::Result<()> {
    metadata::write_both(device, layout.superblock_offsets(), encode(layout, true)).await?;
    device.flush().await
}

/// Whether the device holds only zeroes: all of a small one, or both ends of a large one, a
/// thousand samples between them, and the offsets in `also`.
pub async fn is_blank(device: &dyn Device, also: &[u64]) -> io::Result<bool> {
    let size_bytes = device.size_bytes();
    let ends = (0..128 * MIB)
        .step_by(MIB as usize)
        .flat_map(|offset| [(offset, MIB), ((size_bytes / MIB * MIB).saturating_sub(offset), MIB)]);
    let between = (1..1024).map(|step| size_bytes / 1024 * step).chain(also.iter().copied());
    let between = between.map(|offset| (offset / BLOCK_BYTES * BLOCK_BYTES, 64 * KIB));
    let mut samples: Vec<(u64, u64)> = ends.chain(between).collect();
    samples.sort_unstable();
    let mut checked_bytes: u64 = 0;
    for (offset, length) in samples {
        let (start, end) = (offset.max(checked_bytes), size_bytes.min(offset + length));
        if start < end {
            let whole_blocks = (end - start) / BLOCK_BYTES * BLOCK_BYTES;
            if !metadata::is_blank(metadata::read(device, start, whole_blocks).await?.bytes()) {
                return Ok(false);
            }
            checked_bytes = end;
        }
    }
    Ok(true)
}

/// Puts every copy on stable storage.
async fn announce(device: &dyn Device, layout: &Layout, is_ready: bool) -> io::Result<()> {
    // Without the first copy, only the device's end can be searched, wherever the cache ends.
    let offsets = layout.superblock_offsets();
    let last_page = (device.size_bytes() / BLOCK_BYTES - 1) * BLOCK_BYTES;
    metadata::write_both(device, offsets, encode(layout, is_ready)).await?;
    if last_page > offsets[1] {
        let has_copy = async || {
            let page = metadata::read(device, last_page, BLOCK_BYTES).await?;
            io::Result::Ok(decode(&Some(page)).is_ok_and(|it| it.0.cache_id == layout.cache_id))
        };
        // A device that has grown since the format may have somebody else's data there.
        if !is_ready || has_copy().await? {
            metadata::write(device, last_page, &Rc::new(encode(layout, is_ready)), BLOCK).await?;
        }
    }
    device.flush().await
}

/// Writes an empty cache. Interrupted, it leaves the old contents whole or `Contents::Unfinished`.
pub async fn format(device: &dyn Device, layout: &Layout) -> io::Result<()> {
    announce(device, layout, false).await?;
    let (rest_bytes, second) =
        (layout.metadata_bytes() - BLOCK_BYTES, layout.superblock_offsets()[1]);
    device.zero(BLOCK_BYTES..BLOCK_BYTES + rest_bytes, Zeroing::KeepAllocated).await?;
    device.zero(second - rest_bytes..second, Zeroing::KeepAllocated).await?;
    device.flush().await?;
    announce(device, layout, true).await
}

/// Every log of format 1 is one of format 2, so only the version changes. That keeps out the
/// readers that would miss commit pages.
pub async fn migrate(device: &dyn Device, layout: &Layout) -> io::Result<Layout> {
    let layout = Layout { format: Format::NEWEST, ..*layout };
    announce(device, &layout, true).await.map(|()| layout)
}

/// Whether a device's first block is that of a cache, in any version.
pub fn has_magic(first_block: &[u8]) -> bool {
    first_block.get(CHECKSUM_BYTES..).is_some_and(|body| body.starts_with(&MAGIC))
}
