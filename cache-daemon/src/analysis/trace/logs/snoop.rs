//! biosnoop of bcc and libbpf-tools: `TIME COMM PID DISK T SECTOR BYTES [P] [QUE] LAT`.
//! iosnoop of perf-tools: `[START] [END] COMM PID TYPE DEV BLOCK BYTES LAT`.

use smallvec::SmallVec;

use crate::analysis::trace::cells::{digits, first_word, is_filler, seconds_as_ns};
use crate::analysis::trace::events::Device;
use crate::analysis::trace::names::owner_of;
use crate::analysis::trace::rwbs::Rwbs;
use crate::analysis::trace::tables::named::NamedColumns;
use crate::analysis::trace::{Format, Line, Row, losses, quoted};
use crate::model::access::Op;
use crate::units::{SECOND_NS, SECTOR_BYTES};

const DAY_NS: u64 = 86_400 * SECOND_NS;
/// bcc gives the bytes this much room, and prints the next column right after it.
const BYTES_WIDTH: usize = 7;

type Words<'a> = SmallVec<[&'a [u8]; 12]>;

fn words(line: &[u8]) -> Words<'_> {
    line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).collect()
}

fn headings(line: &[u8]) -> Vec<String> {
    words(line).iter().map(|word| String::from_utf8_lossy(word).to_ascii_uppercase()).collect()
}

fn is_decimal(word: &[u8]) -> bool {
    word.iter().any(|byte| b".,".contains(byte)) && seconds_as_ns(word, "").is_ok()
}

#[derive(Clone, Copy)]
pub(in super::super) struct Snoop {
    pub format: Format,
    /// How many times a line starts with. The first is taken.
    pub time_columns: usize,
    latest_ns: u64,
    /// Whether the latest line without bytes was the kernel's own request for a flush.
    follows_flush: bool,
}

/// What a line says after its times.
struct Fields<'a> {
    process: Words<'a>,
    disk: Option<&'a [u8]>,
    rwbs: Rwbs,
    /// `None` for a command that has none, where the tools print -1.
    sector: Option<u64>,
    length_bytes: u64,
}

impl Snoop {
    fn new(format: Format, time_columns: usize) -> Self {
        Self { format, time_columns, latest_ns: 0, follows_flush: false }
    }

    /// `None` if the line is no header of these tools.
    pub(in super::super) fn from_header(line: &[u8]) -> Option<Result<Self, String>> {
        let headings = headings(line);
        let headings: Vec<&str> = headings.iter().map(String::as_str).collect();
        let (times, rest) = headings.split_at(headings.iter().position(|it| *it == "COMM")?);
        let is_timed = times.first().is_some_and(|it| it.starts_with("TIME"));
        match rest {
            [_, "PID", "DISK", "T", "SECTOR", bytes, ..] if bytes.starts_with("BYTES") => {
                Some(Ok(Self::new(Format::Biosnoop, times.len())))
            }
            [_, "PID", "TYPE", "DEV", "BLOCK", "BYTES", ..] => {
                Some(Ok(Self::new(Format::Iosnoop, times.len())))
            }
            [_, "PID", "LAT(MS)"] if is_timed => Some(Err(
                "it is from bpftrace's biosnoop, which prints no sectors or lengths; record with \
                 bcc's biosnoop or with blktrace"
                    .to_owned(),
            )),
            _ => None,
        }
    }

    /// For output whose header was cut off. A row of numbers alone could be any table's.
    pub(in super::super) fn from_row(line: &[u8]) -> Option<Self> {
        let times = words(line).iter().take(2).take_while(|word| is_decimal(word)).count();
        let fits = |snoop: &Self| {
            let fields = words(line).get(snoop.time_columns..).and_then(|it| snoop.fields(it));
            fields.is_some_and(|it| it.disk.is_some() && !it.process.is_empty())
                && words(line).last().is_some_and(|latency| is_decimal(latency))
        };
        let biosnoop = (times == 1).then_some(Self::new(Format::Biosnoop, 1));
        [Self::new(Format::Iosnoop, times)].into_iter().chain(biosnoop).find(fits)
    }

    /// Searches from the right, since a name may be missing or hold anything.
    fn fields<'a>(&self, words: &[&'a [u8]]) -> Option<Fields<'a>> {
        let is_pid = |word: &[u8]| digits(word).is_some();
        (2..=words.len().checked_sub(2)?).rev().find_map(|at| {
            let (before, [sector, bytes, after @ ..]) = words.split_at(at) else { return None };
            let (process, disk, flags) = match (self.format, before) {
                (Format::Iosnoop, [process @ .., pid, flags, disk]) if is_pid(pid) => {
                    (process, Some(Device::from_word(disk).map(|_| *disk)?), flags)
                }
                (Format::Iosnoop, _) => return None,
                (_, [process @ .., pid, flags]) if is_pid(pid) => (process, None, flags),
                (_, [process @ .., pid, disk, flags]) if is_pid(pid) => {
                    (process, Some(*disk), flags)
                }
                _ => return None,
            };
            let sector = match *sector {
                b"-1" | b"18446744073709551615" => None,
                sector => Some(digits(sector)?),
            };
            let (rwbs, length_bytes) =
                (Rwbs::parse(flags)?, length_bytes(bytes, after.is_empty())?);
            Some(Fields { process: process.into(), disk, rwbs, sector, length_bytes })
        })
    }

    pub(in super::super) fn line<'a>(&mut self, line: &'a [u8]) -> Result<Line<'a>, String> {
        let line = line.strip_prefix(b"^C").unwrap_or(line);
        let words = words(line);
        let fields = words.get(self.time_columns..).and_then(|rest| self.fields(rest));
        let Some(fields) = fields.filter(|_| !is_filler(line)) else {
            return self.other_line(line);
        };
        let time_ns = if self.time_columns == 0 { 0 } else { self.time_ns(words[0])? };
        let row = match (fields.length_bytes, fields.sector) {
            (0, _) => self.is_flush(fields.rwbs).then(|| Row::new(time_ns, Op::Flush, 0, 0)),
            // bcc knows neither the disk nor the sector of a request whose start it has missed.
            (_, Some(sector)) if sector > 0 || fields.disk.is_some() => {
                fields.rwbs.row(time_ns, sector.saturating_mul(SECTOR_BYTES), fields.length_bytes)
            }
            _ => None,
        };
        let disk = Some(fields.disk.unwrap_or(b"unknown").into());
        let category = owner_of(&fields.process.join(&b' ')).to_vec().into();
        Ok(row.map_or(Line::Nothing, |row| Line::Request(Row { disk, category, ..row })))
    }

    /// A flush shows as the kernel's request, as the empty write that asked for it, or as both.
    fn is_flush(&mut self, rwbs: Rwbs) -> bool {
        let follows_flush = std::mem::replace(&mut self.follows_flush, rwbs.flushes_before);
        rwbs.flushes_before || (rwbs.transfer == Some(Op::Write) && !follows_flush)
    }

    /// Seconds, or a time of day such as `23:59:59.123`.
    fn time_ns(&mut self, word: &[u8]) -> Result<u64, String> {
        let [_, _, b':', _, _, b':', seconds @ ..] = word else {
            return seconds_as_ns(word, "the time");
        };
        let minutes = digits(&word[..2]).zip(digits(&word[3..5])).map(|it| it.0 * 60 + it.1);
        let minutes = minutes.ok_or_else(|| format!("the time is {}; mend it", quoted(word)))?;
        let today_ns =
            (self.latest_ns - self.latest_ns % DAY_NS).saturating_add(minutes * 60 * SECOND_NS);
        let time_ns = today_ns.saturating_add(seconds_as_ns(seconds, "the time")?);
        let is_next_day = self.latest_ns.saturating_sub(time_ns) > DAY_NS / 2;
        self.latest_ns = time_ns.saturating_add(if is_next_day { DAY_NS } else { 0 });
        Ok(self.latest_ns)
    }

    fn other_line(&self, line: &[u8]) -> Result<Line<'static>, String> {
        let is_banner = [&b"tracing"[..], b"ending"]
            .iter()
            .any(|it| first_word(line).0.eq_ignore_ascii_case(it));
        let is_same = |it: Self| (it.format, it.time_columns) == (self.format, self.time_columns);
        if losses::are_told_by(line) {
            Ok(Line::Loss)
        } else if is_filler(line)
            || is_banner
            || Self::from_header(line).is_some_and(|it| it.is_ok_and(is_same))
        {
            Ok(Line::Nothing)
        } else if words(line).contains(&&b"+"[..]) {
            Err("BLOCK is '+', as this iosnoop is too old for the kernel; record with perf or \
                 blktrace"
                .to_owned())
        } else {
            Err(format!("{} is no request of {}; mend or remove it", quoted(line), self.format))
        }
    }
}

/// A latency must follow, or else the number may be cut short.
fn length_bytes(word: &[u8], is_last: bool) -> Option<u64> {
    if word.contains(&b'.') {
        let mut widths = (BYTES_WIDTH..word.len()).map(|width| digits(&word[..width]));
        return widths.find(|it| it.is_none_or(|it| it.is_multiple_of(SECTOR_BYTES)))?;
    }
    let is_pattern =
        |word: &[u8]| word.len() > BYTES_WIDTH && b"SR?".contains(&word[word.len() - 1]);
    digits(&word[..word.len() - usize::from(is_pattern(word))]).filter(|_| !is_last)
}

/// DTrace's iosnoop is a plain table up to the process's name, which ends at its first space.
pub(in super::super) fn dtrace_columns(line: &[u8]) -> Option<Result<NamedColumns, String>> {
    let headings = headings(line);
    let end = headings.windows(4).position(|it| it == ["D", "BLOCK", "SIZE", "COMM"])? + 4;
    let has = |name: &str| headings.iter().any(|heading| heading == name);
    if has("STRTIME") {
        return Some(Err("STRTIME has only whole seconds; run DTrace's iosnoop with -s, and \
                         without -v or -a"
            .to_owned()));
    }
    let column = |heading: &String| match heading.as_str() {
        "STIME" | "STIME(US)" => "time:us",
        "TIME" | "TIME(US)" if !has("STIME") && !has("STIME(US)") => "time:us",
        "DEVICE" => "disk",
        "D" => "op",
        "BLOCK" => "offset:sectors",
        "SIZE" => "length:bytes",
        "COMM" => "category",
        _ => "-",
    };
    Some(headings[..end].iter().map(column).collect::<Vec<&str>>().join(",").parse())
}
