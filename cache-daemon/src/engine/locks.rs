//! Fair locks on ranges of blocks. Their number is bounded by the requests in flight.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::ops::Range;
use std::rc::Rc;
use std::task::{Poll, Waker};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Hold {
    Shared,
    Exclusive,
}

struct Claim {
    id: u64,
    blocks: Range<u64>,
    hold: Hold,
    /// How many earlier claims stand in its way.
    blockers: u32,
    waker: Option<Waker>,
}

impl Claim {
    fn conflicts(&self, blocks: &Range<u64>, hold: Hold) -> bool {
        (self.hold == Hold::Exclusive || hold == Hold::Exclusive)
            && self.blocks.start < blocks.end
            && blocks.start < self.blocks.end
    }
}

#[derive(Default)]
pub struct RangeLocks {
    /// In order of arrival, and so of id.
    claims: RefCell<Vec<Claim>>,
    claims_made: Cell<u64>,
    /// The disk may have changed under the claims before this one.
    first_unspoilt_id: Cell<u64>,
    /// The watches that no change has spoilt, each with its id.
    watches: RefCell<Vec<(u64, Range<u64>)>>,
}

/// Holds up nobody, and shows whether anybody has asked for the blocks alone since it began.
pub struct RangeWatch {
    locks: Rc<RangeLocks>,
    id: u64,
}

pub struct RangeLock {
    locks: Rc<RangeLocks>,
    id: u64,
}

impl RangeLocks {
    fn claim(self: &Rc<Self>, blocks: Range<u64>, hold: Hold) -> (RangeLock, bool) {
        let id = self.claims_made.replace(self.claims_made.get() + 1);
        if hold == Hold::Exclusive {
            self.spoil_watches(&blocks);
        }
        let mut claims = self.claims.borrow_mut();
        let blockers = claims.iter().filter(|claim| claim.conflicts(&blocks, hold)).count() as u32;
        claims.push(Claim { id, blocks, hold, blockers, waker: None });
        (RangeLock { locks: self.clone(), id }, blockers == 0)
    }

    pub fn try_lock(self: &Rc<Self>, blocks: Range<u64>, hold: Hold) -> Option<RangeLock> {
        let (lock, granted) = self.claim(blocks, hold);
        granted.then_some(lock)
    }

    /// For a change that took no lock, and may be anywhere.
    pub fn spoil_all(&self) {
        self.first_unspoilt_id.set(self.claims_made.get());
        self.watches.borrow_mut().clear();
    }

    fn spoil_watches(&self, blocks: &Range<u64>) {
        self.watches
            .borrow_mut()
            .retain(|(_, it)| it.end <= blocks.start || blocks.end <= it.start);
    }

    /// `None` while somebody has any of the blocks alone, or waits for that.
    pub fn watch(self: &Rc<Self>, blocks: Range<u64>) -> Option<RangeWatch> {
        let id = self.try_lock(blocks.clone(), Hold::Shared)?.id;
        self.watches.borrow_mut().push((id, blocks));
        Some(RangeWatch { locks: self.clone(), id })
    }

    pub async fn lock(self: &Rc<Self>, blocks: Range<u64>, hold: Hold) -> RangeLock {
        let (lock, granted) = self.claim(blocks, hold);
        if !granted {
            poll_fn(|context| {
                let mut claims = self.claims.borrow_mut();
                let index = claims.partition_point(|claim| claim.id < lock.id);
                claims[index].waker = Some(context.waker().clone());
                if claims[index].blockers == 0 { Poll::Ready(()) } else { Poll::Pending }
            })
            .await;
        }
        lock
    }
}

impl RangeLock {
    /// If so, what was read under it must not be cached.
    pub fn is_spoilt(&self) -> bool {
        self.id < self.locks.first_unspoilt_id.get()
    }
}

impl RangeWatch {
    /// A shared lock, as good as one that had been held all along. `None` if the watch is spoilt.
    pub fn into_lock(self) -> Option<RangeLock> {
        let (_, blocks) = self.locks.watches.borrow().iter().find(|it| it.0 == self.id)?.clone();
        self.locks.try_lock(blocks, Hold::Shared)
    }
}

impl Drop for RangeWatch {
    fn drop(&mut self) {
        self.locks.watches.borrow_mut().retain(|it| it.0 != self.id);
    }
}

impl Drop for RangeLock {
    fn drop(&mut self) {
        let mut claims = self.locks.claims.borrow_mut();
        let index = claims.partition_point(|claim| claim.id < self.id);
        let gone = claims.remove(index);
        for later in claims[index..].iter_mut().filter(|it| it.conflicts(&gone.blocks, gone.hold)) {
            later.blockers -= 1;
            if let Some(waker) = later.waker.take_if(|_| later.blockers == 0) {
                waker.wake();
            }
        }
    }
}
