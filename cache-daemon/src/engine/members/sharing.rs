//! What the workers on one member share: its flushes and its late writes.

use std::io;
use std::ops::Range;
use std::rc::Rc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use crate::device::buffer::Buffer;
use crate::device::failure::unanswered;
use crate::device::watchdog::LateChanges;
use crate::device::{Device, Io, Zeroing};
use crate::runtime::executor::Runtime;

/// Workers do not wake each other, so one looks for the end of another's flush: after this time, or
/// this share of what it has waited.
const FLUSH_POLL_NS: u64 = 20_000;
const FLUSH_POLL_SHARE: u64 = 8;

#[derive(Default)]
struct State {
    flushes_begun: u64,
    /// One is in flight at a time.
    flushes_ended: u64,
    failed_flushes: u64,
    /// Of each thread whose ring has not ended.
    late_changes: Vec<Weak<AtomicU32>>,
}

#[derive(Default)]
pub struct Sharing(Mutex<State>);

impl Sharing {
    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn failed_flushes(&self) -> u64 {
        self.state().failed_flushes
    }

    /// While a thread has late changes, no other writes, since it may have been given their place.
    pub fn follow(&self, late_changes: &LateChanges) {
        let (mut state, weak) = (self.state(), Arc::downgrade(late_changes));
        state.late_changes.retain(|it| it.strong_count() > 0 && !it.ptr_eq(&weak));
        state.late_changes.push(weak);
    }

    fn has_late_changes(&self) -> bool {
        self.state().late_changes.iter().flat_map(Weak::upgrade).any(|it| it.load(SeqCst) > 0)
    }
}

/// A member as one worker sees it. All who wait share the next flush. A device reports a
/// lost write to only one flush, whoever's write it was, so a flush counts only if none has failed
/// beyond `earlier_failures`.
pub struct SharedDevice {
    device: Rc<dyn Device>,
    sharing: Arc<Sharing>,
    runtime: Rc<Runtime>,
    earlier_failures: u64,
}

impl SharedDevice {
    pub fn new(
        device: Rc<dyn Device>,
        sharing: &Arc<Sharing>,
        runtime: &Rc<Runtime>,
        earlier_failures: u64,
    ) -> Self {
        Self { device, sharing: sharing.clone(), runtime: runtime.clone(), earlier_failures }
    }

    fn unless_overtaken(&self, change: impl FnOnce() -> Io<()>) -> Io<()> {
        match self.sharing.has_late_changes() {
            true => Box::pin(std::future::ready(Err(unanswered()))),
            false => change(),
        }
    }
}

/// Ends a flush. One that is abandoned counts as failed.
struct Flush {
    sharing: Arc<Sharing>,
    succeeded: bool,
}

impl Flush {
    /// `None` unless the flush with this number comes next, and none is in flight.
    fn begin(sharing: &Arc<Sharing>, number: u64) -> Option<Self> {
        let mut state = sharing.state();
        (state.flushes_begun + 1 == number && state.flushes_ended + 1 == number).then(|| {
            state.flushes_begun = number;
            Self { sharing: sharing.clone(), succeeded: false }
        })
    }

    fn succeed(mut self) {
        self.succeeded = true;
    }
}

impl Drop for Flush {
    fn drop(&mut self) {
        let mut state = self.sharing.state();
        state.flushes_ended += 1;
        state.failed_flushes += u64::from(!self.succeeded);
    }
}

impl Device for SharedDevice {
    fn size_bytes(&self) -> u64 {
        self.device.size_bytes()
    }

    fn sector_bytes(&self) -> u64 {
        self.device.sector_bytes()
    }

    fn buffer(&self, length_bytes: usize) -> Buffer {
        self.device.buffer(length_bytes)
    }

    fn read(&self, offset_bytes: u64, into: Buffer) -> Io<Buffer> {
        self.device.read(offset_bytes, into)
    }

    fn write(&self, offset_bytes: u64, data: Rc<Buffer>, part: Range<usize>) -> Io<()> {
        self.unless_overtaken(|| self.device.write(offset_bytes, data, part))
    }

    fn zero(&self, bytes: Range<u64>, how: Zeroing) -> Io<()> {
        self.unless_overtaken(|| self.device.zero(bytes, how))
    }

    fn flush(&self) -> Io<()> {
        let (device, sharing, runtime) =
            (self.device.clone(), self.sharing.clone(), self.runtime.clone());
        let earlier_failures = self.earlier_failures;
        Box::pin(async move {
            let (earliest_useful, began_ns) = (sharing.state().flushes_begun + 1, runtime.now_ns());
            while sharing.state().flushes_ended < earliest_useful {
                if let Some(flush) = Flush::begin(&sharing, earliest_useful) {
                    device.flush().await?;
                    flush.succeed();
                } else {
                    let waited_ns = runtime.now_ns() - began_ns;
                    runtime.sleep(FLUSH_POLL_NS.max(waited_ns / FLUSH_POLL_SHARE)).await;
                }
            }
            if sharing.state().failed_flushes > earlier_failures {
                return Err(io::Error::other("another flush of it has failed"));
            }
            Ok(())
        })
    }
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;

    use super::*;
    use crate::device::simulated::{Medium, SimulatedDevice};
    use crate::runtime::virtual_time::VirtualExecutor;

    #[test]
    fn one_workers_failed_flush_fails_those_beside_it_and_after_it() {
        let (mut executor, sharing) = (VirtualExecutor::default(), Arc::<Sharing>::default());
        let [slow_and_failing, quick] = [(1 << 30, 1.0), (1, 0.0)].map(|(latency_ns, chance)| {
            let mut medium = Medium::new(Vec::new(), 512, latency_ns, 1);
            medium.faults.flush_error_chance = chance;
            let (medium, runtime) = (Rc::new(RefCell::new(medium)), executor.runtime());
            let device = Rc::new(SimulatedDevice { medium, runtime: runtime.clone() });
            SharedDevice::new(device, &sharing, &runtime, 0)
        });
        let results = executor.run(async move {
            let before = quick.flush().await;
            let (failed, beside) =
                futures_util::future::join(slow_and_failing.flush(), quick.flush()).await;
            [before, failed, beside, quick.flush().await].map(|result| result.is_ok())
        });
        assert_eq!(results, Some([true, false, false, false]));
    }

    #[test]
    fn workers_that_wait_together_share_a_flush_that_began_after_they_came() {
        let (mut executor, sharing) = (VirtualExecutor::default(), Arc::<Sharing>::default());
        let medium = Rc::new(RefCell::new(Medium::new(Vec::new(), 512, 1 << 20, 1)));
        let runtime = executor.runtime();
        let device = Rc::new(SimulatedDevice { medium, runtime: runtime.clone() });
        let flushes =
            [(); 8].map(|()| SharedDevice::new(device.clone(), &sharing, &runtime, 0).flush());
        executor.run(futures_util::future::try_join_all(flushes)).unwrap().unwrap();
        assert_eq!(sharing.state().flushes_begun, 2);
    }
}
