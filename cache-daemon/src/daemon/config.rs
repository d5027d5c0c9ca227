//! The settings of `serve`: flags, the TOML file, and the checks that need no device.

use std::collections::BTreeMap;
use std::io::Read;
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::{Path, PathBuf};
use std::str::FromStr;

use anyhow::{Context, Result, anyhow, bail};
use clap::Args;
use serde::{Deserialize, Serialize};

use super::options::{CacheOptions, Spelt};
use crate::engine::settings::Mode;
use crate::engine::store::record::MAX_NAME_BYTES;
use crate::policy::planner::AdmissionRule;
use crate::units::MIB;

const MAX_FILE_BYTES: u64 = MIB;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DiskSpec {
    pub name: String,
    pub path: PathBuf,
    /// In place of the daemon's.
    pub mode: Option<Mode>,
    pub admission: Option<Spelt<AdmissionRule>>,
}

pub fn check_name(name: &str) -> Result<(), String> {
    let is_plain = name.chars().all(|it| it.is_ascii_alphanumeric() || "._-".contains(it));
    if is_plain && (1..=MAX_NAME_BYTES).contains(&name.len()) && !name.starts_with(['.', '-']) {
        return Ok(());
    }
    Err(format!("{name:?} cannot name a disk; use up to 64 letters, digits, '.', '_' and '-'"))
}

impl FromStr for DiskSpec {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (name, path) = (text.split_once('=').filter(|(_, path)| !path.is_empty()))
            .ok_or_else(|| format!("'{text}' is not NAME=PATH; write it like data=/dev/sdb"))?;
        check_name(name)?;
        Ok(Self { name: name.to_owned(), path: path.into(), mode: None, admission: None })
    }
}

fn socket_address(text: &str) -> Option<SocketAddr> {
    text.to_socket_addrs().ok()?.next()
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum NbdAddress {
    Unix(PathBuf),
    Tcp(SocketAddr),
}

impl FromStr for NbdAddress {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.strip_prefix("unix:") {
            Some(path) => (!path.is_empty()).then(|| Self::Unix(path.into())),
            None => socket_address(text).map(Self::Tcp),
        }
        .ok_or_else(|| format!("'{text}' is not an address; write unix:PATH or HOST:PORT"))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MetricsAddress(pub Option<SocketAddr>);

impl FromStr for MetricsAddress {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let address = if text == "off" { Some(None) } else { socket_address(text).map(Some) };
        address
            .map(Self)
            .ok_or_else(|| format!("'{text}' is not an address; write HOST:PORT or off"))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum ProbeUse {
    /// Use it where it loads, and go on without it elsewhere
    #[default]
    Auto,
    /// Fail if it does not load
    On,
    Off,
}

#[derive(Clone, Debug, Default, Args, Deserialize)]
#[serde(rename_all = "kebab-case", default)]
pub struct Config {
    /// A block device or file to cache, exported as NAME. Repeatable
    #[arg(long, value_name = "NAME=PATH")]
    pub disk: Vec<DiskSpec>,
    /// The flash device or file. A missing file is created, and a blank one formatted
    #[arg(long, value_name = "PATH")]
    pub cache: Option<PathBuf>,
    /// Serve NBD at unix:PATH or HOST:PORT. Repeatable [default: nbd.sock in the run directory]
    #[arg(long, value_name = "ADDRESS")]
    pub nbd: Vec<Spelt<NbdAddress>>,
    /// Allow NBD beyond loopback, where anyone who can connect can read and write the disks
    #[arg(long)]
    pub allow_unauthenticated_nbd: bool,
    /// Serve Prometheus metrics at HOST:PORT, or off [default: 127.0.0.1:9733]
    #[arg(long, value_name = "ADDRESS")]
    pub metrics: Option<Spelt<MetricsAddress>>,
    /// A device to model through the probe, without caching it. Repeatable
    #[arg(long, value_name = "PATH")]
    pub watch: Vec<PathBuf>,
    /// Whether to load the eBPF probe [default: auto]
    #[arg(long)]
    pub probe: Option<ProbeUse>,
    /// Where the control socket lives [default: /run/ringcache]
    #[arg(long, value_name = "DIR")]
    pub run_dir: Option<PathBuf>,
    /// Where a failure of the cache device is noted [default: /var/lib/ringcache]
    #[arg(long, value_name = "DIR")]
    pub state_dir: Option<PathBuf>,
    #[command(flatten)]
    #[serde(skip)]
    pub options: CacheOptions,
}

impl Config {
    /// Takes from the file what the flags left open.
    pub fn or_file(self, path: &Path) -> Result<Self> {
        let file = read_file(path).with_context(|| format!("{}", path.display()))?;
        fn or_list<T>(flags: Vec<T>, file: Vec<T>) -> Vec<T> {
            if flags.is_empty() { file } else { flags }
        }
        Ok(Self {
            disk: or_list(self.disk, file.disk),
            cache: self.cache.or(file.cache),
            nbd: or_list(self.nbd, file.nbd),
            allow_unauthenticated_nbd: self.allow_unauthenticated_nbd
                || file.allow_unauthenticated_nbd,
            metrics: self.metrics.or(file.metrics),
            watch: or_list(self.watch, file.watch),
            probe: self.probe.or(file.probe),
            run_dir: self.run_dir.or(file.run_dir),
            state_dir: self.state_dir.or(file.state_dir),
            options: self.options.or(file.options),
        })
    }

    pub fn check(&self) -> Result<(), String> {
        if self.disk.is_empty() && self.watch.is_empty() && self.cache.is_none() {
            return Err(
                "there is nothing to serve; give --disk NAME=PATH or --watch PATH".to_owned()
            );
        }
        for (index, disk) in self.disk.iter().enumerate() {
            check_name(&disk.name)?;
            if self.disk[..index].iter().any(|other| other.name == disk.name) {
                return Err(format!("two disks are named {}; give each its own name", disk.name));
            }
        }
        let mut modes = self.disk.iter().map(|disk| disk.mode).chain([self.options.mode]);
        if self.cache.is_none() && modes.any(|mode| mode == Some(Mode::WriteBack)) {
            return Err("write-back needs flash; give --cache".to_owned());
        }
        if self.cache.is_none() && self.options.cache_size.is_some() {
            return Err("--cache-size needs a place; give --cache PATH".to_owned());
        }
        for Spelt(address) in self.nbd.iter().filter(|_| !self.allow_unauthenticated_nbd) {
            if let NbdAddress::Tcp(address) = address
                && !address.ip().is_loopback()
            {
                return Err(format!(
                    "NBD has no authentication, and {address} is beyond loopback; use unix:PATH \
                     or 127.0.0.1, or accept the risk with --allow-unauthenticated-nbd"
                ));
            }
        }
        Ok(())
    }

    pub fn metrics_address(&self) -> Option<SocketAddr> {
        self.metrics.map_or(Some(SocketAddr::from(([127, 0, 0, 1], 9733))), |address| address.0.0)
    }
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

fn read_file(path: &Path) -> Result<Config> {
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
    let entries: BTreeMap<toml::Spanned<String>, toml::Value> =
        toml::from_str(text).map_err(|error| {
            let line = line_at(error.span().map_or(0, |span| span.start));
            anyhow!("line {line}: {}; see docs/configuration.md", error.message().trim_end())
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

fn from_table(table: toml::Table) -> Result<Config, toml::de::Error> {
    Ok(Config { options: table.clone().try_into()?, ..table.try_into()? })
}

/// A repeatable key may have one value or a list, and a disk may be `"NAME=PATH"` or a table.
fn as_list(key: &str, value: toml::Value) -> Result<toml::Value, String> {
    let values: Vec<toml::Value> = match value {
        _ if !["disk", "nbd", "watch"].contains(&key) => return Ok(value),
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
            ("ram = 1G", "line 1: "),
            ("disk = '/dev/sdb'", "line 1: '/dev/sdb' is not NAME=PATH"),
            ("[[disk]]\nname = 'a'\npath = '/a'\ncache = '/ssd'", "unknown field `cache`"),
            ("cache-size = 1\ncache_size = 2", "given twice"),
        ] {
            let error = parse(text).unwrap_err().to_string();
            assert!(error.contains(expected), "{error}");
        }
    }
}
