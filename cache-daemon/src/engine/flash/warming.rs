//! Brings a range into flash for an operator.

use std::io;
use std::ops::Range;
use std::rc::Rc;

use super::Flash;
use super::filler::{BLOCKED_NS, Fetched};
use super::index::State;
use crate::engine::scheduler::Background;
use crate::policy::fill::{PIECE_BLOCKS, blocks_of_piece};
use crate::units::BLOCK_BYTES;

/// Warming gives up after finding one part blocked so often.
const TRIES: u32 = 1500;
/// A piece that cannot be read is tried in parts of this size.
const PART_BLOCKS: u64 = 16;

/// What a range's warming has found, in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Warmed {
    pub fetched_bytes: u64,
    pub unreadable_bytes: u64,
}

impl Warmed {
    pub fn add(&mut self, more: Self) {
        self.fetched_bytes += more.fetched_bytes;
        self.unreadable_bytes += more.unreadable_bytes;
    }
}

impl Flash {
    /// `None` if the disk cannot read them.
    async fn warm_part(
        &self,
        blocks: Range<u64>,
        waits: &impl Fn() -> bool,
    ) -> io::Result<Option<u64>> {
        let (mut fetched_bytes, mut tries) = (0, 0);
        while let Some(span) = self.lacking_span(blocks.clone()) {
            let turn = self.wait_for_turn(|| Background::Warming).await;
            let Some(turn) = turn.filter(|_| !self.has_failed() && waits()) else {
                return Err(io::Error::other("its cache has failed or is being stopped"));
            };
            let Ok(Fetched { added_bytes, is_whole }) = self.fetch_ahead(span, turn).await else {
                return Ok(None);
            };
            (fetched_bytes, tries) = (fetched_bytes + added_bytes, tries + 1);
            if is_whole {
                break;
            } else if tries == TRIES {
                return Err(io::Error::other("writes keep the cache or that range busy"));
            }
            self.wait_until(self.now_ns() + BLOCKED_NS, || false).await;
        }
        Ok(Some(fetched_bytes))
    }

    /// What is on flash gets a further lap, or the rest of the range could evict it.
    fn keep_cached(&self, blocks: Range<u64>) {
        for cached in blocks.filter_map(|block| self.find(block, true)) {
            if matches!(cached.state, State::Prefetched | State::Clean) {
                self.change_log(|log| log.set_state(&cached, State::CleanHit));
            }
        }
    }

    async fn warm_piece(
        &self,
        blocks: Range<u64>,
        waits: &impl Fn() -> bool,
    ) -> io::Result<Warmed> {
        if let Some(fetched_bytes) = self.warm_part(blocks.clone(), waits).await? {
            return Ok(Warmed { fetched_bytes, unreadable_bytes: 0 });
        }
        let mut warmed = Warmed::default();
        for start in blocks.clone().step_by(PART_BLOCKS as usize) {
            let end = blocks.end.min(start + PART_BLOCKS);
            match self.warm_part(start..end, waits).await? {
                Some(fetched_bytes) => warmed.fetched_bytes += fetched_bytes,
                None => warmed.unreadable_bytes += (end - start) * BLOCK_BYTES,
            }
        }
        if warmed.unreadable_bytes == PIECE_BLOCKS * BLOCK_BYTES {
            return Err(io::Error::other("a whole MiB of the disk cannot be read"));
        }
        Ok(warmed)
    }

    async fn warm_all(&self, blocks: Range<u64>, waits: impl Fn() -> bool) -> io::Result<Warmed> {
        self.until_nothing_is_hidden().await;
        let mut all = Warmed::default();
        for piece in blocks.start / PIECE_BLOCKS..blocks.end.div_ceil(PIECE_BLOCKS) {
            let Range { start, end } = blocks_of_piece(piece);
            let piece = start.max(blocks.start)..end.min(blocks.end);
            self.keep_cached(piece.clone());
            let warmed = self.warm_piece(piece.clone(), &waits).await?;
            self.keep_cached(piece);
            self.disk.stats.warmed_bytes.add(warmed.fetched_bytes);
            all.add(warmed);
            self.disk.runtime.give_way().await;
        }
        Ok(all)
    }

    /// Brings blocks into flash, in place of the oldest if need be. It may be dropped at any time.
    pub async fn warm(self: &Rc<Self>, blocks: Range<u64>) -> io::Result<Warmed> {
        let (answer, answered) = tokio::sync::oneshot::channel::<io::Result<Warmed>>();
        // A stop must wait for what this adds to the log.
        self.spawn_background(async move |flash| {
            let warmed = flash.warm_all(blocks, || !answer.is_closed()).await;
            let _ = answer.send(warmed);
        });
        answered.await.map_err(io::Error::other)?
    }
}
