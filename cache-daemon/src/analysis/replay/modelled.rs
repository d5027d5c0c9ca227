//! The disk of a replay. It holds no data, counts what it is asked to do, and keeps time at the
//! model's prices.
//!
//! Requests must arrive at the trace's times, so what they may wait for is answered at once, and
//! only its time is noted. A background read is answered when it ends.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::rc::Rc;

use futures_util::future::ready;

use super::timeline::Timeline;
use crate::device::buffer::Buffer;
use crate::device::{Device, Io, Zeroing};
use crate::engine::format::layout::MAX_DISK_BYTES;
use crate::model::access::Op;
use crate::model::cost::{CostModel, FLUSH_SECONDS};
use crate::model::tally::Tally;
use crate::runtime::executor::Runtime;
use crate::units::{SECOND_NS, SECTOR_BYTES};

type OperationLog = Box<dyn Fn(Op, Range<u64>)>;

struct Drive {
    runtime: Rc<Runtime>,
    cost: CostModel,
    tally: Cell<Tally>,
    /// Of the reads that clients wait for: their seeks, their bytes, and the nanoseconds of
    /// background work that they meet.
    awaited: Cell<[u64; 3]>,
    timeline: RefCell<Timeline>,
    /// Whether the latest write was the cleaner's, unless a flush has followed it.
    unflushed_in_background: Cell<Option<bool>>,
    log: OperationLog,
}

#[derive(Clone)]
pub struct ModelledDisk {
    drive: Rc<Drive>,
    is_background: bool,
}

impl ModelledDisk {
    pub fn new(runtime: Rc<Runtime>, cost: CostModel, log: OperationLog) -> Self {
        let (tally, awaited, timeline, unflushed_in_background) = Default::default();
        let drive = Drive { runtime, cost, tally, awaited, timeline, unflushed_in_background, log };
        Self { drive: Rc::new(drive), is_background: false }
    }

    pub fn tally(&self) -> Tally {
        self.drive.tally.get()
    }

    pub fn read_wait_seconds(&self) -> f64 {
        let [seeks, bytes, delay_ns] = self.drive.awaited.get();
        self.drive.cost.disk_seconds(seeks, bytes) + delay_ns as f64 / SECOND_NS as f64
    }

    /// Returns how long a client waits for background work.
    fn take_time(&self, seconds: f64, is_background: bool) -> u64 {
        let (mut timeline, now_ns) =
            (self.drive.timeline.borrow_mut(), self.drive.runtime.now_ns());
        let duration_ns = (seconds.min(3600.0) * SECOND_NS as f64) as u64;
        if is_background {
            timeline.add_in_background(now_ns, duration_ns);
            return 0;
        }
        timeline.add_for_client(now_ns, duration_ns)
    }

    fn perform(&self, op: Op, bytes: Range<u64>) {
        let (drive, mut tally) = (&self.drive, self.tally());
        let length_bytes = bytes.end - bytes.start;
        let seeks = tally.count(op, &bytes, drive.runtime.now_ns(), &drive.cost);
        if op.moves_data() {
            let seconds = drive.cost.disk_seconds(seeks.into(), length_bytes);
            let delay_ns = self.take_time(seconds, self.is_background);
            if op == Op::Read && !self.is_background {
                let added: [u64; 3] = [seeks.into(), length_bytes, delay_ns];
                drive.awaited.update(|sums| std::array::from_fn(|nth| sums[nth] + added[nth]));
            }
        }
        drive.tally.set(tally);
        (drive.log)(op, bytes);
    }
}

impl Device for ModelledDisk {
    fn size_bytes(&self) -> u64 {
        MAX_DISK_BYTES
    }

    fn sector_bytes(&self) -> u64 {
        SECTOR_BYTES
    }

    fn is_rotational(&self) -> bool {
        true
    }

    fn busy_until_ns(&self) -> u64 {
        self.drive.timeline.borrow().busy_until_ns()
    }

    fn for_background(&self) -> Option<Rc<dyn Device>> {
        Some(Rc::new(Self { drive: self.drive.clone(), is_background: true }))
    }

    fn buffer(&self, length_bytes: usize) -> Buffer {
        Buffer::hollow(length_bytes)
    }

    fn read(&self, offset_bytes: u64, into: Buffer) -> Io<Buffer> {
        self.perform(Op::Read, offset_bytes..offset_bytes + into.length_bytes() as u64);
        if !self.is_background {
            return Box::pin(ready(Ok(into)));
        }
        let (runtime, end_ns) = (self.drive.runtime.clone(), self.busy_until_ns());
        Box::pin(async move {
            runtime.sleep_until(end_ns).await;
            Ok(into)
        })
    }

    fn write(&self, offset_bytes: u64, _data: Rc<Buffer>, part: Range<usize>) -> Io<()> {
        self.perform(Op::Write, offset_bytes..offset_bytes + part.len() as u64);
        self.drive.unflushed_in_background.set(Some(self.is_background));
        Box::pin(ready(Ok(())))
    }

    fn zero(&self, bytes: Range<u64>, _how: Zeroing) -> Io<()> {
        self.perform(Op::Discard, bytes);
        Box::pin(ready(Ok(())))
    }

    fn flush(&self) -> Io<()> {
        if let Some(is_background) = self.drive.unflushed_in_background.take() {
            self.take_time(FLUSH_SECONDS, is_background);
            self.perform(Op::Flush, 0..0);
        }
        Box::pin(ready(Ok(())))
    }
}
