//! One change under way: its turn, its progress, and its way to the disks.

use std::io;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use futures_util::future::{Either, select};

use crate::engine::format::extent::Extent;
use crate::engine::format::layout::Layout;
use crate::engine::members::mirror::Mirror;
use crate::lifecycle::Local;
use crate::lifecycle::cache::{Progress, SharedCache, Task, cache_fails};
use crate::lifecycle::export::Step;
use crate::lifecycle::orders::Order;
use crate::lifecycle::state::{Conflict, DiskState};
use crate::runtime::locked;
use crate::units::{MILLISECOND_NS, format_size};

/// How often a change that waits looks whether it is still wanted.
pub(super) const POLL_NS: u64 = 100 * MILLISECOND_NS;

/// Whoever runs the disks.
pub trait Owner {
    /// Returns once each disk that has a volume has obeyed or is gone. Dropping it calls that off.
    fn order_all(&self, order: Order) -> Step<'_, Result<()>>;

    /// Divides anew what the cache has for the disks.
    fn share_out(&self);

    fn check_memory(&self, layout: &Layout, extent: &Extent) -> Result<()>;
}

#[derive(Debug, thiserror::Error)]
#[error("the change was called off")]
pub struct CalledOff;

/// It holds the turn while it lives.
pub(super) struct Work<'a, S> {
    pub local: &'a Rc<Local<S>>,
    pub owner: &'a dyn Owner,
    is_called_off: &'a dyn Fn() -> bool,
}

impl<S> Drop for Work<'_, S> {
    fn drop(&mut self) {
        let mut changes = locked(&self.local.shared.cache_changes);
        (changes.is_under_way, changes.progress) = (false, None);
    }
}

impl<'a, S: Clone + 'static> Work<'a, S> {
    /// `None` while another change is under way.
    pub fn begin(
        local: &'a Rc<Local<S>>,
        owner: &'a dyn Owner,
        is_called_off: &'a dyn Fn() -> bool,
    ) -> Option<Self> {
        let was_under_way =
            std::mem::replace(&mut locked(&local.shared.cache_changes).is_under_way, true);
        (!was_under_way).then(|| Self { local, owner, is_called_off })
    }

    /// Each step begins with this, so that a change ends where it can be undone.
    pub fn check(&self) -> Result<()> {
        ensure!(!self.local.shared.disks.is_stopping(), Conflict::Stopping);
        ensure!(!(self.is_called_off)(), CalledOff);
        Ok(())
    }

    pub fn report(&self, task: Task, done_bytes: u64, total_bytes: u64) {
        let progress = Some(Progress { task, done_bytes, total_bytes });
        locked(&self.local.shared.cache_changes).progress = progress;
    }

    /// Has all disks obey. `tick` runs now and then meanwhile.
    pub async fn order(&self, order: Order, tick: impl Fn()) -> Result<()> {
        let unwanted = async {
            while self.check().is_ok() {
                tick();
                self.local.runtime.sleep(POLL_NS).await;
            }
        };
        match select(self.owner.order_all(order), pin!(unwanted)).await {
            Either::Left((obeyed, _)) => self.check().and(obeyed),
            Either::Right(_) => self.check().and(Err(CalledOff.into())),
        }
    }

    /// Has all disks follow a change that is done or undone, whoever waits for it.
    pub async fn refresh(&self, cache: &SharedCache) {
        self.local.follow_members(cache).await;
        refresh_disks(self.local, self.owner).await;
    }

    pub async fn await_attaches(&self) -> Result<()> {
        while self
            .local
            .shared
            .disks
            .all()
            .iter()
            .any(|it| matches!(it.1, DiskState::Attaching(..)))
        {
            self.check()?;
            self.local.runtime.sleep(POLL_NS).await;
        }
        Ok(())
    }

    pub fn mirror(&self, cache: &Arc<SharedCache>) -> Mirror {
        Mirror::new(&cache.roster, &self.local.access.reach)
    }

    /// Fails if a disk that is not served may have dirty data, which nobody would check or drain.
    pub fn check_absent_disks(&self) -> Result<()> {
        for (name, state) in self.local.shared.disks.all() {
            if let Some(bytes) = state.absence().and_then(|absence| absence.dirty_bytes) {
                bail!(
                    "{name} is not served, and the cache has {} of dirty data for it; attach it \
                     first, or lose that with: ringcache detach --discard-dirty {name}",
                    format_size(bytes)
                );
            }
        }
        Ok(())
    }
}

/// A disk that is stuck holds up no change with this. It follows once it can.
pub(super) async fn refresh_disks<S>(local: &Local<S>, owner: &dyn Owner) {
    let runtime = &local.runtime;
    runtime.until(runtime.now_ns() + 50 * POLL_NS, owner.order_all(Order::Refresh)).await;
}

/// For an error of the members that are current.
pub(super) fn failed(cache: &SharedCache) -> impl Fn(io::Error) -> anyhow::Error + Copy {
    |error| cache_fails(&cache.label().path, &error)
}
