//! Forgets copies of bytes that somebody else has changed on the disk.

use std::io;
use std::ops::Range;
use std::rc::Rc;

use super::Volume;
use crate::engine::format::entry::MAX_RANGE_BLOCKS;
use crate::engine::health::Fault;
use crate::engine::locks::Hold;
use crate::engine::payload::blocks_of;
use crate::engine::stale::Stale;
use crate::units::MILLISECOND_NS;

impl Volume {
    /// Drops copies in the background, a batch at a time. `is_news` is false for a repeat.
    pub fn invalidate_soon(self: &Rc<Self>, stale: &Stale, is_news: bool) {
        self.disk.is_written_around.set(true);
        let mut pending = self.invalidations.borrow_mut();
        let (batch, has_news) = pending.get_or_insert_with(|| {
            self.runtime().spawn(self.clone().run_invalidations());
            Default::default()
        });
        batch.add(stale);
        *has_news |= is_news;
    }

    /// Stale copies must be gone before the cache is closed as warm.
    pub async fn finish_invalidations(&self) {
        while self.invalidations.borrow().is_some() {
            self.runtime().sleep(MILLISECOND_NS).await;
        }
    }

    async fn run_invalidations(self: Rc<Self>) {
        let (name, health, whole) = (self.name(), self.health(), 0..self.size_bytes());
        let next = || self.invalidations.borrow_mut().as_mut().map(std::mem::take);
        while let Some((stale, is_news)) = next().filter(|(stale, _)| !stale.is_empty()) {
            let (overlaps_dirty, ranges) = match &stale {
                Stale::Ranges(ranges) => {
                    (self.invalidate(ranges).await.map(|it| it > 0), &ranges[..])
                }
                Stale::Everything => {
                    let dropped = self.invalidate_all().await;
                    (dropped.map(|()| health.has_dirty_data()), std::slice::from_ref(&whole))
                }
            };
            // Nodes come second, or they could fetch this cache's stale copies again.
            for bytes in ranges {
                self.recall(bytes).await;
            }
            match overlaps_dirty {
                Ok(true) if is_news && !health.has(Fault::WriteConflict) => {
                    health.set(Fault::WriteConflict, true);
                    tracing::error!(
                        "{name}: another process wrote to the disk where the cache may hold dirty data, \
                         which is kept and will overwrite it; stop that process and check the filesystem"
                    );
                }
                Ok(_) => {}
                Err(error) => {
                    tracing::error!("{name}: cannot drop stale blocks: {error}; detach the disk")
                }
            }
        }
        self.invalidations.take();
    }

    /// Drops the clean copies, for good. Dirty blocks stay, and their number is returned.
    pub async fn invalidate(&self, ranges: &[Range<u64>]) -> io::Result<u64> {
        let mut dirty_blocks: u64 = 0;
        for blocks in ranges.iter().map(blocks_of) {
            for start in blocks.clone().step_by(MAX_RANGE_BLOCKS as usize) {
                let chunk = start..blocks.end.min(start + MAX_RANGE_BLOCKS);
                let _lock = self.disk.locks.lock(chunk.clone(), Hold::Exclusive).await;
                self.ram.borrow_mut().remove(chunk.clone());
                if let Some(flash) = &self.flash() {
                    let dirty = flash.dirty_in(chunk.clone());
                    dirty_blocks +=
                        dirty.len() as u64 + u64::from(flash.has_zeroes_in(chunk.clone()));
                    flash.drop_stale(chunk, &dirty).await?;
                }
            }
        }
        self.make_drops_durable().await.map(|()| dirty_blocks)
    }

    /// Drops every clean copy, for when it is not known what was changed.
    pub async fn invalidate_all(&self) -> io::Result<()> {
        let mut position: u64 = 0;
        self.forget_reads();
        self.flash().iter().for_each(|flash| flash.stop_loading());
        while let Some(blocks) = self.flash().and_then(|it| it.next_clean_blocks(&mut position)) {
            let ranges: Vec<Range<u64>> =
                blocks.iter().map(|&it| self.disk.bytes_of(&(it..it + 1))).collect();
            self.invalidate(&ranges).await?;
            self.runtime().give_way().await;
        }
        // Reads have brought stale copies from flash meanwhile.
        self.forget_reads();
        match self.flash() {
            Some(flash) => flash.drop_hidden_blocks().await,
            None => Ok(()),
        }
    }

    /// Empties RAM. What the reads that are under way have got is neither shared nor kept.
    fn forget_reads(&self) {
        self.disk.locks.spoil_all();
        self.misses.borrow_mut().clear();
        self.ram.borrow_mut().clear();
    }

    async fn make_drops_durable(&self) -> io::Result<()> {
        self.stats().ram_bytes.set(self.ram.borrow().used_bytes());
        match &self.flash() {
            Some(flash) => flash.make_drops_durable().await,
            None => Ok(()),
        }
    }
}
