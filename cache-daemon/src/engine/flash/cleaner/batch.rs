//! Writes a batch to the disk and flushes it. What the disk has taken is clean from then on.

use std::cell::{Cell, RefCell};
use std::io;
use std::ops::Range;

use futures_util::future::join;
use futures_util::{StreamExt, stream};

use super::Cleaner;
use super::plan::{Batch, due, gap_block};
use crate::engine::disk::Origin;
use crate::engine::flash::index::Cached;
use crate::engine::flash::narrowing::{is_disk_down, parts_of};
use crate::engine::flash::troubles::Trouble;
use crate::engine::flash::{Flash, lost_data};
use crate::engine::locks::Hold;
use crate::units::BLOCK_BYTES;

const MAX_RUNS_IN_FLIGHT: u64 = 4;
/// Both as it is read and as it is written.
const BYTES_PER_BLOCK: u64 = 2 * BLOCK_BYTES;

/// What has become of a batch.
#[derive(Default)]
pub struct Outcome {
    /// The blocks that the disk has taken, each with its position.
    pub cleaned: RefCell<Vec<(u64, u64)>>,
    pub failure: Cell<Option<io::Error>>,
    /// The whole disk fails, so the rest is not tried.
    pub is_cut_short: Cell<bool>,
}

impl Cleaner {
    /// A copy at the log's head is as clean as the one that the disk is taking.
    pub fn note_moved(&self, old: &Cached, moved: &Cached) {
        if let Some(it) =
            self.writing.borrow_mut().get_mut(&old.block).filter(|it| it.position == old.position)
        {
            *it = *moved;
        }
    }

    /// After an error, nothing of the batch is clean.
    pub(super) async fn clean_batch(&self, flash: &Flash, batch: &Batch) -> io::Result<Outcome> {
        let safe_position = flash.secure_for_disk(batch.end_position).await?;
        tracing::trace!("{}: cleaning blocks {:?}", flash.disk.name, batch.runs);
        let (outcome, flush_failures) = (Outcome::default(), flash.disk.flush_failures.get());
        let goes_on = || !outcome.is_cut_short.get() && !flash.stopping.get();
        let clean = |run: &Range<u64>| self.clean_run(flash, &outcome, run.clone(), safe_position);
        let runs = batch.runs.iter().take_while(|_| goes_on());
        let longest = batch.runs.iter().map(|run| run.end - run.start).max().unwrap_or(1);
        let run_bytes = longest.max(1) * BYTES_PER_BLOCK;
        let in_flight = (flash.cleaning.most_bytes() / run_bytes).clamp(1, MAX_RUNS_IN_FLIGHT);
        flash.cleaning.set(in_flight * run_bytes);
        stream::iter(runs).for_each_concurrent(in_flight as usize, clean).await;
        flash.cleaning.set(0);
        let has_written = !outcome.cleaned.borrow().is_empty();
        let flushed =
            if has_written { flash.flush_disk_since(flush_failures).await } else { Ok(()) };
        let writing = self.writing.take();
        flushed?;
        outcome.cleaned.borrow_mut().retain_mut(|(block, position)| {
            let cached = writing.get(block).inspect(|cached| *position = cached.position);
            cached.is_some_and(|cached| flash.change_log(|log| log.set_clean(cached)))
        });
        Ok(outcome)
    }

    async fn clean_run(
        &self,
        flash: &Flash,
        outcome: &Outcome,
        run: Range<u64>,
        safe_position: u64,
    ) {
        let mut parts: Vec<Range<u64>> = vec![run.clone()];
        while let Some(part) = parts.pop().filter(|_| !flash.stopping.get()) {
            let (began_ns, is_whole) = (flash.now_ns(), part == run);
            let written = self.write_part(flash, outcome, part.clone(), is_whole, safe_position);
            let Err(error) = written.await else { continue };
            self.refusing_ns.update(|ns| ns + (flash.now_ns() - began_ns));
            let is_down = is_disk_down(&*flash.disk.device, &error, is_whole).await;
            outcome.failure.set(Some(error));
            if is_down {
                return outcome.is_cut_short.set(true);
            } else if part.end - part.start > 1 {
                parts.extend(parts_of(part));
            } else if let Some(cached) = self.writing.borrow().get(&part.start) {
                flash.note_trouble(cached, Trouble::Unwritable);
            }
        }
    }

    /// Blocks from `safe_position` on have been written again since the batch was planned.
    async fn write_part(
        &self,
        flash: &Flash,
        outcome: &Outcome,
        part: Range<u64>,
        fills_gaps: bool,
        safe_position: u64,
    ) -> io::Result<()> {
        let read = async {
            let clients_wait = self.locks.lock(part.clone(), Hold::Shared).await;
            let choose = |block: u64| match due(&flash.log.borrow(), block) {
                Some(cached) => (cached.position < safe_position).then_some(cached),
                None => gap_block(flash, block).filter(|_| fills_gaps),
            };
            let blocks: Vec<Cached> = part.clone().filter_map(choose).collect();
            let dirty = blocks.iter().filter(|it| it.is_dirty());
            self.writing.borrow_mut().extend(dirty.map(|it| (it.block, *it)));
            let copy = flash.read_for_disk(&blocks).await;
            (clients_wait, blocks, copy)
        };
        // The disk gets the runs in their order, whichever is read first.
        let ((_clients_wait, blocks, copy), turn) = join(read, self.turn.lock()).await;
        flash.write_copy(&copy, Origin::Cleaner, turn).await?;
        if copy.unreadable.iter().any(Cached::is_dirty) {
            outcome.failure.set(Some(lost_data()));
        }
        let written = blocks.iter().filter(|it| it.is_dirty() && !copy.unreadable.contains(it));
        flash.disk.stats.cleaned_bytes.add(written.clone().count() as u64 * BLOCK_BYTES);
        outcome.cleaned.borrow_mut().extend(written.map(|it| (it.block, it.position)));
        Ok(())
    }
}
