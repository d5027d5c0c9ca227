//! Writes zeroes ahead of the log's head, during the first lap through a cache file.
//!
//! The first write to a file's reserved space changes the filesystem's metadata, which the next
//! flush has to write too. With this, one flush in a hundred does, and not each.

use std::cell::Cell;
use std::rc::Rc;

use super::Flash;
use crate::device::buffer::{BLOCK, Buffer};

const PRIMED_SLOTS: u64 = 256;
/// More are primed when fewer than this are left.
const MARGIN_SLOTS: u64 = 16;

#[derive(Default)]
pub struct Primer {
    /// The end of the head that was last seen, and the position before which it needs nothing.
    positions: Cell<(u64, u64)>,
}

impl Primer {
    /// An offset, zeroes and their length. They must be written before any later block of the log.
    pub fn next_write(&self, flash: &Flash) -> Option<(u64, Rc<Buffer>, usize)> {
        let log = flash.log.borrow();
        let (head, end) = (log.chain().back()?, log.end_position());
        let head_end = flash.layout.slot_position(head.sequence + 1);
        if self.positions.get().0 != head_end {
            let is_unwritten = flash.pool.take_unwritten(head.number);
            self.positions.set((head_end, if is_unwritten { end } else { head_end }));
        }
        let start = self.positions.get().1.max(end);
        if start >= head_end.min(end + MARGIN_SLOTS) {
            return None;
        }
        let slots = PRIMED_SLOTS.min(head_end - start);
        self.positions.set((head_end, start + slots));
        let slot = log.index().slots_of(head.number).end - (head_end - start) as u32;
        let length_bytes = slots as usize * BLOCK;
        Some((flash.layout.slot_offset(slot), Rc::new(Buffer::zeroed(length_bytes)), length_bytes))
    }
}
