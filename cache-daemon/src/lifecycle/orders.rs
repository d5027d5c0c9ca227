//! What a served disk does when its cache changes, or the disk itself has grown.

use std::rc::Rc;

use anyhow::{Result, anyhow, bail, ensure};

use super::attached::AttachedDisk;
use super::markers::LastUse;
use super::request::DiskKind;
use crate::engine::flash::scrubber::Scope;
use crate::engine::format::layout::MAX_DISK_BYTES;
use crate::engine::health::Fault;
use crate::engine::settings::Mode;
use crate::units::{MILLISECOND_NS, SECOND_NS, format_size};

const POLL_NS: u64 = 20 * MILLISECOND_NS;
/// How long a log may take to start or to end, beside the timeout of a device.
const LOG_PATIENCE_NS: u64 = 10 * SECOND_NS;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// Follow the cache's members: let go of those that have left, and take the mode that they allow.
    Refresh,
    /// Start a log, if there is none.
    TakeCache,
    Scrub(Scope),
    /// Read the dirty data, and fail unless all of it is there.
    Verify,
    /// Give up the segments that are leaving.
    Vacate,
    Drain,
    /// End the log of a cache that is leaving.
    LeaveCache,
}

impl Order {
    /// Whether obeying may be dropped at any point.
    pub fn can_be_called_off(self) -> bool {
        matches!(self, Self::TakeCache | Self::Scrub(_) | Self::Verify | Self::Vacate | Self::Drain)
    }
}

impl<S: Clone + 'static> AttachedDisk<S> {
    /// A disk that has ended has nothing left to do.
    pub async fn obey(self: &Rc<Self>, order: Order) -> Result<()> {
        let name = self.volume.name();
        let named = |error: std::io::Error| anyhow!("{name}: {error}; see ringcache status");
        let obeyed = match order {
            Order::Refresh => self.refresh().await,
            Order::TakeCache => self.take_cache().await,
            Order::Scrub(scope) => self.volume.scrub_flash(scope).await.map_err(named),
            Order::Verify => self.verify().await,
            Order::Vacate => self.volume.vacate_flash().await.map_err(named),
            Order::Drain => self.drain().await,
            Order::LeaveCache => self.leave_cache().await,
        };
        let is_detached = !self.local.shared.disks.is_stopping() && !*self.is_running.lock().await;
        if is_detached { Ok(()) } else { obeyed }
    }

    pub(super) async fn refresh(self: &Rc<Self>) -> Result<()> {
        let (shared, health) = (&self.local.shared, self.volume.health());
        self.local.view().inspect(|view| view.mirror.refresh());
        health.set(Fault::MirrorDegraded, shared.is_degraded());
        if !self.volume.has_flash() {
            self.cache_call.hurry();
        }
        let is_running = self.is_running.lock().await;
        if !*is_running {
            return Ok(());
        }
        let mode = shared.possible_mode(self.wanted_mode.get());
        if mode != self.mode() {
            tracing::warn!(
                "{}: it goes on in {} mode, as its cache has changed",
                self.volume.name(),
                mode.name()
            );
            self.enter_mode(mode).await.inspect_err(|error| {
                tracing::error!("{error}");
                health.set(Fault::StateUnwritable, true);
            })?;
        }
        self.follow_cache_path().await
    }

    async fn verify(&self) -> Result<()> {
        let has_lost_data = || self.volume.health().has(Fault::DataLost);
        if !has_lost_data() {
            self.volume.scrub_flash(Scope::Dirty).await?;
        }
        ensure!(!has_lost_data(), "{} has lost dirty data", self.volume.name());
        Ok(())
    }

    /// The notes tell a start without the cache where that is.
    async fn follow_cache_path(&self) -> Result<()> {
        let Some((cache, _)) = self.local.cache().filter(|_| self.volume.has_flash()) else {
            return Ok(());
        };
        let (label, noted) = (cache.label(), self.markers.last_use().await);
        if self.kind == DiskKind::RemoteCopy
            || noted.is_none_or(|it| it.cache_place == Some(label.place))
        {
            return Ok(());
        }
        self.markers
            .update_last_use(|last: &mut LastUse| last.cache_place = Some(label.place))
            .await?;
        if self.mode() == Mode::WriteBack && self.volume.health().has_dirty_data() {
            self.markers.add_write_back(&label).await?;
        }
        Ok(())
    }

    /// Waits until the disk has a log, or has none.
    async fn await_log(&self, is_wanted: bool) -> bool {
        let (runtime, timeout_ns) = (&self.local.runtime, self.local.shared.rules.io_timeout_ns);
        let (deadline_ns, tries) =
            (runtime.now_ns() + timeout_ns + LOG_PATIENCE_NS, self.cache_call.tries());
        while self.volume.has_flash() != is_wanted {
            if runtime.now_ns() > deadline_ns
                || self.cache_call.tries() > tries + 2
                || self.has_ended()
            {
                return false;
            }
            self.cache_call.hurry();
            runtime.sleep(POLL_NS).await;
        }
        true
    }

    async fn take_cache(&self) -> Result<()> {
        let (name, health) = (self.volume.name(), self.volume.health());
        ensure!(
            self.await_log(true).await,
            "{name} stays uncached for now: {}",
            health.cache_problem()
        );
        Ok(())
    }

    async fn leave_cache(self: &Rc<Self>) -> Result<()> {
        let (name, health) = (self.volume.name(), self.volume.health());
        self.refresh().await?;
        self.drain().await?;
        self.volume.wind_up_flash().await;
        ensure!(
            self.await_log(false).await,
            "{name}: its log cannot be ended; see the daemon's log"
        );
        let is_running = self.is_running.lock().await;
        if !*is_running {
            return Ok(());
        }
        if let Some(remains) = self.remains.take() {
            // The note has the log as obsolete, if the cache does not take this.
            if let (Ok(()), Some((cache, _))) =
                (self.local.free(Some(remains.entry)).await, self.local.cache())
            {
                cache.pool.give(remains.segments);
                self.forget_write_back().await;
            }
        }
        self.local.drop_view();
        self.volume.stats().quota_bytes.set(0);
        for fault in [Fault::CacheFailed, Fault::CacheMissing, Fault::MirrorDegraded] {
            health.set(fault, false);
        }
        Ok(())
    }

    /// Takes up what the disk has gained.
    pub async fn resize(&self) -> Result<()> {
        let name = self.volume.name();
        let failed = |error: std::io::Error| {
            anyhow!("{name}: cannot resize it: {error}; see ringcache status")
        };
        let size_bytes = self.device.measure().await.map_err(failed)?;
        let is_running = self.is_running.lock().await;
        let is_serving = *is_running && self.local.shared.disks.serving(name).is_some();
        ensure!(is_serving, "{name} is being detached or stopped");
        let (found, old_bytes) = (format_size(size_bytes), self.volume.size_bytes());
        if size_bytes < old_bytes {
            let old = format_size(old_bytes);
            bail!(
                "{name} has shrunk from {old} to {found}, which cuts data off; give it its size back"
            );
        }
        ensure!(
            size_bytes.is_multiple_of(self.volume.sector_bytes()) && size_bytes <= MAX_DISK_BYTES,
            "{name} has {size_bytes} bytes; give it whole sectors, and at most 512 TiB"
        );
        if size_bytes > old_bytes {
            self.volume.grow(size_bytes).await.map_err(failed)?;
            tracing::info!("{name}: it has grown to {found}");
        }
        self.offer.borrow_mut().shape.size_bytes = size_bytes;
        let offer = self.offer();
        for export in &self.exports {
            export.grow(&self.volume, &offer).await.map_err(|error| anyhow!("{name}: {error}"))?;
        }
        Ok(())
    }
}
