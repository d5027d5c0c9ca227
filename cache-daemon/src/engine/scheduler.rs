//! Decides who has a disk. It knows the disk's head, who uses it, and for how long it has been idle.
//!
//! Clients never wait here for background work. That goes one piece at a time, in the order of
//! `Background`, so a client finds at most one piece ahead of it.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::rc::Rc;

use crate::device::Device;
use crate::model::cost::{CostModel, Head};
use crate::model::pauses::Pauses;
use crate::runtime::event::Event;
use crate::runtime::executor::Runtime;
use crate::units::{MIB, MILLISECOND_NS, SECOND_NS};

/// The disk counts as shared for this long after a client's use.
const SHARED_NS: u64 = SECOND_NS;
/// While clients read it, background work that cannot wait for idle time rests this many times as
/// long as it has worked.
const CLIENT_PARTS: u64 = 5;
/// Fill never starts sooner after a client's use, since that client may be about to ask again.
const LEAST_PAUSE_NS: u64 = 2 * MILLISECOND_NS;
/// A piece of fill may meet several clients, and takes the head from their place.
const DELAY_WEIGHT: f64 = 2.0;
/// The least time after which work that finds the disk in use asks again.
const RETRY_NS: u64 = 2 * MILLISECOND_NS;
/// A disk counts as awake for this long after a client's use. Drives wait longer before they stop.
const AWAKE_NS: u64 = 60 * SECOND_NS;
/// How often work that lets the disk sleep looks whether it has woken.
const ASLEEP_RETRY_NS: u64 = 10 * SECOND_NS;
/// A read keeps behind earlier ones that begin this close before it, for at most this long.
const STREAM_BYTES: u64 = 64 * MIB;
const LINE_PATIENCE_NS: u64 = 100 * MILLISECOND_NS;

/// The most urgent first.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Background {
    /// Writers or flushes wait for it.
    AwaitedCleaning,
    Cleaning,
    Warming,
    Verifying,
    /// It saves this much, if it delays nobody.
    Fill {
        offset_bytes: u64,
        length_bytes: u64,
        gain_seconds: f64,
        cost: CostModel,
    },
}

impl Background {
    fn rank(self) -> usize {
        match self {
            Self::AwaitedCleaning | Self::Cleaning => 0,
            Self::Warming => 1,
            Self::Verifying => 2,
            Self::Fill { .. } => 3,
        }
    }
}

pub struct Scheduler {
    runtime: Rc<Runtime>,
    device: Rc<dyn Device>,
    pub lets_sleep: Cell<bool>,
    head: Cell<Head>,
    client_operations: Cell<u32>,
    flushes: Cell<u32>,
    /// When the latest of clients' operations began or ended, and of their reads.
    used_ns: Cell<u64>,
    read_ns: Cell<Option<u64>>,
    /// When work last could not wait for that.
    woken_ns: Cell<u64>,
    pauses: RefCell<Pauses>,
    turns: Cell<u32>,
    turn_began_ns: Cell<u64>,
    rest_end_ns: Cell<u64>,
    /// By rank: until when later ranks stand back for work that has been refused.
    claims_ns: [Cell<u64>; 4],
    /// The reads that are yet to reach the disk, each with its number and offset, in order of arrival.
    line: RefCell<Vec<(u64, u64)>>,
    places_taken: Cell<u64>,
    line_moved: Event,
}

/// A client's read or change, or anybody's flush, while the disk has it.
pub struct Operation<'a> {
    scheduler: &'a Scheduler,
    kind: OperationKind,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum OperationKind {
    Read,
    Change,
    Flush,
}

/// One piece of background work.
pub struct Turn<'a> {
    scheduler: &'a Scheduler,
    began_ns: u64,
    earns_rest: bool,
}

/// A read's place in the order of its stream.
pub struct Place<'a> {
    scheduler: &'a Scheduler,
    number: u64,
    offset_bytes: u64,
}

impl Scheduler {
    pub fn new(runtime: Rc<Runtime>, device: Rc<dyn Device>) -> Self {
        Self {
            lets_sleep: Cell::new(false),
            head: Cell::default(),
            client_operations: Cell::new(0),
            flushes: Cell::new(0),
            used_ns: Cell::new(runtime.now_ns()),
            read_ns: Cell::new(None),
            woken_ns: Cell::new(0),
            pauses: RefCell::default(),
            turns: Cell::new(0),
            turn_began_ns: Cell::new(0),
            rest_end_ns: Cell::new(0),
            claims_ns: Default::default(),
            line: RefCell::default(),
            places_taken: Cell::new(0),
            line_moved: Event::default(),
            runtime,
            device,
        }
    }

    /// Now, or the later time at which a modelled disk has done what it has answered.
    fn free_ns(&self) -> u64 {
        self.runtime.now_ns().max(self.device.busy_until_ns())
    }

    pub fn move_head(&self, bytes: &Range<u64>) {
        let mut head = self.head.get();
        head.seek(bytes.start, bytes.end - bytes.start);
        self.head.set(head);
    }

    pub fn begin(&self, kind: OperationKind) -> Operation<'_> {
        if kind == OperationKind::Flush {
            self.flushes.update(|count| count + 1);
        } else {
            let pause_ns = self.runtime.now_ns().checked_sub(self.used_ns.get());
            if let Some(pause_ns) = pause_ns.filter(|_| self.client_operations.get() == 0) {
                self.pauses.borrow_mut().observe(pause_ns);
            }
            self.client_operations.update(|count| count + 1);
            self.note_use(kind);
        }
        Operation { scheduler: self, kind }
    }

    fn note_use(&self, kind: OperationKind) {
        self.used_ns.set(self.free_ns());
        if kind == OperationKind::Read {
            self.read_ns.set(Some(self.used_ns.get()));
        }
    }

    /// When a client last needed the disk.
    pub fn used_ns(&self) -> u64 {
        self.used_ns.get()
    }

    pub fn is_shared(&self) -> bool {
        self.runtime.now_ns() < self.used_ns() + SHARED_NS
    }

    /// Until when background work gives most of the time to readers, if it does now.
    fn read_until_ns(&self) -> Option<u64> {
        self.read_ns.get().map(|ns| ns + SHARED_NS).filter(|&ns| self.runtime.now_ns() < ns)
    }

    /// For work that cannot wait until the disk is awake.
    pub fn wake(&self) {
        self.woken_ns.set(self.runtime.now_ns());
    }

    /// When to look again, if work that can wait is to let the disk sleep now.
    pub fn asleep_until_ns(&self) -> Option<u64> {
        let now_ns = self.runtime.now_ns();
        let is_awake = now_ns < self.used_ns().max(self.woken_ns.get()) + AWAKE_NS;
        (self.lets_sleep.get() && !is_awake).then_some(now_ns + ASLEEP_RETRY_NS)
    }

    /// The turn, or the time at which to ask again. The cleaner has judged sleep by its own rules.
    pub fn try_turn(&self, work: Background) -> Result<Turn<'_>, u64> {
        if work != Background::AwaitedCleaning {
            self.refusal_ns(work).map_or(Ok(()), Err)?;
        }
        self.turns.update(|count| count + 1);
        self.turn_began_ns.set(self.runtime.now_ns());
        self.claims_ns[work.rank()].set(0);
        let earns_rest = !matches!(work, Background::AwaitedCleaning | Background::Fill { .. });
        Ok(Turn { scheduler: self, began_ns: self.free_ns(), earns_rest })
    }

    fn refusal_ns(&self, work: Background) -> Option<u64> {
        let now_ns = self.runtime.now_ns();
        let is_fill = matches!(work, Background::Fill { .. });
        let asleep_until_ns =
            self.asleep_until_ns().filter(|_| is_fill || work == Background::Verifying);
        let claimed_ns = self.claims_ns[..work.rank()].iter().map(Cell::get).max();
        if let Some(retry_ns) = asleep_until_ns.or(claimed_ns.filter(|&ns| ns > now_ns)) {
            return Some(retry_ns);
        }
        if let Some(retry_ns) = self.resting_until_ns().filter(|_| !is_fill) {
            self.claims_ns[work.rank()].set(retry_ns + RETRY_NS);
            return Some(retry_ns);
        }
        if self.turns.get() > 0 || self.device.busy_until_ns() > now_ns {
            let held_ns = if self.turns.get() > 0 { now_ns - self.turn_began_ns.get() } else { 0 };
            let retry_ns = self.free_ns().max(now_ns + (held_ns / 4).clamp(RETRY_NS, SHARED_NS));
            self.claims_ns[work.rank()].set(retry_ns + RETRY_NS);
            return Some(retry_ns);
        }
        let Background::Fill { offset_bytes, length_bytes, gain_seconds, cost } = work else {
            return None;
        };
        let age_ns = now_ns.saturating_sub(self.used_ns());
        if self.client_operations.get() + self.flushes.get() > 0 || age_ns < LEAST_PAUSE_NS {
            return Some(now_ns + RETRY_NS.max(age_ns.min(SHARED_NS) / 4));
        }
        let seeks = self.head.get().seek(offset_bytes, length_bytes);
        let work_ns = (cost.disk_seconds(seeks.into(), length_bytes) * SECOND_NS as f64) as u64;
        let delay_seconds = self.pauses.borrow().expected_delay_seconds(age_ns, work_ns);
        (delay_seconds * DELAY_WEIGHT > gain_seconds)
            .then(|| (self.used_ns() + Pauses::next_change_ns(age_ns)).min(now_ns + SHARED_NS))
    }

    fn resting_until_ns(&self) -> Option<u64> {
        let until_ns = self.read_until_ns()?.min(self.rest_end_ns.get());
        (until_ns > self.runtime.now_ns()).then_some(until_ns)
    }

    /// For a read that will need the disk, but has something else to do first.
    pub fn take_place(&self, offset_bytes: u64) -> Place<'_> {
        let number = self.places_taken.replace(self.places_taken.get() + 1);
        self.line.borrow_mut().push((number, offset_bytes));
        Place { scheduler: self, number, offset_bytes }
    }

    pub fn has_line(&self) -> bool {
        !self.line.borrow().is_empty()
    }
}

impl Drop for Operation<'_> {
    fn drop(&mut self) {
        if self.kind == OperationKind::Flush {
            self.scheduler.flushes.update(|count| count - 1);
        } else {
            self.scheduler.client_operations.update(|count| count - 1);
            self.scheduler.note_use(self.kind);
        }
    }
}

impl Turn<'_> {
    /// The time that the disk has had the work so far.
    pub fn elapsed_ns(&self) -> u64 {
        self.scheduler.free_ns().saturating_sub(self.began_ns)
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let scheduler = self.scheduler;
        scheduler.turns.update(|count| count - 1);
        if self.earns_rest {
            scheduler.rest_end_ns.set(scheduler.free_ns() + CLIENT_PARTS * self.elapsed_ns());
        }
    }
}

impl Place<'_> {
    /// Returns once the earlier reads of its stream have gone to the disk. It must follow at once.
    pub async fn reach_front(self) {
        let Scheduler { runtime, line, line_moved, .. } = self.scheduler;
        let stream = self.offset_bytes.saturating_sub(STREAM_BYTES)..self.offset_bytes;
        let is_first =
            || !line.borrow().iter().any(|it| it.0 < self.number && stream.contains(&it.1));
        if !is_first() {
            let deadline_ns = runtime.now_ns() + LINE_PATIENCE_NS;
            Box::pin(runtime.until(deadline_ns, line_moved.wait_until(is_first))).await;
        }
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        self.scheduler.line.borrow_mut().retain(|it| it.0 != self.number);
        self.scheduler.line_moved.notify();
    }
}
