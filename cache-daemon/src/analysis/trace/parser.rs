//! Reads the lines of a trace whose format is known.

use super::events::{blkparse, tracepoints};
use super::intake::Intake;
use super::logs::fio::Fio;
use super::logs::fiu;
use super::logs::snoop::Snoop;
use super::tables::columns::Columns;
use super::tables::schema::{Role, Unit};
use super::tables::wpa::Wpa;
use super::{Line, Row, cut_short};

pub(super) enum Parser {
    Table(Columns),
    /// DTrace's iosnoop.
    Dtrace(Columns),
    Wpa(Wpa),
    Blkparse,
    Tracepoints,
    Fio(Fio),
    Fiu,
    Snoop(Snoop),
}

impl Parser {
    pub(super) fn has_disks(&self) -> bool {
        match self {
            Self::Table(columns) | Self::Dtrace(columns) => columns.has_disk(),
            Self::Wpa(wpa) => wpa.has_disk(),
            _ => true,
        }
    }

    pub(super) fn has_times(&self) -> bool {
        match self {
            Self::Table(columns) | Self::Dtrace(columns) => columns.schema.has(Role::Time),
            Self::Fio(fio) => fio.has_times,
            Self::Snoop(snoop) => snoop.time_columns > 0,
            _ => true,
        }
    }

    /// The format and its units.
    pub(super) fn description(&self) -> String {
        const SECTORS: &str = "offsets and lengths in sectors of 512 bytes";
        let times =
            |unit| if self.has_times() { format!("times in {unit}") } else { "no times".into() };
        match self {
            Self::Table(Columns { schema, .. }) => match schema.format {
                Some(format) => format!("{format} ({})", schema.units()),
                None => format!("the columns named ({})", schema.units()),
            },
            Self::Dtrace(columns) => format!("DTrace's iosnoop ({})", columns.schema.units()),
            Self::Wpa(wpa) => format!("wpa ({})", wpa.units()),
            Self::Blkparse => format!("blkparse (times in s, {SECTORS})"),
            Self::Tracepoints => format!("tracepoints of perf or ftrace (times in s, {SECTORS})"),
            Self::Fio(_) => format!("fio ({}, offsets and lengths in bytes)", times("µs")),
            Self::Fiu => format!("fiu (times in ns, {SECTORS})"),
            Self::Snoop(Snoop { format, .. }) => {
                format!(
                    "{format} ({}, offsets in sectors of 512 bytes, lengths in bytes)",
                    times("s")
                )
            }
        }
    }

    #[inline]
    pub(super) fn line<'a>(&mut self, line: &'a [u8]) -> Result<Line<'a>, String> {
        let request = |row: Option<Row<'a>>| row.map_or(Line::Nothing, Line::Request);
        match self {
            Self::Dtrace(_) if line.starts_with(b"^C") => Ok(Line::Nothing),
            Self::Dtrace(_) if line.starts_with(b"dtrace: ") => Ok(Line::Loss),
            Self::Table(columns) | Self::Dtrace(columns) => columns.row(line).map(request),
            Self::Wpa(wpa) => wpa.line(line),
            Self::Blkparse => blkparse::line(line),
            Self::Tracepoints => tracepoints::line(line),
            Self::Fio(fio) => fio.row(line).map(request),
            Self::Fiu => fiu::line(line),
            Self::Snoop(snoop) => snoop.line(line),
        }
    }

    /// For the last line, if it has no line end. `content` is what was made of it.
    pub(super) fn is_cut_short(
        &self,
        line: &[u8],
        content: &Result<Line, String>,
        intake: &Intake,
    ) -> bool {
        match (self, content) {
            (Self::Table(columns) | Self::Dtrace(columns), Err(_)) => columns.is_unfinished(line),
            (_, Err(_)) => true,
            (Self::Table(columns), Ok(Line::Request(row))) => {
                cut_short::is_evident(row, columns.ending(line), intake)
            }
            (Self::Wpa(wpa), Ok(Line::Request(row))) => {
                cut_short::is_evident(row, wpa.ending(), intake)
            }
            (Self::Fio(_), Ok(Line::Request(row))) => {
                cut_short::is_evident(row, (Role::Length, Unit::BYTES), intake)
            }
            (Self::Tracepoints, Ok(Line::Nothing)) => tracepoints::is_unfinished(line),
            _ => false,
        }
    }
}
