//! The write path: to the log in write-back mode, else to the disk once no old copy can outlive it.

use std::io;
use std::ops::Range;
use std::rc::Rc;

use super::Volume;
use super::streams::{Route, suits_disk};
use crate::device::Zeroing;
use crate::engine::disk::{Change, Origin};
use crate::engine::flash::index::State;
use crate::engine::flash::{Flash, lost_data};
use crate::engine::format::entry::MAX_RANGE_BLOCKS;
use crate::engine::locks::Hold;
use crate::engine::payload::{Payload, SharedBlocks, blocks_of};
use crate::engine::sectors::Sectors;
use crate::engine::settings::Mode;
use crate::model::access::{Access, Op};
use crate::units::BLOCK_BYTES;

/// New data whose first and last block also hold what the cache had of their other sectors.
struct Merged {
    bytes: Range<u64>,
    data: SharedBlocks,
    /// The valid sectors of the first and the last block.
    edges: [Sectors; 2],
    /// An edge's dirty sectors could not be read.
    lost_an_edge: bool,
}

impl Merged {
    fn sectors(&self, block: u64) -> Sectors {
        match block {
            _ if block == self.data.first_block => self.edges[0],
            _ if block + 1 == blocks_of(&self.bytes).end => self.edges[1],
            _ => Sectors::ALL,
        }
    }
}

impl Volume {
    /// What a logged write seldom needs is boxed, since allocating a large future is slow.
    pub(in crate::engine) async fn write(&self, payload: Payload, fua: bool) -> io::Result<()> {
        self.disk.check_writable()?;
        if payload.bytes.is_empty() {
            return Ok(());
        }
        let ticket =
            self.write_streams.borrow_mut().begin_write(&payload.bytes, self.runtime().now_ns());
        // Out of their order, the parts would cost the disk a revolution.
        if ticket.is_early && ticket.route == Route::DiskFlushed && self.writes_back() {
            self.runtime().sleep(self.disk.gathering_ns()).await;
        }
        let logged = self.write_by(payload, ticket.route).await;
        self.write_streams.borrow_mut().end_write(ticket);
        self.finish_change(logged?, fua).await
    }

    async fn finish_change(&self, is_logged: bool, fua: bool) -> io::Result<()> {
        match self.flash().filter(|_| is_logged) {
            _ if !fua => Ok(()),
            Some(flash) => Box::pin(self.counting_as_flush(flash.flush())).await,
            None => Box::pin(self.flush()).await,
        }
    }

    /// Returns whether the log has taken the write.
    async fn write_by(&self, payload: Payload, route: Route) -> io::Result<bool> {
        let (bytes, blocks) = (payload.bytes.clone(), payload.blocks());
        let access = Access { missed: route != Route::Log, ..self.classify(Op::Write, &bytes) };
        (self.sink)(&access);
        let _recalled = self.recall(&bytes).await;
        let lock = self.disk.locks.lock(blocks.clone(), self.change_hold).await;
        let flash = self.flash();
        let dirty = flash.as_ref().map(|flash| flash.dirty_in(blocks.clone())).unwrap_or_default();
        let (has_dirty, is_bulk) =
            (!dirty.is_empty(), route != Route::Log && suits_disk(&bytes, &dirty));
        let log = (flash.as_ref())
            .filter(|flash| self.writes_back() && flash.has_log())
            .filter(|flash| !is_bulk && (has_dirty || flash.takes_dirty_data()));
        if is_bulk && self.writes_back() {
            self.stats().bypassed_bytes.add(bytes.end - bytes.start);
        }
        let _logging = log.and_then(|_| self.logging.try_lock(0..1, Hold::Shared));
        let admitted: Vec<u64> = self.admit_write(&access, log.is_none());
        let part = payload.part();
        let merged =
            self.merge_edges(payload, log.is_some() || has_dirty || !admitted.is_empty()).await;
        if merged.lost_an_edge {
            return Err(lost_data());
        }

        let logged = match log {
            Some(flash) => {
                flash.pace(blocks.clone()).await;
                self.write_to_log(flash, &merged, blocks.clone(), true).await
            }
            None => Ok(false),
        };
        let result = match logged {
            Ok(false) => {
                let change = Change::Write(merged.data.buffer.clone(), part);
                let may_flush = route == Route::DiskFlushed;
                Box::pin(self.write_to_disk(bytes.clone(), change, Some(&merged), may_flush)).await
            }
            _ => logged.as_ref().map(|_| ()).map_err(|error| io::Error::from(error.kind())),
        };
        if result.is_err() {
            self.ram.borrow_mut().remove(blocks);
            return result.map(|()| false);
        }
        for block in blocks.filter(|_| !self.ram.borrow().is_off()) {
            let sectors = Sectors::of(block, &bytes);
            self.ram.borrow_mut().update(block, sectors, merged.data.block(block));
        }
        self.stats().written_bytes.add(bytes.end - bytes.start);
        match &self.flash() {
            Some(flash) if !admitted.is_empty() => {
                let blocks = admitted.iter().map(|&it| (it, merged.sectors(it), State::Clean));
                flash.admit(blocks.collect(), merged.data.clone(), lock, ());
            }
            _ => drop(lock),
        }
        logged
    }

    fn admit_write(&self, access: &Access, goes_to_disk: bool) -> Vec<u64> {
        let wanted = goes_to_disk && matches!(self.mode(), Mode::WriteThrough | Mode::WriteBack);
        if !wanted || !self.flash().is_some_and(|flash| flash.can_admit()) {
            return Vec::new();
        }
        let mut admission = self.admission.borrow_mut();
        access.blocks().filter(|&block| admission.admit_write(access, block)).collect()
    }

    /// Discards or writes zeroes. A discard leaves each sector either zero or unchanged.
    pub(super) async fn zero(&self, bytes: Range<u64>, how: Zeroing, fua: bool) -> io::Result<()> {
        self.disk.check_writable()?;
        if !bytes.is_empty() {
            (self.sink)(&self.classify(Op::Discard, &bytes));
        }
        let (mut start, mut is_all_logged) = (bytes.start, true);
        while start < bytes.end && (how != Zeroing::Discard || self.disk.device.can_discard()) {
            let end = (start + 1).next_multiple_of(MAX_RANGE_BLOCKS * BLOCK_BYTES).min(bytes.end);
            let blocks = blocks_of(&(start..end));
            let _recalled = self.recall(&(start..end)).await;
            let _lock = self.disk.locks.lock(blocks.clone(), self.change_hold).await;
            let result = match self.zero_in_log(start..end, how).await {
                Ok(false) if how == Zeroing::Discard && !self.disk.device.discard_zeroes() => {
                    is_all_logged = false;
                    self.discard_around_dirty(start..end).await
                }
                Ok(false) => {
                    is_all_logged = false;
                    self.write_to_disk(start..end, Change::Zero(how), None, true).await
                }
                logged => logged.map(drop),
            };
            self.ram.borrow_mut().remove(blocks);
            match result {
                Err(error)
                    if error.kind() == io::ErrorKind::Unsupported && how == Zeroing::Discard => {}
                result => result?,
            }
            start = end;
        }
        self.finish_change(is_all_logged && start > bytes.start, fua).await
    }

    /// For a disk that may keep what is discarded. Under a dirty block that would be older bytes, so
    /// those blocks stay as they are. The caller holds them.
    async fn discard_around_dirty(&self, bytes: Range<u64>) -> io::Result<()> {
        let mut dirty = self.flash().map(|it| it.dirty_in(blocks_of(&bytes))).unwrap_or_default();
        dirty.sort_unstable();
        let starts = [bytes.start].into_iter().chain(dirty.iter().map(|it| (it + 1) * BLOCK_BYTES));
        let ends = dirty.iter().map(|it| it * BLOCK_BYTES).chain([bytes.end]);
        let mut parts =
            starts.zip(ends).map(|(start, end)| start..end).filter(|it| !it.is_empty()).peekable();
        while let Some(part) = parts.next() {
            self.write_to_disk(part, Change::Zero(Zeroing::Discard), None, parts.peek().is_none())
                .await?;
        }
        Ok(())
    }

    /// Returns false if the disk must take them. The caller holds the blocks.
    async fn zero_in_log(&self, bytes: Range<u64>, how: Zeroing) -> io::Result<bool> {
        let Some(flash) = &self.flash().filter(|it| self.writes_back() && it.takes_zeroes(how))
        else {
            return Ok(false);
        };
        let _logging = self.logging.try_lock(0..1, Hold::Shared);
        let (blocks, whole) =
            (blocks_of(&bytes), bytes.start.div_ceil(BLOCK_BYTES)..bytes.end / BLOCK_BYTES);
        flash.pace(blocks.start..blocks.start + 1).await;
        if !whole.is_empty() && !flash.add_zeroes(whole.clone(), how).await? {
            return Ok(false);
        }
        let mut edges: Vec<u64> = vec![blocks.start, blocks.end - 1];
        edges.dedup();
        for edge in edges.into_iter().filter(|edge| !whole.contains(edge)) {
            if !self.log_zero_sectors(flash, edge, &bytes).await? {
                return Ok(false);
            }
        }
        Ok(flash.commit().await.is_ok())
    }

    /// Zeroes a block's part of `bytes` as dirty data. Returns false if the cache has failed.
    async fn log_zero_sectors(
        &self,
        flash: &Flash,
        block: u64,
        bytes: &Range<u64>,
    ) -> io::Result<bool> {
        let (start, end) = (block * BLOCK_BYTES, (block + 1) * BLOCK_BYTES);
        let mut zeroes = self.payload(start.max(bytes.start)..end.min(bytes.end));
        Sectors::ALL.clear(zeroes.block_mut(block));
        let merged = self.merge_edges(zeroes, true).await;
        if merged.lost_an_edge {
            return Err(lost_data());
        }
        self.write_to_log(flash, &merged, block..block + 1, false).await
    }

    async fn merge_edges(&self, mut payload: Payload, wanted: bool) -> Merged {
        let (bytes, blocks) = (payload.bytes.clone(), payload.blocks());
        let mut edges: [Sectors; 2] =
            [blocks.start, blocks.end - 1].map(|it| Sectors::of(it, &bytes));
        let mut lost_an_edge = false;
        let count = if wanted { (blocks.end - blocks.start).min(2) as usize } else { 0 };
        for (edge, block) in edges.iter_mut().zip([blocks.start, blocks.end - 1]).take(count) {
            let (whole, own) = (self.disk.whole(block), *edge);
            let Some(flash) = self.flash().filter(|_| own != whole) else { continue };
            let mut merge = |sectors: Sectors, data: &[u8]| {
                (sectors - own).copy(data, payload.block_mut(block));
                *edge = own | sectors;
            };
            if self.ram.borrow().peek(block).map(|data| merge(whole, data)).is_some() {
                continue;
            }
            if let Some(old) = flash.find(block, true).filter(|old| !own.contains(old.sectors)) {
                let unreadable =
                    Box::pin(flash.fetch(&[old], |old, data| merge(old.sectors, data))).await;
                lost_an_edge |= !unreadable.is_empty() && flash.is_dirty(block);
            }
            if flash.has_zeroes_at(block) {
                (whole - *edge).clear(payload.block_mut(block));
                *edge = whole;
            }
        }
        let data = SharedBlocks { first_block: blocks.start, buffer: Rc::new(payload.buffer) };
        Merged { bytes, data, edges, lost_an_edge }
    }

    /// Returns false if the cache has failed, so that the disk must take the write.
    async fn write_to_log(
        &self,
        flash: &Flash,
        merged: &Merged,
        blocks: impl Iterator<Item = u64>,
        commit: bool,
    ) -> io::Result<bool> {
        for block in blocks {
            if !flash.add_dirty(block, merged.sectors(block), merged.data.block(block)).await? {
                return Ok(false);
            }
        }
        Ok(!commit || flash.commit().await.is_ok())
    }

    /// The caller holds the blocks, and updates RAM. In write-back mode, a change that `may_flush`
    /// leaves no work to the next flush.
    async fn write_to_disk(
        &self,
        bytes: Range<u64>,
        change: Change,
        data: Option<&Merged>,
        may_flush: bool,
    ) -> io::Result<()> {
        let Some(flash) = &self.flash() else {
            return self.disk.change(bytes, change, Origin::Client).await;
        };
        // Dirty blocks get their new contents in the log first. Log and disk then agree, whenever
        // the cleaner passes and wherever a crash falls.
        let dirty = flash.dirty_in(blocks_of(&bytes));
        let rewrite = self.rewrites.clone();
        if let Some(merged) = data {
            self.write_to_log(flash, merged, dirty.iter().copied(), false).await?;
        }
        for &block in dirty.iter().filter(|_| data.is_none()) {
            self.log_zero_sectors(flash, block, &bytes).await?;
        }
        drop(rewrite);
        flash
            .change_disk(bytes, change, &dirty, may_flush && self.writes_back() && flash.has_log())
            .await
    }
}
