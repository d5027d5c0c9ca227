//! Finds a table's columns, from its header or its first rows, and reads rows by them.

use std::borrow::Cow;

use super::named::EXAMPLE;
use super::schema::{Ending, ROLES, Role, SCHEMAS, Schema};
use crate::analysis::trace::cells::{
    Cells, DELIMITERS, digits, is_filler, is_mostly_numbers, number,
};
use crate::analysis::trace::{Format, Row, quoted};

/// How many rows must agree before four columns of numbers are taken for an ARC trace.
const ARC_ROWS: usize = 8;

#[derive(Debug, PartialEq)]
pub(in super::super) struct Columns {
    pub schema: Schema,
    delimiter: u8,
    roles: Vec<Role>,
    /// A header that is not understood, and may come again.
    title: Vec<u8>,
}

fn schemas(wanted: Option<Format>) -> impl Iterator<Item = &'static Schema> {
    SCHEMAS.iter().filter(move |schema| wanted.is_none_or(|format| Some(format) == schema.format))
}

/// A column's name without its letter case and punctuation.
fn folded(name: &[u8]) -> String {
    String::from_utf8_lossy(name).to_lowercase().replace(|it: char| !it.is_alphanumeric(), "")
}

/// Up to the last one that holds something.
fn cells_of(line: &[u8], delimiter: u8) -> Vec<Cow<'_, [u8]>> {
    let mut cells: Vec<_> = Cells::new(line, delimiter).map(Result::unwrap_or_default).collect();
    cells.truncate(cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1));
    cells
}

impl Columns {
    fn new(schema: &Schema, delimiter: u8, roles: Vec<Role>) -> Self {
        Self { schema: schema.clone(), delimiter, roles, title: Vec::new() }
    }

    /// With the schema's columns in their order, as far as the first row has them.
    fn in_order(schema: &Schema, delimiter: u8, first: &[u8]) -> Self {
        let count = cells_of(first, delimiter).len().max(schema.required);
        let mut roles: Vec<Role> = schema.columns.iter().take(count).map(|it| it.1).collect();
        if matches!(schema.format, None | Some(Format::Spc)) && delimiter != b' ' {
            roles.resize(count, Role::Ignored);
        }
        Self::new(schema, delimiter, roles)
    }

    /// For columns that were named one by one. `None` if the line is a title or a header.
    pub(in super::super) fn from_named(schema: &Schema, first: &[u8]) -> Option<Self> {
        let mut all = DELIMITERS.into_iter().map(|it| Self::in_order(schema, it, first));
        all.find(|columns| columns.request(first).is_ok()).or_else(|| Self::by_width(schema, first))
    }

    pub(in super::super) fn parted_by_spaces(schema: &Schema) -> Self {
        Self::in_order(schema, b' ', b"")
    }

    pub(in super::super) fn below(self, title: &[u8]) -> Self {
        Self { title: title.to_vec(), ..self }
    }

    /// What is wrong with a line that has a number for its offset or length, as no header has.
    pub(in super::super) fn fault_of_numbered_row(&self, line: &[u8]) -> Option<String> {
        let mut cells = cells_of(line, self.delimiter).into_iter().zip(&self.roles);
        let is_row = self.is_filled_by(line)
            && cells.any(|(cell, role)| {
                matches!(role, Role::Offset | Role::Length) && digits(&cell).is_some()
            });
        self.request(line).err().filter(|_| is_row)
    }

    fn by_width(schema: &Schema, first: &[u8]) -> Option<Self> {
        let width = |delimiter: &u8| cells_of(first, *delimiter).len();
        let delimiter = DELIMITERS.into_iter().rev().max_by_key(width)?;
        is_mostly_numbers(first).then(|| Self::in_order(schema, delimiter, first))
    }

    /// `None` if the line is not a header, and an error if it is a faulty one.
    pub(in super::super) fn from_header(
        line: &[u8],
        wanted: Option<Format>,
    ) -> Result<Option<Self>, String> {
        let line = line.strip_prefix(b"#").unwrap_or(line);
        let mut problem = None;
        for delimiter in DELIMITERS {
            let names: Vec<String> =
                Cells::new(line, delimiter).map(|cell| folded(&cell.unwrap_or_default())).collect();
            for schema in schemas(wanted) {
                match Self::with_names(schema, delimiter, &names) {
                    Ok(columns) => return Ok(Some(columns)),
                    Err(fault) => problem = problem.or(fault),
                }
            }
        }
        problem.map_or(Ok(None), Err)
    }

    /// The error has a message if the names come close.
    fn with_names(
        schema: &'static Schema,
        delimiter: u8,
        names: &[String],
    ) -> Result<Self, Option<String>> {
        let mut roles = vec![Role::Ignored; names.len()];
        let (mut missing, mut repeated) = (Vec::new(), None);
        for (index, &(name, role)) in schema.columns.iter().enumerate() {
            let wanted = folded(name.as_bytes());
            let mut places = (0..names.len()).filter(|&place| names[place] == wanted);
            match places.next() {
                Some(place) => roles[place] = role,
                None if index < schema.required => missing.push(name),
                None => {}
            }
            repeated = repeated.or(places.next().map(|_| name));
        }
        let fault = match (&missing[..], repeated) {
            ([], None) => return Ok(Self::new(schema, delimiter, roles)),
            ([], Some(name)) => format!("has two columns named {name}"),
            ([name], _) => format!("has no column named {name}"),
            // A title may well mention a column or two.
            _ => return Err(None),
        };
        Err(Some(format!(
            "the header {fault}; it needs each of {}, or name the columns as in --columns {EXAMPLE}",
            schema.header()
        )))
    }

    /// For a file without a header, given its first rows.
    pub(in super::super) fn from_rows(rows: &[&[u8]], wanted: Option<Format>) -> Option<Self> {
        let first = rows.first()?;
        let in_order = |schema| DELIMITERS.map(|it| Self::in_order(schema, it, first));
        let evident =
            schemas(wanted).flat_map(in_order).find(|columns| columns.are_evident_in(rows));
        evident
            .or_else(|| Self::by_width(schemas(wanted).next().filter(|_| wanted.is_some())?, first))
    }

    fn are_evident_in(&self, rows: &[&[u8]]) -> bool {
        let is_arc = self.is(Format::Arc);
        let rows = rows.iter().take(if is_arc { ARC_ROWS } else { 1 });
        let rows: Vec<_> = rows.map(|row| cells_of(row, self.delimiter)).collect();
        let fits = |row: &[Cow<[u8]>]| {
            self.schema.is_evident(&row.iter().map(|cell| &**cell).collect::<Vec<&[u8]>>())
        };
        // ARC's last column numbers the requests, or is zero throughout.
        let follows = |pair: &[Vec<Cow<[u8]>>]| {
            let [before, after] = [0, 1].map(|row| digits(pair[row].get(3)?));
            before.zip(after).is_none_or(|it| it == (0, 0) || it.0 + 1 == it.1)
        };
        fits(&rows[0]) && rows.windows(2).all(follows)
    }

    fn is(&self, format: Format) -> bool {
        self.schema.format == Some(format)
    }

    pub(in super::super) fn has_disk(&self) -> bool {
        self.roles.contains(&Role::Disk)
    }

    /// Whether a line has a cell for each column, as a header or a broken row would.
    pub(in super::super) fn is_filled_by(&self, line: &[u8]) -> bool {
        cells_of(line, self.delimiter).len() == self.roles.len()
    }

    /// What the last cell of a line holds.
    pub(in super::super) fn ending(&self, line: &[u8]) -> Ending {
        let role = self.roles.get(Cells::new(line, self.delimiter).count() - 1);
        let role = role.copied().filter(|_| !line.ends_with(b"\"")).unwrap_or(Role::Ignored);
        (role, self.schema.unit(role))
    }

    /// Whether a row that cannot be read may be the start of one that can.
    pub(in super::super) fn is_unfinished(&self, line: &[u8]) -> bool {
        let cells = cells_of(line, self.delimiter).len();
        let may_go_on = line.ends_with(b".") || self.ending(line).0 == Role::Op;
        cells < self.roles.len() || (cells == self.roles.len() && may_go_on)
    }

    /// If rows are as the writer spells them: whether they end with a disk and a category.
    pub(in super::super) fn plain_with_names(&self) -> Option<bool> {
        let in_order = self.roles.iter().zip(&*self.schema.columns).all(|(role, it)| *role == it.1);
        let is_plain = self.is(Format::Ringcache) && self.delimiter == b',' && in_order;
        (is_plain && matches!(self.roles.len(), 4 | 6)).then_some(self.roles.len() == 6)
    }

    /// `None` for a line that holds no request: a blank row, a comment or the header again.
    #[inline]
    pub(in super::super) fn row<'a>(&self, line: &'a [u8]) -> Result<Option<Row<'a>>, String> {
        if is_filler(line) && !self.may_start_with_a_name() {
            return Ok(None);
        }
        self.request(line).or_else(|problem| {
            let header = || Self::from_header(line, Some(self.schema.format?)).ok().flatten();
            let repeats_header =
                || line == self.title || header().is_some_and(|it| it.roles == self.roles);
            if is_filler(line) || repeats_header() { Ok(None) } else { Err(problem) }
        })
    }

    /// Then a row that starts with `#` need not be a comment.
    fn may_start_with_a_name(&self) -> bool {
        self.is(Format::Ringcache) && self.roles[0] != Role::Time
    }

    fn request<'a>(&self, line: &'a [u8]) -> Result<Option<Row<'a>>, String> {
        let mut cells: [Cow<'a, [u8]>; ROLES] = Default::default();
        let (width, mut count) = (self.roles.len(), 0);
        for cell in Cells::new(line, self.delimiter) {
            let cell = cell?;
            match self.roles.get(count) {
                Some(&role) => cells[role as usize] = cell,
                // What follows the named columns may be any number of words.
                None if self.schema.format.is_none() && self.delimiter == b' ' => break,
                None if !cell.is_empty() => {
                    return Err(format!(
                        "the row has more cells than the {width} columns; write numbers without \
                         separators, and put names in double quotes",
                    ));
                }
                None => {}
            }
            count += 1;
        }
        let ([time, op, offset, length, mut disk, category, host, _], schema) =
            (cells, &self.schema);
        let time_ns = schema.time_ns(&time)?;
        let rwbs = schema.op(&op)?;
        let bytes = |role, cell: &[u8]| match cell {
            [] | [b'-', ..] if rwbs.transfer.is_none() && rwbs.flushes_before => Ok(0),
            _ => schema.bytes(role, cell),
        };
        let (offset_bytes, length_bytes) =
            (bytes(Role::Offset, &offset)?, bytes(Role::Length, &length)?);
        let is_published = schema.format.is_some_and(|format| format != Format::Ringcache);
        let least_cells = match schema.format {
            Some(Format::Ringcache) => 0,
            Some(Format::Spc) | None => schema.required,
            Some(_) => width,
        };
        if count < least_cells {
            return Err(format!("the row has {count} of {width} cells; complete or remove it"));
        }
        if !is_published && self.has_disk() && disk.is_empty() {
            return Err("disk is missing; name it in every row".to_owned());
        }
        if is_published && self.has_disk() && digits(&disk).is_none() {
            disk = number(&disk, "", "")
                .map(|number| number.to_string().into_bytes().into())
                .map_err(|_| {
                    format!(
                        "{} is {}; write the disk's number",
                        schema.name(Role::Disk),
                        quoted(&disk)
                    )
                })?;
        }
        if !host.is_empty() {
            disk = [&*host, b"_", &*disk].concat().into();
        }
        let disk = self.has_disk().then_some(disk);
        // A read or a write of no bytes is still a request.
        let empty = || rwbs.transfer.map(|op| Row::new(time_ns, op, offset_bytes, 0));
        let row = rwbs.row(time_ns, offset_bytes, length_bytes).or_else(empty);
        Ok(row.map(|row| Row { disk, category, ..row }))
    }
}
