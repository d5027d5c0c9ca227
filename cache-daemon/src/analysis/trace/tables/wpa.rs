//! The Disk Usage table of Windows Performance Analyzer, with numbers as the locale writes them.

use std::borrow::Cow;

use super::schema::{Ending, Role, TimeUnit, Unit};
use crate::analysis::trace::cells::{Cells, decimal_as_ns, digits, hexadecimal, is_filler};
use crate::analysis::trace::{Line, Row, quoted};
use crate::model::access::Op;

const EXPAND: &str = "in WPA, move all columns to the right of the gold bar, and export again";

/// The places of the columns.
pub(in super::super) struct Wpa {
    header: Vec<u8>,
    delimiter: u8,
    width: usize,
    op: usize,
    time: usize,
    time_unit: TimeUnit,
    offset: usize,
    /// In bytes. A size in a larger unit is rounded, so the last offset stands in for it.
    size: Option<usize>,
    last_offset: Option<usize>,
    disk: Option<usize>,
    process: Option<usize>,
    count: Option<usize>,
    /// The rows of a group leave blank what its own row has said.
    group: Vec<Vec<u8>>,
    /// The requests that a group has announced, and that have not come yet.
    awaited_rows: u64,
}

/// `inittime` and `s` for `Init Time (s)`. What is not ASCII is left out, so `µs` is `us`.
fn heading(cell: &[u8]) -> (String, String) {
    let (name, unit) = cell.split_at(memchr::memchr(b'(', cell).unwrap_or(cell.len()));
    let fold = |text: &[u8]| -> String {
        let letters = text.iter().filter(|byte| byte.is_ascii_alphanumeric());
        letters.map(|byte| char::from(byte.to_ascii_lowercase())).collect()
    };
    let is_micro = unit.iter().any(|&byte| !byte.is_ascii() || byte == b'?');
    (fold(name), if is_micro { "us".to_owned() } else { fold(unit) })
}

/// The digits of a number, without what parts its thousands.
fn ungrouped(cell: &[u8]) -> Option<Vec<u8>> {
    let is_separator = |byte: &u8| b".,' ".contains(byte) || !byte.is_ascii();
    let last_group = cell.rsplit(is_separator).next()?;
    let is_whole = last_group.len() == cell.len() || last_group.len() == 3;
    is_whole.then(|| cell.iter().copied().filter(|byte| !is_separator(byte)).collect())
}

fn whole_number(cell: &[u8], column: &str) -> Result<u64, String> {
    let number = hexadecimal(cell).or_else(|| digits(&ungrouped(cell)?));
    number.ok_or_else(|| format!("{column} is {}; write a whole number", quoted(cell)))
}

impl Wpa {
    /// `None` if the line is no header of that table, and an error if it lacks a column.
    pub(in super::super) fn from_header(line: &[u8]) -> Option<Result<Self, String>> {
        b";,\t|".iter().find_map(|&delimiter| {
            let cells = Cells::new(line, delimiter).map(|cell| heading(&cell.unwrap_or_default()));
            let headings: Vec<(String, String)> = cells.collect();
            let has = |name: &str| headings.iter().any(|it| it.0 == name);
            let own = ["inittime", "completetime", "minoffset", "diskservicetime", "iotime"];
            (has("iotype") && own.into_iter().any(has))
                .then(|| Self::with_headings(line, delimiter, &headings))
        })
    }

    fn with_headings(
        line: &[u8],
        delimiter: u8,
        headings: &[(String, String)],
    ) -> Result<Self, String> {
        let place = |names: &[&str]| {
            names.iter().find_map(|name| headings.iter().position(|heading| heading.0 == *name))
        };
        let lacks =
            |name: &str| format!("WPA's table has no column {name}; add it, and export again");
        let time = place(&["inittime", "completetime"]).ok_or_else(|| lacks("Init Time"))?;
        let time_unit = match headings[time].1.as_str() {
            "" => Some(TimeUnit::SECONDS),
            unit => TimeUnit::from_name(unit),
        };
        let size = place(&["size"]).filter(|&it| matches!(&*headings[it].1, "" | "b" | "bytes"));
        let last_offset = place(&["maxoffset"]);
        size.or(last_offset).ok_or_else(|| lacks("Size in bytes"))?;
        Ok(Self {
            header: line.to_vec(),
            delimiter,
            width: headings.iter().rposition(|it| !it.0.is_empty()).map_or(0, |last| last + 1),
            op: place(&["iotype"]).ok_or_else(|| lacks("IO Type"))?,
            time,
            time_unit: time_unit.ok_or_else(|| lacks("Init Time in s, ms, µs or ns"))?,
            offset: place(&["minoffset", "offset"]).ok_or_else(|| lacks("Min Offset"))?,
            size,
            last_offset,
            disk: place(&["disk", "disks", "disknumber"]),
            process: place(&["processname", "process"]),
            count: place(&["count"]),
            group: vec![Vec::new(); headings.len()],
            awaited_rows: 0,
        })
    }

    pub(in super::super) fn has_disk(&self) -> bool {
        self.disk.is_some()
    }

    pub(in super::super) fn units(&self) -> String {
        format!("times in {}, offsets and lengths in bytes", self.time_unit.name)
    }

    /// What the last column holds, where a number that is cut short would show.
    pub(in super::super) fn ending(&self) -> Ending {
        let role = match self.width - 1 {
            last if last == self.offset => Role::Offset,
            last if Some(last) == self.size.or(self.last_offset) => Role::Length,
            _ => Role::Ignored,
        };
        (role, Unit::BYTES)
    }

    pub(in super::super) fn line<'a>(&mut self, line: &'a [u8]) -> Result<Line<'a>, String> {
        if is_filler(line) || line == self.header {
            return Ok(Line::Nothing);
        }
        let cells: Vec<Cow<[u8]>> = Cells::new(line, self.delimiter).collect::<Result<_, _>>()?;
        if cells.len() < self.width || cells[self.width..].iter().any(|cell| !cell.is_empty()) {
            return Err(format!(
                "the row has {} cells for {} columns; export with a delimiter that no number has",
                cells.len(),
                self.width
            ));
        }
        let count = self.count.map(|place| &cells[place]).filter(|cell| !cell.is_empty());
        let count = count.map_or(Ok(1), |cell| whole_number(cell, "Count"))?;
        if count != 1 || cells[self.time].is_empty() {
            self.begin_group(&cells, count)?;
            return Ok(Line::Nothing);
        }
        let row = self.request(&cells)?;
        self.awaited_rows = self.awaited_rows.saturating_sub(1);
        Ok(Line::Request(row))
    }

    fn begin_group(&mut self, cells: &[Cow<[u8]>], count: u64) -> Result<(), String> {
        // A group within another cannot be larger than what is left of that one.
        if self.awaited_rows > 0 && count > self.awaited_rows {
            self.end()?;
        }
        self.awaited_rows = self.awaited_rows.max(count);
        for (known, cell) in self.group.iter_mut().zip(cells).filter(|it| !it.1.is_empty()) {
            *known = cell.to_vec();
        }
        Ok(())
    }

    pub(in super::super) fn end(&self) -> Result<(), String> {
        match self.awaited_rows {
            0 => Ok(()),
            rows => Err(format!("a group sums up {rows} requests that have no rows; {EXPAND}")),
        }
    }

    fn request(&self, cells: &[Cow<[u8]>]) -> Result<Row<'static>, String> {
        let name = |place: usize| {
            if cells[place].is_empty() { &self.group[place] } else { &*cells[place] }
        };
        let op = match &name(self.op).to_ascii_lowercase()[..] {
            b"read" => Op::Read,
            b"write" => Op::Write,
            b"flush" => Op::Flush,
            other => {
                return Err(format!("IO Type is {}; write Read, Write or Flush", quoted(other)));
            }
        };
        let mut row = Row::new(self.time_ns(&cells[self.time])?, op, 0, 0);
        if op != Op::Flush {
            row.offset_bytes = whole_number(&cells[self.offset], "Min Offset")?;
            row.length_bytes = self.length_bytes(cells, row.offset_bytes)?;
        }
        // `db.exe (1234)` is `db.exe`.
        let process = self.process.map_or(&[][..], name);
        let number = memchr::memmem::rfind(process, b" (").filter(|_| process.ends_with(b")"));
        row.category = process[..number.unwrap_or(process.len())].to_vec().into();
        row.disk = self.disk.map(|place| name(place).to_vec().into());
        Ok(row)
    }

    fn length_bytes(&self, cells: &[Cow<[u8]>], offset_bytes: u64) -> Result<u64, String> {
        match (self.size, self.last_offset) {
            (Some(size), _) => whole_number(&cells[size], "Size"),
            (None, last_offset) => {
                let last = whole_number(last_offset.map_or(&[], |it| &cells[it]), "Max Offset")?;
                let length_bytes = last.saturating_add(1).checked_sub(offset_bytes);
                length_bytes
                    .ok_or_else(|| "Max Offset is below Min Offset; mend the row".to_owned())
            }
        }
    }

    /// WPA always prints the decimals, so the last mark stands before them unless it is repeated.
    fn time_ns(&self, cell: &[u8]) -> Result<u64, String> {
        let mark = cell.iter().rposition(|byte| b".,".contains(byte));
        let mark = mark.filter(|&at| !cell[..at].contains(&cell[at]));
        let (whole, fraction) = cell.split_at(mark.unwrap_or(cell.len()));
        let plain = [&ungrouped(whole).unwrap_or(whole.to_vec()), fraction].concat();
        decimal_as_ns(&plain, "the time", self.time_unit.length_ns, self.time_unit.name)
    }
}
