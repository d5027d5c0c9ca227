//! How much of a disk's quota can be written without costing anything that is in use.

use std::cell::RefCell;
use std::collections::VecDeque;

use super::Flash;
use crate::units::SECOND_NS;

const HOUR_NS: u64 = 3600 * SECOND_NS;
/// What is read daily, at about the same time, is never this old without a hit.
const UNUSED_HOURS: u64 = 26;

/// Where the log ended in each of the latest hours in which it changed, oldest first.
#[derive(Default)]
pub struct Ages(RefCell<VecDeque<(u64, u64)>>);

impl Ages {
    /// Returns the position before which all is over a day old. A start knows of no such age.
    fn old_position(&self, now_ns: u64, end_position: u64) -> u64 {
        let (mut ends, hour) = (self.0.borrow_mut(), now_ns / HOUR_NS);
        ends.pop_back_if(|it| it.0 == hour);
        ends.push_back((hour, end_position));
        let is_old = |end: &(u64, u64)| end.0 + UNUSED_HOURS < hour;
        while ends.get(1).is_some_and(is_old) {
            ends.pop_front();
        }
        ends.front().filter(|it| is_old(it)).map_or(0, |it| it.1)
    }
}

impl Flash {
    fn old_blocks(&self) -> u64 {
        let log = self.log.borrow();
        self.ages
            .old_position(self.now_ns(), log.end_position())
            .saturating_sub(log.tail_position())
    }

    /// Room that is free, or was written over a day ago. What has been hit there is reinserted.
    pub(super) fn spare_blocks(&self) -> u64 {
        let held_blocks = self.layout.slot_position(self.log.borrow().held_segments().into());
        (self.quota_blocks() + self.old_blocks()).saturating_sub(held_blocks)
    }

    /// Whether the next segment would come out of that room. Other disks may still hold the free part.
    pub(super) fn has_spare_segment(&self) -> bool {
        let can_grow = self.log.borrow().held_segments() < self.quota_segments();
        can_grow && self.pool.has_free() || self.old_blocks() >= self.layout.segment_slots.into()
    }
}
