//! Recognises a trace's format by its first lines.

use super::blkparse::Blkparse;
use super::cells::{is_filler, is_mostly_numbers};
use super::columns::Columns;
use super::fio::Fio;
use super::lines::Lines;
use super::{HEADER, Row, quoted};

/// How many lines of titles and notes may stand above the first header or request.
const MAX_TITLE_LINES: usize = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    /// time_us,op,offset,length, as `observe --record` writes it
    #[value(alias = "csv")]
    Ringcache,
    /// blkparse's default output
    Blkparse,
    /// fio's iolog, version 2 or 3
    Fio,
    /// MSR Cambridge
    Msr,
    /// Alibaba's block traces
    Alibaba,
    /// Tencent CBS
    Tencent,
    /// SYSTOR '17
    Systor,
    /// CloudPhysics, as CSV
    Cloudphysics,
    /// The .lis files of the ARC paper
    Arc,
}

pub(super) enum Parser {
    Table(Columns),
    Blkparse(Blkparse),
    Fio(Fio),
}

/// The number of the line, if one is to blame, and the message.
type Problem = (Option<u64>, String);

/// A line that was passed over, with its number.
type Title = (u64, Vec<u8>);

impl Parser {
    /// Leaves `lines` at the first request.
    pub(super) fn recognise(lines: &mut Lines, wanted: Option<Format>) -> Result<Self, Problem> {
        let mut titles: Vec<Title> = Vec::new();
        while titles.len() <= MAX_TITLE_LINES {
            let next = lines.next().map(|line| line.map(<[u8]>::to_vec));
            let number = lines.number();
            let here = |problem: String| (Some(number), problem);
            let Some(line) = next.map_err(here)? else { break };
            let header = Self::from_header(&line, lines, wanted);
            if is_filler(&line) && !matches!(header, Ok(Some(_))) {
                continue;
            }
            if let Some(parser) = header.map_err(here)? {
                return parser.below(&titles, true);
            }
            lines.unread();
            if let Some(parser) = Self::from_rows(lines, wanted) {
                return parser.below(&titles, false);
            }
            lines.next().map_err(here)?;
            titles.push((number, line));
        }
        let start = titles.iter().find(|title| is_mostly_numbers(&title.1)).or(titles.first());
        let problem = match (wanted, start) {
            (_, None) => format!("it is empty, with no header; a trace starts with {HEADER}"),
            (Some(_), Some((_, line))) => {
                format!("{} is not of the format named; try without --format", quoted(line))
            }
            (None, Some((_, line))) => format!(
                "{} is of no known format, and there is no header; put {HEADER} above such \
                 columns, or name the format with --format",
                quoted(line)
            ),
        };
        Err((start.map(|title| title.0), problem))
    }

    fn from_header(
        line: &[u8],
        lines: &mut Lines,
        wanted: Option<Format>,
    ) -> Result<Option<Self>, String> {
        if wanted.is_none_or(|format| format == Format::Fio)
            && let Some(mut fio) = Fio::from_header(line).transpose()?
        {
            fio.look_for_waits(lines.ahead());
            return Ok(Some(Self::Fio(fio)));
        }
        // A file may begin with any number of blank rows and comments, so they must be cheap.
        if line.iter().filter(|byte| byte.is_ascii_alphabetic()).count() < "opoffsetlength".len() {
            return Ok(None);
        }
        Ok(Columns::from_header(line, wanted)?.map(Self::Table))
    }

    fn from_rows(lines: &mut Lines, wanted: Option<Format>) -> Option<Self> {
        let rows: Vec<&[u8]> = lines.ahead().filter(|line| !is_filler(line)).collect();
        let allowed = wanted.is_none_or(|format| format == Format::Blkparse);
        let blkparse = allowed.then(|| Blkparse::from_lines(&rows)).flatten();
        blkparse.map(Self::Blkparse).or_else(|| Columns::from_rows(&rows, wanted).map(Self::Table))
    }

    /// Refuses if a line that was taken for a title may be a request or an unknown header.
    fn below(self, titles: &[Title], has_header: bool) -> Result<Self, Problem> {
        let is_last = |number: u64| titles.last().is_some_and(|last| last.0 == number);
        let problem = |(number, line): &Title| {
            let about = |fault: &str| format!("{} {fault}", quoted(line));
            let stray = || about("is not like the lines below it; mend or remove it");
            let problem = match &self {
                Self::Table(columns) if has_header => {
                    columns.row(line).ok().map(|_| about("is a request above the header; move it"))
                }
                Self::Table(columns) if is_mostly_numbers(line) => {
                    Some(columns.row(line).err().unwrap_or_else(stray))
                }
                Self::Table(columns) if is_last(*number) && columns.is_filled_by(line) => {
                    Some(about(
                        "is no known header, so the columns' meaning is in doubt; rename them, \
                         or put # before the line",
                    ))
                }
                _ => is_mostly_numbers(line).then(stray),
            };
            Some((Some(*number), problem?))
        };
        titles.iter().find_map(problem).map_or(Ok(self), Err)
    }

    pub(super) fn has_disks(&self) -> bool {
        !matches!(self, Self::Table(columns) if !columns.has_disk())
    }

    pub(super) fn has_times(&self) -> bool {
        match self {
            Self::Table(columns) => columns.format() != Format::Arc,
            Self::Blkparse(_) => true,
            Self::Fio(fio) => fio.has_times,
        }
    }

    /// `None` for a line that holds no request.
    #[inline]
    pub(super) fn row<'a>(&mut self, line: &'a [u8]) -> Result<Option<Row<'a>>, String> {
        match self {
            Self::Table(columns) => columns.row(line),
            Self::Blkparse(blkparse) => blkparse.row(line),
            Self::Fio(fio) => fio.row(line),
        }
    }
}
