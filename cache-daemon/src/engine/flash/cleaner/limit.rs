//! How much dirty data there may be, and the pace of writers who come near that.

use std::cell::Cell;

use crate::engine::flash::Flash;
use crate::units::MILLISECOND_NS;

/// In this share of the limit, just below it, the cleaner runs and writers are slowed.
const BRAKING_SHARE: u64 = 8;
/// The most that one write is delayed, and that all who wait are.
const MAX_DELAY_NS: u64 = 200 * MILLISECOND_NS;
const MAX_BACKLOG_NS: u64 = 500 * MILLISECOND_NS;

#[derive(Default)]
pub struct DirtyLimit {
    /// What is left of a higher limit. It falls as data is cleaned, so that writers go on meanwhile.
    easing_blocks: Cell<u64>,
    /// The time that the latest batches have taken and their blocks, with older ones fading.
    cleaned: Cell<(u64, u64)>,
    next_write_ns: Cell<u64>,
}

fn configured_blocks(flash: &Flash) -> u64 {
    flash.quota_blocks() * u64::from(flash.settings.get().dirty_percent) / 100
}

fn cleanable_blocks(flash: &Flash) -> u64 {
    let log = flash.log.borrow();
    log.dirty_slots().saturating_sub(log.troubled_slots())
}

impl DirtyLimit {
    /// What troubled blocks leave of the limit.
    fn limit_blocks(&self, flash: &Flash) -> u64 {
        let limit = configured_blocks(flash);
        let left = limit.saturating_sub(flash.log.borrow().troubles().total());
        left.max(limit / 4).max(self.easing_blocks.get()).max(1)
    }

    fn braking_blocks(&self, flash: &Flash) -> u64 {
        (configured_blocks(flash) / BRAKING_SHARE).max(1)
    }

    /// For a start, which may find more dirty data than its limit.
    pub fn ease_from_here(&self, flash: &Flash) {
        self.easing_blocks.set(cleanable_blocks(flash));
    }

    /// Runs `change`, which may lower the limit.
    pub fn ease(&self, flash: &Flash, change: impl FnOnce()) {
        let before_blocks = self.limit_blocks(flash);
        change();
        self.ease_to(flash, before_blocks);
    }

    fn ease_to(&self, flash: &Flash, blocks: u64) {
        let blocks = blocks.min(cleanable_blocks(flash) + self.braking_blocks(flash));
        self.easing_blocks.set(if blocks > configured_blocks(flash) { blocks } else { 0 });
    }

    /// Half of what is cleaned goes to a limit that is falling, and half to the writers.
    pub fn note_cleaned(&self, flash: &Flash, blocks: u64, duration_ns: u64) {
        self.cleaned.update(|(ns, count)| (ns / 2 + duration_ns, count / 2 + blocks));
        self.ease_to(flash, self.easing_blocks.get().saturating_sub(blocks.div_ceil(2)));
    }

    pub fn is_clogged(&self, flash: &Flash) -> bool {
        flash.log.borrow().troubles().total() > configured_blocks(flash) * 3 / 4
    }

    pub fn is_reached(&self, flash: &Flash) -> bool {
        cleanable_blocks(flash) >= self.limit_blocks(flash)
    }

    pub fn is_near(&self, flash: &Flash) -> bool {
        cleanable_blocks(flash) + self.braking_blocks(flash) >= self.limit_blocks(flash)
    }

    /// So that dirty data falls in steps that the braking can hide.
    pub fn batch_blocks(&self, flash: &Flash) -> u64 {
        self.braking_blocks(flash).div_ceil(2)
    }

    /// When a write that makes this many blocks dirty may go on, if not at once. Halfway into the
    /// braking, writers have the cleaner's pace, or half of it while the limit falls.
    pub fn reserve_turn(&self, flash: &Flash, blocks: impl FnOnce() -> u64) -> Option<u64> {
        let (braking, (ns, count)) = (self.braking_blocks(flash), self.cleaned.get());
        let depth = (cleanable_blocks(flash) + braking).checked_sub(self.limit_blocks(flash))?;
        let most = if self.easing_blocks.get() > 0 { 4.0 } else { 2.0 };
        let share = most * depth.min(braking) as f64 / braking as f64;
        let delay_ns = (share * (ns * blocks()) as f64 / count.max(1) as f64) as u64;
        let now_ns = flash.now_ns();
        let turn_ns = self.next_write_ns.get().max(now_ns) + delay_ns.min(MAX_DELAY_NS);
        (delay_ns > 0).then(|| {
            self.next_write_ns.set(turn_ns.min(now_ns + MAX_BACKLOG_NS));
            self.next_write_ns.get()
        })
    }
}
