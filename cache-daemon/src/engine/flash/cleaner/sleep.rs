//! When dirty data that is in nobody's way goes to a disk that is to sleep.

use std::cell::Cell;

use crate::engine::flash::Flash;

#[derive(Default)]
pub struct Sleep {
    /// Where the dirty data ended when the disk was last awake, and when that was. Later writes must
    /// not keep it awake.
    awake_at: Cell<(u64, u64)>,
    /// Data before this has waited too long.
    overdue_position: Cell<u64>,
    /// No later data has been dirty for longer than since then.
    dirty_since_ns: Cell<Option<u64>>,
}

impl Sleep {
    /// Troubled blocks may be left, and hold the cleaned mark back.
    pub fn note_clean(&self) {
        self.awake_at.take();
        self.overdue_position.set(0);
        self.dirty_since_ns.set(None);
    }

    /// When cleaning may go on, or is to be considered again. Clients have been quiet for long
    /// enough at `quiet_ns`.
    pub fn cleaning_ns(&self, flash: &Flash, greatest_age_ns: u64, quiet_ns: u64) -> u64 {
        let (log, now_ns) = (flash.log.borrow(), flash.now_ns());
        let (cleaned, dirty_end) = (log.marks().cleaned_position, log.dirty_end_position());
        let mut since_ns = self.dirty_since_ns.get().unwrap_or(now_ns);
        let (awake_position, awake_ns) = self.awake_at.get();
        if cleaned >= awake_position {
            since_ns = since_ns.max(awake_ns);
        }
        if now_ns >= since_ns + greatest_age_ns {
            self.overdue_position.set(dirty_end);
            since_ns = now_ns;
        }
        self.dirty_since_ns.set(Some(since_ns));
        let asleep_until_ns = flash.disk.scheduler.asleep_until_ns();
        if asleep_until_ns.is_none() {
            self.awake_at.set((dirty_end, now_ns));
        }
        let next_ns = match asleep_until_ns {
            _ if cleaned < self.overdue_position.get() => now_ns,
            Some(retry_ns) if cleaned >= awake_position => retry_ns,
            _ => quiet_ns,
        };
        next_ns.min(since_ns + greatest_age_ns)
    }
}
