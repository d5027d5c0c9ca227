//! The value of `--columns`, such as `time:ms,op,-,offset:sectors,length:bytes,disk`.

use std::str::FromStr;

use super::schema::{Role, Schema, TimeUnit, Unit};
use crate::analysis::trace::quoted;
use crate::model::access::Op;
use crate::units::{GIB, SECTOR_BYTES, parse_size};

pub(in super::super) const EXAMPLE: &str = "time:us,op,offset:sectors,length:bytes";
const MAX_COLUMNS: usize = 256;
const NAMES: [(&str, Role); 7] = [
    ("time", Role::Time),
    ("op", Role::Op),
    ("offset", Role::Offset),
    ("length", Role::Length),
    ("disk", Role::Disk),
    ("category", Role::Category),
    ("-", Role::Ignored),
];

/// The columns of a table and their units, as the user gives them.
#[derive(Clone, Debug)]
pub struct NamedColumns(pub(in super::super) Schema);

impl FromStr for NamedColumns {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut schema = Schema::unnamed();
        for column in text.to_ascii_lowercase().split(',') {
            let (name, unit) = column.split_once(':').unwrap_or((column, ""));
            add(&mut schema, name.trim(), unit.trim())?;
        }
        for (name, role) in [NAMES[2], NAMES[3]] {
            if !schema.has(role) {
                return Err(format!("no column is the {name}; write them like {EXAMPLE}"));
            }
        }
        Ok(Self(schema))
    }
}

fn add(schema: &mut Schema, name: &str, unit: &str) -> Result<(), String> {
    let Some(&(name, role)) = NAMES.iter().find(|known| known.0 == name) else {
        return Err(format!(
            "{} is no column; write time, op, offset, length, disk, category, or - to skip one",
            quoted(name.as_bytes())
        ));
    };
    if role != Role::Ignored && schema.has(role) {
        return Err(format!("{name} is named twice; write - for the column to skip"));
    }
    if schema.required == MAX_COLUMNS {
        return Err(format!("there are more than {MAX_COLUMNS} columns; leave out the last"));
    }
    let wrong = |units: &str| match unit {
        "" => format!("{name} has no unit; write {name}:UNIT, with {units}"),
        _ => format!("{} is no unit of {name}; write {units}", quoted(unit.as_bytes())),
    };
    let size = || size_unit(unit).ok_or_else(|| wrong("bytes, sectors or a size such as 4K"));
    match role {
        Role::Time => {
            let time_unit = TimeUnit::from_name(unit);
            schema.time_unit = time_unit.ok_or_else(|| wrong("s, ms, us, 100ns or ns"))?;
        }
        Role::Offset => schema.offset_unit = size()?,
        Role::Length => schema.length_unit = size()?,
        _ if unit.is_empty() => {}
        Role::Op => schema.op_words = op_words(unit)?,
        _ => return Err(format!("{name} has no unit; write it alone")),
    }
    schema.columns.to_mut().push((name, role));
    schema.required += 1;
    Ok(())
}

fn size_unit(name: &str) -> Option<Unit> {
    match name {
        "bytes" | "byte" | "b" => Some(Unit::BYTES),
        "sectors" | "sector" => Some(Unit { bytes: SECTOR_BYTES }),
        _ => parse_size(name).ok().filter(|it| (1..=GIB).contains(it)).map(|bytes| Unit { bytes }),
    }
}

/// From `0/1`, the words for a read and a write. Those for a discard and a flush may follow.
fn op_words(text: &str) -> Result<Vec<(String, Op)>, String> {
    let words: Vec<&str> = text.split('/').map(str::trim).collect();
    let is_repeated = |at: usize| !words[at].is_empty() && words[..at].contains(&words[at]);
    if !(2..=4).contains(&words.len()) || (0..words.len()).any(is_repeated) {
        return Err("op takes different words for a read and a write, as in op:0/1, and then \
                    perhaps for a discard and a flush"
            .to_owned());
    }
    let pairs = words.into_iter().zip([Op::Read, Op::Write, Op::Discard, Op::Flush]);
    Ok(pairs.filter(|pair| !pair.0.is_empty()).map(|(word, op)| (word.to_owned(), op)).collect())
}
