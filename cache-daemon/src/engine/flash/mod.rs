//! The flash tier of one disk: a log of segments, and the tasks that keep it.

mod anchor;
mod append;
mod checkpoint;
mod cleaner;
mod durability;
mod fetch;
mod filler;
pub mod index;
mod loader;
mod log;
mod mover;
mod narrowing;
mod overwrite;
mod primer;
mod reclaimer;
pub mod recovery;
mod repair;
mod replicas;
pub mod scrubber;
pub mod setup;
mod spare;
pub mod suspects;
#[cfg(test)]
mod tests;
mod troubles;
mod vacating;
mod verifier;
pub mod warming;
mod writer;
pub mod zero_ranges;
mod zeroes;

use std::cell::{Cell, RefCell};
use std::io;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use smallvec::SmallVec;
use tokio::sync::Mutex;

use self::checkpoint::DiskActivity;
use self::cleaner::Cleaner;
use self::durability::OwedMarks;
use self::filler::Filler;
use self::index::{Cached, EMPTY_SEGMENT_BYTES, State};
use self::log::Log;
use self::mover::Mover;
use self::reclaimer::Reclaimer;
use self::spare::Ages;
use self::suspects::Suspects;
use self::troubles::Trouble;
use self::verifier::Verifier;
use self::writer::Writer;
use super::disk::Disk;
use super::format::hash::mix;
use super::format::layout::{Layout, MIN_LOG_SEGMENTS};
use super::format::pool::Pool;
use super::format::record::Record;
use super::health::Fault;
use super::scheduler::{Background, Turn};
use super::settings::Settings;
use super::working::Allowance;
use crate::device::retry::Retrying;
use crate::device::{Device, Io, Stamp};
use crate::runtime::event::Event;
use crate::runtime::locked;
use crate::units::BLOCK_BYTES;

// The planner must not give a disk less than its log needs.
const _: () = assert!(MIN_LOG_SEGMENTS == crate::policy::split::LEAST_SEGMENTS);

/// What the lists of a log's cleaner and its zeroes take at most, with so much flash.
pub fn list_bytes(flash_bytes: u64) -> u64 {
    let slots = flash_bytes / BLOCK_BYTES;
    cleaner::list_bytes(slots) + slots.min(zeroes::MAX_RANGES) * zeroes::BYTES_PER_RANGE
}

/// With more troubled blocks than this, their list follows only after each pass of the cleaner.
const PROMPTLY_LISTED_BLOCKS: u64 = 4096;

/// A log gives up no segment that would leave more of it dirty than this, or than its limit.
const CROWDED_PERCENT: u8 = 60;

/// What must be known about a log whose cache device could not record it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Staleness {
    /// The disk has been written since.
    Outdated,
    /// That, and the disk needs none of its dirty data.
    Obsolete,
}

/// Puts that on stable storage apart from the cache device.
pub type NoteStaleness = Box<dyn Fn(Staleness) -> Io<()>>;

pub fn lost_data() -> io::Error {
    io::Error::other("dirty data could not be read back from the cache")
}

pub struct Flash {
    disk: Rc<Disk>,
    device: Rc<dyn Device>,
    /// The device, for writes and for the only copy of a block.
    retrying: Retrying,
    has_failed: Cell<bool>,
    /// The disk goes on without this log, which no longer speaks for it.
    is_retired: Cell<bool>,
    suspects: Suspects,
    listed_version: Cell<u64>,
    layout: Layout,
    pool: Arc<Pool>,
    note_staleness: NoteStaleness,
    record_number: u32,
    record: Mutex<Record>,
    /// A copy of the record's flag, so that a write can look without waiting.
    may_be_dirty: Cell<bool>,
    staleness: Cell<Option<Staleness>>,
    log: RefCell<Log>,
    settings: Cell<Settings>,
    indexable_segments: Cell<u32>,
    writer: Writer,
    owed_marks: OwedMarks,
    cleaner: Cleaner,
    /// Held while the log's zeroes go to the disk.
    zeroing: Mutex<()>,
    mover: Mover,
    reclaimer: Reclaimer,
    verifier: Verifier,
    filler: Filler,
    ages: Ages,
    activity: DiskActivity,
    /// What waiting admissions hold.
    admitting: Allowance,
    staging: Allowance,
    /// What `staging` allowed when it was last asked. Other threads must not change that under a request.
    most_runs: Cell<usize>,
    cleaning: Allowance,
    read_errors_in_a_row: Cell<u32>,
    /// Until this time, a read that has failed is not tried again.
    dead_until_ns: Cell<u64>,
    stopping: Cell<bool>,
    background_tasks: Cell<u32>,
    /// For requests: there is more room, or more has been written.
    progressed: Event,
    /// For background tasks: there may be work.
    changed: Event,
}

impl Flash {
    pub fn apply(&self, settings: Settings) {
        self.cleaner.limit.ease(self, || self.settings.set(settings));
        self.notify_all();
    }

    fn quota_segments(&self) -> u32 {
        self.settings.get().quota_segments.min(self.indexable_segments.get()).max(MIN_LOG_SEGMENTS)
    }

    fn most_index_bytes(&self) -> u64 {
        self.settings.get().index_bytes - self.settings.get().history_bytes()
    }

    /// Finds how long a log of segments like the present ones can be, with the memory that it has.
    fn limit_by_memory(&self, log: &Log) {
        let (index_bytes, loaded) =
            (log.index().memory_bytes(), log.chain().len() as u64 - log.unloaded_segments());
        let loaded_bytes = index_bytes - log.unloaded_segments() * EMPTY_SEGMENT_BYTES;
        let segments = self.most_index_bytes() as f64 * loaded as f64 / loaded_bytes as f64;
        let is_known = loaded > 0;
        self.indexable_segments.set(if is_known { segments as u32 } else { u32::MAX });
        self.disk.stats.index_bytes.set(index_bytes);
        let is_short = self.quota_segments() < self.settings.get().quota_segments;
        self.disk.stats.indexable_bytes.set(if is_short {
            self.quota_blocks() * BLOCK_BYTES
        } else {
            0
        });
    }

    /// The quota, or more while a log that is over it still has too much dirty data to shrink.
    fn log_segments(&self) -> u32 {
        let log = self.log.borrow();
        let percent = self.settings.get().dirty_percent.max(CROWDED_PERCENT);
        let needed_slots = log.dirty_slots() * 100 / u64::from(percent);
        let needed = needed_slots.div_ceil(self.layout.segment_slots.into());
        self.quota_segments().max(needed.min(log.held_segments().into()) as u32)
    }

    pub fn quota_blocks(&self) -> u64 {
        self.layout.slot_position(self.quota_segments().into())
    }

    /// Whether the log can no longer be written.
    fn has_failed(&self) -> bool {
        self.has_failed.get() || self.disk.is_halted()
    }

    /// Every change to the log goes through here, so that none that breaks it reaches a device.
    fn change_log<T>(&self, change: impl FnOnce(&mut Log) -> T) -> T {
        let mut log = self.log.borrow_mut();
        let result = change(&mut log);
        if let Some(invariant) = log.broken() {
            drop(log);
            self.halt(invariant);
        }
        result
    }

    /// Leaves both devices as a crash would, which the next start recovers from.
    #[cold]
    fn halt(&self, invariant: &str) {
        if !self.disk.is_halted() {
            self.disk.health.set(Fault::Halted, true);
            tracing::error!(
                "{}: halted to protect its data, since a rule of its log is broken ({invariant}); \
                 restart ringcache and report this bug",
                self.disk.name
            );
            // The index may not show all dirty data.
            self.disk.health.set_dirty_data(self.may_be_dirty.get());
            self.stopping.set(true);
            self.notify_all();
        }
    }

    /// From here on nothing is written to the log, and only dirty data is read from it.
    fn fail(&self, error: &io::Error) {
        if !self.has_failed() {
            self.has_failed.set(true);
            self.disk.health.set(Fault::CacheFailed, true);
            self.disk.health.set_cache_problem(&error.to_string());
            tracing::error!(
                "{}: the cache device has failed: {error}; the disk carries on without it, \
                 and it is tried again",
                self.disk.name
            );
            self.notify_all();
        }
    }

    /// Ends a log that has been drained as one that has failed does, and with no alarm.
    pub async fn wind_up(self: &Rc<Self>) {
        // This makes the cleaned mark durable, so that no start finds dirty data in a log that has ended.
        let _ = self.scrub(scrubber::Scope::Dirty).await;
        self.has_failed.set(true);
        self.notify_all();
    }

    fn notify_all(&self) {
        self.publish();
        self.progressed.notify();
        self.changed.notify();
        self.filler.work.notify();
        self.writer.wake();
    }

    fn publish(&self) {
        if self.disk.is_halted() || self.is_retired.get() {
            return;
        }
        let (log, stats) = (self.log.borrow(), &self.disk.stats);
        self.disk.health.set_dirty_data(log.dirty_slots() > 0);
        self.limit_by_memory(&log);
        self.count_staged_runs();
        stats.unloaded_bytes.set(log.unloaded_segments() * self.layout.segment_bytes());
        if log.troubles_version() != self.listed_version.get() {
            self.publish_troubles(log.troubles().total() <= PROMPTLY_LISTED_BLOCKS);
        }
        stats.cached_bytes.set(log.index().blocks * BLOCK_BYTES);
        stats.unverified_bytes.set(self.verifier.blocks().min(log.index().blocks) * BLOCK_BYTES);
        stats.dirty_bytes.set(log.dirty_slots() * BLOCK_BYTES);
        stats.held_bytes.set(u64::from(log.held_segments()) * self.layout.segment_bytes());
        stats.quota_bytes.set(self.quota_blocks() * BLOCK_BYTES);
        stats.fills.set(self.fills().into());
        stats.spare_bytes.set(self.spare_blocks() * BLOCK_BYTES);
    }

    fn publish_troubles(&self, lists_them: bool) {
        let (log, Disk { stats, health, .. }) = (self.log.borrow(), &*self.disk);
        let troubles = log.troubles();
        let version = log.troubles_version();
        if lists_them && self.listed_version.replace(version) != version {
            *locked(&health.troubled) = log.troubled_ranges();
        }
        for (trouble, fault, bytes) in [
            (Trouble::Lost, Fault::DataLost, &stats.lost_bytes),
            (Trouble::Unreadable, Fault::DataUnreadable, &stats.unreadable_bytes),
            (Trouble::Unwritable, Fault::DataUnwritable, &stats.unwritable_bytes),
        ] {
            let zeroes =
                if trouble == Trouble::Unwritable { log.zeroes().refused_blocks } else { 0 };
            bytes.set((troubles.count(trouble) + zeroes) * BLOCK_BYTES);
            health.set(fault, troubles.count(trouble) + zeroes > 0);
        }
    }

    fn note_trouble(&self, cached: &Cached, trouble: Trouble) {
        let is_news = self.change_log(|log| log.set_trouble(cached, Some(trouble)));
        let count = self.log.borrow().troubles().count(trouble);
        if is_news && count.is_power_of_two() {
            let (what, next) = match trouble {
                Trouble::Lost => ("are lost", "reads of them fail until they are overwritten"),
                Trouble::Unreadable => ("cannot be read from the cache", "they are tried again"),
                Trouble::Unwritable => ("cannot be written to the disk", "they are kept"),
            };
            let (name, offset_bytes) = (&self.disk.name, cached.block * BLOCK_BYTES);
            tracing::error!(
                "{name}: {count} dirty blocks {what}, the latest at byte {offset_bytes}; {next}"
            );
        }
    }

    /// A dirty copy always counts. A clean one counts if it is wanted, is known to be current, and
    /// the device works.
    pub fn find(&self, block: u64, clean_too: bool) -> Option<Cached> {
        let cached = self.log.borrow().index().find(block)?;
        (cached.is_dirty() || clean_too && !self.has_failed() && !self.verifier.doubts(&cached))
            .then_some(cached)
    }

    /// A read-only disk's dirty data is served, and waits until the disk is writable again.
    fn keeps_dirty_data(&self) -> bool {
        self.disk.device.is_read_only() && self.log.borrow().dirty_slots() > 0
    }

    pub fn is_dirty(&self, block: u64) -> bool {
        self.find(block, false).is_some()
    }

    pub fn dirty_in(&self, blocks: Range<u64>) -> SmallVec<[u64; 4]> {
        let log = self.log.borrow();
        let found = log.index().find_in(if log.index().dirty_blocks > 0 { blocks } else { 0..0 });
        found.filter(Cached::is_dirty).map(|cached| cached.block).collect()
    }

    pub fn has_dirty_in(&self, blocks: Range<u64>) -> bool {
        !self.dirty_in(blocks).is_empty()
    }

    /// Up to 4,096 of the cached blocks, and how many each stands for.
    pub fn sample_blocks(&self) -> (Vec<u64>, u64) {
        let log = self.log.borrow();
        let positions = log.tail_position()..log.end_position();
        let stride = (positions.end - positions.start).div_ceil(4096).max(1);
        let chosen = positions.step_by(stride as usize).map(|start| start + mix(start) % stride);
        (chosen.flat_map(|it| log.blocks_at(it..it + 1)).map(|it| it.block).collect(), stride)
    }

    /// Whether the disk's copy of the block would add to what flash has.
    pub fn lacks(&self, block: u64) -> bool {
        let cached = self.log.borrow().index().find(block);
        cached.is_none_or(|it| !it.is_dirty() && it.sectors != self.disk.whole(block))
            && !self.has_zeroes_at(block)
    }

    /// Takes a block that was read from the disk as evidence for its copy.
    pub fn note_disk_read(&self, block: u64, data: &[u8]) {
        self.verifier.note_disk_read(&self.log.borrow(), block, data);
    }

    pub fn limit_stamp(&self, stamp: Stamp) -> Stamp {
        self.verifier.limit(stamp)
    }

    /// `hits` must be current. Returns whether any was fetched ahead, and had not been read yet.
    pub fn note_hits(&self, hits: &[Cached]) -> bool {
        let has_unread = hits.iter().any(|it| it.state == State::Prefetched);
        if has_unread {
            self.count_used_fill(hits);
        }
        for cached in hits {
            let state = match cached.state {
                State::Prefetched => State::Clean,
                State::Clean => State::CleanHit,
                State::Dirty => State::DirtyHit,
                State::CleanHit => State::CleanHitTwice,
                State::CleanHitTwice => State::CleanHitThrice,
                State::CleanHitThrice | State::DirtyHit | State::Lost => continue,
            };
            self.change_log(|log| log.set_state(cached, state));
        }
        has_unread
    }

    /// Changes the disk's record on stable storage.
    async fn update_record(&self, change: impl FnOnce(&mut Record)) -> io::Result<()> {
        let mut record = self.record.lock().await;
        self.disk.check_running()?;
        if self.is_retired.get() {
            return Err(io::Error::other("the log has ended"));
        }
        let mut changed = record.clone();
        change(&mut changed);
        if changed == *record {
            return Ok(());
        }
        self.disk.count_flash_writes(2 * BLOCK_BYTES);
        let result = changed.write(self.for_record(), &self.layout, self.record_number).await;
        record.revision = changed.revision;
        match &result {
            Ok(()) => *record = changed,
            Err(error) => {
                self.disk.stats.cache_errors.add(1);
                self.fail(error);
            }
        }
        result
    }

    /// Clients must not wait out the retries of a device that is known to have failed.
    fn for_record(&self) -> &dyn Device {
        if self.has_failed() { &*self.device } else { &self.retrying }
    }

    /// Waits for work. Returns false if the task is to end instead.
    async fn wait_for(&self, mut condition: impl FnMut() -> bool) -> bool {
        self.changed.wait_until(|| self.stopping.get() || condition()).await;
        !self.stopping.get()
    }

    /// Like `wait_for`, but only until the deadline.
    async fn wait_until(&self, deadline_ns: u64, condition: impl FnMut() -> bool) -> bool {
        self.disk.runtime.until(deadline_ns, self.wait_for(condition)).await.unwrap_or(true)
    }

    /// `None` if the task is to end instead. The kind of work may change meanwhile.
    async fn wait_for_turn(&self, work: impl Fn() -> Background) -> Option<Turn<'_>> {
        while !self.stopping.get() {
            let asked = work();
            match self.disk.scheduler.try_turn(asked) {
                Ok(turn) => return Some(turn),
                Err(retry_ns) => self.wait_until(retry_ns, || work() != asked).await,
            };
        }
        None
    }

    fn now_ns(&self) -> u64 {
        self.disk.runtime.now_ns()
    }
}
