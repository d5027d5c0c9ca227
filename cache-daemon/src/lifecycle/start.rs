//! What a start does beside attaching each disk. All that can refuse it comes before any write.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use anyhow::{Result, bail};
use futures_util::future::join_all;

use super::cache::{cache_fails, dirty_bytes, rank};
use super::decision::{DirtyChoice, Doubt, Refusal};
use super::evidence::{Lineage, needs_other_cache};
use super::export::NameUnconfirmed;
use super::identity::{Candidate, Configured, Identity, check_not_a_cache, follow_kernel_names};
use super::markers::{Markers, Standing, StateFolder};
use super::state::{Absence, Conflict, Event};
use super::{Lifecycle, Local};
use crate::engine::format::catalog::CatalogEntry;
use crate::engine::format::record::Record;
use crate::runtime::executor::Runtime;
use crate::units::format_size;

pub type Choices = BTreeMap<String, DirtyChoice>;

/// Refuses what can only be a mix-up of paths. `records` are the cache's.
pub fn check_disks(records: &[Record], disks: &[Configured]) -> Result<()> {
    for (index, Configured { name, identity, cache_at, .. }) in disks.iter().enumerate() {
        let Some(identity) = identity else { continue };
        check_not_a_cache(cache_at.as_ref(), records.iter().any(|it| identity.may_own(it)))?;
        let is_same = |other: &&Configured| {
            other.identity.as_ref().is_some_and(|it| it.text == identity.text)
        };
        if let Some(other) = disks[..index].iter().find(is_same) {
            bail!(Conflict::SameIdentity(name.clone(), other.name.clone(), identity.text.clone()));
        }
    }
    Ok(())
}

/// Fails if a new cache, with these records, would take the place of one that a disk still needs.
pub(super) async fn check_new_cache(
    folder: &StateFolder,
    runtime: &Rc<Runtime>,
    records: &[Record],
    disks: &[Configured],
    choices: &Choices,
) -> Result<()> {
    for Configured { name, identity, .. } in disks {
        let Some(identity) = identity else { continue };
        let notes = Markers::read(folder, runtime, name, identity).await.notes;
        let own =
            records.iter().filter(|it| identity.may_own(it)).max_by_key(|it| rank(it, &notes));
        if (needs_other_cache(&notes, own, None) || notes.alias_write_back.is_some())
            && choices.get(name) != Some(&DirtyChoice::Discard)
        {
            return Err(Refusal::needs_other_cache(name, &notes, None, None).into());
        }
    }
    Ok(())
}

/// Does for a start without its cache what `follow_kernel_names` does, by the notes. A name gets
/// `None` if its disk is not there, and the kernel may have given its path to another.
pub fn recall_kernel_names(folder: &StateFolder, disks: &[Configured]) -> Vec<Option<usize>> {
    let had_name = |name: &str, disk: &Configured| folder.had_name(name, disk.identity.as_ref()?);
    let mut records: Vec<Record> = Vec::new();
    for name in disks.iter().filter(|it| it.has_kernel_name).map(|it| &it.name) {
        let holders = disks.iter().filter(|disk| had_name(name, disk) == Some(true));
        records.extend(holders.flat_map(|disk| &disk.identity).map(|identity| Record {
            log_id: 1,
            name: name.clone(),
            identity: identity.text.clone(),
            ..Record::default()
        }));
    }
    let paths = follow_kernel_names(&records, disks).into_iter().zip(disks);
    let is_sure = |path: usize, disk: &Configured| {
        !disk.has_kernel_name || had_name(&disk.name, &disks[path]) != Some(false)
    };
    paths.map(|(path, disk)| is_sure(path, disk).then_some(path)).collect()
}

/// The identities of all disks but one.
pub fn others(disks: &[Configured], index: usize) -> Vec<Identity> {
    let others = disks.iter().enumerate().filter(|(other, _)| *other != index);
    others.filter_map(|(_, disk)| disk.identity.clone()).collect()
}

pub fn missing_problem(name: &str) -> String {
    format!(
        "{name}: the disk is missing; it is served once it is back at its path in the \
         configuration, or after: ringcache attach {name}=PATH"
    )
}

/// The configured disk of which `test` holds.
fn find(disks: &[Configured], test: impl Fn(Candidate) -> bool) -> Option<&Configured> {
    let passes = |(index, disk): &(usize, &Configured)| {
        let (name, others) = (&disk.name, &others(disks, *index));
        disk.identity.as_ref().is_some_and(|identity| test(Candidate { name, identity, others }))
    };
    disks.iter().enumerate().find(passes).map(|(_, disk)| disk)
}

impl<S: Clone> Local<S> {
    /// Frees what absent disks do not need, and enters every other record in the table of disks.
    pub(super) async fn take_stock(&self, disks: &[Configured]) -> Result<()> {
        let Some((cache, device)) = self.cache() else { return Ok(()) };
        let failed = |error: std::io::Error| cache_fails(&cache.label().path, &error);
        let known = cache.absent();
        let mut entries: Vec<(CatalogEntry, Markers, bool)> = Vec::new();
        for entry in known.iter().cloned() {
            let owner = find(disks, |disk| disk.owns(&entry.record));
            let identity = owner.and_then(|disk| disk.identity.clone());
            let markers = self
                .markers(&entry.record.name, &identity.unwrap_or(Identity::of(&entry.record)))
                .await;
            let is_obsolete = markers.log_standing(entry.record.log_id).await == Standing::Obsolete
                || Lineage::of(&entry.record, &markers.notes)
                    == Lineage::Newest(Standing::Obsolete);
            entries.push((entry, markers, is_obsolete));
        }
        // A disk's best record comes first.
        entries.sort_by_key(|(entry, markers, is_obsolete)| {
            (*is_obsolete, std::cmp::Reverse(rank(&entry.record, &markers.notes)))
        });
        let mut kept: Vec<(CatalogEntry, Option<&Configured>, Option<u64>)> = Vec::new();
        let mut seen: BTreeSet<String> = BTreeSet::new();
        for (entry, markers, is_obsolete) in entries {
            let record = &entry.record;
            let is_best = seen.insert(record.identity.clone());
            let is_new = |disk: Candidate| !known.iter().any(|it| disk.owns(&it.record));
            let owner = find(disks, |disk| is_best && disk.owns(record));
            let taker =
                owner.or_else(|| find(disks, |disk| disk.would_replace(record) && is_new(disk)));
            // A copy of the disk must not be offered dirty data that the disk itself has moved past.
            let is_wanted = owner.is_some() || taker.is_some() && !is_obsolete;
            let is_missing =
                |disk: &Configured| disk.name == record.name && disk.identity.is_none();
            // A disk that is here will be asked about at its attach, or when that has failed.
            let dirty = match (is_wanted, is_obsolete) {
                (true, _) => record.may_be_dirty.then_some(0),
                (false, true) => None,
                (false, false) => dirty_bytes(&*device, cache.layout, &entry)
                    .await
                    .map_err(failed)?
                    .map(|it| it.0),
            };
            if !is_wanted && dirty.is_none() {
                // It can stay known, so that it can be missed.
                let stays = taker.is_some() || is_best && disks.iter().any(is_missing);
                let log_id = if stays { self.random_id() } else { 0 };
                let Some(mut entry) = cache.take_number(entry.number) else { continue };
                let emptied =
                    cache.empty(&*device, &mut entry, Record { log_id, ..record.freed() });
                let emptied = emptied.await;
                cache.put_back(entry);
                emptied.map_err(failed)?;
                markers.forget_log(record.log_id).await;
                if is_best
                    && !needs_other_cache(&markers.notes, Some(record), Some(cache.layout.cache_id))
                {
                    let _ = markers.remove_write_back().await;
                }
                if is_obsolete {
                    tracing::warn!("{}: dropping a log: {}", record.name, Doubt::Obsolete);
                }
                if !stays {
                    continue;
                }
            }
            kept.push((entry, taker, dirty));
        }
        // A disk that is missing keeps its name.
        kept.sort_by_key(|(_, taker, _)| taker.is_some());
        for (entry, taker, dirty_bytes) in kept {
            self.enter_absent(&entry, taker, disks, dirty_bytes);
        }
        Ok(())
    }

    fn enter_absent(
        &self,
        entry: &CatalogEntry,
        taker: Option<&Configured>,
        disks: &[Configured],
        dirty_bytes: Option<u64>,
    ) {
        let CatalogEntry { record, number: record_number, .. } = entry;
        let name = taker.map_or(&record.name, |disk| &disk.name);
        let is_taken =
            taker.is_none() && disks.iter().any(|it| it.name == *name && it.identity.is_some());
        let own = taker.and_then(|disk| disk.identity.clone()).filter(|it| it.may_own(record));
        let absence = |name: &str| Absence {
            is_hung: false,
            problem: missing_problem(name),
            identity: Some(own.clone().unwrap_or(Identity::of(record))),
            record_number: Some(*record_number),
            dirty_bytes,
        };
        // The cache may have come after the disks.
        if self.shared.disks.identities().iter().any(|held| held.may_own(record)) {
            return;
        }
        let is_unknown = |it: &Absence| it.record_number.is_none() && (own.is_some() || !is_taken);
        if self.shared.disks.get(name).is_some_and(|state| state.absence().is_some_and(is_unknown))
            && self.shared.disks.transition(name, Event::Recall(absence(name))).is_ok()
        {
            return;
        }
        let would_block = is_taken && find(disks, |disk| disk.would_replace(record)).is_some();
        if is_taken && !would_block || !self.shared.disks.miss(name, absence(name)) {
            let name = format!("{name}.{record_number}");
            self.shared.disks.miss(&name, absence(&name));
        }
    }

    /// Brings what the table says about absent disks up to date, and logs them. `unserved` are the
    /// names of block devices that an earlier daemon has left and this one has not taken over.
    pub async fn report_absent(&self, unserved: &[String]) {
        let local = self.fork();
        for name in unserved {
            let problem = format!(
                "{name}: nobody serves /dev/ringcache/{name}, so its requests wait; attach its disk, \
                 or fail them with: ringcache detach --disconnect {name}"
            );
            self.shared.disks.miss(name, Absence { problem, ..Absence::default() });
        }
        for (name, state) in self.shared.disks.all() {
            let Some(absence) = state.absence() else { continue };
            let mut kept = absence.dirty_bytes;
            if let (Some((cache, device)), Some(0)) = (local.cache(), kept)
                && let Some(entry) =
                    cache.absent().iter().find(|it| Some(it.number) == absence.record_number)
                && let Ok(found) = dirty_bytes(&*device, cache.layout, entry).await
            {
                kept = found.map(|it| it.0);
                let _ = self.shared.disks.transition(&name, Event::Count(kept));
            }
            let kept = kept.map(|bytes| format!(" ({} of dirty data is kept)", format_size(bytes)));
            tracing::error!("{}{}", absence.problem, kept.unwrap_or_default());
        }
    }
}

impl<S: Clone> Lifecycle<S> {
    /// Calls `attach` with the index of each disk that is there, all at once. One disk's trouble does
    /// not keep the others from starting, but the start fails if that leaves it nothing to do.
    pub async fn attach_all<F: Future<Output = Result<()>>>(
        &self,
        disks: &[Configured],
        attach: impl Fn(usize) -> F,
    ) -> Result<()> {
        let present = (0..disks.len()).filter(|&it| disks[it].identity.is_some());
        // Until they are attached, known disks hold their segments against new ones.
        let (known, new): (Vec<usize>, Vec<usize>) =
            present.partition(|&index| self.disks.get(&disks[index].name).is_some());
        let (mut problems, mut has_work): (Vec<String>, bool) = Default::default();
        for indices in [known, new] {
            let results = join_all(indices.iter().map(|&index| attach(index))).await;
            for (index, result) in indices.into_iter().zip(results) {
                let Err(error) = result else {
                    has_work = true;
                    continue;
                };
                // Only a running daemon can release such a device.
                has_work |= matches!(error.downcast_ref(), Some(Refusal::DeviceInUse { .. }));
                has_work |= error.is::<NameUnconfirmed>();
                let Configured { name, identity, .. } = &disks[index];
                self.disks.refuse(name, &error, identity.clone());
                problems.push(format!("{error:#}"));
            }
        }
        if !has_work && !problems.is_empty() {
            let problems: Vec<String> = self.missing_cache().into_iter().chain(problems).collect();
            bail!("{}", problems.join("\n"));
        }
        Ok(())
    }
}
