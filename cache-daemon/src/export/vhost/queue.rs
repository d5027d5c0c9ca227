//! A started virtqueue: the requests that it gives, their completions, and the guest's interrupts.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::fs::File;
use std::io::Write;
use std::os::fd::AsFd;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use anyhow::{Context, Result, ensure};
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use virtio_bindings::virtio_ring::VRING_AVAIL_F_NO_INTERRUPT;
use virtio_queue::{QueueOwnedT, QueueState, QueueT};
use vm_memory::{Bytes, GuestAddress, GuestMemoryMmap};

use super::MAX_QUEUE_SIZE;
use super::inflight::Tracker;
use super::memory::Memory;
use super::request::{Chain, Malformed, Status};

/// A queue as the front end has set it up.
#[derive(Clone, Copy, Default)]
pub struct Placement {
    pub size: u16,
    /// The front end's addresses of the descriptors, the available ring and the used ring.
    pub addresses: [u64; 3],
    /// Where to go on in the available ring.
    pub base: u16,
}

/// The eventfd by which the guest hears of completions.
pub(super) struct Interrupt {
    file: File,
    may_block: bool,
}

impl Interrupt {
    pub fn new(file: File) -> Result<Self> {
        let flags = OFlag::from_bits_truncate(fcntl(&file, FcntlArg::F_GETFL)?);
        Ok(Self { file, may_block: !flags.contains(OFlag::O_NONBLOCK) })
    }

    pub fn raise(&self) {
        let has_room = || {
            let mut waiting = [PollFd::new(self.file.as_fd(), PollFlags::POLLOUT)];
            poll(&mut waiting, PollTimeout::ZERO) != Ok(0)
        };
        if !self.may_block || has_room() {
            // It fails only if the counter is full, which is as good.
            let _ = (&self.file).write(&1u64.to_ne_bytes());
        }
    }
}

pub struct Queue {
    rings: RefCell<virtio_queue::Queue>,
    tracker: RefCell<Option<Tracker>>,
    /// Heads that an earlier daemon has taken and not completed.
    left_over: RefCell<VecDeque<u16>>,
    interrupt: RefCell<Option<Interrupt>>,
    pub(super) in_flight: Cell<u32>,
    /// It gives requests.
    pub(super) is_running: Cell<bool>,
    /// The device looks at it unasked, and the guest need not kick.
    pub(super) is_polled: Cell<bool>,
    /// It has completions that the guest may not have heard of.
    pub(super) has_news: Cell<bool>,
}

impl Queue {
    pub fn start(
        memory: &Memory,
        Placement { size, addresses, base }: Placement,
        has_event_index: bool,
        mut tracker: Option<Tracker>,
    ) -> Result<Self> {
        let [descriptors, available, used] = addresses.map(|it| memory.translate(it));
        let state = QueueState {
            max_size: MAX_QUEUE_SIZE,
            next_avail: base,
            next_used: 0,
            event_idx_enabled: has_event_index,
            size,
            ready: true,
            desc_table: descriptors?.0,
            avail_ring: available?.0,
            used_ring: used?.0,
        };
        let mut rings = virtio_queue::Queue::try_from(state)
            .context("a queue has a wrong size or alignment")?;
        ensure!(rings.is_valid(&memory.guest), "a queue lies outside its memory");
        let used_index = rings.used_idx(&memory.guest, Acquire)?.0;
        rings.set_next_used(used_index);
        let left_over = tracker.as_mut().and_then(|it| it.resume(used_index, size));
        if let Some(heads) = &left_over {
            // The front end knows only how many have been completed.
            rings.set_next_avail(used_index.wrapping_add(heads.len() as u16));
        }
        Ok(Self {
            rings: rings.into(),
            tracker: tracker.into(),
            left_over: RefCell::new(left_over.unwrap_or_default().into()),
            interrupt: RefCell::default(),
            in_flight: Cell::new(0),
            is_running: Cell::new(true),
            is_polled: Cell::new(false),
            has_news: Cell::new(false),
        })
    }

    /// Raises it too, since the last one may have been lost with a daemon or an earlier descriptor.
    pub(super) fn set_interrupt(&self, interrupt: Option<Interrupt>) {
        interrupt.iter().for_each(Interrupt::raise);
        self.interrupt.replace(interrupt);
    }

    pub(super) fn take_interrupt(&self) -> Option<Interrupt> {
        self.interrupt.take()
    }

    /// Where a later start is to go on.
    pub(super) fn base(&self) -> u16 {
        self.rings.borrow().next_avail()
    }

    /// True also if `take` would fail.
    pub(super) fn has_requests(&self, memory: &GuestMemoryMmap) -> bool {
        let rings = self.rings.borrow();
        !self.left_over.borrow().is_empty()
            || !rings.avail_idx(memory, Relaxed).is_ok_and(|it| it.0 == rings.next_avail())
    }

    pub(super) fn take(&self, memory: &GuestMemoryMmap) -> Result<Option<(u16, Chain)>, Malformed> {
        let mut rings = self.rings.borrow_mut();
        let (table, size) = (GuestAddress(rings.desc_table()), rings.size());
        if let Some(head) = self.left_over.borrow_mut().pop_front() {
            return Ok(Some((head, Chain::follow(memory, table, size, head)?)));
        }
        let next = rings.iter(memory).map_err(|_| Malformed::Index)?.next();
        let Some(head) = next.map(|chain| chain.head_index()) else { return Ok(None) };
        let chain = Chain::follow(memory, table, size, head)?;
        self.tracker.borrow_mut().iter_mut().for_each(|it| it.take(head));
        Ok(Some((head, chain)))
    }

    /// `data_bytes` have been put into the request's buffers.
    pub(super) fn complete(
        &self,
        memory: &GuestMemoryMmap,
        (head, status_address): (u16, GuestAddress),
        status: Status,
        data_bytes: u32,
    ) -> Result<(), Malformed> {
        let (mut rings, tracker) = (self.rings.borrow_mut(), self.tracker.borrow());
        memory.store(status as u8, status_address, Relaxed).map_err(|_| Malformed::Address)?;
        tracker.iter().for_each(|it| it.begin_completion(head));
        rings.add_used(memory, head, data_bytes + 1).map_err(|_| Malformed::Address)?;
        tracker.iter().for_each(|it| it.end_completion(head, rings.next_used()));
        Ok(())
    }

    /// Interrupts the guest for the completions so far, if it wants that.
    pub(super) fn tell_guest(&self, memory: &GuestMemoryMmap) {
        let mut rings = self.rings.borrow_mut();
        let has_declined = |rings: &virtio_queue::Queue| {
            let flags = memory.load::<u16>(GuestAddress(rings.avail_ring()), Relaxed);
            flags.is_ok_and(|it| u32::from(u16::from_le(it)) & VRING_AVAIL_F_NO_INTERRUPT != 0)
        };
        if rings.needs_notification(memory).unwrap_or(true)
            && (rings.event_idx_enabled() || !has_declined(&rings))
        {
            self.interrupt.borrow().iter().for_each(Interrupt::raise);
        }
    }

    pub(super) fn decline_kicks(&self, memory: &GuestMemoryMmap) {
        let _ = self.rings.borrow_mut().disable_notification(memory);
    }

    /// Returns false if a request has come first, for which there may be no kick.
    pub(super) fn ask_for_kicks(&self, memory: &GuestMemoryMmap) -> bool {
        !self.rings.borrow_mut().enable_notification(memory).unwrap_or(false)
    }
}
