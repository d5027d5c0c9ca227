//! The formats that are tables: their columns, units and spellings.

use super::cells::{digits, number, seconds_as_ns};
use super::{Format, quoted};
use crate::model::access::Op;
use crate::units::{SECOND_NS, SECTOR_BYTES};

/// From 1601, where Windows counts from, to 1970, in 100 ns.
const WINDOWS_EPOCH_TICKS: u64 = 116_444_736_000_000_000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Role {
    Time,
    Op,
    Offset,
    Length,
    Disk,
    Category,
    Host,
    Ignored,
}

pub(super) const ROLES: usize = Role::Ignored as usize + 1;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Unit {
    Bytes,
    Sectors,
}

impl Unit {
    #[inline]
    pub(super) fn read(self, cell: &[u8], column: &str) -> Result<u64, String> {
        match self {
            Self::Bytes => number(cell, column, "bytes"),
            Self::Sectors => Ok(number(cell, column, "sectors")?.saturating_mul(SECTOR_BYTES)),
        }
    }
}

#[derive(Debug, PartialEq)]
pub(super) struct Schema {
    pub format: Format,
    /// In the order of a file without a header.
    pub columns: &'static [(&'static str, Role)],
    /// A header must name this many of the first columns.
    pub required: usize,
    pub offset_unit: Unit,
    pub length_unit: Unit,
}

#[rustfmt::skip]
pub(super) static SCHEMAS: [Schema; 7] = {
    use Role::*;
    use Unit::*;
    const fn schema(
        format: Format,
        required: usize,
        [offset_unit, length_unit]: [Unit; 2],
        columns: &'static [(&'static str, Role)],
    ) -> Schema {
        Schema { format, columns, required, offset_unit, length_unit }
    }
    [
        schema(Format::Ringcache, 4, [Bytes, Bytes], &[
            ("time_us", Time), ("op", Op), ("offset", Offset), ("length", Length),
            ("disk", Disk), ("category", Category),
        ]),
        schema(Format::Msr, 7, [Bytes, Bytes], &[
            ("Timestamp", Time), ("Hostname", Host), ("DiskNumber", Disk), ("Type", Op),
            ("Offset", Offset), ("Size", Length), ("ResponseTime", Ignored),
        ]),
        schema(Format::Alibaba, 5, [Bytes, Bytes], &[
            ("device_id", Disk), ("opcode", Op), ("offset", Offset), ("length", Length),
            ("timestamp", Time),
        ]),
        schema(Format::Tencent, 5, [Sectors, Sectors], &[
            ("Timestamp", Time), ("Offset", Offset), ("Size", Length), ("IOType", Op),
            ("VolumeID", Disk),
        ]),
        schema(Format::Systor, 6, [Bytes, Bytes], &[
            ("Timestamp", Time), ("Response", Ignored), ("IOType", Op), ("LUN", Disk),
            ("Offset", Offset), ("Size", Length),
        ]),
        schema(Format::Cloudphysics, 5, [Sectors, Bytes], &[
            ("version", Ignored), ("time", Time), ("op", Op), ("size", Length), ("lbn", Offset),
        ]),
        schema(Format::Arc, 4, [Sectors, Sectors], &[
            ("start", Offset), ("blocks", Length), ("ignore", Ignored), ("request", Ignored),
        ]),
    ]
};

impl Schema {
    pub(super) fn name(&self, role: Role) -> &'static str {
        self.columns.iter().find(|column| column.1 == role).map_or("", |column| column.0)
    }

    /// The required columns, as a header.
    pub(super) fn header(&self) -> String {
        let names = self.columns[..self.required].iter().map(|column| column.0);
        names.collect::<Vec<&str>>().join(",")
    }

    pub(super) fn time_ns(&self, cell: &[u8]) -> Result<u64, String> {
        let column = self.name(Role::Time);
        match self.format {
            Format::Arc => Ok(0),
            Format::Msr => {
                let ticks = number(cell, column, "100 ns")?;
                Ok(ticks.checked_sub(WINDOWS_EPOCH_TICKS).unwrap_or(ticks).saturating_mul(100))
            }
            Format::Systor => seconds_as_ns(cell, column),
            Format::Tencent | Format::Cloudphysics => {
                Ok(number(cell, column, "seconds")?.saturating_mul(SECOND_NS))
            }
            _ => Ok(number(cell, column, "microseconds")?.saturating_mul(1000)),
        }
    }

    /// `None` for a request that moves no data.
    pub(super) fn op(&self, cell: &[u8]) -> Result<Option<Op>, String> {
        let unknown = |known| format!("{} is {}; write {known}", self.name(Role::Op), quoted(cell));
        match (self.format, cell) {
            (Format::Arc, _) => Ok(Some(Op::Read)),
            (Format::Tencent, _) => match number(cell, "", "") {
                Ok(0) => Ok(Some(Op::Read)),
                Ok(1) => Ok(Some(Op::Write)),
                _ => Err(unknown("0 for a read or 1 for a write")),
            },
            (Format::Cloudphysics, _) => {
                scsi_op(cell).ok_or_else(|| unknown("a SCSI opcode in hex, such as 28 or 2a"))
            }
            // Its authors left the type blank where they saw no response.
            (Format::Systor, b"") => Ok(None),
            _ => named_op(cell).map(Some).ok_or_else(|| unknown("R, W or D (discard)")),
        }
    }

    /// Whether a row without a header can hardly be of any other format. Its units would be
    /// guesses otherwise, so a time must be a date of this century in the format's unit.
    pub(super) fn is_evident(&self, cells: &[&[u8]]) -> bool {
        let is_date = |cell: &[u8]| {
            let seconds = self.time_ns(cell).unwrap_or(0) / SECOND_NS;
            (946_684_800..4_102_444_800).contains(&seconds)
        };
        match (self.format, cells) {
            (Format::Msr, [time, _, _, op, _, _, _]) => is_date(time) && named_op(op).is_some(),
            (Format::Alibaba, [_, op, _, _, time]) => is_date(time) && named_op(op).is_some(),
            (Format::Tencent, [time, _, _, op, _]) => is_date(time) && self.op(op).is_ok(),
            (Format::Systor, [time, _, op, _, _, _]) => {
                is_date(time) && time.iter().any(|it| b".,".contains(it)) && self.op(op).is_ok()
            }
            (Format::Arc, [start, blocks, b"0", request]) => {
                digits(start).is_some() && digits(blocks) > Some(0) && digits(request).is_some()
            }
            _ => false,
        }
    }
}

fn named_op(cell: &[u8]) -> Option<Op> {
    match cell {
        b"R" | b"Read" => Some(Op::Read),
        b"W" | b"Write" => Some(Op::Write),
        _ => match String::from_utf8_lossy(cell).trim().to_ascii_lowercase().as_str() {
            "r" | "read" => Some(Op::Read),
            "w" | "write" => Some(Op::Write),
            "d" | "discard" | "trim" => Some(Op::Discard),
            "f" | "flush" => Some(Op::Flush),
            _ => None,
        },
    }
}

fn scsi_op(cell: &[u8]) -> Option<Option<Op>> {
    match u8::from_str_radix(str::from_utf8(cell).ok()?.trim_start_matches("0x"), 16).ok()? {
        0x08 | 0x28 | 0x88 | 0xa8 => Some(Some(Op::Read)),
        0x0a | 0x2a | 0x8a | 0xaa | 0x2e | 0x8e | 0xae => Some(Some(Op::Write)),
        // SYNCHRONIZE CACHE.
        0x35 | 0x91 => Some(None),
        _ => None,
    }
}
