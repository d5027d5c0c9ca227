//! Every note that is kept outside the cache, in the state folder.
//!
//! One rule holds for errors: a note that cannot be read is doubt, and a step that needs a note
//! does not happen unless the note was written.

use std::cell::Cell;
use std::io;
use std::rc::Rc;
use std::sync::Arc;

use anyhow::{Result, anyhow};
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;
use twox_hash::XxHash3_64;

use super::export::Offer;
use super::identity::Identity;
use super::rest::Rest;
use crate::device::Stamp;
use crate::engine::format::record::{Generation, Record};
use crate::policy::endurance::Account;
use crate::runtime::executor::Runtime;

const LAST_USE: &str = "served-by";
/// The package's scripts look for this one.
const WRITE_BACK: &str = "write-back";
const LOST_WRITES: &str = "flush-failed";
const UNFLUSHED: &str = "unflushed";
const EPOCH: &str = "tenure";
const HISTORY: &str = "history";
const IDLE_STAMP: &str = "idle";
/// That note is overwritten in place, and so has one length.
const IDLE_STAMP_BYTES: usize = 512;
/// This one is the daemon's own.
const CLUSTER: &str = "cluster";
/// These two are named after a cache.
const MEMBERS: &str = "members";
const ENDURANCE: &str = "endurance";
/// Of each kind that a note on members remembers.
const MAX_REMEMBERED: usize = 16;
/// Version 0.1.0 named these after a log.
const LOG_NOTES: [(&str, Standing); 2] =
    [("obsolete", Standing::Obsolete), ("outdated", Standing::Outdated)];

/// Small named files. Each call may block.
pub trait MarkerStore: std::fmt::Display + Send + Sync {
    fn read(&self, name: &str) -> io::Result<Option<Vec<u8>>>;

    /// Puts a file on stable storage, whole or not at all.
    fn write(&self, name: &str, contents: &[u8]) -> io::Result<()>;

    /// Changes a file in place and quickly. The change need only outlive the process.
    fn overwrite(&self, name: &str, contents: &[u8]) -> io::Result<()>;

    /// Succeeds if there is no such file.
    fn remove(&self, name: &str) -> io::Result<()>;

    fn names(&self) -> io::Result<Vec<String>>;
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Note<T> {
    #[default]
    Missing,
    Unreadable,
    Found(T),
}

impl<T> Note<T> {
    pub fn found(&self) -> Option<&T> {
        if let Self::Found(value) = self { Some(value) } else { None }
    }

    pub fn exists(&self) -> bool {
        !matches!(self, Self::Missing)
    }
}

/// What has become of a generation's log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Standing {
    #[default]
    Current,
    /// The disk has been in use without the log.
    Outdated,
    /// Somebody else has written to the disk, which its earlier clients do not know.
    Changed,
    /// The disk needs none of the log's dirty data.
    Obsolete,
}

/// The latest use of a disk on this host.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LastUse {
    pub generation: Generation,
    pub standing: Standing,
    /// The boot in which it is served, until a stop has flushed it.
    pub open_in_boot: Option<u64>,
    /// These three are from that stop.
    pub stamp: Option<Stamp>,
    #[serde(default)]
    pub size_bytes: Option<u64>,
    /// Only for a disk whose clients can outlive a reboot, or are guests.
    #[serde(default)]
    pub fingerprint: Option<u64>,
    /// Of the cache that it last had.
    #[serde(default)]
    pub cache_place: Option<CachePlace>,
    /// A hash of its name, until it is detached.
    #[serde(default)]
    pub name: Option<u64>,
}

/// Hashes of a cache's path, and of the mount point under it if it is a file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct CachePlace {
    pub path: u64,
    pub mount_point: u64,
}

/// In place of a last use, version 0.1.0 wrote the id of the cache, or 0 for none.
fn parse_cache_id(bytes: &[u8]) -> Option<u64> {
    let digits = str::from_utf8(bytes).ok()?.strip_suffix('\n').filter(|it| it.len() == 16);
    u64::from_str_radix(digits?, 16).ok()
}

impl LastUse {
    fn parse(bytes: &[u8], boot: u64) -> Option<Self> {
        serde_json::from_slice(bytes).ok().or_else(|| {
            let id = parse_cache_id(bytes)?;
            let standing = if id == 0 { Standing::Outdated } else { Standing::Current };
            let generation = Generation { number: 0, id };
            Some(Self { generation, standing, open_in_boot: Some(boot), ..Self::default() })
        })
    }
}

/// The cache that may hold a disk's dirty data.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct CacheLabel {
    pub path: String,
    pub device: Option<String>,
    pub cache_id: Option<u64>,
    #[serde(skip)]
    pub place: CachePlace,
}

#[derive(Serialize, Deserialize)]
struct WriteBack {
    #[serde(flatten)]
    cache: CacheLabel,
    /// The disk's name and former identity, which stay when it moves to another port or device.
    #[serde(default)]
    alias: Option<String>,
}

/// What the state folder says about a cache that has had more than one member.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct MembersNote {
    /// The ids and paths of those that have every write.
    pub members: Vec<(u64, String)>,
    /// None of them has an older superblock.
    pub epoch: u64,
    /// The latest members that the cache has left behind.
    pub left: Vec<u64>,
    /// The latest that may be newer than the cache, which the operator has chosen over them.
    pub given_up: Vec<u64>,
    /// Hashes of the latest paths at which it has had members.
    pub places: Vec<u64>,
}

impl MembersNote {
    pub fn has(&self, id: u64) -> bool {
        self.ids().any(|member| member == id)
    }

    pub fn ids(&self) -> impl Iterator<Item = u64> {
        self.members.iter().map(|member| member.0)
    }

    fn set_members(&mut self, members: Vec<(u64, CacheLabel)>, given_up: &[u64]) {
        let remember = |latest: &mut Vec<u64>, value: u64| {
            latest.retain(|&it| it != value);
            latest.insert(0, value);
            latest.truncate(MAX_REMEMBERED);
        };
        given_up.iter().for_each(|&id| remember(&mut self.given_up, id));
        for (id, _) in std::mem::take(&mut self.members) {
            if !self.given_up.contains(&id) && members.iter().all(|it| it.0 != id) {
                remember(&mut self.left, id);
            }
        }
        for (id, CacheLabel { path, place, .. }) in members {
            self.members.push((id, path));
            self.left.retain(|&it| it != id);
            self.given_up.retain(|&it| it != id);
            remember(&mut self.places, place.path);
        }
    }
}

/// What the state folder says about a disk.
#[derive(Clone, Debug, Default)]
pub struct Notes {
    pub last_use: Note<LastUse>,
    /// Exists from before the disk can get dirty data until it is complete.
    pub write_back: Note<CacheLabel>,
    /// That note of a disk which may be this one before a move, and may be its twin.
    pub alias_write_back: Option<CacheLabel>,
    /// Why flushes must fail from the start, if they must.
    pub lost_writes: Option<&'static str>,
    /// Changes whenever guests and clients on other hosts must not carry on.
    pub epoch: Note<Vec<u8>>,
    /// How a disk without a cache looked while it was served, with no write under way or unflushed.
    pub idle_stamp: Option<Rest>,
}

/// A store, in one life of the kernel.
#[derive(Clone)]
pub struct StateFolder {
    pub store: Arc<dyn MarkerStore>,
    /// As the kernel spells it.
    pub boot_id: Vec<u8>,
}

pub(super) fn hash_of(text: &str) -> u64 {
    XxHash3_64::oneshot(text.as_bytes())
}

fn file_name(key: u64, kind: &str) -> String {
    format!("{key:016x}.{kind}")
}

impl StateFolder {
    pub(super) fn boot(&self) -> u64 {
        XxHash3_64::oneshot(&self.boot_id)
    }

    fn note<T>(&self, key: u64, kind: &str, parse: impl Fn(&[u8]) -> Option<T>) -> Note<T> {
        match self.store.read(&file_name(key, kind)) {
            Ok(None) => Note::Missing,
            Ok(Some(bytes)) => parse(&bytes).map_or(Note::Unreadable, Note::Found),
            Err(_) => Note::Unreadable,
        }
    }

    /// A reboot ends these notes. No flush has succeeded since, so it costs what a power cut may.
    fn may_be_of_this_boot(&self, key: u64, kind: &str) -> bool {
        let is_boot_id = |bytes: &[u8]| {
            let is_plain = |byte: &u8| byte.is_ascii_hexdigit() || b"- \n".contains(byte);
            bytes.len() == self.boot_id.len() && bytes.iter().all(is_plain)
        };
        let note = self.note(key, kind, |it| is_boot_id(it).then(|| it == self.boot_id));
        matches!(note, Note::Found(true) | Note::Unreadable)
    }

    fn notes(&self, key: u64) -> Notes {
        let causes = [
            (LOST_WRITES, "a flush failed before this start"),
            (UNFLUSHED, "the daemon was killed with writes that its server had not flushed"),
        ];
        let lost_writes = causes.into_iter().find(|(kind, _)| self.may_be_of_this_boot(key, kind));
        Notes {
            last_use: self.note(key, LAST_USE, |bytes| LastUse::parse(bytes, self.boot())),
            write_back: self.note(key, WRITE_BACK, |bytes| serde_json::from_slice(bytes).ok()),
            alias_write_back: None,
            lost_writes: lost_writes.map(|(_, cause)| cause),
            epoch: self.note(key, EPOCH, |bytes| Some(bytes.to_vec())),
            idle_stamp: self
                .note(key, IDLE_STAMP, |it| serde_json::from_slice(it).ok())
                .found()
                .copied(),
        }
    }

    /// What version 0.1.0 has filed under a former identity, if it stands for the disk's `own` notes.
    fn inherited_notes(&self, former_key: u64, own: &Notes) -> Option<Notes> {
        let mut former = self.notes(former_key);
        // One disk's former identity can be the present one of another.
        let is_of_another = former.last_use.found().is_some_and(|it| it.generation.number > 0);
        // That version may have been run again since this one. A refusal rewrites its note as JSON.
        let names_cache = former.last_use.found().is_some_and(|it| it.generation.id != 0);
        let is_newer = self.note(former_key, LAST_USE, parse_cache_id).found().is_some()
            || names_cache && former.write_back.exists();
        if former.is_blank() || is_of_another || own.last_use.exists() && !is_newer {
            return None;
        }
        if !former.write_back.exists() {
            former.write_back = own.write_back.clone();
        }
        Some(former)
    }

    /// Blocks, so that no reply can overtake the note.
    fn note_lost_writes(&self, key: u64) {
        if let Err(error) = self.store.write(&file_name(key, LOST_WRITES), &self.boot_id) {
            tracing::error!(
                "cannot note lost writes in {}: {error}; unmount the disk before a restart",
                self.store
            );
        }
    }

    fn keys_with(&self, kind: &str) -> Vec<u64> {
        let names = self.store.names().unwrap_or_default();
        let keys = names.iter().filter_map(|it| it.strip_suffix(kind)?.strip_suffix('.'));
        keys.flat_map(|key| u64::from_str_radix(key, 16)).collect()
    }

    fn last_use(&self, key: u64) -> Option<LastUse> {
        self.note(key, LAST_USE, |bytes| LastUse::parse(bytes, 0)).found().copied()
    }

    /// Whether the disk was last served under this name, if any disk was.
    pub fn had_name(&self, name: &str, identity: &Identity) -> Option<bool> {
        let has_name =
            |&key: &u64| self.last_use(key).is_some_and(|it| it.name == Some(hash_of(name)));
        let keys: Vec<u64> = self.keys_with(LAST_USE).into_iter().filter(has_name).collect();
        (!keys.is_empty()).then(|| keys.contains(&hash_of(&identity.text)))
    }

    pub fn may_lack_dirty_data(&self, identity: &Identity) -> bool {
        let name = file_name(hash_of(&identity.text), WRITE_BACK);
        // A folder that cannot be read says nothing about the host's other disks.
        self.store.names().is_ok_and(|names| names.contains(&name))
    }

    /// Whether the record has the generation that its disk was last served with.
    pub(super) fn is_newest(&self, record: &Record) -> bool {
        let noted = self.last_use(hash_of(&record.identity));
        noted.is_some_and(|last| last.generation.id == record.generation.id)
    }

    /// What the daemon last knew of its cluster.
    pub fn cluster(&self) -> Option<Vec<u8>> {
        self.store.read(&file_name(0, CLUSTER)).ok()?
    }

    pub fn note_cluster(&self, contents: &[u8]) -> io::Result<()> {
        self.store.write(&file_name(0, CLUSTER), contents)
    }

    pub(super) fn members(&self, cache_id: u64) -> Note<MembersNote> {
        self.note(cache_id, MEMBERS, |bytes| serde_json::from_slice(bytes).ok())
    }

    pub(super) fn endurance(&self, cache_id: u64) -> Note<Account> {
        self.note(cache_id, ENDURANCE, |bytes| serde_json::from_slice(bytes).ok())
    }

    pub(super) fn note_endurance(&self, cache_id: u64, account: &Account) -> io::Result<()> {
        self.store.write(&file_name(cache_id, ENDURANCE), &serde_json::to_vec(account)?)
    }

    /// Without an epoch, the note keeps its own.
    pub(super) fn note_members(
        &self,
        cache_id: u64,
        members: Vec<(u64, CacheLabel)>,
        epoch: Option<u64>,
        given_up: &[u64],
    ) -> io::Result<()> {
        let mut note = self.members(cache_id).found().cloned().unwrap_or_default();
        note.set_members(members, given_up);
        note.epoch = epoch.unwrap_or(note.epoch);
        self.store.write(&file_name(cache_id, MEMBERS), &serde_json::to_vec(&note)?)
    }

    /// Where each disk's last cache was. Version 0.1.0 did not note that, and gives `None`.
    pub fn cache_places(&self) -> Vec<Option<CachePlace>> {
        let uses = self.keys_with(LAST_USE).into_iter().filter_map(|key| self.last_use(key));
        uses.filter(|last| last.generation.id != 0).map(|last| last.cache_place).collect()
    }

    /// The notes on dirty data of other disks with this alias.
    fn with_alias(&self, own_key: u64, alias: &str) -> Vec<(u64, CacheLabel)> {
        let read = |key: u64| match self.note(key, WRITE_BACK, |it| serde_json::from_slice(it).ok())
        {
            Note::Found(WriteBack { cache, alias: Some(it) }) if it == alias => Some((key, cache)),
            _ => None,
        };
        self.keys_with(WRITE_BACK)
            .into_iter()
            .filter(|&key| key != own_key)
            .filter_map(read)
            .collect()
    }

    /// For a failed flush of a cache, which may have cost what a killed daemon had written to it.
    pub(super) fn note_lost_writes_on(&self, cache: &CacheLabel) {
        for key in self.keys_with(WRITE_BACK) {
            let notes = self.notes(key);
            let is_elsewhere = notes.write_back.found().is_some_and(|label| {
                label.path != cache.path
                    && (label.device.is_none() || label.device != cache.device)
                    && (label.cache_id.is_none() || label.cache_id != cache.cache_id)
            });
            if !is_elsewhere && notes.may_have_unflushed_writes(self.boot()) {
                self.note_lost_writes(key);
            }
        }
    }
}

impl Notes {
    pub(super) fn may_have_unflushed_writes(&self, boot: u64) -> bool {
        match &self.last_use {
            Note::Found(last) => last.open_in_boot == Some(boot),
            _ => true,
        }
    }

    fn is_blank(&self) -> bool {
        !(self.last_use.exists() || self.write_back.exists() || self.epoch.exists())
            && self.lost_writes.is_none()
    }
}

/// One disk's notes.
pub(super) struct Markers {
    folder: StateFolder,
    runtime: Rc<Runtime>,
    key: u64,
    alias: String,
    /// Set while the notes are still filed under the disk's former identity.
    former_key: Cell<Option<u64>>,
    /// As they were read.
    pub notes: Notes,
    /// As it is meant to be. The lock keeps its writes in order.
    last_use: Mutex<Option<LastUse>>,
}

impl Markers {
    pub async fn read(
        folder: &StateFolder,
        runtime: &Rc<Runtime>,
        name: &str,
        identity: &Identity,
    ) -> Self {
        let (key, former_key) = (hash_of(&identity.text), identity.former.as_deref().map(hash_of));
        let alias = format!("{name}={}", identity.former.as_ref().unwrap_or(&identity.text));
        let (reader, wanted) = (folder.clone(), alias.clone());
        let read = runtime.off_thread(move || {
            let own = reader.notes(key);
            let former = former_key.and_then(|key| reader.inherited_notes(key, &own));
            let (notes, former_key) = former.map_or((own, None), |it| (it, former_key));
            let alias_write_back = reader.with_alias(key, &wanted).pop().map(|(_, cache)| cache);
            (Notes { alias_write_back, ..notes }, former_key)
        });
        let doubt = || Notes {
            last_use: Note::Unreadable,
            write_back: Note::Unreadable,
            ..Notes::default()
        };
        let (notes, former_key) = read.await.unwrap_or_else(|_| (doubt(), None));
        let last_use = Mutex::new(notes.last_use.found().copied());
        let (folder, runtime) = (folder.clone(), runtime.clone());
        Self { folder, runtime, key, alias, former_key: Cell::new(former_key), notes, last_use }
    }

    /// Changes take the same notes that `read` would find.
    fn file(&self, kind: &str) -> String {
        file_name(self.former_key.get().unwrap_or(self.key), kind)
    }

    async fn change(
        &self,
        work: impl FnOnce(&dyn MarkerStore) -> io::Result<()> + Send + 'static,
    ) -> Result<()> {
        let store = self.folder.store.clone();
        self.runtime.off_thread(move || work(&*store)).await.flatten().map_err(|error| {
            let folder = &self.folder.store;
            anyhow!("cannot write to {folder}: {error}; make it writable, or set --state-dir")
        })
    }

    async fn write(&self, kind: &str, contents: Vec<u8>) -> Result<()> {
        let name = self.file(kind);
        self.change(move |store| store.write(&name, &contents)).await
    }

    async fn remove(&self, names: Vec<String>) -> Result<()> {
        self.change(move |store| names.iter().try_for_each(|name| store.remove(name))).await
    }

    /// Files the notes under the disk's present identity. The former ones count until their
    /// last use is removed.
    pub async fn migrate(&self) -> Result<()> {
        let (Some(former), key) = (self.former_key.get(), self.key) else { return Ok(()) };
        let kinds = [WRITE_BACK, LOST_WRITES, UNFLUSHED, EPOCH, LAST_USE];
        self.change(move |store| {
            kinds.iter().try_for_each(|kind| match store.read(&file_name(former, kind))? {
                Some(contents) => store.write(&file_name(key, kind), &contents),
                None if *kind == WRITE_BACK => Ok(()),
                None => store.remove(&file_name(key, kind)),
            })
        })
        .await?;
        self.former_key.set(None);
        self.remove(kinds.iter().rev().map(|kind| file_name(former, kind)).collect()).await
    }

    pub async fn last_use(&self) -> Option<LastUse> {
        *self.last_use.lock().await
    }

    /// If there was no readable note, the new one vouches for no log.
    pub async fn update_last_use(&self, edit: impl FnOnce(&mut LastUse)) -> Result<()> {
        let mut noted = self.last_use.lock().await;
        let last =
            noted.get_or_insert(LastUse { standing: Standing::Outdated, ..LastUse::default() });
        edit(last);
        if last.generation.number > 0 {
            // Under a former identity, this would be taken for the note of another disk.
            self.migrate().await?;
        }
        self.write(LAST_USE, serde_json::to_vec(last)?).await
    }

    pub async fn add_write_back(&self, cache: &CacheLabel) -> Result<()> {
        // The note on dirty data means the generation beside it, whose write may have failed.
        self.update_last_use(|_| {}).await?;
        let note = WriteBack { cache: cache.clone(), alias: Some(self.alias.clone()) };
        self.write(WRITE_BACK, serde_json::to_vec(&note)?).await
    }

    /// The operator has chosen for this disk. Those with its alias still lack their dirty data, and
    /// may be this very disk, which is about to change.
    pub async fn disown_aliases(&self) -> Result<()> {
        let (folder, key, alias) = (self.folder.clone(), self.key, self.alias.clone());
        self.change(move |store| {
            folder.with_alias(key, &alias).into_iter().try_for_each(|(key, cache)| {
                if let Note::Found(last) = folder.notes(key).last_use
                    && last.standing != Standing::Obsolete
                {
                    let changed = LastUse { standing: Standing::Changed, ..last };
                    store.write(&file_name(key, LAST_USE), &serde_json::to_vec(&changed)?)?;
                }
                store.write(
                    &file_name(key, WRITE_BACK),
                    &serde_json::to_vec(&WriteBack { cache, alias: None })?,
                )
            })
        })
        .await
    }

    pub async fn remove_write_back(&self) -> Result<()> {
        self.remove(vec![self.file(WRITE_BACK)]).await
    }

    pub async fn write_epoch(&self, id: u64) -> Result<Vec<u8>> {
        let epoch = format!("{id:016x}\n").into_bytes();
        self.write(EPOCH, epoch.clone()).await.map(|()| epoch)
    }

    /// Adds the size that the disk has now to its epoch, unless that has one.
    pub async fn add_size_to_epoch(&self, offer: &mut Offer) {
        if let Some(longer) = offer.epoch_with_size()
            && self.write(EPOCH, longer.clone()).await.is_ok()
        {
            offer.epoch = longer;
        }
    }

    pub fn note_lost_writes(&self) {
        self.folder.note_lost_writes(self.former_key.get().unwrap_or(self.key));
    }

    pub async fn forget_lost_writes(&self) -> Result<()> {
        self.remove(vec![self.file(UNFLUSHED), self.file(LOST_WRITES)]).await
    }

    /// For a disk that can lose writes while this host runs on. The result is to hear whether it
    /// has unflushed ones.
    pub async fn track_unflushed(&self) -> Result<Box<dyn Fn(bool)>> {
        let (folder, name) = (self.folder.clone(), self.file(UNFLUSHED));
        let blank: Vec<u8> = vec![b' '; folder.boot_id.len()];
        self.write(UNFLUSHED, blank.clone()).await?;
        Ok(Box::new(move |has_unflushed| {
            let contents = if has_unflushed { &folder.boot_id } else { &blank };
            if let Err(error) = folder.store.overwrite(&name, contents) {
                tracing::debug!("cannot note unflushed writes: {error}");
            }
        }))
    }

    /// The result changes the note at once, for as long as the kernel lives.
    pub async fn track_idle_stamp(&self) -> Result<Box<dyn Fn(Option<Rest>)>> {
        let (store, name) = (self.folder.store.clone(), self.file(IDLE_STAMP));
        self.write(IDLE_STAMP, vec![b' '; IDLE_STAMP_BYTES]).await?;
        Ok(Box::new(move |rest| {
            let mut contents = rest.and_then(|it| serde_json::to_vec(&it).ok()).unwrap_or_default();
            contents.resize(IDLE_STAMP_BYTES, b' ');
            if let Err(error) = store.overwrite(&name, &contents) {
                tracing::debug!("cannot note the disk's stamp: {error}");
            }
        }))
    }

    pub async fn forget_idle_stamp(&self) -> Result<()> {
        match self.notes.epoch.exists() {
            true => self.remove(vec![self.file(IDLE_STAMP)]).await,
            false => Ok(()),
        }
    }

    pub async fn write_history(&self, contents: Vec<u8>) -> Result<()> {
        self.write(HISTORY, contents).await
    }

    /// The note is removed only to save room, since what it says is void once the disk has changed.
    pub async fn take_history(&self) -> Option<Vec<u8>> {
        self.notes.epoch.found()?;
        let (store, name) = (self.folder.store.clone(), self.file(HISTORY));
        let take = move || store.read(&name).ok()?.inspect(|_| drop(store.remove(&name)));
        self.runtime.off_thread(take).await.ok()?
    }

    /// What version 0.1.0 has noted about a log whose cache had failed.
    pub async fn log_standing(&self, log_id: u64) -> Standing {
        let folder = self.folder.clone();
        let read = self.runtime.off_thread(move || {
            let standing = |(kind, standing)| match folder.note(log_id, kind, |_| Some(())) {
                Note::Missing => None,
                Note::Unreadable => Some(Standing::Outdated),
                Note::Found(()) => Some(standing),
            };
            LOG_NOTES.into_iter().find_map(standing).unwrap_or_default()
        });
        read.await.unwrap_or(Standing::Outdated)
    }

    /// For a log that is gone from its cache.
    pub async fn forget_log(&self, log_id: u64) {
        let _ = self.remove(LOG_NOTES.map(|(kind, _)| file_name(log_id, kind)).into()).await;
    }
}
