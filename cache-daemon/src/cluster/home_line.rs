//! A gateway's connection to a disk's home. It is kept while the disk has clients.

use std::cell::{Cell, RefCell};
use std::io;
use std::ops::Range;
use std::rc::Rc;

use super::link::{Link, Lost};
use super::site::Site;
use super::wire::{Frame, Kind};
use crate::device::Lapse;
use crate::device::buffer::Buffer;
use crate::device::calls::Unflushed;
use crate::device::ring_socket::Piece;
use crate::runtime::event::Event;
use crate::units::SECOND_NS;

/// How long a request waits for a home that is away: enough for a reboot.
const PATIENCE_NS: u64 = 300 * SECOND_NS;
/// How long a home that is there gets, once the gateway is stopping.
const LAST_PATIENCE_NS: u64 = 10 * SECOND_NS;
const TICK_NS: u64 = SECOND_NS / 5;

pub struct HomeLine {
    site: Rc<Site>,
    link: RefCell<Option<Rc<Link>>>,
    requests: Cell<u32>,
    failed_attempts: Cell<u64>,
    /// Set while the gateway is stopping.
    give_up_ns: Cell<Option<u64>>,
    unflushed: Unflushed,
    is_needed: Event,
    changed: Event,
}

pub(super) fn refuse_invalidations(frame: &Frame) -> io::Result<()> {
    if frame.kind == Kind::Invalidate { Err(frame.unexpected()) } else { Ok(()) }
}

impl HomeLine {
    pub fn new(site: Rc<Site>) -> Self {
        let (link, requests, failed_attempts, give_up_ns, unflushed, is_needed, changed) =
            Default::default();
        Self { site, link, requests, failed_attempts, give_up_ns, unflushed, is_needed, changed }
    }

    pub fn set_stopping(&self, is_stopping: bool) {
        self.give_up_ns.set(is_stopping.then(|| self.site.runtime.now_ns() + LAST_PATIENCE_NS));
        self.changed.notify();
    }

    fn has_given_up(&self) -> bool {
        self.give_up_ns.get().is_some_and(|time_ns| self.site.runtime.now_ns() >= time_ns)
    }

    async fn tick(&self, event: impl Future<Output = ()>) {
        self.site.runtime.until(self.site.runtime.now_ns() + TICK_NS, event).await;
    }

    pub async fn keep(&self, is_read_only: bool, has_clients: impl Fn() -> bool) {
        let is_wanted = || self.requests.get() > 0 || has_clients();
        // The life of the home's kernel in which writes may not have been flushed. While there is
        // one, the gateway must learn what became of it, even if its clients have left.
        let mut boot: Option<u64> = None;
        loop {
            while !is_wanted() && boot.is_none() {
                self.site.counters.home.set_unreachable(false);
                self.tick(self.is_needed.wait_until(is_wanted)).await;
            }
            let Some(link) = self.site.link_home(|_, frame| refuse_invalidations(frame)).await
            else {
                self.failed_attempts.set(self.failed_attempts.get() + 1);
                self.changed.notify();
                self.site.runtime.sleep(TICK_NS).await;
                continue;
            };
            // A home that is killed loses no acknowledged write, but one whose host restarts may.
            // A flush vouches for other gateways' writes too.
            if !is_read_only && boot.replace(link.boot).is_some_and(|boot| boot != link.boot) {
                self.note_loss();
            }
            self.link.replace(Some(link.clone()));
            self.changed.notify();
            while link.is_open() && !self.has_given_up() {
                self.tick(link.channel.closed()).await;
                if !is_wanted() && self.flush_for_rest(&link).await && !is_wanted() {
                    boot = boot.filter(|_| !self.unflushed.is_empty());
                    break;
                }
            }
            link.channel.close();
            self.link.take();
            match link.farewell.get() {
                Some(true) => {
                    self.unflushed.note_flushed(self.unflushed.mark());
                    boot = None;
                }
                Some(false) if !self.unflushed.is_empty() => self.note_loss(),
                _ => {}
            }
            self.changed.notify();
        }
    }

    pub fn on_lapse(&self, note: Box<dyn Fn(Lapse)>) {
        self.unflushed.on_lapse(note);
    }

    fn note_loss(&self) {
        self.unflushed.note_lapse(&self.site.listing.name, Lapse::Shared);
    }

    /// Without a connection the gateway would not hear that its writes are safe. Returns false if
    /// the home has not answered yet.
    async fn flush_for_rest(&self, link: &Link) -> bool {
        if self.unflushed.is_empty() {
            return true;
        }
        let (runtime, mark) = (&self.site.runtime, self.unflushed.mark());
        let flush = link.call(Kind::Flush, 0..0, None);
        let Some(answer) = runtime.until(runtime.now_ns() + LAST_PATIENCE_NS, flush).await else {
            return false;
        };
        match answer.map(|answer| answer.frame.kind) {
            Ok(Kind::Done) => self.unflushed.note_flushed(mark),
            Ok(_) => self.note_loss(),
            Err(_) => {}
        }
        true
    }

    async fn link(&self, deadline_ns: u64) -> io::Result<Rc<Link>> {
        let open = || self.link.borrow().clone().filter(|link| link.is_open());
        let failed_before = self.failed_attempts.get();
        let is_hopeless = || {
            let is_unwanted =
                || self.give_up_ns.get().is_some() || self.site.listed_address().is_none();
            self.has_given_up() || self.failed_attempts.get() > failed_before && is_unwanted()
        };
        let settled = self.changed.wait_until(|| open().is_some() || is_hopeless());
        self.site.runtime.until(deadline_ns, settled).await;
        let is_in_time = self.site.runtime.now_ns() < deadline_ns;
        open().filter(|_| is_in_time).ok_or_else(|| io::Error::other("its home cannot be reached"))
    }

    pub async fn call(
        &self,
        kind: Kind,
        bytes: Range<u64>,
        data: Option<Piece>,
    ) -> io::Result<Buffer> {
        let is_change = matches!(kind, Kind::Write | Kind::Zero(_));
        let deadline_ns = self.site.runtime.now_ns() + PATIENCE_NS;
        self.requests.set(self.requests.get() + 1);
        self.is_needed.notify();
        let attempts = async {
            loop {
                match self.link(deadline_ns).await?.call(kind, bytes.clone(), data.clone()).await {
                    Ok(answer) => return answer.into_result(),
                    // It may have been read and overwritten since, and would then come back.
                    Err(Lost::InDoubt) if is_change => {
                        return Err(io::Error::other("the connection to its home ended meanwhile"));
                    }
                    Err(_) => {}
                }
            }
        };
        let result = attempts.await;
        self.requests.set(self.requests.get() - 1);
        if is_change && result.is_ok() {
            self.unflushed.note_change();
        }
        result
    }

    pub async fn flush(&self) -> io::Result<()> {
        // It covers other gateways' writes too, but a gateway that stops need not wait for those.
        if self.give_up_ns.get().is_none() || !self.unflushed.is_empty() {
            let mark = self.unflushed.mark();
            self.call(Kind::Flush, 0..0, None).await?;
            self.unflushed.note_flushed(mark);
        }
        self.unflushed.check()
    }
}
