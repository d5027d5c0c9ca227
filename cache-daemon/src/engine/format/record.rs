//! What the cache knows about each disk.

use std::io;

use serde::{Deserialize, Serialize};
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout};

use super::layout::{Format, Layout, MAX_DISK_BYTES};
use super::metadata;
use super::metadata::{CHECKSUM_BYTES, Found, SECTOR};
use crate::device::buffer::{BLOCK, Buffer};
use crate::device::{Device, Stamp};
use crate::units::BLOCK_BYTES;

pub const MAX_NAME_BYTES: usize = 64;
pub const MAX_IDENTITY_BYTES: usize = 256;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Record {
    /// Grows with each write of this record, whichever disk has it.
    pub revision: u64,
    /// Random. Zero marks a free record. A new id forgets everything that was cached.
    pub log_id: u64,
    /// Counts the attachments of this log.
    pub session: u32,
    pub name: String,
    pub identity: String,
    pub disk_bytes: u64,
    /// Set before the first dirty entry is written.
    pub may_be_dirty: bool,
    /// The disk was written while the log could not be. In a free record: a format has discarded
    /// dirty data.
    pub outdated: bool,
    /// A summary was lost that may have been this log's newest.
    pub damaged: bool,
    /// It was last written in a format that has commit pages.
    pub may_have_pages: bool,
    /// A power cut may have taken the drops of clean blocks before this position, which are not all
    /// verified yet. Else 0.
    pub stale_position: u64,
    /// Present only while the daemon is not writing to the disk.
    pub stamp: Option<Stamp>,
    /// Present only after a clean stop.
    pub closed: Option<Closed>,
    pub generation: Generation,
    /// The id of the latest generation that the state folder is known to have had, or 0.
    pub noted_id: u64,
    pub anchor: Option<Anchor>,
    /// The sequence of the head that this session has found. Earlier sessions count no further.
    pub resumed_sequence: Option<u64>,
    /// On a node: the log lacks no drop for a change that this covers.
    pub home_version: Option<HomeVersion>,
}

/// A point in the history of a disk whose home is another host.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct HomeVersion {
    /// Random for each run of the home, and never 0.
    pub run: u64,
    pub number: u32,
}

/// Where the search for the log's head may begin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Anchor {
    /// It is replaced before the log's first summary is written.
    NoSegment,
    At {
        sequence: u64,
        session: u32,
        number: u32,
    },
}

/// Changes at each attach and each stop of a disk, in the cache and in the state folder.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Generation {
    pub number: u64,
    /// Random, since two copies of a cache count alike.
    pub id: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Closed {
    pub end_entry: u64,
    pub fingerprint: u64,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Stored {
    revision: U64,
    log_id: U64,
    session: U32,
    flags: U32,
    disk_bytes: U64,
    stamp: [U64; 5],
    end_entry: U64,
    fingerprint: U64,
    name: [u8; MAX_NAME_BYTES],
    identity: [u8; MAX_IDENTITY_BYTES],
    /// Version 0.1.0 leaves these zero.
    generation: [U64; 2],
    noted_id: U64,
    stamp_digest: U64,
    stale_position: U64,
    anchor_sequence: U64,
    /// Zero for `Anchor::NoSegment`.
    anchor_session: U32,
    anchor_number: U32,
    /// One more than that, or zero.
    resumed_sequence: U64,
    /// Zero for no version.
    home_run: U64,
    home_number: U32,
}

const MAY_BE_DIRTY: u32 = 1;
const OUTDATED: u32 = 2;
const DAMAGED: u32 = 4;
const STAMPED: u32 = 8;
const CLOSED: u32 = 16;
const MAY_HAVE_PAGES: u32 = 32;
const ANCHORED: u32 = 64;

impl Record {
    pub fn is_free(&self) -> bool {
        self.log_id == 0
    }

    /// With no log. It still shows which generation the cache had, and how the disk looked then.
    pub fn freed(&self) -> Self {
        Self {
            log_id: 0,
            session: 0,
            may_be_dirty: false,
            outdated: self.outdated && self.is_free(),
            damaged: false,
            stale_position: 0,
            anchor: None,
            resumed_sequence: None,
            home_version: None,
            closed: self.closed.map(|closed| Closed { end_entry: 0, ..closed }),
            ..self.clone()
        }
    }

    fn to_stored(&self) -> Stored {
        let flags = [
            (self.may_be_dirty, MAY_BE_DIRTY),
            (self.outdated, OUTDATED),
            (self.damaged, DAMAGED),
            (self.stamp.is_some(), STAMPED),
            (self.closed.is_some(), CLOSED),
            (self.may_have_pages, MAY_HAVE_PAGES),
            (self.anchor.is_some(), ANCHORED),
        ];
        let Stamp { boot, modified_ns, inode_changed_ns, counter_life, written_sectors, digest } =
            self.stamp.unwrap_or_default();
        let mut stored = Stored {
            revision: self.revision.into(),
            log_id: self.log_id.into(),
            session: self.session.into(),
            flags: flags.iter().map(|&(set, bit)| if set { bit } else { 0 }).sum::<u32>().into(),
            disk_bytes: self.disk_bytes.into(),
            stamp: [boot, modified_ns, inode_changed_ns, counter_life, written_sectors]
                .map(U64::new),
            end_entry: self.closed.map_or(0, |closed| closed.end_entry).into(),
            fingerprint: self.closed.map_or(0, |closed| closed.fingerprint).into(),
            generation: [self.generation.number, self.generation.id].map(U64::new),
            noted_id: self.noted_id.into(),
            stamp_digest: digest.into(),
            stale_position: self.stale_position.into(),
            resumed_sequence: self.resumed_sequence.map_or(0, |sequence| sequence + 1).into(),
            home_run: self.home_version.map_or(0, |version| version.run).into(),
            home_number: self.home_version.map_or(0, |version| version.number).into(),
            ..Stored::new_zeroed()
        };
        if let Some(Anchor::At { sequence, session, number }) = self.anchor {
            stored.anchor_sequence = sequence.into();
            (stored.anchor_session, stored.anchor_number) = (session.into(), number.into());
        }
        stored.name.iter_mut().zip(self.name.bytes()).for_each(|(to, from)| *to = from);
        stored.identity.iter_mut().zip(self.identity.bytes()).for_each(|(to, from)| *to = from);
        stored
    }

    pub(super) fn from_body(body: &[u8], cache_id: u64) -> Option<Self> {
        let stored = Stored::ref_from_prefix(body).ok()?.0;
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).replace(char::is_control, "");
        let flag = |bit: u32| stored.flags.get() & bit != 0;
        let [boot, modified_ns, inode_changed_ns, counter_life, written_sectors] =
            stored.stamp.map(U64::get);
        let (digest, [number, id]) = (stored.stamp_digest.get(), stored.generation.map(U64::get));
        let stamp =
            Stamp { boot, modified_ns, inode_changed_ns, counter_life, written_sectors, digest };
        let (end_entry, fingerprint) = (stored.end_entry.get(), stored.fingerprint.get());
        let sound = stored.disk_bytes <= MAX_DISK_BYTES
            && stored.revision < u64::MAX / 2
            && stored.session < u32::MAX;
        sound.then(|| Self {
            revision: stored.revision.get(),
            log_id: stored.log_id.get(),
            session: stored.session.get(),
            name: text(&stored.name),
            identity: text(&stored.identity),
            disk_bytes: stored.disk_bytes.get(),
            may_be_dirty: flag(MAY_BE_DIRTY),
            outdated: flag(OUTDATED),
            damaged: flag(DAMAGED),
            may_have_pages: flag(MAY_HAVE_PAGES),
            stale_position: stored.stale_position.get(),
            stamp: flag(STAMPED).then_some(stamp),
            closed: flag(CLOSED).then_some(Closed { end_entry, fingerprint }),
            // Version 0.1.0 noted the cache's id in place of a generation.
            generation: Generation { number, id: if id == 0 { cache_id } else { id } },
            noted_id: stored.noted_id.get(),
            resumed_sequence: stored.resumed_sequence.get().checked_sub(1),
            home_version: (stored.home_run != 0).then(|| HomeVersion {
                run: stored.home_run.get(),
                number: stored.home_number.get(),
            }),
            anchor: flag(ANCHORED).then(|| match stored.anchor_session.get() {
                0 => Anchor::NoSegment,
                session => Anchor::At {
                    sequence: stored.anchor_sequence.get(),
                    session,
                    number: stored.anchor_number.get(),
                },
            }),
        })
    }

    /// The newest copy, or `None` if all are garbage. It has an anchor only if all copies agree.
    pub async fn read(
        device: &dyn Device,
        layout: &Layout,
        record_number: u32,
    ) -> io::Result<Option<Self>> {
        let offsets = layout.record_offsets(record_number);
        let decode = |copy: &Option<Buffer>| {
            metadata::unseal(copy, 0, layout.cache_id, offsets[0])
                .decode(|body| Self::from_body(body, layout.cache_id))
        };
        let copies: Vec<Found<Self>> =
            metadata::read_both(device, offsets, BLOCK_BYTES).await?.iter().map(decode).collect();
        if copies.iter().all(Found::is_garbage) {
            return Ok(None);
        }
        let is_unanimous = copies.iter().all(|copy| *copy == copies[0]);
        let newest = copies.into_iter().filter_map(Found::valid).max_by_key(|it| it.revision);
        let newest = newest.unwrap_or_default();
        Ok(Some(Self { anchor: newest.anchor.filter(|_| is_unanimous), ..newest }))
    }

    /// Writes the next revision to stable storage.
    pub async fn write(
        &mut self,
        device: &dyn Device,
        layout: &Layout,
        record_number: u32,
    ) -> io::Result<()> {
        self.revision += 1;
        self.may_have_pages = layout.format >= Format::Two;
        let offsets = layout.record_offsets(record_number);
        let mut page = Buffer::zeroed(BLOCK);
        let sector = page.part_mut(0..SECTOR);
        sector[CHECKSUM_BYTES..][..size_of::<Stored>()]
            .copy_from_slice(self.to_stored().as_bytes());
        metadata::seal(sector, layout.cache_id, offsets[0]);
        metadata::write_both(device, offsets, page).await?;
        device.flush().await
    }
}
