//! Puts requests whose times are slightly out of order back in order, in bounded memory.

use super::labels::Label;
use crate::model::access::Op;
use crate::units::SECOND_NS;

/// A request can pass at least this many others.
pub(super) const REACH_REQUESTS: usize = 4096;
const CAPACITY_REQUESTS: usize = 3 * REACH_REQUESTS;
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
}

impl Sorter {
    #[inline]
    pub(super) fn pop(&mut self) -> Option<Request> {
        let request = *self.requests[..self.settled].get(self.next)?;
        self.next += 1;
        Some(request)
    }

    /// Drops what has been taken, and returns how many requests may be pushed.
    pub(super) fn make_room(&mut self) -> usize {
        self.requests.drain(..self.next);
        (self.settled, self.next) = (self.settled - self.next, 0);
        CAPACITY_REQUESTS - self.requests.len()
    }

    #[inline]
    pub(super) fn push(&mut self, request: Request) {
        if request.time_ns >= self.latest_ns {
            self.latest_ns = request.time_ns;
        } else if self.latest_ns - request.time_ns <= TOLERATED_DISORDER_NS {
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
