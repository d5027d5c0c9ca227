//! Keeps the log's trail fit to follow, so that a start need not scan the cache.

use std::cell::Cell;
use std::io;

use super::Flash;
use crate::device::buffer::{BLOCK, Buffer};
use crate::engine::format::catalog::read_start;
use crate::engine::format::metadata::{self, Found};
use crate::engine::format::record::{Anchor, Record};
use crate::engine::format::summary::Segment;

/// A start reads the summaries from the anchor to the head.
const MAX_LAG_SEGMENTS: u64 = 4;

fn anchor_at(Segment { sequence, session, number, .. }: Segment) -> Anchor {
    Anchor::At { sequence, session, number }
}

/// Where the anchor is to move from there, if it is to.
fn next_anchor(flash: &Flash, anchor: Option<Anchor>) -> Option<Anchor> {
    let log = flash.log.borrow();
    if log.chain().is_empty() {
        return anchor.is_none().then_some(Anchor::NoSegment);
    }
    let durable_entry = flash.writer.durable().end_entry.checked_sub(1)?;
    let newest = log.segment(durable_entry / u64::from(flash.layout.segment_entries))?;
    let is_due = match anchor {
        Some(Anchor::At { sequence, .. }) => {
            newest.sequence >= sequence + MAX_LAG_SEGMENTS
                || newest.sequence > sequence && sequence <= log.marks().tail_sequence
        }
        _ => true,
    };
    is_due.then(|| anchor_at(newest))
}

pub(super) async fn run(flash: &Flash) {
    let mut anchor: Option<Anchor> = None;
    while flash.wait_for(|| next_anchor(flash, anchor).is_some()).await && !flash.has_failed() {
        let move_on = |record: &mut Record| {
            record.anchor = next_anchor(flash, record.anchor).or(record.anchor);
            anchor = record.anchor;
        };
        if flash.update_record(move_on).await.is_err() {
            return;
        }
    }
}

/// Half overwritten, an evicted segment could pass for the head. A later one must be durable.
pub(super) async fn pass_tail(flash: &Flash) -> io::Result<()> {
    let tail_sequence = flash.log.borrow().marks().tail_sequence;
    let move_on = |record: &mut Record| {
        if matches!(record.anchor, Some(Anchor::At { sequence, .. }) if sequence <= tail_sequence) {
            record.anchor = next_anchor(flash, record.anchor);
        }
    };
    flash.update_record(move_on).await
}

/// What the writer does before a new segment's summary goes to the device.
#[derive(Default)]
pub struct Opener {
    next_sequence: Cell<u64>,
}

impl Opener {
    pub fn next_segment(&self, flash: &Flash) -> Option<Segment> {
        flash.log.borrow().open_segments().find(|it| it.sequence >= self.next_sequence.get())
    }

    pub async fn prepare(&self, flash: &Flash, segment: Segment) -> io::Result<()> {
        if flash.pool.is_unchecked(segment.number) {
            erase_claim(flash, segment.number).await.inspect_err(|_| {
                for start in flash.layout.summary_offsets(segment.number) {
                    flash.suspects.note(segment.number, start..start + BLOCK as u64);
                }
            })?;
            flash.pool.mark_checked(segment.number);
        }
        let begin = |record: &mut Record| {
            if record.anchor == Some(Anchor::NoSegment) {
                record.anchor = Some(anchor_at(segment));
            }
        };
        if segment.sequence == 0 {
            flash.update_record(begin).await?;
        }
        self.next_sequence.set(segment.sequence + 1);
        Ok(())
    }
}

/// A crash may have left one. Beside half of the new one, it would put two logs in doubt.
async fn erase_claim(flash: &Flash, number: u32) -> io::Result<()> {
    let found = read_start(&*flash.device, &flash.layout, number).await;
    if found.is_ok_and(|copies| copies.iter().all(|it| matches!(it, Found::Blank))) {
        return Ok(());
    }
    flash.pool.take_unwritten(number);
    let offsets = flash.layout.summary_offsets(number);
    metadata::write_both_and_verify(&flash.retrying, offsets, Buffer::zeroed(BLOCK)).await?;
    flash.device.flush().await
}
