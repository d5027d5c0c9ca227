//! Which devices are a cache's members, as all threads see it.

use std::any::Any;
use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, Weak};

use slab::Slab;

use super::sharing::Sharing;
use crate::engine::format::extent::Extent;
use crate::engine::format::layout::Layout;
use crate::engine::format::superblock::{MAX_MEMBERS, Membership, Superblock};
use crate::runtime::locked;

/// Causes of failures are kept for this many paths.
const MAX_FAILURES: usize = 8;

/// An open device or file, which nobody else can open meanwhile.
pub trait MemberFile: Any + Send + Sync {
    fn size_bytes(&self) -> u64;

    fn is_file(&self) -> bool;

    /// Looks at the size again, and sets that of a file. It may block.
    fn fit(&self, size_bytes: Option<u64>) -> anyhow::Result<()>;

    /// Whether a path leads to it. It may block.
    fn is_at(&self, path: &Path) -> bool;

    /// If so, it ends with the daemon. It may block.
    fn is_deleted(&self) -> bool;
}

pub struct Member {
    pub id: u64,
    pub path: PathBuf,
    pub file: Arc<dyn MemberFile>,
    /// Those that were wrong or unreadable here, and good on another member.
    pub bad_blocks: Arc<AtomicU64>,
    pub(super) sharing: Arc<Sharing>,
}

impl Member {
    pub fn new(id: u64, path: &Path, file: Arc<dyn MemberFile>) -> Arc<Self> {
        let (bad_blocks, sharing) = Default::default();
        Arc::new(Self { id, path: path.to_owned(), file, bad_blocks, sharing })
    }

    /// The same device, with its flushes and late writes.
    pub fn with_id(&self, id: u64) -> Arc<Self> {
        let Self { path, file, bad_blocks, sharing, .. } = self;
        let (bad_blocks, sharing) = (bad_blocks.clone(), sharing.clone());
        Arc::new(Self { id, path: path.clone(), file: file.clone(), bad_blocks, sharing })
    }
}

/// Each gets every write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// It is being copied to, and is never read.
    Joining,
    /// Only checks read it.
    Copied,
    Current,
}

/// Puts the current members on stable storage, apart from the cache, with their epoch if they have
/// reached a new one. It may block.
pub type NoteRoster = Arc<dyn Fn(&[Arc<Member>], Option<u64>) -> io::Result<()> + Send + Sync>;

pub(super) struct State {
    pub members: Vec<(Arc<Member>, Role)>,
    pub extent: Extent,
    /// Writes go to their places in this one too.
    pub next_extent: Option<Extent>,
    pub epoch: u64,
    /// The cache has had more than one member.
    pub has_roster: bool,
    /// Until this is set, nothing is recorded.
    pub note: Option<NoteRoster>,
    /// The members that the note names.
    pub noted_ids: Vec<u64>,
    /// Why the last write of the note has failed, so that it may name others too.
    pub note_problem: Option<String>,
    /// A write of the note holds a clone until it ends, however late.
    pub note_writers: Arc<()>,
    pub changes: u64,
    pub recorded_changes: u64,
    pub is_recording: bool,
    /// Those in flight.
    pub writes: Slab<Range<u64>>,
    pub held: Option<Range<u64>>,
    failures: BTreeMap<PathBuf, Failure>,
}

/// Why the device at a path is no member.
struct Failure {
    cause: String,
    /// If it has been one. Until all threads have let go of it, it cannot be opened again.
    file: Option<Weak<dyn MemberFile>>,
}

impl State {
    pub fn current(&self) -> impl Iterator<Item = &Arc<Member>> {
        self.members.iter().filter(|it| it.1 == Role::Current).map(|it| &it.0)
    }

    pub fn role_of(&self, member: &Member) -> Option<Role> {
        self.members.iter().find(|it| it.0.id == member.id).map(|it| it.1)
    }

    pub fn is_noted(&self) -> bool {
        let names_current = self.current().map(|it| it.id).eq(self.noted_ids.iter().copied());
        !self.has_roster || self.note_problem.is_none() && names_current
    }

    pub fn is_recorded(&self) -> bool {
        self.note.is_none() || self.changes == self.recorded_changes
    }

    /// Returns false for one that has left already, and for the last current one.
    fn remove(&mut self, member: &Member) -> bool {
        let Some(role) = self.role_of(member) else { return false };
        if role == Role::Current && self.current().count() == 1 {
            return false;
        }
        self.changes += u64::from(role == Role::Current);
        self.members.retain(|it| it.0.id != member.id);
        true
    }

    /// Returns whether that is news.
    fn note_failure(&mut self, path: &Path, failure: Failure) -> bool {
        if self.failures.len() >= MAX_FAILURES && !self.failures.contains_key(path) {
            self.failures.pop_first();
        }
        let is_news = self.failures.get(path).is_none_or(|it| it.cause != failure.cause);
        self.failures.insert(path.to_owned(), failure);
        is_news
    }

    pub fn fail(&mut self, member: &Member, error: &io::Error) -> bool {
        let has_left = self.remove(member);
        if has_left {
            let path = member.path.display();
            tracing::error!("the cache goes on without {path}, which fails: {error}");
            let (cause, file) =
                (format!("{path} fails: {error}"), Some(Arc::downgrade(&member.file)));
            self.note_failure(&member.path, Failure { cause, file });
        }
        has_left
    }
}

pub struct Roster {
    pub layout: Layout,
    state: Mutex<State>,
    /// Changes with the members, their roles and the extents, so that a read needs no lock.
    pub(super) version: AtomicU64,
    /// Somebody has read or written since a copy last looked.
    pub(super) is_used: AtomicBool,
}

impl Roster {
    /// `superblock` is the newest of the members, which are all current.
    pub fn new(superblock: &Superblock, members: Vec<Arc<Member>>) -> Arc<Self> {
        let state = State {
            members: members.into_iter().map(|member| (member, Role::Current)).collect(),
            extent: superblock.extent,
            next_extent: None,
            epoch: superblock.epoch,
            has_roster: superblock.membership.id != 0,
            note: None,
            noted_ids: Vec::new(),
            note_problem: None,
            note_writers: Arc::default(),
            changes: 0,
            recorded_changes: 0,
            is_recording: false,
            writes: Slab::new(),
            held: None,
            failures: BTreeMap::new(),
        };
        let (version, is_used) = Default::default();
        Arc::new(Self { layout: superblock.layout, state: Mutex::new(state), version, is_used })
    }

    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        locked(&self.state)
    }

    /// For whatever threads must follow.
    pub(super) fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state();
        self.version.fetch_add(1, SeqCst);
        change(&mut state)
    }

    /// From here on each change is recorded. `noted_ids` is what the note says now.
    pub fn begin_recording(&self, note: NoteRoster, noted_ids: Vec<u64>, epoch: u64) {
        let mut state = self.state();
        state.has_roster |= !noted_ids.is_empty();
        (state.note, state.noted_ids, state.epoch) = (Some(note), noted_ids, epoch);
    }

    pub fn version(&self) -> u64 {
        self.version.load(SeqCst)
    }

    pub fn extent(&self) -> Extent {
        self.state().extent
    }

    pub fn epoch(&self) -> u64 {
        self.state().epoch
    }

    pub fn members(&self) -> Vec<(Arc<Member>, Role)> {
        self.state().members.clone()
    }

    pub fn current(&self) -> Vec<Arc<Member>> {
        self.state().current().cloned().collect()
    }

    pub fn role_of(&self, member: &Member) -> Option<Role> {
        self.state().role_of(member)
    }

    /// Whether the note names the current members and no others, or none is needed.
    pub fn is_noted(&self) -> bool {
        self.state().is_noted()
    }

    pub fn note_problem(&self) -> Option<String> {
        self.state().note_problem.clone()
    }

    /// What a member's superblock is to say.
    pub(super) fn superblock_of(&self, state: &State, member: &Member) -> Superblock {
        let mut membership = Membership::default();
        if state.has_roster {
            membership.id = member.id;
            membership.roster.iter_mut().zip(state.current()).for_each(|(id, it)| *id = it.id);
        }
        Superblock { layout: self.layout, extent: state.extent, epoch: state.epoch, membership }
    }

    pub fn superblock(&self, member: &Member) -> Superblock {
        self.superblock_of(&self.state(), member)
    }

    /// Has the superblocks and the note written again.
    pub fn touch(&self) {
        self.state().changes += 1;
    }

    /// Returns false if there is no room for another.
    pub fn add(&self, member: &Arc<Member>) -> bool {
        self.change(|state| {
            let has_room = state.members.len() < MAX_MEMBERS;
            if has_room {
                state.changes += u64::from(!std::mem::replace(&mut state.has_roster, true));
                state.members.push((member.clone(), Role::Joining));
                state.failures.remove(&member.path);
            }
            has_room
        })
    }

    /// Returns false if the member has failed.
    pub fn promote(&self, member: &Member, role: Role) -> bool {
        self.change(|state| {
            let found = state.members.iter_mut().find(|it| it.0.id == member.id);
            let is_there = found.map(|it| it.1 = role).is_some();
            state.changes += u64::from(is_there && role == Role::Current);
            is_there
        })
    }

    /// Returns false for one that has left already, and for the last current one.
    pub fn remove(&self, member: &Member) -> bool {
        self.change(|state| state.remove(member))
    }

    /// Like `remove`, with an alarm.
    pub fn fail(&self, member: &Member, error: &io::Error) -> bool {
        self.change(|state| state.fail(member, error))
    }

    /// Why the device at a path is no member.
    pub fn failure(&self, path: &Path) -> Option<String> {
        self.state().failures.get(path).map(|it| it.cause.clone())
    }

    /// Fails with the cause if it has left.
    pub fn check_member(&self, member: &Member) -> Result<(), String> {
        self.role_of(member).map(drop).ok_or_else(|| self.failure(&member.path).unwrap_or_default())
    }

    /// Returns whether that is news.
    pub fn note_failure(&self, path: &Path, cause: String) -> bool {
        let mut state = self.state();
        let file = state.failures.get(path).and_then(|it| it.file.as_ref());
        let is_held = file.is_some_and(|it| it.strong_count() > 0);
        !is_held && state.note_failure(path, Failure { cause, file: None })
    }

    /// Lets writes reach the places that they have in an extent that is to come.
    pub fn set_next_extent(&self, extent: Option<Extent>) {
        self.change(|state| state.next_extent = extent);
    }

    /// Judges an operation by what each member has answered. Those that failed it leave.
    pub(super) fn settle(&self, answers: Vec<(&Member, io::Result<()>)>) -> io::Result<()> {
        let mut state = self.state();
        let is_current = |member: &Member| state.role_of(member) == Some(Role::Current);
        let has_succeeded = answers.iter().any(|it| it.1.is_ok() && is_current(it.0));
        let mut first_error: Option<io::Error> = None;
        for (member, answer) in answers {
            let Err(error) = answer else { continue };
            if !has_succeeded && state.role_of(member) == Some(Role::Current) {
                first_error.get_or_insert(error);
            } else if state.fail(member, &error) {
                self.version.fetch_add(1, SeqCst);
            }
        }
        let left = || io::Error::other("the members that took it have left the cache");
        if has_succeeded { Ok(()) } else { Err(first_error.unwrap_or_else(left)) }
    }
}
