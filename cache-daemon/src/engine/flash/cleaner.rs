//! Writes dirty data to the disk: the oldest part of the log at a time, in address order.

use std::cell::Cell;
use std::io;
use std::ops::Range;
use std::rc::Rc;

use futures_util::{StreamExt, stream};

use super::index::{Cached, State};
use super::log::Purpose;
use super::{Flash, Testimony, lost_data};
use crate::device::buffer::BLOCK;
use crate::engine::disk::{Change, Origin};
use crate::engine::locks::{Hold, RangeLocks};
use crate::engine::sectors::Sectors;
use crate::engine::settings::Mode;
use crate::units::{BLOCK_BYTES, MILLISECOND_NS, SECOND_NS};

/// Bounds a pass's memory, at 8 MiB.
const MAX_PASS_SLOTS: u64 = 1 << 18;
const MAX_RUN_BLOCKS: usize = 256;
const RUNS_IN_FLIGHT: usize = 4;
/// A disk that clients have left alone for this long is cleaned. Waiting saves disk time, since
/// overwrites and neighbours gather.
const IDLE_NS: u64 = 20 * SECOND_NS;
/// A pass that is not urgent keeps this far behind any client's use of the disk.
const GIVE_WAY_NS: u64 = 100 * MILLISECOND_NS;
const RETRY_NS: u64 = SECOND_NS;

pub struct Cleaner {
    /// Orders the cleaner's writes with clients' writes to the same blocks of the disk.
    pub locks: Rc<RangeLocks>,
    pub failures: Cell<u64>,
    pub last_error: Cell<io::ErrorKind>,
    /// Somebody waits for everything before this.
    wanted_slot: Cell<u64>,
    /// The blocks that this pass has yet to write, of how many.
    pass_blocks: Cell<(u64, u64)>,
    /// When the rate cap lets the next write start.
    next_write_ns: Cell<u64>,
    pub last_dirtied_ns: Cell<u64>,
}

impl Default for Cleaner {
    fn default() -> Self {
        Self {
            locks: Rc::default(),
            failures: Cell::new(0),
            last_error: Cell::new(io::ErrorKind::Other),
            wanted_slot: Cell::new(0),
            pass_blocks: Cell::new((0, 0)),
            next_write_ns: Cell::new(0),
            last_dirtied_ns: Cell::new(0),
        }
    }
}

impl Flash {
    fn dirty_limit_blocks(&self) -> u64 {
        (self.quota_blocks() * u64::from(self.settings.get().dirty_percent) / 100).max(1)
    }

    fn cleanable_blocks(&self) -> u64 {
        let index = &self.log.borrow().index;
        index.dirty_blocks - index.lost_blocks
    }

    /// The last stretch below the limit opens as a pass advances, so that writers are slowed to
    /// the disk's pace and not stopped until the pass ends.
    pub(super) fn is_over_dirty_allowance(&self) -> bool {
        let (limit, (left, total)) = (self.dirty_limit_blocks(), self.cleaner.pass_blocks.get());
        self.cleanable_blocks() >= limit - (limit / 4).min(total) * left / total.max(1)
    }

    fn cleaning_is_urgent(&self) -> bool {
        let log = self.log.borrow();
        // Dirty data pins the log from its place on, however little of it there is.
        let pinned_slots = log.end_slot - log.marks.cleaned_slot.min(log.end_slot);
        self.settings.get().mode != Mode::WriteBack
            || self.has_failed()
            || self.cleaner.wanted_slot.get() > log.marks.cleaned_slot
            || self.cleanable_blocks() >= self.dirty_limit_blocks() * 3 / 4
            || pinned_slots >= self.quota_blocks() * 3 / 4
            || !log.tail_is_clean()
                && (log.spares.len() < 2 || log.held_segments() > self.quota_segments())
    }

    /// Whether a pass would do more than carry lost blocks along.
    fn has_cleaning_to_do(&self) -> bool {
        let log = self.log.borrow();
        let only_lost = log.index.lost_blocks > 0 && self.cleanable_blocks() == 0;
        let frees_space = !self.has_failed()
            && !log.tail_is_clean()
            && log.chain.len() > 1
            && (log.spares.len() < 2 || log.held_segments() > self.quota_segments());
        let is_wanted = self.cleaner.wanted_slot.get() > log.marks.cleaned_slot;
        log.needs_cleaning() && (!only_lost || frees_space || is_wanted)
    }

    /// Returns once the disk has been left alone for `quiet_ns`, or there is no time to lose.
    async fn wait_for_quiet(&self, quiet_ns: u64) -> bool {
        loop {
            let busy_ns = self.cleaner.last_dirtied_ns.get().max(self.disk.last_used_ns.get());
            let deadline_ns = busy_ns + quiet_ns;
            if self.stopping.get() || self.cleaning_is_urgent() || self.now_ns() >= deadline_ns {
                return !self.stopping.get();
            }
            self.wait_until(deadline_ns, || self.cleaning_is_urgent()).await;
        }
    }

    pub(super) async fn run_cleaner(self: Rc<Self>) {
        while self.wait_for(|| self.has_cleaning_to_do()).await
            && self.wait_for_quiet(IDLE_NS).await
        {
            let result = self.clean_pass().await;
            self.cleaner.pass_blocks.set((0, 0));
            // Lost blocks go round the log for ever, and many of them would leave it no room.
            let usable_blocks = self.quota_blocks() - self.layout.slot_position(3);
            if self.log.borrow().index.lost_blocks > usable_blocks / 2 {
                self.fail(&io::Error::other("it has lost much of its data"));
            }
            if let Err(error) = &result {
                self.cleaner.failures.set(self.cleaner.failures.get() + 1);
                self.cleaner.last_error.set(error.kind());
            }
            self.notify_all();
            if result.is_err() {
                self.wait_until(self.now_ns() + RETRY_NS, || false).await;
            }
        }
    }

    async fn clean_pass(&self) -> io::Result<()> {
        let positions: Range<u64> = {
            let log = self.log.borrow();
            let start =
                log.marks.cleaned_slot.max(self.layout.slot_position(log.marks.tail_sequence));
            start..log.dirty_end_slot.min(start + MAX_PASS_SLOTS)
        };
        // What the disk is about to get must be in any log that a crash could leave.
        if self.writer.durable.get().end_slot < positions.end && self.sync().await.is_err() {
            self.disown().await?;
        }
        let is_cleanable = |it: &Cached| it.is_dirty() && it.state != State::Lost;
        let mut dirty: Vec<Cached> =
            self.log.borrow().blocks_at(positions.clone()).filter(is_cleanable).collect();
        dirty.sort_unstable_by_key(|cached| cached.block);
        self.cleaner.pass_blocks.set((dirty.len() as u64, dirty.len() as u64));

        tracing::trace!("{}: cleaning {} blocks at {positions:?}", self.disk.name, dirty.len());
        let flush_failures = self.disk.flush_failures.get();
        let failure: Cell<Option<io::Error>> = Cell::new(None);
        let failed = Cell::new(false);
        let runs = dirty.chunk_by(|one, next| one.block + 1 == next.block);
        let runs = runs.flat_map(|run| run.chunks(MAX_RUN_BLOCKS)).take_while(|_| !failed.get());
        let clean = async |run: &[Cached]| {
            if let Err(error) = self.clean_run(run).await {
                failed.set(true);
                failure.set(Some(error));
            }
        };
        stream::iter(runs).for_each_concurrent(RUNS_IN_FLIGHT, clean).await;
        failure.take().map_or(Ok(()), Err)?;
        if !dirty.is_empty() {
            self.disk.flush().await?;
        }
        if self.disk.flush_failures.get() != flush_failures {
            return Err(io::Error::other("a flush failed while the disk was being cleaned"));
        }
        self.finish_pass(positions).await
    }

    async fn clean_run(&self, run: &[Cached]) -> io::Result<()> {
        if !self.wait_for_quiet(GIVE_WAY_NS).await || !self.wait_for_rate(run.len() as u64).await {
            return Err(io::ErrorKind::Interrupted.into());
        }
        let blocks = run[0].block..run[0].block + run.len() as u64;
        let _clients_wait = self.cleaner.locks.lock(blocks, Hold::Shared).await;
        let is_current = |it: &&Cached| self.log.borrow().index.is_current(it);
        let current: Vec<Cached> = run.iter().filter(is_current).copied().collect();
        for lost in self.copy_to_disk(&current, Origin::Cleaner).await? {
            let mut log = self.log.borrow_mut();
            if log.index.is_current(&lost) {
                log.index.set_state(&lost, State::Lost);
                if log.index.lost_blocks.is_power_of_two() {
                    tracing::error!(
                        "{}: {} dirty blocks are lost, the latest at byte {}; reads of them fail \
                         until they are overwritten",
                        self.disk.name,
                        log.index.lost_blocks,
                        lost.block * BLOCK_BYTES
                    );
                }
            }
        }
        let (left, total) = self.cleaner.pass_blocks.get();
        self.cleaner.pass_blocks.set((left - run.len() as u64, total));
        self.disk.stats.cleaned_bytes.add(current.len() as u64 * BLOCK_BYTES);
        self.progressed.notify();
        Ok(())
    }

    async fn wait_for_rate(&self, blocks: u64) -> bool {
        let rate = || self.settings.get().drain_bytes_per_second;
        let Some(bytes_per_second) = rate() else { return true };
        let start_ns = self.cleaner.next_write_ns.get().max(self.now_ns());
        let end_ns = start_ns + blocks * BLOCK_BYTES * SECOND_NS / bytes_per_second.max(1);
        self.cleaner.next_write_ns.set(end_ns);
        let go_on = self.wait_until(end_ns, || rate() != Some(bytes_per_second)).await;
        if rate() != Some(bytes_per_second) {
            self.cleaner.next_write_ns.set(0);
        }
        go_on
    }

    /// Writes blocks that lie within one run's reach, in order, and returns those it could not read.
    pub(super) async fn copy_to_disk(
        &self,
        blocks: &[Cached],
        origin: Origin,
    ) -> io::Result<Vec<Cached>> {
        let (Some(first), Some(last)) = (blocks.first(), blocks.last()) else {
            return Ok(Vec::new());
        };
        let mut buffer = self.disk.device.buffer((last.block + 1 - first.block) as usize * BLOCK);
        let index_of = |cached: &Cached| (cached.block - first.block) as usize;
        let deliver =
            |it: &Cached, data: &[u8]| Sectors::ALL.copy(data, buffer.block_mut(index_of(it)));
        let unreadable = self.fetch(blocks, deliver).await;
        let mut parts: Vec<Range<usize>> = Vec::new();
        for cached in blocks.iter().filter(|cached| !unreadable.contains(cached)) {
            for run in cached.sectors.runs() {
                let base = index_of(cached) * BLOCK;
                match parts.last_mut() {
                    Some(part) if part.end == base + run.start => part.end = base + run.end,
                    _ => parts.push(base + run.start..base + run.end),
                }
            }
        }
        let (buffer, base) = (Rc::new(buffer), first.block * BLOCK_BYTES);
        for part in parts {
            let bytes = base + part.start as u64..base + part.end as u64;
            self.write_disk(bytes, Change::Write(buffer.clone(), part), origin).await?;
        }
        Ok(unreadable)
    }

    /// Moves the cleaned mark. Lost blocks move to the head first, so that they stay dirty.
    async fn finish_pass(&self, mut positions: Range<u64>) -> io::Result<()> {
        let is_lost = |it: &Cached| it.state == State::Lost;
        let lost: Vec<Cached> =
            self.log.borrow().blocks_at(positions.clone()).filter(is_lost).collect();
        for cached in lost.iter().take_while(|_| !self.has_failed()) {
            if !self.log.borrow().has_room(Purpose::Reclaiming) {
                positions.end = cached.position;
                break;
            }
            self.append(cached.block, cached.sectors, State::Lost, &[]);
        }
        // Blocks that were skipped for a newer copy depend on that copy from now on.
        if self.writer.durable.get().end_slot < self.log.borrow().dirty_end_slot {
            let _ = self.sync().await;
        }
        self.log.borrow_mut().mark_cleaned(positions);
        let log_id = self.log.borrow().id;
        let nothing_is_dirty = self.log.borrow().index.dirty_blocks == 0;
        if self.sync().await.is_err() && nothing_is_dirty && self.disowned.get() {
            self.witness.record(log_id, Testimony::Obsolete).await?;
        }
        Ok(())
    }

    /// Returns once nothing is dirty. Clients' writes must go to the disk meanwhile.
    pub async fn drain(&self) -> io::Result<()> {
        loop {
            let goal_slot = self.log.borrow().dirty_end_slot;
            self.clean_up_to(goal_slot, false).await?;
            if self.log.borrow().dirty_end_slot == goal_slot {
                return Ok(());
            }
        }
    }

    /// Fails if the disk does, or if dirty data is lost. With `only_new`, data counts only if no
    /// flush had secured it.
    pub(super) async fn clean_up_to(&self, goal_slot: u64, only_new: bool) -> io::Result<()> {
        let (cleaner, failures) = (&self.cleaner, self.cleaner.failures.get());
        cleaner.wanted_slot.set(cleaner.wanted_slot.get().max(goal_slot));
        self.changed.notify();
        let is_done = || self.log.borrow().marks.cleaned_slot >= goal_slot;
        let gave_up = || cleaner.failures.get() > failures || self.stopping.get();
        self.progressed.wait_until(|| is_done() || gave_up()).await;
        if !is_done() {
            return Err(io::Error::new(
                cleaner.last_error.get(),
                "the disk does not take the data",
            ));
        }
        let log = self.log.borrow();
        let from_slot = if only_new { self.writer.durable.get().durable_slot } else { 0 };
        let is_lost = |it: Cached| it.state == State::Lost;
        if log.index.lost_blocks > 0 && log.blocks_at(from_slot..u64::MAX).any(is_lost) {
            return Err(lost_data());
        }
        Ok(())
    }
}
