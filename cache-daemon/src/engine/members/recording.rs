//! Puts a change of the roster or the size on stable storage, in the superblocks and in the note.
//!
//! The note never names a member that lacks a write. So it comes last, and first as well when members
//! only leave.

use std::io;
use std::rc::Rc;
use std::sync::Arc;

use futures_util::future::join_all;

use super::reach::Reach;
use super::roster::{Member, NoteRoster, Roster};
use crate::device::Device;
use crate::engine::format::extent::Extent;
use crate::engine::format::superblock::{self, Superblock};
use crate::units::MILLISECOND_NS;

/// Threads do not wake each other, so one that waits for another looks this often.
pub(super) const POLL_NS: u64 = MILLISECOND_NS / 5;

/// One thread's attempt.
struct Turn<'a> {
    roster: &'a Roster,
    changes: u64,
    superblocks: Vec<(Arc<Member>, Superblock)>,
    epoch: u64,
    /// If the cache needs one.
    note: Option<NoteRoster>,
    /// As the turn began.
    noted_ids: Vec<u64>,
    is_note_first: bool,
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.roster.state().is_recording = false;
    }
}

impl<'a> Turn<'a> {
    fn begin(roster: &'a Roster) -> Option<Self> {
        let mut state = roster.state();
        if state.is_recorded() || std::mem::replace(&mut state.is_recording, true) {
            return None;
        }
        // A cache that has never changed stays as older versions have written it.
        let is_as_formatted =
            state.epoch == 0 && state.extent == Extent::as_formatted(&roster.layout);
        state.epoch += u64::from(state.has_roster || !is_as_formatted);
        let superblock =
            |member: &Arc<Member>| (member.clone(), roster.superblock_of(&state, member));
        Some(Self {
            roster,
            changes: state.changes,
            superblocks: state.current().map(superblock).collect(),
            epoch: state.epoch,
            note: state.note.clone().filter(|_| state.has_roster),
            noted_ids: state.noted_ids.clone(),
            is_note_first: !state.is_noted()
                && state.current().all(|it| state.noted_ids.contains(&it.id)),
        })
    }

    /// Clients go on without the note. Whoever has asked for the change looks whether it is there.
    async fn write_note(&self, reach: &Reach, epoch: Option<u64>) {
        let Some(note) = self.note.clone() else { return };
        let members: Vec<Arc<Member>> = self.superblocks.iter().map(|it| it.0.clone()).collect();
        let ids: Vec<u64> = members.iter().map(|it| it.id).collect();
        let (runtime, writer) = (&reach.runtime, self.roster.state().note_writers.clone());
        // One that is late would overwrite this one.
        let is_only_writer = Arc::strong_count(&writer) == 2;
        let write = runtime.off_thread(move || {
            let _writer = writer;
            note(&members, epoch)
        });
        let answer = match is_only_writer {
            true => runtime.until(runtime.now_ns().saturating_add(reach.timeout_ns), write).await,
            false => None,
        };
        let mut state = self.roster.state();
        match answer.map_or_else(|| Err(io::ErrorKind::TimedOut.into()), Result::flatten) {
            Ok(()) => (state.noted_ids, state.note_problem) = (ids, None),
            Err(error) => {
                state.noted_ids.retain(|id| ids.contains(id));
                let problem = format!(
                    "the state folder cannot note the cache's members ({error}), so a start could \
                     believe one that lacks writes; make it writable"
                );
                if state.note_problem.replace(problem.clone()).is_none() {
                    tracing::error!("{problem}");
                }
            }
        }
    }
}

/// `device_of` gives a member's own device, unless that has left.
pub(super) async fn record(
    roster: &Roster,
    reach: &Reach,
    device_of: impl Fn(&Member) -> Option<Rc<dyn Device>>,
) -> io::Result<()> {
    let mut pause_ns = POLL_NS;
    while !roster.state().is_recorded() {
        let Some(turn) = Turn::begin(roster) else {
            reach.runtime.sleep(pause_ns).await;
            pause_ns = (pause_ns + pause_ns / 4).min(100 * MILLISECOND_NS);
            continue;
        };
        if turn.is_note_first {
            turn.write_note(reach, None).await;
        }
        let announce = async |(member, superblock): &(Arc<Member>, Superblock)| {
            let device = device_of(member).ok_or(io::ErrorKind::NotConnected)?;
            superblock::announce(&*device, superblock, true).await
        };
        // A crash must not leave a member that joins newer than those that a start believes.
        let (noted, joining): (Vec<_>, Vec<_>) =
            turn.superblocks.iter().partition(|it| turn.noted_ids.contains(&it.0.id));
        let mut results = join_all(noted.iter().copied().map(announce)).await;
        results.extend(join_all(joining.iter().copied().map(announce)).await);
        roster.settle(noted.iter().chain(&joining).map(|it| &*it.0).zip(results).collect())?;
        if roster.state().changes == turn.changes {
            turn.write_note(reach, Some(turn.epoch)).await;
        }
        roster.state().recorded_changes = turn.changes;
    }
    Ok(())
}
