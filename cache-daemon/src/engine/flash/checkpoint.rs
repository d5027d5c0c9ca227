//! Background tasks that keep a restart warm, short, and able to tell whether the disk was changed.

use std::cell::Cell;
use std::io;
use std::ops::Range;

use super::Flash;
use super::log::Log;
use crate::engine::disk::{Change, Origin};
use crate::engine::format::record::Record;
use crate::engine::settings::Mode;
use crate::units::{MILLISECOND_NS, SECOND_NS};

/// A crash forgets clean blocks that are not trusted yet: at most one in this many, or the last
/// half minute's.
const UNTRUSTED_SHARE: u64 = 25;
/// A start reads and rewrites their entries, so a log has at most its share of the upper bound.
const MAX_UNTRUSTED_BLOCKS: Range<u64> = 1 << 13..1 << 17;
const MAX_UNTRUSTED_NS: u64 = 30 * SECOND_NS;
/// The least time between two disk flushes that no client asked for, unless a cache fills so fast
/// that one block in this many is at stake before then.
const FLUSH_INTERVAL_NS: u64 = 250 * MILLISECOND_NS;
const URGENT_SHARE: u64 = 16;
const MIN_URGENT_BLOCKS: u64 = 64;
/// Recovery reads dirty data that is not known to be durable: at most this share of the quota.
const UNSECURED_SHARE: u64 = 1024;
const MIN_UNSECURED_BLOCKS: u64 = 2048;
const MAX_UNSECURED_NS: u64 = 5 * SECOND_NS;
/// The disk's stamp goes on record once it has not been written for this long.
const QUIET_NS: u64 = 5 * SECOND_NS;
const STREAM_PAUSE_NS: u64 = 100 * MILLISECOND_NS;

/// Writes to the disk, by clients and by the cleaner.
#[derive(Default)]
pub struct DiskActivity {
    in_flight: Cell<u32>,
    last_ended_ns: Cell<u64>,
    /// The record has a stamp, or is about to.
    pub stamped: Cell<bool>,
}

impl Flash {
    pub(super) async fn run_trust_checkpoints(&self) {
        let mut next_flush_ns: u64 = 0;
        let untrusted = || self.log.borrow().untrusted_blocks();
        while self.wait_for(|| untrusted() > 0).await {
            let share_blocks = MAX_UNTRUSTED_BLOCKS.end * u64::from(self.quota_segments())
                / u64::from(self.layout.segments);
            let most_blocks =
                share_blocks.clamp(MAX_UNTRUSTED_BLOCKS.start, MAX_UNTRUSTED_BLOCKS.end);
            let is_many = || {
                untrusted() * UNTRUSTED_SHARE > self.log.borrow().index().blocks
                    || untrusted() > most_blocks
            };
            self.wait_until(self.now_ns() + MAX_UNTRUSTED_NS, is_many).await;
            if self.disk.has_unflushed_changes() {
                let limit =
                    || MIN_URGENT_BLOCKS.max(self.log.borrow().index().blocks / URGENT_SHARE);
                self.wait_until(next_flush_ns, || untrusted() > limit()).await;
                next_flush_ns = self.now_ns() + FLUSH_INTERVAL_NS;
            }
            if self.stopping.get() {
                return;
            }
            while self.trust_clean_data().await.is_err() {
                let may_pass = !self.has_failed() && self.disk.check_flushes().is_ok();
                if !may_pass || !self.wait_until(self.now_ns() + MAX_UNTRUSTED_NS, || false).await {
                    return;
                }
            }
        }
    }

    /// A clean copy may be newer than the disk's stable storage, so the disk is flushed first.
    pub(super) async fn trust_clean_data(&self) -> io::Result<()> {
        let goal_position = self.change_log(Log::begin_trusting);
        if self.disk.has_unflushed_changes() {
            self.disk.flush().await?;
        }
        self.disk.check_flushes()?;
        self.writer.sync(self).await?;
        self.change_log(|log| log.mark_trusted(goal_position));
        self.change_log(Log::touch_marks);
        self.commit().await
    }

    pub(super) async fn run_dirty_checkpoints(&self) {
        let unsecured = || {
            let secured_position = self.writer.flushed().durable_position;
            self.log.borrow().dirty_end_position().saturating_sub(secured_position)
        };
        let flag_is_stale = || {
            let writes_back = self.settings.get().mode == Mode::WriteBack;
            self.may_be_dirty.get() && !writes_back && !self.log.borrow().needs_cleaning()
        };
        while self.wait_for(|| unsecured() > 0 || flag_is_stale()).await {
            let limit = (self.quota_blocks() / UNSECURED_SHARE).max(MIN_UNSECURED_BLOCKS);
            let is_due = || unsecured() >= limit || flag_is_stale();
            if !self.wait_until(self.now_ns() + MAX_UNSECURED_NS, is_due).await || self.has_failed()
            {
                return;
            }
            let _ = self.secure_dirty_data().await;
            if flag_is_stale() {
                let _ = self.clear_dirty_flag().await;
            }
        }
    }

    /// With the flag off, damage to the log costs a cold start and no question to the operator.
    pub(super) async fn clear_dirty_flag(&self) -> io::Result<()> {
        let dirty_end_position = self.log.borrow().dirty_end_position();
        self.writer.sync(self).await?;
        self.update_record(|record| {
            let log = self.log.borrow();
            if log.dirty_end_position() == dirty_end_position && !log.needs_cleaning() {
                record.may_be_dirty = false;
                self.may_be_dirty.set(false);
            }
        })
        .await
    }

    pub(super) async fn run_stamps(&self) {
        let activity = &self.activity;
        while self.wait_for(|| !activity.stamped.get() && activity.in_flight.get() == 0).await {
            let last_ended_ns = activity.last_ended_ns.get();
            let is_quiet =
                || activity.in_flight.get() == 0 && activity.last_ended_ns.get() == last_ended_ns;
            if !self.wait_until(last_ended_ns + QUIET_NS, || false).await || self.has_failed() {
                return;
            }
            if !is_quiet() {
                continue;
            }
            let is_just_written = self.now_ns() < last_ended_ns + 2 * QUIET_NS;
            if let Some(retry_ns) =
                self.disk.scheduler.asleep_until_ns().filter(|_| !is_just_written)
            {
                self.wait_until(retry_ns, || !is_quiet()).await;
                continue;
            }
            // Writes in the page cache reach the kernel's counters only later, and a stamp vouches
            // for the drops before it.
            let stamp = async {
                self.disk.flush().await?;
                self.writer.sync(self).await?;
                self.disk.device.stamp().await
            };
            match stamp.await {
                Err(_) => _ = self.wait_until(self.now_ns() + MAX_UNTRUSTED_NS, || false).await,
                Ok(stamp) if is_quiet() => {
                    activity.stamped.set(true);
                    let note = |record: &mut Record| record.stamp = Some(self.limit_stamp(stamp));
                    let _ = self.update_record(note).await;
                }
                Ok(_) => {}
            }
        }
    }

    /// Flushes what a stream has left on the disk once it pauses, so that no later flush waits for it.
    pub(super) async fn run_stream_flushes(&self) {
        let is_owed =
            || self.settings.get().mode == Mode::WriteBack && self.disk.has_changes_at_stake();
        while self.wait_for(is_owed).await {
            let last_ended_ns = self.activity.last_ended_ns.get();
            if self.wait_until(last_ended_ns + STREAM_PAUSE_NS, || false).await
                && self.activity.last_ended_ns.get() == last_ended_ns
                && self.disk.flush().await.is_err()
            {
                self.wait_until(self.now_ns() + MAX_UNTRUSTED_NS, || false).await;
            }
        }
    }

    /// Lets a stamp that is on record vouch for the clean data, now that it is verified.
    pub(super) async fn renew_stamp(&self) {
        let DiskActivity { in_flight, last_ended_ns, stamped } = &self.activity;
        let (before_ns, renewed) = (last_ended_ns.get(), self.disk.device.stamp().await);
        let is_quiet = || stamped.get() && in_flight.get() == 0 && last_ended_ns.get() == before_ns;
        let renew = |record: &mut Record| {
            record.stale_position = 0;
            if let (Some(stamp), Ok(renewed)) =
                (record.stamp.as_mut().filter(|_| is_quiet()), renewed)
            {
                *stamp = self.limit_stamp(renewed);
            }
        };
        let _ = self.update_record(renew).await;
    }

    /// Recovery rejects whatever lies beyond the size on record. The stamp goes, since growing a file
    /// changes its times.
    pub async fn note_growth(&self, disk_bytes: u64) -> io::Result<()> {
        let grow = |record: &mut Record| (record.disk_bytes, record.stamp) = (disk_bytes, None);
        self.activity.in_flight.update(|count| count + 1);
        let noted = match self.update_record(grow).await {
            Ok(()) => Ok(()),
            Err(_) => self.mark_outdated().await,
        };
        self.activity.stamped.set(false);
        self.activity.in_flight.update(|count| count - 1);
        self.activity.last_ended_ns.set(self.now_ns());
        self.changed.notify();
        noted
    }

    /// Every write to the disk goes through here, so that it cannot be taken for another process's.
    pub(super) async fn write_disk(
        &self,
        bytes: Range<u64>,
        change: Change,
        origin: Origin,
    ) -> io::Result<()> {
        let activity = &self.activity;
        activity.in_flight.set(activity.in_flight.get() + 1);
        if activity.stamped.get() {
            if self.update_record(|record| record.stamp = None).await.is_err() {
                // Without this note the next start reports a changed disk, which is safe too.
                let _ = self.mark_outdated().await;
            }
            activity.stamped.set(false);
        }
        let result = self.disk.change(bytes, change, origin).await;
        activity.in_flight.set(activity.in_flight.get() - 1);
        activity.last_ended_ns.set(self.now_ns());
        self.changed.notify();
        result
    }
}
