//! Decides when dirty data goes to the disk, and how much of it there may be.

mod pass;

use std::cell::Cell;
use std::io;
use std::ops::Range;
use std::rc::Rc;

pub(super) use self::pass::WORKING_BYTES;
use super::index::{Cached, State};
use super::{Flash, lost_data};
use crate::engine::locks::{Hold, RangeLock, RangeLocks};
use crate::engine::settings::Mode;
use crate::units::{BLOCK_BYTES, SECOND_NS};

/// A disk that clients have left alone for this long is cleaned. Waiting saves disk time, since
/// overwrites and neighbours gather.
const IDLE_NS: u64 = 20 * SECOND_NS;
const RETRY_NS: u64 = SECOND_NS;

pub struct Cleaner {
    /// Orders the cleaner's writes with clients' writes to the same blocks of the disk.
    locks: Rc<RangeLocks>,
    /// Passes in which the disk refused something, and those in which it took nothing.
    failures: Cell<u64>,
    stalls: Cell<u64>,
    last_error: Cell<io::ErrorKind>,
    /// Somebody waits for everything before this.
    wanted_position: Cell<u64>,
    /// The blocks that this pass has yet to write, of how many.
    pass_blocks: Cell<(u64, u64)>,
    /// When the rate cap lets the next write start.
    next_write_ns: Cell<u64>,
    last_dirtied_ns: Cell<u64>,
}

impl Default for Cleaner {
    fn default() -> Self {
        Self {
            locks: Rc::default(),
            failures: Cell::new(0),
            stalls: Cell::new(0),
            last_error: Cell::new(io::ErrorKind::Other),
            wanted_position: Cell::new(0),
            pass_blocks: Cell::new((0, 0)),
            next_write_ns: Cell::new(0),
            last_dirtied_ns: Cell::new(0),
        }
    }
}

impl Cleaner {
    /// The cleaner writes none of these blocks while the lock lives.
    pub async fn keep_out(&self, blocks: Range<u64>) -> RangeLock {
        self.locks.lock(blocks, Hold::Exclusive).await
    }

    /// The number of passes in which the disk took nothing.
    pub fn stalls(&self) -> u64 {
        self.stalls.get()
    }

    pub fn last_error(&self) -> io::Error {
        self.last_error.get().into()
    }

    pub fn note_dirtied(&self, now_ns: u64) {
        self.last_dirtied_ns.set(now_ns);
    }

    fn dirty_limit_blocks(&self, flash: &Flash) -> u64 {
        (flash.quota_blocks() * u64::from(flash.settings.get().dirty_percent) / 100).max(1)
    }

    fn cleanable_blocks(&self, flash: &Flash) -> u64 {
        let log = flash.log.borrow();
        log.index().dirty_blocks.saturating_sub(log.index().lost_blocks)
    }

    /// The last stretch below the limit opens as a pass advances, so that writers are slowed to
    /// the disk's pace and not stopped until the pass ends.
    pub fn is_over_dirty_allowance(&self, flash: &Flash) -> bool {
        let (limit, (left, total)) = (self.dirty_limit_blocks(flash), self.pass_blocks.get());
        self.cleanable_blocks(flash) >= limit - (limit / 4).min(total) * left / total.max(1)
    }

    fn cleaning_is_urgent(&self, flash: &Flash) -> bool {
        let log = flash.log.borrow();
        // Dirty data pins the log from its position on, however little of it there is.
        let pinned_positions =
            log.end_position() - log.marks().cleaned_position.min(log.end_position());
        flash.settings.get().mode != Mode::WriteBack
            || flash.has_failed()
            || self.wanted_position.get() > log.marks().cleaned_position
            || self.cleanable_blocks(flash) >= self.dirty_limit_blocks(flash) * 3 / 4
            || pinned_positions >= flash.quota_blocks() * 3 / 4
            || self.tail_holds_up_log(flash)
    }

    /// A segment is to be evicted, and the oldest is dirty.
    fn tail_holds_up_log(&self, flash: &Flash) -> bool {
        let log = flash.log.borrow();
        let needs_segment = log.spares().len() < 2 || log.held_segments() > flash.quota_segments();
        needs_segment && log.chain().len() > 1 && !log.tail_is_clean() && !flash.has_failed()
    }

    /// Whether a pass would do more than carry lost blocks along.
    fn has_cleaning_to_do(&self, flash: &Flash) -> bool {
        let log = flash.log.borrow();
        let only_lost = log.index().lost_blocks > 0 && self.cleanable_blocks(flash) == 0;
        let is_wanted = self.wanted_position.get() > log.marks().cleaned_position;
        log.needs_cleaning()
            && !flash.keeps_dirty_data()
            && (!only_lost || self.tail_holds_up_log(flash) || is_wanted)
    }

    /// Returns once the disk has been left alone for `quiet_ns`, or there is no time to lose.
    async fn wait_for_quiet(&self, flash: &Flash, quiet_ns: u64) -> bool {
        loop {
            let busy_ns = self.last_dirtied_ns.get().max(flash.disk.last_used_ns.get());
            let deadline_ns = busy_ns + quiet_ns;
            if flash.stopping.get()
                || self.cleaning_is_urgent(flash)
                || flash.now_ns() >= deadline_ns
            {
                return !flash.stopping.get();
            }
            flash.wait_until(deadline_ns, || self.cleaning_is_urgent(flash)).await;
        }
    }

    pub async fn run(&self, flash: &Flash) {
        while flash.wait_for(|| self.has_cleaning_to_do(flash)).await
            && self.wait_for_quiet(flash, IDLE_NS).await
        {
            let result = self.clean_pass(flash).await;
            self.pass_blocks.set((0, 0));
            // Lost blocks go round the log for ever, and many of them would leave it no room.
            let usable_blocks = flash.quota_blocks() - flash.layout.slot_position(3);
            if flash.log.borrow().index().lost_blocks > usable_blocks / 2 {
                flash.fail(&io::Error::other("it has lost much of its data"));
            }
            self.stalls.set(self.stalls.get() + u64::from(result.is_err()));
            let failure = result.unwrap_or_else(Some);
            if let Some(error) = &failure {
                self.failures.set(self.failures.get() + 1);
                self.last_error.set(error.kind());
            }
            flash.notify_all();
            if failure.is_some() {
                flash.wait_until(flash.now_ns() + RETRY_NS, || false).await;
            }
        }
    }

    async fn wait_for_rate(&self, flash: &Flash, blocks: u64) -> bool {
        // On a failed cache, flushes wait for the cleaner.
        let rate = || flash.settings.get().drain_bytes_per_second.filter(|_| !flash.has_failed());
        let Some(bytes_per_second) = rate() else { return true };
        let start_ns = self.next_write_ns.get().max(flash.now_ns());
        let end_ns = start_ns + blocks * BLOCK_BYTES * SECOND_NS / bytes_per_second.max(1);
        self.next_write_ns.set(end_ns);
        let go_on = flash.wait_until(end_ns, || rate() != Some(bytes_per_second)).await;
        if rate() != Some(bytes_per_second) {
            self.next_write_ns.set(0);
        }
        go_on
    }

    /// Returns once nothing is dirty. Clients' writes must go to the disk meanwhile.
    pub async fn drain(&self, flash: &Flash) -> io::Result<()> {
        loop {
            let goal_position = flash.log.borrow().dirty_end_position();
            self.clean_up_to(flash, goal_position, false).await?;
            if flash.log.borrow().dirty_end_position() == goal_position {
                return Ok(());
            }
        }
    }

    /// Fails if the disk does, or if dirty data is lost. With `only_new`, data counts only if no
    /// flush had secured it.
    pub async fn clean_up_to(
        &self,
        flash: &Flash,
        goal_position: u64,
        only_new: bool,
    ) -> io::Result<()> {
        let failures = self.failures.get();
        self.wanted_position.set(self.wanted_position.get().max(goal_position));
        flash.changed.notify();
        let is_done = || flash.log.borrow().marks().cleaned_position >= goal_position;
        let gave_up =
            || self.failures.get() > failures || flash.stopping.get() || flash.keeps_dirty_data();
        flash.progressed.wait_until(|| is_done() || gave_up()).await;
        flash.disk.check_running()?;
        if !is_done() || self.failures.get() > failures {
            return Err(io::Error::new(self.last_error.get(), "the disk does not take the data"));
        }
        let log = flash.log.borrow();
        let from_position = if only_new { flash.writer.durable().durable_position } else { 0 };
        let is_lost = |it: Cached| it.state == State::Lost;
        if log.index().lost_blocks > 0 && log.blocks_at(from_position..u64::MAX).any(is_lost) {
            return Err(lost_data());
        }
        Ok(())
    }
}
