//! When each stripe of a home's disk was last changed, so that a node that returns need not drop all.
//!
//! A version covers the changes whose invalidations have been sent. Each run of a home has a random
//! name, and knows the runs that it continues. So a version of any other past is never taken for its own.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::placement::stripes_of;
use crate::engine::format::record::HomeVersion;
use crate::model::hash::mix;

/// Stripes share a place modulo this, which bounds the table at 256 KiB.
const PLACES: usize = 1 << 16;
/// A bit for each place.
pub const CHANGES_BYTES: usize = PLACES / 8;
const MAX_EARLIER_RUNS: usize = 16;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct History {
    latest: HomeVersion,
    /// The last version of each, the newest first.
    earlier_runs: Vec<HomeVersion>,
    /// For each place, the number of the first version that covers its last change.
    changed_in: Vec<u32>,
    /// A change is newer than `latest`.
    is_ahead: bool,
}

impl History {
    pub fn new(run: u64) -> Self {
        let latest = HomeVersion { run: run.max(1), number: 0 };
        Self { latest, earlier_runs: Vec::new(), changed_in: Vec::new(), is_ahead: false }
    }

    pub fn note_change(&mut self, bytes: &Range<u64>) {
        if self.latest.number == u32::MAX {
            *self = Self::new(mix(self.latest.run));
        }
        for place in stripes_of(bytes).take(PLACES).map(|stripe| stripe as usize % PLACES) {
            if self.changed_in.len() <= place {
                self.changed_in.resize(place + 1, 0);
            }
            self.changed_in[place] = self.latest.number + 1;
        }
        self.is_ahead = true;
    }

    /// It covers every change so far.
    pub fn version(&mut self) -> HomeVersion {
        self.latest.number += u32::from(std::mem::take(&mut self.is_ahead));
        self.latest
    }

    /// A pattern for `Stripes::take_matching`. `None` for a version that is not of this history.
    pub fn changes_since(&self, version: HomeVersion) -> Option<Vec<u8>> {
        let mut runs = self.earlier_runs.iter().chain([&self.latest]);
        runs.find(|last| last.run == version.run && last.number >= version.number)?;
        let mut pattern: Vec<u8> = vec![0; CHANGES_BYTES];
        for (place, &number) in self.changed_in.iter().enumerate() {
            pattern[place / 8] |= u8::from(number > version.number) << (place % 8);
        }
        Some(pattern)
    }

    pub fn save(&mut self) -> Vec<u8> {
        self.version();
        serde_json::to_vec(self).unwrap_or_default()
    }

    /// Call it before any change or version. The disk must be as it was when `saved` was.
    pub fn continue_from(&mut self, saved: &[u8]) {
        let is_sound = |it: &Self| it.changed_in.len() <= PLACES && !it.is_ahead;
        let Some(mut earlier) = serde_json::from_slice(saved).ok().filter(is_sound) else { return };
        earlier.earlier_runs.insert(0, earlier.latest);
        earlier.earlier_runs.truncate(MAX_EARLIER_RUNS);
        *self = Self { latest: HomeVersion { run: self.latest.run, ..earlier.latest }, ..earlier };
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cluster::stripes::Stripes;
    use crate::units::MIB;

    fn changed(history: &History, since: HomeVersion) -> Option<Vec<u64>> {
        Some(Stripes(history.changes_since(since)?).members(u64::from(u16::MAX)).collect())
    }

    #[test]
    fn a_version_is_known_to_its_run_and_to_those_that_continue_it() {
        let mut first = History::new(1);
        let start = first.version();
        first.note_change(&(MIB..MIB + 512));
        let middle = first.version();
        first.note_change(&(3 * MIB - 512..3 * MIB + 512));
        let (mut second, saved) = (History::new(2), first.save());
        assert_eq!(changed(&second, middle), None);
        second.continue_from(&saved);
        second.note_change(&((PLACES as u64 + 7) * MIB..(PLACES as u64 + 8) * MIB));
        assert_eq!(changed(&second, start), Some(vec![1, 2, 3, 7]));
        assert_eq!(changed(&second, middle), Some(vec![2, 3, 7]));

        // The same note, put back.
        let mut twin = History::new(3);
        twin.continue_from(&saved);
        twin.note_change(&(0..512));
        twin.version();
        assert_eq!(changed(&twin, second.version()), None);
        assert_eq!(changed(&twin, HomeVersion { number: 3, ..middle }), None);
    }

    #[test]
    fn numbers_that_run_out_begin_another_history() {
        let mut history = History::new(1);
        history.latest.number = u32::MAX - 1;
        history.note_change(&(0..512));
        let last = history.version();
        history.note_change(&(0..512));
        assert_eq!(changed(&history, last), None);
    }
}
