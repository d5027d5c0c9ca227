//! Forgets copies of bytes that somebody else has changed on the disk.

use std::io;
use std::ops::Range;

use super::format::summary::MAX_DROP_BLOCKS;
use super::locks::Hold;
use super::payload::blocks_of;
use super::volume::Volume;

impl Volume {
    /// Drops the clean copies, for good. Dirty blocks stay, and their number is returned.
    pub async fn invalidate(&self, ranges: &[Range<u64>]) -> io::Result<u64> {
        let mut dirty_blocks: u64 = 0;
        for blocks in ranges.iter().map(blocks_of) {
            for start in blocks.clone().step_by(MAX_DROP_BLOCKS as usize) {
                let chunk = start..blocks.end.min(start + MAX_DROP_BLOCKS);
                let _lock = self.locks.lock(chunk.clone(), Hold::Exclusive).await;
                self.ram.borrow_mut().remove(chunk.clone());
                if let Some(flash) = &self.flash {
                    let dirty: Vec<u64> = flash.dirty_in(chunk.clone()).collect();
                    flash.drop_stale(chunk, &dirty).await?;
                    dirty_blocks += dirty.len() as u64;
                }
            }
        }
        self.make_drops_durable().await.map(|()| dirty_blocks)
    }

    /// Drops every clean copy, for when it is not known what was changed.
    pub async fn invalidate_all(&self) -> io::Result<()> {
        let mut position: u64 = 0;
        while let Some(blocks) =
            self.flash.as_ref().and_then(|it| it.next_clean_blocks(&mut position))
        {
            let ranges: Vec<Range<u64>> =
                blocks.iter().map(|&it| self.disk.bytes_of(&(it..it + 1))).collect();
            self.invalidate(&ranges).await?;
            self.runtime().sleep(1).await;
        }
        self.ram.borrow_mut().clear();
        Ok(())
    }

    async fn make_drops_durable(&self) -> io::Result<()> {
        self.stats().ram_bytes.set(self.ram.borrow().used_bytes());
        match &self.flash {
            Some(flash) => flash.make_drops_durable().await,
            None => Ok(()),
        }
    }
}
