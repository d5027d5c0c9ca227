//! Lists a log's segments without a scan of the cache: from its record's anchor on to its head, and
//! from there back to its tail.
//!
//! The trail only repeats what the summaries say. At any doubt it gives up, and the scan decides.

use super::entry::{Entry, Kind};
use super::extent::Extent;
use super::layout::Layout;
use super::record::{Anchor, Record};
use super::summary::{self, Segment, Summary};
use crate::device::Device;
use crate::engine::sectors::Sectors;

/// They all lie in a summary's first page.
const MAX_LINKS: usize = 256;

/// Links take at most so many of the entries that a summary has for drops, and so do samples.
pub fn extra_entries(layout: &Layout) -> usize {
    (layout.segment_entries - layout.segment_slots) as usize / 8
}

/// What a new summary begins with, given the log's segments from the newest back.
pub fn links<'a>(layout: &Layout, earlier: impl Iterator<Item = &'a Segment>) -> Vec<Entry> {
    let link = |it: &Segment| Entry {
        kind: Kind::Link,
        block: it.number.into(),
        sectors: Sectors::NONE,
        value: it.session,
    };
    earlier.take(extra_entries(layout).min(MAX_LINKS)).map(link).collect()
}

fn linked(summary: &Summary) -> impl Iterator<Item = Segment> {
    let links = summary.entries.iter().take_while(|entry| entry.kind == Kind::Link);
    links.zip((0..summary.segment.sequence).rev()).map(|(link, sequence)| Segment {
        sequence,
        session: link.value,
        number: u32::try_from(link.block).unwrap_or(u32::MAX),
        ..summary.segment
    })
}

/// The log's segments, newest first. Any that a crash has left beyond its head are not among them.
pub async fn follow(
    device: &dyn Device,
    layout: &Layout,
    extent: &Extent,
    record: &Record,
) -> Option<Vec<Segment>> {
    let Anchor::At { sequence, session, number } = record.anchor.filter(|_| !record.damaged)?
    else {
        return Some(Vec::new());
    };
    let mut segment = Segment { log_id: record.log_id, sequence, session, number };
    let head = loop {
        extent.has(layout, segment.number).then_some(())?;
        let loaded = summary::load(device, layout, segment).await.ok()?;
        let Some(session) = loaded.summary.next_session else { break loaded };
        let number = loaded.summary.next_number?;
        segment = Segment { sequence: segment.sequence + 1, session, number, ..segment };
    };
    // A copy that is outdated would pass for the head, if the other were bad.
    if head.damaged || head.has_garbage || head.summary.entries.is_empty() {
        return None;
    }
    let (mut segments, mut summary) = (vec![segment], head.summary);
    let count = segment.sequence.checked_sub(head.marks.tail_sequence)? as usize + 1;
    loop {
        segments.extend(linked(&summary).take(count - segments.len()));
        let oldest = *segments.last()?;
        if segments.len() == count {
            return segments.iter().all(|it| extent.has(layout, it.number)).then_some(segments);
        } else if oldest == summary.segment || !extent.has(layout, oldest.number) {
            return None;
        }
        summary = summary::load_start(device, layout, oldest).await.ok()?;
    }
}
