//! What a client of a remote disk keeps: its unanswered requests, and its unflushed writes.

use std::cell::{Cell, OnceCell, RefCell};
use std::io;

use rustc_hash::FxHashMap;
use tokio::sync::oneshot::{Receiver, Sender, channel};

use super::Lapse;
use super::channel::violation;
use crate::runtime::event::Event;

/// On one connection. A request whose caller has given up counts until it is answered.
pub const MAX_CALLS: usize = 256;

/// The bytes of data that a request expects, and the way to its caller.
type Call<T> = (usize, Sender<T>);

pub struct Calls<T> {
    /// `None` once the connection has ended.
    open: RefCell<Option<FxHashMap<u64, Call<T>>>>,
    made: Cell<u64>,
    is_refusing: Cell<bool>,
    has_room: Event,
}

impl<T> Default for Calls<T> {
    fn default() -> Self {
        let open = RefCell::new(Some(FxHashMap::default()));
        Self { open, made: Cell::new(0), is_refusing: Cell::new(false), has_room: Event::default() }
    }
}

impl<T> Calls<T> {
    /// Waits for room, and returns the request's number. `None` if the connection takes no more.
    pub async fn begin(&self, reply_bytes: usize) -> Option<(u64, Receiver<T>)> {
        // Reads leave one place free, so that a hung disk does not hold up a lease's renewal.
        let places = MAX_CALLS - usize::from(reply_bytes > 0);
        let has_room = || self.open.borrow().as_ref().is_none_or(|open| open.len() < places);
        self.has_room.wait_until(has_room).await;
        if self.is_refusing.get() {
            return None;
        }
        let (id, (sender, receiver)) = (self.made.replace(self.made.get() + 1), channel());
        self.open.borrow_mut().as_mut()?.insert(id, (reply_bytes, sender));
        Some((id, receiver))
    }

    pub fn answer(&self, id: u64) -> io::Result<Call<T>> {
        self.has_room.notify();
        let call = self.open.borrow_mut().as_mut().and_then(|open| open.remove(&id));
        call.ok_or_else(|| violation("a reply to no request"))
    }

    pub fn refuse_more(&self) {
        self.is_refusing.set(true);
    }

    /// No request is unanswered, and none will follow.
    pub fn is_finished(&self) -> bool {
        self.is_refusing.get() && self.open.borrow().as_ref().is_none_or(FxHashMap::is_empty)
    }

    pub async fn ended(&self) {
        self.has_room.wait_until(|| self.open.borrow().is_none()).await;
    }

    pub fn end(&self) {
        self.open.take();
        self.has_room.notify();
    }
}

/// A server that has come back flushes with success, whatever it has lost. This remembers.
#[derive(Default)]
pub struct Unflushed {
    changes: Cell<u64>,
    flushed: Cell<u64>,
    is_lost: Cell<bool>,
    on_lapse: OnceCell<Box<dyn Fn(Lapse)>>,
}

impl Unflushed {
    pub fn note_change(&self) {
        self.changes.set(self.changes.get() + 1);
    }

    /// What a flush that starts now covers.
    pub fn mark(&self) -> u64 {
        self.changes.get()
    }

    pub fn note_flushed(&self, mark: u64) {
        self.flushed.set(self.flushed.get().max(mark));
    }

    pub fn is_empty(&self) -> bool {
        self.flushed.get() == self.changes.get()
    }

    pub fn on_lapse(&self, note: Box<dyn Fn(Lapse)>) {
        let _ = self.on_lapse.set(note);
    }

    /// Once a loss is reported, no later flush is asked about those writes.
    pub fn note_lapse(&self, disk: &str, lapse: Lapse) {
        tracing::error!("{disk}: its server may have lost writes that were not flushed");
        self.note_flushed(self.mark());
        match self.on_lapse.get() {
            Some(note) => note(lapse),
            None => self.is_lost.set(true),
        }
    }

    /// Reports a loss that nobody has heard of, once, as a local disk does.
    pub fn check(&self) -> io::Result<()> {
        match self.is_lost.take() {
            true => Err(io::Error::other("its server may have lost writes")),
            false => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn no_number_of_reads_holds_up_another_request() {
        let calls = Calls::<()>::default();
        while calls.begin(4096).now_or_never().is_some() {}
        assert!(calls.begin(0).now_or_never().flatten().is_some());
    }

    #[test]
    fn a_request_that_waits_for_room_is_not_made_after_a_refusal() {
        let calls = Calls::<()>::default();
        let begin = |_| calls.begin(0).now_or_never().flatten().unwrap().0;
        let ids: Vec<u64> = (0..MAX_CALLS).map(begin).collect();
        let mut waiting = Box::pin(calls.begin(0));
        assert!((&mut waiting).now_or_never().is_none());
        calls.refuse_more();
        ids.into_iter().for_each(|id| drop(calls.answer(id).unwrap()));
        assert!(waiting.now_or_never().unwrap().is_none());
        assert!(calls.is_finished());
    }
}
