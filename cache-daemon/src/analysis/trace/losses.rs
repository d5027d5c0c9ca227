//! The lines in which tracers own up to lost events.

use super::cells::{digits, first_word};

pub(super) const WARNING: &str = "the tracer lost events, so requests are missing; record again \
                                  with a larger buffer";

pub(super) fn are_told_by(line: &[u8]) -> bool {
    let find = |text: &str| memchr::memmem::find(line, text.as_bytes()).map(|at| at + text.len());
    // ftrace's header has `entries-in-buffer/entries-written: 100/250`.
    if let Some(at) = find("entries-written:") {
        let mut counts = first_word(&line[at..]).0.split(|&byte| byte == b'/').map(digits);
        return counts.next() < counts.next();
    }
    ["[LOST ", "EVENTS DROPPED", "PERF_RECORD_LOST", "Possibly lost ", " events on CPU", " chunks!"]
        .into_iter()
        .any(|text| find(text).is_some())
}
