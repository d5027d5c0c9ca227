//! fio's iolog: `FILE ACTION OFFSET LENGTH`, in version 3 after a time in microseconds.

use crate::analysis::trace::cells::{first_word, is_filler, number};
use crate::analysis::trace::{Row, quoted};
use crate::model::access::Op;

pub(in super::super) struct Fio {
    has_stamps: bool,
    pub has_times: bool,
    /// fio appends to an older log, and each run counts from zero.
    run_start_us: u64,
    latest_us: u64,
}

/// The text before the last word, and that word. A file's name may hold spaces.
fn last_word(text: &[u8]) -> (&[u8], &[u8]) {
    let text = text.trim_ascii_end();
    text.split_at(text.iter().rposition(u8::is_ascii_whitespace).map_or(0, |space| space + 1))
}

fn is_any_of(word: &[u8], names: &[&str]) -> bool {
    names.iter().any(|name| word.eq_ignore_ascii_case(name.as_bytes()))
}

impl Fio {
    /// `None` if the line is no header of fio's.
    pub(in super::super) fn from_header(line: &[u8]) -> Option<Result<Self, String>> {
        let line = String::from_utf8_lossy(line).to_ascii_lowercase();
        let has_stamps = match line.split_whitespace().collect::<Vec<&str>>()[..] {
            ["fio", "version", "2", "iolog"] => false,
            ["fio", "version", "3", "iolog"] => true,
            ["fio", "version", _, "iolog"] => {
                return Some(Err("only versions 2 and 3 of fio's iolog are read".to_owned()));
            }
            _ => return None,
        };
        Some(Ok(Self { has_stamps, has_times: has_stamps, run_start_us: 0, latest_us: 0 }))
    }

    /// Version 2 has times only if it has waits, of which some must be among the first lines.
    pub(in super::super) fn look_for_waits<'a>(
        &mut self,
        mut lines: impl Iterator<Item = &'a [u8]>,
    ) {
        let action = |line| last_word(last_word(last_word(line).0).0).1;
        self.has_times |= lines.any(|line| is_any_of(action(line), &["wait"]));
    }

    pub(in super::super) fn row<'a>(&mut self, line: &'a [u8]) -> Result<Option<Row<'a>>, String> {
        let (before_length, length) = last_word(line);
        if is_any_of(length, &["iolog"])
            && let Some(next_run) = Self::from_header(line)
        {
            (self.has_stamps, self.run_start_us) = (next_run?.has_stamps, self.latest_us);
            return Ok(None);
        }
        if is_filler(line) || is_any_of(length, &["add", "open", "close"]) {
            return Ok(None);
        }
        let (before_offset, offset) = last_word(before_length);
        let (mut file, action) = last_word(before_offset);
        let op = match () {
            () if is_any_of(action, &["read"]) => Op::Read,
            () if is_any_of(action, &["write"]) => Op::Write,
            () if is_any_of(action, &["trim"]) => Op::Discard,
            () if is_any_of(action, &["sync", "datasync"]) => Op::Flush,
            // It starts the writing of pages, and leaves the disk's cache alone.
            () if is_any_of(action, &["sync_file_range"]) => return Ok(None),
            () if is_any_of(action, &["wait"]) && !self.has_stamps => {
                let wait_us = number(offset, "the wait", "microseconds")?;
                self.latest_us = self.latest_us.saturating_add(wait_us);
                return Ok(None);
            }
            () => {
                return Err(format!(
                    "the action is {}; a line ends in read, write, trim or sync, and two numbers",
                    quoted(action)
                ));
            }
        };
        if self.has_stamps {
            let stamp;
            (stamp, file) = first_word(file);
            let stamp_us = number(stamp, "the time", "microseconds")?;
            self.latest_us = self.run_start_us.saturating_add(stamp_us);
        }
        let row = Row::new(
            self.latest_us.saturating_mul(1000),
            op,
            number(offset, "the offset", "bytes")?,
            number(length, "the length", "bytes")?,
        );
        Ok(Some(Row { disk: Some(file.trim_ascii().into()), ..row }))
    }
}
