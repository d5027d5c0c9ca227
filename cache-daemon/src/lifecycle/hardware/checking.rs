//! Checks the members of a cache against each other, and decides which of them are worth keeping.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Result, anyhow, bail, ensure};

use super::work::{CalledOff, Work, failed};
use crate::device::Device;
use crate::engine::flash::scrubber::Scope;
use crate::engine::format::levelling::Item;
use crate::engine::members::roster::{Member, Role, Roster};
use crate::lifecycle::cache::{SharedCache, Task};
use crate::lifecycle::orders::Order;

/// Each pass reads back the repairs of the one before.
const PASSES: [Scope; 4] = [Scope::Dirty, Scope::All, Scope::All, Scope::All];

/// The ids of members that do not keep what is written to them.
type Forgetful = BTreeSet<u64>;

pub(super) fn bad_blocks(cache: &SharedCache) -> u64 {
    cache.roster.members().iter().map(|it| it.0.bad_blocks.load(Relaxed)).sum()
}

/// A current member stays unless another is known to have all dirty data, since each may have what
/// the other lacks.
fn dismiss(roster: &Roster, forgetful: &Forgetful, is_all_checked: bool) {
    let has_sound_member =
        is_all_checked && roster.current().iter().any(|it| !forgetful.contains(&it.id));
    for (member, role) in roster.members() {
        if forgetful.contains(&member.id) && (role != Role::Current || has_sound_member) {
            roster.fail(&member, &io::Error::other("it does not keep what is written to it"));
        }
    }
}

impl<S: Clone + 'static> Work<'_, S> {
    /// Whether the members that are current can still be read and written.
    pub async fn works(&self, cache: &Arc<SharedCache>) -> bool {
        cache.roster.touch();
        self.mirror(cache).record().await.is_ok()
    }

    /// Fails unless they also have all dirty data, and a start would know that.
    pub async fn check_intact(&self, cache: &Arc<SharedCache>) -> Result<()> {
        self.check_absent_disks()?;
        cache.roster.note_problem().map_or(Ok(()), |problem| Err(anyhow!(problem)))?;
        ensure!(self.works(cache).await && cache.roster.is_noted(), "the cache fails");
        self.order(Order::Verify, || {}).await
    }

    /// Repairs each member from the others: the metadata and the dirty data, and all else if they
    /// have had more bad blocks than `known_bad_blocks`. If any is `leaving`, it fails unless one
    /// that stays has all dirty data.
    pub async fn check_members(
        &self,
        cache: &Arc<SharedCache>,
        known_bad_blocks: u64,
        leaving: &[Arc<Member>],
    ) -> Result<()> {
        let (roster, mirror) = (&cache.roster, self.mirror(cache));
        mirror.probe().await.map_err(failed(cache))?;
        let mut forgetful = self.check_metadata(cache).await?;
        let scrubbed = self.check_data(cache, known_bad_blocks, &mut forgetful).await?;
        let all_checked = scrubbed.and_then(|()| self.check_absent_disks());
        dismiss(roster, &forgetful, all_checked.is_ok());
        mirror.flush().await.map_err(failed(cache))?;
        let stays = |id: u64| !forgetful.contains(&id) && leaving.iter().all(|it| it.id != id);
        if let Some(needed) = leaving.iter().find(|it| roster.role_of(it).is_some())
            && !roster.members().iter().any(|it| stays(it.0.id))
        {
            bail!(
                "{} stays, since no other member works without faults; see ringcache status",
                needed.path.display()
            );
        }
        if leaving.is_empty() { Ok(()) } else { all_checked }
    }

    async fn check_metadata(&self, cache: &Arc<SharedCache>) -> Result<Forgetful> {
        let (mirror, layout, extent) = (self.mirror(cache), &cache.layout, cache.roster.extent());
        let items =
            (0..layout.records).map(Item::Record).chain(extent.numbers(layout).map(Item::Summary));
        let (none, mut forgetful) = (BTreeSet::new(), Forgetful::new());
        for (nth, item) in (0u64..).zip(items) {
            self.check()?;
            let done_bytes = nth.saturating_sub(layout.records.into()) * layout.segment_bytes();
            self.report(Task::Check, done_bytes, extent.data_bytes(layout));
            let mended = mirror.giving_way(mirror.level(item, &none)).await;
            forgetful.extend(mended.map_err(failed(cache))?.forgetful.iter().map(|it| it.id));
        }
        Ok(forgetful)
    }

    /// The inner error is that of a disk which could not check its own.
    async fn check_data(
        &self,
        cache: &SharedCache,
        known_bad_blocks: u64,
        forgetful: &mut Forgetful,
    ) -> Result<Result<()>> {
        let (mut worsened, mut scrubbed) = (Forgetful::new(), Ok(()));
        for scope in PASSES {
            let members = cache.roster.members();
            let before: Vec<u64> = members.iter().map(|it| it.0.bad_blocks.load(Relaxed)).collect();
            match self.order(Order::Scrub(scope), || {}).await {
                Err(error) if error.is::<CalledOff>() => return Err(error),
                obeyed => scrubbed = self.check().map(|()| scrubbed.and(obeyed))?,
            }
            let counts = members.iter().map(|it| &it.0).zip(before);
            worsened = counts
                .filter(|it| it.0.bad_blocks.load(Relaxed) > it.1)
                .map(|it| it.0.id)
                .collect();
            if worsened.is_empty() && (scope == Scope::All || bad_blocks(cache) <= known_bad_blocks)
            {
                break;
            }
        }
        forgetful.extend(worsened);
        Ok(scrubbed)
    }
}
