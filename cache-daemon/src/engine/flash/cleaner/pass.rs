//! One pass of the cleaner: the oldest dirty part of the log goes to the disk, in address order.

use std::cell::{Cell, RefCell};
use std::io;
use std::ops::Range;

use futures_util::{StreamExt, stream};

use super::Cleaner;
use crate::engine::disk::Origin;
use crate::engine::flash::Flash;
use crate::engine::flash::index::{Cached, State};
use crate::engine::flash::log::Purpose;
use crate::engine::locks::Hold;
use crate::units::{BLOCK_BYTES, MILLISECOND_NS};

/// Bounds a pass's memory, at 8 MiB.
const MAX_PASS_POSITIONS: u64 = 1 << 18;
const MAX_RUN_BLOCKS: usize = 256;
const RUNS_IN_FLIGHT: usize = 4;
/// The list of a pass, and each run both as it is read and as it is written.
pub const WORKING_BYTES: u64 = MAX_PASS_POSITIONS * size_of::<Cached>() as u64
    + (2 * RUNS_IN_FLIGHT * MAX_RUN_BLOCKS) as u64 * BLOCK_BYTES;
/// A pass that is not urgent keeps this far behind any client's use of the disk.
const GIVE_WAY_NS: u64 = 100 * MILLISECOND_NS;
/// A disk that refuses this many runs in a row has more than some bad sectors.
const MAX_REFUSALS_IN_A_ROW: u32 = 16;

impl Cleaner {
    /// Returns the error of any run that the disk refused while it took others.
    pub(super) async fn clean_pass(&self, flash: &Flash) -> io::Result<Option<io::Error>> {
        let positions: Range<u64> = {
            let log = flash.log.borrow();
            let start = log.marks().cleaned_position.max(log.tail_position());
            start..log.dirty_end_position().min(start + MAX_PASS_POSITIONS)
        };
        // What the disk is about to get must be in any log that a crash could leave.
        if flash.writer.durable().end_position < positions.end
            && flash.writer.sync(flash).await.is_err()
        {
            flash.mark_outdated().await?;
        }
        let is_cleanable = |it: &Cached| it.is_dirty() && it.state != State::Lost;
        let mut dirty: Vec<Cached> =
            flash.log.borrow().blocks_at(positions.clone()).filter(is_cleanable).collect();
        dirty.sort_unstable_by_key(|cached| cached.block);
        self.pass_blocks.set((dirty.len() as u64, dirty.len() as u64));

        tracing::trace!("{}: cleaning {} blocks at {positions:?}", flash.disk.name, dirty.len());
        let flush_failures = flash.disk.flush_failures.get();
        let (failure, refusals_in_a_row) = (Cell::new(None), Cell::new(0));
        let refused: RefCell<Vec<Cached>> = RefCell::default();
        let gives_up = || refusals_in_a_row.get() >= MAX_REFUSALS_IN_A_ROW || flash.stopping.get();
        let runs = dirty.chunk_by(|one, next| one.block + 1 == next.block);
        let runs = runs.flat_map(|run| run.chunks(MAX_RUN_BLOCKS)).take_while(|_| !gives_up());
        let clean = async |run: &[Cached]| {
            let result = self.clean_run(flash, run).await;
            refusals_in_a_row.set(if result.is_ok() { 0 } else { refusals_in_a_row.get() + 1 });
            if let Err(error) = result {
                refused.borrow_mut().extend(run);
                failure.set(Some(error));
            }
            let (left, total) = self.pass_blocks.get();
            self.pass_blocks.set((left - run.len() as u64, total));
            flash.progressed.notify();
        };
        stream::iter(runs).for_each_concurrent(RUNS_IN_FLIGHT, clean).await;
        let (refused, failure) = (refused.take(), failure.take());
        // A few bad blocks are moved on when they hold up the log, even if nothing else is dirty.
        let took_nothing = failure.is_some() && refused.len() == dirty.len();
        if self.pass_blocks.get().0 > 0 || took_nothing && !self.tail_holds_up_log(flash) {
            return Err(failure.unwrap_or(io::ErrorKind::Interrupted.into()));
        }
        if refused.len() < dirty.len() {
            flash.disk.flush().await?;
        }
        if flash.disk.flush_failures.get() != flush_failures {
            return Err(io::Error::other("a flush failed while the disk was being cleaned"));
        }
        self.finish_pass(flash, positions, refused).await;
        if took_nothing { failure.map_or(Ok(None), Err) } else { Ok(failure) }
    }

    async fn clean_run(&self, flash: &Flash, run: &[Cached]) -> io::Result<()> {
        if !self.wait_for_quiet(flash, GIVE_WAY_NS).await
            || !self.wait_for_rate(flash, run.len() as u64).await
        {
            return Err(io::ErrorKind::Interrupted.into());
        }
        let blocks = run[0].block..run[0].block + run.len() as u64;
        let _clients_wait = self.locks.lock(blocks, Hold::Shared).await;
        let is_current = |it: &&Cached| flash.log.borrow().index().is_current(it);
        let current: Vec<Cached> = run.iter().filter(is_current).copied().collect();
        for lost in flash.copy_to_disk(&current, Origin::Cleaner).await? {
            if flash.log.borrow().index().is_current(&lost) {
                flash.change_log(|log| log.set_state(&lost, State::Lost));
                let lost_blocks = flash.log.borrow().index().lost_blocks;
                if lost_blocks.is_power_of_two() {
                    tracing::error!(
                        "{}: {} dirty blocks are lost, the latest at byte {}; reads of them fail \
                         until they are overwritten",
                        flash.disk.name,
                        lost_blocks,
                        lost.block * BLOCK_BYTES
                    );
                }
            }
        }
        flash.disk.stats.cleaned_bytes.add(current.len() as u64 * BLOCK_BYTES);
        Ok(())
    }

    /// Moves the cleaned mark. What the disk did not get moves to the head first, to stay dirty.
    async fn finish_pass(&self, flash: &Flash, mut positions: Range<u64>, mut kept: Vec<Cached>) {
        // A failed cache has no marks to deceive a recovery, and a lost block keeps its state.
        let is_lost = |it: &Cached| it.state == State::Lost && !flash.has_failed();
        kept.extend(flash.log.borrow().blocks_at(positions.clone()).filter(is_lost));
        kept.sort_unstable_by_key(|cached| cached.position);
        for cached in kept {
            if !self.move_to_head(flash, cached).await {
                positions.end = cached.position;
                break;
            }
        }
        // Blocks that were skipped for a newer copy depend on that copy from now on.
        if flash.writer.durable().end_position < flash.log.borrow().dirty_end_position() {
            let _ = flash.writer.sync(flash).await;
        }
        flash.change_log(|log| log.mark_cleaned(positions));
        if flash.writer.sync(flash).await.is_err() {
            flash.mark_obsolete_if_clean().await;
        }
    }

    /// Returns whether the block has left its position.
    async fn move_to_head(&self, flash: &Flash, cached: Cached) -> bool {
        let is_current = || flash.log.borrow().index().is_current(&cached);
        let append = |state: State, data: &[u8]| {
            if is_current()
                && !flash.has_failed()
                && flash.log.borrow().has_room(Purpose::Reclaiming)
            {
                flash.append(cached.block, cached.sectors, state, data);
            }
        };
        if is_current()
            && !flash.fetch(&[cached], |_, data| append(State::Dirty, data)).await.is_empty()
        {
            append(State::Lost, &[]);
        }
        !is_current()
    }
}
