//! Makes a cache that has been found ready for disks, and then the daemon's.

use std::io;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Error, Result, anyhow, ensure};

use super::Local;
use super::cache::{SharedCache, Unusable, cache_fails};
use super::evidence::needs_other_cache;
use super::files::{Surveyed, check_room};
use super::finding::{FoundCache, Plan, PlannedCache};
use super::identity::{Configured, Identity};
use super::markers::{CacheLabel, MembersNote};
use super::start::{Choices, check_new_cache};
use crate::device::Device;
use crate::engine::format::catalog::Catalog;
use crate::engine::format::layout::Format;
use crate::engine::format::levelling::Item;
use crate::engine::format::record::Record;
use crate::engine::format::superblock;
use crate::engine::members::mirror::Mirror;
use crate::engine::members::roster::{Member, NoteRoster, Role, Roster};

impl<S: Clone> Local<S> {
    /// Fails if a new cache would take the place of one that a disk still needs.
    pub async fn check_planned_cache(
        &self,
        planned: &PlannedCache,
        disks: &[Configured],
        choices: &Choices,
    ) -> Result<()> {
        if !planned.is_new() {
            return Ok(());
        }
        check_new_cache(&self.shared.folder, &self.runtime, &planned.records(), disks, choices)
            .await
    }

    /// Makes a cache the daemon's, at the start or later. Disks that are served take it up. One in
    /// an older format than `format` is migrated.
    pub async fn adopt_cache(
        &self,
        planned: PlannedCache,
        format: Format,
        disks: &[Configured],
    ) -> Result<()> {
        let (is_new, PlannedCache { layout, wanted, plan, .. }) = (planned.is_new(), planned);
        let found = match plan {
            Plan::Open(found) => *found,
            Plan::Format(path, found, records) => {
                self.forget_write_back_on(&records).await;
                let is_missing = found.is_none();
                let formatted = self.access.format(&path, found, layout, records).await;
                let excuse = |it: Error| {
                    if is_missing { Unusable(format!("{it:#}")).into() } else { it }
                };
                self.read_cache(&[&formatted.map_err(excuse)?]).await?
            }
        };
        let cache = Arc::new(self.prepare(found, format).await?);
        for path in wanted.paths.iter().filter(|path| is_new && cache.member_at(path).is_none()) {
            // The keeper of the cache tries again, and says why it fails.
            let _ = self.join_new_cache(&cache.roster, path).await;
        }
        self.follow_members(&cache).await;
        self.with_cache(&cache).take_stock(disks).await?;
        self.open_account(&cache).await;
        self.shared.set_cache(cache, wanted)
    }

    /// For a cache without dirty data, which cannot say so after a crash amid its format.
    async fn forget_write_back_on(&self, records: &[Record]) {
        for record in records.iter().filter(|it| !it.outdated && self.shared.folder.is_newest(it)) {
            let markers = self.markers(&record.name, &Identity::of(record)).await;
            if !needs_other_cache(&markers.notes, Some(record), None) {
                let _ = markers.remove_write_back().await;
            }
        }
    }

    /// Brings what is said about a cache's members up to date.
    pub(super) async fn follow_members(&self, cache: &SharedCache) {
        let members = cache.roster.current();
        let Some(path) = members.first().map(|member| member.path.clone()) else { return };
        let warnings = self.access.ask(&path, move |files, _| Ok(files.warnings(&members))).await;
        cache.describe(self.access.label(&path).await, warnings.unwrap_or_default());
    }

    async fn prepare(&self, mut found: FoundCache, format: Format) -> Result<SharedCache> {
        let first = found.roster.current().swap_remove(0);
        let path = first.path.display().to_string();
        let failed = |error: io::Error| cache_fails(&path, &error);
        ensure!(
            found.catalog.unreadable_records == 0,
            Unusable(format!(
                "{path} has a damaged record, and dirty data may belong to it; if no disk was in \
                 write-back mode, run: ringcache format --discard-dirty {path}"
            ))
        );
        if found.catalog.layout.format < format {
            self.migrate(&mut found, &first).await;
        }
        if found.distrust.is_some() && found.superblocks.len() == 1 {
            // The device that it is a copy of, and that one's partner, must not pass for it or its own.
            found.roster =
                Roster::new(&found.superblocks[0], vec![first.with_id(self.random_id())]);
        }
        let mirror = Mirror::new(&found.roster, &self.access.reach);
        self.level(&mirror, &mut found).await.map_err(failed)?;
        if let Some(why) = found.distrust {
            tracing::warn!(
                "{path} may lack writes, since {why}; it is used as an older copy, as asked"
            );
            self.disown_generations(&mut found).await.map_err(failed)?;
        }
        self.record_start(&mirror, &found).await.map_err(failed)?;
        let FoundCache { roster, mut catalog, .. } = found;
        catalog.record_damage(&self.access.retrying(&roster)).await.map_err(failed)?;
        Ok(SharedCache::new(roster, catalog, CacheLabel { path, ..CacheLabel::default() }))
    }

    async fn migrate(&self, found: &mut FoundCache, member: &Arc<Member>) {
        let path = member.path.display();
        match superblock::migrate(&self.access.reach.alone(member), &found.superblocks[0]).await {
            Ok(migrated) => {
                tracing::info!("{path} now has cache format 2, which version 0.1.0 does not open");
                found.roster = Roster::new(&migrated, vec![member.clone()]);
                (found.catalog.layout, found.superblocks) = (migrated.layout, vec![migrated]);
            }
            Err(error) => tracing::warn!(
                "{path} is written in the slower cache format 1 until the next start, as its superblock cannot be updated: {error}"
            ),
        }
    }

    /// Whatever the start concludes from the metadata must hold on each member alone.
    async fn level(&self, mirror: &Mirror, found: &mut FoundCache) -> io::Result<()> {
        let (catalog, mut has_changed) = (&mut found.catalog, false);
        if found.roster.current().len() < 2 {
            return Ok(());
        }
        let live = catalog.live_segments();
        for item in catalog.unsettled_items() {
            has_changed |= mirror.level(item, &live).await?.has_changed;
        }
        if has_changed {
            *catalog = Catalog::read(
                &self.access.retrying(&found.roster),
                catalog.layout,
                catalog.extent,
                self.access.scanned_segments,
            )
            .await?;
        }
        Ok(())
    }

    /// No note vouches for these records from here on, so each disk's dirty data needs a choice.
    async fn disown_generations(&self, found: &mut FoundCache) -> io::Result<()> {
        let (device, Catalog { layout, entries, .. }) =
            (self.access.retrying(&found.roster), &mut found.catalog);
        for entry in entries.iter_mut().filter(|entry| !entry.record.identity.is_empty()) {
            (entry.record.generation.id, entry.record.noted_id) =
                (self.random_id(), self.random_id());
            entry.record.write(&device, layout, entry.number).await?;
        }
        Ok(())
    }

    /// Leaves behind every member that is not here, and every copy of one.
    async fn record_start(&self, mirror: &Mirror, found: &FoundCache) -> io::Result<()> {
        let FoundCache { roster, superblocks, note, distrust, .. } = found;
        let (folder, files) = (self.shared.folder.clone(), self.access.files.clone());
        let cache_id = roster.layout.cache_id;
        let noted_ids: Vec<u64> = note.found().into_iter().flat_map(MembersNote::ids).collect();
        let is_absent = |id: &u64| roster.current().iter().all(|it| it.id != *id);
        let known = noted_ids.iter().copied().chain(superblocks[0].membership.members());
        let given_up: Vec<u64> = known.filter(|id| distrust.is_some() && is_absent(id)).collect();
        let note_roster: NoteRoster =
            Arc::new(move |members: &[Arc<Member>], epoch: Option<u64>| {
                let labelled = members.iter().map(|it| (it.id, files.label(&it.path))).collect();
                folder.note_members(cache_id, labelled, epoch, &given_up)
            });
        let (newest, oldest) = (superblocks[0].epoch, superblocks.iter().map(|it| it.epoch).min());
        roster.begin_recording(note_roster, noted_ids, oldest.unwrap_or(newest));
        let first = roster.current().swap_remove(0);
        let (device, own) = (self.access.reach.alone(&first), roster.superblock(&first));
        if superblocks[0].membership.members().count() > 1
            || distrust.is_some()
            || !roster.is_noted()
        {
            while roster.epoch() < newest + 2 {
                roster.touch();
                mirror.record().await?;
            }
        } else if superblock::bad_copies(&device, &own).await? > 0
            || superblock::lacks_third_copy(&device, &own).await
        {
            // One bad copy is written again, before the other can go bad too.
            roster.touch();
        }
        mirror.record().await
    }

    /// For a cache that has just been formatted, so that only its records are to be copied.
    async fn join_new_cache(&self, roster: &Arc<Roster>, path: &Path) -> Result<()> {
        let member = self.open_joinable(roster, path, true).await?.member.with_id(self.random_id());
        self.blank_member(roster, &member).await?;
        let (mirror, layout) = (Mirror::new(roster, &self.access.reach), roster.layout);
        let join = async {
            superblock::clear_metadata(&self.access.reach.alone(&member), &layout).await?;
            roster.add(&member);
            mirror.record().await?;
            for number in 0..layout.records {
                mirror.level(Item::Record(number), &Default::default()).await?;
            }
            promote(&mirror, &member).await
        };
        join.await.inspect_err(|_: &Error| _ = roster.remove(&member))
    }

    /// Opens a device that may be overwritten.
    pub(super) async fn open_joinable(
        &self,
        roster: &Roster,
        path: &Path,
        may_create: bool,
    ) -> Result<Surveyed> {
        let own = roster.superblock(&roster.current()[0]);
        let found = match self.access.open(path).await? {
            Some(found) => found,
            None => {
                ensure!(may_create, "{} is missing", path.display());
                self.access.ask(path, |files, path| files.check_place(path)).await?;
                self.access.create(path, own.extent.size_bytes).await?
            }
        };
        self.check_joinable(&found, Some(&own)).await.map(|()| found)
    }

    /// Gives a device room for the cache, and marks it as holding nothing.
    pub(super) async fn blank_member(&self, roster: &Roster, member: &Member) -> Result<()> {
        let superblock = roster.superblock(member);
        check_room(member, superblock.extent.size_bytes)?;
        if member.file.size_bytes() < superblock.extent.size_bytes {
            self.access.fit(member, Some(superblock.extent.size_bytes)).await?;
        }
        let announced =
            superblock::announce(&self.access.reach.alone(member), &superblock, false).await;
        announced.map_err(|error| anyhow!("{} fails: {error}", member.path.display()))
    }
}

/// Makes a member current that has all that the others have. After an error it is to be removed.
pub(super) async fn promote(mirror: &Mirror, member: &Member) -> Result<()> {
    let roster = mirror.roster();
    let failed =
        |error: io::Error| cache_fails(&roster.current()[0].path.display().to_string(), &error);
    mirror.flush().await.map_err(failed)?;
    roster.promote(member, Role::Current);
    mirror.record().await.map_err(failed)?;
    roster.check_member(member).map_err(Error::msg)?;
    ensure!(
        roster.is_noted(),
        "the state folder cannot be written; make it writable, or set --state-dir"
    );
    Ok(())
}
