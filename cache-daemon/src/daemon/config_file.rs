//! Reads the TOML file of `serve`. Every error names its line.

use std::collections::BTreeMap;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail};
use clap::Args;

use super::config::{Config, DiskSpec};
use crate::units::MIB;

const MAX_FILE_BYTES: u64 = MIB;

/// The `[[disk]]` tables alone. Read straight from the text, they keep their lines.
#[derive(serde::Deserialize)]
struct DiskTables {
    #[serde(rename = "disk")]
    _disks: Vec<DiskSpec>,
}

fn decode(bytes: &[u8]) -> Result<String> {
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        let units: Vec<u16> = rest.as_chunks::<2>().0.iter().map(|&pair| unit(pair)).collect();
        String::from_utf16(&units).ok()
    };
    let text = match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => String::from_utf8(rest.to_vec()).ok(),
    };
    text.filter(|text| !text.contains('\0')).context("the file is not UTF-8 text; save it as UTF-8")
}

pub fn read_file(path: &Path) -> Result<Config> {
    let mut bytes: Vec<u8> = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| anyhow!("cannot read the configuration: {error}; check the path"))?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        bail!("a configuration may have at most 1 MiB; check the path");
    }
    parse(&decode(&bytes)?)
}

fn parse(text: &str) -> Result<Config> {
    let line_at = |offset: usize| text.as_bytes()[..offset].split(|&byte| byte == b'\n').count();
    let explain = |error: toml::de::Error| {
        let line = line_at(error.span().map_or(0, |span| span.start));
        anyhow!("line {line}: {}; see docs/configuration.md", error.message().trim_end())
    };
    let entries: BTreeMap<toml::Spanned<String>, toml::Value> =
        toml::from_str(text).map_err(|error| {
            let line = line_at(error.span().map_or(0, |span| span.start));
            match text.lines().nth(line - 1).and_then(with_quotes) {
                Some(quoted) => anyhow!("line {line}: the value needs quotes; write {quoted}"),
                None => explain(error),
            }
        })?;
    let flags = Config::augment_args(clap::Command::new("serve"));
    let known: Vec<&str> = flags.get_arguments().filter_map(clap::Arg::get_long).collect();
    let mut table = toml::Table::new();
    for (spelt, value) in entries {
        let (line, spelt) = (line_at(spelt.span().start), spelt.into_inner());
        let key = spelt.to_lowercase().replace('_', "-");
        if !known.contains(&key.as_str()) {
            bail!("line {line}: {spelt:?} is not a key; the keys are {}", known.join(", "));
        }
        let is_tables = value.as_array().is_some_and(|all| all.iter().all(toml::Value::is_table));
        if spelt == "disk" && is_tables {
            toml::from_str::<DiskTables>(text).map_err(explain)?;
        }
        let value = as_list(&key, value).map_err(|error| anyhow!("line {line}: {error}"))?;
        // Each key is tried alone, so that an error can name its line.
        from_table(toml::Table::from_iter([(key.clone(), value.clone())]))
            .map_err(|error| anyhow!("line {line}: {spelt}: {}", error.message().trim_end()))?;
        if table.insert(key.clone(), value).is_some() {
            bail!("line {line}: {key} is given twice; keep one");
        }
    }
    Ok(from_table(table)?)
}

/// The line as it should be, if all that it lacks is quotes around its value.
fn with_quotes(line: &str) -> Option<String> {
    let (key, value) = line.split('#').next()?.split_once('=')?;
    let quoted = format!("{} = \"{}\"", key.trim(), value.trim());
    let parses = |line: &str| toml::from_str::<toml::Table>(line).is_ok();
    let is_bare = !value.trim().is_empty() && !value.contains(['\'', '[', '{']);
    (is_bare && !parses(line) && parses(&quoted)).then_some(quoted)
}

fn from_table(table: toml::Table) -> Result<Config, toml::de::Error> {
    Ok(Config { options: table.clone().try_into()?, ..table.try_into()? })
}

/// A repeatable key may have one value or a list, and a disk may be `"NAME=PATH"` or a table.
fn as_list(key: &str, value: toml::Value) -> Result<toml::Value, String> {
    let values: Vec<toml::Value> = match value {
        _ if !["disk", "nbd", "pin", "watch"].contains(&key) => return Ok(value),
        toml::Value::Array(values) => values,
        single => vec![single],
    };
    let expand = |value: toml::Value| match value.as_str().filter(|_| key == "disk") {
        Some(text) => toml::Value::try_from(text.parse::<DiskSpec>()?).map_err(|it| it.to_string()),
        None => Ok(value),
    };
    values.into_iter().map(expand).collect::<Result<_, _>>().map(toml::Value::Array)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::daemon::config::NbdAddress;
    use crate::daemon::options::Spelt;
    use crate::engine::settings::Mode;

    const SAMPLE: &str = "cache = '/ssd'\ncache_size = '1.5G'\nram = 0\nnbd = 'unix:/s'\n\n\
                          [[disk]]\nname = 'a'\npath = '/dev/a'\nmode = 'write-back'\n";

    #[test]
    fn a_file_reads_the_same_however_it_was_saved() {
        let utf16 = [0xfeff].into_iter().chain(SAMPLE.encode_utf16()).flat_map(u16::to_le_bytes);
        let windows = format!("\u{feff}{}", SAMPLE.replace('\n', "\r\n"));
        for bytes in [SAMPLE.into(), windows.into_bytes(), utf16.collect::<Vec<u8>>()] {
            let config = parse(&decode(&bytes).unwrap()).unwrap();
            assert_eq!(config.options.cache_bytes(), Some(1536 * MIB));
            assert_eq!(config.options.ram.unwrap().0.0, 0);
            assert_eq!(config.nbd, [Spelt(NbdAddress::Unix("/s".into()))]);
            assert_eq!(config.disk[0].mode, Some(Mode::WriteBack));
        }
        assert_eq!(parse("disk = ['a=/x', 'b=/y']").unwrap().disk[1], "b=/y".parse().unwrap());
    }

    #[test]
    fn an_error_names_the_line_and_the_cause() {
        for (text, expected) in [
            ("ram = '1G'\ncashe = '/ssd'", "line 2: \"cashe\" is not a key"),
            ("\n\nram = 'lots'", "line 3: ram: 'lots' is not a size"),
            ("ram = 1G # for now", "line 1: the value needs quotes; write ram = \"1G\""),
            ("disk = '/dev/sdb'", "line 1: '/dev/sdb' is not NAME=PATH"),
            ("[[disk]]\nname = 'a'\npath = '/a'\ncache = '/ssd'", "unknown field `cache`"),
            ("cache-size = 1\ncache_size = 2", "given twice"),
        ] {
            let error = parse(text).unwrap_err().to_string();
            assert!(error.contains(expected), "{error}");
        }
    }
}
