//! Gives a running daemon a cache, and takes it away.

use anyhow::{Result, ensure};

use super::work::{Work, refresh_disks};
use crate::engine::format::layout::Format;
use crate::lifecycle::cache::{Task, WantedCache};
use crate::lifecycle::finding::Needs;
use crate::lifecycle::markers::Markers;
use crate::lifecycle::orders::Order;
use crate::lifecycle::start::Choices;

impl<S: Clone + 'static> Work<'_, S> {
    /// Does what a start would do with the cache.
    pub async fn adopt(&self, wanted: &WantedCache) -> Result<()> {
        let (local, disks) = (self.local, self.local.shared.disks.configured());
        let check_memory = |layout: &_, extent: &_| self.owner.check_memory(layout, extent);
        let needs =
            Needs { disks: disks.len(), keeps_doubtful_data: false, check_memory: &check_memory };
        let planned = local.find_cache(wanted, &needs).await?;
        local.check_planned_cache(&planned, &disks, &Choices::new()).await?;
        self.check()?;
        local.adopt_cache(planned, Format::NEWEST, &local.shared.disks.configured()).await?;
        self.owner.share_out();
        refresh_disks(local, self.owner).await;
        Ok(())
    }

    /// Fails if a disk is not served, and may have dirty data in a cache that is missing.
    async fn check_waiting_disks(&self) -> Result<()> {
        let (shared, runtime) = (&self.local.shared, &self.local.runtime);
        for (name, state) in shared.disks.all() {
            let Some(identity) = state.absence().and_then(|it| it.identity.as_ref()) else {
                continue;
            };
            let notes = Markers::read(&shared.folder, runtime, &name, identity).await.notes;
            ensure!(
                shared.missing_cache().is_none() || !notes.write_back.exists(),
                "{name} may have dirty data in the cache, which is missing; bring that back, or lose \
                 the data with: ringcache attach {name}=PATH --discard-dirty {name}"
            );
        }
        Ok(())
    }

    /// Leaves every disk complete, and without a log. After an error the disks have the cache again.
    pub async fn remove(&self) -> Result<()> {
        let shared = &self.local.shared;
        let Some(cache) = shared.cache() else {
            self.check_waiting_disks().await?;
            shared.forget_cache();
            return self.order(Order::LeaveCache, || {}).await;
        };
        self.check_absent_disks()?;
        cache.set_leaving(true);
        let remove = async {
            self.report(Task::Drain, 0, 0);
            // An attach that has begun may have the cache. Later ones go without it.
            self.await_attaches().await?;
            self.check_absent_disks()?;
            // No disk loses its clean data until all are known to be complete.
            self.order(Order::Refresh, || {}).await?;
            self.order(Order::Drain, || {}).await?;
            self.owner.order_all(Order::LeaveCache).await
        };
        let removed = remove.await;
        match removed {
            Ok(()) => {
                tracing::info!("the disks are served without the cache {}", cache.label().path);
                shared.forget_cache();
            }
            Err(_) => cache.set_leaving(false),
        }
        self.owner.share_out();
        refresh_disks(self.local, self.owner).await;
        removed
    }
}
