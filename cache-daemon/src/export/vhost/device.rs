//! One guest's device: takes requests from its queues in turn, and answers them.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::ops::Range;
use std::rc::Rc;

use futures_util::FutureExt;
use vm_memory::GuestAddress;

use super::features::{Features, serial_number};
use super::memory::Memory;
use super::queue::Queue;
use super::request::{Buffers, Chain, Command, Malformed, Status};
use crate::device::Zeroing;
use crate::engine::stats::RequestKind;
use crate::engine::volume::Volume;
use crate::engine::volume::request::{Reply, Request, VolumeError};
use crate::engine::working::Allowance;
use crate::runtime::event::Event;
use crate::units::MIB;

/// Beyond this or its allowance, a guest's requests stay in its queues.
const MAX_IN_FLIGHT: u32 = 256;
/// After this much, the guest hears of what is done, and the worker's other clients have their turn.
const BATCH_REQUESTS: u32 = 16;
const BATCH_BYTES: u64 = MIB;

/// A request that has been taken.
struct Taken {
    queue: Rc<Queue>,
    head: u16,
    status_address: GuestAddress,
    to_guest: Buffers,
}

/// What has become of a request at once.
enum Begun {
    /// With this much data for the guest.
    Answered(u64),
    Submit(Request),
}

pub struct Device {
    pub(super) volume: Rc<Volume>,
    pub memory: RefCell<Memory>,
    pub(super) features: Cell<Features>,
    /// Every request fails.
    pub(super) is_fenced: Cell<bool>,
    /// Its front end has gone, so its memory may be in use with another connection.
    pub(super) is_abandoned: Cell<bool>,
    /// While there are any, no request is taken.
    pub(super) pauses: Cell<u32>,
    polled: RefCell<VecDeque<Rc<Queue>>>,
    with_news: RefCell<Vec<Rc<Queue>>>,
    in_flight: Cell<u32>,
    allowance: Allowance,
    has_warned: Cell<bool>,
    /// A request has ended, or a queue has been kicked.
    pub(super) changed: Event,
}

impl Device {
    pub fn new(volume: Rc<Volume>) -> Rc<Self> {
        Rc::new(Self {
            allowance: volume.allowance(),
            volume,
            memory: RefCell::default(),
            features: Cell::default(),
            is_fenced: Cell::new(false),
            is_abandoned: Cell::new(false),
            pauses: Cell::new(0),
            polled: RefCell::default(),
            with_news: RefCell::default(),
            in_flight: Cell::new(0),
            has_warned: Cell::new(false),
            changed: Event::default(),
        })
    }

    pub fn kick(&self, queue: &Rc<Queue>) {
        if queue.is_running.get() && !queue.is_polled.replace(true) {
            queue.decline_kicks(&self.memory.borrow().guest);
            self.polled.borrow_mut().push_back(queue.clone());
            self.changed.notify();
        }
    }

    /// Takes no more from the queue.
    pub(super) fn halt(&self, queue: &Rc<Queue>) {
        queue.is_running.set(false);
        queue.is_polled.set(false);
        self.polled.borrow_mut().retain(|it| !Rc::ptr_eq(it, queue));
    }

    fn reject(&self, queue: &Rc<Queue>, problem: Malformed) {
        self.halt(queue);
        if !self.has_warned.replace(true) {
            let name = self.volume.name();
            tracing::warn!("{name}: a guest's queue is stopped, since {problem}; reset the guest");
        }
    }

    pub(super) fn has_room(&self) -> bool {
        self.in_flight.get() < MAX_IN_FLIGHT && self.pauses.get() == 0 && self.allowance.has_room()
    }

    pub(super) fn has_lost_memory(&self) -> bool {
        self.memory.borrow().loss.has_happened()
    }

    pub(super) fn is_polling(&self) -> bool {
        !self.polled.borrow().is_empty()
    }

    pub(super) fn has_news(&self) -> bool {
        !self.with_news.borrow().is_empty()
    }

    pub fn has_requests(&self) -> bool {
        let memory = self.memory.borrow();
        self.polled.borrow().iter().any(|queue| queue.has_requests(&memory.guest))
    }

    pub async fn idle(&self) {
        self.changed.wait_until(|| self.in_flight.get() == 0).await
    }

    /// Leaves the queues that are empty to their kicks.
    pub(super) fn stop_polling(&self) {
        let memory = self.memory.borrow();
        self.polled.borrow_mut().retain(|queue| {
            queue.is_polled.set(!queue.ask_for_kicks(&memory.guest));
            if queue.is_polled.get() {
                queue.decline_kicks(&memory.guest);
            }
            queue.is_polled.get()
        });
    }

    pub(super) fn tell_guest(&self) {
        let memory = self.memory.borrow();
        for queue in self.with_news.borrow_mut().drain(..) {
            queue.has_news.set(false);
            queue.tell_guest(&memory.guest);
        }
    }

    /// Begins a batch of requests, from each polled queue in turn. Returns whether there were any.
    pub fn take_requests(self: &Rc<Self>) -> bool {
        let (mut requests, mut moved_bytes, mut empty_queues): (u32, u64, usize) = (0, 0, 0);
        while requests < BATCH_REQUESTS && moved_bytes < BATCH_BYTES && self.has_room() {
            let mut polled = self.polled.borrow_mut();
            let Some(queue) = polled.front().filter(|_| empty_queues < polled.len()).cloned()
            else {
                break;
            };
            polled.rotate_left(1);
            drop(polled);
            let taken = queue.take(&self.memory.borrow().guest);
            match taken {
                Ok(Some((head, chain))) => {
                    (requests, empty_queues) = (requests + 1, 0);
                    moved_bytes += chain.from_guest.left_bytes + chain.to_guest.left_bytes;
                    self.begin(queue, head, chain);
                }
                Ok(None) => empty_queues += 1,
                Err(problem) => self.reject(&queue, problem),
            }
        }
        requests > 0
    }

    fn begin(self: &Rc<Self>, queue: Rc<Queue>, head: u16, mut chain: Chain) {
        let held_bytes = chain.from_guest.left_bytes + chain.to_guest.left_bytes;
        let begun = self.prepare(&mut chain);
        let taken = Taken { queue, head, status_address: chain.status, to_guest: chain.to_guest };
        let request = match begun {
            // What has been read from lost memory is not the guest's.
            _ if self.has_lost_memory() => return,
            Ok(Begun::Submit(request)) => request,
            Ok(Begun::Answered(data_bytes)) => return self.complete(&taken, Ok(data_bytes)),
            Err(status) => return self.complete(&taken, Err(status)),
        };
        self.allowance.hold(held_bytes);
        self.in_flight.update(|count| count + 1);
        taken.queue.in_flight.update(|count| count + 1);
        let this = self.clone();
        // An async block would hold the request's future twice.
        self.volume.runtime().spawn(self.volume.submit(request).map(move |result| {
            this.allowance.release(held_bytes);
            this.in_flight.update(|count| count - 1);
            taken.queue.in_flight.update(|count| count - 1);
            this.finish(taken, result);
            this.changed.notify();
        }));
    }

    fn check(
        &self,
        kind: RequestKind,
        offset_bytes: u64,
        length_bytes: u64,
    ) -> Result<Range<u64>, Status> {
        self.volume.check_request(kind, offset_bytes, length_bytes).map_err(|_| {
            self.volume.count_request(kind, self.volume.runtime().now_ns(), false);
            Status::Failed
        })
    }

    fn prepare(&self, chain: &mut Chain) -> Result<Begun, Status> {
        let (memory, volume) = (&self.memory.borrow().guest, &self.volume);
        if self.is_fenced.get() {
            return Err(Status::Failed);
        }
        let (command, fua) = (chain.command(memory)?, self.features.get().writes_through());
        let Chain { from_guest, to_guest, .. } = chain;
        Ok(Begun::Submit(match command {
            Command::Read { offset_bytes } => {
                let bytes = self.check(RequestKind::Read, offset_bytes, to_guest.left_bytes)?;
                let mut copied: Result<(), Status> = Ok(());
                if volume.read_from_ram(&bytes, |buffer, part| {
                    copied = copied.and_then(|()| to_guest.write(memory, buffer.part(part)))
                }) {
                    return copied.map(|()| Begun::Answered(bytes.end - bytes.start));
                }
                Request::Read { bytes }
            }
            Command::Write { offset_bytes } => {
                let bytes = self.check(RequestKind::Write, offset_bytes, from_guest.left_bytes)?;
                // Checksums, flash and the disk all get this copy, which the guest cannot change.
                let mut payload = volume.payload(bytes);
                from_guest.read(memory, payload.buffer.part_mut(payload.part()))?;
                Request::Write { payload, fua }
            }
            Command::Zero { offset_bytes, length_bytes, how } => {
                let kind = match how {
                    Zeroing::Discard => RequestKind::Discard,
                    _ => RequestKind::WriteZeroes,
                };
                Request::Zero { bytes: self.check(kind, offset_bytes, length_bytes)?, how, fua }
            }
            Command::Flush => Request::Flush,
            Command::SerialNumber => {
                let serial = serial_number(volume.name());
                let fitting = &serial[..to_guest.left_bytes.min(serial.len() as u64) as usize];
                return to_guest
                    .write(memory, fitting)
                    .map(|()| Begun::Answered(fitting.len() as u64));
            }
        }))
    }

    fn finish(&self, mut taken: Taken, result: Result<Reply, VolumeError>) {
        // It stays in flight for the next daemon or connection, when the disk may answer.
        if self.is_abandoned.get() || result.is_err() && self.volume.is_given_up() {
            return;
        }
        let outcome = result.map_err(|_| Status::Failed).and_then(|reply| {
            taken.to_guest.write(&self.memory.borrow().guest, reply.data())?;
            Ok(reply.data().len() as u64)
        });
        self.complete(&taken, outcome);
    }

    fn complete(&self, taken: &Taken, outcome: Result<u64, Status>) {
        let (memory, queue) = (self.memory.borrow(), &taken.queue);
        if memory.loss.has_happened() {
            return;
        }
        let (status, data_bytes) =
            outcome.map_or_else(|it| (it, 0), |it| (Status::Done, it as u32));
        match queue.complete(&memory.guest, (taken.head, taken.status_address), status, data_bytes)
        {
            Err(problem) => self.reject(queue, problem),
            Ok(()) if queue.has_news.replace(true) => {}
            Ok(()) => self.with_news.borrow_mut().push(queue.clone()),
        }
    }
}
