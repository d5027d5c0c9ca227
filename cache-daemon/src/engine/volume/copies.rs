//! What the engine offers a cluster: a say before each change, and a verdict before each miss.

use std::ops::Range;
use std::rc::Rc;

use futures_util::future::LocalBoxFuture;

use super::Volume;
use crate::engine::locks::RangeLock;
use crate::engine::payload::blocks_of;
use crate::model::access::{Access, Op};

/// Copies of this disk's bytes on other hosts.
pub trait Copies {
    /// Ends once no copy of these bytes can be read. None is made while the lock lives.
    fn recall(self: Rc<Self>, bytes: Range<u64>) -> LocalBoxFuture<'static, RangeLock>;
}

impl Volume {
    /// Call it once, before the first request.
    pub fn set_copies(&self, copies: Rc<dyn Copies>) {
        let _ = self.copies.set(copies);
    }

    /// `None`, at once, for a disk that is in no cluster.
    pub async fn recall(&self, bytes: &Range<u64>) -> Option<RangeLock> {
        Some(self.copies.get()?.clone().recall(bytes.clone()).await)
    }

    /// Waits for every read that has begun, and for what those admit.
    pub async fn settle(&self) {
        drop(self.pause().await);
    }

    /// Whether a read would miss, and neither tier would keep what it fetched. If so, the policies
    /// and the models count it as if it had been made, so that a later one may be admitted.
    pub fn turns_away(&self, bytes: &Range<u64>) -> bool {
        let is_here = |block: u64| {
            self.ram.borrow().contains(block)
                || self.flash().is_some_and(|flash| !flash.lacks(block))
                || self.misses.borrow().iter().any(|miss| miss.blocks.contains(&block))
        };
        let missing: Vec<u64> = blocks_of(bytes).filter(|&block| !is_here(block)).collect();
        let Some(&first_block) = missing.first() else { return false };
        let (offset_bytes, length_bytes) = (bytes.start, bytes.end - bytes.start);
        let mut classifier = self.classifier.borrow().clone();
        let access = Access {
            time_ns: self.runtime().now_ns(),
            offset_bytes,
            length_bytes,
            op: Op::Read,
            category: classifier.classify(Op::Read, offset_bytes, length_bytes),
            ram_hit: false,
            missed: true,
        };
        let mut admission = self.admission.borrow_mut();
        let suits_flash = self.flash().is_some_and(|flash| flash.can_admit())
            && missing.iter().any(|&block| admission.would_admit_read(&access, block));
        if suits_flash || !self.ram.borrow_mut().turns_away(first_block, missing.len() as u32) {
            return false;
        }
        if self.has_flash() {
            missing.iter().for_each(|&block| _ = admission.admit_read(&access, block));
        }
        self.classifier.replace(classifier);
        (self.sink)(&access);
        true
    }
}
