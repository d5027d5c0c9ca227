//! One pass of the cleaner: a stretch of the log goes to the disk, its zeroes first and then its
//! blocks in address order, a batch at a time.

use std::io;
use std::ops::Range;

use super::plan::{Batch, Sweep, is_due, keep_dense};
use super::{Cleaner, GIVE_WAY_NS, IDLE_NS, RATED_BATCH_NS};
use crate::device::Zeroing;
use crate::engine::disk::Origin;
use crate::engine::flash::zero_ranges::{ZeroRange, ZeroState};
use crate::engine::flash::zeroes::pieces;
use crate::engine::flash::{Flash, lost_data};
use crate::engine::format::entry::MAX_RANGE_BLOCKS;
use crate::engine::scheduler::Turn;
use crate::units::{BLOCK_BYTES, MILLISECOND_NS, SECOND_NS};

const MAX_PASS_POSITIONS: u64 = 1 << 18;
const MAX_BATCH_BLOCKS: u64 = 1 << 15;
/// How long a batch is to take. A client that needs the disk may wait for one, so they are short
/// for a while after any has.
const LONG_BATCH_NS: u64 = 600 * MILLISECOND_NS;
const SHORT_BATCH_NS: u64 = 100 * MILLISECOND_NS;
/// A disk that is faster than the model gets up to this many times as much in a batch.
const MAX_SPEEDUP: u64 = 64;
/// A shorter run of cleaned blocks is not worth an entry, if the cleaned mark is going to pass it.
const NOTED_RUN_BLOCKS: usize = 16;
/// Dirty data in the oldest part of the log is "a little" up to one position in this many.
const SPARSE_SHARE: u64 = 4;
/// That part, as a share of the log.
const TAIL_SHARE: u64 = 8;

/// The lists of a pass and the map of a batch, in a log of so many slots.
pub fn list_bytes(slots: u64) -> u64 {
    slots.min(MAX_PASS_POSITIONS) * 24 + slots.min(MAX_BATCH_BLOCKS) * 80
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Cause {
    Idle,
    /// It goes on only while that lasts, so that as much as possible gathers.
    Urgent,
    /// The stretch is about to be evicted.
    Tail,
}

#[derive(Default)]
struct Pass {
    /// Each block with its position.
    cleaned: Vec<(u64, u64)>,
    has_zeroed: bool,
    failure: Option<io::Error>,
    is_cut_short: bool,
}

impl Cleaner {
    /// The oldest part of the log that no pass has looked at for being old, if it is that old.
    pub(super) fn tail_positions(&self, flash: &Flash) -> Option<Range<u64>> {
        let log = flash.log.borrow();
        let lap = flash.layout.slot_position(u64::from(flash.log_segments()) - 3);
        let length = (lap / TAIL_SHARE).clamp(1, MAX_PASS_POSITIONS);
        let start = self.tail_position.get().max(log.marks().cleaned_position);
        let is_due = start < log.dirty_end_position()
            && start + lap - lap / TAIL_SHARE <= log.end_position();
        is_due.then_some(start..start + length)
    }

    /// Goes on behind the last pass, so that troubled blocks hold up no others. Fails if passes over
    /// all dirty data have got nowhere.
    pub(super) async fn clean_next_stretch(&self, flash: &Flash, cause: Cause) -> io::Result<()> {
        let (start, dirty_end) = {
            let log = flash.log.borrow();
            (log.next_dirty_position(self.swept_position.get()), log.dirty_end_position())
        };
        let positions = start..dirty_end.min(start + MAX_PASS_POSITIONS);
        let is_last = positions.end == dirty_end;
        let passed = self.clean_pass(flash, positions.clone(), cause).await;
        let is_fruitful = self.is_sweep_fruitful.take() || matches!(passed, Ok(None));
        self.swept_position.set(0);
        match passed? {
            _ if !is_last => {
                self.swept_position.set(positions.end);
                self.is_sweep_fruitful.set(is_fruitful);
                Ok(())
            }
            Some(failure) if !is_fruitful => Err(failure),
            _ => Ok(()),
        }
    }

    pub(super) async fn clean_tail(&self, flash: &Flash, positions: Range<u64>) {
        self.tail_position.set(positions.end);
        // What stays dirty moves to the head, and other passes report what stands in its way.
        let _ = self.clean_pass(flash, positions, Cause::Tail).await;
    }

    /// Returns why it has got nowhere, if so. It fails if that is because the disk is down.
    async fn clean_pass(
        &self,
        flash: &Flash,
        positions: Range<u64>,
        cause: Cause,
    ) -> io::Result<Option<io::Error>> {
        let mut pass = Pass::default();
        self.zero(flash, &mut pass, &positions, cause).await;
        let mut blocks: Vec<u64> = {
            let log = flash.log.borrow();
            log.dirty_at(positions.clone())
                .filter(|it| is_due(&log, it))
                .map(|it| it.block)
                .collect()
        };
        blocks.sort_unstable();
        let had_work = !blocks.is_empty();
        if cause == Cause::Tail
            && blocks.len() as u64 * SPARSE_SHARE <= positions.end - positions.start
        {
            blocks = keep_dense(&blocks);
        }
        let mut sweep = Sweep::new(blocks);
        while !sweep.is_over()
            && !pass.is_cut_short
            && let Some(mut turn) = self.wait_for_turn(flash, cause).await
        {
            let rate = self.rate(flash);
            let rated_blocks =
                rate.map_or(u64::MAX, |it| it / BLOCK_BYTES / (SECOND_NS / RATED_BATCH_NS));
            let most_blocks =
                self.limit.batch_blocks(flash).min(rated_blocks).clamp(1, MAX_BATCH_BLOCKS);
            let batch = sweep.next_batch(flash, self.batch_budget_ns(flash), most_blocks);
            let began_ns = flash.now_ns();
            if let Some(bytes_per_second) = rate {
                // Other work has the disk meanwhile.
                drop(turn);
                let blocks = batch.runs.iter().map(|run| run.end - run.start).sum();
                self.wait_for_rate(flash, blocks, bytes_per_second).await;
                let Some(again) = flash.wait_for_turn(|| self.priority(flash)).await else { break };
                turn = again;
            }
            match self.clean_batch(flash, &batch).await {
                Ok(outcome) => {
                    let cleaned = outcome.cleaned.into_inner();
                    if !cleaned.is_empty() {
                        self.note_speed(&batch, turn.elapsed_ns());
                        self.limit.note_cleaned(
                            flash,
                            cleaned.len() as u64,
                            flash.now_ns() - began_ns,
                        );
                    }
                    drop(turn);
                    self.end_batch(flash).await;
                    // Neighbours have no bound of their own.
                    if pass.cleaned.len() + cleaned.len() > MAX_PASS_POSITIONS as usize {
                        self.note_cleaned(flash, std::mem::take(&mut pass.cleaned));
                    }
                    pass.cleaned.extend(cleaned);
                    pass.failure = outcome.failure.take().or(pass.failure);
                    pass.is_cut_short = outcome.is_cut_short.get();
                }
                Err(error) => (pass.failure, pass.is_cut_short) = (Some(error), true),
            }
        }
        let is_fruitful =
            flash.advance_cleaned_mark().await || pass.has_zeroed || !pass.cleaned.is_empty();
        // Writers and the mover can take a pass's work away, which is no sign of trouble.
        let was_overtaken =
            pass.failure.is_none() && (had_work || flash.log.borrow().troubled_slots() == 0);
        if !is_fruitful && was_overtaken {
            flash.disk.runtime.sleep(MILLISECOND_NS).await;
        }
        if cause != Cause::Tail || !pass.cleaned.is_empty() {
            self.note_cleaned(flash, pass.cleaned);
            if flash.writer.sync(flash).await.is_err() {
                flash.mark_obsolete_if_clean().await;
            }
        }
        pass.failure.iter().for_each(|error| self.last_error.set(error.kind()));
        let failure =
            pass.failure.unwrap_or_else(|| io::Error::new(self.last_error.get(), lost_data()));
        match is_fruitful || was_overtaken {
            true => Ok(None),
            false if pass.is_cut_short => Err(failure),
            false => Ok(Some(failure)),
        }
    }

    async fn zero(&self, flash: &Flash, pass: &mut Pass, positions: &Range<u64>, cause: Cause) {
        let mut ranges: Vec<(Range<u64>, Zeroing)> = {
            let log = flash.log.borrow();
            let is_due = |it: &&ZeroRange| match it.state {
                ZeroState::Applied => true,
                state => it.position >= positions.start && state != log.zeroes().set_aside(),
            };
            let split = |it: &ZeroRange| pieces(it, &it.blocks).zip(std::iter::repeat(it.how));
            log.zeroes().at(0..positions.end).filter(is_due).flat_map(split).collect()
        };
        ranges.sort_unstable_by_key(|(blocks, _)| std::cmp::Reverse(blocks.start));
        while !ranges.is_empty()
            && !pass.is_cut_short
            && let Some(_turn) = self.wait_for_turn(flash, cause).await
        {
            let (mut batch, budget_ns) = (Batch::default(), self.batch_time_ns(flash));
            while batch.modelled_ns < budget_ns
                && let Some((blocks, how)) = ranges.pop()
            {
                let written_end = if how == Zeroing::Discard { blocks.start } else { blocks.end };
                batch.add_time(&(blocks.start..written_end));
                batch.runs.push(blocks);
            }
            let began_ns = flash.now_ns();
            match flash.apply_zeroes(&batch.runs, Origin::Cleaner).await {
                Ok((applied_ranges, refusal)) => {
                    if refusal.is_some() {
                        self.refusing_ns.update(|ns| ns + (flash.now_ns() - began_ns));
                    }
                    pass.has_zeroed |= applied_ranges > 0;
                    pass.failure = refusal.or(pass.failure.take());
                    self.end_batch(flash).await;
                }
                Err(error) => (pass.failure, pass.is_cut_short) = (Some(error), true),
            }
        }
        // With no room for their entries, only the mark frees the blocks above them.
        if flash.log.borrow().zeroes().at(0..positions.end).next().is_some() {
            pass.has_zeroed |= flash.advance_cleaned_mark().await;
        }
    }

    /// `None` if the pass is to end.
    async fn wait_for_turn<'a>(&self, flash: &'a Flash, cause: Cause) -> Option<Turn<'a>> {
        let quiet_ns = if cause == Cause::Idle { GIVE_WAY_NS } else { IDLE_NS };
        while cause != Cause::Tail && self.wait_for_quiet(flash, quiet_ns).await {
            match self.tail_positions(flash).filter(|_| !self.is_draining(flash)) {
                Some(positions) => Box::pin(self.clean_tail(flash, positions)).await,
                None => break,
            }
        }
        flash.wait_for_turn(|| self.priority(flash)).await
    }

    fn batch_time_ns(&self, flash: &Flash) -> u64 {
        let is_shared = flash.disk.scheduler.is_shared();
        if !is_shared && self.is_urgent(flash) { LONG_BATCH_NS } else { SHORT_BATCH_NS }
    }

    /// The first batch is short, since writers are not slowed until the disk's pace is known.
    fn batch_budget_ns(&self, flash: &Flash) -> u64 {
        SHORT_BATCH_NS.max(self.speedup.get() * self.batch_time_ns(flash))
    }

    fn note_speed(&self, batch: &Batch, duration_ns: u64) {
        let most = MAX_SPEEDUP.min(4 * self.speedup.get().max(1));
        self.speedup.set((batch.modelled_ns / duration_ns.max(1)).clamp(1, most));
    }

    async fn end_batch(&self, flash: &Flash) {
        // Once nothing is dirty, the next start should soon agree.
        if flash.log.borrow().dirty_slots() == 0 && flash.advance_cleaned_mark().await {
            let _ = flash.writer.sync(flash).await;
        }
        flash.notify_all();
    }

    /// Spares the next start the cleaning of blocks that the cleaned mark has not passed.
    fn note_cleaned(&self, flash: &Flash, mut blocks: Vec<(u64, u64)>) {
        if flash.has_failed() {
            return;
        }
        flash.change_log(|log| {
            let is_held_back = log.troubled_slots() > 0;
            blocks.retain(|&(block, position)| {
                position >= log.marks().cleaned_position
                    && log.index().find(block).is_some_and(|it| it.position == position)
            });
            let runs = blocks.chunk_by(|one, next| one.0 + 1 == next.0);
            let runs = runs.filter(|run| is_held_back || run.len() >= NOTED_RUN_BLOCKS);
            for run in runs.flat_map(|run| run.chunks(MAX_RANGE_BLOCKS as usize)) {
                log.note_cleaned(run[0].0..run[0].0 + run.len() as u64);
            }
        });
    }
}
