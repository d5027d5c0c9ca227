//! Discards and writes of zeroes in write-back mode: an entry now, and the disk later.
//!
//! A recovery zeroes again whatever range it finds. So nothing newer reaches the disk within one
//! until the disk has flushed its zeroes and the log has retired it. A client's write waits for
//! that to be durable. The cleaner need not, since a recovery would find its blocks dirty too.

use std::io;
use std::ops::Range;

use super::Flash;
use super::index::Cached;
use super::log::Purpose;
use super::narrowing::zero_what_works;
use super::zero_ranges::{ZeroRange, ZeroState, overlap};
use crate::device::Zeroing;
use crate::device::failure::Failure;
use crate::engine::disk::{Change, Origin};
use crate::engine::format::entry::MAX_RANGE_BLOCKS;
use crate::engine::format::layout::Format;
use crate::units::{BLOCK_BYTES, GIB, MIB};

/// Beyond either bound, zeroes go straight to the disk. The second keeps a drain short on a disk
/// that has to write every byte of them.
pub(super) const MAX_RANGES: u64 = 1 << 14;
const MAX_COSTLY_BLOCKS: u64 = GIB / BLOCK_BYTES;
/// A client may wait for one such piece of those.
const COSTLY_PIECE_BLOCKS: u64 = 8 * MIB / BLOCK_BYTES;
pub(super) const BYTES_PER_RANGE: u64 = 128;

/// The parts of a range that go to the disk at a time, and that have some of `blocks`.
pub(super) fn pieces(
    range: &ZeroRange,
    blocks: &Range<u64>,
) -> impl Iterator<Item = Range<u64>> + use<> {
    let step = if range.how == Zeroing::Discard { MAX_RANGE_BLOCKS } else { COSTLY_PIECE_BLOCKS };
    let (whole, wanted) = (range.blocks.clone(), overlap(&range.blocks, blocks));
    (wanted.start / step..wanted.end.div_ceil(step))
        .map(move |nth| overlap(&whole, &(nth * step..(nth + 1) * step)))
}

impl Flash {
    /// A discard is logged only for a disk that has taken one, and reads as zeroes afterwards. Where
    /// the disk then does not, the cleaner has to write zeroes.
    pub fn takes_zeroes(&self, how: Zeroing) -> bool {
        let log = self.log.borrow();
        self.layout.format >= Format::Two
            && self.takes_dirty_data()
            && log.zeroes().count() < MAX_RANGES
            && match how {
                Zeroing::Discard => {
                    self.disk.has_discarded.get() && self.disk.device.discard_zeroes()
                }
                _ => log.zeroes().costly_blocks < MAX_COSTLY_BLOCKS,
            }
    }

    pub(super) fn has_many_zeroes(&self) -> bool {
        let log = self.log.borrow();
        let zeroes = log.zeroes();
        zeroes.count() - zeroes.refused_ranges > MAX_RANGES / 2
            || zeroes.costly_blocks.saturating_sub(zeroes.refused_blocks) > MAX_COSTLY_BLOCKS / 2
    }

    /// Whether the block reads as zeroes wherever `find` has nothing.
    pub fn has_zeroes_at(&self, block: u64) -> bool {
        self.log.borrow().zeroes().has(block)
    }

    pub fn has_zeroes_in(&self, blocks: Range<u64>) -> bool {
        self.log.borrow().zeroes().has_any_in(blocks)
    }

    pub fn zeroed_in(&self, blocks: &Range<u64>) -> Vec<Range<u64>> {
        self.zeroes_in(blocks).into_iter().map(|it| it.blocks).collect()
    }

    /// Returns false if the cache has failed. They are safe from a crash only after `commit`.
    pub async fn add_zeroes(&self, blocks: Range<u64>, how: Zeroing) -> io::Result<bool> {
        let has_room = self.wait_for_dirty_room(|| false).await?;
        if has_room {
            tracing::trace!("{}: blocks {blocks:?} to the log as zeroes", self.disk.name);
            self.change_log(|log| log.append_zeroes(blocks, how));
            self.cleaner.note_dirtied(self.now_ns());
        }
        Ok(has_room)
    }

    /// Has the disk flush the zeroes within these blocks, and retires them as far as there is room.
    /// Returns how many ranges it has got further with, and why any was refused.
    pub(super) async fn apply_zeroes(
        &self,
        wanted: &[Range<u64>],
        origin: Origin,
    ) -> io::Result<(u64, Option<io::Error>)> {
        let _nobody_else = self.zeroing.lock().await;
        let (flush_failures, mut refusal) = (self.disk.flush_failures.get(), None);
        let mut applied: Vec<ZeroRange> = Vec::new();
        for range in wanted.iter().flat_map(|blocks| self.zeroes_in(blocks)) {
            if range.state == ZeroState::Applied {
                continue;
            }
            self.secure_for_disk(range.position + 1).await?;
            // The cleaner may still be writing a block that these zeroes have replaced.
            let _cleaner_waits = self.cleaner.keep_out(range.blocks.clone()).await;
            // The mover may have taken them further, and left the blocks above them to the cleaner.
            let is_same = |it: &ZeroRange| it.position == range.position;
            for part in self.zeroes_in(&range.blocks).into_iter().filter(is_same) {
                let zero = async |blocks: Range<u64>| self.zero_disk(blocks, &part, origin).await;
                let (refused, error) =
                    zero_what_works(&*self.disk.device, part.blocks.clone(), zero).await?;
                let mut start = part.blocks.start;
                for blocks in refused {
                    applied.push(ZeroRange { blocks: start..blocks.start, ..part });
                    start = blocks.end;
                    self.note_refused(ZeroRange { blocks, ..part });
                }
                applied.push(ZeroRange { blocks: start..part.blocks.end, ..part });
                refusal = error.or(refusal);
            }
        }
        applied.retain(|range| !range.blocks.is_empty());
        if !applied.is_empty() {
            self.flush_disk_since(flush_failures).await?;
        }
        self.change_log(|log| {
            applied.iter().for_each(|it| log.set_zero_state(it, ZeroState::Applied))
        });
        let retired = wanted.iter().map(|blocks| self.retire_zeroes(blocks)).sum::<u64>();
        self.appended();
        Ok((retired.max(applied.len() as u64), refusal))
    }

    /// The parts of the log's ranges that lie within these blocks.
    fn zeroes_in(&self, blocks: &Range<u64>) -> Vec<ZeroRange> {
        let part = |it: &ZeroRange| ZeroRange { blocks: overlap(&it.blocks, blocks), ..*it };
        self.log.borrow().zeroes().overlapping(blocks.clone()).map(part).collect()
    }

    fn retire_zeroes(&self, blocks: &Range<u64>) -> u64 {
        let has_room = || self.has_failed() || self.log.borrow().has_room(Purpose::Request);
        let applied =
            self.zeroes_in(blocks).into_iter().filter(|it| it.state == ZeroState::Applied);
        let retire = |range: ZeroRange| self.change_log(|log| log.retire_zeroes(range.blocks));
        applied.take_while(|_| has_room()).map(retire).count() as u64
    }

    /// Dirty blocks above it need no zeroes, and the disk may well take them.
    fn note_refused(&self, part: ZeroRange) {
        let durable_position = self.writer.durable().end_position;
        self.change_log(|log| {
            let is_covered =
                |it: Option<Cached>| it.is_some_and(|it| it.position < durable_position);
            for blocks in log.parts_where(part.blocks.clone(), is_covered) {
                log.set_zero_state(&ZeroRange { blocks, ..part }, ZeroState::Applied);
            }
            log.set_zero_state(&part, log.zeroes().set_aside());
        });
    }

    async fn zero_disk(
        &self,
        blocks: Range<u64>,
        of: &ZeroRange,
        origin: Origin,
    ) -> io::Result<()> {
        let zero =
            |how: Zeroing| self.write_disk(self.disk.bytes_of(&blocks), Change::Zero(how), origin);
        // Clients have read zeroes there, so a disk that does not free them has to write them.
        let is_hint = of.how == Zeroing::Discard && !self.disk.device.discard_zeroes();
        match zero(if is_hint { Zeroing::MayFree } else { of.how })
            .await
            .map_err(|error| (Failure::of(&error), error))
        {
            Err((Failure::Unsupported, _)) if of.how == Zeroing::Discard => {
                self.disk.has_discarded.set(false);
                zero(Zeroing::MayFree).await
            }
            Err((failure, _))
                if of.is_refused()
                    && of.how != Zeroing::KeepAllocated
                    && !failure.is_of_whole_device() =>
            {
                zero(Zeroing::KeepAllocated).await
            }
            zeroed => zeroed.map_err(|(_, error)| error),
        }
    }

    /// Clears the way for a client's write to the disk. The caller holds the blocks.
    pub(super) async fn settle_zeroes(&self, blocks: Range<u64>) -> io::Result<()> {
        // A stream is going to need the rest of each piece too.
        let widen = |it: &ZeroRange| match it.is_refused() {
            true => vec![overlap(&it.blocks, &blocks)],
            false => pieces(it, &blocks).collect(),
        };
        while self.has_zeroes_in(blocks.clone()) {
            let wanted: Vec<Range<u64>> =
                self.log.borrow().zeroes().overlapping(blocks.clone()).flat_map(widen).collect();
            let is_narrow = wanted.iter().all(|it| overlap(it, &blocks) == *it);
            let (_, refusal) = self.apply_zeroes(&wanted, Origin::FlushingClient).await?;
            let is_refused = self.zeroes_in(&blocks).iter().any(ZeroRange::is_refused);
            if let Some(error) = refusal.filter(|_| is_refused && is_narrow) {
                return Err(error);
            }
            self.wait_for_room(|| {
                self.log.borrow().has_room(Purpose::Request) || !self.has_zeroes_in(blocks.clone())
            })
            .await?;
        }
        Ok(())
    }
}
