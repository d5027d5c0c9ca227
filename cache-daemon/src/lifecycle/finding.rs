//! Finds the cache among the devices at its paths, and writes nothing.

use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;

use anyhow::{Result, anyhow, bail, ensure};
use futures_util::future::join_all;

use super::Local;
use super::cache::{CacheFails, Distrusted, NotMounted, WantedCache};
use super::files::{CacheAccess, Surveyed, check_room};
use super::format::{Consent, check_dirty_data, unknown_data};
use super::markers::{CacheLabel, MembersNote, Note};
use super::members::{Distrust, Verdict, is_superseded, judge};
use crate::device::Device;
use crate::device::retry::Retrying;
use crate::engine::format::catalog::Catalog;
use crate::engine::format::extent::Extent;
use crate::engine::format::layout::{Layout, MIN_LOG_SEGMENTS};
use crate::engine::format::record::Record;
use crate::engine::format::superblock::{Superblock, has_new_owner};
use crate::engine::members::mirror::Mirror;
use crate::engine::members::roster::{Member, Roster};
use crate::units::format_size;

/// The current members of a cache, and what is on them.
pub struct FoundCache {
    pub roster: Arc<Roster>,
    pub catalog: Catalog,
    pub distrust: Option<Distrust>,
    /// The newest first.
    pub(super) superblocks: Vec<Superblock>,
    pub(super) note: Note<MembersNote>,
}

pub(super) enum Plan {
    Open(Box<FoundCache>),
    /// With the records that the new cache is to have.
    Format(PathBuf, Option<Surveyed>, Vec<Record>),
}

/// A cache that has been looked at, and not written.
pub struct PlannedCache {
    pub layout: Layout,
    pub extent: Extent,
    pub(super) wanted: WantedCache,
    pub(super) plan: Plan,
}

impl PlannedCache {
    pub fn is_new(&self) -> bool {
        matches!(self.plan, Plan::Format(..))
    }

    pub fn records(&self) -> Vec<Record> {
        match &self.plan {
            Plan::Open(found) => found.records().cloned().collect(),
            Plan::Format(_, _, records) => records.clone(),
        }
    }
}

/// What a cache must be good for.
pub struct Needs<'a> {
    pub disks: usize,
    /// The operator has chosen to keep dirty data, even if it is doubtful.
    pub keeps_doubtful_data: bool,
    pub check_memory: &'a dyn Fn(&Layout, &Extent) -> Result<()>,
}

impl FoundCache {
    fn records(&self) -> impl Iterator<Item = &Record> {
        self.catalog.entries.iter().map(|entry| &entry.record)
    }

    fn path(&self) -> PathBuf {
        self.roster.current().first().map(|member| member.path.clone()).unwrap_or_default()
    }

    /// Whether it can take a size, or is to be formatted anew for that.
    fn can_take(&self, size_bytes: u64, needs: &Needs) -> bool {
        let Catalog { layout, extent, .. } = &self.catalog;
        let least_segments = needs.disks as u32 * MIN_LOG_SEGMENTS;
        extent.steps_to(layout, size_bytes).is_some_and(|steps| {
            steps.is_empty()
                || needs.disks <= layout.records as usize
                    && steps.iter().all(|step| step.segments() >= least_segments)
                    && (needs.check_memory)(layout, extent).is_ok()
        })
    }
}

impl CacheAccess {
    /// `devices` are all of one cache. One that has never had a second member gets `spare_id`.
    pub async fn read_cache(
        &self,
        devices: &[&Surveyed],
        note: Note<MembersNote>,
        spare_id: u64,
    ) -> Result<FoundCache> {
        let whole =
            devices.iter().map(|it| Ok((*it, it.survey.superblock(it.member.file.size_bytes())?)));
        let (whole, mut errors): (Vec<Result<_>>, Vec<Result<_>>) = whole.partition(Result::is_ok);
        if whole.is_empty() {
            errors.remove(0)?;
        }
        let (devices, superblocks): (Vec<&Surveyed>, Vec<Superblock>) =
            whole.into_iter().flatten().unzip();
        let Verdict { current, distrust } = judge(&superblocks, &note);
        let member = |&index: &usize| match superblocks[index].membership.id {
            0 => devices[index].member.with_id(spare_id),
            id => devices[index].member.with_id(id),
        };
        let mut members: Vec<Arc<Member>> = current.iter().map(member).collect();
        members.sort_by_key(|it| devices.iter().position(|found| found.member.path == it.path));
        let (newest, survey) = (superblocks[current[0]], &devices[current[0]].survey);
        let roster = Roster::new(&newest, members);
        let catalog = Catalog::read(
            &self.retrying(&roster),
            newest.layout,
            newest.extent,
            self.scanned_segments,
        )
        .await;
        let catalog = catalog.map_err(|error| survey.failure(error))?;
        let superblocks = current.iter().map(|&index| superblocks[index]).collect();
        Ok(FoundCache { roster, catalog, distrust, superblocks, note })
    }

    pub fn retrying(&self, roster: &Arc<Roster>) -> Retrying {
        Retrying::new(Rc::new(Mirror::new(roster, &self.reach)), &self.reach.runtime)
    }
}

impl<S: Clone> Local<S> {
    async fn read_members_note(&self, cache_id: u64) -> Note<MembersNote> {
        let folder = self.shared.folder.clone();
        self.runtime.off_thread(move || folder.members(cache_id)).await.unwrap_or(Note::Unreadable)
    }

    pub(super) async fn read_cache(&self, devices: &[&Surveyed]) -> Result<FoundCache> {
        let cache_id = devices[0].superblock().map_or(0, |it| it.layout.cache_id);
        let note = self.read_members_note(cache_id).await;
        self.access.read_cache(devices, note, self.random_id()).await
    }

    /// A device reports lost writes only once, so one whose flush fails comes with its label.
    async fn open_and_flush(&self, path: &Path) -> (Result<Option<Surveyed>>, Option<CacheLabel>) {
        let found = self.access.open(path).await;
        let Ok(Some(surveyed)) = &found else { return (found, None) };
        let Some(Superblock { layout, membership, .. }) = surveyed.superblock() else {
            return (found, None);
        };
        match self.access.reach.alone(&surveyed.member).flush().await {
            Ok(()) => (found, None),
            Err(error) => {
                let cache_id = (membership.id != 0).then_some(layout.cache_id);
                (
                    Err(surveyed.survey.failure(error)),
                    Some(CacheLabel { cache_id, ..self.access.files.label(path) }),
                )
            }
        }
    }

    /// Of two different caches, the one that the disks need most.
    async fn best_cache(&self, found: &[Result<Option<Surveyed>>]) -> Option<Result<FoundCache>> {
        let id_of = |it: &Surveyed| it.superblock().map(|it| it.layout.cache_id);
        let caches: Vec<&Surveyed> =
            found.iter().flatten().flatten().filter(|it| id_of(it).is_some()).collect();
        let mut read: Vec<Result<FoundCache>> = Vec::new();
        for devices in caches.chunk_by(|one, other| id_of(one) == id_of(other)) {
            read.push(self.read_cache(devices).await);
        }
        let need = |found: &FoundCache| {
            let any = |test: &dyn Fn(&Record) -> bool| {
                found.records().any(|it| !it.is_free() && test(it))
            };
            let is_newest = |record: &Record| self.shared.folder.is_newest(record);
            let is_needed = any(&|it| it.may_be_dirty && is_newest(it));
            (
                is_needed,
                any(&is_newest),
                any(&|it| it.may_be_dirty),
                found.distrust.is_none(),
                any(&|_| true),
            )
        };
        match read.len() {
            0 | 1 => read.pop(),
            _ => read.into_iter().rev().max_by_key(|it| it.as_ref().ok().map(need)),
        }
    }

    /// Fails unless a device may be overwritten to join the cache of which `own` is the superblock.
    pub(super) async fn check_joinable(
        &self,
        found: &Surveyed,
        own: Option<&Superblock>,
    ) -> Result<()> {
        let both = found.superblock().zip(own);
        let Some((other, own)) = both.filter(|it| it.0.layout.cache_id == it.1.layout.cache_id)
        else {
            return self.access.check_format(found, Consent::default()).await.map(drop);
        };
        if is_superseded(&other, own, self.read_members_note(own.layout.cache_id).await.found()) {
            let is_taken = has_new_owner(&self.access.reach.alone(&found.member), &other).await;
            ensure!(
                !is_taken.unwrap_or(false),
                unknown_data(&found.member.path.display().to_string())
            );
            return Ok(());
        }
        match self.access.check_format(found, Consent::default()).await {
            Err(error) if !error.is::<CacheFails>() => bail!(
                "{0} holds dirty data that this cache may lack, as the two have been used apart; \
                 if it is not needed, run: ringcache format --discard-dirty {0}",
                found.member.path.display()
            ),
            checked => checked.map(drop),
        }
    }

    /// Fails for a path beside the cache's that can only be a mistake. Any other trouble with it
    /// leaves the cache short of a member.
    async fn check_other_path(
        &self,
        path: &Path,
        found: &Result<Option<Surveyed>>,
        cache: Option<&FoundCache>,
        size_bytes: Option<u64>,
    ) -> Result<()> {
        let checked = match found {
            Err(error) if error.is::<CacheFails>() => return Ok(()),
            Err(error) => Err(anyhow!("{error:#}")),
            Ok(None) => self.access.ask(path, |files, path| files.check_place(path)).await,
            Ok(Some(found)) => {
                let joinable = self.check_joinable(found, cache.map(|it| &it.superblocks[0])).await;
                joinable
                    .and_then(|()| size_bytes.map_or(Ok(()), |it| check_room(&found.member, it)))
            }
        };
        let Err(error) = checked else { return Ok(()) };
        let place = self.access.label(path).await.place.path;
        let was_member = |it: &FoundCache| {
            it.superblocks[0].membership.members().count() > it.superblocks.len()
                || it.note.found().is_some_and(|note| note.places.contains(&place))
        };
        let is_excused =
            error.is::<CacheFails>() || error.is::<NotMounted>() || cache.is_some_and(was_member);
        if is_excused { Ok(()) } else { Err(anyhow!("{error:#}")) }
    }

    pub async fn find_cache(
        &self,
        wanted: &WantedCache,
        needs: &Needs<'_>,
    ) -> Result<PlannedCache> {
        let opened = join_all(wanted.paths.iter().map(|path| self.open_and_flush(path))).await;
        let (mut found, doomed): (Vec<_>, Vec<Option<CacheLabel>>) = opened.into_iter().unzip();
        let best = self.best_cache(&found).await;
        let trusted = best.iter().flatten().find(|it| it.distrust.is_none());
        for label in doomed.iter().flatten() {
            if trusted.is_none_or(|it| Some(it.catalog.layout.cache_id) != label.cache_id) {
                self.shared.folder.note_lost_writes_on(label);
            }
        }
        let cache = best.transpose()?;
        if let Some(FoundCache { distrust: Some(why), note, .. }) = &cache
            && !needs.keeps_doubtful_data
        {
            let path = cache.as_ref().map(FoundCache::path).unwrap_or_default();
            bail!(Distrusted::new(&path, *why, note.found()));
        }
        let own = cache.as_ref().map_or(wanted.paths[0].clone(), FoundCache::path);
        let own_index = wanted.paths.iter().position(|path| *path == own).unwrap_or(0);
        let own_found = std::mem::replace(&mut found[own_index], Ok(None))?;
        let members = cache.iter().flat_map(|it| it.roster.current());
        let member_paths: Vec<PathBuf> =
            members.map(|it| it.path.clone()).chain([own.clone()]).collect();
        let others = wanted.paths.iter().zip(&found).filter(|it| !member_paths.contains(it.0));
        for (path, found) in others {
            self.check_other_path(path, found, cache.as_ref(), wanted.size_bytes).await?;
        }
        let records = match (cache, &own_found) {
            (Some(cache), _) if wanted.size_bytes.is_none_or(|it| cache.can_take(it, needs)) => {
                return self.plan_opening(cache, wanted, needs);
            }
            (Some(cache), _) => {
                let (device, shown) =
                    (self.access.retrying(&cache.roster), own.display().to_string());
                let records =
                    check_dirty_data(&device, &cache.catalog, &shown, Consent::default()).await?;
                if cache.distrust.is_none() { records } else { Vec::new() }
            }
            (None, Some(found)) => self.access.check_format(found, Consent::default()).await?,
            (None, None) => self
                .access
                .ask(&own, |files, path| files.check_place(path))
                .await
                .map(|()| Vec::new())?,
        };
        let all = found.iter().flatten().flatten().chain(&own_found);
        let smallest = all.map(|it| it.member.file.size_bytes()).filter(|&bytes| bytes > 0).min();
        let layout =
            self.access.plan_layout(&own, own_found.as_ref(), wanted.size_bytes.or(smallest))?;
        if needs.disks > layout.records as usize {
            let (size, most) = (format_size(layout.size_bytes), layout.records);
            bail!("a cache of {size} has room for {most} disks; use a larger one");
        }
        let (extent, plan) = (Extent::as_formatted(&layout), Plan::Format(own, own_found, records));
        (needs.check_memory)(&layout, &extent)?;
        Ok(PlannedCache { layout, extent, wanted: wanted.clone(), plan })
    }

    fn plan_opening(
        &self,
        cache: FoundCache,
        wanted: &WantedCache,
        needs: &Needs,
    ) -> Result<PlannedCache> {
        let Catalog { layout, extent: present, .. } = cache.catalog;
        let steps = wanted.size_bytes.and_then(|size_bytes| present.steps_to(&layout, size_bytes));
        let extent = steps.and_then(|steps| steps.last().copied()).unwrap_or(present);
        cache
            .roster
            .current()
            .iter()
            .try_for_each(|member| check_room(member, extent.size_bytes))?;
        (needs.check_memory)(&layout, &extent)?;
        Ok(PlannedCache {
            layout,
            extent,
            wanted: wanted.clone(),
            plan: Plan::Open(Box::new(cache)),
        })
    }
}
