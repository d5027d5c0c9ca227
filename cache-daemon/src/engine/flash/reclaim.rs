//! Keeps spare segments at hand and the log within its quota, by evicting the oldest segment.

use std::io;
use std::rc::Rc;

use super::Flash;
use super::index::{Cached, State};
use super::log::{Log, Purpose};
use crate::units::{BLOCK_BYTES, MILLISECOND_NS};

/// One for the next head, and one in reserve.
const SPARES: usize = 2;
/// Workers do not wake each other, so one that is owed segments looks this often.
const POOL_POLL_NS: u64 = 100 * MILLISECOND_NS;
const REINSERT_BATCH_BLOCKS: usize = 256;

impl Flash {
    pub(super) async fn run_reclaimer(self: Rc<Self>) {
        // Each eviction earns the right to reinsert seven eighths of a segment, which bounds the wear.
        let mut credit_blocks: u64 = self.quota_blocks() / 2;
        let is_over_quota = || self.log.borrow().held_segments() > self.quota_segments();
        let lacks_spares = || self.lacks_spares();
        let can_evict = || self.log.borrow().chain().len() > 1 && self.log.borrow().tail_is_clean();
        let can_grow = || self.log.borrow().held_segments() < self.quota_segments();
        let has_work = || {
            self.has_failed()
                || lacks_spares() && (can_grow() || can_evict())
                || is_over_quota() && can_evict()
        };
        while self.wait_for(has_work).await && !self.has_failed() {
            if lacks_spares() && can_grow() && self.take_spare() {
                self.notify_all();
            } else if can_evict() {
                let earned = u64::from(self.layout.segment_slots) * 7 / 8;
                credit_blocks = (credit_blocks + earned).min(self.quota_blocks() / 2);
                let in_haste = is_over_quota() || self.starved_writes.get() > 0;
                let allowed = if in_haste { credit_blocks.min(earned / 2) } else { credit_blocks };
                credit_blocks -= self.reinsert(allowed as usize).await;
                if self.evict().await.is_err() {
                    return;
                }
            } else {
                self.wait_until(self.now_ns() + POOL_POLL_NS, can_evict).await;
            }
        }
    }

    /// A new log needs one more, for its first head.
    pub(super) fn lacks_spares(&self) -> bool {
        let log = self.log.borrow();
        log.spares().len() < SPARES + usize::from(log.chain().is_empty())
    }

    pub(super) fn take_spare(&self) -> bool {
        self.pool.take().map(|number| self.change_log(|log| log.add_spare(number))).is_some()
    }

    /// Gives blocks that were hit a second chance, and returns how many.
    async fn reinsert(&self, allowed_blocks: usize) -> u64 {
        let hit: Vec<Cached> = {
            let log = self.log.borrow();
            let oldest = log.blocks_at(0..log.tail_end_slot());
            oldest.filter(|it| it.state.after_lap().is_some()).take(allowed_blocks).collect()
        };
        let mut moved_blocks: u64 = 0;
        for batch in hit.chunks(REINSERT_BATCH_BLOCKS) {
            let written = || self.has_failed() || self.log.borrow().runs().len() < 8;
            self.progressed.wait_until(written).await;
            self.fetch(batch, |cached, data| {
                // It may have been overwritten while it was read.
                let is_current = self.log.borrow().index().is_current(cached);
                if is_current && self.log.borrow().has_room(Purpose::Reclaiming) {
                    let state = cached.state.after_lap().unwrap_or(State::Clean);
                    self.append(cached.block, cached.sectors, state, data);
                    moved_blocks += 1;
                }
            })
            .await;
            self.appended();
        }
        self.disk.stats.reinserted_bytes.add(moved_blocks * BLOCK_BYTES);
        moved_blocks
    }

    async fn evict(&self) -> io::Result<()> {
        // The segment that holds the newest marks must never be the one that goes.
        let new_tail_entry =
            self.layout.entry_position(self.log.borrow().marks().tail_sequence + 1);
        if self.writer.durable.get().end_entry <= new_tail_entry {
            self.sync().await?;
        }
        if self.has_failed() || !self.log.borrow().tail_is_clean() {
            return Ok(());
        }
        let evicted = self.change_log(Log::evict_tail);
        self.sync().await?;
        match evicted.filter(|_| self.log.borrow().spares().len() < SPARES) {
            Some(number) => self.change_log(|log| log.add_spare(number)),
            None => self.pool.give(evicted),
        }
        self.notify_all();
        Ok(())
    }
}
