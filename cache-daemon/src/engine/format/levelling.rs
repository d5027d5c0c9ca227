//! Which member of a mirror has the best version of each sector of the metadata.

use std::collections::BTreeSet;

use super::layout::Layout;
use super::metadata::{self, Found, SECTOR};
use super::record::Record;
use super::summary::{self, Marks, Segment};
use crate::device::buffer::Buffer;
use crate::units::BLOCK_BYTES;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Item {
    Record(u32),
    /// Of the segment with this number.
    Summary(u32),
}

/// The better one is the greater.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Rank {
    Garbage,
    Blank,
    Record { revision: u64 },
    Summary { is_live: bool, segment: Segment, entries: usize, is_sealed: bool, marks: Marks },
}

/// What each member is to hold.
pub struct Levelled {
    pub best: Buffer,
    /// For each member, what is to be written to it, if anything, and whether its copy was bad.
    pub fixes: Vec<Option<(Buffer, bool)>>,
}

impl Item {
    pub fn offsets(self, layout: &Layout) -> [u64; 2] {
        match self {
            Self::Record(number) => layout.record_offsets(number),
            Self::Summary(number) => layout.summary_offsets(number),
        }
    }

    pub fn length_bytes(self, layout: &Layout) -> u64 {
        if let Self::Record(_) = self { BLOCK_BYTES } else { layout.summary_bytes() }
    }

    fn rank(
        self,
        copy: &Option<Buffer>,
        index: usize,
        layout: &Layout,
        live: &BTreeSet<Segment>,
    ) -> Rank {
        let found = match self {
            Self::Record(number) => {
                metadata::unseal(copy, index, layout.cache_id, layout.record_offsets(number)[0])
                    .decode(|body| Record::from_body(body, layout.cache_id))
                    .decode(|Record { revision, .. }| Some(Rank::Record { revision }))
            }
            Self::Summary(number) => {
                summary::decode_sector(copy, layout, number, index).decode(|(it, marks)| {
                    let (segment, entries) = (it.segment, it.entries.len());
                    let (is_live, is_sealed) = (live.contains(&segment), it.next_session.is_some());
                    Some(Rank::Summary { is_live, segment, entries, is_sealed, marks })
                })
            }
        };
        match found {
            Found::Valid(rank) => rank,
            Found::Blank => Rank::Blank,
            Found::Garbage => Rank::Garbage,
        }
    }

    /// `copies` has each member's, or `None` where that is unreadable. Of two uses of a segment,
    /// only `live` can tell the newer, so without it each member keeps its own.
    pub fn level(
        self,
        copies: &[Option<Buffer>],
        layout: &Layout,
        live: &BTreeSet<Segment>,
    ) -> Levelled {
        let length_bytes = self.length_bytes(layout) as usize;
        let mut best = Buffer::new(length_bytes);
        best.bytes_mut().fill(metadata::GARBAGE);
        let mut fixes: Vec<Option<(Buffer, bool)>> = vec![None; copies.len()];
        let mut is_whole = true;
        for index in 0..length_bytes / SECTOR {
            let sector = index * SECTOR..(index + 1) * SECTOR;
            let ranks: Vec<Rank> =
                copies.iter().map(|it| self.rank(it, index, layout, live)).collect();
            let best_of = ranks.iter().zip(copies).max_by_key(|it| it.0);
            let Some((&best_rank, Some(source))) = best_of.filter(|it| *it.0 > Rank::Garbage)
            else {
                is_whole = false;
                continue;
            };
            best.part_mut(sector.clone()).copy_from_slice(source.part(sector.clone()));
            for ((rank, copy), fix) in ranks.iter().zip(copies).zip(&mut fixes) {
                let is_undecided = matches!((rank, best_rank),
                    (Rank::Summary { segment: own, .. }, Rank::Summary { segment, is_live: false, .. })
                        if *own != segment);
                if let Some(copy) = copy.as_ref().filter(|_| *rank < best_rank && !is_undecided) {
                    let (fixed, was_bad) = fix.get_or_insert_with(|| (copy.clone(), false));
                    fixed.part_mut(sector.clone()).copy_from_slice(source.part(sector.clone()));
                    *was_bad |= *rank == Rank::Garbage;
                }
            }
        }
        // A copy that cannot be read now may still be the only one of a sector.
        for (_, fix) in copies.iter().zip(&mut fixes).filter(|it| it.0.is_none() && is_whole) {
            *fix = Some((best.clone(), true));
        }
        Levelled { best, fixes }
    }
}
