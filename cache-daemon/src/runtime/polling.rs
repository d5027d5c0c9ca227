//! Looks for work without sleeping, for a moment and only while requests are coming.
//!
//! Waking a sleeping core takes longer than a hit does.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Poll, Waker};

use slab::Slab;

/// How long after a request or a reply the next is waited for.
const WINDOW_NS: u64 = 100_000;
/// A gap within the window earns one credit, and a longer one costs two. So a request and its own
/// reply do not pass for a stream.
const MOST_CREDIT: u8 = 8;
const LEAST_POLLING_CREDIT: u8 = 3;

/// Tells from the gaps between requests whether polling pays.
#[derive(Default)]
pub struct Traffic {
    has_request: Cell<bool>,
    latest_ns: Cell<u64>,
    credit: Cell<u8>,
}

impl Traffic {
    pub fn note_request(&self) {
        self.has_request.set(true);
    }

    pub fn polls_until_ns(&self, now_ns: u64) -> u64 {
        if self.has_request.take() {
            let is_close = now_ns - self.latest_ns.replace(now_ns) < WINDOW_NS;
            self.credit.update(|credit| match is_close {
                true => MOST_CREDIT.min(credit + 1),
                false => credit.saturating_sub(2),
            });
        }
        if self.credit.get() >= LEAST_POLLING_CREDIT { self.latest_ns.get() + WINDOW_NS } else { 0 }
    }
}

enum Poller {
    Waiting(Rc<dyn Fn() -> bool>, Waker),
    Ended(bool),
}

/// Tasks that wait for a change in memory, which nothing announces.
#[derive(Default)]
pub struct Pollers(RefCell<Slab<Poller>>);

struct Entry<'a>(&'a Pollers, usize);

impl Drop for Entry<'_> {
    fn drop(&mut self) {
        self.0.0.borrow_mut().remove(self.1);
    }
}

impl Pollers {
    pub async fn wait(&self, condition: Rc<dyn Fn() -> bool>) -> bool {
        let poller = Poller::Waiting(condition, Waker::noop().clone());
        let entry = Entry(self, self.0.borrow_mut().insert(poller));
        poll_fn(|context| match &mut self.0.borrow_mut()[entry.1] {
            Poller::Ended(is_met) => Poll::Ready(*is_met),
            Poller::Waiting(_, waker) => {
                waker.clone_from(context.waker());
                Poll::Pending
            }
        })
        .await
    }

    /// Wakes those whose condition is met, or all. Returns whether there were any.
    pub fn wake(&self, wakes_all: bool) -> bool {
        let mut has_woken = false;
        for (_, poller) in self.0.borrow_mut().iter_mut() {
            let Poller::Waiting(condition, waker) = poller else { continue };
            let is_met = condition();
            if is_met || wakes_all {
                waker.wake_by_ref();
                (*poller, has_woken) = (Poller::Ended(is_met), true);
            }
        }
        has_woken
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_stream_of_requests_is_polled_for_and_only_for_a_moment() {
        let polls = |gaps_ns: &[u64]| {
            let (traffic, mut now_ns) = (Traffic::default(), 0);
            let each = gaps_ns.iter().cycle().take(100).map(|gap_ns| {
                now_ns += gap_ns;
                traffic.note_request();
                let until_ns = traffic.polls_until_ns(now_ns);
                assert!(until_ns <= now_ns + WINDOW_NS);
                assert_eq!(traffic.polls_until_ns(now_ns + 1), until_ns);
                until_ns > now_ns
            });
            each.filter(|&it| it).count()
        };
        assert_eq!(polls(&[1_000_000, 50_000]), 0);
        assert_eq!(polls(&[50_000]), 98);
        assert!(polls(&[50_000, 50_000, 50_000, 50_000, 1_000_000]) > 90);
    }
}
