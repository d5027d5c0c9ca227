//! Keeps the cache as it is wanted: takes up one that was missing, brings back a member, gives it
//! its configured size, and checks the members against each other.

use std::ops::Range;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;

use anyhow::Result;
use futures_util::future::join3;

use super::checking::bad_blocks;
use super::joining::Joining;
use super::work::{CalledOff, Owner, Work, refresh_disks};
use crate::lifecycle::Local;
use crate::lifecycle::cache::SharedCache;
use crate::lifecycle::files::CacheFiles;
use crate::runtime::back_off::BackOff;
use crate::runtime::locked;
use crate::units::{BLOCK_BYTES, SECOND_NS};

const ROUND_NS: u64 = SECOND_NS;
/// Between looks at the members' superblocks, which find a member that fails while it is idle.
const PROBE_NS: u64 = 5 * SECOND_NS;
/// Between tries of a cache or a member that is missing.
const MISSING_NS: Range<u64> = SECOND_NS..8 * SECOND_NS;
/// Between tries of what costs much: a copy, a change of size, a check after repairs.
const COSTLY_NS: Range<u64> = 2 * SECOND_NS..600 * SECOND_NS;
const CHECK_NS: u64 = 24 * 3600 * SECOND_NS;

/// When something is tried next.
struct Schedule {
    next_ns: u64,
    pauses: BackOff,
    longest_ns: u64,
}

impl Schedule {
    fn new(pauses_ns: Range<u64>) -> Self {
        Self { next_ns: 0, longest_ns: pauses_ns.end, pauses: BackOff::new(pauses_ns) }
    }

    /// Pauses grow for what comes again soon after each try.
    fn tried(&mut self, began_ns: u64, now_ns: u64) {
        if began_ns > self.next_ns + self.longest_ns {
            self.pauses.reset();
        }
        self.next_ns = now_ns + self.pauses.next_ns();
    }
}

struct Keeper {
    looking: Schedule,
    copying: Schedule,
    resizing: Schedule,
    checking: Schedule,
    next_probe_ns: u64,
    /// When the members were last checked, and how many bad blocks they had had then.
    checked: Option<(u64, u64)>,
}

impl<S: Clone + 'static> Local<S> {
    /// Runs until the daemon stops. `on_settled` hears when what a start has left to do is done.
    pub async fn keep_cache(self: &Rc<Self>, owner: &dyn Owner, on_settled: impl FnOnce()) {
        let is_running = || !self.shared.disks.is_stopping();
        let tell_disks = async {
            let state =
                || (self.shared.cache().map(|it| it.roster.version()), self.shared.is_degraded());
            let mut told = (None, false);
            while is_running() {
                if std::mem::replace(&mut told, state()) != told {
                    if let Some(cache) = self.shared.cache() {
                        self.follow_members(&cache).await;
                    }
                    refresh_disks(self, owner).await;
                }
                self.runtime.sleep(ROUND_NS).await;
            }
        };
        let tend = async {
            let [copying, resizing, checking] = [COSTLY_NS; 3].map(Schedule::new);
            let looking = Schedule::new(MISSING_NS);
            let mut keeper =
                Keeper { looking, copying, resizing, checking, next_probe_ns: 0, checked: None };
            let (mut on_settled, has_command) =
                (Some(on_settled), || locked(&self.shared.cache_changes).has_command);
            while is_running() {
                if let Some(work) =
                    Work::begin(self, owner, &has_command).filter(|it| it.check().is_ok())
                {
                    keeper.mend(&work).await;
                    on_settled.take().into_iter().for_each(|note| note());
                    keeper.check(&work).await;
                }
                self.runtime.sleep(ROUND_NS).await;
            }
        };
        let count_wear = async {
            while is_running() {
                self.note_account(false).await;
                self.runtime.sleep(ROUND_NS).await;
            }
        };
        join3(tell_disks, tend, count_wear).await;
    }
}

impl Keeper {
    async fn mend<S: Clone + 'static>(&mut self, work: &Work<'_, S>) {
        let (shared, runtime) = (&work.local.shared, &work.local.runtime);
        let (wanted, began_ns) = (shared.wanted_cache(), runtime.now_ns());
        let Some(cache) = shared.cache() else {
            if shared.missing_cache().is_some() && began_ns >= self.looking.next_ns {
                // The start has just looked.
                if self.looking.next_ns > 0 && work.are_settled(&wanted.paths).await {
                    match work.adopt(&wanted).await {
                        Ok(()) => tracing::info!("the cache is there now"),
                        Err(error) if work.check().is_ok() => {
                            shared.miss_cache(format!("{error:#}"))
                        }
                        Err(_) => {}
                    }
                }
                self.looking.tried(0, runtime.now_ns());
            }
            return;
        };
        let has_size =
            |it: &u64| it / BLOCK_BYTES == cache.roster.extent().size_bytes / BLOCK_BYTES;
        if let Some(size_bytes) =
            wanted.size_bytes.filter(|it| !has_size(it) && began_ns >= self.resizing.next_ns)
        {
            let resized = work.resize(&cache, size_bytes).await;
            if let Some(error) = resized.err().filter(|_| work.check().is_ok()) {
                tracing::error!("the cache keeps its size for now: {error:#}");
            }
            self.resizing.tried(began_ns, runtime.now_ns());
        }
        for path in wanted.paths.iter().filter(|path| cache.member_at(path).is_none()) {
            if began_ns < self.looking.next_ns.max(self.copying.next_ns) || work.check().is_err() {
                continue;
            }
            let state = || (cache.roster.version(), cache.roster.epoch());
            let before = state();
            let joined = work
                .bring_back(&cache, path, wanted.size_bytes.is_none(), self.looking.next_ns > 0)
                .await;
            if let Some(error) = joined.err().filter(|_| work.check().is_ok())
                && cache.roster.note_failure(path, format!("{error:#}"))
            {
                tracing::error!("the cache lacks a member: {error:#}");
            }
            self.looking.tried(began_ns, runtime.now_ns());
            if state() != before {
                self.copying.tried(began_ns, runtime.now_ns());
                work.refresh(&cache).await;
            }
        }
    }

    async fn check<S: Clone + 'static>(&mut self, work: &Work<'_, S>) {
        let (shared, runtime) = (&work.local.shared, &work.local.runtime);
        let Some(cache) = shared.cache() else { return };
        let (roster, began_ns) = (&cache.roster, runtime.now_ns());
        if began_ns >= self.next_probe_ns && (roster.current().len() > 1 || !roster.is_noted()) {
            if !roster.is_noted() {
                roster.touch();
            }
            work.drop_deleted_members(&cache).await;
            let _ = work.mirror(&cache).probe().await;
            self.next_probe_ns = runtime.now_ns() + PROBE_NS;
        }
        let known_bad_blocks = self.checked.map_or(0, |it| it.1).min(bad_blocks(&cache));
        let is_due = self.checked.is_none_or(|(time_ns, _)| began_ns > time_ns + CHECK_NS)
            || bad_blocks(&cache) > known_bad_blocks;
        self.checked.iter_mut().for_each(|it| it.1 = known_bad_blocks);
        if is_due && roster.current().len() > 1 && began_ns >= self.checking.next_ns {
            match work.check_members(&cache, known_bad_blocks, &[]).await {
                Ok(()) => self.checked = Some((runtime.now_ns(), bad_blocks(&cache))),
                Err(error) if error.is::<CalledOff>() => return,
                Err(error) => tracing::debug!("the members are not checked: {error:#}"),
            }
            if let count @ 1.. = bad_blocks(&cache).saturating_sub(known_bad_blocks) {
                tracing::warn!(
                    "{count} bad blocks of the cache have been repaired from its other member; see ringcache status"
                );
            }
            self.checking.tried(began_ns, runtime.now_ns());
        }
    }
}

impl<S: Clone + 'static> Work<'_, S> {
    async fn are_settled(&self, paths: &[impl AsRef<Path>]) -> bool {
        for path in paths {
            let is_settled =
                self.local.access.ask(path.as_ref(), |files, path| Ok(files.is_settled(path)));
            if !is_settled.await.unwrap_or(true) {
                return false;
            }
        }
        true
    }

    /// A file that has been a member is not made anew, since its filesystem may be what is missing.
    async fn bring_back(
        &self,
        cache: &Arc<SharedCache>,
        path: &Path,
        may_shrink: bool,
        is_late: bool,
    ) -> Result<()> {
        if is_late && !self.are_settled(&[path]).await {
            return Ok(());
        }
        let (folder, cache_id) = (self.local.shared.folder.clone(), cache.layout.cache_id);
        let is_new = move |files: &dyn CacheFiles, path: &Path| {
            let place = files.label(path).place.path;
            Ok(folder.members(cache_id).found().is_none_or(|note| !note.places.contains(&place)))
        };
        let may_create = self.local.access.ask(path, is_new).await?;
        self.join(cache, Joining { path, leaving: None, may_create, may_shrink }).await
    }

    async fn drop_deleted_members(&self, cache: &SharedCache) {
        for member in cache.roster.current() {
            let file = member.file.clone();
            if let Ok(true) =
                self.local.access.ask(&member.path, move |_, _| Ok(file.is_deleted())).await
            {
                cache.roster.fail(&member, &std::io::Error::other("it has been deleted"));
            }
        }
    }
}
