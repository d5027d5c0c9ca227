//! Does one thing at a time, and takes as long over it as a disk would.

use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::thread;
use std::time::{Duration, Instant};

use super::Drive;
use super::queue::{Queue, Reply};

const POSITIONING_SECONDS: f64 = 0.010;
const HALF_REVOLUTION_SECONDS: f64 = 0.00417;
const BYTES_PER_SECOND: f64 = 200e6;
const EIO: u32 = 5;

/// What the head has done. Neighbouring writes that meet in the cache are one, up to a MiB.
#[derive(Clone, Copy, Debug, Default)]
pub struct DiskTotals {
    pub reads: u64,
    pub writes: u64,
    pub seeks: u64,
    pub flushes: u64,
    pub busy: Duration,
}

#[derive(Default)]
struct Head {
    last_bytes: Range<u64>,
    wrote_last: bool,
    has_unflushed: bool,
    totals: DiskTotals,
}

/// Its replies are due once its time has passed.
struct Step {
    seconds: f64,
    acknowledged: Vec<Reply>,
    read: Option<(Range<u64>, Reply)>,
}

impl Head {
    fn step(&mut self, queue: &mut Queue) -> Step {
        let flushes = queue.take_finished_flushes();
        if !flushes.is_empty() {
            self.totals.flushes += 1;
            let waits = std::mem::take(&mut self.has_unflushed);
            let seconds = if waits { HALF_REVOLUTION_SECONDS } else { 0.0 };
            return Step { seconds, acknowledged: flushes, read: None };
        }
        let is_writers_turn = queue.has_waiting_writers() && !self.wrote_last;
        let read = if is_writers_turn { None } else { queue.reads.pop_front() };
        self.wrote_last = read.is_none();
        let bytes = if let Some((bytes, _)) = &read {
            self.totals.reads += 1;
            bytes.clone()
        } else {
            self.totals.writes += 1;
            self.has_unflushed = true;
            queue.take_write(self.last_bytes.end)
        };
        Step { seconds: self.pass_over(bytes), acknowledged: queue.take_writes_with_room(), read }
    }

    /// Returns the seconds that it takes.
    fn pass_over(&mut self, bytes: Range<u64>) -> f64 {
        let gap_seconds = bytes.start.saturating_sub(self.last_bytes.end) as f64 / BYTES_PER_SECOND;
        let seeks = bytes.start < self.last_bytes.start || gap_seconds >= POSITIONING_SECONDS;
        self.totals.seeks += u64::from(seeks);
        let transfer_seconds = (bytes.end - bytes.start) as f64 / BYTES_PER_SECOND;
        self.last_bytes = bytes;
        transfer_seconds + if seeks { POSITIONING_SECONDS } else { gap_seconds }
    }
}

pub fn run(drive: &Drive) {
    let mut head = Head::default();
    // Steps are timed from here, so that sleeping too long does not add up.
    let mut free_at = Instant::now();
    loop {
        let mut queue = drive.queue.lock().unwrap();
        while queue.is_empty() && !queue.is_stopped {
            queue = drive.work.wait(queue).unwrap();
            free_at = free_at.max(Instant::now());
        }
        if queue.is_stopped {
            return;
        }
        let Step { seconds, acknowledged, read } = head.step(&mut queue);
        drop(queue);
        head.totals.busy += Duration::from_secs_f64(seconds);
        free_at += Duration::from_secs_f64(seconds);
        thread::sleep(free_at.saturating_duration_since(Instant::now()));
        *drive.totals.lock().unwrap() = head.totals;
        acknowledged.into_iter().for_each(|reply| reply.send(0, &[]));
        if let Some((bytes, reply)) = read {
            let mut data: Vec<u8> = vec![0; (bytes.end - bytes.start) as usize];
            match drive.file.read_exact_at(&mut data, bytes.start) {
                Ok(()) => reply.send(0, &data),
                Err(_) => reply.send(EIO, &[]),
            }
        }
    }
}
