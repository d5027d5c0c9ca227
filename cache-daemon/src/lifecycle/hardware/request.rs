//! What the operator asks of the cache, as steps of which each leaves it whole.

use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use serde::{Deserialize, Deserializer, Serialize};

use super::checking::bad_blocks;
use super::joining::Joining;
use super::work::{CalledOff, Owner, POLL_NS, Work};
use crate::engine::members::roster::Member;
use crate::lifecycle::Local;
use crate::lifecycle::cache::{CacheFails, SharedCache, WantedCache};
use crate::lifecycle::files::CacheFiles;
use crate::lifecycle::orders::Order;
use crate::runtime::locked;

/// The outer `None` leaves a member as it is, and the inner one removes it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct CacheRequest {
    #[serde(skip_serializing_if = "Option::is_none", deserialize_with = "given")]
    pub cache: Option<Option<PathBuf>>,
    #[serde(skip_serializing_if = "Option::is_none", deserialize_with = "given")]
    pub mirror: Option<Option<PathBuf>>,
    pub size_bytes: Option<u64>,
}

/// Tells `null` from a field that is left out.
fn given<'a, D: Deserializer<'a>>(field: D) -> Result<Option<Option<PathBuf>>, D::Error> {
    Option::deserialize(field).map(Some)
}

/// While it lives, the keeper gives way.
struct Command<'a, S>(&'a Local<S>);

impl<S> Drop for Command<'_, S> {
    fn drop(&mut self) {
        locked(&self.0.shared.cache_changes).has_command = false;
    }
}

impl<S: Clone + 'static> Local<S> {
    /// Returns once the change is done. Where `is_called_off` ends it, its last step is undone.
    pub async fn change_cache(
        self: &Rc<Self>,
        owner: &dyn Owner,
        request: CacheRequest,
        is_called_off: &dyn Fn() -> bool,
    ) -> Result<()> {
        let has_other =
            std::mem::replace(&mut locked(&self.shared.cache_changes).has_command, true);
        ensure!(!has_other, "the cache is being changed already; wait for that, or interrupt it");
        let _command = Command(self);
        let work = loop {
            match Work::begin(self, owner, is_called_off) {
                Some(work) => break work,
                None if is_called_off() => bail!(CalledOff),
                None => self.runtime.sleep(POLL_NS / 10).await,
            }
        };
        work.check()?;
        let changed = work.obey(request).await;
        if let Some(cache) = self.shared.cache() {
            work.refresh(&cache).await;
        }
        changed
    }
}

impl<S: Clone + 'static> Work<'_, S> {
    /// The member that a path leads to, if any.
    async fn member_behind(&self, path: &Path) -> Option<Arc<Member>> {
        let members = self.local.shared.cache()?.roster.current();
        let find = move |_: &dyn CacheFiles, path: &Path| {
            Ok(members.into_iter().find(|it| it.file.is_at(path)))
        };
        self.local.access.ask(path, find).await.ok().flatten()
    }

    async fn obey(&self, mut request: CacheRequest) -> Result<()> {
        let (shared, before) = (&self.local.shared, self.local.shared.wanted_cache());
        if request.cache == Some(None) {
            return self.remove().await;
        }
        // Each named path, with whether it is a member already.
        let mut named: Vec<(PathBuf, bool)> = Vec::new();
        for path in [&mut request.cache, &mut request.mirror].into_iter().flatten().flatten() {
            let member = self.member_behind(path).await;
            member.iter().for_each(|member| path.clone_from(&member.path));
            named.push((path.clone(), member.is_some()));
        }
        let kept = |index: usize| before.paths.get(index).cloned();
        let [first, second] =
            [request.cache.clone().unwrap_or(kept(0)), request.mirror.clone().unwrap_or(kept(1))];
        ensure!(first.is_some(), "the daemon has no cache; give --cache PATH too");
        if let Some(path) = first.as_ref().filter(|_| first == second) {
            bail!(
                "{} would be both members; give each its own device, or --cache-mirror off",
                path.display()
            );
        }
        let paths: Vec<PathBuf> = first.into_iter().chain(second).collect();
        let mut wanted =
            WantedCache { paths, size_bytes: request.size_bytes.or(before.size_bytes) };
        let Some(cache) = shared.cache() else { return self.add(&wanted).await };
        // Without its mirror, the cache stays on whichever member works.
        if named.is_empty()
            && request.mirror.is_some()
            && cache.member_at(&wanted.paths[0]).is_none()
        {
            wanted.paths =
                cache.roster.current().iter().take(1).map(|it| it.path.clone()).collect();
        }
        let changed = self.rearrange(&cache, &wanted, &named, &request).await;
        let is_replaced = request.cache.is_some()
            && cache.roster.current().iter().all(|it| !wanted.paths.contains(&it.path));
        match changed {
            Err(error) if error.is::<CacheFails>() && is_replaced && !self.works(&cache).await => {
                tracing::warn!("{error:#}; it cannot be copied, so the new cache starts empty");
                wanted.size_bytes =
                    wanted.size_bytes.or(self.size_for_new_file(&cache, &wanted.paths[0]).await);
                drop(cache);
                self.remove().await?;
                self.add(&wanted).await
            }
            changed => changed,
        }
    }

    async fn size_for_new_file(&self, cache: &SharedCache, path: &Path) -> Option<u64> {
        let is_missing = self.local.access.open(path).await.is_ok_and(|found| found.is_none());
        is_missing.then(|| cache.roster.extent().size_bytes)
    }

    async fn add(&self, wanted: &WantedCache) -> Result<()> {
        self.adopt(wanted).await?;
        let Some(cache) = self.local.shared.cache() else { return Ok(()) };
        // An attach that has begun goes without the cache.
        let taken = self.await_attaches().await.and(self.order(Order::TakeCache, || {}).await);
        let named: Vec<(PathBuf, bool)> = wanted
            .paths
            .iter()
            .filter(|it| cache.member_at(it).is_none())
            .map(|it| (it.clone(), false))
            .collect();
        let request = CacheRequest { size_bytes: wanted.size_bytes, ..CacheRequest::default() };
        self.rearrange(&cache, wanted, &named, &request).await.and(taken)
    }

    /// Shrinks, then changes the members, and then grows, so that each has room throughout.
    async fn rearrange(
        &self,
        cache: &Arc<SharedCache>,
        wanted: &WantedCache,
        named: &[(PathBuf, bool)],
        request: &CacheRequest,
    ) -> Result<()> {
        let (shared, roster) = (&self.local.shared, &cache.roster);
        let resize = async |size_bytes: u64| {
            self.resize(cache, size_bytes).await?;
            shared.change_wanted_cache(|it| it.size_bytes = wanted.size_bytes.map(|_| size_bytes));
            anyhow::Ok(())
        };
        if let Some(size_bytes) = request.size_bytes.filter(|&it| it < roster.extent().size_bytes) {
            resize(size_bytes).await?;
        }
        // One whose path now leads to another file is replaced by that.
        let is_unwanted = |it: &Arc<Member>| {
            !wanted.paths.contains(&it.path) || named.contains(&(it.path.clone(), false))
        };
        let mut unwanted: Vec<Arc<Member>> =
            roster.current().into_iter().filter(is_unwanted).collect();
        for (path, _) in named.iter().filter(|it| !it.1) {
            let place = wanted.paths.iter().position(|it| it == path).unwrap_or(0);
            let old_path = shared.wanted_cache().paths.get(place).cloned();
            let leaving = unwanted.iter().position(|it| Some(&it.path) == old_path.as_ref());
            let leaving = leaving.map(|index| unwanted.remove(index));
            let may_shrink = request.size_bytes.is_none();
            self.join(
                cache,
                Joining { path, leaving: leaving.as_ref(), may_create: true, may_shrink },
            )
            .await?;
            if let Some(member) = &leaving {
                self.release(cache, member).await?;
            }
            shared.change_wanted_cache(|it| {
                it.paths.splice(
                    place.min(it.paths.len())..it.paths.len().min(place + 1),
                    [path.clone()],
                );
                it.size_bytes = it.size_bytes.map(|_| roster.extent().size_bytes);
            });
        }
        if !unwanted.is_empty() || named.iter().any(|it| it.1) && roster.current().len() > 1 {
            self.check_members(cache, bad_blocks(cache), &unwanted).await?;
        }
        for member in unwanted {
            self.release(cache, &member).await?;
        }
        shared.change_wanted_cache(|it| it.paths.clone_from(&wanted.paths));
        // As at a start, a cache without a size of its own takes all of a new device.
        let is_moved =
            request.cache.is_some() && named.iter().any(|it| !it.1) && !shared.is_degraded();
        let room_bytes = roster.current().iter().map(|member| member.file.size_bytes()).min();
        let all_bytes = room_bytes.filter(|&bytes| {
            let steps = roster.extent().steps_to(&cache.layout, bytes);
            let last = steps.and_then(|steps| steps.last().copied());
            is_moved
                && wanted.size_bytes.is_none()
                && last.is_some_and(|it| self.owner.check_memory(&cache.layout, &it).is_ok())
        });
        match request.size_bytes.or(all_bytes) {
            Some(size_bytes) => resize(size_bytes).await,
            None => Ok(()),
        }
    }
}
