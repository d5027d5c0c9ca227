//! The disks of one trace.

use std::path::Path;

use rustc_hash::FxHashMap;

use super::MAX_DISKS;
use super::names::Spellings;
use super::order::TOLERATED_DISORDER_NS;
use crate::model::category::Classifier;
use crate::model::owner::name_from_bytes;
use crate::units::SECOND_NS;

/// blkparse, for one, gives a stray event a time 40 years ahead.
const LEAP_NS: u64 = 365 * 86_400 * SECOND_NS;
const LEAP: &str = "time leaps ahead by over a year, and that gap is left out; check the times";
const DISORDER: &str = "time goes back by over a minute, and requests are taken in the file's \
                        order; sort it by time if that is not the order in which they ran";

#[derive(Default)]
pub(super) struct DiskState {
    pub classifier: Classifier,
    /// The time in the disk's latest row.
    pub latest_read_ns: Option<u64>,
    /// The leaps that are taken out of its times.
    leapt_ns: u64,
    /// The time of the latest request that has been handed on.
    pub latest_given_ns: u64,
    /// What is added to its times, so that the members of an archive follow each other.
    pub delay_ns: u64,
}

impl DiskState {
    /// A row's time less any leap, and a warning if it is suspect.
    #[inline]
    pub(super) fn mend_time(
        &mut self,
        time_ns: u64,
        is_in_any_order: bool,
    ) -> (u64, Option<&'static str>) {
        let previous_ns = self.latest_read_ns.replace(time_ns).unwrap_or(time_ns);
        let mut doubt = None;
        if time_ns > previous_ns + LEAP_NS {
            self.leapt_ns = self.leapt_ns.saturating_add(time_ns - previous_ns);
            doubt = Some(LEAP);
        } else if previous_ns > time_ns + LEAP_NS && self.leapt_ns > 0 {
            self.leapt_ns = 0;
        } else if previous_ns > time_ns + TOLERATED_DISORDER_NS && !is_in_any_order {
            doubt = Some(DISORDER);
        }
        (time_ns.saturating_sub(self.leapt_ns), doubt)
    }
}

#[derive(Default)]
pub(super) struct Disks {
    pub names: Vec<String>,
    pub states: Vec<DiskState>,
    pub spellings: Spellings,
    indexes: FxHashMap<Vec<u8>, usize>,
    /// The delay of the disks that have yet to appear.
    delay_ns: u64,
}

impl Disks {
    pub(super) fn index(&mut self, name: &[u8]) -> Result<usize, String> {
        match self.indexes.get(name) {
            Some(&index) => Ok(index),
            None if name.is_empty() => Err("disk is missing; name it in every row".to_owned()),
            None if self.names.len() == MAX_DISKS => {
                Err(format!("there are more than {MAX_DISKS} disks; split the trace by disk"))
            }
            None => Ok(self.add(name)),
        }
    }

    /// Delays a member of an archive to where those before it have ended. `known` disks were in
    /// those, and keep their own clocks unless the member's first request would turn one back.
    pub(super) fn follow_on(&mut self, known: usize, first_disk: usize, first_ns: u64) {
        let latest_ns = self.states.iter().map(|state| state.latest_given_ns).max().unwrap_or(0);
        self.delay_ns = latest_ns.saturating_sub(first_ns);
        self.states[known..].iter_mut().for_each(|state| state.delay_ns = self.delay_ns);
        let state = &mut self.states[first_disk];
        state.delay_ns = state.delay_ns.max(state.latest_given_ns.saturating_sub(first_ns));
    }

    fn add(&mut self, name: &[u8]) -> usize {
        self.indexes.insert(name.to_vec(), self.names.len());
        self.names.push(self.spellings.admit(name));
        self.states.push(DiskState { delay_ns: self.delay_ns, ..DiskState::default() });
        self.names.len() - 1
    }
}

/// `web0` for `traces/web0.csv.zst`.
pub(super) fn disk_name_of(path: &Path) -> String {
    let mut name = Path::new(path.file_name().unwrap_or(path.as_os_str()));
    let known = ["zst", "zstd", "gz", "xz", "bz2", "csv", "tsv", "txt", "trace", "lis"];
    while name.extension().is_some_and(|end| known.iter().any(|k| end.eq_ignore_ascii_case(k))) {
        name = Path::new(name.file_stem().unwrap_or_default());
    }
    name_from_bytes(name.as_os_str().as_encoded_bytes())
}
