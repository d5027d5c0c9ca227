//! Recognises a trace's format by its first lines.

use super::cells::{is_filler, is_mostly_numbers};
use super::events::{blkparse, tracepoints};
use super::lines::Lines;
use super::logs::fio::Fio;
use super::logs::fiu;
use super::logs::snoop::{self, Snoop};
use super::parser::Parser;
use super::tables::columns::Columns;
use super::tables::named::{EXAMPLE, NamedColumns};
use super::tables::plausibility;
use super::tables::wpa::Wpa;
use super::{Format, HEADER, Problem, losses, quoted};

/// How many lines of titles and notes may stand above the first header or request.
const MAX_TITLE_LINES: usize = 20;
const FIO_LOG: &str = "it looks like fio's log of bandwidth, latency or IOPS, which is no trace; \
                       record with --write_iolog, or name an ARC trace with --format arc";

/// What the user has said about a trace.
#[derive(Clone, Debug)]
pub enum Layout {
    ByContent,
    Of(Format),
    Named(NamedColumns),
}

impl Layout {
    fn format(&self) -> Option<Format> {
        if let Self::Of(format) = self { Some(*format) } else { None }
    }

    fn allows(&self, format: Format) -> bool {
        matches!(self, Self::ByContent) || self.format() == Some(format)
    }
}

pub(super) struct Recognised {
    pub parser: Parser,
    pub has_header: bool,
    /// Whether the lines above the first request tell of lost events.
    pub has_losses: bool,
    /// Of the units.
    pub doubt: Option<String>,
}

/// A line that was passed over, with its number.
type Title = (u64, Vec<u8>);

/// Leaves `lines` at the first request.
pub(super) fn recognise(lines: &mut Lines, layout: &Layout) -> Result<Recognised, Problem> {
    let (mut titles, mut has_losses) = (Vec::<Title>::new(), false);
    while titles.len() <= MAX_TITLE_LINES {
        let Some(line) = next_line(lines)? else { break };
        let number = lines.number();
        has_losses |= losses::are_told_by(&line);
        let header = from_header(&line, lines, layout);
        if is_filler(&line) && !matches!(header, Ok(Some(_))) {
            continue;
        }
        let mut parser = header.map_err(|text| Problem::at(Some(number), text))?;
        let has_header = parser.is_some();
        if !has_header {
            lines.unread();
            parser = from_rows(lines, layout, &titles)
                .map_err(|it| Problem::foreign(Some(number), it))?;
        }
        if let Some(parser) = parser {
            check_titles(&parser, &titles, has_header)?;
            let doubt = check_units(&parser, lines, layout)?;
            return Ok(Recognised { parser, has_header, has_losses, doubt });
        }
        next_line(lines)?;
        titles.push((number, line));
    }
    Err(unknown(&titles, layout))
}

fn next_line(lines: &mut Lines) -> Result<Option<Vec<u8>>, Problem> {
    let line = lines.next().map(|line| line.map(<[u8]>::to_vec));
    line.map_err(|text| Problem { line: Some(lines.number()), text, is_foreign: !lines.has_failed })
}

fn unknown(titles: &[Title], layout: &Layout) -> Problem {
    let start = titles.iter().find(|title| is_mostly_numbers(&title.1)).or(titles.first());
    let text = match (layout, start.map(|title| quoted(&title.1))) {
        (_, None) => format!("it is empty, with no header; a trace starts with {HEADER}"),
        (Layout::Of(_), Some(line)) => {
            format!("{line} is not of the format named; try without --format")
        }
        (Layout::Named(_), Some(line)) => {
            format!("neither {line} nor the lines below it fit --columns; check their order")
        }
        (Layout::ByContent, Some(line)) => format!(
            "{line} is of no known format, and there is no header; name the format with --format, \
             or the columns as in --columns {EXAMPLE}"
        ),
    };
    Problem::foreign(start.map(|title| title.0), text)
}

fn from_header(line: &[u8], lines: &mut Lines, layout: &Layout) -> Result<Option<Parser>, String> {
    // A file may begin with any number of blank rows and comments, so they must be cheap.
    let letters = line.iter().filter(|byte| byte.is_ascii_alphabetic()).count();
    if letters < "opoffsetlength".len() || matches!(layout, Layout::Named(_)) {
        return Ok(None);
    }
    if layout.allows(Format::Fio)
        && let Some(mut fio) = Fio::from_header(line).transpose()?
    {
        fio.look_for_waits(lines.ahead());
        return Ok(Some(Parser::Fio(fio)));
    }
    if let Some(snoop) = Snoop::from_header(line).transpose()?.filter(|it| layout.allows(it.format))
    {
        return Ok(Some(Parser::Snoop(snoop)));
    }
    if layout.allows(Format::Iosnoop)
        && let Some(named) = snoop::dtrace_columns(line).transpose()?
    {
        return Ok(Some(Parser::Dtrace(Columns::parted_by_spaces(&named.0).below(line))));
    }
    if layout.allows(Format::Wpa)
        && let Some(wpa) = Wpa::from_header(line).transpose()?
    {
        return Ok(Some(Parser::Wpa(wpa)));
    }
    Ok(Columns::from_header(line, layout.format())?.map(Parser::Table))
}

fn from_rows(
    lines: &mut Lines,
    layout: &Layout,
    titles: &[Title],
) -> Result<Option<Parser>, String> {
    let rows: Vec<&[u8]> = lines.ahead().filter(|line| !is_filler(line)).collect();
    let Some(first) = rows.first() else { return Ok(None) };
    if let Layout::Named(named) = layout {
        let title = titles.last().map_or(&[][..], |title| &title.1);
        return Ok(Columns::from_named(&named.0, first).map(|it| Parser::Table(it.below(title))));
    }
    if layout.allows(Format::Blkparse) && blkparse::is_event(first) {
        return Ok(Some(Parser::Blkparse));
    }
    if layout.allows(Format::Fiu) && fiu::row(first).is_some() {
        return Ok(Some(Parser::Fiu));
    }
    if let Some(snoop) = Snoop::from_row(first).filter(|snoop| layout.allows(snoop.format)) {
        return Ok(Some(Parser::Snoop(snoop)));
    }
    let table = Columns::from_rows(&rows, layout.format());
    let may_be_fios = table.as_ref().is_none_or(|it| it.schema.format == Some(Format::Arc));
    if matches!(layout, Layout::ByContent) && may_be_fios && plausibility::is_fio_log(&rows) {
        return Err(FIO_LOG.to_owned());
    }
    // These tools print any number of notes before the first event.
    let has_events = || rows.iter().any(|row| tracepoints::is_event(row));
    if table.is_none() && titles.is_empty() && layout.allows(Format::Tracepoints) && has_events() {
        return Ok(Some(Parser::Tracepoints));
    }
    Ok(table.map(Parser::Table))
}

/// Refuses if a line that was taken for a title may be a request or an unknown header.
fn check_titles(parser: &Parser, titles: &[Title], has_header: bool) -> Result<(), Problem> {
    let is_last = |number: u64| titles.last().is_some_and(|last| last.0 == number);
    let problem = |(number, line): &Title| {
        let about = |fault: &str| format!("{} {fault}", quoted(line));
        let stray = || about("is not like the lines below it; mend or remove it");
        let problem = match parser {
            // A broken first row has words, like a header, but digits too.
            Parser::Table(columns) if columns.schema.format.is_none() => {
                columns.fault_of_numbered_row(line)
            }
            Parser::Table(columns) if has_header => {
                columns.row(line).ok().map(|_| about("is a request above the header; move it"))
            }
            Parser::Table(columns) if is_mostly_numbers(line) => {
                Some(columns.row(line).err().unwrap_or_else(stray))
            }
            Parser::Table(columns) if is_last(*number) && columns.is_filled_by(line) => {
                Some(about(
                    "is no known header, so the columns' meaning is in doubt; name them with \
                     --columns, or put # before the line",
                ))
            }
            _ => is_mostly_numbers(line).then(stray),
        };
        Some(Problem::at(Some(*number), problem?))
    };
    titles.iter().find_map(problem).map_or(Ok(()), Err)
}

/// Refuses units that the first rows belie, unless the user has named them. Returns a doubt.
fn check_units(
    parser: &Parser,
    lines: &mut Lines,
    layout: &Layout,
) -> Result<Option<String>, Problem> {
    let Parser::Table(columns) = parser else { return Ok(None) };
    if layout.format().is_some() {
        return Ok(None);
    }
    // A broken line is reported when its turn comes.
    let rows: Vec<_> = lines.ahead().filter_map(|line| columns.row(line).ok()?).collect();
    match plausibility::check(&columns.schema, &rows) {
        Some(finding) if finding.is_evident && matches!(layout, Layout::ByContent) => {
            Err(Problem::at(None, finding.text))
        }
        finding => Ok(finding.map(|finding| finding.text)),
    }
}
