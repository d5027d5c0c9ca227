//! The free segments, which the workers on one cache share.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Mutex;

use crate::runtime::locked;

#[derive(Default)]
struct State {
    /// The free ones that may be taken, in the order in which they will be.
    queue: VecDeque<u32>,
    free: BTreeSet<u32>,
    /// Of a file, the segments whose space is reserved and has never been written.
    unwritten: BTreeSet<u32>,
    /// Those whose summaries a start has not read.
    unchecked: BTreeSet<u32>,
    /// Those with a bad sector.
    withheld: BTreeSet<u32>,
    /// Those that a smaller cache will not have. None of them is given out.
    leaving: BTreeSet<u32>,
}

pub struct Pool(Mutex<State>);

impl Pool {
    pub fn new(segments: impl IntoIterator<Item = u32>) -> Self {
        let pool = Self(Mutex::default());
        pool.give(segments);
        pool
    }

    pub fn take(&self) -> Option<u32> {
        let mut state = locked(&self.0);
        state.queue.pop_front().inspect(|segment| _ = state.free.remove(segment))
    }

    /// The segments' log must have given them up on stable storage.
    pub fn give(&self, segments: impl IntoIterator<Item = u32>) {
        let State { queue, free, leaving, .. } = &mut *locked(&self.0);
        queue.extend(segments.into_iter().filter(|it| free.insert(*it) && !leaving.contains(it)));
    }

    pub fn has_free(&self) -> bool {
        !locked(&self.0).queue.is_empty()
    }

    pub fn is_free(&self, segment: u32) -> bool {
        locked(&self.0).free.contains(&segment)
    }

    pub fn add_unwritten(&self, segments: impl IntoIterator<Item = u32>) {
        locked(&self.0).unwritten.extend(segments);
    }

    /// True once at most.
    pub fn take_unwritten(&self, segment: u32) -> bool {
        locked(&self.0).unwritten.remove(&segment)
    }

    pub fn add_unchecked(&self, segments: impl IntoIterator<Item = u32>) {
        locked(&self.0).unchecked.extend(segments);
    }

    pub fn is_unchecked(&self, segment: u32) -> bool {
        locked(&self.0).unchecked.contains(&segment)
    }

    pub fn mark_checked(&self, segment: u32) {
        locked(&self.0).unchecked.remove(&segment);
    }

    /// Keeps a segment out of use, unless there are `most` such already.
    pub fn withhold(&self, segment: u32, most: u32) -> bool {
        let withheld = &mut locked(&self.0).withheld;
        withheld.len() < most as usize && withheld.insert(segment)
    }

    /// Gives none of these out any more, in place of any that were leaving before.
    pub fn set_leaving(&self, segments: BTreeSet<u32>) {
        let State { queue, free, leaving, .. } = &mut *locked(&self.0);
        queue.extend(leaving.intersection(free));
        queue.retain(|segment| !segments.contains(segment));
        *leaving = segments;
    }

    pub fn is_leaving(&self, segment: u32) -> bool {
        locked(&self.0).leaving.contains(&segment)
    }

    pub fn count_leaving(&self, counts: impl Fn(u32) -> bool) -> u32 {
        locked(&self.0).leaving.iter().filter(|&&segment| counts(segment)).count() as u32
    }

    /// How many of the segments that are leaving a log still has.
    pub fn count_held_leaving(&self) -> u32 {
        let State { free, withheld, leaving, .. } = &*locked(&self.0);
        let held = leaving.difference(free).filter(|segment| !withheld.contains(segment));
        held.count() as u32
    }

    /// The cache has shrunk.
    pub fn forget_leaving(&self) {
        let State { free, unwritten, unchecked, withheld, leaving, .. } = &mut *locked(&self.0);
        for segments in [free, unwritten, unchecked, withheld] {
            segments.retain(|segment| !leaving.contains(segment));
        }
        leaving.clear();
    }
}
