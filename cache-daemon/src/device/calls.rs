//! What a client of a remote disk keeps: its unanswered requests, and its unflushed writes.

use std::cell::{Cell, RefCell};
use std::io;

use rustc_hash::FxHashMap;
use tokio::sync::oneshot::{Receiver, Sender, channel};

use super::channel::violation;
use super::event::Event;

/// On one connection. A request whose caller has given up counts until it is answered.
pub const MAX_CALLS: usize = 256;

/// The bytes of data that a request expects, and the way to its caller.
type Call<T> = (usize, Sender<T>);

pub struct Calls<T> {
    /// `None` once the connection has ended.
    open: RefCell<Option<FxHashMap<u64, Call<T>>>>,
    made: Cell<u64>,
    has_room: Event,
}

impl<T> Default for Calls<T> {
    fn default() -> Self {
        let open = RefCell::new(Some(FxHashMap::default()));
        Self { open, made: Cell::new(0), has_room: Event::default() }
    }
}

impl<T> Calls<T> {
    /// Waits for room, and returns the request's number. `None` if the connection has ended.
    pub async fn begin(&self, reply_bytes: usize) -> Option<(u64, Receiver<T>)> {
        let has_room = || self.open.borrow().as_ref().is_none_or(|open| open.len() < MAX_CALLS);
        self.has_room.wait_until(has_room).await;
        let (id, (sender, receiver)) = (self.made.replace(self.made.get() + 1), channel());
        self.open.borrow_mut().as_mut()?.insert(id, (reply_bytes, sender));
        Some((id, receiver))
    }

    pub fn answer(&self, id: u64) -> io::Result<Call<T>> {
        self.has_room.notify();
        let call = self.open.borrow_mut().as_mut().and_then(|open| open.remove(&id));
        call.ok_or_else(|| violation("a reply to no request"))
    }

    pub fn is_empty(&self) -> bool {
        self.open.borrow().as_ref().is_none_or(FxHashMap::is_empty)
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

    /// The server may have lost what it had not flushed.
    pub fn note_crash(&self, disk: &str) {
        if !self.is_empty() {
            self.note_loss(disk);
        }
    }

    /// Likewise, whoever made those writes.
    pub fn note_loss(&self, disk: &str) {
        if !self.is_lost.replace(true) {
            tracing::error!("{disk}: its server may have lost writes that were not flushed");
        }
    }

    /// Reports a loss once, as a local disk does. The engine remembers from there.
    pub fn check(&self) -> io::Result<()> {
        match self.is_lost.take() {
            true => Err(io::Error::other("its server may have lost writes")),
            false => Ok(()),
        }
    }
}
