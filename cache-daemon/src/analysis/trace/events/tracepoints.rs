//! The block tracepoints as `perf script`, ftrace and `trace-cmd report` print them:
//! `db 900 [001] 5000.000000: block:block_rq_issue: 8,16 RS 4096 () 2048 + 8 be,0,4 [db]`.
//! What stands before the time differs with each tool and option, and is not needed.

use super::{Device, Event, Stage, blkparse};
use crate::analysis::trace::cells::{digits, first_word, is_filler, seconds_as_ns, words};
use crate::analysis::trace::rwbs::Rwbs;
use crate::analysis::trace::{Line, losses, quoted};

/// `block_io_done` is of no use, as its length has run down to zero.
fn stage_of(word: &[u8]) -> Option<Stage> {
    let name = word.strip_suffix(b":")?;
    Some(match name.strip_prefix(b"block:").unwrap_or(name).strip_prefix(b"block_")? {
        b"bio_queue" => Stage::Queued,
        b"split" => Stage::Split,
        b"io_start" => Stage::Started,
        b"rq_insert" => Stage::Inserted,
        b"rq_issue" => Stage::Issued,
        b"rq_requeue" => Stage::Requeued,
        b"rq_complete" | b"bio_complete" => Stage::Completed,
        _ => return None,
    })
}

/// Whether an event's name stands anywhere, if not as a word.
fn names_an_event(line: &[u8]) -> bool {
    memchr::memmem::find_iter(line, b"block_").any(|start| {
        let name = line[start..].split_inclusive(|&byte| byte == b':').next();
        name.and_then(stage_of).is_some()
    })
}

/// Such as `12.000345:`, or `345us+:` in ftrace's latency format.
fn time_ns(word: &[u8]) -> Option<u64> {
    let length = word.iter().position(|byte| !byte.is_ascii_digit())?;
    match &word[length..] {
        [b'u', b's'] | [b'u', b's', _, b':'] => digits(&word[..length])?.checked_mul(1000),
        [b'.' | b',', .., b':'] => seconds_as_ns(&word[..word.len() - 1], "").ok(),
        _ => None,
    }
}

enum Head<'a> {
    /// The time if there is one, and the text after the event's name.
    Tracepoint(Stage, Option<u64>, &'a [u8]),
    BlkTracer(Device, &'a [u8], &'a [u8]),
    OtherEvent,
    NoEvent,
}

fn head(line: &[u8]) -> Head<'_> {
    let (mut rest, mut time) = (line, None::<(&[u8], u64)>);
    loop {
        let word;
        (word, rest) = first_word(rest);
        if let Some(stage) = stage_of(word) {
            return Head::Tracepoint(stage, time.map(|(_, time_ns)| time_ns), rest);
        }
        match (time, word) {
            (_, []) => return Head::NoEvent,
            (None, _) => time = time_ns(word).map(|time_ns| (word, time_ns)),
            (Some(_), [_, .., b':']) => return Head::OtherEvent,
            (Some(([seconds @ .., b':'], _)), _) if let Some(device) = Device::from_word(word) => {
                return Head::BlkTracer(device, seconds, rest);
            }
            _ => {}
        }
    }
}

/// Whether the line is an event of any tracepoint.
pub(in super::super) fn is_event(line: &[u8]) -> bool {
    match head(line) {
        Head::Tracepoint(_, time_ns, rest) => {
            time_ns.is_some() || Device::from_word(first_word(rest).0).is_some()
        }
        Head::BlkTracer(..) => true,
        Head::OtherEvent => line.contains(&b'['),
        Head::NoEvent => false,
    }
}

pub(in super::super) fn line(line: &[u8]) -> Result<Line<'_>, String> {
    match if is_filler(line) { Head::NoEvent } else { head(line) } {
        Head::Tracepoint(stage, Some(time_ns), fields) => {
            let event = as_printed(stage, time_ns, fields);
            event.or_else(|problem| as_raw(stage, time_ns, fields).ok_or(problem)).map(Line::Event)
        }
        Head::Tracepoint(_, None, _) => Err("the event has no time in seconds; print the field \
                                             time with perf script, or give ftrace the clock local"
            .to_owned()),
        Head::BlkTracer(device, time, rest) => blkparse::action(device, time, rest),
        _ if losses::are_told_by(line) => Ok(Line::Loss),
        Head::NoEvent if !is_filler(line) && names_an_event(line) => {
            Err(format!("{} is a broken event; mend or remove it", quoted(line.trim_ascii())))
        }
        _ => Ok(Line::Nothing),
    }
}

/// The bytes and the command are there for some events and kernels, and so is the priority.
fn as_printed(stage: Stage, time_ns: u64, fields: &[u8]) -> Result<Event<'_>, String> {
    let ([device, flags], mut rest) = words(fields);
    let device = Device::from_word(device)
        .ok_or_else(|| format!("the device is {}; write MAJOR,MINOR", quoted(device)))?;
    let rwbs = Rwbs::read(flags)?;
    if let Some(end) = memchr::memchr2(b')', b'[', rest).filter(|&end| rest[end] == b')') {
        rest = &rest[end + 1..];
    }
    let (sector, sectors, process) = blkparse::extent(rest, stage)?;
    Ok(Event { device, time_ns, stage, rwbs, sector, sectors, process })
}

/// `dev=8388624 sector=2048 nr_sector=8 rwbs=R comm=db`, from a tool that is older than the kernel.
fn as_raw(stage: Stage, time_ns: u64, fields: &[u8]) -> Option<Event<'_>> {
    let after =
        |key: &str| Some(&fields[memchr::memmem::find(fields, key.as_bytes())? + key.len()..]);
    let number = |key: &str| {
        let text = str::from_utf8(first_word(after(key)?).0).ok()?;
        text.strip_prefix("0x").map_or(text.parse(), |hex| u64::from_str_radix(hex, 16)).ok()
    };
    let (sector, sectors) = match stage {
        Stage::Split => (number(" new_sector=")?, 1),
        _ => (number(" sector=")?, number(" nr_sector=")?),
    };
    let process = after(" comm=").unwrap_or_default();
    let process = &process[..memchr::memmem::find(process, b" cmd=").unwrap_or(process.len())];
    let device = Device::from_number(number(" dev=")?.try_into().ok()?);
    let rwbs = Rwbs::parse(first_word(after(" rwbs=")?).0)?;
    Some(Event { device, time_ns, stage, rwbs, sector, sectors, process: process.trim_ascii() })
}

/// Whether a last line that holds no event may have been about to.
pub(in super::super) fn is_unfinished(line: &[u8]) -> bool {
    !is_filler(line) && !line.starts_with(b"\t") && matches!(head(line), Head::NoEvent)
}
