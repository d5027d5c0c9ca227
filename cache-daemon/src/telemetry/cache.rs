//! What `status` and the metrics say about the cache and its members.

use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

use crate::engine::members::roster::{Member, Role, Roster};
use crate::lifecycle::Lifecycle;
use crate::lifecycle::cache::Progress;
use crate::policy::endurance::{Account, Endurance};
use crate::runtime::Clock;
use crate::runtime::ring::MonotonicClock;
use crate::units::format_size;

#[derive(Clone, Serialize, Deserialize)]
pub struct CacheStatus {
    pub path: String,
    pub size_bytes: u64,
    pub segment_bytes: u64,
    pub failed: bool,
    /// Why it is not in use, if it could not be opened.
    #[serde(default)]
    pub problem: Option<String>,
    /// It has one member that has every write, and is to have two.
    #[serde(default)]
    pub degraded: bool,
    #[serde(default)]
    pub members: Vec<MemberStatus>,
    /// The change or the check that is under way.
    #[serde(default)]
    pub progress: Option<Progress>,
    #[serde(default)]
    pub warnings: Vec<String>,
    #[serde(default)]
    pub endurance: Option<EnduranceStatus>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct EnduranceStatus {
    /// To the cache, in all runs. Each member of a mirror takes as much.
    pub written_bytes: u64,
    pub budget_bytes_per_day: u64,
    /// What is left of the budget so far. It is negative when that is overspent.
    pub credit_bytes: i64,
}

impl EnduranceStatus {
    fn of(endurance: &Endurance) -> Self {
        let Account { written_bytes, credit_bytes, .. } =
            endurance.account(MonotonicClock.now_ns());
        Self { written_bytes, budget_bytes_per_day: endurance.daily_bytes(), credit_bytes }
    }

    pub fn sentence(&self) -> String {
        let [written, budget, credit] =
            [self.written_bytes, self.budget_bytes_per_day, self.credit_bytes.unsigned_abs()]
                .map(format_size);
        let balance = if self.credit_bytes < 0 { "overspent" } else { "in hand" };
        format!(
            "{written} of endurance is spent; the budget is {budget} a day, with {credit} {balance}"
        )
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum MemberState {
    /// It has every write.
    Current,
    Resyncing,
    /// It is wanted, and is missing, has failed or is refused.
    Failed,
}

impl MemberState {
    pub const ALL: [Self; 3] = [Self::Current, Self::Resyncing, Self::Failed];
}

#[derive(Clone, Serialize, Deserialize)]
pub struct MemberStatus {
    pub path: String,
    pub state: MemberState,
    /// The flag of `set` that replaces it. One that is joining in place of another has none.
    pub flag: Option<String>,
    pub size_bytes: u64,
    /// Since it joined, or since the start.
    pub repaired_blocks: u64,
    pub problem: Option<String>,
}

impl MemberStatus {
    fn of(member: &Member, role: Role) -> Self {
        Self {
            path: member.path.display().to_string(),
            state: if role == Role::Current {
                MemberState::Current
            } else {
                MemberState::Resyncing
            },
            flag: None,
            size_bytes: member.file.size_bytes(),
            repaired_blocks: member.bad_blocks.load(Relaxed),
            problem: None,
        }
    }

    fn failed(path: &Path, roster: Option<&Roster>) -> Self {
        let (problem, path) = (roster.and_then(|it| it.failure(path)), path.display().to_string());
        Self {
            path,
            state: MemberState::Failed,
            flag: None,
            size_bytes: 0,
            repaired_blocks: 0,
            problem,
        }
    }

    pub fn sentence(&self) -> String {
        let Self { path, repaired_blocks, .. } = self;
        let replace =
            self.flag.as_ref().map(|flag| format!("; replace it with: ringcache set {flag} PATH"));
        match (self.state, &self.problem) {
            (MemberState::Current, Some(problem)) => problem.clone(),
            (MemberState::Current, _) if *repaired_blocks > 0 => {
                format!(
                    "{path} has every write, and {repaired_blocks} bad blocks of it have been repaired"
                )
            }
            (MemberState::Current, _) => format!("{path} has every write"),
            (MemberState::Resyncing, _) => format!("{path} is being copied to"),
            (MemberState::Failed, Some(problem)) => {
                format!("{problem}{}", replace.unwrap_or_default())
            }
            (MemberState::Failed, None) => {
                format!("{path} is not in use{}", replace.unwrap_or_default())
            }
        }
    }
}

impl CacheStatus {
    /// What there is to say beyond its size and its path.
    pub fn lines(&self) -> impl Iterator<Item = String> {
        let members =
            self.members.iter().filter(|_| self.members.len() > 1 && self.problem.is_none());
        let progress = self.progress.filter(|it| it.total_bytes > 0).map(|it| {
            format!(
                "{}: {} of {}",
                it.task.doing(),
                format_size(it.done_bytes),
                format_size(it.total_bytes)
            )
        });
        let warnings = self.warnings.iter().map(|warning| format!("warning: {warning}"));
        members
            .map(MemberStatus::sentence)
            .chain(self.endurance.map(|it| it.sentence()))
            .chain(progress)
            .chain(warnings)
    }

    /// `None` for a daemon that is to have none. `has_failed` is whether it has for any disk.
    pub fn of<S>(lifecycle: &Lifecycle<S>, has_failed: bool) -> Option<Self> {
        let (wanted, cache) = (lifecycle.wanted_cache(), lifecycle.cache());
        let roster = cache.as_ref().map(|cache| &*cache.roster);
        let mut others = roster.map(Roster::members).unwrap_or_default();
        let mut members: Vec<MemberStatus> = Vec::new();
        for (path, flag) in wanted.paths.iter().zip(["--cache", "--cache-mirror"]) {
            // Of two at one path, the later is replacing the earlier.
            let found =
                others.iter().rposition(|it| it.0.path == *path).map(|index| others.remove(index));
            others.retain(|it| it.0.path != *path);
            let status = found.map_or_else(
                || MemberStatus::failed(path, roster),
                |it| MemberStatus::of(&it.0, it.1),
            );
            members.push(MemberStatus { flag: Some(flag.to_owned()), ..status });
        }
        members.extend(others.iter().map(|(member, role)| MemberStatus::of(member, *role)));
        for member in members.iter_mut().filter(|it| has_failed && it.state == MemberState::Current)
        {
            member.problem = Some(format!("{} was in use when the cache failed", member.path));
        }
        Some(Self {
            path: wanted.paths.first()?.display().to_string(),
            size_bytes: roster.map_or(0, |roster| roster.extent().size_bytes),
            segment_bytes: roster.map_or(0, |roster| roster.layout.segment_bytes()),
            failed: cache.is_none() || has_failed,
            problem: lifecycle.missing_cache(),
            degraded: lifecycle.is_degraded(),
            members,
            endurance: cache.as_ref().map(|_| EnduranceStatus::of(&lifecycle.endurance)),
            progress: lifecycle.cache_progress(),
            warnings: cache.as_ref().map(|cache| cache.warnings()).unwrap_or_default(),
        })
    }
}
