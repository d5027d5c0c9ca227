//! What the fuzz target of the readers runs.

use std::io::Cursor;

use clap::ValueEnum;

use super::{Format, MAX_DISCARD_BYTES, MAX_DISKS, MAX_END_BYTES, Record, TraceError, TraceReader};
use crate::text::printable;

/// A small compressed input may hold any number of requests.
const MAX_RECORDS: usize = 50_000;

/// Reads the bytes as whatever they seem to be, and as one format that their length picks.
/// Panics if a record breaks a limit, or a message could steer a terminal.
pub fn read(bytes: &[u8]) {
    let formats = Format::value_variants();
    for format in [None, Some(formats[bytes.len() % formats.len()])] {
        if let Err(error) = check_records(bytes, format) {
            let message = error.to_string();
            assert!(message.starts_with("input") && printable(&message) == message, "{message:?}");
        }
    }
}

fn check_records(bytes: &[u8], format: Option<Format>) -> Result<(), TraceError> {
    let mut reader = TraceReader::new(Box::new(Cursor::new(bytes.to_vec())), format, "input", "a")?;
    let mut latest_ns = [0; MAX_DISKS];
    for _ in 0..MAX_RECORDS {
        let Some(Record { disk, access }) = reader.next_record()? else { break };
        assert!(disk < reader.disk_names().len() && access.time_ns >= latest_ns[disk]);
        assert!(access.length_bytes <= MAX_DISCARD_BYTES);
        assert!(access.offset_bytes + access.length_bytes <= MAX_END_BYTES);
        latest_ns[disk] = access.time_ns;
    }
    Ok(())
}
