//! Reading and writing block traces, as streams.

mod blkparse;
mod cells;
mod columns;
mod disks;
mod fio;
mod format;
pub mod fuzzing;
mod input;
mod labels;
mod lines;
mod names;
mod order;
mod plain;
mod reader;
mod schema;
#[cfg(test)]
mod tests;
mod writer;

use std::borrow::Cow;

pub use format::Format;
pub use input::Input;
pub use reader::{Record, Records, TraceReader};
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
}

impl Row<'_> {
    #[inline]
    fn new(time_ns: u64, op: Op, offset_bytes: u64, length_bytes: u64) -> Self {
        let (disk, category, kind) = (None, Cow::Borrowed(&b""[..]), Kind::Data);
        Self { time_ns, op, offset_bytes, length_bytes, disk, category, kind }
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
