//! The backing disk: its counters, its health, and what a flush of it is worth.

use std::cell::{Cell, OnceCell};
use std::io;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use tokio::sync::Mutex;

use super::health::{Fault, Health};
use super::locks::RangeLocks;
use super::metering::Metered;
use super::payload::blocks_of;
use super::scheduler::{OperationKind, Scheduler};
use super::sectors::Sectors;
use super::stats::Stats;
use crate::device::buffer::Buffer;
use crate::device::failure::Failure;
use crate::device::retry::{BadPlaces, Retrying};
use crate::device::{Device, Lapse, Zeroing};
use crate::model::service::ServiceTimes;
use crate::model::work::Meter;
use crate::policy::endurance::Endurance;
use crate::runtime::executor::Runtime;
use crate::runtime::locked;
use crate::units::{BLOCK_BYTES, MILLISECOND_NS, SECOND_NS};

const ERROR_LOG_INTERVAL_NS: u64 = 10 * SECOND_NS;
/// How often a client's change is made while flushes fail beside it.
const CHANGE_ATTEMPTS: u32 = 3;

/// A change to the disk's bytes.
#[derive(Clone)]
pub enum Change {
    Write(Rc<Buffer>, Range<usize>),
    Zero(Zeroing),
}

/// Whether the disk is about to hold the only copy of a change.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    Client,
    /// A client's, which is acknowledged only if no flush fails until one has covered it.
    FlushingClient,
    Cleaner,
}

#[cold]
fn halted() -> io::Error {
    io::Error::other("the disk is halted by an internal error; see the log, and restart ringcache")
}

pub struct Disk {
    pub name: String,
    pub device: Rc<dyn Device>,
    /// As the volume has taken it up. The device may have more.
    pub size_bytes: Cell<u64>,
    /// The device, for what a client waits for.
    retrying: Rc<dyn Device>,
    /// The device, for what no client waits for.
    background: Rc<dyn Device>,
    pub scheduler: Scheduler,
    /// Reads and admissions share a block. A write has it alone.
    pub locks: Rc<RangeLocks>,
    /// Of the cache, which all disks share.
    pub endurance: Arc<Endurance>,
    /// Its home tries again, and a change that was made twice could undo another host's.
    pub is_remote_copy: bool,
    /// Somebody else has written to it in this run, so a clean copy may be stale for a moment.
    pub is_written_around: Cell<bool>,
    /// It has taken a discard in this run.
    pub has_discarded: Cell<bool>,
    /// Where reads have failed, which prefetch avoids.
    unreadable: BadPlaces,
    pub runtime: Rc<Runtime>,
    pub stats: Arc<Stats>,
    pub health: Arc<Health>,
    /// Of clients' changes: how many have begun, ended, and been flushed.
    begun: Cell<u64>,
    ended: Cell<u64>,
    flushed: Cell<u64>,
    /// Of those that have succeeded and so are acknowledged: how many, and how many are flushed.
    acknowledged: Cell<(u64, u64)>,
    /// The number of the latest flush to end, and whether it succeeded.
    last_flush: Mutex<(u64, bool)>,
    flushes_begun: Cell<u64>,
    /// How long the latest flush took.
    flush_ns: Cell<u64>,
    /// Lapses count too: what was written before either is in doubt.
    pub flush_failures: Cell<u64>,
    /// Runs once, before any client learns of the failure.
    pub on_lost_writes: OnceCell<Box<dyn Fn()>>,
    /// Hears when the first client's change after a flush is about to begin, and when none is left.
    pub on_unflushed: OnceCell<Box<dyn Fn(bool)>>,
    next_error_log_ns: Cell<u64>,
    service: Cell<ServiceTimes>,
    pub(super) work: Metered,
}

impl Disk {
    pub fn new(
        name: String,
        device: Rc<dyn Device>,
        is_remote_copy: bool,
        runtime: Rc<Runtime>,
        stats: Arc<Stats>,
        health: Arc<Health>,
        endurance: Arc<Endurance>,
    ) -> Self {
        let retrying: Rc<dyn Device> = match is_remote_copy {
            true => device.clone(),
            false => Rc::new(Retrying::new(device.clone(), &runtime)),
        };
        Self {
            name,
            size_bytes: Cell::new(device.size_bytes()),
            background: device.for_background().unwrap_or_else(|| device.clone()),
            scheduler: Scheduler::new(runtime.clone(), device.clone()),
            locks: Rc::default(),
            endurance,
            device,
            retrying,
            is_remote_copy,
            is_written_around: Cell::new(false),
            has_discarded: Cell::new(false),
            unreadable: BadPlaces::default(),
            acknowledged: Cell::default(),
            runtime,
            stats,
            health,
            begun: Cell::new(0),
            ended: Cell::new(0),
            flushed: Cell::new(0),
            last_flush: Mutex::new((0, true)),
            flushes_begun: Cell::new(0),
            flush_ns: Cell::new(0),
            flush_failures: Cell::new(0),
            on_lost_writes: OnceCell::new(),
            on_unflushed: OnceCell::new(),
            next_error_log_ns: Cell::new(0),
            service: Cell::default(),
            work: Metered::default(),
        }
    }

    /// The bytes of some blocks, up to the disk's end.
    pub fn bytes_of(&self, blocks: &Range<u64>) -> Range<u64> {
        blocks.start * BLOCK_BYTES..self.size_bytes.get().min(blocks.end * BLOCK_BYTES)
    }

    /// All sectors, except in a last block that is short.
    pub fn whole(&self, block: u64) -> Sectors {
        Sectors::of(block, &(0..self.size_bytes.get()))
    }

    pub fn is_halted(&self) -> bool {
        self.health.has(Fault::Halted)
    }

    pub fn check_running(&self) -> io::Result<()> {
        if self.is_halted() { Err(halted()) } else { Ok(()) }
    }

    pub fn check_writable(&self) -> io::Result<()> {
        self.check_running()?;
        if self.device.is_read_only() {
            Err(io::ErrorKind::ReadOnlyFilesystem.into())
        } else {
            Ok(())
        }
    }

    pub fn has_unflushed_changes(&self) -> bool {
        self.ended.get() > self.flushed.get()
    }

    fn has_open_changes(&self) -> bool {
        self.begun.get() > self.flushed.get()
    }

    /// Whether a failed flush may have cost a client's write. One in flight is made again.
    pub fn has_changes_at_stake(&self) -> bool {
        let (acknowledged, flushed) = self.acknowledged.get();
        if self.is_remote_copy { self.has_open_changes() } else { acknowledged > flushed }
    }

    fn count(&self, counter: &Cell<u64>, changes: u64) {
        let had_changes = self.has_open_changes();
        counter.set(changes);
        if let Some(note) = self.on_unflushed.get()
            && self.has_open_changes() != had_changes
        {
            note(!had_changes);
        }
    }

    /// Returns whether it has cost data. The cleaner makes its own lost writes again.
    pub fn note_lapse(&self, lapse: Lapse) -> bool {
        self.flush_failures.set(self.flush_failures.get() + 1);
        let costs_data = lapse != Lapse::Unflushed || self.has_changes_at_stake();
        if costs_data {
            self.fail_flushes();
        }
        costs_data
    }

    pub fn may_be_unreadable(&self, blocks: &Range<u64>) -> bool {
        self.unreadable.overlap(&self.bytes_of(blocks), self.runtime.now_ns())
    }

    /// A read that has blocks which nobody asked for `is_widened`, and is tried once.
    pub async fn read(&self, blocks: Range<u64>, is_widened: bool) -> io::Result<Buffer> {
        let (bytes, started_ns) = (self.bytes_of(&blocks), self.runtime.now_ns());
        let _operation = self.scheduler.begin(OperationKind::Read);
        let device = if is_widened { &self.device } else { &self.retrying };
        let result = self.read_from(&**device, &blocks).await;
        self.stats.read_wait_ns.add(self.runtime.now_ns() - started_ns);
        self.health.set(Fault::DiskFailing, result.is_err());
        self.note("read", bytes.start, result)
    }

    /// The caller has a turn. An error is counted, and is no fault, since nobody needs these blocks.
    pub async fn read_in_background(&self, blocks: Range<u64>) -> io::Result<Buffer> {
        let result = self.read_from(&*self.background, &blocks).await;
        result.inspect_err(|error| self.report("read", blocks.start * BLOCK_BYTES, error))
    }

    async fn read_from(&self, device: &dyn Device, blocks: &Range<u64>) -> io::Result<Buffer> {
        let (bytes, started_ns) = (self.bytes_of(blocks), self.runtime.now_ns());
        tracing::trace!("{}: reading blocks {blocks:?} of the disk", self.name);
        self.stats.disk_reads.add(1);
        self.stats.disk_read_bytes.add(bytes.end - bytes.start);
        self.scheduler.move_head(&bytes);
        self.work.read(&bytes, &self.stats.disk_work);
        let into = self.device.buffer((bytes.end - bytes.start) as usize);
        let result = device.read(bytes.start, into).await;
        match result {
            Ok(_) => self.unreadable.forget(&bytes),
            Err(_) => self.unreadable.note(&bytes, self.runtime.now_ns()),
        }
        // A model that answers at once has no speed to measure.
        if self.device.busy_until_ns() == 0 {
            self.time(&bytes, started_ns, result.is_ok());
        }
        result
    }

    fn time(&self, bytes: &Range<u64>, started_ns: u64, is_read: bool) {
        let mut service = self.service.get();
        service.observe(bytes, started_ns..self.runtime.now_ns(), is_read);
        self.service.set(service);
        self.stats.timed_speed.set(service.speed());
    }

    pub async fn change(
        &self,
        bytes: Range<u64>,
        change: Change,
        origin: Origin,
    ) -> io::Result<()> {
        self.check_running()?;
        let by_client = u64::from(origin != Origin::Cleaner);
        tracing::trace!("{}: changing blocks {:?} of the disk", self.name, blocks_of(&bytes));
        self.count(&self.begun, self.begun.get() + by_client);
        let started_ns = self.runtime.now_ns();
        let operation =
            (origin != Origin::Cleaner).then(|| self.scheduler.begin(OperationKind::Change));
        self.scheduler.move_head(&bytes);
        if !matches!(change, Change::Zero(Zeroing::Discard)) {
            self.work.change(&self.stats.disk_work, |it| it.write(bytes.clone(), started_ns));
        }
        let result = self.make(&bytes, &change, origin).await;
        drop(operation);
        self.time(&bytes, started_ns, false);
        self.ended.set(self.ended.get() + by_client);
        if origin == Origin::Client && result.is_ok() {
            self.acknowledged.update(|(count, flushed)| (count + 1, flushed));
        }
        match result.as_ref().err().map(Failure::of) {
            Some(Failure::Unsupported) => return result,
            failure => self.health.set(Fault::DiskFull, failure == Some(Failure::NoSpace)),
        }
        self.health.set(Fault::DiskFailing, result.is_err());
        self.note("write", bytes.start, result)
    }

    /// A flush that fails beside a change may have lost it.
    async fn make(&self, bytes: &Range<u64>, change: &Change, origin: Origin) -> io::Result<()> {
        // The cleaner tries again in its next pass.
        let device = if origin == Origin::Cleaner { &self.background } else { &self.retrying };
        for _ in 0..CHANGE_ATTEMPTS {
            let flush_failures = self.flush_failures.get();
            match change {
                Change::Write(data, part) => {
                    self.stats.disk_writes.add(1);
                    self.stats.disk_written_bytes.add(part.len() as u64);
                    device.write(bytes.start, data.clone(), part.clone()).await?;
                }
                Change::Zero(how) => {
                    locked(&self.health.zeroings).begin(bytes);
                    let zeroed = device.zero(bytes.clone(), *how).await;
                    locked(&self.health.zeroings).end(bytes);
                    zeroed?;
                    self.has_discarded.update(|has| has || *how == Zeroing::Discard);
                }
            }
            let is_alone = self.flush_failures.get() == flush_failures;
            if is_alone || origin != Origin::Client || self.is_remote_copy {
                return Ok(());
            }
        }
        Err(io::Error::other("its flushes keep failing"))
    }

    /// How long a part of a large write may wait for the others, which come one by one.
    pub fn gathering_ns(&self) -> u64 {
        MILLISECOND_NS.min(self.flush_ns.get() / 4)
    }

    /// Callers that wait together share a flush. Once a failure may have cost a client's write,
    /// every later flush fails too, since the device may report success without that write.
    pub async fn flush(&self) -> io::Result<()> {
        self.flush_after(0).await
    }

    /// Leaves others this much time to begin a flush, or to add their writes to this one.
    pub async fn flush_after(&self, delay_ns: u64) -> io::Result<()> {
        let earliest_useful = self.flushes_begun.get() + 1;
        if delay_ns > 0 {
            self.runtime.sleep(delay_ns).await;
        }
        let mut last = self.last_flush.lock().await;
        if last.0 < earliest_useful {
            let (number, ended) = (self.flushes_begun.get() + 1, self.ended.get());
            let (acknowledged, _) = self.acknowledged.get();
            self.flushes_begun.set(number);
            // A flush of nothing succeeds on many a dead disk, so success clears no fault.
            let began_ns = self.runtime.now_ns();
            let operation = self.scheduler.begin(OperationKind::Flush);
            self.work.change(&self.stats.disk_work, Meter::flush);
            let result = self.note("flush", 0, self.device.flush().await);
            drop(operation);
            self.flush_ns.set(self.runtime.now_ns() - began_ns);
            *last = (number, result.is_ok());
            if let Err(error) = &result {
                self.flush_failures.set(self.flush_failures.get() + 1);
                // A disk that is given up is left as a kill would leave it.
                if self.has_changes_at_stake() && Failure::of(error) != Failure::Hung {
                    self.fail_flushes();
                }
            } else {
                self.count(&self.flushed, ended);
                self.acknowledged.update(|(count, _)| (count, acknowledged));
            }
        }
        if last.1 { Ok(()) } else { Err(io::Error::other("the disk's flush failed")) }
    }

    /// The last flush. It fails only if a client's write may not be on stable storage, and returns
    /// whether the disk has done all that it was asked.
    pub async fn flush_at_end(&self) -> io::Result<bool> {
        let flushed = self.flush().await;
        self.check_flushes()?;
        match flushed {
            Err(_) if !self.has_changes_at_stake() && !self.is_remote_copy => Ok(false),
            flushed => flushed.map(|()| true),
        }
    }

    pub fn check_flushes(&self) -> io::Result<()> {
        if self.health.has(Fault::FlushFailed) {
            return Err(io::Error::other("an earlier flush failed"));
        }
        self.check_running()
    }

    pub fn fail_flushes(&self) {
        if !self.health.has(Fault::FlushFailed) {
            self.on_lost_writes.get().into_iter().for_each(|note| note());
            self.health.set(Fault::FlushFailed, true);
            tracing::error!(
                "{}: recent writes may be lost, so all flushes now fail; repair the device, then \
                 detach and attach the disk and check its filesystem",
                self.name
            );
        }
    }

    fn note<T>(&self, operation: &str, offset_bytes: u64, result: io::Result<T>) -> io::Result<T> {
        result.inspect_err(|error| {
            self.health.set(Fault::DiskFailing, true);
            self.report(operation, offset_bytes, error);
        })
    }

    fn report(&self, operation: &str, offset_bytes: u64, error: &io::Error) {
        self.stats.disk_errors.add(1);
        let now_ns = self.runtime.now_ns();
        if now_ns >= self.next_error_log_ns.get() {
            self.next_error_log_ns.set(now_ns + ERROR_LOG_INTERVAL_NS);
            tracing::error!(
                "{}: a {operation} of the disk at byte {offset_bytes} failed: {error}",
                self.name
            );
        }
    }

    pub fn count_flash_writes(&self, written_bytes: u64) {
        self.stats.flash_written_bytes.add(written_bytes);
        self.endurance.spend(written_bytes);
    }
}
