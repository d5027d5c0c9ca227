//! Decides when dirty data goes to the disk, and how much of it there may be.

use std::cell::Cell;
use std::io;
use std::rc::Rc;

use super::index::{Cached, State};
use super::{Flash, lost_data};
use crate::engine::locks::RangeLocks;
use crate::engine::settings::Mode;
use crate::units::{BLOCK_BYTES, SECOND_NS};

/// A disk that clients have left alone for this long is cleaned. Waiting saves disk time, since
/// overwrites and neighbours gather.
const IDLE_NS: u64 = 20 * SECOND_NS;
const RETRY_NS: u64 = SECOND_NS;

pub struct Cleaner {
    /// Orders the cleaner's writes with clients' writes to the same blocks of the disk.
    pub locks: Rc<RangeLocks>,
    /// Passes in which the disk refused something, and those in which it took nothing.
    failures: Cell<u64>,
    pub stalls: Cell<u64>,
    pub last_error: Cell<io::ErrorKind>,
    /// Somebody waits for everything before this.
    wanted_slot: Cell<u64>,
    /// The blocks that this pass has yet to write, of how many.
    pub pass_blocks: Cell<(u64, u64)>,
    /// When the rate cap lets the next write start.
    next_write_ns: Cell<u64>,
    pub last_dirtied_ns: Cell<u64>,
}

impl Default for Cleaner {
    fn default() -> Self {
        Self {
            locks: Rc::default(),
            failures: Cell::new(0),
            stalls: Cell::new(0),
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
        let log = self.log.borrow();
        log.index().dirty_blocks.saturating_sub(log.index().lost_blocks)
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
        let pinned_slots = log.end_slot() - log.marks().cleaned_slot.min(log.end_slot());
        self.settings.get().mode != Mode::WriteBack
            || self.has_failed()
            || self.cleaner.wanted_slot.get() > log.marks().cleaned_slot
            || self.cleanable_blocks() >= self.dirty_limit_blocks() * 3 / 4
            || pinned_slots >= self.quota_blocks() * 3 / 4
            || self.tail_holds_up_log()
    }

    /// A segment is to be evicted, and the oldest is dirty.
    pub(super) fn tail_holds_up_log(&self) -> bool {
        let log = self.log.borrow();
        let needs_segment = log.spares().len() < 2 || log.held_segments() > self.quota_segments();
        needs_segment && log.chain().len() > 1 && !log.tail_is_clean() && !self.has_failed()
    }

    /// A read-only disk's dirty data is served, and waits until the disk is writable again.
    pub(super) fn keeps_dirty_data(&self) -> bool {
        self.disk.device.is_read_only() && self.log.borrow().index().dirty_blocks > 0
    }

    /// Whether a pass would do more than carry lost blocks along.
    fn has_cleaning_to_do(&self) -> bool {
        let log = self.log.borrow();
        let only_lost = log.index().lost_blocks > 0 && self.cleanable_blocks() == 0;
        let is_wanted = self.cleaner.wanted_slot.get() > log.marks().cleaned_slot;
        log.needs_cleaning()
            && !self.keeps_dirty_data()
            && (!only_lost || self.tail_holds_up_log() || is_wanted)
    }

    /// Returns once the disk has been left alone for `quiet_ns`, or there is no time to lose.
    pub(super) async fn wait_for_quiet(&self, quiet_ns: u64) -> bool {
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
            if self.log.borrow().index().lost_blocks > usable_blocks / 2 {
                self.fail(&io::Error::other("it has lost much of its data"));
            }
            self.cleaner.stalls.set(self.cleaner.stalls.get() + u64::from(result.is_err()));
            let failure = result.unwrap_or_else(Some);
            if let Some(error) = &failure {
                self.cleaner.failures.set(self.cleaner.failures.get() + 1);
                self.cleaner.last_error.set(error.kind());
            }
            self.notify_all();
            if failure.is_some() {
                self.wait_until(self.now_ns() + RETRY_NS, || false).await;
            }
        }
    }

    pub(super) async fn wait_for_rate(&self, blocks: u64) -> bool {
        // On a failed cache, flushes wait for the cleaner.
        let rate = || self.settings.get().drain_bytes_per_second.filter(|_| !self.has_failed());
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

    /// Returns once nothing is dirty. Clients' writes must go to the disk meanwhile.
    pub async fn drain(&self) -> io::Result<()> {
        loop {
            let goal_slot = self.log.borrow().dirty_end_slot();
            self.clean_up_to(goal_slot, false).await?;
            if self.log.borrow().dirty_end_slot() == goal_slot {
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
        let is_done = || self.log.borrow().marks().cleaned_slot >= goal_slot;
        let gave_up =
            || cleaner.failures.get() > failures || self.stopping.get() || self.keeps_dirty_data();
        self.progressed.wait_until(|| is_done() || gave_up()).await;
        self.disk.check_running()?;
        if !is_done() || cleaner.failures.get() > failures {
            return Err(io::Error::new(
                cleaner.last_error.get(),
                "the disk does not take the data",
            ));
        }
        let log = self.log.borrow();
        let from_slot = if only_new { self.writer.durable.get().durable_slot } else { 0 };
        let is_lost = |it: Cached| it.state == State::Lost;
        if log.index().lost_blocks > 0 && log.blocks_at(from_slot..u64::MAX).any(is_lost) {
            return Err(lost_data());
        }
        Ok(())
    }
}
