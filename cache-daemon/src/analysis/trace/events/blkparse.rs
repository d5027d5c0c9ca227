//! blkparse's default output: `8,16 5 2 0.000001850 18615 Q R 1444645666 + 256 [java]`.

use super::{Device, Event, Stage};
use crate::analysis::trace::cells::{digits, first_word, is_filler, number, seconds_as_ns, words};
use crate::analysis::trace::rwbs::Rwbs;
use crate::analysis::trace::{Line, quoted};

/// The device, the time, and the text from the action on.
fn split(line: &[u8]) -> Option<(Device, &[u8], &[u8])> {
    let ([device, cpu, sequence, time, process], rest) = words(line);
    let ([_, flags], _) = words(rest);
    let is_event = [cpu, sequence, process].iter().all(|it| digits(it).is_some());
    Some((Device::from_word(device)?, time, rest)).filter(|_| is_event && !flags.is_empty())
}

pub(in super::super) fn is_event(line: &[u8]) -> bool {
    split(line).is_some()
}

pub(in super::super) fn line(line: &[u8]) -> Result<Line<'_>, String> {
    match split(line) {
        Some((device, time, rest)) => action(device, time, rest),
        None if is_filler(line) || is_summary(line) => Ok(Line::Nothing),
        None => Err(format!(
            "{} is no event of blkparse; run blkparse without -f, or remove the line",
            quoted(line.trim_ascii())
        )),
    }
}

/// Reads `Q R 1444645666 + 256 [java]`, which ftrace's `blk` tracer prints as well.
pub(super) fn action<'a>(device: Device, time: &[u8], text: &'a [u8]) -> Result<Line<'a>, String> {
    let ([action, flags], rest) = words(text);
    let stage = match action {
        b"Q" | b"q" => Stage::Queued,
        b"X" | b"x" => Stage::Split,
        b"I" | b"i" => Stage::Inserted,
        b"D" | b"d" => Stage::Issued,
        b"R" | b"r" => Stage::Requeued,
        b"C" | b"c" => Stage::Completed,
        _ => return Ok(Line::Nothing),
    };
    let (rwbs, time_ns) = (Rwbs::read(flags)?, seconds_as_ns(time, "the time")?);
    let (sector, sectors, process) = extent(rest, stage)?;
    Ok(Line::Event(Event { device, time_ns, stage, rwbs, sector, sectors, process }))
}

/// The first sector, the count and the process in `80 + 8 [db]`, or in a split's `80 / 88 [db]`.
pub(super) fn extent(text: &[u8], stage: Stage) -> Result<(u64, u64, &[u8]), String> {
    let unfinished =
        || "the event does not end in SECTOR + COUNT [PROCESS]; complete it".to_owned();
    let text = text.trim_ascii_end().strip_suffix(b"]").ok_or_else(unfinished)?;
    let (numbers, name) = text.split_at(memchr::memchr(b'[', text).ok_or_else(unfinished)?);
    // These have a status in place of a name.
    let process =
        if matches!(stage, Stage::Completed | Stage::Requeued) { &[] } else { &name[1..] };
    let read = |word, what| number(word, what, "sectors");
    match words(numbers).0 {
        [sector, b"+", count] => {
            Ok((read(sector, "the sector")?, read(count, "the count")?, process))
        }
        [_, b"/", second] if stage == Stage::Split => Ok((read(second, "the sector")?, 1, process)),
        // A flush has no sectors, and a SCSI command has its bytes in brackets.
        [[b'(', ..], _, _] | [_, [] | [b'(', ..], _] => Ok((0, 0, process)),
        _ => Err(unfinished()),
    }
}

/// Such as `CPU0 (8,16):`, ` Reads Queued: 0`, `java (3645)` and `Input file sdb.blktrace.0 added`.
fn is_summary(line: &[u8]) -> bool {
    let line = line.trim_ascii();
    let has_label = line.contains(&b':') || line.ends_with(b")") || line.ends_with(b" added");
    let is_broken_event = first_word(line).0.contains(&b',') && line[0].is_ascii_digit();
    has_label && !is_broken_event
}
