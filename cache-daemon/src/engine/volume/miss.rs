//! A miss: one disk read, shared with concurrent misses and widened for what is to be admitted.

use std::cell::OnceCell;
use std::io;
use std::ops::Range;
use std::rc::Rc;

use super::Volume;
use super::read::{Gathered, PerBlock};
use crate::engine::flash::Flash;
use crate::engine::flash::index::State;
use crate::engine::locks::{Hold, RangeLock};
use crate::engine::payload::SharedBlocks;
use crate::engine::settings::Mode;
use crate::model::access::Access;
use crate::runtime::event::Event;
use crate::units::BLOCK_BYTES;

/// A disk read that is under way, or whose blocks are on their way to flash.
pub(super) struct Miss {
    pub blocks: Range<u64>,
    /// `None` inside is a failure.
    data: OnceCell<Option<SharedBlocks>>,
    done: Event,
}

/// A request's own disk read. Other requests can share it until this is dropped.
pub(super) struct OwnMiss {
    volume: Rc<Volume>,
    miss: Rc<Miss>,
    /// The blocks that go to flash, and those that the request asked for.
    admitted: PerBlock<u64>,
    requested: Range<u64>,
    _prefetch_lock: Option<RangeLock>,
}

impl Drop for OwnMiss {
    fn drop(&mut self) {
        self.volume.misses.borrow_mut().retain(|miss| !Rc::ptr_eq(miss, &self.miss));
    }
}

impl Volume {
    pub(super) async fn gather_from_disk(
        self: &Rc<Self>,
        access: &Access,
        missing: &mut PerBlock<u64>,
        gathered: &mut Gathered,
    ) -> io::Result<Option<OwnMiss>> {
        let mut shared: Vec<(u64, Rc<Miss>)> = Vec::new();
        missing.retain(|&mut block| {
            let misses = self.misses.borrow();
            let sharing = misses.iter().find(|miss| miss.blocks.contains(&block));
            shared.extend(sharing.map(|miss| (block, miss.clone())));
            sharing.is_none()
        });
        let mut add = |block: u64, data: &SharedBlocks| {
            let source_bytes = &self.stats().from_disk_bytes;
            gathered.add(block, self.disk.whole(block), data.block(block), source_bytes);
            self.flash().iter().for_each(|flash| flash.note_disk_read(block, data.block(block)));
        };
        let own = self.plan_miss(access, missing);
        if let Some(OwnMiss { miss, .. }) = &own {
            let is_widened = miss.blocks.end - miss.blocks.start > missing.len() as u64;
            let result = self.read_blocks(miss.blocks.clone(), is_widened).await;
            let _ = miss.data.set(result.as_ref().ok().cloned());
            miss.done.notify();
            match result {
                Ok(data) => missing.drain(..).for_each(|block| add(block, &data)),
                Err(error) if !is_widened => return Err(error),
                Err(_) => {}
            }
        }
        for (block, miss) in shared {
            miss.done.wait_until(|| miss.data.get().is_some()).await;
            match miss.data.get() {
                Some(Some(data)) => add(block, data),
                _ => missing.push(block),
            }
        }
        // A bad sector that was only read along must not fail this request.
        missing.sort_unstable();
        for run in missing.chunk_by(|one, next| one + 1 == *next) {
            let data = self.read_blocks(run[0]..run[0] + run.len() as u64, false).await?;
            run.iter().for_each(|&block| add(block, &data));
        }
        Ok(own)
    }

    async fn read_blocks(&self, blocks: Range<u64>, is_widened: bool) -> io::Result<SharedBlocks> {
        let first_block = blocks.start;
        Ok(SharedBlocks { first_block, buffer: Rc::new(self.disk.read(blocks, is_widened).await?) })
    }

    fn plan_miss(self: &Rc<Self>, access: &Access, missing: &[u64]) -> Option<OwnMiss> {
        let mut blocks = *missing.first()?..*missing.last()? + 1;
        let requested = access.blocks();
        let flash = self.flash().filter(|_| self.mode() != Mode::PassThrough);
        let mut admitted = flash.map(|it| self.admit(&it, access, missing)).unwrap_or_default();
        let mut _prefetch_lock: Option<RangeLock> = None;
        if let (Some(&first), Some(&last)) = (admitted.first(), admitted.last()) {
            let wide = blocks.start.min(first)..blocks.end.max(last + 1);
            if wide != blocks && !self.disk.may_be_unreadable(&wide) {
                _prefetch_lock = self.disk.locks.try_lock(wide.clone(), Hold::Shared);
            }
            match _prefetch_lock {
                Some(_) => blocks = wide,
                None => admitted.retain(|block| blocks.contains(block)),
            }
        }
        // Where a block is dirty, this read returns old bytes that only its owner knows to skip.
        let is_current = !(self.flash())
            .is_some_and(|it| it.has_dirty_in(blocks.clone()) || it.has_zeroes_in(blocks.clone()));
        let miss = Rc::new(Miss { blocks, data: OnceCell::new(), done: Event::default() });
        if is_current && !self.disk.device.has_other_writers() {
            self.misses.borrow_mut().push(miss.clone());
        }
        Some(OwnMiss { volume: self.clone(), miss, admitted, requested, _prefetch_lock })
    }

    /// The blocks that the policy wants on flash and that are not there, in order.
    fn admit(&self, flash: &Flash, access: &Access, missing: &[u64]) -> PerBlock<u64> {
        let disk_blocks = self.size_bytes().div_ceil(BLOCK_BYTES);
        let mut admission = self.admission.borrow_mut();
        let mut admitted: PerBlock<u64> = PerBlock::new();
        let mut previous: Range<u64> = 0..0;
        for range in missing.iter().filter_map(|&block| admission.admit_read(access, block)) {
            if range != previous {
                let blocks = range.start..range.end.min(disk_blocks);
                admitted.extend(blocks.filter(|&block| flash.lacks(block)));
                previous = range;
            }
        }
        if self.is_warming(access.time_ns) {
            admitted.extend(missing.iter().copied().filter(|&block| flash.lacks(block)));
        }
        admitted.sort_unstable();
        admitted.dedup();
        if !flash.can_admit() {
            self.stats().skipped_bytes.add(admitted.len() as u64 * BLOCK_BYTES);
            admitted.clear();
        }
        admitted
    }

    /// Writes the admitted blocks after the reply. Their locks keep writers away until then.
    pub(super) fn admit_after_miss(&self, own: Option<OwnMiss>, lock: RangeLock) {
        let (Some(flash), Some(mut own)) = (&self.flash(), own) else { return };
        let Some(Some(data)) = own.miss.data.get().cloned() else { return };
        // Warm data gets a further lap, or the rest of its files could evict it.
        let is_warming = self.is_warming(self.runtime().now_ns());
        let asked_for = if is_warming { State::CleanHit } else { State::Clean };
        let blocks = std::mem::take(&mut own.admitted).into_iter().map(|block| {
            let state = if own.requested.contains(&block) { asked_for } else { State::Prefetched };
            (block, self.disk.whole(block), state)
        });
        flash.admit(blocks.collect(), data, lock, own);
    }
}
