//! Recognises and formats a cache device.

use std::io;
use std::rc::Rc;

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout};

use super::extent::Extent;
use super::layout::{Format, Layout};
use super::metadata;
use super::metadata::{CHECKSUM_BYTES, Found, SECTOR};
use crate::device::buffer::{BLOCK, Buffer};
use crate::device::failure::Failure;
use crate::device::{Device, Zeroing};
use crate::units::{BLOCK_BYTES, GIB, KIB, MIB};

const MAGIC: [u8; 16] = *b"ringcache format";
/// Two, and one that is to replace either.
pub const MAX_MEMBERS: usize = 3;
/// The feature of a cache that has been mirrored, moved or resized.
const HAS_CHANGED: u64 = 1;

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
    /// Additions to format 2 that a reader must know. The rest is zero without `HAS_CHANGED`.
    features: U64,
    epoch: U64,
    present_bytes: U64,
    kept_segments: U32,
    added_segments: U32,
    member_id: U64,
    roster: [U64; MAX_MEMBERS],
}

/// A device's part in its cache. All is zero in a cache that has never had another member.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Membership {
    /// Random, and new whenever a device joins.
    pub id: u64,
    /// The members that have every write, and then zeroes.
    pub roster: [u64; MAX_MEMBERS],
}

impl Membership {
    pub fn members(&self) -> impl Iterator<Item = u64> + use<> {
        self.roster.into_iter().filter(|&id| id != 0)
    }

    pub fn has(&self, id: u64) -> bool {
        self.members().any(|member| member == id)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Superblock {
    pub layout: Layout,
    pub extent: Extent,
    /// Counts changes of the size and the roster, and the starts of a mirror twice.
    pub epoch: u64,
    pub membership: Membership,
}

impl Superblock {
    pub fn new(layout: Layout) -> Self {
        let extent = Extent::as_formatted(&layout);
        Self { layout, extent, epoch: 0, membership: Membership::default() }
    }

    /// For a member that has left with its metadata whole. It has a roster, and no id.
    pub fn released(self) -> Self {
        Self { membership: Membership { id: 0, ..self.membership }, ..self }
    }

    fn is_resized(&self) -> bool {
        self.extent != Extent::as_formatted(&self.layout)
    }

    fn is_released(&self) -> bool {
        self.membership.id == 0 && self.membership.members().count() > 0
    }

    fn in_format(self, format: Format) -> Self {
        Self { layout: Layout { format, ..self.layout }, ..self }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contents {
    Cache(Superblock),
    /// A format or a copy that was interrupted, or a member that has left. It holds nothing.
    Unfinished,
    /// With a format, or a feature of one, that this version does not know.
    OtherVersion(u32),
    /// Neither copy of the superblock is valid, though one has the magic.
    Damaged,
    NoCache,
}

fn encode(superblock: &Superblock, ready: bool) -> Buffer {
    let Superblock { layout, extent, epoch, membership } = superblock;
    let mut stored = Stored {
        magic: MAGIC,
        version: (layout.format as u32).into(),
        ready: u32::from(ready).into(),
        cache_id: layout.cache_id.into(),
        size_bytes: layout.size_bytes.into(),
        segments: layout.segments.into(),
        segment_slots: layout.segment_slots.into(),
        segment_entries: layout.segment_entries.into(),
        records: layout.records.into(),
        ..Stored::new_zeroed()
    };
    if *epoch > 0 {
        stored = Stored {
            features: HAS_CHANGED.into(),
            epoch: (*epoch).into(),
            present_bytes: extent.size_bytes.into(),
            kept_segments: extent.kept_segments.into(),
            added_segments: extent.added_segments.into(),
            member_id: membership.id.into(),
            roster: membership.roster.map(U64::new),
            ..stored
        };
    }
    let mut page = Buffer::zeroed(BLOCK);
    let sector = page.part_mut(0..SECTOR);
    sector[CHECKSUM_BYTES..][..size_of::<Stored>()].copy_from_slice(stored.as_bytes());
    metadata::seal(sector, 0, 0);
    page
}

/// With whether the format was finished.
fn decode(copy: &Option<Buffer>) -> Result<(Superblock, bool), Contents> {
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
    if stored.features.get() & !HAS_CHANGED != 0 {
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
    let mut found = Superblock::new(layout);
    if stored.features != 0 {
        let (kept_segments, added_segments) =
            (stored.kept_segments.get(), stored.added_segments.get());
        found.extent =
            Extent { size_bytes: stored.present_bytes.get(), kept_segments, added_segments };
        found.epoch = stored.epoch.get();
        found.membership =
            Membership { id: stored.member_id.get(), roster: stored.roster.map(U64::get) };
    }
    let is_sound =
        layout.is_sound() && found.extent.is_sound(&layout) && found.epoch < u64::MAX / 2;
    if is_sound { Ok((found, stored.ready != 0)) } else { Err(Contents::Damaged) }
}

pub async fn identify(device: &dyn Device) -> io::Result<Contents> {
    let Some(last_page) = (device.size_bytes() / BLOCK_BYTES).checked_sub(1) else {
        return Ok(Contents::NoCache);
    };
    let first = metadata::read(device, 0, BLOCK_BYTES).await;
    let (first, unreadable) = first.map_or_else(|e| (None, Some(e)), |page| (Some(page), None));
    let first = decode(&first);
    let second_offset = match first {
        Ok((first, _)) => first.extent.superblock_offsets()[1],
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
        (Ok((one, true)), Ok((other, true)))
            if other == one.in_format(Format::One)
                || other.layout == one.layout && other.epoch > one.epoch =>
        {
            Contents::Cache(other)
        }
        (Ok((one, true)), _) => Contents::Cache(one),
        (Ok((one, false)), Ok((other, true))) if one == other => Contents::Cache(one),
        // Some new owners, such as md, leave the first block alone.
        (Ok((one, _)), _) if one.is_released() && is_taken(device, &one.layout, true).await? => {
            Contents::NoCache
        }
        (Ok(_), _) => Contents::Unfinished,
        // The start of a device is where a new owner writes, so the end alone proves nothing.
        (Err(Contents::NoCache), Ok((last, is_ready)))
            if unreadable.is_none() && is_taken(device, &last.layout, is_ready).await? =>
        {
            Contents::Damaged
        }
        (Err(_), Ok((last, true))) => Contents::Cache(last),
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

/// Whether a device that has this superblock has been overwritten at its end and after its first
/// block.
pub async fn has_new_owner(device: &dyn Device, superblock: &Superblock) -> io::Result<bool> {
    let second =
        metadata::read(device, superblock.extent.superblock_offsets()[1], BLOCK_BYTES).await;
    Ok(second.is_ok_and(|page| !has_magic(page.bytes()))
        && is_taken(device, &superblock.layout, true).await?)
}

/// How many of the two copies do not say this. Fails if neither can be read.
pub async fn bad_copies(device: &dyn Device, superblock: &Superblock) -> io::Result<u64> {
    let (offsets, format) = (superblock.extent.superblock_offsets(), superblock.layout.format);
    let is_good = |copy: &Option<Buffer>| {
        decode(copy).is_ok_and(|(it, is_ready)| {
            is_ready && it.layout.format >= format && it.in_format(format) == *superblock
        })
    };
    let copies = metadata::read_both(device, offsets, BLOCK_BYTES).await?;
    Ok(copies.iter().filter(|copy| !is_good(copy)).count() as u64)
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

/// Without the first copy, only the device's end can be searched, wherever the cache ends.
fn third_offset(device: &dyn Device, superblock: &Superblock) -> Option<u64> {
    let last_page = (device.size_bytes() / BLOCK_BYTES).saturating_sub(1) * BLOCK_BYTES;
    (last_page > superblock.extent.superblock_offsets()[1]).then_some(last_page)
}

async fn has_copy_at(device: &dyn Device, superblock: &Superblock, offset_bytes: u64) -> bool {
    let page = metadata::read(device, offset_bytes, BLOCK_BYTES).await.ok();
    decode(&page).is_ok_and(|it| it.0.layout.cache_id == superblock.layout.cache_id)
}

/// Whether `announce` would add a copy, as the device's end has moved.
pub async fn lacks_third_copy(device: &dyn Device, superblock: &Superblock) -> bool {
    match third_offset(device, superblock).filter(|_| superblock.is_resized()) {
        Some(offset_bytes) => !has_copy_at(device, superblock, offset_bytes).await,
        None => false,
    }
}

/// Puts every copy on stable storage. One that is not `is_ready` says that the device holds nothing.
pub async fn announce(
    device: &dyn Device,
    superblock: &Superblock,
    is_ready: bool,
) -> io::Result<()> {
    let (offsets, page) = (superblock.extent.superblock_offsets(), encode(superblock, is_ready));
    // The second copy alone, away from the device's end, would pass for unknown data.
    if !is_ready && third_offset(device, superblock).is_some() {
        metadata::write(device, offsets[0], &Rc::new(page.clone()), BLOCK).await?;
        device.flush().await?;
    }
    match superblock.epoch {
        0 => metadata::write_both(device, offsets, page.clone()).await?,
        // An older copy that stayed would be valid, and have the wrong size or members.
        _ => metadata::write_both_and_verify(device, offsets, page.clone()).await?,
    }
    // A device that has grown since the format may have somebody else's data there, unless the
    // operator has since told the cache its size.
    if let Some(offset_bytes) = third_offset(device, superblock)
        && (!is_ready
            || superblock.is_resized()
            || has_copy_at(device, superblock, offset_bytes).await)
    {
        metadata::write(device, offset_bytes, &Rc::new(page), BLOCK).await?;
    }
    device.flush().await
}

/// Zeroes the records and summaries of a cache that has the size of its layout.
pub async fn clear_metadata(device: &dyn Device, layout: &Layout) -> io::Result<()> {
    let (rest_bytes, second) =
        (layout.metadata_bytes() - BLOCK_BYTES, layout.size_bytes - BLOCK_BYTES);
    device.zero(BLOCK_BYTES..BLOCK_BYTES + rest_bytes, Zeroing::KeepAllocated).await?;
    device.zero(second - rest_bytes..second, Zeroing::KeepAllocated).await?;
    device.flush().await
}

/// Writes an empty cache. Interrupted, it leaves the old contents whole or `Contents::Unfinished`.
pub async fn format(device: &dyn Device, layout: &Layout, trims: bool) -> io::Result<()> {
    announce(device, &Superblock::new(*layout), false).await?;
    if trims {
        trim(device, layout).await?;
    }
    clear_metadata(device, layout).await?;
    announce(device, &Superblock::new(*layout), true).await
}

/// Tells an SSD that it need not keep what lies between the superblocks. Nothing rests on that.
async fn trim(device: &dyn Device, layout: &Layout) -> io::Result<()> {
    let end = (layout.size_bytes / MIB).saturating_sub(1) * MIB;
    for start in (MIB..end).step_by(GIB as usize) {
        match device.zero(start..end.min(start + GIB), Zeroing::Discard).await {
            // It could yet land on the new cache.
            Err(error) if Failure::of(&error) == Failure::Hung => return Err(error),
            Err(_) => break,
            Ok(()) => {}
        }
    }
    Ok(())
}

/// Every log of format 1 is one of format 2, so only the version changes. That keeps out the
/// readers that would miss commit pages.
pub async fn migrate(device: &dyn Device, superblock: &Superblock) -> io::Result<Superblock> {
    let migrated = superblock.in_format(Format::NEWEST);
    announce(device, &migrated, true).await.map(|()| migrated)
}

/// Whether a device's first block is that of a cache, in any version.
pub fn has_magic(first_block: &[u8]) -> bool {
    first_block.get(CHECKSUM_BYTES..).is_some_and(|body| body.starts_with(&MAGIC))
}
