//! One pass of the cleaner: the oldest dirty part of the log goes to the disk, in address order.

use std::cell::{Cell, RefCell};
use std::io;
use std::ops::Range;

use futures_util::{StreamExt, stream};

use super::Cleaner;
use super::finish::{Outcome, cleaned_position};
use crate::device::failure::Failure;
use crate::device::retry::answers;
use crate::engine::disk::Origin;
use crate::engine::flash::index::Cached;
use crate::engine::flash::troubles::Trouble;
use crate::engine::flash::{Flash, lost_data};
use crate::engine::locks::Hold;
use crate::units::{BLOCK_BYTES, MILLISECOND_NS};

/// Bounds a pass's memory, at 10 MiB.
const MAX_PASS_POSITIONS: u64 = 1 << 18;
const MAX_RUN_BLOCKS: usize = 256;
const RUNS_IN_FLIGHT: usize = 4;
/// The lists of a pass, and each run both as it is read and as it is written.
pub const WORKING_BYTES: u64 = MAX_PASS_POSITIONS * size_of::<(Cached, u64)>() as u64
    + (2 * RUNS_IN_FLIGHT * MAX_RUN_BLOCKS) as u64 * BLOCK_BYTES;
/// A pass that is not urgent keeps this far behind any client's use of the disk.
const GIVE_WAY_NS: u64 = 100 * MILLISECOND_NS;
/// A run that the disk refuses is tried in this many parts. With two, a bad sector would be met
/// nine times.
const NARROWING: usize = 16;

#[derive(Default)]
struct Pass {
    /// The positions whose blocks the disk has taken.
    written: RefCell<Vec<u64>>,
    failure: Cell<Option<io::Error>>,
    /// The whole disk fails, so the rest is not tried.
    is_cut_short: Cell<bool>,
}

impl Cleaner {
    fn next_positions(&self, flash: &Flash) -> Range<u64> {
        let (log, mark) = (flash.log.borrow(), cleaned_position(flash));
        let is_held_back = log.troubles().total() > 0
            && log.blocks_at(mark..mark + 1).any(|it| it.is_dirty())
            && !self.tail_holds_up_log(flash);
        let (swept, end) = (self.swept_position.get(), log.dirty_end_position());
        // A new round starts again from the mark, but not before the last has seen all that it found.
        let (round, round_end) = self.sweep.get();
        let goes_on =
            mark < swept && swept < end && (round == log.troubles().round() || swept < round_end);
        let start = if is_held_back && goes_on { swept } else { mark };
        if start == mark {
            self.swept_position.set(0);
            self.sweep.set((log.troubles().round(), end));
        }
        start..end.min(start + MAX_PASS_POSITIONS)
    }

    /// Fails if the pass has got nowhere.
    pub(super) async fn clean_pass(&self, flash: &Flash) -> io::Result<()> {
        let positions = self.next_positions(flash);
        // What the disk is about to get must be in any log that a crash could leave.
        if flash.writer.durable().end_position < positions.end
            && flash.writer.sync(flash).await.is_err()
        {
            flash.mark_outdated().await?;
        }
        let is_due =
            |it: &Cached| it.is_dirty() && !flash.log.borrow().troubles().is_set_aside(it.block);
        let mut dirty: Vec<Cached> =
            flash.log.borrow().blocks_at(positions.clone()).filter(is_due).collect();
        dirty.sort_unstable_by_key(|cached| cached.block);
        self.pass_blocks.set((dirty.len() as u64, dirty.len() as u64));

        tracing::trace!("{}: cleaning {} blocks at {positions:?}", flash.disk.name, dirty.len());
        let (pass, flush_failures) = (Pass::default(), flash.disk.flush_failures.get());
        let goes_on = || !pass.is_cut_short.get() && !flash.stopping.get();
        let runs = dirty.chunk_by(|one, next| one.block + 1 == next.block);
        let runs = runs.flat_map(|run| run.chunks(MAX_RUN_BLOCKS)).take_while(|_| goes_on());
        let clean = async |run: &[Cached]| {
            self.clean_run(flash, &pass, run).await;
            self.pass_blocks.update(|(left, total)| (left - run.len() as u64, total));
            flash.progressed.notify();
        };
        stream::iter(runs).for_each_concurrent(RUNS_IN_FLIGHT, clean).await;
        if flash.stopping.get() {
            return Err(io::ErrorKind::Interrupted.into());
        }
        let (mut written, failure) = (pass.written.take(), pass.failure.take());
        if !written.is_empty() {
            flash.disk.flush().await?;
            if flash.disk.flush_failures.get() != flush_failures {
                return Err(io::Error::other("a flush failed while the disk was being cleaned"));
            }
        }
        written.sort_unstable();
        failure.iter().for_each(|error| self.last_error.set(error.kind()));
        let outcome = Outcome { positions, written, is_cut_short: pass.is_cut_short.get() };
        if self.finish_pass(flash, &outcome).await {
            return Ok(());
        }
        Err(failure.unwrap_or_else(|| io::Error::new(self.last_error.get(), lost_data())))
    }

    async fn clean_run(&self, flash: &Flash, pass: &Pass, run: &[Cached]) {
        if !self.wait_for_quiet(flash, GIVE_WAY_NS).await
            || !self.wait_for_rate(flash, run.len() as u64).await
        {
            return;
        }
        let mut parts: Vec<&[Cached]> = vec![run];
        while let Some(part) = parts.pop().filter(|_| !flash.stopping.get()) {
            let began_ns = flash.now_ns();
            let Err(error) = self.write_part(flash, pass, part).await else { continue };
            self.refusing_ns.update(|ns| ns + (flash.now_ns() - began_ns));
            let is_disk_down = Failure::of(&error).is_of_whole_device()
                || part.len() == run.len() && !answers(&*flash.disk.device).await;
            pass.failure.set(Some(error));
            match part {
                _ if is_disk_down => return pass.is_cut_short.set(true),
                [block] => flash.note_trouble(block, Trouble::Unwritable),
                _ => parts.extend(part.chunks(part.len().div_ceil(NARROWING)).rev()),
            }
        }
    }

    async fn write_part(&self, flash: &Flash, pass: &Pass, part: &[Cached]) -> io::Result<()> {
        let blocks = part[0].block..part[0].block + part.len() as u64;
        let _clients_wait = self.locks.lock(blocks, Hold::Shared).await;
        let is_current = |it: &&Cached| flash.log.borrow().index().is_current(it);
        let mut current: Vec<Cached> = part.iter().filter(is_current).copied().collect();
        let unreadable = flash.copy_to_disk(&current, Origin::Cleaner).await?;
        current.retain(|cached| !unreadable.contains(cached));
        flash.disk.stats.cleaned_bytes.add(current.len() as u64 * BLOCK_BYTES);
        pass.written.borrow_mut().extend(current.iter().map(|cached| cached.position));
        Ok(())
    }
}
