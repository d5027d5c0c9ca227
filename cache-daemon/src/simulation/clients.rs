//! Random requests to one disk, each reported to its checker.

use std::fmt::Display;
use std::ops::Range;
use std::rc::Rc;

use fastrand::Rng;

use super::checker::{SECTOR, Tick, fill};
use super::drive::Drive;
use super::mix::{Action, Mix};
use super::rig::Rig;
use crate::device::Zeroing;
use crate::device::retry::PASSING_NS;
use crate::device::simulated::Medium;
use crate::engine::volume::Volume;
use crate::engine::volume::request::Request;
use crate::units::{BLOCK_BYTES, KIB, MIB, MILLISECOND_NS, SECOND_NS};

/// A broken promise.
pub type Checked = Result<(), String>;

#[derive(Clone)]
pub struct Client {
    pub volume: Rc<Volume>,
    pub size_bytes: u64,
    pub drive: Rc<Drive>,
    pub rig: Rc<Rig>,
    /// No fault explains an error.
    pub is_strict: bool,
}

impl Client {
    pub fn new(rig: &Rc<Rig>, volume: &Rc<Volume>) -> Self {
        let (drive, size_bytes) = (rig.drives[0].clone(), volume.size_bytes());
        Self { volume: volume.clone(), size_bytes, drive, rig: rig.clone(), is_strict: false }
    }

    /// An error passes only if a fault that has really happened explains it. For a read, that of a
    /// disk must fall within the request. Other requests also meet what a failed flush has left.
    pub async fn judge<T>(
        &self,
        what: &str,
        is_read: bool,
        work: impl Future<Output = Result<T, impl Display>>,
    ) -> Result<Option<T>, String> {
        let disk_faults = || self.drive.medium.borrow().injected.total();
        let before = disk_faults();
        let error = match work.await {
            Ok(value) => return Ok(Some(value)),
            Err(error) => error,
        };
        let history = self.drive.history.borrow();
        let has_cache_failed = self.rig.cache_faults.total() > history.cache_faults;
        let is_explained = disk_faults() > if is_read { before } else { history.disk_faults }
            || self.volume.is_given_up()
            || history.doubts_flushes && !is_read
            || has_cache_failed && history.has_written_back
            || has_cache_failed && !is_read && self.rig.folder.contents().errors > 0;
        if is_explained && !self.is_strict {
            Ok(None)
        } else {
            Err(format!("{what} failed without cause: {error:#}"))
        }
    }

    fn now_ns(&self) -> u64 {
        self.volume.runtime().now_ns()
    }

    fn some_bytes(&self, random: &mut Rng) -> Range<u64> {
        let unit = if random.bool() { BLOCK_BYTES } else { self.volume.sector_bytes() };
        let size_bytes = self.size_bytes;
        let most_bytes = [4096, 4096, 8192, 16384, 32768, 131_072][random.usize(..6)];
        // Half of the requests crowd into the disk's last blocks.
        let lowest = if random.bool() { size_bytes.saturating_sub(12 * BLOCK_BYTES) } else { 0 };
        let start = random.u64(lowest..size_bytes) / unit * unit;
        start..size_bytes.min(start + random.u64(1..=most_bytes).next_multiple_of(unit))
    }

    pub async fn read(&self, bytes: Range<u64>) -> Checked {
        let started = self.drive.checker.borrow_mut().tick();
        let check =
            |data: &[u8]| self.drive.checker.borrow_mut().check_read(bytes.start, data, started);
        let mut data: Vec<u8> = Vec::new();
        if self
            .volume
            .read_from_ram(&bytes, |memory, part| data.extend_from_slice(memory.part(part)))
        {
            assert_eq!(data.len() as u64, bytes.end - bytes.start);
            return check(&data);
        }
        let request = Request::Read { bytes: bytes.clone() };
        let reply = self.judge("a read", true, self.volume.submit(request)).await?;
        reply.map_or(Ok(()), |reply| check(reply.data()))
    }

    /// A copy that leaves the holes out has read them as zeroes.
    async fn skip_holes(&self, bytes: Range<u64>) -> Checked {
        let (started, mut start) = (self.drive.checker.borrow_mut().tick(), bytes.start);
        let stretches =
            self.judge("a block status", true, self.volume.stretches(bytes, 16)).await?;
        for stretch in stretches.into_iter().flatten() {
            let zeroes: Vec<u8> =
                vec![0; if stretch.is_hole { stretch.length_bytes as usize } else { 0 }];
            let checked = self.drive.checker.borrow_mut().check_read(start, &zeroes, started);
            checked.map_err(|error| format!("in a hole, {error}"))?;
            start += stretch.length_bytes;
        }
        Ok(())
    }

    pub async fn read_all(&self) -> Checked {
        let (size_bytes, step) = (self.size_bytes, 16 * BLOCK_BYTES);
        for start in (0..size_bytes).step_by(step as usize) {
            self.read(start..size_bytes.min(start + step)).await?;
        }
        Ok(())
    }

    pub async fn write(&self, bytes: Range<u64>, fua: bool) -> Checked {
        let started = self.drive.checker.borrow_mut().start_write(&bytes, false);
        tracing::trace!("the value {started}");
        let (mut payload, salt) =
            (self.volume.payload(bytes.clone()), self.drive.checker.borrow().salt);
        let part = payload.part();
        for (sector, data) in
            (bytes.start / SECTOR as u64..).zip(payload.buffer.part_mut(part).chunks_mut(SECTOR))
        {
            fill(data, salt, sector, started);
        }
        let done = self
            .judge("a write", false, self.volume.submit(Request::Write { payload, fua }))
            .await?;
        let fua_ns = fua.then(|| self.now_ns());
        self.drive.checker.borrow_mut().end_write(&bytes, started, done.is_some(), fua_ns);
        Ok(())
    }

    pub async fn zero(&self, bytes: Range<u64>, how: Zeroing, fua: bool) -> Checked {
        let started = self.drive.checker.borrow_mut().start_write(&bytes, true);
        let request = Request::Zero { bytes: bytes.clone(), how, fua };
        let done = self.judge("zeroing", false, self.volume.submit(request)).await?;
        let zeroes = |disk: &Medium| disk.discards_work && disk.discard_zeroes();
        let is_binding = how != Zeroing::Discard || zeroes(&self.drive.medium.borrow());
        self.drive.checker.borrow_mut().end_write(
            &bytes,
            started,
            done.is_some() && is_binding,
            fua.then(|| self.now_ns()),
        );
        Ok(())
    }

    pub async fn make_durable(
        &self,
        what: &str,
        work: impl Future<Output = Result<impl Sized, impl Display>>,
    ) -> Checked {
        let started = self.drive.checker.borrow_mut().tick();
        if self.judge(what, false, work).await?.is_some() {
            self.drive.checker.borrow_mut().flushed(started, self.now_ns());
        }
        Ok(())
    }

    pub async fn flush(&self) -> Checked {
        self.make_durable("a flush", self.volume.submit(Request::Flush)).await
    }

    /// Long enough to go past the log in write-back mode.
    async fn stream(&self, random: &mut Rng) -> Checked {
        let (step, fua) = (random.u64(16..96) * 4 * KIB, random.u8(..8) == 0);
        let first = random.u64(..self.size_bytes - MIB) / 8 / BLOCK_BYTES * BLOCK_BYTES;
        for start in (first..self.size_bytes).step_by(step as usize) {
            self.write(start..self.size_bytes.min(start + step), fua).await?;
        }
        Ok(())
    }

    /// The disk alone must hold every write that was acknowledged before `started`.
    fn check_disk_alone(&self, started: Tick) -> Checked {
        let disk = &self.drive.medium.borrow().visible;
        let checked = self.drive.checker.borrow_mut().check_read(0, disk, started);
        checked.map_err(|error| format!("on the drained disk, {error}"))
    }

    pub async fn drain(&self) -> Checked {
        let started = self.drive.checker.borrow_mut().tick();
        let drained = self.judge("a drain", false, self.volume.drain(PASSING_NS)).await?;
        drained.map_or(Ok(()), |()| self.check_disk_alone(started))
    }

    /// While the disk is kept complete, a snapshot of it lacks nothing, whenever it is taken.
    async fn take_snapshots(&self, random: &mut Rng) -> Checked {
        let _complete = self.volume.keep_complete();
        let drained = self.judge("a drain", false, self.volume.drain(PASSING_NS)).await?;
        for _ in drained.iter().flat_map(|()| 0..3) {
            let now = self.drive.checker.borrow_mut().tick();
            self.check_disk_alone(now)?;
            self.volume.runtime().sleep(random.u64(..50 * MILLISECOND_NS)).await;
        }
        Ok(())
    }

    /// It may be refused, and its caller may leave. Later reads check what it has brought in.
    async fn warm(&self, bytes: Range<u64>, random: &mut Rng) -> Checked {
        if random.u8(..4) == 0 {
            let _ = self.volume.warm_reads_for(random.u64(..SECOND_NS));
        } else {
            let deadline_ns = self.now_ns() + random.u64(..2 * SECOND_NS);
            let start = bytes.start.saturating_sub(random.u64(..64) * BLOCK_BYTES);
            self.volume.runtime().until(deadline_ns, self.volume.warm(start..bytes.end)).await;
        }
        Ok(())
    }

    pub async fn some_request(&self, mix: &Mix, random: &mut Rng) -> Checked {
        let (bytes, fua) = (self.some_bytes(random), random.f64() < mix.fua_chance);
        let most_pause_ns = match mix.action(random) {
            Action::Read if random.u8(..8) == 0 => return self.skip_holes(bytes).await,
            Action::Read => return self.read(bytes).await,
            Action::Stream if self.size_bytes > MIB => return self.stream(random).await,
            Action::Stream | Action::Write => return self.write(bytes, fua).await,
            Action::WriteZeroes => return self.zero(bytes, Zeroing::MayFree, fua).await,
            Action::Discard => return self.zero(bytes, Zeroing::Discard, fua).await,
            Action::Flush => return self.flush().await,
            Action::Drain if random.bool() => return self.take_snapshots(random).await,
            Action::Drain => return self.drain().await,
            Action::Warm => return self.warm(bytes, random).await,
            Action::Pause => 400 * MILLISECOND_NS,
            Action::LongPause => 60 * SECOND_NS,
        };
        self.volume.runtime().sleep(random.u64(..most_pause_ns)).await;
        Ok(())
    }
}
