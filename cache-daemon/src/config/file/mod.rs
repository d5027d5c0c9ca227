//! Reads the TOML file of `serve`, `node` or `gateway`. Every error names its line.
//!
//! What an editor changes unasked is undone. What a person wrote in another syntax is refused, with
//! the line to write instead.

mod keys;
mod syntax;
#[cfg(test)]
mod tests;

use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail};
use toml::de::DeTable;

use super::cluster::Role;
use super::serve::Config;
use crate::units::MIB;

const MAX_FILE_BYTES: u64 = MIB;
const NOT_UTF8: &str = "the file is not UTF-8 text; save it as UTF-8";

/// What is wrong at this byte of the text.
struct Fault(usize, String);

/// The service's configuration.
pub const SERVICE_FILE: &str = "/etc/ringcache/ringcache.toml";
/// What the order of a boot and udev depend on.
const DEVICE_KEYS: [&str; 11] = [
    "cache",
    "cache-mirror",
    "cluster-certificates",
    "disk",
    "etcd",
    "etcd-password-file",
    "run-dir",
    "state-dir",
    "tls-certificates",
    "ublk",
    "watch",
];

pub fn read_file(path: &Path) -> Result<Config> {
    parse(&read_bytes(path)?).map_err(|error| anyhow!(error))
}

/// Only the devices and folders. So a mistake elsewhere does no harm, and no host name is looked up.
pub fn read_devices(path: &Path) -> Result<Config> {
    let read = || {
        parse_keys(Role::Home, &read_bytes(path)?, |key| DEVICE_KEYS.contains(&key))
            .map_err(|it| anyhow!(it))
    };
    read().with_context(|| path.display().to_string())
}

pub fn read_bytes(path: &Path) -> Result<Vec<u8>> {
    let mut bytes: Vec<u8> = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| anyhow!("cannot read the configuration: {error}; check the path"))?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        bail!("a configuration may have at most 1 MiB; check the path");
    }
    Ok(bytes)
}

pub fn parse(bytes: &[u8]) -> Result<Config, String> {
    parse_for(Role::Home, bytes)
}

pub fn parse_for(role: Role, bytes: &[u8]) -> Result<Config, String> {
    parse_keys(role, bytes, |_| true)
}

fn parse_keys(
    role: Role,
    bytes: &[u8],
    is_wanted: impl Fn(&str) -> bool,
) -> Result<Config, String> {
    let text = crate::text::to_string(bytes).or_else(|error| {
        // A code page does no harm in a comment, and is refused anywhere else.
        if bytes.contains(&0) { Err(error) } else { Ok(String::from_utf8_lossy(bytes).into()) }
    })?;
    let mut text = syntax::with_plain_line_ends(&text);
    if DeTable::parse(&text).is_err() {
        text = syntax::with_plain_punctuation(&text);
    }
    let table = DeTable::parse(&text).map_err(|error| syntax::explain(&text, &error));
    table.and_then(|table| keys::read(role, table.into_inner(), is_wanted)).map_err(
        |Fault(offset, message)| {
            let line = text.as_bytes()[..offset].split(|&byte| byte == b'\n').count();
            format!("line {line}: {}", crate::text::printable(&message))
        },
    )
}

fn is_invisible(character: char) -> bool {
    matches!(character, '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{feff}')
}

/// Enough of a text to find it by.
fn excerpt(text: &str) -> String {
    match text.char_indices().nth(160) {
        Some((end, _)) => format!("{}...", &text[..end]),
        None => text.to_owned(),
    }
}

impl Config {
    /// Takes from the file at `path` what the flags left open.
    pub fn or_file(self, path: &Path) -> Result<Self> {
        let parse = |bytes: Vec<u8>| parse_for(self.duty.role(), &bytes).map_err(|it| anyhow!(it));
        let file = read_bytes(path).and_then(parse).with_context(|| path.display().to_string())?;
        Ok(self.or(file))
    }
}
