//! Frees the log's oldest segment of dirty data without the disk, by moving that to the head.
//!
//! A block that cannot be read stays in its slot, and its whole segment becomes the head.

use std::cell::Cell;
use std::io;

use super::index::{Cached, State};
use super::log::Purpose;
use super::troubles::Trouble;
use super::zero_ranges::{ZeroRange, ZeroState};
use super::zeroes::MAX_RANGES;
use super::{Flash, anchor};
use crate::units::BLOCK_BYTES;

const BATCH_BLOCKS: usize = 256;
/// A move is worth its wear while it leaves one slot in this many free.
const FREED_SHARE: u64 = 4;

#[derive(Default)]
pub struct Mover {
    is_moving: Cell<bool>,
    /// The tail's sequence and its dirty slots when a move of it last fell short, and the round.
    blocked_at: Cell<Option<(u64, u64, u64)>>,
    /// The first and the last sequence of the latest tails in a row that have become the head.
    rotated_tails: Cell<Option<(u64, u64)>>,
}

fn held_up() -> io::Error {
    io::Error::other("dirty data that cannot be drained holds up its log")
}

fn tail_state(flash: &Flash) -> (u64, u64, u64) {
    let log = flash.log.borrow();
    (log.marks().tail_sequence, log.dirty_slots_in_tail(), log.troubles().round())
}

fn dirty_in_tail(flash: &Flash) -> Vec<Cached> {
    let log = flash.log.borrow();
    log.dirty_at(0..log.tail_end_position()).collect()
}

/// Whether the disk is going to take none of the tail's dirty data.
fn is_tail_troubled(flash: &Flash) -> bool {
    let log = flash.log.borrow();
    let tail = 0..log.tail_end_position();
    let zeroes = || log.zeroes().at(tail.clone());
    if log.troubled_slots() == 0 || zeroes().any(|it| it.state == ZeroState::Pending) {
        return false;
    }
    let is_troubled = |it: Cached| log.troubles().of(it.block).is_some();
    // Blocks above zeroes wait for an entry or for the cleaned mark, and here neither can come.
    let are_zeroes_stuck = !log.has_room(Purpose::Request)
        && (zeroes().any(ZeroRange::is_refused) || log.dirty_at(tail.clone()).any(is_troubled));
    log.dirty_at(tail.clone())
        .all(|it| is_troubled(it) || are_zeroes_stuck && log.zeroes().has(it.block))
}

impl Mover {
    /// For a write that has waited in vain. Without the cache it can still reach the disk.
    pub fn fail_if_troubles_fill_log(&self, flash: &Flash) {
        if flash.room_depends_on_disk() && is_tail_troubled(flash) {
            flash.fail(&held_up());
        }
    }

    /// Whether the oldest segment can be freed without the disk.
    pub fn can_free_tail(&self, flash: &Flash) -> bool {
        let log = flash.log.borrow();
        if log.chain().len() <= 1 || self.is_moving.get() || log.tail_is_clean() {
            return log.chain().len() > 1;
        }
        let state @ (_, in_tail, _) = tail_state(flash);
        let segment_slots = flash.layout.slot_position(1);
        let slots = flash.layout.slot_position(log.chain().len() as u64 - 1);
        let is_worthwhile = in_tail <= segment_slots - segment_slots.div_ceil(FREED_SHARE)
            || log.dirty_slots() <= slots - slots.div_ceil(FREED_SHARE);
        self.blocked_at.get() != Some(state)
            && (is_worthwhile && log.has_room_for(in_tail)
                || log.troubled_slots() < slots && is_tail_troubled(flash))
    }

    /// Leaves the tail clean, or at the head, or else to the cleaner. Returns the slots it has used.
    pub async fn free_tail(&self, flash: &Flash) -> u64 {
        let (tail_sequence, in_tail, _) = tail_state(flash);
        let frees_blocks = is_tail_troubled(flash) && {
            let log = flash.log.borrow();
            log.dirty_at(0..log.tail_end_position()).any(|it| log.zeroes().has(it.block))
        };
        let trouble_of = |it: &Cached| flash.log.borrow().troubles().of(it.block);
        let mut blocks = dirty_in_tail(flash);
        // The cleaner takes the rest once the mark has moved, unless an unreadable block stays.
        if frees_blocks && blocks.iter().all(|it| trouble_of(it) != Some(Trouble::Unreadable)) {
            blocks.retain(|it| trouble_of(it).is_some());
        }
        self.is_moving.set(true);
        for batch in blocks.chunks(BATCH_BLOCKS) {
            flash.wait_for_writer().await;
            move_blocks(flash, batch).await;
        }
        let has_moved_zeroes = move_zeroes(flash).await;
        if has_moved_zeroes && is_tail_troubled(flash) {
            self.rotate_tail(flash).await;
        }
        let has_freed = flash.advance_cleaned_mark().await && frees_blocks;
        if has_freed {
            flash.cleaner.note_freed(flash.now_ns());
        }
        let log = flash.log.borrow();
        let is_blocked =
            !has_freed && log.marks().tail_sequence == tail_sequence && !log.tail_is_clean();
        self.blocked_at.set(is_blocked.then(|| tail_state(flash)));
        self.is_moving.set(false);
        // Lost blocks go round the log for ever, and many of them would leave it no room.
        let usable_blocks = flash.quota_blocks() - flash.layout.slot_position(3);
        if log.index().lost_blocks > usable_blocks / 2 {
            flash.fail(&io::Error::other("it has lost much of its data"));
        }
        flash.notify_all();
        in_tail
    }

    /// For a tail whose remaining blocks are all troubled.
    async fn rotate_tail(&self, flash: &Flash) {
        // The tail mark may not pass the durable one, whatever becomes of the next syncs.
        if dirty_in_tail(flash).is_empty()
            || flash.writer.sync(flash).await.is_err()
            || anchor::pass_tail(flash).await.is_err()
        {
            return;
        }
        let blocks = dirty_in_tail(flash);
        let (tail, chain_length, has_room, are_unreadable) = {
            let log = flash.log.borrow();
            let is_unreadable =
                |it: &Cached| log.troubles().of(it.block) == Some(Trouble::Unreadable);
            (
                log.marks().tail_sequence,
                log.chain().len() as u64,
                log.has_room_for(blocks.len() as u64),
                blocks.iter().all(is_unreadable),
            )
        };
        let first = self.rotated_tails.get().filter(|it| it.1 + 1 == tail).map_or(tail, |it| it.0);
        if !blocks.is_empty() && (!has_room || are_unreadable && tail - first >= chain_length) {
            flash.fail(&held_up());
        }
        if blocks.is_empty() || !are_unreadable || flash.has_failed() {
            return;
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
            log.mark_cleaned(log.tail_end_position());
            log.evict_tail()
        });
        let _ = flash.writer.sync(flash).await;
        evicted.into_iter().for_each(|number| flash.change_log(|log| log.reopen(number, &kept)));
    }
}

async fn move_blocks(flash: &Flash, blocks: &[Cached]) {
    let append = |old: &Cached, is_lost: bool, data: &[u8]| {
        let log = flash.log.borrow();
        let trouble = log.troubles().of(old.block);
        // It may have been overwritten or cleaned while it was read.
        let now =
            log.index().get(old.slot).filter(|it| it.position == old.position && it.is_dirty());
        let Some(now) = now.filter(|_| log.has_room(Purpose::Reclaiming) && !flash.has_failed())
        else {
            return;
        };
        drop(log);
        flash.append(now.block, now.sectors, if is_lost { State::Lost } else { now.state }, data);
        let Some(moved) = flash.log.borrow().index().find(now.block) else { return };
        flash.change_log(|log| log.set_trouble(&moved, trouble));
        flash.cleaner.note_moved(old, &moved);
        flash.disk.stats.reinserted_bytes.add(BLOCK_BYTES);
    };
    for unread in flash.fetch(blocks, |cached, data| append(cached, false, data)).await {
        let is_lost = unread.state == State::Lost
            || flash.log.borrow().troubles().of(unread.block) == Some(Trouble::Lost);
        if is_lost {
            append(&unread, true, &[]);
        }
    }
    flash.appended();
}

/// Returns whether the tail has no zeroes left to apply. Blocks above them are whole, and need no copy.
async fn move_zeroes(flash: &Flash) -> bool {
    let tail_end = flash.log.borrow().tail_end_position();
    let ranges: Vec<ZeroRange> = flash.log.borrow().zeroes().at(0..tail_end).cloned().collect();
    for range in &ranges {
        let is_moved = flash.change_log(|log| {
            let is_left =
                |it: &&ZeroRange| it.position < tail_end && it.state != ZeroState::Applied;
            let left = log.zeroes().overlapping(range.blocks.clone()).filter(is_left);
            let parts_of = |left: &ZeroRange| {
                let (left, parts) =
                    (left.clone(), log.parts_where(left.blocks.clone(), |it| it.is_none()));
                parts.into_iter().map(move |blocks| ZeroRange { blocks, ..left })
            };
            let parts: Vec<ZeroRange> = left.flat_map(parts_of).collect();
            let count = parts.len() as u64;
            let fits = log.has_room_for(count)
                && (count <= 1 || log.zeroes().count() + 2 * count <= MAX_RANGES);
            let is_possible = fits && !flash.has_failed();
            for part in parts.into_iter().filter(|_| is_possible) {
                let position = log.append_zeroes(part.blocks.clone(), part.how);
                log.set_zero_state(&ZeroRange { position, ..part }, part.state);
            }
            is_possible
        });
        if !is_moved {
            return false;
        }
        // A range takes up to a millisecond, which requests must not wait for many times over.
        flash.disk.runtime.give_way().await;
    }
    if !ranges.is_empty() {
        if flash.writer.sync(flash).await.is_err() {
            return false;
        }
        flash.change_log(|log| {
            ranges.iter().for_each(|it| log.set_zero_state(it, ZeroState::Applied))
        });
    }
    true
}
