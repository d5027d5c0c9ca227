//! Reads a trace in the project's own format, apart from the product that is being measured.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

const HEADER: &str = "time_us,op,offset,length";
const SECTOR_BYTES: u64 = 512;
pub const BLOCK_BYTES: u64 = 4096;

pub struct Request {
    pub is_write: bool,
    pub bytes: Range<u64>,
}

impl Request {
    pub fn blocks(&self) -> Range<u64> {
        self.bytes.start / BLOCK_BYTES..self.bytes.end.div_ceil(BLOCK_BYTES)
    }
}

/// Requests are widened to whole sectors. Discards and empty ones are left out.
pub fn read(path: &Path, count: usize) -> Result<Vec<Request>> {
    Ok(read_with_times(path, count)?.into_iter().map(|(_, request)| request).collect())
}

pub fn read_with_times(path: &Path, count: usize) -> Result<Vec<(Duration, Request)>> {
    let mut input: Box<dyn Read> = Box::new(File::open(path)?);
    if path.extension().is_some_and(|end| end == "zst") {
        input = Box::new(zstd::Decoder::new(input)?);
    }
    let mut lines = BufReader::new(input).lines();
    let header = lines.next().transpose()?.unwrap_or_default();
    ensure!(header == HEADER, "its header must be {HEADER}");
    let mut requests: Vec<(Duration, Request)> = Vec::new();
    for line in lines.take(count) {
        let line = line?;
        let cells: Vec<&str> = line.split(',').collect();
        let number = |index: usize| cells.get(index)?.parse::<u64>().ok();
        let (offset, length) =
            number(2).zip(number(3)).with_context(|| format!("bad row {line:?}"))?;
        if cells[1] != "D" && length > 0 {
            let bytes =
                offset - offset % SECTOR_BYTES..(offset + length).next_multiple_of(SECTOR_BYTES);
            let time = Duration::from_micros(number(0).unwrap_or(0));
            requests.push((time, Request { is_write: cells[1] == "W", bytes }));
        }
    }
    ensure!(!requests.is_empty(), "it has no reads or writes");
    Ok(requests)
}
