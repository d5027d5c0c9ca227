//! The end of a pass: what the disk has flushed stops being dirty, and all else stays so.
//!
//! The cleaned mark can pass a troubled block only once that has moved to the head. Behind one that
//! stays, the blocks that the disk has taken are dropped from the log instead. When the log
//! needs its segment, that whole segment becomes the head.

use std::io;
use std::ops::Range;

use super::Cleaner;
use crate::engine::flash::Flash;
use crate::engine::flash::index::{Cached, State};
use crate::engine::flash::log::Purpose;
use crate::engine::flash::troubles::Trouble;
use crate::engine::format::summary::MAX_DROP_BLOCKS;
use crate::units::SECOND_NS;

/// How long the reclaimer gets to make room.
const ROOM_PATIENCE_NS: u64 = 5 * SECOND_NS;

/// Blocks are moved before the log needs their room only if they are at most this many, and this
/// many more for each block that the pass has written.
const CHEAP_MOVES: usize = 64;
const CHEAP_MOVES_PER_WRITE: usize = 4;

pub(super) fn cleaned_position(flash: &Flash) -> u64 {
    let log = flash.log.borrow();
    log.marks().cleaned_position.max(log.tail_position())
}

/// What a pass has done, once the disk has flushed it.
pub(super) struct Outcome {
    pub positions: Range<u64>,
    /// The positions whose blocks the disk has taken, in order.
    pub written: Vec<u64>,
    /// Not all blocks were tried.
    pub is_cut_short: bool,
}

impl Outcome {
    fn keeps(&self, cached: &Cached) -> bool {
        cached.is_dirty() && self.written.binary_search(&cached.position).is_err()
    }
}

impl Cleaner {
    /// Returns whether that has got the cleaner further. Carrying blocks round the log does not.
    pub(super) async fn finish_pass(&self, flash: &Flash, outcome: &Outcome) -> bool {
        let Outcome { positions, written, is_cut_short } = outcome;
        let kept: Vec<Cached> = flash
            .log
            .borrow()
            .blocks_at(positions.clone())
            .filter(|it| outcome.keeps(it))
            .collect();
        let has_more = positions.end < flash.log.borrow().dirty_end_position();
        let was_pressed = self.tail_holds_up_log(flash);
        let is_cheap = (has_more || !written.is_empty())
            && kept.len() <= CHEAP_MOVES + CHEAP_MOVES_PER_WRITE * written.len();
        let (mut has_rotated, mut has_dropped_all) = (false, false);
        loop {
            self.advance_mark(flash, outcome, &kept, is_cheap).await;
            if cleaned_position(flash) >= positions.end {
                break;
            }
            let is_waiting_to_rotate = || self.tail_holds_up_log(flash);
            if !is_waiting_to_rotate() {
                has_dropped_all = self.drop_written(flash, written).await;
            }
            if has_dropped_all || !is_waiting_to_rotate() {
                break;
            } else if !self.rotate_tail(flash, outcome).await {
                has_dropped_all = self.drop_written(flash, written).await;
                break;
            }
            has_rotated = true;
        }
        let is_marked = cleaned_position(flash) >= positions.end;
        if has_dropped_all && !is_cut_short {
            self.swept_position.set(positions.end);
        }
        if flash.writer.sync(flash).await.is_err() {
            flash.mark_obsolete_if_clean().await;
        }
        let is_clean = |&position: &u64| {
            !flash.log.borrow().blocks_at(position..position + 1).any(|it| it.is_dirty())
        };
        written.iter().any(is_clean)
            || has_rotated
            || is_marked && kept.is_empty()
            || (is_marked || has_dropped_all) && !is_cut_short && has_more && !was_pressed
    }

    /// Moves the mark up to the first block that stays where it is.
    async fn advance_mark(
        &self,
        flash: &Flash,
        outcome: &Outcome,
        kept: &[Cached],
        is_cheap: bool,
    ) {
        if cleaned_position(flash) < outcome.positions.start {
            return;
        }
        let (may_move, mut end_position) =
            (is_cheap || self.tail_holds_up_log(flash), outcome.positions.end);
        let is_current = |it: &&Cached| flash.log.borrow().index().is_current(it);
        for cached in kept.iter().filter(is_current) {
            let trouble = flash.log.borrow().troubles().of(cached.block);
            let was_tried = trouble.is_some() || !outcome.is_cut_short;
            if may_move && was_tried && trouble != Some(Trouble::Unreadable) && !flash.has_failed()
            {
                if !flash.log.borrow().has_room(Purpose::Reclaiming) {
                    self.mark_cleaned(flash, cleaned_position(flash)..cached.position).await;
                }
                self.move_to_head(flash, cached).await;
            }
            if is_current(&cached) {
                end_position = cached.position;
                break;
            }
        }
        self.mark_cleaned(flash, cleaned_position(flash)..end_position).await;
    }

    async fn mark_cleaned(&self, flash: &Flash, positions: Range<u64>) {
        if positions.is_empty() {
            return;
        }
        // Blocks that were skipped for a newer copy depend on that copy from now on.
        if flash.writer.durable().end_position < flash.log.borrow().dirty_end_position() {
            let _ = flash.writer.sync(flash).await;
        }
        flash.change_log(|log| log.mark_cleaned(positions));
    }

    /// Returns false if there is none, although the reclaimer has had its chance.
    async fn wait_for_room(&self, flash: &Flash, purpose: Purpose) -> bool {
        let is_hopeless = || {
            let log = flash.log.borrow();
            !log.has_room(purpose)
                && !log.tail_is_clean()
                && flash.reclaimer.evicted.get().is_none()
        };
        let is_settled = || flash.has_room(purpose) || flash.has_failed() || is_hopeless();
        if !is_settled() {
            flash.appended();
            let settled = flash.progressed.wait_until(is_settled);
            flash.disk.runtime.until(flash.now_ns() + ROOM_PATIENCE_NS, settled).await;
        }
        flash.has_room(purpose) && !flash.has_failed()
    }

    async fn move_to_head(&self, flash: &Flash, cached: &Cached) {
        if !self.wait_for_room(flash, Purpose::Reclaiming).await {
            return;
        }
        let append = |state: State, data: &[u8]| {
            let log = flash.log.borrow();
            let trouble = log.troubles().of(cached.block);
            if log.index().is_current(cached)
                && log.has_room(Purpose::Reclaiming)
                && !flash.has_failed()
            {
                drop(log);
                flash.append(cached.block, cached.sectors, state, data);
                let moved = flash.log.borrow().index().find(cached.block);
                moved.map(|moved| flash.change_log(|log| log.set_trouble(&moved, trouble)));
            }
        };
        flash.fetch(&[*cached], |_, data| append(State::Dirty, data)).await;
        if flash.log.borrow().troubles().of(cached.block) == Some(Trouble::Lost) {
            append(State::Lost, &[]);
        }
    }

    /// The tail's blocks that stay dirty, if all of them are troubled.
    fn troubled_in_tail(&self, flash: &Flash, outcome: &Outcome) -> Option<Vec<Cached>> {
        let log = flash.log.borrow();
        let kept = log.blocks_at(0..log.tail_end_position()).filter(|it| outcome.keeps(it));
        kept.map(|it| log.troubles().of(it.block).map(|_| it)).collect()
    }

    /// Returns whether the tail has become the head.
    async fn rotate_tail(&self, flash: &Flash, outcome: &Outcome) -> bool {
        // This also reads each block once more, and fails a cache that does not answer at all.
        for cached in self.troubled_in_tail(flash, outcome).unwrap_or_default() {
            self.move_to_head(flash, &cached).await;
        }
        // The tail mark may not pass the durable one, whatever becomes of the next syncs.
        let _ = flash.writer.sync(flash).await;
        let blocks = self.troubled_in_tail(flash, outcome).unwrap_or_default();
        let (tail, chain_length, has_room, are_unreadable) = {
            let log = flash.log.borrow();
            let is_unreadable =
                |it: &Cached| log.troubles().of(it.block) == Some(Trouble::Unreadable);
            let has_room = log.has_room_for(blocks.len() as u64);
            (
                log.marks().tail_sequence,
                log.chain().len() as u64,
                has_room,
                blocks.iter().all(is_unreadable),
            )
        };
        let first = self.rotated_tails.get().filter(|it| it.1 + 1 == tail).map_or(tail, |it| it.0);
        if !blocks.is_empty() && (!has_room || are_unreadable && tail - first >= chain_length) {
            flash.fail(&io::Error::other("dirty data that cannot be drained holds up its log"));
        }
        if blocks.is_empty() || !are_unreadable || flash.has_failed() {
            return false;
        }
        self.rotated_tails.set(Some((first, tail)));
        tracing::trace!("{}: keeping {blocks:?} in their slots", flash.disk.name);
        let stand_in = |it: &Cached| {
            Some((*it, flash.change_log(|log| log.append_stand_in(&*flash.device, it))?))
        };
        let kept: Vec<(Cached, Cached)> = blocks.iter().filter_map(stand_in).collect();
        // If the cache fails here, the rest happens in memory alone, where the blocks stay dirty.
        let _ = flash.writer.sync(flash).await;
        let evicted = flash.change_log(|log| {
            log.mark_cleaned(
                log.marks().cleaned_position.max(log.tail_position())..log.tail_end_position(),
            );
            log.evict_tail()
        });
        let _ = flash.writer.sync(flash).await;
        evicted.into_iter().for_each(|number| flash.change_log(|log| log.reopen(number, &kept)));
        flash.notify_all();
        true
    }

    /// Returns false if it has run out of room. It leaves the reserve to `rotate_tail`.
    async fn drop_written(&self, flash: &Flash, written: &[u64]) -> bool {
        let at = |&position: &u64| flash.log.borrow().blocks_at(position..position + 1).next();
        let mut blocks: Vec<Cached> =
            written.iter().filter_map(at).filter(Cached::is_dirty).collect();
        blocks.sort_unstable_by_key(|cached| cached.block);
        let runs = blocks.chunk_by(|one, next| one.block + 1 == next.block);
        for run in runs.flat_map(|run| run.chunks(MAX_DROP_BLOCKS as usize)) {
            let mut rest = run;
            while !rest.is_empty() {
                if !self.wait_for_room(flash, Purpose::Request).await && !flash.has_failed() {
                    return false;
                }
                // A client may have written some of them again meanwhile.
                let is_current = |it: &&Cached| flash.log.borrow().index().is_current(it);
                let count = rest.iter().take_while(is_current).count();
                if count > 0 {
                    let first_block = rest[0].block;
                    flash
                        .change_log(|log| log.drop_blocks(first_block..first_block + count as u64));
                }
                rest = &rest[count.max(1)..];
            }
        }
        true
    }
}
