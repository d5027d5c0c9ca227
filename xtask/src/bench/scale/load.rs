//! Reads that fill a cache under `--admission auto`, from all over a disk of 8 TiB.

use std::io::{BufWriter, PipeWriter, Write, pipe};
use std::ops::Range;

use anyhow::{Result, anyhow};
use serde_json::Value;
use support::nbd::{READ, Request};
use support::{GIB, KIB, MIB, Nbd, Process};

pub const BLOCK_BYTES: u64 = 4 * KIB;
pub const RUN_BYTES: u64 = 64 * KIB;
pub const DISK_BYTES: u64 = 8192 * GIB;
/// Each batch is read twice, so that all of it is found worth admitting.
const BATCH_BYTES: u64 = 32 * MIB;
const DEPTH: usize = 16;

/// The offsets of these reads, no two of which overlap. They are aligned to blocks and no further.
pub fn offsets(read_bytes: u64, numbers: Range<u64>) -> impl Iterator<Item = u64> {
    let (mask, count) = (DISK_BYTES / (2 * read_bytes) - 1, BATCH_BYTES / read_bytes);
    let batch = move |first: u64| (first..first + count).chain(first..first + count);
    let scatter = move |number: u64| {
        let once = number.wrapping_mul(0x9e37_79b1) & mask;
        let place = (once ^ once >> 13).wrapping_mul(0x85eb_ca6b) & mask;
        place * 2 * read_bytes + number * BLOCK_BYTES % read_bytes
    };
    numbers.step_by(count as usize).flat_map(batch).map(scatter)
}

pub fn send_all(client: &mut Nbd, requests: impl Iterator<Item = Request>) -> Result<()> {
    let failed = |failure| anyhow!("a request has failed: {failure:?}");
    let mut in_flight: usize = 0;
    for request in requests {
        client.send(request, &[]).map_err(failed)?;
        in_flight += 1;
        if in_flight == DEPTH {
            client.receive().and_then(|it| it.1).map_err(failed)?;
            in_flight -= 1;
        }
    }
    (0..in_flight).try_for_each(|_| client.receive().and_then(|it| it.1).map(drop).map_err(failed))
}

pub fn read(client: &mut Nbd, read_bytes: u64, numbers: Range<u64>) -> Result<()> {
    send_all(client, offsets(read_bytes, numbers).map(|it| Request::new(READ, it, read_bytes)))
}

/// A `replay` that takes its trace from a pipe.
pub struct Replay {
    pub process: Process,
    trace: BufWriter<PipeWriter>,
    time_us: u64,
}

impl Replay {
    pub fn start(flags: &str) -> Result<Self> {
        let ((reader, writer), line) = (pipe()?, format!("replay /dev/stdin --json {flags}"));
        let process = Process::spawn_reading(support::ringcache().args(line.split(' ')), reader)?;
        let mut trace = BufWriter::new(writer);
        writeln!(trace, "time_us,op,offset,length")?;
        Ok(Self { process, trace, time_us: 0 })
    }

    pub fn send(
        &mut self,
        op: char,
        length_bytes: u64,
        offsets: impl Iterator<Item = u64>,
    ) -> Result<()> {
        for offset in offsets {
            self.time_us += 100;
            writeln!(self.trace, "{},{op},{offset},{length_bytes}", self.time_us)?;
        }
        Ok(self.trace.flush()?)
    }

    pub fn finish(self) -> Result<Value> {
        drop(self.trace);
        self.process.wait().json()
    }
}
