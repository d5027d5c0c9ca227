//! Adds a member to a cache that is in use, and lets one go.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Error, Result, anyhow, ensure};

use super::checking::bad_blocks;
use super::resizing::check_migrated;
use super::work::{Work, failed};
use crate::engine::format::levelling::Item;
use crate::engine::format::superblock;
use crate::engine::members::mirror::Mirror;
use crate::engine::members::roster::{Member, Role};
use crate::lifecycle::cache::{SharedCache, Task};
use crate::lifecycle::format::Consent;
use crate::lifecycle::opening::promote;
use crate::units::{MIB, format_size};

/// A client's write waits for one such piece of a copy at most.
const PIECE_BYTES: u64 = MIB;

pub(super) struct Joining<'a> {
    pub path: &'a Path,
    /// The member that it is to replace.
    pub leaving: Option<&'a Arc<Member>>,
    pub may_create: bool,
    /// For a device that is smaller than the cache.
    pub may_shrink: bool,
}

impl<S: Clone + 'static> Work<'_, S> {
    pub async fn join(&self, cache: &Arc<SharedCache>, joining: Joining<'_>) -> Result<()> {
        let (Joining { path, leaving, may_create, may_shrink }, roster) = (joining, &cache.roster);
        check_migrated(cache)?;
        leaving.map_or(Ok(()), |_| self.check_absent_disks())?;
        let found = self.local.open_joinable(roster, path, may_create).await?;
        // A member that has fallen behind may still be the best copy that is left.
        if found.superblock().is_some()
            && let Err(doubt) = self.check_intact(cache).await
        {
            self.check()?;
            ensure!(
                self.local.access.check_format(&found, Consent::default()).await.is_ok(),
                "{0} is left alone, since its older dirty data may be needed ({doubt:#}); if not, \
                 run: ringcache format --discard-dirty {0}",
                path.display()
            );
        }
        let member = found.member.with_id(self.local.random_id());
        drop(found);
        let room_bytes = member.file.size_bytes();
        if may_shrink && !member.file.is_file() && room_bytes < roster.extent().size_bytes {
            tracing::warn!(
                "{} has only {}, so the cache shrinks",
                path.display(),
                format_size(room_bytes)
            );
            self.resize(cache, room_bytes).await?;
        }
        self.local.blank_member(roster, &member).await?;
        ensure!(roster.add(&member), "the cache has too many members; remove one");
        tracing::info!("copying the cache to {}", path.display());
        let mirror = self.mirror(cache);
        let join = async {
            mirror.record().await.map_err(failed(cache))?;
            self.copy(cache, &mirror, &member, leaving).await?;
            roster.promote(&member, Role::Copied);
            let leaving: Vec<Arc<Member>> = leaving.into_iter().cloned().collect();
            let checked = self.check_members(cache, bad_blocks(cache), &leaving).await;
            roster.check_member(&member).map_err(Error::msg).and(checked)?;
            promote(&mirror, &member).await
        };
        let joined = join.await;
        match &joined {
            Ok(()) => tracing::info!("{} is a member of the cache", path.display()),
            Err(_) => {
                roster.remove(&member);
                let _ = mirror.record().await;
            }
        }
        joined
    }

    async fn copy(
        &self,
        cache: &SharedCache,
        mirror: &Mirror,
        member: &Member,
        leaving: Option<&Arc<Member>>,
    ) -> Result<()> {
        let (SharedCache { layout, roster, pool, .. }, none) = (cache, BTreeSet::new());
        let (extent, segment_bytes) = (roster.extent(), layout.segment_bytes());
        for number in 0..layout.records {
            mirror.level(Item::Record(number), &none).await.map_err(failed(cache))?;
        }
        for (nth, number) in (0..).zip(extent.numbers(layout)) {
            self.report(Task::Resync, nth * segment_bytes, extent.data_bytes(layout));
            let end = layout.segment_offset(number) + segment_bytes;
            for start in (end - segment_bytes..end).step_by(PIECE_BYTES as usize) {
                self.check()?;
                roster.check_member(member).map_err(Error::msg)?;
                let copy = mirror.copy_data(
                    start..end.min(start + PIECE_BYTES),
                    pool,
                    leaving.map(Arc::as_ref),
                );
                mirror.giving_way(copy).await.map_err(failed(cache))?;
            }
            mirror
                .giving_way(mirror.level(Item::Summary(number), &none))
                .await
                .map_err(failed(cache))?;
        }
        Ok(())
    }

    /// The others must have been checked.
    pub async fn release(&self, cache: &Arc<SharedCache>, member: &Arc<Member>) -> Result<()> {
        let (roster, path) = (&cache.roster, member.path.display());
        let was_member = roster.remove(member);
        if !was_member && roster.role_of(member).is_some() {
            return Err(anyhow!(
                "{path} is the only member that works, so it stays; see ringcache status"
            ));
        }
        self.mirror(cache).record().await.map_err(failed(cache))?;
        // One that has dropped out during the check may have what the others lack.
        if was_member {
            // The note has it as stale, whether or not this is written.
            let device = self.local.access.reach.alone(member);
            let _ =
                superblock::announce(&device, &roster.superblock(member).released(), false).await;
        }
        tracing::info!("{path} has left the cache");
        Ok(())
    }
}
