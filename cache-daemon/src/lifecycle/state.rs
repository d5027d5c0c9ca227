//! The state of each disk, and the one transition by which it changes.

use std::collections::BTreeMap;
use std::sync::Mutex;

use super::identity::{Configured, Identity};
use crate::engine::format::layout::MAX_DISKS;
use crate::runtime::locked;

/// A disk that the cache, the configuration or a block device names, and that is not served.
#[derive(Clone, Debug, Default)]
pub struct Absence {
    pub problem: String,
    pub identity: Option<Identity>,
    /// Its record on the cache.
    pub record_number: Option<u32>,
    /// `None` if the cache surely has none.
    pub dirty_bytes: Option<u64>,
    /// It is there, and does not answer.
    pub is_hung: bool,
}

#[derive(Clone)]
pub enum DiskState<S> {
    Missing(Absence),
    Refused(Absence),
    /// With the state to go back to.
    Attaching(Identity, Option<Box<Self>>),
    Serving(Identity, S),
    /// Another host has taken its name in the cluster, so it takes no clients.
    Ousted(Identity, S),
    /// With the state to go back to.
    Detaching(Box<Self>),
    /// A detach that can no longer be undone, with the state that it began in.
    Releasing(Box<Self>),
    Stopping(Identity, S),
}

pub(super) enum Event<S> {
    Miss(Absence),
    Refuse(String, Option<Identity>),
    /// An absent disk's dirty bytes.
    Count(Option<u64>),
    /// The cache has come, with a record of a disk that is absent.
    Recall(Absence),
    /// A disk of the start does not answer.
    Stall(Absence),
    Attach(Identity),
    Publish(S),
    Oust,
    Detach,
    Commit,
    Undo,
    Finish,
    Stop,
}

/// Why a transition did not happen.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Conflict {
    #[error("there is no disk named {0:?}; see ringcache status")]
    Unknown(String),
    #[error("{0} is served already; choose another name")]
    Served(String),
    #[error("{0} is being attached; wait for that")]
    Attaching(String),
    #[error("{0} is being detached already; wait for that")]
    Detaching(String),
    #[error("{0} is not served: {1}")]
    Absent(String, String),
    #[error(
        "{0}: it reports the same identity as {1}, {2}; serve it from a daemon with another cache \
         and state folder"
    )]
    SameIdentity(String, String, String),
    #[error("one daemon serves at most {MAX_DISKS} disks; start another")]
    TooMany,
    #[error("the daemon is stopping; start it and try again")]
    Stopping,
}

impl<S: Clone> DiskState<S> {
    /// The state that shows while a change is under way.
    pub fn settled(&self) -> Option<&Self> {
        match self {
            Self::Attaching(_, before) => before.as_deref(),
            Self::Detaching(before) | Self::Releasing(before) => Some(before),
            _ => Some(self),
        }
    }

    /// The owner's handle, for as long as the disk has a volume.
    pub fn handle(&self) -> Option<&S> {
        match self.settled()? {
            Self::Serving(_, it) | Self::Ousted(_, it) | Self::Stopping(_, it) => Some(it),
            _ => None,
        }
    }

    pub fn absence(&self) -> Option<&Absence> {
        match self.settled()? {
            Self::Missing(absence) | Self::Refused(absence) => Some(absence),
            _ => None,
        }
    }

    /// The disk that this state has for itself.
    fn held_identity(&self) -> Option<&Identity> {
        match self {
            Self::Missing(_) | Self::Refused(_) => None,
            Self::Attaching(identity, _)
            | Self::Serving(identity, _)
            | Self::Ousted(identity, _)
            | Self::Stopping(identity, _) => Some(identity),
            Self::Detaching(before) | Self::Releasing(before) => {
                before.held_identity().or_else(|| before.absence()?.identity.as_ref())
            }
        }
    }

    fn conflict(state: Option<&Self>, name: &str) -> Conflict {
        let name = name.to_owned();
        match state {
            None => Conflict::Unknown(name),
            Some(Self::Missing(it) | Self::Refused(it)) => {
                Conflict::Absent(name, it.problem.clone())
            }
            Some(Self::Attaching(..)) => Conflict::Attaching(name),
            Some(Self::Serving(..) | Self::Ousted(..)) => Conflict::Served(name),
            Some(Self::Detaching(_) | Self::Releasing(_)) => Conflict::Detaching(name),
            Some(Self::Stopping(..)) => Conflict::Stopping,
        }
    }

    /// The inner `None` is no disk of that name. The outer one is a change that is not allowed.
    fn next(state: Option<Self>, event: Event<S>) -> Option<Option<Self>> {
        use DiskState::*;
        Some(Some(match (state, event) {
            (None, Event::Miss(absence)) => Missing(absence),
            (None, Event::Refuse(problem, identity)) => {
                Refused(Absence { problem, identity, ..Absence::default() })
            }
            (Some(Missing(old) | Refused(old)), Event::Refuse(problem, identity)) => {
                Refused(Absence {
                    problem,
                    identity: old.identity.or(identity),
                    is_hung: false,
                    ..old
                })
            }
            (Some(Missing(old)), Event::Count(dirty_bytes)) => {
                Missing(Absence { dirty_bytes, ..old })
            }
            (Some(Refused(old)), Event::Count(dirty_bytes)) => {
                Refused(Absence { dirty_bytes, ..old })
            }
            (Some(Missing(old)), Event::Recall(new)) => {
                Missing(Absence { problem: old.problem, ..new })
            }
            (Some(Refused(old)), Event::Recall(new)) => {
                Refused(Absence { problem: old.problem, ..new })
            }
            (None, Event::Stall(absence)) => Missing(absence),
            (Some(Missing(old)), Event::Stall(Absence { problem, is_hung, .. })) => {
                Missing(Absence { problem, is_hung, ..old })
            }
            (Some(Attaching(identity, before)), stall @ Event::Stall(_)) => {
                Attaching(identity, Self::next(before.map(|it| *it), stall)?.map(Box::new))
            }
            (before @ (None | Some(Missing(_) | Refused(_))), Event::Attach(identity)) => {
                Attaching(identity, before.map(Box::new))
            }
            (Some(Attaching(identity, _)), Event::Publish(handle)) => Serving(identity, handle),
            (Some(Attaching(_, before)), Event::Undo) => return Some(before.map(|it| *it)),
            (Some(Serving(identity, handle)), Event::Oust) => Ousted(identity, handle),
            (Some(Detaching(before)), Event::Oust) => {
                Detaching(Box::new(Self::next(Some(*before), Event::Oust)??))
            }
            (Some(it @ (Missing(_) | Refused(_) | Serving(..) | Ousted(..))), Event::Detach) => {
                Detaching(Box::new(it))
            }
            (Some(Detaching(before)), Event::Undo) => *before,
            (Some(Detaching(before)), Event::Commit) => Releasing(before),
            (Some(Releasing(_)), Event::Finish) => return Some(None),
            (Some(Serving(identity, it) | Ousted(identity, it)), Event::Stop) => {
                Stopping(identity, it)
            }
            (Some(Detaching(before)), Event::Stop) => {
                return Self::next(Some(*before), Event::Stop);
            }
            _ => return None,
        }))
    }
}

struct States<S> {
    by_name: BTreeMap<String, DiskState<S>>,
    is_stopping: bool,
}

pub struct DiskTable<S>(Mutex<States<S>>);

impl<S> Default for DiskTable<S> {
    fn default() -> Self {
        Self(Mutex::new(States { by_name: BTreeMap::new(), is_stopping: false }))
    }
}

impl<S: Clone> DiskTable<S> {
    /// The only way in which a state changes. Returns the state that was left.
    pub(super) fn transition(
        &self,
        name: &str,
        event: Event<S>,
    ) -> Result<Option<DiskState<S>>, Conflict> {
        let States { by_name, is_stopping } = &mut *locked(&self.0);
        let state = by_name.get(name).cloned();
        // What begins here must not meet another change of the same disk under another name.
        let begins_with = match &event {
            Event::Attach(_) | Event::Detach if *is_stopping => return Err(Conflict::Stopping),
            Event::Attach(_)
                if by_name.values().flat_map(DiskState::held_identity).count()
                    >= MAX_DISKS as usize =>
            {
                return Err(Conflict::TooMany);
            }
            Event::Attach(identity) => Some(identity.text.clone()),
            Event::Detach => (state.as_ref().and_then(|it| it.absence()?.identity.as_ref()))
                .map(|identity| identity.text.clone()),
            _ => None,
        };
        let is_publishing = matches!(event, Event::Publish(_));
        let next = DiskState::next(state.clone(), event)
            .ok_or_else(|| DiskState::conflict(state.as_ref(), name))?;
        for (other, other_state) in by_name.iter().filter(|(other, _)| *other != name) {
            if let Some(held) = other_state.held_identity()
                && begins_with.as_ref() == Some(&held.text)
            {
                let (name, other) = (name.to_owned(), other.clone());
                return Err(Conflict::SameIdentity(name, other, held.text.clone()));
            }
        }
        if let Some(identity) =
            next.as_ref().and_then(|it| it.held_identity().filter(|_| is_publishing))
        {
            // The disk was missed under another name.
            by_name.retain(|_, other| match other {
                DiskState::Missing(Absence { identity: Some(missed), .. })
                | DiskState::Refused(Absence { identity: Some(missed), .. }) => {
                    missed.text != identity.text
                }
                _ => true,
            });
        }
        match next {
            Some(next) => by_name.insert(name.to_owned(), next),
            None => by_name.remove(name),
        };
        Ok(state)
    }

    /// From here on no attach or detach begins.
    pub fn begin_stop(&self) {
        locked(&self.0).is_stopping = true;
    }

    pub fn is_stopping(&self) -> bool {
        locked(&self.0).is_stopping
    }

    pub fn get(&self, name: &str) -> Option<DiskState<S>> {
        locked(&self.0).by_name.get(name).cloned()
    }

    pub fn all(&self) -> Vec<(String, DiskState<S>)> {
        locked(&self.0).by_name.iter().map(|(name, it)| (name.clone(), it.clone())).collect()
    }

    /// The handle on a disk that has a volume, or why there is none.
    pub fn handle(&self, name: &str) -> Result<S, Conflict> {
        let state = self.get(name);
        let handle = state.as_ref().and_then(DiskState::handle).cloned();
        handle.ok_or_else(|| DiskState::conflict(state.as_ref(), name))
    }

    pub fn handles(&self) -> Vec<S> {
        locked(&self.0).by_name.values().filter_map(DiskState::handle).cloned().collect()
    }

    /// The handle on a disk that takes new clients.
    pub fn serving(&self, name: &str) -> Option<S> {
        match locked(&self.0).by_name.get(name)? {
            DiskState::Serving(_, handle) => Some(handle.clone()),
            _ => None,
        }
    }

    /// Of the disks that are served, or are being attached or detached.
    pub(super) fn identities(&self) -> Vec<Identity> {
        locked(&self.0).by_name.values().filter_map(DiskState::held_identity).cloned().collect()
    }

    /// Every name, as a cache that comes late is to see it.
    pub fn configured(&self) -> Vec<Configured> {
        let describe = |(name, state): (String, DiskState<S>)| {
            let is_there = |it: &&Absence| it.is_hung || matches!(state, DiskState::Refused(_));
            let absent = state.absence().filter(is_there).and_then(|it| it.identity.as_ref());
            let identity = state.held_identity().or(absent).cloned();
            Configured { name, has_kernel_name: false, identity, cache_at: None }
        };
        self.all().into_iter().map(describe).collect()
    }

    /// Notes a disk of the start that does not answer. It is served once it does.
    pub fn stall(&self, name: &str, identity: Option<Identity>) {
        let problem = format!("{name}: the disk does not answer; it is served once it does");
        let absence = Absence { problem, identity, is_hung: true, ..Absence::default() };
        let _ = self.transition(name, Event::Stall(absence));
    }

    /// Notes why a disk that is there is not served.
    pub fn refuse(&self, name: &str, error: &anyhow::Error, identity: Option<Identity>) {
        let _ = self.transition(name, Event::Refuse(format!("{error:#}"), identity));
    }

    /// Notes a name that nothing serves, unless the name is in use.
    pub fn miss(&self, name: &str, absence: Absence) -> bool {
        self.transition(name, Event::Miss(absence)).is_ok()
    }
}
