//! A commit page: a copy of the summary's newest page, in the slot behind a commit's data, so that
//! one write carries both. Each repeats the entries of those before it.

use std::io;

use super::layout::{ENTRIES_PER_PAGE, ENTRIES_PER_SECTOR, Layout, SECTORS_PER_PAGE};
use super::metadata;
use super::metadata::SECTOR;
use super::summary::{Loaded, Marks, Sector, Summary};
use crate::device::Device;
use crate::device::buffer::{BLOCK, Buffer};
use crate::device::retry::answers;
use crate::units::BLOCK_BYTES;

/// Segments change hands by the summaries alone, so the page has no tail mark.
pub fn encode(
    summary: &Summary,
    layout: &Layout,
    marks: Marks,
    session: u32,
    slot: u32,
    page: &mut [u8],
) {
    let (marks, last) = (Marks { tail_sequence: 0, ..marks }, summary.last_sector());
    for (nth, sector) in page.chunks_exact_mut(SECTOR).enumerate() {
        let index = last / SECTORS_PER_PAGE * SECTORS_PER_PAGE + nth;
        if index > last {
            sector.fill(0);
            continue;
        }
        summary.encode_sector(index, marks, Some(session), sector);
        metadata::seal(sector, layout.cache_id, layout.slot_offset(slot) + (nth * SECTOR) as u64);
    }
}

/// Adds what only commit pages know to a summary that is not sealed. Pages of a session before
/// `session` do not count: a recovery has since put what it accepted of them into the summary.
pub async fn extend(
    device: &dyn Device,
    layout: &Layout,
    session: u32,
    loaded: &mut Loaded,
) -> io::Result<()> {
    let Loaded { summary, marks, damaged, .. } = loaded;
    let (segment, known_slots) = (summary.segment, summary.slots());
    let slot_of = |within: u32| segment.number * layout.segment_slots + within;
    // A commit that reaches the summary's next page is written to the summary.
    let most_slots = (ENTRIES_PER_PAGE - summary.entries.len() % ENTRIES_PER_PAGE) as u32;
    let slots = known_slots..layout.segment_slots.min(known_slots + most_slots);
    if summary.next_session.is_some() || slots.is_empty() {
        return Ok(());
    }
    let mut sectors: Vec<Sector> = Vec::new();
    let mut last_unreadable: Option<u32> = None;
    let mut parts: Vec<std::ops::Range<u32>> = vec![slots];
    while let Some(part) = parts.pop() {
        let offset_bytes = layout.slot_offset(slot_of(part.start));
        match metadata::read_each(device, offset_bytes, part.len() as u64 * BLOCK_BYTES).await {
            Ok(copies) => {
                let decode = |(pages, nth): (&Option<Buffer>, usize)| {
                    let body = metadata::unseal(pages, nth, layout.cache_id, offset_bytes);
                    Sector::decode(body.valid()?, segment.number)
                };
                let indices = 0..part.len() * BLOCK / SECTOR;
                let all = indices.flat_map(|nth| copies.iter().map(move |pages| (pages, nth)));
                let found = all.filter_map(decode);
                sectors
                    .extend(found.filter(|it| {
                        it.summary.segment == segment && it.writer_session >= session
                    }));
            }
            Err(error) if !answers(device).await => return Err(error),
            Err(_) if part.len() == 1 => last_unreadable = Some(part.start),
            Err(_) => parts.extend(part.rev().map(|slot| slot..slot + 1)),
        }
    }
    sectors.sort_by_key(|it| it.index);
    let known_entries = summary.entries.len();
    for sector in sectors {
        marks.raise_to(sector.marks);
        let held = summary.entries.len().checked_sub(sector.index * ENTRIES_PER_SECTOR);
        let new = held.and_then(|held| sector.summary.entries.get(held..));
        summary.entries.extend(new.unwrap_or(&[]));
    }
    if summary.slots() > layout.segment_slots
        || summary.entries.len() > layout.segment_entries as usize
    {
        summary.entries.truncate(known_entries);
        *damaged = true;
    }
    // That slot may hold a later commit.
    *damaged |= last_unreadable.is_some_and(|slot| slot >= summary.slots());
    Ok(())
}
