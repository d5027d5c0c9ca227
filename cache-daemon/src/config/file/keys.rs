//! Turns a parsed file into settings. Each key is tried alone, so that an error can name its line.

use std::sync::LazyLock;

use clap::Args;
use serde::Deserialize;
use toml::de::{DeTable, DeValue, ValueDeserializer};
use toml::{Spanned, Table, Value};

use super::{Fault, NOT_UTF8, excerpt, is_invisible};
use crate::config::cluster::Role;
use crate::config::roles::NodeOptions;
use crate::config::serve::{Config, DiskSpec, check_name};
use crate::engine::format::layout::MAX_DISKS;

const DISK_KEYS: [&str; 12] = [
    "name",
    "path",
    "mode",
    "admission",
    "drain-rate",
    "read-only",
    "let-sleep",
    "socket-group",
    "one-writer",
    "networked",
    "min-quota",
    "max-quota",
];
const LISTS: [&str; 4] = ["etcd", "nbd", "pin", "watch"];
const NUMBERS: [&str; 3] = ["capacity", "max-connections", "rate-limit"];
/// Their values are words of the product, in any letter case.
const WORDS: [&str; 12] = [
    "admission",
    "background-fill",
    "drain-rate",
    "io-timeout",
    "layer",
    "max-dirty-age",
    "metrics",
    "mode",
    "positioning-time",
    "probe",
    "ram-policy",
    "split",
];

static FLAGS: LazyLock<clap::Command> =
    LazyLock::new(|| NodeOptions::augment_args(Config::augment_args(clap::Command::new("any"))));

fn flag(spelt: &str) -> Option<&'static clap::Arg> {
    let key = canonical(spelt);
    FLAGS.get_arguments().find(|flag| flag.get_long() == Some(&key))
}

pub fn is_key(spelt: &str) -> bool {
    flag(spelt).is_some() || DISK_KEYS.contains(&canonical(spelt).as_str())
}

pub fn is_switch(spelt: &str) -> bool {
    canonical(spelt) == "networked"
        || flag(spelt).is_some_and(|flag| !flag.get_action().takes_values())
}

fn canonical(word: &str) -> String {
    word.trim_start_matches('-').to_lowercase().replace('_', "-")
}

/// Reads each entry in the file's order. `read` gets the canonical key, and where it stands.
fn read_entries(
    table: DeTable,
    read: impl Fn(&str, usize, Spanned<DeValue>) -> Result<Value, Fault>,
) -> Result<Table, Fault> {
    let mut entries: Vec<_> = table.into_iter().collect();
    entries.sort_by_key(|(key, _)| key.span().start);
    let mut values = Table::new();
    for (spelt, value) in entries {
        let (key, offset) = (canonical(spelt.get_ref()), spelt.span().start);
        if values.insert(key.clone(), read(&key, offset, value)?).is_some() {
            return Err(Fault(offset, format!("{key} is given twice; keep one, spelt one way")));
        }
    }
    Ok(values)
}

pub fn read(role: Role, file: DeTable, is_wanted: impl Fn(&str) -> bool) -> Result<Config, Fault> {
    let file: DeTable =
        file.into_iter().filter(|it| is_wanted(&canonical(it.0.get_ref()))).collect();
    let table = read_entries(file, |key, offset, value| {
        if flag(key).is_none() {
            return Err(Fault(offset, explain_unknown(role, key, value.get_ref())));
        } else if !role.takes(key) {
            let owner = [Role::Home, Role::Node].into_iter().find(|it| it.takes(key));
            let (own, other) = (role.command(), owner.unwrap_or(role).command());
            return Err(Fault(offset, format!("{key} is a key of {other}, not of {own}; drop it")));
        } else if key == "disk" {
            return read_disks(value);
        }
        let alone = |value: Value| to_config(Table::from_iter([(key.to_owned(), value)])).map(drop);
        if !LISTS.contains(&key) {
            return read_value(key, value, alone);
        }
        let read_item = |item| read_value(key, item, |it| alone(Value::Array(vec![it])));
        items(value).into_iter().map(read_item).collect::<Result<_, _>>().map(Value::Array)
    })?;
    to_config(table).map_err(|error| Fault(0, error.message().to_owned()))
}

fn to_config(table: Table) -> Result<Config, toml::de::Error> {
    let (options, cluster) = (table.clone().try_into()?, table.clone().try_into()?);
    Ok(Config { options, cluster, node: table.clone().try_into()?, ..table.try_into()? })
}

/// A repeatable key may have one value or a list.
fn items(value: Spanned<DeValue>) -> Vec<Spanned<DeValue>> {
    value.get_ref().as_array().map_or_else(|| vec![value.clone()], |list| list.to_vec())
}

fn explain_unknown(role: Role, key: &str, value: &DeValue) -> String {
    let keys = FLAGS.get_arguments().filter_map(clap::Arg::get_long);
    let known: Vec<&str> = keys.filter(|key| role.takes(key)).collect();
    match value {
        DeValue::Table(_) if role != Role::Home => {
            format!("there is no section {:?}; drop the line", excerpt(key))
        }
        _ if role != Role::Home => suggest(role, key, &known),
        DeValue::Table(_) => {
            format!("there is no section {:?}; drop the line, or write [[disk]]", excerpt(key))
        }
        _ if DISK_KEYS.contains(&key) => format!("{key} belongs to a disk; put [[disk]] above it"),
        _ if key.ends_with("-dirty") => format!("{key} answers one refusal; give it as a flag"),
        _ => suggest(role, key, &known),
    }
}

fn suggest(role: Role, key: &str, known: &[&str]) -> String {
    let key = excerpt(key);
    let distances = known.iter().map(|it| (strsim::osa_distance(&key, it), it));
    match distances.min().filter(|&(distance, _)| distance <= 2) {
        Some((_, nearest)) => format!("{key:?} is not a key; did you mean {nearest}?"),
        None if known.len() > DISK_KEYS.len() => {
            let command = role.command();
            format!("{key:?} is not a key; the keys are the flags in ringcache {command} --help")
        }
        None => format!("{key:?} is not a key; the keys are {}", known.join(", ")),
    }
}

fn read_value(
    key: &str,
    value: Spanned<DeValue>,
    check: impl Fn(Value) -> Result<(), toml::de::Error>,
) -> Result<Value, Fault> {
    let offset = value.span().start;
    let fault = |message: &str| Fault(offset, format!("{key}: {}", excerpt(message.trim_end())));
    let value = match Value::deserialize(ValueDeserializer::from(value)) {
        Ok(Value::String(text)) => read_text(key, text).map_err(|error| fault(&error))?,
        Ok(Value::Boolean(is_on))
            if ["probe", "background-fill"].contains(&key) || key == "metrics" && !is_on =>
        {
            (if is_on { "on" } else { "off" }).into()
        }
        Ok(Value::Integer(id)) if ["socket-group", "etcd-user"].contains(&key) => {
            id.to_string().into()
        }
        Ok(Value::Array(_) | Value::Table(_)) => return Err(fault("it takes one value; give one")),
        Ok(other) => other,
        Err(error) => return Err(fault(error.message())),
    };
    check(value.clone()).map(|()| value).map_err(|error| match error.message() {
        _ if is_switch(key) => fault("write true or false"),
        _ if key == "max-connections" => fault("write a number from 1 to 65535"),
        _ if NUMBERS.contains(&key) => fault("write a whole number from 1 to 4294967295"),
        message => fault(message),
    })
}

fn read_text(key: &str, text: String) -> Result<Value, String> {
    if text.contains(char::REPLACEMENT_CHARACTER) {
        return Err(NOT_UTF8.to_owned());
    } else if text.is_empty() {
        return Err("the value is empty; give one, or drop the line".to_owned());
    } else if WORDS.contains(&key) {
        let word = text.trim().to_lowercase();
        return Ok((if key == "metrics" { word } else { word.replace('_', "-") }).into());
    }
    if key == "name" {
        check_name(&text)?;
    }
    // As a path, it would name another file than the one meant.
    if text.trim() != text || text.contains(|it: char| it.is_control() || is_invisible(it)) {
        return Err(format!("{text:?} has a stray space or a hidden character; type it anew"));
    } else if text.starts_with(['~', '$']) {
        return Err(format!("nothing expands {text:?}; write the path in full"));
    }
    Ok(match text.to_lowercase().as_str() {
        "true" | "yes" | "on" if is_switch(key) => true.into(),
        "false" | "no" | "off" if is_switch(key) => false.into(),
        number if NUMBERS.contains(&key) => number.parse().map_or(text.into(), Value::Integer),
        _ => text.into(),
    })
}

/// A disk is `"NAME=PATH"` or a table.
fn read_disks(value: Spanned<DeValue>) -> Result<Value, Fault> {
    let mut disks: Vec<DiskSpec> = Vec::new();
    for item in items(value) {
        let offset = item.span().start;
        let disk: Result<DiskSpec, String> = match item.get_ref() {
            DeValue::Table(table) => read_disk(table.clone())?,
            _ => match read_value("disk", item, |_| Ok(()))? {
                Value::String(text) => text.parse(),
                other => other.to_string().parse(),
            },
        };
        let checked = disk.and_then(|disk| {
            if disks.iter().any(|other| other.name == disk.name) {
                return Err(format!("two disks are named {}; give each its own name", disk.name));
            } else if disks.len() == MAX_DISKS as usize {
                return Err(format!("one daemon serves at most {MAX_DISKS} disks; start another"));
            }
            Ok(disk)
        });
        disks.push(checked.map_err(|error| Fault(offset, excerpt(&error)))?);
    }
    Value::try_from(disks).map_err(|error| Fault(0, error.to_string()))
}

/// The inner error is about the disk as a whole.
fn read_disk(table: DeTable) -> Result<Result<DiskSpec, String>, Fault> {
    let table = read_entries(table, |key, offset, value| {
        if !DISK_KEYS.contains(&key) {
            let misplaced = || format!("{key} is for all disks; move it above the first [[disk]]");
            return Err(Fault(
                offset,
                flag(key).map_or(suggest(Role::Home, key, &DISK_KEYS), |_| misplaced()),
            ));
        }
        read_value(key, value, |value| {
            let entries = [("name", "a".into()), ("path", "a".into()), (key, value)];
            let alone = Table::from_iter(entries.map(|(key, value)| (key.to_owned(), value)));
            alone.try_into::<DiskSpec>().map(drop)
        })
    })?;
    Ok(match ["name", "path"].into_iter().find(|key| !table.contains_key(*key)) {
        Some(key) => Err(format!("this disk has no {key}; give it one")),
        None => table.try_into().map_err(|error: toml::de::Error| error.message().to_owned()),
    })
}
