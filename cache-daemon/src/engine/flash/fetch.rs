//! Reads blocks from the log and verifies them.

use std::io;

use futures_util::future::join_all;

use super::Flash;
use super::index::{Cached, State};
use super::log::{Purpose, block_checksum};
use crate::device::buffer::{BLOCK, Buffer};
use crate::engine::format::metadata::ATTEMPTS;
use crate::engine::sectors::Sectors;

/// A device that fails this many reads in a row is taken for dead.
const MAX_READ_ERRORS: u32 = 32;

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
        let runs = on_device.chunk_by(|one, next| one.slot + 1 == next.slot);
        let results =
            join_all(runs.clone().map(|run| self.read_slots(run[0].slot, run.len()))).await;
        for (run, result) in runs.zip(results) {
            for (nth, cached) in run.iter().enumerate() {
                match result.as_ref().map(|buffer| buffer.block(nth)) {
                    Ok(data) if self.is_intact(cached, data) => deliver(cached, data),
                    first => match Box::pin(self.refetch(cached, first.is_ok())).await {
                        Some(buffer) => deliver(cached, buffer.block(0)),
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
            one.slot + 1 == next.slot && one.position + 1 == next.position
        };
        let is_written =
            self.log.borrow().runs().front().is_none_or(|run| last.position < run.first_position);
        if !is_written
            || !wanted.is_sorted_by(follows)
            || wanted.iter().any(|it| it.state == State::Lost)
        {
            return None;
        }
        let buffer = self.read_slots(first.slot, wanted.len()).await.ok()?;
        let is_intact = |(nth, cached): (usize, &Cached)| self.is_intact(cached, buffer.block(nth));
        wanted.iter().enumerate().all(is_intact).then_some(buffer)
    }

    async fn read_slots(&self, first_slot: u32, count: usize) -> io::Result<Buffer> {
        let into = self.device.buffer(count * BLOCK);
        let result = self.device.read(self.layout.slot_offset(first_slot), into).await;
        let errors = &self.read_errors_in_a_row;
        errors.set(if result.is_ok() { 0 } else { errors.get().saturating_add(1) });
        if let Err(error) = &result {
            self.disk.stats.cache_errors.add(1);
            if self.disk.stats.cache_errors.get().is_power_of_two() {
                tracing::warn!("{}: a read of the cache device failed: {error}", self.disk.name);
            }
            if errors.get() >= MAX_READ_ERRORS {
                self.fail(error);
            }
        }
        result
    }

    /// An evicted slot may have been reused while it was read.
    fn is_evicted(&self, cached: &Cached) -> bool {
        cached.position < self.log.borrow().tail_position()
    }

    fn is_intact(&self, cached: &Cached, data: &[u8]) -> bool {
        let log_id = self.log.borrow().id();
        !self.is_evicted(cached) && block_checksum(log_id, cached.block, data) == cached.checksum
    }

    /// After a bad read: tries again for the only copy of a block, and gives up a clean one.
    async fn refetch(&self, cached: &Cached, was_mismatch: bool) -> Option<Buffer> {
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
        for _ in (1..ATTEMPTS).filter(|_| cached.is_dirty()) {
            match self.read_slots(cached.slot, 1).await {
                Ok(buffer) if self.is_intact(cached, buffer.block(0)) => return Some(buffer),
                _ => {}
            }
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
