//! One disk, and what the simulation knows about it without asking the daemon.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;

use super::checker::{Checker, SECTOR, fill};
use crate::device::simulated::Medium;
use crate::lifecycle::export::Survivor;
use crate::lifecycle::identity::Identity;
use crate::lifecycle::ticket::Ticket;
use crate::units::MILLISECOND_NS;

const LATENCY_NS: u64 = 5 * MILLISECOND_NS;

/// What the operator has done since the disk was last served.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Meddled {
    /// The cache was swapped, copied back, blanked or taken away.
    pub cache: bool,
    pub notes_damaged: bool,
    /// The state folder was emptied or put back, or could not be written.
    pub notes_lost: bool,
    /// The disk's name or the daemon's flags have changed.
    pub names: bool,
    pub grown: bool,
    /// Somebody else has written to the disk, or it has been replaced by a copy.
    pub rewritten: bool,
    pub replaced: bool,
    /// It was rewritten under dirty data or a mounted filesystem, so the evidence must stay.
    pub needs_evidence: bool,
    /// It lacked acknowledged writes at that time.
    pub was_incomplete: bool,
    /// The operator has agreed to lose data.
    pub consented: bool,
}

#[derive(Clone, Debug, Default)]
pub struct History {
    pub meddled: Meddled,
    /// The names that its record may have: the last one served, and those tried since.
    pub names: Vec<String>,
    /// Those that it may have in an older copy of the cache.
    pub all_names: BTreeSet<String>,
    /// The cache has had reason to forget its clean data.
    pub may_be_cold: bool,
    /// Its own counter has started again.
    pub was_rescanned: bool,
    pub has_ever_written_back: bool,
    /// The cache may have held dirty data since the disk was last served.
    pub has_written_back: bool,
    pub may_be_dirty: bool,
    /// In this boot, the note of an earlier failed flush may have been damaged or put back, or a
    /// start may have given up waiting for its flush.
    pub doubts_flushes: bool,
    /// The last run ended with a stop, or after the disk had been left alone, and had no fault.
    pub has_stopped: bool,
    pub was_quiet: bool,
    /// The counts of injected faults: the cache's when it last held no dirty data, the disk's at
    /// this boot, and all devices' when the run began in which it was last served.
    pub cache_faults: u64,
    pub disk_faults: u64,
    pub all_faults: u64,
}

impl History {
    /// Item 3: only the cache still knows what the disk lacks, or that it has changed.
    pub fn depends_on_cache(&self) -> bool {
        let Meddled { notes_lost, notes_damaged, needs_evidence, replaced, .. } = self.meddled;
        notes_lost && self.has_ever_written_back || needs_evidence && notes_damaged || replaced
    }
}

/// What a mounted filesystem has more if it is in a guest.
#[derive(Clone, Copy)]
pub struct Guest {
    pub ticket: Ticket,
    /// The disk has been served or detached without it, so it may be fenced for what was done then.
    pub was_absent: bool,
    /// The disk was taken with other data then.
    pub is_stale: bool,
}

pub struct Drive {
    pub medium: Rc<RefCell<Medium>>,
    pub checker: RefCell<Checker>,
    pub identity: RefCell<Identity>,
    /// The name by which the operator knows it, and the name whose path leads to it.
    pub name: RefCell<String>,
    pub path_name: RefCell<String>,
    /// A block device that outlives the daemon, with the identity of the disk that it shows.
    pub mounted: RefCell<Option<(Survivor, Identity)>>,
    /// It counts only while that is mounted.
    pub guest: Cell<Option<Guest>>,
    pub history: RefCell<History>,
}

/// A disk whose every sector holds the value 1.
pub fn new_disk(salt: u64, size_bytes: usize, sector_bytes: u64, seed: u64) -> Medium {
    let mut contents: Vec<u8> = vec![0; size_bytes];
    (0..).zip(contents.chunks_mut(SECTOR)).for_each(|(sector, data)| fill(data, salt, sector, 1));
    Medium::new(contents, sector_bytes, LATENCY_NS, seed)
}

impl Drive {
    pub fn new(salt: u64, kind: &str, medium: Medium) -> Rc<Self> {
        Rc::new(Self {
            checker: RefCell::new(Checker::new(salt, medium.visible.len() / SECTOR)),
            medium: Rc::new(RefCell::new(medium)),
            identity: RefCell::new(Identity::new(&format!("{kind}:{salt}"), None)),
            name: RefCell::new(format!("disk{salt}")),
            path_name: RefCell::new(format!("disk{salt}")),
            mounted: RefCell::default(),
            guest: Cell::new(None),
            history: RefCell::new(History { may_be_cold: true, ..History::default() }),
        })
    }

    pub fn meddled(&self) -> Meddled {
        self.history.borrow().meddled
    }

    pub fn note(&self, change: impl FnOnce(&mut History)) {
        change(&mut self.history.borrow_mut());
    }

    pub fn may_write_back(&self) {
        self.note(|it| {
            (it.has_ever_written_back, it.has_written_back, it.may_be_dirty) = (true, true, true)
        });
    }

    pub fn note_absent_guest(&self) {
        self.guest.update(|guest| guest.map(|it| Guest { was_absent: true, ..it }));
    }

    pub fn is_complete(&self) -> bool {
        self.checker.borrow().accepts(&self.medium.borrow().visible)
    }

    /// Judges the moment at which clients are let in. `is_resumed` is for a mounted filesystem.
    pub fn begin_serving(
        &self,
        has_dirty_data: bool,
        is_resumed: bool,
        is_stable: bool,
    ) -> Result<(), String> {
        let Meddled { rewritten, was_incomplete, consented, .. } = self.meddled();
        if rewritten && is_resumed {
            return Err("a mounted filesystem is resumed on other data".to_owned());
        } else if rewritten && has_dirty_data {
            return Err("dirty data is kept over a disk that has changed".to_owned());
        } else if was_incomplete && !consented {
            return Err("a disk that lacks dirty data is served unasked".to_owned());
        }
        let is_stale =
            rewritten || consented && !has_dirty_data && !is_resumed && !self.is_complete();
        self.guest
            .update(|guest| guest.map(|it| Guest { is_stale: it.is_stale || is_stale, ..it }));
        let (mut checker, mut medium) = (self.checker.borrow_mut(), self.medium.borrow_mut());
        if rewritten || consented && !has_dirty_data && !is_resumed {
            medium.persist();
            checker.take_as_it_is(&medium.visible, 0, consented)?;
        }
        // What a failed flush has doomed can still be read, and may yet be lost.
        if is_stable {
            checker.restart();
        }
        Ok(())
    }
}
