//! Notices operations that a device does not answer, and lets their callers go on without them.
//!
//! An operation that is given up keeps its buffer until the device answers. Until then nothing else
//! is written through this watchdog, so that a write that lands late cannot undo a newer one.

use std::cell::{Cell, OnceCell, RefCell};
use std::future::poll_fn;
use std::io;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::task::{Poll, Waker};

use slab::Slab;

use super::buffer::Buffer;
use super::failure::unanswered;
use super::{Device, Io, Lapse, PreferredSizes, Stamp, Zeroing};
use crate::runtime::event::Event;
use crate::runtime::executor::Runtime;
use crate::units::{MILLISECOND_NS, SECOND_NS};

pub const DEFAULT_IO_TIMEOUT_NS: u64 = 30 * SECOND_NS;
const SILENCE_POLL_NS: u64 = 100 * MILLISECOND_NS;
/// With this many given up, a device is not even probed.
const MAX_LATE_OPERATIONS: u32 = 4096;

/// How many writes and flushes have been given up and may yet take effect. Any thread may look.
pub type LateChanges = Arc<AtomicU32>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum OnTimeout {
    /// For a disk, whose requests have nowhere else to go.
    Wait,
    Fail,
}

struct Pending {
    started_ns: u64,
    is_given_up: bool,
    waker: Option<Waker>,
}

pub struct Watchdog {
    runtime: Rc<Runtime>,
    pub timeout_ns: u64,
    on_timeout: OnTimeout,
    pending: RefCell<Slab<Pending>>,
    has_timer: Cell<bool>,
    is_hung: Cell<bool>,
    on_hang: OnceCell<Box<dyn Fn(bool)>>,
    has_given_up: Cell<bool>,
    late_operations: Cell<u32>,
    pub late_changes: LateChanges,
    landed: Event,
    /// While operations are late, a read goes to the device only from this time on.
    next_probe_ns: Cell<u64>,
}

/// Takes an operation off the list, however it ends.
struct Listed<'a>(&'a Watchdog, usize);

impl Drop for Listed<'_> {
    fn drop(&mut self) {
        self.0.pending.borrow_mut().remove(self.1);
        if self.0.is_hung.get() && !self.0.has_given_up.get() {
            self.0.set_hung(self.0.silence_ns() >= self.0.timeout_ns);
        }
    }
}

impl Watchdog {
    pub fn new(runtime: &Rc<Runtime>, timeout_ns: u64, on_timeout: OnTimeout) -> Rc<Self> {
        let (pending, has_timer, is_hung, on_hang, has_given_up) = Default::default();
        let (late_operations, late_changes, landed, next_probe_ns) = Default::default();
        Rc::new(Self {
            runtime: runtime.clone(),
            timeout_ns,
            on_timeout,
            pending,
            has_timer,
            is_hung,
            on_hang,
            has_given_up,
            late_operations,
            late_changes,
            landed,
            next_probe_ns,
        })
    }

    pub fn wrap(self: &Rc<Self>, device: Rc<dyn Device>) -> Rc<dyn Device> {
        Rc::new(Watched { device, watchdog: self.clone() })
    }

    /// `note` hears when an operation outlasts the timeout, and when none does any more.
    pub fn on_hang(&self, note: Box<dyn Fn(bool)>) {
        let _ = self.on_hang.set(note);
    }

    fn set_hung(&self, is_hung: bool) {
        if self.is_hung.replace(is_hung) != is_hung {
            self.on_hang.get().into_iter().for_each(|note| note(is_hung));
        }
    }

    /// How long the oldest operation has waited.
    pub fn silence_ns(&self) -> u64 {
        let oldest_ns = self.pending.borrow().iter().map(|(_, it)| it.started_ns).min();
        oldest_ns.map_or(0, |oldest_ns| self.runtime.now_ns() - oldest_ns)
    }

    /// Returns once an operation has waited that long while `applies` holds.
    pub async fn silent_for(&self, duration_ns: u64, applies: impl Fn() -> bool) {
        while self.silence_ns() < duration_ns || !applies() {
            self.runtime
                .sleep(SILENCE_POLL_NS.max(duration_ns.saturating_sub(self.silence_ns())))
                .await;
        }
    }

    /// Fails every operation, those that wait and all later ones.
    pub fn give_up(&self) {
        self.has_given_up.set(true);
        self.fail_older_than(u64::MAX);
    }

    pub fn has_given_up(&self) -> bool {
        self.has_given_up.get()
    }

    /// Returns once no write that was given up can land any more.
    pub async fn settled(&self) {
        self.landed.wait_until(|| self.late_changes.load(SeqCst) == 0).await;
    }

    fn fail_older_than(&self, time_ns: u64) {
        for (_, it) in self.pending.borrow_mut().iter_mut().filter(|it| it.1.started_ns <= time_ns)
        {
            it.is_given_up = true;
            it.waker.take().into_iter().for_each(Waker::wake);
        }
    }

    /// One timer stands for all operations, and ends when there are none.
    async fn run_timer(self: Rc<Self>) {
        while !self.pending.borrow().is_empty() {
            let left_ns = self.timeout_ns.saturating_sub(self.silence_ns());
            if left_ns == 0 {
                self.set_hung(true);
                if self.on_timeout == OnTimeout::Fail {
                    self.fail_older_than(self.runtime.now_ns() - self.timeout_ns);
                }
            }
            self.runtime.sleep(if left_ns == 0 { SECOND_NS } else { left_ns }).await;
        }
        self.has_timer.set(false);
    }

    fn admit(&self, is_change: bool) -> io::Result<()> {
        let (now_ns, late) = (self.runtime.now_ns(), self.late_operations.get());
        let is_silent = late > 0 && now_ns < self.next_probe_ns.get();
        if self.has_given_up.get()
            || is_silent
            || late >= MAX_LATE_OPERATIONS
            || is_change && self.late_changes.load(SeqCst) > 0
        {
            return Err(unanswered());
        }
        Ok(())
    }

    async fn watch<T: 'static>(self: Rc<Self>, is_change: bool, mut io: Io<T>) -> io::Result<T> {
        self.admit(is_change)?;
        let pending =
            Pending { started_ns: self.runtime.now_ns(), is_given_up: false, waker: None };
        let listed = Listed(&self, self.pending.borrow_mut().insert(pending));
        if !self.has_timer.replace(true) {
            self.runtime.spawn(self.clone().run_timer());
        }
        let answer = poll_fn(|context| {
            if let Poll::Ready(result) = io.as_mut().poll(context) {
                return Poll::Ready(Some(result));
            }
            let pending = &mut self.pending.borrow_mut()[listed.1];
            pending.waker = Some(context.waker().clone());
            if pending.is_given_up { Poll::Ready(None) } else { Poll::Pending }
        })
        .await;
        drop(listed);
        if let Some(result) = answer {
            self.next_probe_ns.set(0);
            return result;
        }
        self.next_probe_ns.set(self.runtime.now_ns() + self.timeout_ns);
        self.late_operations.update(|count| count + 1);
        self.late_changes.fetch_add(u32::from(is_change), SeqCst);
        self.runtime.clone().spawn(async move {
            let _ = io.await;
            self.late_operations.update(|count| count - 1);
            self.late_changes.fetch_sub(u32::from(is_change), SeqCst);
            self.next_probe_ns.set(0);
            self.landed.notify();
        });
        Err(unanswered())
    }
}

struct Watched {
    device: Rc<dyn Device>,
    watchdog: Rc<Watchdog>,
}

impl Watched {
    fn watch<T: 'static>(&self, is_change: bool, io: Io<T>) -> Io<T> {
        Box::pin(self.watchdog.clone().watch(is_change, io))
    }
}

impl Device for Watched {
    fn size_bytes(&self) -> u64 {
        self.device.size_bytes()
    }

    fn sector_bytes(&self) -> u64 {
        self.device.sector_bytes()
    }

    fn is_read_only(&self) -> bool {
        self.device.is_read_only()
    }

    fn has_other_writers(&self) -> bool {
        self.device.has_other_writers()
    }

    fn can_flush(&self) -> bool {
        self.device.can_flush()
    }

    fn is_rotational(&self) -> bool {
        self.device.is_rotational()
    }

    fn holes(&self, bytes: Range<u64>) -> Io<Vec<Range<u64>>> {
        self.watch(false, self.device.holes(bytes))
    }

    fn can_discard(&self) -> bool {
        self.device.can_discard()
    }

    fn discard_zeroes(&self) -> bool {
        self.device.discard_zeroes()
    }

    fn preferred_sizes(&self) -> PreferredSizes {
        self.device.preferred_sizes()
    }

    fn buffer(&self, length_bytes: usize) -> Buffer {
        self.device.buffer(length_bytes)
    }

    fn read(&self, offset_bytes: u64, into: Buffer) -> Io<Buffer> {
        self.watch(false, self.device.read(offset_bytes, into))
    }

    fn write(&self, offset_bytes: u64, data: Rc<Buffer>, part: Range<usize>) -> Io<()> {
        self.watch(true, self.device.write(offset_bytes, data, part))
    }

    fn zero(&self, bytes: Range<u64>, how: Zeroing) -> Io<()> {
        self.watch(true, self.device.zero(bytes, how))
    }

    fn flush(&self) -> Io<()> {
        self.watch(true, self.device.flush())
    }

    fn measure(&self) -> Io<u64> {
        self.watch(false, self.device.measure())
    }

    fn close(&self) -> Io<()> {
        self.device.close()
    }

    fn on_lapse(&self, note: Box<dyn Fn(Lapse)>) {
        self.device.on_lapse(note);
    }

    fn stamp(&self) -> Io<Stamp> {
        self.watch(false, self.device.stamp())
    }
}
