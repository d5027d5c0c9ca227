//! Segments in which the cache device has failed. Each is tested before it is used again.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

use crate::device::Device;
use crate::device::buffer::{BLOCK, Buffer};
use crate::device::retry::answers;
use crate::engine::format::layout::Layout;
use crate::engine::format::pool::Pool;

/// At most one segment in this many is kept out of use, and only until the next start.
const WITHHELD_SHARE: u32 = 8;

/// For each segment, the bytes of the device that have failed last.
#[derive(Default)]
pub struct Suspects(RefCell<BTreeMap<u32, Range<u64>>>);

impl Suspects {
    pub(super) fn note(&self, segment: u32, bytes: Range<u64>) {
        self.0.borrow_mut().insert(segment, bytes);
    }

    pub(super) fn take(&self) -> Self {
        Self(self.0.take().into())
    }

    /// Whether a segment may be used again. Its log must have given it up on stable storage.
    pub async fn clear(
        &self,
        segment: u32,
        device: &dyn Device,
        layout: &Layout,
        pool: &Pool,
    ) -> bool {
        let Some(bytes) = self.0.borrow_mut().remove(&segment) else { return true };
        // A run can go on into the next segment, which is not this one's to overwrite.
        let is_within = |&offset_bytes: &u64| layout.segment_at(offset_bytes) == segment;
        let length_bytes = bytes.clone().step_by(BLOCK).take_while(is_within).count() * BLOCK;
        let zeroes = Rc::new(Buffer::zeroed(length_bytes));
        let works = device.write(bytes.start, zeroes, 0..length_bytes).await.is_ok()
            && device.read(bytes.start, device.buffer(length_bytes)).await.is_ok();
        if works
            || !answers(device).await
            || !pool.withhold(segment, layout.segments / WITHHELD_SHARE)
        {
            return true;
        }
        tracing::warn!(
            "the cache device has a bad sector at byte {}, which is avoided",
            bytes.start
        );
        false
    }
}
