//! Reads dirty data that has waited long, so that rot is reported before the data is needed.

use super::Flash;
use super::index::Cached;
use crate::units::{BLOCK_BYTES, MIB, SECOND_NS};

/// A round reads what was dirty this long before it began. The cleaner of an idle disk comes first.
const WAIT_NS: u64 = 30 * SECOND_NS;
const BYTES_PER_SECOND: u64 = 4 * MIB;
const BATCH_BLOCKS: usize = 64;
/// Bounds the time for which the search holds up requests.
const BATCH_POSITIONS: u64 = 4096;

pub(super) async fn run(flash: &Flash) {
    let is_needed = || flash.log.borrow().index().dirty_blocks > 0 && !flash.has_failed();
    while flash.wait_for(is_needed).await {
        let end_position = flash.log.borrow().dirty_end_position();
        flash.wait_until(flash.now_ns() + WAIT_NS, || false).await;
        let mut position: u64 = 0;
        while position < end_position && is_needed() && !flash.stopping.get() {
            let batch = next_batch(flash, &mut position, end_position);
            flash.fetch(&batch, |_, _| {}).await;
            let bytes = batch.len() as u64 * BLOCK_BYTES;
            flash.disk.stats.scrubbed_bytes.add(bytes);
            let pause_ns = bytes.max(BLOCK_BYTES) * SECOND_NS / BYTES_PER_SECOND;
            flash.wait_until(flash.now_ns() + pause_ns, || false).await;
        }
    }
}

/// The cleaner tries troubled blocks again by itself.
fn next_batch(flash: &Flash, position: &mut u64, end_position: u64) -> Vec<Cached> {
    let log = flash.log.borrow();
    let start = log.marks().cleaned_position.max(*position);
    let end = end_position.min(start + BATCH_POSITIONS);
    let is_due = |it: &Cached| it.is_dirty() && log.troubles().of(it.block).is_none();
    let batch: Vec<Cached> = log.blocks_at(start..end).filter(is_due).take(BATCH_BLOCKS).collect();
    *position = batch.get(BATCH_BLOCKS - 1).map_or(end, |last| last.position + 1);
    batch
}
