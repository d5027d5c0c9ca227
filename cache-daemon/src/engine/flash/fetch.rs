//! Reads blocks from the log and verifies them.

use std::io;

use futures_util::future::join_all;

use super::Flash;
use super::index::{Cached, State};
use super::log::{Purpose, block_checksum};
use super::troubles::Trouble;
use crate::device::Device;
use crate::device::buffer::{BLOCK, Buffer};
use crate::device::failure::Failure;
use crate::device::retry::answers;
use crate::engine::format::metadata::ATTEMPTS;
use crate::engine::sectors::Sectors;
use crate::units::{BLOCK_BYTES, SECOND_NS};

/// A device that fails this many reads in a row is asked whether it works at all.
const MAX_READ_ERRORS: u32 = 32;
/// How long its answer holds.
const DEAD_NS: u64 = SECOND_NS;

impl Flash {
    /// Passes each block that is intact to `deliver`, and returns the others.
    pub async fn fetch(
        &self,
        wanted: &[Cached],
        mut deliver: impl FnMut(&Cached, &[u8]),
    ) -> Vec<Cached> {
        let mut unreadable: Vec<Cached> = Vec::new();
        let mut on_device: Vec<Cached> = Vec::with_capacity(wanted.len());
        for cached in wanted {
            // `deliver` may append, so the log is not borrowed while it runs.
            let staged = self.log.borrow().staged(cached.position);
            match staged {
                _ if cached.state == State::Lost => unreadable.push(*cached),
                Some((buffer, nth)) => deliver(cached, buffer.block(nth)),
                None => on_device.push(*cached),
            }
        }
        let runs = on_device.chunk_by(|one, next| self.layout.are_neighbours(one.slot, next.slot));
        let read = |run: &[Cached]| self.read_slots(&*self.device, run[0].slot, run.len());
        let results = join_all(runs.clone().map(read)).await;
        for (run, result) in runs.zip(results) {
            for (nth, cached) in run.iter().enumerate() {
                match result.as_ref().map(|buffer| buffer.block(nth)) {
                    Ok(data) if self.is_intact(cached, data) => deliver(self.found(cached), data),
                    first => match Box::pin(self.refetch(cached, first.is_ok())).await {
                        Some(buffer) => deliver(self.found(cached), buffer.block(0)),
                        None => unreadable.push(*cached),
                    },
                }
            }
        }
        unreadable
    }

    /// The blocks in one buffer, without a copy, if they are neighbours on the device and intact.
    /// Otherwise `fetch` must take them.
    pub async fn fetch_run(&self, wanted: &[Cached]) -> Option<Buffer> {
        let (first, last) = (wanted.first()?, wanted.last()?);
        let follows = |one: &Cached, next: &Cached| {
            self.layout.are_neighbours(one.slot, next.slot) && one.position + 1 == next.position
        };
        let is_written =
            self.log.borrow().runs().front().is_none_or(|run| last.position < run.first_position);
        if !is_written
            || !wanted.is_sorted_by(follows)
            || wanted.iter().any(|it| it.state == State::Lost)
        {
            return None;
        }
        let buffer = self.read_slots(&*self.device, first.slot, wanted.len()).await.ok()?;
        let is_intact = |(nth, cached): (usize, &Cached)| self.is_intact(cached, buffer.block(nth));
        wanted.iter().enumerate().all(is_intact).then_some(buffer)
    }

    /// A block that can be read again is the cleaner's at once.
    pub(super) fn found<'a>(&self, cached: &'a Cached) -> &'a Cached {
        let trouble = self.log.borrow().troubles().of(cached.block);
        if matches!(trouble, Some(Trouble::Lost | Trouble::Unreadable)) {
            self.change_log(|log| log.set_trouble(cached, None));
            self.publish();
            self.changed.notify();
        }
        cached
    }

    async fn read_slots(
        &self,
        device: &dyn Device,
        first_slot: u32,
        count: usize,
    ) -> io::Result<Buffer> {
        let offset_bytes = self.layout.slot_offset(first_slot);
        let result = device.read_one_copy(offset_bytes, device.buffer(count * BLOCK)).await;
        let errors = &self.read_errors_in_a_row;
        errors.set(if result.is_ok() { 0 } else { errors.get() + 1 });
        if let Err(error) = &result {
            self.disk.stats.cache_errors.add(1);
            if self.disk.stats.cache_errors.get().is_power_of_two() {
                tracing::warn!("{}: a read of the cache device failed: {error}", self.disk.name);
            }
            let bytes = offset_bytes..offset_bytes + count as u64 * BLOCK_BYTES;
            self.suspects.note(first_slot / self.layout.segment_slots, bytes);
            if errors.get() >= MAX_READ_ERRORS || Failure::of(error).is_of_whole_device() {
                Box::pin(self.check_device(error)).await;
            }
        }
        result
    }

    /// Fails the cache, unless the error is one of bad sectors or passes.
    async fn check_device(&self, error: &io::Error) {
        self.read_errors_in_a_row.set(0);
        if self.now_ns() >= self.dead_until_ns.get()
            && (Failure::of(error) == Failure::Hung || !answers(&self.retrying).await)
        {
            self.dead_until_ns.set(self.now_ns() + DEAD_NS);
            self.fail(error);
        }
    }

    /// Only a wrong checksum loses data. An error says nothing about it.
    async fn read_only_copy(&self, cached: &Cached) -> Result<Buffer, Trouble> {
        for _ in 1..ATTEMPTS {
            if self.now_ns() < self.dead_until_ns.get() {
                return Err(Trouble::Unreadable);
            }
            match self.read_slots(&self.retrying, cached.slot, 1).await {
                Ok(buffer) if self.is_intact(cached, buffer.block(0)) => return Ok(buffer),
                Ok(_) => {}
                Err(error) => {
                    self.check_device(&error).await;
                    return Err(Trouble::Unreadable);
                }
            }
        }
        Err(Trouble::Lost)
    }

    /// An evicted slot may have been reused while it was read.
    pub(super) fn is_evicted(&self, cached: &Cached) -> bool {
        cached.position < self.log.borrow().tail_position()
    }

    pub(super) fn is_intact(&self, cached: &Cached, data: &[u8]) -> bool {
        let log_id = self.log.borrow().id();
        !self.is_evicted(cached) && block_checksum(log_id, cached.block, data) == cached.checksum
    }

    /// After a bad read: tries the other member, tries again for the only copy of a block, and gives
    /// up a clean one.
    pub(super) async fn refetch(&self, cached: &Cached, was_mismatch: bool) -> Option<Buffer> {
        if self.is_evicted(cached) {
            // A dirty block that the disk has refused is moved to the head, and its slot reused.
            let is_same =
                |it: &Cached| (it.sectors, it.checksum) == (cached.sectors, cached.checksum);
            let moved = self.find(cached.block, false).filter(is_same)?;
            let mut buffer = self.device.buffer(BLOCK);
            let deliver = |_: &Cached, data: &[u8]| Sectors::ALL.copy(data, buffer.block_mut(0));
            return Box::pin(self.fetch(&[moved], deliver)).await.is_empty().then_some(buffer);
        }
        let errors = &self.disk.stats.checksum_errors;
        errors.add(u64::from(was_mismatch));
        if was_mismatch && errors.get().is_power_of_two() {
            let (name, count) = (&self.disk.name, errors.get());
            tracing::warn!(
                "{name}: {count} blocks on the cache device have failed their checksums"
            );
        }
        let (replicas, mut is_unreadable) = (self.device.replicas(), false);
        if !replicas.is_empty() {
            match self.read_and_repair(&replicas, cached).await {
                Ok(buffer) => return Some(buffer),
                Err(trouble) => is_unreadable = trouble == Trouble::Unreadable,
            }
        }
        if cached.is_dirty() {
            let trouble = match self.read_only_copy(cached).await {
                Ok(buffer) => return Some(buffer),
                Err(_) if self.is_evicted(cached) => {
                    return Box::pin(self.refetch(cached, false)).await;
                }
                Err(_) if is_unreadable => Trouble::Unreadable,
                Err(trouble) => trouble,
            };
            self.note_trouble(cached, trouble);
            self.publish();
            self.changed.notify();
        }
        let log = self.log.borrow();
        let still_clean = log.index().is_current(cached) && !cached.is_dirty();
        if still_clean && !self.has_failed() && log.has_room(Purpose::Request) {
            drop(log);
            self.change_log(|log| log.drop_blocks(cached.block..cached.block + 1));
            self.appended();
        }
        None
    }
}
