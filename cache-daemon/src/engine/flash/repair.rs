//! Finds the good copy of a block on a mirror by its checksum, and has it written over the bad one.

use std::io;
use std::rc::Rc;

use futures_util::future::join_all;

use super::Flash;
use super::index::Cached;
use super::replicas::Copies;
use super::troubles::Trouble;
use crate::device::Replica;
use crate::device::buffer::{BLOCK, Buffer};

impl Flash {
    /// Reads a block from each member. Only wrong checksums on all of them lose it.
    pub(super) async fn read_and_repair(
        &self,
        replicas: &[Replica],
        cached: &Cached,
    ) -> Result<Buffer, Trouble> {
        let offset_bytes = self.layout.slot_offset(cached.slot);
        let members = replicas.iter().map(|it| &*it.device);
        let copies = Copies::read(members, offset_bytes, |data| self.is_intact(cached, data)).await;
        if let Some(data) = copies.intact.as_ref().filter(|_| copies.need_repair()) {
            copies.count_bad(replicas);
            self.writer.rewrite(cached, Rc::new(data.clone()));
        }
        let is_lost = copies.unreadable.is_empty();
        copies.intact.ok_or(if is_lost { Trouble::Lost } else { Trouble::Unreadable })
    }

    /// Returns whether any member has the block.
    async fn repair_when_there_is_room(&self, cached: &Cached) -> bool {
        let may_go_on = || self.writer.takes_rewrites() || self.has_failed() || self.stopping.get();
        self.progressed.wait_until(may_go_on).await;
        self.refetch(cached, false).await.is_some()
    }

    /// Reads blocks from every member, and repairs what is bad on some.
    pub(super) async fn check_copies(&self, blocks: &[Cached]) {
        let replicas = self.device.replicas();
        let is_written = |it: &&Cached| self.log.borrow().staged(it.position).is_none();
        let blocks: Vec<Cached> = blocks.iter().filter(is_written).copied().collect();
        if replicas.is_empty() {
            return drop(self.fetch(&blocks, |_, _| {}).await);
        }
        for run in blocks.chunk_by(|one, next| self.layout.are_neighbours(one.slot, next.slot)) {
            let (offset_bytes, length_bytes) =
                (self.layout.slot_offset(run[0].slot), run.len() * BLOCK);
            let read = |it: &Replica| it.device.read(offset_bytes, Buffer::new(length_bytes));
            let copies: Vec<io::Result<Buffer>> = join_all(replicas.iter().map(read)).await;
            for (nth, cached) in run.iter().enumerate() {
                let is_good = |copy: &io::Result<Buffer>| {
                    copy.as_ref().is_ok_and(|data| self.is_intact(cached, data.block(nth)))
                };
                if copies.iter().all(is_good) || self.repair_when_there_is_room(cached).await {
                    self.found(cached);
                }
            }
        }
    }
}
