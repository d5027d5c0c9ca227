//! Puts requests whose times are slightly out of order back in order, in bounded memory.

use super::labels::Label;
use crate::model::access::Op;
use crate::units::SECOND_NS;

/// A request can pass at least this many others.
pub(super) const REACH_REQUESTS: usize = 4096;
const CAPACITY_REQUESTS: usize = 3 * REACH_REQUESTS;
/// Of a trace in any order. They take 128 MiB.
pub(super) const MAX_WHOLLY_SORTED_REQUESTS: usize = 4 << 20;
/// Tracers merge the records of several CPUs, or log on completion. A longer step back is another
/// disk's clock or another file's start.
pub(super) const TOLERATED_DISORDER_NS: u64 = 60 * SECOND_NS;

#[derive(Clone, Copy)]
pub(super) struct Request {
    pub time_ns: u64,
    pub offset_bytes: u64,
    pub length_bytes: u32,
    pub disk: u16,
    pub op: Op,
    pub label: Label,
}

#[derive(Default)]
pub(super) struct Sorter {
    requests: Vec<Request>,
    /// Those before `next` have been taken, and those before `settled` are in their final order.
    next: usize,
    settled: usize,
    latest_ns: u64,
    is_disordered: bool,
    sorts_all: bool,
}

impl Sorter {
    #[inline]
    pub(super) fn pop(&mut self) -> Option<Request> {
        let request = *self.requests[..self.settled].get(self.next)?;
        self.next += 1;
        Some(request)
    }

    /// Drops what has been taken.
    pub(super) fn make_room(&mut self) {
        self.requests.drain(..self.next);
        (self.settled, self.next) = (self.settled - self.next, 0);
    }

    /// A row's flushes may go beyond the room.
    #[inline]
    pub(super) fn has_room(&self) -> bool {
        self.requests.len() < CAPACITY_REQUESTS
            || (self.sorts_all && self.requests.len() < MAX_WHOLLY_SORTED_REQUESTS)
    }

    /// For a trace that follows one whose requests have all been taken.
    pub(super) fn start_anew(&mut self, sorts_all: bool) {
        *self = Self { sorts_all, ..Self::default() };
    }

    #[inline]
    pub(super) fn sorts_all(&self) -> bool {
        self.sorts_all
    }

    /// For when the room has run out. Returns whether sorting all was needed.
    pub(super) fn stop_sorting_all(&mut self) -> bool {
        let mut reach = self.requests.iter().zip(self.requests.iter().skip(REACH_REQUESTS));
        std::mem::take(&mut self.sorts_all)
            && reach.any(|(early, late)| early.time_ns > late.time_ns)
    }

    /// The next request to be taken.
    pub(super) fn first(&self) -> Option<&Request> {
        self.requests[..self.settled].get(self.next)
    }

    #[inline]
    pub(super) fn push(&mut self, request: Request) {
        if request.time_ns >= self.latest_ns {
            self.latest_ns = request.time_ns;
        } else if self.latest_ns - request.time_ns <= TOLERATED_DISORDER_NS || self.sorts_all {
            self.is_disordered = true;
        } else {
            self.settle_all_but(0);
            self.latest_ns = request.time_ns;
        }
        self.requests.push(request);
    }

    /// Requests of the same time keep the file's order.
    pub(super) fn settle_all_but(&mut self, held_requests: usize) {
        if std::mem::take(&mut self.is_disordered) {
            self.requests[self.settled..].sort_by_key(|request| request.time_ns);
        }
        self.settled = self.settled.max(self.requests.len().saturating_sub(held_requests));
    }
}
