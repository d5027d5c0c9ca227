//! blktrace's binary records, merged by time from the files of all CPUs.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::io::{self, BufRead, BufReader, ErrorKind, Read};

use rustc_hash::FxHashMap;

use super::{Device, Event, Stage};
use crate::analysis::trace::packing::{Input, refusal};
use crate::analysis::trace::rwbs::Rwbs;
use crate::model::access::Op;
use crate::model::category::Kind;
use crate::units::{SECOND_NS, SECTOR_BYTES};

/// The last byte is the version.
const MAGIC: u32 = 0x6561_7400;
const VERSION_1: u8 = 7;
/// It has an action of 64 bits, after the process.
const VERSION_2: u8 = 8;

// The bits of a record's action. Its lowest byte tells the event.
const HAS_CGROUP: u64 = 1 << 8;
const WRITE: u64 = 1 << 17;
const FLUSH: u64 = 1 << 18;
const PASSED_THROUGH: u64 = 1 << 25;
const NOTE: u64 = 1 << 26;
const AHEAD: u64 = 1 << 27;
const META: u64 = 1 << 28;
const DISCARD: u64 = 1 << 29;
const FUA: u64 = 1 << 31;
const PROCESS_NOTE: u8 = 0;

const CGROUP_BYTES: usize = 8;
const NAME_BYTES: usize = 16;
/// Beyond these, the names are forgotten and learnt anew.
const MAX_NAMES: usize = 1 << 18;
/// `blktrace -o -` writes the CPUs' buffers by turns, so one stream needs sorting too.
const SORTED_EVENTS: usize = 1 << 18;
const TOLERATED_DISORDER_NS: u64 = SECOND_NS;

/// Ordered by time.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Record {
    time_ns: u64,
    /// Its place among all that were read, which settles ties.
    number: u64,
    stage: Stage,
    sector: u64,
    bytes: u32,
    action: u64,
    process: u32,
    device: u32,
}

struct Stream {
    input: BufReader<Input>,
    position_bytes: u64,
}

#[derive(Default)]
pub(in super::super) struct Blktrace {
    streams: Vec<Stream>,
    /// The next record of each stream that has one.
    heads: BinaryHeap<Reverse<(Record, usize)>>,
    sorted: BinaryHeap<Reverse<Record>>,
    latest_ns: u64,
    names: FxHashMap<u32, [u8; NAME_BYTES]>,
    payload: Vec<u8>,
    pub records: u64,
    pub is_cut_short: bool,
}

impl Blktrace {
    pub(in super::super) fn add(&mut self, input: Input) -> io::Result<()> {
        self.streams.push(Stream { input: BufReader::new(input), position_bytes: 0 });
        self.advance(self.streams.len() - 1)
    }

    pub(in super::super) fn files(&self) -> usize {
        self.streams.len()
    }

    pub(in super::super) fn next(&mut self) -> io::Result<Option<Event<'_>>> {
        while self.sorted.len() < SORTED_EVENTS
            && let Some(Reverse((record, stream))) = self.heads.pop()
        {
            self.sorted.push(Reverse(record));
            self.advance(stream)?;
        }
        let Some(Reverse(record)) = self.sorted.pop() else { return Ok(None) };
        let Record { time_ns, stage, sector, bytes, action, process, device, .. } = record;
        if self.latest_ns.saturating_sub(time_ns) > TOLERATED_DISORDER_NS {
            return Err(refusal(
                "its events are too far out of order, as when the files of CPUs are joined; \
                 name those files, or pipe the text from blkparse",
            ));
        }
        self.latest_ns = self.latest_ns.max(time_ns);
        let name = self.names.get(&process).filter(|_| stage != Stage::Completed);
        let process =
            name.and_then(|name| name.split(|&byte| byte == 0).next()).unwrap_or_default();
        let sectors = if stage == Stage::Split { 1 } else { u64::from(bytes) / SECTOR_BYTES };
        let (device, rwbs) = (Device::from_number(device), rwbs_of(action));
        Ok(Some(Event { device, time_ns, stage, rwbs, sector, sectors, process }))
    }

    fn advance(&mut self, stream: usize) -> io::Result<()> {
        while !self.streams[stream].input.fill_buf()?.is_empty() {
            match self.read_record(stream) {
                Ok(None) => continue,
                Ok(Some(record)) => self.heads.push(Reverse((record, stream))),
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => self.is_cut_short = true,
                Err(error) => return Err(error),
            }
            break;
        }
        Ok(())
    }

    /// `None` for a record that is no step of a request.
    fn read_record(&mut self, stream: usize) -> io::Result<Option<Record>> {
        let Stream { input, position_bytes } = &mut self.streams[stream];
        let mut header = [0; 64];
        input.read_exact(&mut header[..48])?;
        let is_big_endian = header[0] == b'e';
        let version = header[if is_big_endian { 3 } else { 0 }];
        let header_bytes = if version == VERSION_2 { 64 } else { 48 };
        input.read_exact(&mut header[48..header_bytes])?;
        let field = |at: usize, length: usize| {
            let (bytes, add) =
                (header[at..at + length].iter(), |sum, &it| sum << 8 | u64::from(it));
            if is_big_endian { bytes.fold(0, add) } else { bytes.rfold(0, add) }
        };
        let (action, process, device, payload_bytes) = match version {
            _ if field(0, 4) as u32 & !0xff != MAGIC => {
                return Err(fault(&header, input, *position_bytes));
            }
            VERSION_1 => (field(28, 4), field(32, 4), field(36, 4), field(46, 2)),
            VERSION_2 => (field(32, 8), field(28, 4), field(40, 4), field(50, 2)),
            _ => {
                return Err(refusal(format!(
                    "blktrace's records of version {version} are not read; pipe the text from blkparse"
                )));
            }
        };
        self.payload.resize(payload_bytes as usize, 0);
        input.read_exact(&mut self.payload)?;
        *position_bytes += header_bytes as u64 + payload_bytes;
        self.records += 1;
        let skipped_bytes = if action & HAS_CGROUP == 0 { 0 } else { CGROUP_BYTES };
        let payload = self.payload.get(skipped_bytes..).unwrap_or_default();
        if action & NOTE != 0 && action as u8 == PROCESS_NOTE {
            if self.names.len() == MAX_NAMES {
                self.names.clear();
            }
            let name = std::array::from_fn(|at| payload.get(at).copied().unwrap_or(0));
            self.names.insert(process as u32, name);
        }
        let (stage, sector) = match (action as u8, payload.first_chunk()) {
            _ if action & (NOTE | PASSED_THROUGH) != 0 => return Ok(None),
            (1, _) => (Stage::Queued, field(16, 8)),
            (6, _) => (Stage::Requeued, field(16, 8)),
            (7, _) => (Stage::Issued, field(16, 8)),
            (8, _) => (Stage::Completed, field(16, 8)),
            (12, _) => (Stage::Inserted, field(16, 8)),
            (13, Some(second)) => (Stage::Split, u64::from_be_bytes(*second)),
            _ => return Ok(None),
        };
        let (time_ns, number, bytes) = (field(8, 8), self.records, field(24, 4) as u32);
        let (process, device) = (process as u32, device as u32);
        Ok(Some(Record { time_ns, number, stage, sector, bytes, action, process, device }))
    }
}

/// blktrace grows its files ahead of the records, so one that was killed leaves zeroes at the end.
fn fault(header: &[u8], rest: &mut impl BufRead, position_bytes: u64) -> io::Error {
    if header.chain(rest).bytes().all(|byte| matches!(byte, Ok(0))) {
        return ErrorKind::UnexpectedEof.into();
    }
    io::Error::other(format!("no record of blktrace starts at byte {position_bytes}"))
}

fn rwbs_of(action: u64) -> Rwbs {
    let has = |bit: u64| action & bit != 0;
    let op = match () {
        () if has(DISCARD) => Op::Discard,
        () if has(WRITE) => Op::Write,
        () => Op::Read,
    };
    let kind = match () {
        () if has(META) => Kind::Metadata,
        () if has(AHEAD) => Kind::ReadAhead,
        () => Kind::Data,
    };
    let flushes_after = has(FUA) && op == Op::Write;
    Rwbs { transfer: Some(op), flushes_before: has(FLUSH), flushes_after, kind }
}
