//! What the fuzz target of the readers runs.

use std::io::Cursor;
use std::sync::Arc;

use clap::ValueEnum;

use super::{
    Format, Layout, Listener, MAX_DISCARD_BYTES, MAX_DISKS, MAX_END_BYTES, Record, TraceError,
    TraceReader,
};
use crate::model::access::Op;
use crate::text::printable;

/// A small compressed input may hold any number of requests.
const MAX_RECORDS: usize = 50_000;

struct Checker;

impl Listener for Checker {
    fn inform(&self, message: &str) {
        assert!(message.contains("input") && printable(message) == message, "{message:?}");
    }

    fn warn(&self, message: &str) {
        self.inform(message);
    }
}

/// Reads the bytes as whatever they seem to be, as one format that their length picks, and with
/// their first line for `--columns`.
/// Panics if a record breaks a limit, or a message could steer a terminal.
pub fn read(bytes: &[u8]) {
    let formats = Format::value_variants();
    check(bytes, Layout::ByContent);
    check(bytes, Layout::Of(formats[bytes.len() % formats.len()]));
    let (first_line, rest) = bytes.split_at(memchr::memchr(b'\n', bytes).unwrap_or(bytes.len()));
    match String::from_utf8_lossy(first_line).parse() {
        Ok(named) => check(rest, Layout::Named(named)),
        Err(message) => assert_eq!(printable(&message), message),
    }
}

fn check(bytes: &[u8], layout: Layout) {
    if let Err(error) = check_records(bytes, layout) {
        Checker.warn(&error.to_string());
    }
}

fn check_records(bytes: &[u8], layout: Layout) -> Result<(), TraceError> {
    let input = Box::new(Cursor::new(bytes.to_vec()));
    let mut reader = TraceReader::new(input, layout, "input", "a", Arc::new(Checker))?;
    let mut latest_ns = [0; MAX_DISKS];
    for _ in 0..MAX_RECORDS {
        let Some(Record { disk, access }) = reader.next_record()? else { break };
        assert!(disk < reader.disk_names().len() && access.time_ns >= latest_ns[disk]);
        assert!(access.length_bytes <= MAX_DISCARD_BYTES);
        assert!(access.offset_bytes + access.length_bytes <= MAX_END_BYTES);
        assert!(access.op != Op::Flush || (access.offset_bytes, access.length_bytes) == (0, 0));
        latest_ns[disk] = access.time_ns;
    }
    Ok(())
}
