//! Tries an operation again while its error may pass.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::rc::Rc;

use super::buffer::Buffer;
use super::failure::Failure;
use super::{Device, Io, Replica, Zeroing};
use crate::runtime::executor::Runtime;
use crate::units::{BLOCK_BYTES, MILLISECOND_NS, SECOND_NS};

/// An error that lasts longer than this is reported.
pub const PASSING_NS: u64 = 2 * SECOND_NS;
const FIRST_PAUSE_NS: u64 = 10 * MILLISECOND_NS;
/// Errors that are further apart than this are not one outage.
const OUTAGE_GAP_NS: u64 = 5 * SECOND_NS;
const MAX_BAD_PLACES: usize = 1024;
const BAD_PLACE_NS: u64 = 3600 * SECOND_NS;

/// The latest byte ranges at which a device has failed, each until some time.
#[derive(Default)]
pub struct BadPlaces(RefCell<VecDeque<(Range<u64>, u64)>>);

impl BadPlaces {
    pub fn note(&self, bytes: &Range<u64>, now_ns: u64) {
        let mut places = self.0.borrow_mut();
        places.retain(|(place, until_ns)| place != bytes && now_ns < *until_ns);
        if places.len() == MAX_BAD_PLACES {
            places.pop_front();
        }
        places.push_back((bytes.clone(), now_ns + BAD_PLACE_NS));
    }

    /// For bytes that have worked.
    pub fn forget(&self, bytes: &Range<u64>) {
        self.0.borrow_mut().retain(|(it, _)| it.start < bytes.start || bytes.end < it.end);
    }

    pub fn overlap(&self, bytes: &Range<u64>, now_ns: u64) -> bool {
        let overlaps = |place: &Range<u64>| place.start < bytes.end && bytes.start < place.end;
        self.0.borrow().iter().any(|(place, until_ns)| now_ns < *until_ns && overlaps(place))
    }
}

/// Whether any of three far-apart blocks can be read, which tells bad sectors from a dead device.
pub async fn answers(device: &dyn Device) -> bool {
    let length_bytes = BLOCK_BYTES.min(device.size_bytes());
    let last_block = (device.size_bytes() - length_bytes) / BLOCK_BYTES;
    for block in [0, last_block / 2, last_block] {
        if device.read(block * BLOCK_BYTES, device.buffer(length_bytes as usize)).await.is_ok() {
            return true;
        }
    }
    false
}

/// A flush is never tried again: the second may succeed although the data is gone.
#[derive(Clone)]
pub struct Retrying(Rc<Shared>);

struct Shared {
    device: Rc<dyn Device>,
    runtime: Rc<Runtime>,
    /// The times of the first and the latest error since a success.
    outage_ns: Cell<Option<(u64, u64)>>,
    /// Each try costs a real disk seconds there, so these get one.
    bad_places: BadPlaces,
}

impl Retrying {
    pub fn new(device: Rc<dyn Device>, runtime: &Rc<Runtime>) -> Self {
        let (outage_ns, bad_places) = Default::default();
        Self(Rc::new(Shared { device, runtime: runtime.clone(), outage_ns, bad_places }))
    }

    fn run<T: 'static>(
        &self,
        bytes: Range<u64>,
        mut attempt: impl FnMut(&dyn Device) -> Io<T> + 'static,
    ) -> Io<T> {
        let this = self.0.clone();
        Box::pin(async move {
            let Shared { device, runtime, outage_ns, bad_places } = &*this;
            let (mut pause_ns, mut deadline_ns) = (FIRST_PAUSE_NS, u64::MAX);
            loop {
                let error: io::Error = match attempt(&**device).await {
                    Ok(value) => {
                        outage_ns.set(None);
                        bad_places.forget(&bytes);
                        return Ok(value);
                    }
                    Err(error) if Failure::of(&error) != Failure::Passing => return Err(error),
                    Err(error) => error,
                };
                let now_ns = runtime.now_ns();
                let ongoing = outage_ns.get().filter(|it| now_ns < it.1 + OUTAGE_GAP_NS);
                let first_ns = ongoing.map_or(now_ns, |it| it.0);
                outage_ns.set(Some((first_ns, now_ns)));
                deadline_ns = deadline_ns.min(first_ns + PASSING_NS);
                if now_ns >= deadline_ns || bad_places.overlap(&bytes, now_ns) {
                    bad_places.note(&bytes, now_ns);
                    return Err(error);
                }
                runtime.sleep_until(deadline_ns.min(now_ns + pause_ns)).await;
                pause_ns *= 4;
            }
        })
    }
}

impl Device for Retrying {
    fn size_bytes(&self) -> u64 {
        self.0.device.size_bytes()
    }

    fn sector_bytes(&self) -> u64 {
        self.0.device.sector_bytes()
    }

    fn buffer(&self, length_bytes: usize) -> Buffer {
        self.0.device.buffer(length_bytes)
    }

    fn read(&self, offset_bytes: u64, into: Buffer) -> Io<Buffer> {
        let (length_bytes, mut first) = (into.length_bytes(), Some(into));
        self.run(offset_bytes..offset_bytes + length_bytes as u64, move |device| {
            device.read(offset_bytes, first.take().unwrap_or_else(|| device.buffer(length_bytes)))
        })
    }

    fn replicas(&self) -> Vec<Replica> {
        self.0.device.replicas()
    }

    fn write(&self, offset_bytes: u64, data: Rc<Buffer>, part: Range<usize>) -> Io<()> {
        self.run(offset_bytes..offset_bytes + part.len() as u64, move |device| {
            device.write(offset_bytes, data.clone(), part.clone())
        })
    }

    fn zero(&self, bytes: Range<u64>, how: Zeroing) -> Io<()> {
        self.run(bytes.clone(), move |device| device.zero(bytes.clone(), how))
    }

    fn flush(&self) -> Io<()> {
        self.0.device.flush()
    }
}
