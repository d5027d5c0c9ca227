//! The formats that are tables: their columns, units and spellings.

use std::borrow::Cow;

use crate::analysis::trace::cells::{decimal_as_ns, digits, hexadecimal, number, seconds_as_ns};
use crate::analysis::trace::rwbs::Rwbs;
use crate::analysis::trace::{Format, quoted};
use crate::model::access::Op;
use crate::units::{MILLISECOND_NS, SECOND_NS, SECTOR_BYTES, format_size};

/// From 1601, where Windows counts from, to 1970, in 100 ns.
const WINDOWS_EPOCH_TICKS: u64 = 116_444_736_000_000_000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(in super::super) enum Role {
    Time,
    Op,
    Offset,
    Length,
    Disk,
    Category,
    Host,
    Ignored,
}

pub(in super::super) const ROLES: usize = Role::Ignored as usize + 1;

/// What a line ends in, and its unit if it is an offset or a length.
pub(in super::super) type Ending = (Role, Unit);

/// Of an offset or a length.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(in super::super) struct Unit {
    pub bytes: u64,
}

impl Unit {
    pub(in super::super) const BYTES: Self = Self { bytes: 1 };
    const SECTORS: Self = Self { bytes: SECTOR_BYTES };

    fn name(self) -> String {
        match self {
            Self::BYTES => "bytes".to_owned(),
            Self::SECTORS => format!("sectors of {SECTOR_BYTES} bytes"),
            _ => format!("blocks of {}", format_size(self.bytes)),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(in super::super) struct TimeUnit {
    pub name: &'static str,
    pub length_ns: u64,
}

impl TimeUnit {
    pub(in super::super) const SECONDS: Self = Self { name: "s", length_ns: SECOND_NS };
    const MICROSECONDS: Self = Self { name: "µs", length_ns: 1000 };
    const TICKS: Self = Self { name: "100 ns", length_ns: 100 };

    pub(in super::super) fn from_name(name: &str) -> Option<Self> {
        match name {
            "s" => Some(Self::SECONDS),
            "ms" => Some(Self { name: "ms", length_ns: MILLISECOND_NS }),
            "us" | "µs" | "μs" => Some(Self::MICROSECONDS),
            "100ns" => Some(Self::TICKS),
            "ns" => Some(Self { name: "ns", length_ns: 1 }),
            _ => None,
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(in super::super) struct Schema {
    /// `None` if the columns were named one by one.
    pub format: Option<Format>,
    /// In the order of a file without a header.
    pub columns: Cow<'static, [(&'static str, Role)]>,
    /// A header must name this many of the first columns.
    pub required: usize,
    pub time_unit: TimeUnit,
    pub offset_unit: Unit,
    pub length_unit: Unit,
    /// The table's own words for the operations, if they were named.
    pub op_words: Vec<(String, Op)>,
}

const fn schema(
    format: Format,
    required: usize,
    (time_unit, offset_unit, length_unit): (TimeUnit, Unit, Unit),
    columns: &'static [(&'static str, Role)],
) -> Schema {
    let (format, columns) = (Some(format), Cow::Borrowed(columns));
    Schema { format, columns, required, time_unit, offset_unit, length_unit, op_words: Vec::new() }
}

#[rustfmt::skip]
pub(in super::super) static SCHEMAS: [Schema; 9] = {
    use Role::*;
    let (seconds, micros, ticks) = (TimeUnit::SECONDS, TimeUnit::MICROSECONDS, TimeUnit::TICKS);
    let (bytes, sectors) = (Unit::BYTES, Unit::SECTORS);
    [
        schema(Format::Ringcache, 4, (micros, bytes, bytes), &[
            ("time_us", Time), ("op", Op), ("offset", Offset), ("length", Length),
            ("disk", Disk), ("category", Category),
        ]),
        schema(Format::Msr, 7, (ticks, bytes, bytes), &[
            ("Timestamp", Time), ("Hostname", Host), ("DiskNumber", Disk), ("Type", Op),
            ("Offset", Offset), ("Size", Length), ("ResponseTime", Ignored),
        ]),
        schema(Format::Alibaba, 5, (micros, bytes, bytes), &[
            ("device_id", Disk), ("opcode", Op), ("offset", Offset), ("length", Length),
            ("timestamp", Time),
        ]),
        schema(Format::Tencent, 5, (seconds, sectors, sectors), &[
            ("Timestamp", Time), ("Offset", Offset), ("Size", Length), ("IOType", Op),
            ("VolumeID", Disk),
        ]),
        schema(Format::Systor, 6, (seconds, bytes, bytes), &[
            ("Timestamp", Time), ("Response", Ignored), ("IOType", Op), ("LUN", Disk),
            ("Offset", Offset), ("Size", Length),
        ]),
        schema(Format::Cloudphysics, 5, (seconds, sectors, bytes), &[
            ("version", Ignored), ("time", Time), ("op", Op), ("size", Length), ("lbn", Offset),
        ]),
        schema(Format::Arc, 4, (seconds, sectors, sectors), &[
            ("start", Offset), ("blocks", Length), ("ignore", Ignored), ("request", Ignored),
        ]),
        schema(Format::Spc, 5, (seconds, sectors, bytes), &[
            ("ASU", Disk), ("LBA", Offset), ("Size", Length), ("Opcode", Op), ("Timestamp", Time),
        ]),
        schema(Format::Diskmon, 7, (seconds, sectors, sectors), &[
            ("Number", Ignored), ("Time", Time), ("Duration (s)", Ignored), ("Disk", Disk),
            ("Request", Op), ("Sector", Offset), ("Length", Length),
        ]),
    ]
};

impl Schema {
    /// Without any columns yet.
    pub(in super::super) fn unnamed() -> Self {
        let units = (TimeUnit::SECONDS, Unit::BYTES, Unit::BYTES);
        Self { format: None, ..schema(Format::Ringcache, 0, units, &[]) }
    }

    pub(in super::super) fn has(&self, role: Role) -> bool {
        self.columns.iter().any(|column| column.1 == role)
    }

    pub(in super::super) fn units(&self) -> String {
        let times = if self.has(Role::Time) {
            &format!("times in {}", self.time_unit.name)
        } else {
            "no times"
        };
        let reads = if self.has(Role::Op) { "" } else { ", all reads" };
        match [self.offset_unit, self.length_unit].map(Unit::name) {
            [offset, length] if offset == length => {
                format!("{times}, offsets and lengths in {length}{reads}")
            }
            [offset, length] => format!("{times}, offsets in {offset}, lengths in {length}{reads}"),
        }
    }

    /// The unit of an offset, or else of a length.
    pub(in super::super) fn unit(&self, role: Role) -> Unit {
        if role == Role::Offset { self.offset_unit } else { self.length_unit }
    }

    /// An offset or a length.
    #[inline]
    pub(in super::super) fn bytes(&self, role: Role, cell: &[u8]) -> Result<u64, String> {
        let unit = self.unit(role);
        let count = digits(cell).or_else(|| hexadecimal(cell).filter(|_| self.format.is_none()));
        let count = count.map_or_else(|| number(cell, self.name(role), &unit.name()), Ok)?;
        Ok(count.saturating_mul(unit.bytes))
    }

    pub(in super::super) fn name(&self, role: Role) -> &'static str {
        self.columns.iter().find(|column| column.1 == role).map_or("", |column| column.0)
    }

    /// The required columns, as a header.
    pub(in super::super) fn header(&self) -> String {
        let names = self.columns[..self.required].iter().map(|column| column.0);
        names.collect::<Vec<&str>>().join(",")
    }

    pub(in super::super) fn time_ns(&self, cell: &[u8]) -> Result<u64, String> {
        let column = self.name(Role::Time);
        let TimeUnit { name, length_ns } = self.time_unit;
        match self.format {
            _ if column.is_empty() => Ok(0),
            Some(Format::Msr) => {
                let ticks = number(cell, column, "100 ns")?;
                Ok(ticks.checked_sub(WINDOWS_EPOCH_TICKS).unwrap_or(ticks).saturating_mul(100))
            }
            Some(Format::Systor | Format::Spc | Format::Diskmon) => seconds_as_ns(cell, column),
            Some(Format::Tencent | Format::Cloudphysics) => {
                Ok(number(cell, column, "seconds")?.saturating_mul(SECOND_NS))
            }
            Some(_) => Ok(number(cell, column, "microseconds")?.saturating_mul(1000)),
            None => match digits(cell) {
                Some(ticks @ WINDOWS_EPOCH_TICKS..) if self.time_unit == TimeUnit::TICKS => {
                    Ok((ticks - WINDOWS_EPOCH_TICKS).saturating_mul(length_ns))
                }
                _ => decimal_as_ns(cell, column, length_ns, name),
            },
        }
    }

    pub(in super::super) fn op(&self, cell: &[u8]) -> Result<Rwbs, String> {
        let unknown = |known| format!("{} is {}; write {known}", self.name(Role::Op), quoted(cell));
        let op = match (self.format, cell) {
            (Some(Format::Arc) | None, _) if !self.has(Role::Op) => Op::Read,
            (Some(Format::Tencent), _) => match number(cell, "", "") {
                Ok(0) => Op::Read,
                Ok(1) => Op::Write,
                _ => return Err(unknown("0 for a read or 1 for a write")),
            },
            (Some(Format::Cloudphysics), _) => {
                scsi_op(cell).ok_or_else(|| unknown("a SCSI opcode in hex, such as 28 or 2a"))?
            }
            // Its authors left the type blank where they saw no response.
            (Some(Format::Systor), b"") => return Ok(Rwbs::default()),
            (Some(_), _) => {
                named_op(cell).ok_or_else(|| unknown("R, W, D (discard) or F (flush)"))?
            }
            (None, _) if self.op_words.is_empty() => {
                let rwbs = named_op(cell).map(Rwbs::of).or_else(|| Rwbs::parse(cell));
                return rwbs.ok_or_else(|| {
                    unknown("R, W, D or F, or give --columns the words for a read and a write, as in op:0/1")
                });
            }
            (None, _) => {
                let known =
                    self.op_words.iter().find(|it| cell.eq_ignore_ascii_case(it.0.as_bytes()));
                known.ok_or_else(|| unknown("one of the words that --columns gives for op"))?.1
            }
        };
        Ok(Rwbs::of(op))
    }

    /// Whether a row without a header can hardly be of any other format. Its units would be
    /// guesses otherwise, so a time must be a date of this century in the format's unit, or have
    /// its decimals in a place of its own.
    pub(in super::super) fn is_evident(&self, cells: &[&[u8]]) -> bool {
        let is_date = |cell: &[u8]| {
            let seconds = self.time_ns(cell).unwrap_or(0) / SECOND_NS;
            (946_684_800..4_102_444_800).contains(&seconds)
        };
        let is_decimal = |cell: &[u8]| digits(cell).is_none() && seconds_as_ns(cell, "").is_ok();
        let are_numbers = |cells: &[&[u8]]| cells.iter().all(|cell| digits(cell).is_some());
        let Some(format) = self.format else { return false };
        match (format, cells) {
            (Format::Spc, [asu, lba, size, [b'r' | b'w' | b'R' | b'W'], time, ..]) => {
                are_numbers(&[asu, lba, size]) && is_decimal(time)
            }
            (Format::Diskmon, [number, time, duration, disk, op, sector, length]) => {
                let is_word = [&b"read"[..], b"write"].iter().any(|it| op.eq_ignore_ascii_case(it));
                are_numbers(&[number, disk, sector, length])
                    && is_decimal(time)
                    && is_decimal(duration)
                    && is_word
            }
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

fn scsi_op(cell: &[u8]) -> Option<Op> {
    match u8::from_str_radix(str::from_utf8(cell).ok()?.trim_start_matches("0x"), 16).ok()? {
        0x08 | 0x28 | 0x88 | 0xa8 => Some(Op::Read),
        0x0a | 0x2a | 0x8a | 0xaa | 0x2e | 0x8e | 0xae => Some(Op::Write),
        // SYNCHRONIZE CACHE.
        0x35 | 0x91 => Some(Op::Flush),
        _ => None,
    }
}
