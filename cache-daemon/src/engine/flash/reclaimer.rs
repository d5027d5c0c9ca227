//! Keeps spare segments at hand and the log within its quota, by evicting the oldest segment.

use std::cell::Cell;
use std::io;

use super::index::{Cached, State};
use super::log::{Log, Purpose};
use super::{Flash, anchor};
use crate::units::{BLOCK_BYTES, MILLISECOND_NS};

/// One for the next head, and one in reserve.
const SPARES: usize = 2;
/// Workers do not wake each other, so one that is owed segments looks this often.
const POOL_POLL_NS: u64 = 100 * MILLISECOND_NS;
const REINSERT_BATCH_BLOCKS: usize = 256;

/// Why a segment is evicted that the log does not need.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Eviction {
    /// All its blocks go to the head.
    Moving,
    /// None does.
    Shrinking,
}

#[derive(Default)]
pub struct Reclaimer {
    asked: Cell<Option<Eviction>>,
    /// Clients' writes that wait for room. While there are any, less is reinserted.
    starved_writes: Cell<u32>,
    /// A segment that has left the log, and is not yet a spare or in the pool.
    pub evicted: Cell<Option<u32>>,
}

impl Reclaimer {
    pub fn write_began_waiting(&self) {
        self.starved_writes.set(self.starved_writes.get() + 1);
    }

    pub fn write_ended_waiting(&self) {
        self.starved_writes.set(self.starved_writes.get() - 1);
    }

    pub fn has_starved_writes(&self) -> bool {
        self.starved_writes.get() > 0
    }

    /// Has one segment evicted.
    pub fn ask(&self, eviction: Eviction) {
        self.asked.set(Some(eviction));
    }

    pub fn forget_request(&self) {
        self.asked.set(None);
    }

    /// Takes the spares that the log lacks, as far as the pool has them.
    pub fn take_spares(&self, flash: &Flash) {
        while self.lacks_spares(flash) && self.take_spare(flash) {}
    }

    pub async fn run(&self, flash: &Flash) {
        // Each eviction earns the right to reinsert seven eighths of a segment, which bounds the wear.
        let mut credit_blocks: u64 = flash.quota_blocks() / 2;
        let is_over_quota = || self.is_over_quota(flash);
        let lacks_spares = || self.lacks_spares(flash);
        let can_evict = || flash.mover.can_free_tail(flash);
        let can_grow = || flash.log.borrow().held_segments() < flash.quota_segments();
        let has_work = || {
            flash.has_failed()
                || lacks_spares() && (can_grow() || can_evict())
                || (is_over_quota() || self.asked.get().is_some()) && can_evict()
        };
        while flash.wait_for(has_work).await && !flash.has_failed() {
            if lacks_spares() && can_grow() && self.take_spare(flash) {
                flash.notify_all();
            } else if can_evict() {
                let is_clean = flash.log.borrow().tail_is_clean();
                let moved_slots = if is_clean { 0 } else { flash.mover.free_tail(flash).await };
                if flash.has_failed() || !flash.log.borrow().tail_is_clean() {
                    continue;
                }
                let earned =
                    (u64::from(flash.layout.segment_slots) * 7 / 8).saturating_sub(moved_slots);
                credit_blocks = (credit_blocks + earned).min(flash.quota_blocks() / 2);
                let is_urgent = is_over_quota() || self.has_starved_writes();
                let allowed = if is_urgent { credit_blocks.min(earned / 2) } else { credit_blocks };
                match self.asked.get() {
                    None => credit_blocks -= self.reinsert(flash, allowed, State::after_lap).await,
                    Some(Eviction::Moving) => _ = self.reinsert(flash, u64::MAX, Some).await,
                    Some(Eviction::Shrinking) => {}
                }
                if self.evict(flash).await.is_err() {
                    return;
                }
                self.forget_request();
                flash.changed.notify();
            } else {
                flash.wait_until(flash.now_ns() + POOL_POLL_NS, can_evict).await;
            }
        }
    }

    pub fn needs_segment(&self, flash: &Flash) -> bool {
        self.lacks_spares(flash) || self.is_over_quota(flash) || self.asked.get().is_some()
    }

    fn is_over_quota(&self, flash: &Flash) -> bool {
        let log = flash.log.borrow();
        log.held_segments() > flash.log_segments() || log.has_hidden_blocks() && !log.is_loading()
    }

    /// A new log needs one more, for its first head.
    fn lacks_spares(&self, flash: &Flash) -> bool {
        let log = flash.log.borrow();
        log.spares().len() < SPARES + usize::from(log.chain().is_empty())
    }

    fn take_spare(&self, flash: &Flash) -> bool {
        flash.pool.take().map(|number| flash.change_log(|log| log.add_spare(number))).is_some()
    }

    /// Gives a second chance to the blocks for which `next_state` has one, and returns how many.
    async fn reinsert(
        &self,
        flash: &Flash,
        allowed_blocks: u64,
        next_state: fn(State) -> Option<State>,
    ) -> u64 {
        let hit: Vec<Cached> = {
            let log = flash.log.borrow();
            let oldest = log.blocks_at(0..log.tail_end_position());
            let is_due = |it: &Cached| next_state(it.state).is_some() && !flash.verifier.doubts(it);
            oldest.filter(is_due).take(allowed_blocks as usize).collect()
        };
        let mut moved_blocks: u64 = 0;
        for batch in hit.chunks(REINSERT_BATCH_BLOCKS) {
            flash.wait_for_writer().await;
            flash
                .fetch(batch, |cached, data| {
                    // It may have been overwritten while it was read.
                    let is_current = flash.log.borrow().index().is_current(cached);
                    if is_current && flash.log.borrow().has_room(Purpose::Reclaiming) {
                        let state = next_state(cached.state).unwrap_or(State::Clean);
                        flash.append(cached.block, cached.sectors, state, data);
                        moved_blocks += 1;
                    }
                })
                .await;
            flash.appended();
        }
        flash.disk.stats.reinserted_bytes.add(moved_blocks * BLOCK_BYTES);
        moved_blocks
    }

    async fn evict(&self, flash: &Flash) -> io::Result<()> {
        // The segment that holds the newest marks must never be the one that goes.
        let new_tail_entry =
            flash.layout.entry_position(flash.log.borrow().marks().tail_sequence + 1);
        if flash.writer.durable().end_entry <= new_tail_entry {
            flash.writer.sync(flash).await?;
        }
        anchor::pass_tail(flash).await?;
        if flash.has_failed() || !flash.log.borrow().tail_is_clean() {
            return Ok(());
        }
        self.evicted.set(flash.change_log(Log::evict_tail));
        flash.writer.sync(flash).await?;
        let mut evicted = self.evicted.get();
        evicted.map(|number| flash.pool.take_unwritten(number));
        if let Some(number) = evicted
            && !flash.suspects.clear(number, &*flash.device, &flash.layout, &flash.pool).await
        {
            evicted = None;
        }
        self.evicted.set(None);
        // One that is leaving stays only if the log would lack a spare without it.
        if let Some(leaving) = evicted.filter(|&number| flash.pool.is_leaving(number))
            && let Some(other) = flash.pool.take()
        {
            flash.pool.give([leaving]);
            evicted = Some(other);
        }
        match evicted.filter(|_| flash.log.borrow().spares().len() < SPARES) {
            Some(number) => flash.change_log(|log| log.add_spare(number)),
            None => flash.pool.give(evicted),
        }
        flash.notify_all();
        Ok(())
    }
}
