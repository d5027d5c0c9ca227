//! blkparse's default output: `8,16 5 2 0.000001850 18615 Q R 1444645666 + 256 [java]`.

use rustc_hash::FxHashMap;

use super::cells::{digits, first_word, is_filler, seconds_as_ns};
use super::schema::Unit;
use super::{MAX_DISKS, Row, quoted};
use crate::model::access::Op;
use crate::model::category::Kind;

/// A request has several events, so one kind must stand for it. The earliest is the best: it is
/// what a cache would be asked, and it names the process.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Stage {
    Queued,
    Issued,
    Completed,
}

struct Event<'a> {
    device: &'a [u8],
    time: &'a [u8],
    stage: Option<Stage>,
    flags: &'a [u8],
    rest: &'a [u8],
}

impl<'a> Event<'a> {
    fn of(line: &'a [u8]) -> Option<Self> {
        let mut rest = line;
        let [device, cpu, sequence, time, process, action, flags] = [(); 7].map(|()| {
            let word;
            (word, rest) = first_word(rest);
            word
        });
        let (major, minor) = device.split_at(memchr::memchr(b',', device)?);
        let stage = match action {
            b"Q" | b"q" => Some(Stage::Queued),
            b"D" | b"d" => Some(Stage::Issued),
            b"C" | b"c" => Some(Stage::Completed),
            _ => None,
        };
        let numbers = [major, &minor[1..], cpu, sequence, process];
        let is_event = numbers.iter().all(|it| digits(it).is_some()) && !flags.is_empty();
        is_event.then_some(Self { device, time, stage, flags, rest })
    }

    /// `None` for an event that is of no use, or whose request moves no data of the disk.
    fn row(&self) -> Result<Option<(Stage, Row<'a>)>, String> {
        let Some(stage) = self.stage else { return Ok(None) };
        let has = |flag: u8| self.flags.iter().any(|it| it.eq_ignore_ascii_case(&flag));
        let op = match () {
            () if has(b'D') => Op::Discard,
            () if has(b'W') => Op::Write,
            () if has(b'R') => Op::Read,
            () if has(b'N') || has(b'F') => return Ok(None),
            () => return Err(format!("the operation is {}; write R, W or D", quoted(self.flags))),
        };
        let (sector, rest) = first_word(self.rest);
        let (plus, rest) = first_word(rest);
        let (count, rest) = first_word(rest);
        // A flush has no sectors, and a SCSI command has its bytes in brackets.
        if [sector, plus].iter().any(|word| matches!(word, [b'[' | b'(', ..])) {
            return Ok(None);
        }
        let rest = rest.trim_ascii_end().strip_suffix(b"]").filter(|_| plus == b"+");
        let name = rest.and_then(|rest| Some(&rest[memchr::memchr(b'[', rest)? + 1..]));
        let name = name.ok_or("the event does not end in SECTOR + COUNT [PROCESS]; complete it")?;
        // As in the probe, `kworker/u8:2` is `kworker`. A completion has a status, and no name.
        let owner = name.split(|&byte| byte == b'/').next().filter(|_| stage != Stage::Completed);
        let kind = match () {
            () if has(b'M') => Kind::Metadata,
            () if has(b'A') => Kind::ReadAhead,
            () => Kind::Data,
        };
        let row = Row::new(
            seconds_as_ns(self.time, "the time")?,
            op,
            Unit::Sectors.read(sector, "the sector")?,
            Unit::Sectors.read(count, "the count")?,
        );
        let (disk, category) = (Some(self.device.into()), owner.unwrap_or_default().into());
        Ok((row.length_bytes > 0).then_some((stage, Row { disk, category, kind, ..row })))
    }
}

#[derive(Default)]
pub(super) struct Blkparse {
    /// For each device, the earliest stage that it has shown.
    stages: FxHashMap<Vec<u8>, Stage>,
}

impl Blkparse {
    /// Looks through the first lines, since a trace may begin with the ends of requests.
    pub(super) fn from_lines(lines: &[&[u8]]) -> Option<Self> {
        Event::of(lines.first()?)?;
        let mut parser = Self::default();
        // A broken line is reported when its turn comes.
        lines.iter().for_each(|line| drop(parser.row(line)));
        Some(parser)
    }

    pub(super) fn row<'a>(&mut self, line: &'a [u8]) -> Result<Option<Row<'a>>, String> {
        let Some(event) = Event::of(line) else {
            if is_filler(line) || is_summary(line) {
                return Ok(None);
            }
            return Err(format!(
                "{} is no event of blkparse; run blkparse without -f, or remove the line",
                quoted(line.trim_ascii())
            ));
        };
        let Some((stage, row)) = event.row()? else { return Ok(None) };
        let is_full = self.stages.len() > MAX_DISKS;
        match self.stages.get_mut(event.device) {
            Some(earliest) if *earliest < stage => return Ok(None),
            Some(earliest) => *earliest = stage,
            None if is_full => {}
            None => drop(self.stages.insert(event.device.to_vec(), stage)),
        }
        Ok(Some(row))
    }
}

/// Such as `CPU0 (8,16):`, ` Reads Queued: 0`, `java (3645)` and `Input file sdb.blktrace.0 added`.
fn is_summary(line: &[u8]) -> bool {
    let line = line.trim_ascii();
    let has_label = line.contains(&b':') || line.ends_with(b")") || line.ends_with(b" added");
    let is_broken_event = first_word(line).0.contains(&b',') && line[0].is_ascii_digit();
    has_label && !is_broken_event
}
