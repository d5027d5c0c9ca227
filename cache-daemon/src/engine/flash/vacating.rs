//! Gives up the segments that a smaller cache will not have. The log goes round, and takes all that
//! they hold along to its head.

use std::io;

use super::Flash;
use super::log::Log;
use super::reclaimer::Eviction;
use crate::device::retry::PASSING_NS;
use crate::engine::format::layout::MIN_LOG_SEGMENTS;
use crate::units::{MILLISECOND_NS, SECOND_NS};

/// Workers do not wake each other, so the pool is looked at this often.
const POLL_NS: u64 = 20 * MILLISECOND_NS;
/// How long other disks get to free segments, before this log makes do with those that it has.
const SEGMENT_PATIENCE_NS: u64 = 10 * SECOND_NS;

impl Flash {
    /// Returns false if a spare is leaving and the pool has none for it.
    fn replace_spares(&self) -> bool {
        let leaving =
            || self.log.borrow().spares().iter().copied().find(|&it| self.pool.is_leaving(it));
        while let Some(old) = leaving() {
            let Some(new) = self.pool.take() else { return false };
            self.change_log(|log| log.replace_spare(old, new));
            self.pool.give([old]);
        }
        true
    }

    /// The sequence of the newest segment that is leaving.
    fn last_leaving(&self) -> Option<u64> {
        let log = self.log.borrow();
        log.chain().iter().rfind(|it| self.pool.is_leaving(it.number)).map(|it| it.sequence)
    }

    /// Returns once the log holds no segment that is leaving. It may be dropped at any time.
    pub async fn vacate(&self) -> io::Result<()> {
        let tail = || self.log.borrow().marks().tail_sequence;
        let (mut last, [mut supplied_ns, mut moved_ns]) = (None::<u64>, [self.now_ns(); 2]);
        loop {
            if self.has_failed() || self.stopping.get() {
                return Err(io::Error::other("its log has failed or ended"));
            }
            let is_supplied = self.replace_spares();
            last = last.filter(|&it| it >= tail()).or_else(|| self.last_leaving());
            if is_supplied && last.is_none() && self.reclaimer.evicted.get().is_none() {
                return Ok(());
            }
            // Until then the log sheds what it has no room for, and only verified blocks can move.
            self.disk.scheduler.wake();
            let is_settled = !self.reclaimer.needs_segment(self)
                && self.log.borrow().held_segments() <= self.quota_segments()
                && !self.log.borrow().has_hidden_blocks()
                && !self.verifier.is_running();
            if is_supplied || !is_settled {
                supplied_ns = self.now_ns();
            }
            let is_starved = self.now_ns() > supplied_ns + SEGMENT_PATIENCE_NS;
            if is_starved && self.log.borrow().held_segments() < MIN_LOG_SEGMENTS {
                return Err(io::Error::other("other disks hold all the segments that stay"));
            } else if is_settled && (is_starved || is_supplied && last.is_some()) {
                if self.log.borrow().chain().len() == 1 {
                    self.change_log(Log::leave_head);
                }
                self.reclaimer.ask(if is_starved { Eviction::Shrinking } else { Eviction::Moving });
                self.notify_all();
            }
            let (before, began_ns) = (tail(), self.now_ns());
            let has_evicted = || tail() > before && !self.reclaimer.needs_segment(self);
            self.wait_until(began_ns + POLL_NS, has_evicted).await;
            if tail() > before {
                moved_ns = self.now_ns();
            }
            let is_stuck =
                self.cleaner.has_stalled_since(moved_ns + PASSING_NS) || self.keeps_dirty_data();
            let is_too_dirty = self.log_segments() > self.quota_segments();
            if is_stuck && (is_too_dirty || self.tail_holds_up_log()) {
                self.reclaimer.forget_request();
                return Err(io::Error::other("its dirty data cannot be drained"));
            }
        }
    }
}
