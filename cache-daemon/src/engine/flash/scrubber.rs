//! Reads dirty data that has waited long from every member, so that rot is repaired or reported
//! before the data is needed.

use std::io;
use std::rc::Rc;

use super::Flash;
use super::index::{Cached, State};
use super::log::Log;
use super::troubles::Trouble;
use crate::units::{BLOCK_BYTES, MIB, SECOND_NS};

/// A round reads what was dirty this long before it began. The cleaner of an idle disk comes first.
const WAIT_NS: u64 = 30 * SECOND_NS;
const BYTES_PER_SECOND: u64 = 4 * MIB;
const BATCH_BLOCKS: usize = 64;
/// Bounds the time for which the search holds up requests.
const BATCH_POSITIONS: u64 = 4096;

/// Which blocks a check reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    Dirty,
    All,
}

pub(super) async fn run(flash: &Flash) {
    let is_needed = || flash.log.borrow().index().dirty_blocks > 0 && !flash.has_failed();
    while flash.wait_for(is_needed).await {
        let end_position = flash.log.borrow().dirty_end_position();
        flash.wait_until(flash.now_ns() + WAIT_NS, || false).await;
        // The cleaner tries troubled blocks again by itself.
        let is_due =
            |log: &Log, it: &Cached| it.is_dirty() && log.troubles().of(it.block).is_none();
        let mut position: u64 = 0;
        while position < end_position && is_needed() && !flash.stopping.get() {
            position = position.max(flash.log.borrow().marks().cleaned_position);
            let bytes = check_batch(flash, &mut position, end_position, is_due).await;
            let pause_ns = bytes.max(BLOCK_BYTES) * SECOND_NS / BYTES_PER_SECOND;
            flash.wait_until(flash.now_ns() + pause_ns, || false).await;
        }
    }
}

/// Returns the bytes that it has read.
async fn check_batch(
    flash: &Flash,
    position: &mut u64,
    end_position: u64,
    is_due: impl Fn(&Log, &Cached) -> bool,
) -> u64 {
    let batch: Vec<Cached> = {
        let log = flash.log.borrow();
        let start = log.tail_position().max(*position);
        *position = end_position.min(start + BATCH_POSITIONS);
        log.blocks_at(start..*position).filter(|it| is_due(&log, it)).take(BATCH_BLOCKS).collect()
    };
    *position = batch.get(BATCH_BLOCKS - 1).map_or(*position, |last| last.position + 1);
    flash.check_copies(&batch).await;
    let bytes = batch.len() as u64 * BLOCK_BYTES;
    flash.disk.stats.scrubbed_bytes.add(bytes);
    bytes
}

/// Ends early once nobody `waits` for it.
async fn scrub(flash: &Flash, scope: Scope, waits: impl Fn() -> bool) -> io::Result<()> {
    let is_running = || !flash.has_failed() && !flash.stopping.get() && waits();
    if scope == Scope::All {
        flash.until_nothing_is_hidden().await;
    }
    // Recovery takes a block for dirty until a cleaned mark that is durable has passed it.
    let (mut position, end_position) = match (scope, flash.log.borrow()) {
        (Scope::Dirty, log) => (log.marks().cleaned_position, log.dirty_end_position()),
        (Scope::All, log) => (0, log.end_position()),
    };
    while position < end_position && is_running() {
        let began_ns = flash.now_ns();
        check_batch(flash, &mut position, end_position, |_, it| it.state != State::Lost).await;
        flash.wait_until(2 * flash.now_ns() - began_ns + 1, || false).await;
    }
    // The summaries then have that mark and all that only commit pages had, and the rewrites are flushed.
    if is_running() {
        flash.change_log(Log::touch_marks);
        let _ = flash.writer.sync(flash).await;
    }
    let log = flash.log.borrow();
    if !is_running() && log.dirty_slots() > 0 {
        return Err(io::Error::other("its log has failed or ended, and has dirty data"));
    } else if log.troubles().count(Trouble::Unreadable) > 0 {
        return Err(io::Error::other("some of its dirty data cannot be read"));
    }
    Ok(())
}

impl Flash {
    /// Checks the log now, in half of the cache's time. Once it has succeeded, any one member has
    /// all dirty data that is not lost, on stable storage. It may be dropped at any time.
    pub async fn scrub(self: &Rc<Self>, scope: Scope) -> io::Result<()> {
        let (answer, answered) = tokio::sync::oneshot::channel::<io::Result<()>>();
        // A flush that is dropped counts as failed, and a stop must wait for what this adds to the log.
        self.spawn_background(async move |flash| {
            let scrubbed = scrub(flash, scope, || !answer.is_closed()).await;
            let _ = answer.send(scrubbed);
        });
        answered.await.map_err(io::Error::other)?
    }
}
