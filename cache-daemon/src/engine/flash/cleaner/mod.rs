//! Decides when dirty data goes to the disk.

mod batch;
mod limit;
mod pass;
mod plan;
mod sleep;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::rc::Rc;

use tokio::sync::Mutex;

use self::limit::DirtyLimit;
use self::pass::Cause;
pub(super) use self::pass::list_bytes;
use self::sleep::Sleep;
use super::index::Cached;
use super::troubles::Trouble;
use super::{Flash, lost_data};
use crate::engine::locks::{Hold, RangeLock, RangeLocks};
use crate::engine::scheduler::Background;
use crate::engine::settings::Mode;
use crate::runtime::back_off::BackOff;
use crate::units::{BLOCK_BYTES, MILLISECOND_NS, SECOND_NS};

/// A disk that clients have left alone for this long is cleaned. Waiting saves disk time, since
/// overwrites and neighbours gather.
const IDLE_NS: u64 = 20 * SECOND_NS;
/// A pass that began then keeps this far behind any client's use of the disk.
const GIVE_WAY_NS: u64 = 100 * MILLISECOND_NS;
/// Writers count as slowed by the dirty limit for this long after a write.
const WRITING_NS: u64 = SECOND_NS;
/// Under a rate cap, a batch has the blocks of this much time.
const RATED_BATCH_NS: u64 = 250 * MILLISECOND_NS;
/// The pauses after passes that wrote nothing, and between rounds of tries of troubled blocks.
const PAUSES_NS: Range<u64> = SECOND_NS..60 * SECOND_NS;
/// The pause while somebody waits.
const SHORT_PAUSE_NS: u64 = 100 * MILLISECOND_NS;
/// A bad sector takes a disk seconds, so the next round waits this many times as long as those took.
const REST_PER_TRY: u64 = 10;
const MAX_REST_NS: u64 = 3600 * SECOND_NS;

#[derive(Default)]
pub struct Cleaner {
    pub limit: DirtyLimit,
    /// Orders the cleaner's writes with clients' writes to the same blocks of the disk.
    locks: Rc<RangeLocks>,
    /// Held by the run whose write starts next.
    turn: Mutex<()>,
    /// The dirty blocks of the batch that is under way, each where it is now.
    writing: RefCell<BTreeMap<u64, Cached>>,
    /// How many times faster than the model the disk has been. Zero until that is known.
    speedup: Cell<u64>,
    /// When the latest pass began that left data dirty and wrote none.
    stalled_ns: Cell<Option<u64>>,
    /// When a move last gave the cleaner blocks that earlier passes had to leave.
    freed_ns: Cell<Option<u64>>,
    is_passing: Cell<bool>,
    /// How long the disk has taken in this pass to refuse writes.
    refusing_ns: Cell<u64>,
    /// Somebody has asked for a new round.
    is_hurried: Cell<bool>,
    /// Where the next pass begins, and whether those since the log's start have got anywhere.
    swept_position: Cell<u64>,
    is_sweep_fruitful: Cell<bool>,
    /// Where the next pass over the log's oldest part begins.
    tail_position: Cell<u64>,
    last_error: LastError,
    /// Somebody waits for everything before this.
    wanted_position: Cell<u64>,
    /// When the rate cap let the latest batch start.
    rated_ns: Cell<u64>,
    last_dirtied_ns: Cell<u64>,
    sleep: Sleep,
}

#[derive(Default)]
struct LastError(Cell<Option<io::ErrorKind>>);

impl LastError {
    fn get(&self) -> io::ErrorKind {
        self.0.get().unwrap_or(io::ErrorKind::Other)
    }

    fn set(&self, kind: io::ErrorKind) {
        self.0.set(Some(kind));
    }
}

impl Cleaner {
    /// The cleaner writes none of these blocks while the lock lives.
    pub async fn keep_out(&self, blocks: Range<u64>) -> RangeLock {
        self.locks.lock(blocks, Hold::Exclusive).await
    }

    /// Whether a pass that began at that time or later has got nowhere.
    pub fn has_stalled_since(&self, time_ns: u64) -> bool {
        self.stalled_ns.get() >= Some(time_ns) && self.stalled_ns.get() > self.freed_ns.get()
    }

    pub fn note_freed(&self, now_ns: u64) {
        self.freed_ns.set(Some(now_ns));
    }

    pub fn last_error(&self) -> io::Error {
        self.last_error.get().into()
    }

    pub fn note_dirtied(&self, now_ns: u64) {
        self.last_dirtied_ns.set(now_ns);
    }

    fn is_draining(&self, flash: &Flash) -> bool {
        flash.settings.get().mode != Mode::WriteBack
            || flash.has_failed()
            || self.wanted_position.get() > flash.log.borrow().marks().cleaned_position
    }

    fn is_urgent(&self, flash: &Flash) -> bool {
        self.is_draining(flash) || self.is_short_of_room(flash)
    }

    fn is_short_of_room(&self, flash: &Flash) -> bool {
        self.limit.is_near(flash) || flash.has_many_zeroes() || flash.tail_holds_up_log()
    }

    fn priority(&self, flash: &Flash) -> Background {
        let is_written = flash.now_ns() < self.last_dirtied_ns.get() + WRITING_NS;
        // On a failed cache, flushes wait for the cleaner.
        let is_awaited = flash.reclaimer.has_starved_writes()
            || flash.has_failed()
            || is_written && (self.is_short_of_room(flash) || self.tail_positions(flash).is_some());
        if is_awaited { Background::AwaitedCleaning } else { Background::Cleaning }
    }

    /// Whether a pass would do more than pass over troubled blocks.
    fn has_cleaning_to_do(&self, flash: &Flash) -> bool {
        let log = flash.log.borrow();
        let set_aside = log.set_aside_slots();
        let has_only_those = set_aside > 0 && set_aside == log.dirty_slots();
        log.needs_cleaning()
            && !flash.keeps_dirty_data()
            && (!has_only_those || flash.tail_holds_up_log())
    }

    /// Returns once the disk has been left alone for `quiet_ns`, or there is no time to lose.
    async fn wait_for_quiet(&self, flash: &Flash, quiet_ns: u64) -> bool {
        let cannot_wait = || self.is_urgent(flash) || self.tail_positions(flash).is_some();
        loop {
            let used_ns = flash.disk.scheduler.used_ns();
            let deadline_ns = match flash.settings.get().sleeping_dirty_ns {
                None => self.last_dirtied_ns.get().max(used_ns) + quiet_ns,
                Some(age_ns) => self.sleep.cleaning_ns(flash, age_ns, used_ns + quiet_ns),
            };
            if flash.stopping.get() || cannot_wait() || flash.now_ns() >= deadline_ns {
                return !flash.stopping.get();
            }
            flash.wait_until(deadline_ns, cannot_wait).await;
        }
    }

    pub async fn run(&self, flash: &Flash) {
        // Since when passes have stalled, since when blocks are troubled, and when those are due.
        let [mut stalling_ns, mut troubled_ns, mut next_round_ns]: [Option<u64>; 3] = [None; 3];
        // Pauses grow with the time and not with the tries, which a drain makes many of.
        let pause_ns = |since_ns: &mut Option<u64>| {
            let now_ns = flash.now_ns();
            let lasted_ns = now_ns - *since_ns.get_or_insert(now_ns);
            (lasted_ns / 2).clamp(PAUSES_NS.start, PAUSES_NS.end)
        };
        let is_waited_for = || self.is_hurried.get() || flash.reclaimer.has_starved_writes();
        let has_retries = || flash.log.borrow().has_any_to_try_again();
        let has_work = || self.is_hurried.get() || self.has_cleaning_to_do(flash);
        while flash.wait_for(|| has_work() || has_retries()).await {
            if has_retries() {
                let rest_ns = MAX_REST_NS.min(REST_PER_TRY * self.refusing_ns.get());
                let due_ns = *next_round_ns.get_or_insert_with(|| {
                    flash.now_ns() + pause_ns(&mut troubled_ns).max(rest_ns)
                });
                flash.wait_until(due_ns, has_work).await;
            }
            if self.is_hurried.take() || next_round_ns.is_some_and(|ns| flash.now_ns() >= ns) {
                next_round_ns = None;
                flash.change_log(|log| log.begin_round());
                flash.progressed.notify();
            }
            if !self.has_cleaning_to_do(flash) || !self.wait_for_quiet(flash, IDLE_NS).await {
                continue;
            }
            let began_ns = flash.now_ns();
            self.is_passing.set(true);
            self.refusing_ns.set(0);
            let passed = match self.tail_positions(flash) {
                _ if self.is_urgent(flash) => {
                    flash.disk.scheduler.wake();
                    self.clean_next_stretch(flash, Cause::Urgent).await
                }
                Some(positions) => {
                    self.clean_tail(flash, positions).await;
                    Ok(())
                }
                None => self.clean_next_stretch(flash, Cause::Idle).await,
            };
            self.is_passing.set(false);
            if !self.has_cleaning_to_do(flash) {
                self.sleep.note_clean();
            }
            if let Err(error) = &passed {
                self.stalled_ns.set(Some(began_ns));
                self.last_error.set(error.kind());
            }
            if flash.log.borrow().troubled_slots() == 0 {
                troubled_ns = None;
            }
            flash.publish_troubles(true);
            flash.notify_all();
            if passed.is_ok() {
                stalling_ns = None;
            } else {
                flash.wait_until(flash.now_ns() + SHORT_PAUSE_NS, || false).await;
                let may_go_on = || {
                    is_waited_for()
                        || self.freed_ns.get() >= Some(began_ns)
                        || !self.has_cleaning_to_do(flash)
                };
                flash.wait_until(flash.now_ns() + pause_ns(&mut stalling_ns), may_go_on).await;
                // The troubled blocks may be what holds a writer up, and may be taken by now.
                self.is_hurried.set(is_waited_for());
            }
        }
    }

    /// On a failed cache, flushes wait for the cleaner, so it has no cap.
    fn rate(&self, flash: &Flash) -> Option<u64> {
        flash.settings.get().drain_bytes_per_second.filter(|_| !flash.has_failed())
    }

    /// The time of the last batch, which began at `rated_ns`, counts towards the wait.
    async fn wait_for_rate(&self, flash: &Flash, blocks: u64, bytes_per_second: u64) {
        let start_ns = self.rated_ns.get().max(flash.now_ns().saturating_sub(RATED_BATCH_NS));
        let end_ns = start_ns + blocks * BLOCK_BYTES * SECOND_NS / bytes_per_second.max(1);
        flash.wait_until(end_ns, || self.rate(flash) != Some(bytes_per_second)).await;
        self.rated_ns.set(end_ns.min(flash.now_ns()));
    }

    /// Has all dirty data tried until `is_done`. Fails once tries have got nowhere for `patience_ns`.
    pub async fn clean_until(
        &self,
        flash: &Flash,
        is_done: impl Fn() -> bool,
        patience_ns: u64,
    ) -> io::Result<()> {
        let dirty_blocks = || flash.log.borrow().dirty_slots();
        let (mut fewest_blocks, mut failing_since_ns) = (dirty_blocks(), None::<u64>);
        let mut pauses = BackOff::new(SHORT_PAUSE_NS..PAUSES_NS.start);
        let is_over = || flash.stopping.get() || flash.keeps_dirty_data();
        while !is_done() && !is_over() {
            let began_ns = flash.now_ns();
            let has_tried_all = || {
                self.wanted_position.set(flash.log.borrow().dirty_end_position());
                let set_aside = flash.log.borrow().set_aside_slots();
                let is_left = set_aside > 0 && set_aside == dirty_blocks();
                !self.is_hurried.get()
                    && (is_left && !self.is_passing.get() || self.has_stalled_since(began_ns))
            };
            self.is_hurried.set(true);
            flash.changed.notify();
            flash.progressed.wait_until(|| is_done() || has_tried_all() || is_over()).await;
            let lost_blocks = flash.log.borrow().troubles().count(Trouble::Lost);
            if dirty_blocks() < fewest_blocks {
                (fewest_blocks, failing_since_ns) = (dirty_blocks(), None);
            }
            // A long pass that fails at its very end has not used the patience up.
            let deadline_ns = *failing_since_ns.get_or_insert(flash.now_ns()) + patience_ns;
            if is_done() || began_ns >= deadline_ns || lost_blocks == dirty_blocks().max(1) {
                break;
            }
            flash.wait_until(deadline_ns.min(flash.now_ns() + pauses.next_ns()), &is_done).await;
        }
        flash.disk.check_running()?;
        let log = flash.log.borrow();
        let unread = log.troubles().total() - log.troubles().count(Trouble::Unwritable);
        match log.dirty_slots() {
            _ if is_done() => Ok(()),
            dirty_blocks if dirty_blocks == unread && unread > 0 => Err(lost_data()),
            _ => Err(io::Error::new(self.last_error.get(), "the disk does not take the data")),
        }
    }
}
