//! The daemon's part in the cache's life: its disks, its planner and its memory.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use futures_util::future::join_all;
use tokio::sync::oneshot;

use super::caller::Caller;
use super::daemon::{Daemon, Served, run_step};
use super::mailbox::Command;
use crate::config::memory::Footprint;
use crate::engine::format::extent::Extent;
use crate::engine::format::layout::Layout;
use crate::host::cache_file::place_of;
use crate::lifecycle::cache::{CacheFails, Distrusted, NotMounted, Unusable};
use crate::lifecycle::decision::Refusal;
use crate::lifecycle::export::Step;
use crate::lifecycle::hardware::request::CacheRequest;
use crate::lifecycle::hardware::work::Owner;
use crate::lifecycle::markers::StateFolder;
use crate::lifecycle::orders::Order;
use crate::lifecycle::state::Conflict;
use crate::runtime::executor::Runtime;
use crate::units::MILLISECOND_NS;

/// How long a start waits for a copy or a change of size. The rest follows while it serves.
const SETTLING_PATIENCE: Duration = Duration::from_secs(5);
/// Workers do not wake a ring's thread, so their answers are looked for this often.
const ANSWER_POLL_NS: u64 = 5 * MILLISECOND_NS;

/// Whether complete disks are served in spite of this error. A mistake in the path is not excused.
pub fn is_excusable(error: &anyhow::Error, path: &Path, folder: &StateFolder) -> bool {
    let was_here = || {
        let (places, here) = (folder.cache_places(), place_of(path).path);
        places.iter().any(|place| place.map_or_else(|| !path.exists(), |it| it.path == here))
    };
    error.is::<CacheFails>()
        || error.is::<NotMounted>()
        || error.is::<Distrusted>()
        || error.is::<Refusal>()
        || error.is::<Unusable>() && was_here()
}

/// The daemon, from a thread with a ring.
struct Disks<'a>(&'a Daemon, &'a Runtime);

impl Disks<'_> {
    async fn order(&self, disk: &Served, order: Order) -> Result<()> {
        let (answer, mut answered) = oneshot::channel::<Result<()>>();
        disk.mailbox.send(Command::Obey(order, answer));
        loop {
            match answered.try_recv() {
                Ok(obeyed) => return obeyed,
                Err(oneshot::error::TryRecvError::Empty) => self.1.sleep(ANSWER_POLL_NS).await,
                Err(oneshot::error::TryRecvError::Closed) => break,
            }
        }
        let table = &self.0.lifecycle.disks;
        ensure!(!table.is_stopping(), Conflict::Stopping);
        let is_gone = !table.handle(&disk.export.name).is_ok_and(|it| it.id == disk.id);
        ensure!(is_gone, "{}: its worker has ended; restart ringcache", disk.export.name);
        Ok(())
    }
}

impl Owner for Disks<'_> {
    fn order_all(&self, order: Order) -> Step<'_, Result<()>> {
        Box::pin(async move {
            let disks = self.0.all_served();
            join_all(disks.iter().map(|disk| self.order(disk, order))).await.into_iter().collect()
        })
    }

    fn share_out(&self) {
        self.0.follow_cache();
    }

    fn check_memory(&self, layout: &Layout, extent: &Extent) -> Result<()> {
        let footprint = self.0.tuning.with(|models| self.0.footprint(models));
        Footprint { flash_bytes: extent.data_bytes(layout), ..footprint }.check()
    }
}

impl Daemon {
    /// Tells the planner of a cache that has come, gone or changed its size.
    pub fn follow_cache(&self) {
        self.share_out();
        self.tune(&self.all_served());
        if !self.all_served().is_empty() {
            self.reserve_memory();
        }
    }

    /// Starts the thread that keeps the cache as it is wanted.
    pub async fn keep_cache(self: &Arc<Self>) {
        let (this, (settled, is_settled)) = (self.clone(), oneshot::channel::<()>());
        tokio::spawn(async move {
            let daemon = this.clone();
            let kept = run_step(&this.lifecycle, async move |local, _, runtime| {
                local.keep_cache(&Disks(&daemon, &runtime), || drop(settled)).await;
                Ok(())
            });
            if let Err(error) = kept.await {
                tracing::error!(
                    "nothing brings back a missing cache or member: {error}; restart ringcache"
                );
            }
        });
        let _ = tokio::time::timeout(SETTLING_PATIENCE, is_settled).await;
    }

    pub async fn change_cache(
        self: &Arc<Self>,
        request: CacheRequest,
        caller: Caller,
    ) -> Result<()> {
        let daemon = self.clone();
        let change = run_step(&self.lifecycle, async move |local, _, runtime| {
            local.change_cache(&Disks(&daemon, &runtime), request, &|| caller.has_gone()).await
        });
        change.await
    }
}
