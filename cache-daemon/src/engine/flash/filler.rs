//! Brings the neighbourhoods of misses into flash, in the disk's idle time.

use std::cell::{Cell, RefCell};
use std::io;
use std::ops::Range;
use std::rc::Rc;

use super::Flash;
use super::index::{Cached, State};
use crate::engine::health::Fault;
use crate::engine::payload::SharedBlocks;
use crate::engine::scheduler::{Background, Turn};
use crate::engine::sectors::Sectors;
use crate::engine::settings::{BackgroundFill, Mode};
use crate::model::access::Access;
use crate::model::cost::CostModel;
use crate::policy::fill::{Candidate, Neighbourhoods, PIECE_BLOCKS, blocks_of_piece};
use crate::runtime::back_off::BackOff;
use crate::runtime::event::Event;
use crate::units::{BLOCK_BYTES, MILLISECOND_NS, SECOND_NS};

/// Fill ends this long after the last lead.
const LINGER_NS: u64 = 30 * SECOND_NS;
/// What an empty cache asks of a piece. It rises by the square of the scarcity of spare room.
const LEAST_PROMISE: f64 = 0.01;
/// This share of the quota is left to what clients ask for.
const RESERVED_SHARE: f64 = 1.0 / 8.0;
/// After an error of the disk, fill rests for this long, and twice as long after each further one.
const ERROR_PAUSES_NS: Range<u64> = 10 * SECOND_NS..3600 * SECOND_NS;
/// The pause while the log has no room, or a writer holds the piece.
pub(super) const BLOCKED_NS: u64 = 20 * MILLISECOND_NS;
/// Commits wait for a piece's write too, so one that ends this soon after a flush rests for as long.
const FLUSHED_PAUSE_NS: u64 = 100 * MILLISECOND_NS;

#[derive(Default)]
pub struct Filler {
    neighbourhoods: RefCell<Neighbourhoods>,
    /// When the latest lead came, unless it has been found that nothing is worth reading since.
    lead_ns: Cell<Option<u64>>,
    /// When a client last asked for a flush.
    pub flush_ns: Cell<Option<u64>>,
    pub work: Event,
}

/// What has come of an attempt at some blocks.
#[derive(Default)]
pub(super) struct Fetched {
    pub(super) added_bytes: u64,
    /// If not, a change has come first, or the log has no room.
    pub(super) is_whole: bool,
}

impl Flash {
    pub(super) fn fills(&self) -> bool {
        let (settings, disk) = (self.settings.get(), &self.disk);
        let is_wanted = match settings.background_fill {
            BackgroundFill::Auto => disk.device.is_rotational(),
            chosen => chosen == BackgroundFill::On,
        };
        is_wanted && settings.mode != Mode::PassThrough && !disk.is_remote_copy
    }

    /// Takes a read that has missed, or has been the first to hit what was fetched ahead of it.
    pub fn note_lead(&self, access: &Access) {
        if !self.fills() {
            return;
        }
        let (log, blocks) = (self.log.borrow(), access.blocks());
        let mut neighbourhoods = self.filler.neighbourhoods.borrow_mut();
        for piece in blocks.start / PIECE_BLOCKS..blocks.end.div_ceil(PIECE_BLOCKS) {
            let positions = log.tail_position()..log.end_position();
            neighbourhoods.note_lead(piece, access.category, positions, self.quota_blocks());
        }
        if self.filler.lead_ns.replace(Some(access.time_ns)).is_none() {
            self.filler.work.notify();
        }
    }

    pub(super) fn count_used_fill(&self, hits: &[Cached]) {
        let neighbourhoods = self.filler.neighbourhoods.borrow();
        for piece in
            hits.chunk_by(|one, next| one.block / PIECE_BLOCKS == next.block / PIECE_BLOCKS)
        {
            if neighbourhoods.is_filled(piece[0].block / PIECE_BLOCKS) {
                let unread = piece.iter().filter(|it| it.state == State::Prefetched).count();
                self.disk.stats.used_fill_bytes.add(unread as u64 * BLOCK_BYTES);
            }
        }
    }

    /// The best piece, and what a GiB of flash costs, if anything is to be filled now.
    fn next_candidate(&self) -> Option<(Candidate, f64)> {
        let now_ns = self.now_ns();
        let is_lively = self.filler.lead_ns.get().is_some_and(|ns| now_ns < ns + LINGER_NS);
        let is_sound =
            ![Fault::DiskFailing, Fault::DiskHung].iter().any(|&it| self.disk.health.has(it));
        let spare_share = self.spare_blocks() as f64 / self.quota_blocks() as f64;
        let has_room = spare_share > RESERVED_SHARE && self.has_log() && self.has_spare_segment();
        if !is_lively
            || !is_sound
            || !has_room
            || !self.fills()
            || self.log.borrow().has_hidden_blocks()
        {
            return None;
        }
        let least_promise = LEAST_PROMISE / (spare_share * spare_share);
        let candidate = self.filler.neighbourhoods.borrow_mut().best(least_promise)?;
        Some((candidate, self.disk.endurance.price_of_fill(now_ns)?))
    }

    /// A copy that is in doubt becomes a hit by being compared.
    fn would_miss(&self, block: u64) -> bool {
        let is_doubted =
            || self.log.borrow().index().find(block).is_some_and(|it| self.verifier.doubts(&it));
        self.lacks(block) || self.verifier.is_running() && is_doubted()
    }

    /// The span of these blocks that flash lacks, within the disk.
    pub(super) fn lacking_span(&self, blocks: Range<u64>) -> Option<Range<u64>> {
        let end = blocks.end.min(self.disk.size_bytes.get().div_ceil(BLOCK_BYTES));
        let mut lacking = (blocks.start..end).filter(|&block| self.would_miss(block));
        lacking.next().map(|first| first..lacking.next_back().unwrap_or(first) + 1)
    }

    /// Reads the blocks that flash lacks, but for holes, and adds them to the log.
    ///
    /// No writer waits for the read. A change to any of the blocks from before they are chosen until
    /// they are locked spoils the watch, and then nothing is added.
    pub(super) async fn fetch_ahead(
        &self,
        span: Range<u64>,
        turn: Turn<'_>,
    ) -> io::Result<Fetched> {
        let holes = self.disk.device.holes(self.disk.bytes_of(&span)).await.unwrap_or_default();
        let Some(watch) = self.disk.locks.watch(span.clone()).filter(|_| self.can_admit()) else {
            return Ok(Fetched::default());
        };
        let is_hole = |block: u64| holes.iter().any(|it| it.contains(&(block * BLOCK_BYTES)));
        let blocks: Vec<(u64, Sectors, State)> = (span
            .filter(|&it| !is_hole(it) && self.would_miss(it)))
        .map(|block| (block, self.disk.whole(block), State::Prefetched))
        .collect();
        let (Some(&(first_block, ..)), Some(&(last_block, ..))) = (blocks.first(), blocks.last())
        else {
            return Ok(Fetched { added_bytes: 0, is_whole: true });
        };
        let buffer = Rc::new(self.disk.read_in_background(first_block..last_block + 1).await?);
        drop(turn);
        let Some(lock) = watch.into_lock().filter(|_| !self.stopping.get()) else {
            return Ok(Fetched::default());
        };
        let data = SharedBlocks { first_block, buffer };
        blocks.iter().for_each(|&(block, ..)| self.note_disk_read(block, data.block(block)));
        let (added_blocks, is_whole) = self.append_admitted(&blocks, &data, &lock).await;
        drop(lock);
        self.wait_for_writer().await;
        Ok(Fetched { added_bytes: added_blocks * BLOCK_BYTES, is_whole })
    }

    /// Returns when to go on, or `None` if nothing is worth reading until the next lead.
    async fn fill_next(&self) -> io::Result<Option<u64>> {
        let Some((Candidate { piece, promise }, flash_seconds_per_gib)) = self.next_candidate()
        else {
            return Ok(None);
        };
        let (disk, neighbourhoods) = (&self.disk, &self.filler.neighbourhoods);
        let span = self.lacking_span(blocks_of_piece(piece));
        let Some(span) = span.filter(|span| !disk.may_be_unreadable(span)) else {
            neighbourhoods.borrow_mut().note_done(piece, false);
            return Ok(Some(0));
        };
        let speed = disk.stats.disk_speed().if_hard_disk();
        let cost = speed.apply_to(CostModel { flash_seconds_per_gib, ..CostModel::default() });
        let Range { start: offset_bytes, end } = disk.bytes_of(&span);
        let length_bytes = end - offset_bytes;
        let gain_seconds =
            promise * cost.disk_seconds(1, length_bytes) - cost.flash_seconds(length_bytes);
        if gain_seconds <= 0.0 {
            return Ok(None);
        }
        let work = Background::Fill { offset_bytes, length_bytes, gain_seconds, cost };
        let turn = match disk.scheduler.try_turn(work) {
            Ok(turn) => turn,
            Err(retry_ns) => return Ok(Some(retry_ns)),
        };
        let fetched = self.fetch_ahead(span, turn).await;
        let Fetched { added_bytes, is_whole } =
            fetched.inspect_err(|_| neighbourhoods.borrow_mut().note_unreadable(piece))?;
        // A piece that is being written would be read in vain again and again.
        neighbourhoods.borrow_mut().note_done(piece, added_bytes > 0);
        disk.stats.filled_bytes.add(added_bytes);
        let now_ns = self.now_ns();
        Ok(Some(match self.filler.flush_ns.get() {
            Some(flush_ns) if now_ns < flush_ns + FLUSHED_PAUSE_NS => now_ns + FLUSHED_PAUSE_NS,
            _ if is_whole => 0,
            _ => now_ns + BLOCKED_NS,
        }))
    }

    pub(super) async fn run_fill(&self) {
        let (filler, runtime) = (&self.filler, &self.disk.runtime);
        let (mut error_pauses, mut calm_ns) = (BackOff::new(ERROR_PAUSES_NS), 0);
        loop {
            filler.work.wait_until(|| self.stopping.get() || filler.lead_ns.get().is_some()).await;
            if self.stopping.get() {
                return;
            }
            let resume_ns = self.fill_next().await.unwrap_or_else(|_| {
                if self.now_ns() > calm_ns {
                    error_pauses.reset();
                }
                let resume_ns = self.now_ns() + error_pauses.next_ns();
                calm_ns = resume_ns + ERROR_PAUSES_NS.end;
                Some(resume_ns)
            });
            match resume_ns {
                None => filler.lead_ns.set(None),
                Some(0) => runtime.give_way().await,
                Some(ns) => {
                    _ = runtime.until(ns, filler.work.wait_until(|| self.stopping.get())).await
                }
            }
        }
    }
}
