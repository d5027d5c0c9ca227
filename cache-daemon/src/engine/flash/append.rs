//! Adds blocks to the log. Dirty data waits for room; admissions give way.

use std::io;
use std::ops::Range;
use std::rc::Rc;

use super::Flash;
use super::index::State;
use super::log::{Purpose, RUN_BLOCKS};
use crate::device::retry::PASSING_NS;
use crate::engine::locks::RangeLock;
use crate::engine::payload::SharedBlocks;
use crate::engine::sectors::Sectors;
use crate::units::{BLOCK_BYTES, KIB, SECOND_NS};

/// What a waiting admission counts beside its data, for its task and because every miss searches them.
const ADMISSION_OVERHEAD_BYTES: u64 = 12 * KIB;
/// Background tasks look at their thresholds after this many admitted blocks.
const WAKE_BLOCKS: u64 = 16;
/// Writes of up to 256 KiB that may be queued or in flight.
pub(super) const MAX_RUNS: usize = 32;
/// With fewer, a log cannot both move on to a new head and keep its reserve.
const MIN_WORKING_SEGMENTS: u32 = 3;
/// How long a write waits for other disks to give up those segments.
const SEGMENT_PATIENCE_NS: u64 = 10 * SECOND_NS;

impl Flash {
    /// False for a failed cache, and until other disks have given up enough segments.
    pub fn has_log(&self) -> bool {
        !self.has_failed() && self.log.borrow().held_segments() >= MIN_WORKING_SEGMENTS
    }

    /// False too while data that the disk refuses takes most of the room for dirty data.
    pub fn takes_dirty_data(&self) -> bool {
        self.has_log() && !self.cleaner.limit.is_clogged(self)
    }

    pub(super) fn has_room(&self, purpose: Purpose) -> bool {
        let log = self.log.borrow();
        log.runs().len() < self.most_runs.get() && log.has_room(purpose)
    }

    pub(super) fn count_staged_runs(&self) {
        let run_bytes = RUN_BLOCKS as u64 * BLOCK_BYTES;
        self.staging.set(self.log.borrow().runs().len() as u64 * run_bytes);
        self.most_runs.set(MAX_RUNS.min((self.staging.most_bytes() / run_bytes) as usize));
    }

    /// Room that only the disk can make, by taking dirty data.
    pub(super) fn room_depends_on_disk(&self) -> bool {
        let log = self.log.borrow();
        !log.has_room(Purpose::Request) && !log.tail_is_clean() && !self.mover.can_free_tail(self)
    }

    /// A segment is to be evicted, and only the disk can free the oldest.
    pub(super) fn tail_holds_up_log(&self) -> bool {
        let log = self.log.borrow();
        self.reclaimer.needs_segment(self)
            && log.chain().len() > 1
            && !self.has_failed()
            && !self.mover.can_free_tail(self)
    }

    /// Keeps what the log copies within itself from piling up in memory.
    pub(super) async fn wait_for_writer(&self) {
        let has_caught_up = || {
            self.has_failed() || self.log.borrow().runs().len() < self.most_runs.get().div_ceil(4)
        };
        self.progressed.wait_until(has_caught_up).await;
    }

    pub fn can_admit(&self) -> bool {
        self.has_log() && self.admitting.has_room() && !self.room_depends_on_disk()
    }

    pub(super) fn append(&self, block: u64, sectors: Sectors, state: State, data: &[u8]) {
        tracing::trace!("{}: block {block} to the log as {state:?}, {sectors:?}", self.disk.name);
        self.change_log(|log| log.append(&*self.device, block, sectors, state, data));
    }

    /// Starts the work that new entries cause. Call it before any wait.
    pub(super) fn appended(&self) {
        self.publish();
        self.writer.wake();
        self.changed.notify();
    }

    /// Admits copies of the disk's data, in a task of its own. `lock` and `held` are dropped at its end.
    pub fn admit(
        self: &Rc<Self>,
        blocks: Vec<(u64, Sectors, State)>,
        data: SharedBlocks,
        lock: RangeLock,
        held: impl Sized + 'static,
    ) {
        // Many misses may have begun while there was room.
        if blocks.is_empty() || !self.admitting.has_room() {
            return self.disk.stats.skipped_bytes.add(blocks.len() as u64 * BLOCK_BYTES);
        }
        let flash = self.clone();
        let held_bytes = data.buffer.length_bytes() as u64 + ADMISSION_OVERHEAD_BYTES;
        self.admitting.hold(held_bytes);
        self.disk.runtime.spawn_last(async move {
            flash.append_admitted(&blocks, &data, &lock).await;
            drop((held, lock));
            flash.admitting.release(held_bytes);
            flash.progressed.notify();
        });
    }

    /// Returns how many it has added, and whether it has got to the end.
    pub(super) async fn append_admitted(
        &self,
        blocks: &[(u64, Sectors, State)],
        data: &SharedBlocks,
        lock: &RangeLock,
    ) -> (u64, bool) {
        let (wake_state, mut has_waited) = (self.wake_state(), false);
        let (mut added_blocks, mut is_whole) = (0, true);
        let must_skip = || {
            self.has_failed()
                || self.stopping.get()
                || lock.is_spoilt()
                || self.room_depends_on_disk()
        };
        for (done, &(block, sectors, state)) in blocks.iter().enumerate() {
            if !self.has_room(Purpose::Request) {
                has_waited = true;
                self.appended();
                self.progressed.wait_until(|| self.has_room(Purpose::Request) || must_skip()).await;
            }
            if must_skip() {
                self.disk.stats.skipped_bytes.add((blocks.len() - done) as u64 * BLOCK_BYTES);
                is_whole = false;
                break;
            }
            if self.lacks(block) {
                self.append(block, sectors, state, data.block(block));
                added_blocks += 1;
            }
        }
        self.publish();
        self.writer.wake();
        // Waking every background task would cost more than the rest of a small miss.
        if self.wake_state() != wake_state || has_waited {
            self.changed.notify();
        }
        (added_blocks, is_whole)
    }

    /// Changes whenever admissions may have given a background task work.
    fn wake_state(&self) -> (u64, usize, bool) {
        let log = self.log.borrow();
        (log.end_position() / WAKE_BLOCKS, log.spares().len(), log.untrusted_blocks() == 0)
    }

    /// Waits until `ready`, on behalf of a client's write. Returns false if the cache has failed,
    /// and an error if the wait depends on a disk that does not work.
    pub(super) async fn wait_for_room(&self, ready: impl Fn() -> bool) -> io::Result<bool> {
        if !ready() && !self.has_failed() {
            let hopeless_ns = self.now_ns() + PASSING_NS;
            self.reclaimer.write_began_waiting();
            self.appended();
            let has_segments =
                self.progressed.wait_until(|| ready() || self.has_log() || self.has_failed());
            let deadline_ns = self.now_ns() + SEGMENT_PATIENCE_NS;
            if Box::pin(self.disk.runtime.until(deadline_ns, has_segments)).await.is_none() {
                self.fail(&io::Error::other("other disks hold all of its segments"));
            }
            let needs_disk = || self.room_depends_on_disk() || self.cleaner.limit.is_reached(self);
            let stuck = || {
                (self.cleaner.has_stalled_since(hopeless_ns) || self.keeps_dirty_data())
                    && needs_disk()
            };
            self.progressed.wait_until(|| ready() || self.has_failed() || stuck()).await;
            self.reclaimer.write_ended_waiting();
            if !ready() {
                self.mover.fail_if_troubles_fill_log(self);
            }
            if !ready() && !self.has_failed() {
                return Err(self.cleaner.last_error());
            }
        }
        Ok(!self.has_failed())
    }

    /// Slows a write down as the dirty data nears its limit.
    pub async fn pace(&self, blocks: Range<u64>) {
        let new_blocks = || blocks.filter(|&block| !self.is_dirty(block)).count() as u64;
        if let Some(turn_ns) = self.cleaner.limit.reserve_turn(self, new_blocks) {
            self.disk.runtime.sleep_until(turn_ns).await;
        }
    }

    /// Returns false if the cache has failed. What `replaces_dirty_data` is not held to the limit.
    pub(super) async fn wait_for_dirty_room(
        &self,
        replaces_dirty_data: impl Fn() -> bool,
    ) -> io::Result<bool> {
        let ready = || {
            self.has_room(Purpose::Request)
                && (!self.cleaner.limit.is_reached(self) || replaces_dirty_data())
        };
        loop {
            if !self.wait_for_room(ready).await? {
                return Ok(false);
            }
            if self.may_be_dirty.get() {
                return Ok(true);
            }
            let marked = Box::pin(self.update_record(|record| record.may_be_dirty = true)).await;
            self.may_be_dirty.set(marked.is_ok());
        }
    }

    /// Returns false if the cache has failed. The block is safe from a crash only after `commit`.
    pub async fn add_dirty(&self, block: u64, sectors: Sectors, data: &[u8]) -> io::Result<bool> {
        let has_room = self.wait_for_dirty_room(|| self.is_dirty(block)).await?;
        if has_room {
            self.append(block, sectors, State::Dirty, data);
            self.cleaner.note_dirtied(self.now_ns());
        }
        Ok(has_room)
    }
}
