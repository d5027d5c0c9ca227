//! Reading and writing block traces, as streams.

mod cells;
mod cut_short;
mod disks;
mod events;
mod format;
pub mod fuzzing;
mod intake;
mod labels;
mod lines;
mod logs;
mod losses;
mod names;
mod order;
mod packing;
mod parser;
mod part;
mod parts;
mod reader;
mod recognition;
mod rwbs;
mod tables;
#[cfg(test)]
mod tests;
mod writer;

use std::borrow::Cow;

pub use events::cpu_files::{files_of, one_path_a_recording};
pub use format::Format;
pub use packing::Input;
pub use reader::{Listener, Record, Records, TraceReader};
pub use recognition::Layout;
pub use tables::named::NamedColumns;
pub use writer::{TraceColumns, TraceWriter};

use crate::model::access::Op;
use crate::model::category::Kind;
use crate::units::GIB;

pub const MAX_DISKS: usize = 1024;
/// The longest read or write.
pub const MAX_TRANSFER_BYTES: u64 = GIB;
/// As in the kernel and in NBD, the length of a discard has 32 bits.
pub const MAX_DISCARD_BYTES: u64 = u32::MAX as u64;
/// No request ends beyond 1 EiB, so that sums of offsets cannot overflow.
pub const MAX_END_BYTES: u64 = 1 << 60;

/// Half of the range is left for the models to add durations to.
const MAX_TIME_NS: u64 = u64::MAX / 2;
const MAX_LINE_BYTES: usize = 4096;
const HEADER: &str = "time_us,op,offset,length";

/// One request as its line spells it.
struct Row<'a> {
    time_ns: u64,
    op: Op,
    offset_bytes: u64,
    length_bytes: u64,
    disk: Option<Cow<'a, [u8]>>,
    category: Cow<'a, [u8]>,
    kind: Kind,
    /// PREFLUSH and FUA.
    flushes_before: bool,
    flushes_after: bool,
}

impl Row<'_> {
    #[inline]
    fn new(time_ns: u64, op: Op, offset_bytes: u64, length_bytes: u64) -> Self {
        let (disk, category, kind) = (None, Cow::Borrowed(&b""[..]), Kind::Data);
        let (flushes_before, flushes_after) = (false, false);
        Self {
            time_ns,
            op,
            offset_bytes,
            length_bytes,
            disk,
            category,
            kind,
            flushes_before,
            flushes_after,
        }
    }
}

/// What a line holds.
enum Line<'a> {
    Request(Row<'a>),
    Event(events::Event<'a>),
    /// The tracer's word that it has lost events.
    Loss,
    Nothing,
}

/// Why a trace is refused, before its name is added.
struct Problem {
    line: Option<u64>,
    text: String,
    /// It is no trace that is known, rather than a faulty one.
    is_foreign: bool,
}

impl Problem {
    fn at(line: Option<u64>, text: impl Into<String>) -> Self {
        Self { line, text: text.into(), is_foreign: false }
    }

    fn foreign(line: Option<u64>, text: impl Into<String>) -> Self {
        Self { is_foreign: true, ..Self::at(line, text) }
    }
}

/// Names the file, the line if there is one, the cause and the next step.
#[derive(Debug, thiserror::Error)]
#[error("{file}{}: {problem}", line.map(|line| format!(", line {line}")).unwrap_or_default())]
pub struct TraceError {
    file: String,
    line: Option<u64>,
    problem: String,
}

/// A cell's text for a message: short, quoted, and harmless on a terminal.
fn quoted(cell: &[u8]) -> String {
    const SHOWN_BYTES: usize = 40;
    let shown = String::from_utf8_lossy(&cell[..cell.len().min(SHOWN_BYTES)]);
    format!("'{}{}'", shown.escape_debug(), if cell.len() > SHOWN_BYTES { "..." } else { "" })
}
