//! What the engine offers a cluster: a say before each change, a verdict before each miss, and a
//! record of how far a copy has followed its home.

use std::ops::Range;
use std::rc::Rc;

use futures_util::future::LocalBoxFuture;

use super::Volume;
use crate::engine::format::record::HomeVersion;
use crate::engine::locks::RangeLock;
use crate::engine::payload::blocks_of;
use crate::model::access::{Access, Op};

/// Copies of this disk's bytes on other hosts.
pub trait Copies {
    /// Ends once no copy of these bytes can be read. None is made while the lock lives.
    fn recall(self: Rc<Self>, bytes: Range<u64>) -> LocalBoxFuture<'static, RangeLock>;
}

/// What would become of a read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Outlook {
    Hit,
    Miss,
    /// It would miss, and neither tier would keep what it fetched.
    TurnedAway,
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

    pub async fn home_version(&self) -> Option<HomeVersion> {
        self.flash()?.home_version().await
    }

    /// Puts it on stable storage, after every drop so far.
    pub async fn note_home_version(&self, version: Option<HomeVersion>) {
        if let Some(flash) = self.flash() {
            flash.note_home_version(version).await;
        }
    }

    /// Waits until the index is loaded. Returns false if some blocks may have been left out.
    pub async fn visit_blocks_on_flash(&self, visit: impl Fn(u64)) -> bool {
        let (Some(flash), mut position) = (self.flash(), 0) else { return true };
        if !flash.until_nothing_is_hidden().await {
            return false;
        }
        while let Some(blocks) = flash.next_clean_blocks(&mut position) {
            blocks.into_iter().for_each(&visit);
            self.runtime().give_way().await;
        }
        true
    }

    /// The policies and the models count a read that is turned away as if it had been made, so that
    /// a later one may be admitted.
    pub fn outlook(&self, bytes: &Range<u64>) -> Outlook {
        let is_here = |block: u64| {
            self.ram.borrow().contains(block) || self.flash().is_some_and(|it| !it.lacks(block))
        };
        let mut missing: Vec<u64> = blocks_of(bytes).filter(|&block| !is_here(block)).collect();
        if missing.is_empty() {
            return Outlook::Hit;
        }
        missing
            .retain(|block| !self.misses.borrow().iter().any(|miss| miss.blocks.contains(block)));
        let Some(&first_block) = missing.first() else { return Outlook::Miss };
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
            return Outlook::Miss;
        }
        if self.has_flash() {
            missing.iter().for_each(|&block| _ = admission.admit_read(&access, block));
        }
        self.classifier.replace(classifier);
        (self.sink)(&access);
        Outlook::TurnedAway
    }
}
