//! The settings of `serve`: its flags and keys, and the checks that need no device.

use std::net::{SocketAddr, ToSocketAddrs};
use std::num::NonZeroU16;
use std::path::PathBuf;
use std::str::FromStr;
use std::sync::Arc;

use clap::Args;
use serde::{Deserialize, Serialize};

use super::cluster::Role;
use super::cluster::{ClusterOptions, Duty};
use super::options::{Bytes, CacheOptions, Rate, Seconds, Spelt, Timeout};
use super::roles::NodeOptions;
use crate::device::nbd::uri::NbdUri;
use crate::device::watchdog::DEFAULT_IO_TIMEOUT_NS;
use crate::engine::format::layout::MAX_DISKS;
use crate::engine::format::record::MAX_NAME_BYTES;
use crate::engine::settings::{Mode, Settings};
use crate::host::guard::ProbeUse;
use crate::lifecycle::cache::WantedCache;
use crate::lifecycle::decision::DirtyChoice;
use crate::policy::pins::Pin;
use crate::policy::planner::AdmissionRule;
use crate::policy::ram::RamPolicy;
use crate::units::SECOND_NS;

const DEFAULT_MAX_DIRTY_AGE_SECONDS: f64 = 4.0 * 3600.0;
const DEFAULT_MAX_CONNECTIONS: u16 = 1024;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DiskSpec {
    pub name: String,
    pub path: PathBuf,
    /// In place of the daemon's.
    pub mode: Option<Mode>,
    pub admission: Option<Spelt<AdmissionRule>>,
    /// Bounds on the disk's share of the flash.
    #[serde(rename = "min-quota")]
    pub min_quota: Option<Spelt<Bytes>>,
    #[serde(rename = "max-quota")]
    pub max_quota: Option<Spelt<Bytes>>,
    /// Left out when unset, so that a daemon that an upgrade has left running takes the rest.
    #[serde(rename = "read-only", default, skip_serializing_if = "Option::is_none")]
    pub read_only: Option<bool>,
    #[serde(rename = "let-sleep", default, skip_serializing_if = "Option::is_none")]
    pub let_sleep: Option<bool>,
    #[serde(rename = "drain-rate", default, skip_serializing_if = "Option::is_none")]
    pub drain_rate: Option<Spelt<Rate>>,
    #[serde(rename = "socket-group", default, skip_serializing_if = "Option::is_none")]
    pub socket_group: Option<String>,
    #[serde(rename = "one-writer", default, skip_serializing_if = "Option::is_none")]
    pub one_writer: Option<bool>,
    /// It needs the network, and its path does not show that.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub networked: Option<bool>,
}

pub fn check_name(name: &str) -> Result<(), String> {
    let is_plain = name.chars().all(|it| it.is_ascii_alphanumeric() || "._-".contains(it));
    if is_plain && (1..=MAX_NAME_BYTES).contains(&name.len()) && !name.starts_with(['.', '-']) {
        return Ok(());
    }
    Err(format!("{name:?} cannot name a disk; use up to 64 letters, digits, '.', '_' and '-'"))
}

pub fn choice_fits(name: &str, choice: Option<DirtyChoice>, read_only: bool) -> Result<(), String> {
    if read_only && choice == Some(DirtyChoice::Keep) {
        return Err(format!("{name} is read-only, and --keep-dirty would write to it; drop one"));
    }
    Ok(())
}

impl FromStr for DiskSpec {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (name, path) = (text.split_once('=').filter(|(_, path)| !path.is_empty()))
            .ok_or_else(|| format!("'{text}' is not NAME=PATH; write it like data=/dev/sdb"))?;
        Self::new(name, path.into())
    }
}

impl DiskSpec {
    /// The least and the most bytes.
    pub fn quota_bounds(&self) -> [Option<u64>; 2] {
        [self.min_quota, self.max_quota].map(|it| it.map(|size| size.0.0))
    }

    pub fn new(name: &str, path: PathBuf) -> Result<Self, String> {
        check_name(name)?;
        NbdUri::of(&path).transpose()?;
        Ok(Self {
            name: name.to_owned(),
            path,
            mode: None,
            admission: None,
            min_quota: None,
            max_quota: None,
            read_only: None,
            let_sleep: None,
            drain_rate: None,
            socket_group: None,
            one_writer: None,
            networked: None,
        })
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

impl std::fmt::Display for NbdAddress {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self {
            Self::Unix(path) => write!(out, "unix:{}", path.display()),
            Self::Tcp(address) => address.fmt(out),
        }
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

#[derive(Clone, Debug, Default, Args, Deserialize)]
#[serde(rename_all = "kebab-case", default)]
pub struct Config {
    /// A block device, file or NBD URI to cache, exported as NAME. Repeatable
    #[arg(long, value_name = "NAME=PATH")]
    pub disk: Vec<DiskSpec>,
    /// Refuse clients' writes, and never write to the disks
    #[arg(long)]
    pub read_only: bool,
    /// The flash device or file. A missing file is created, and a blank one formatted
    #[arg(long, value_name = "PATH")]
    pub cache: Option<PathBuf>,
    /// A second device or file, which holds a copy of the cache
    #[arg(long, value_name = "PATH")]
    pub cache_mirror: Option<PathBuf>,
    /// Stay in write-back mode while a member of the mirror is out, with one copy of dirty data
    #[arg(long)]
    pub allow_write_back_without_mirror: bool,
    /// Never wake a disk for background work
    #[arg(long)]
    pub let_sleep: bool,
    /// How long dirty data waits for a disk that is let sleep [default: 4h]
    #[arg(long, value_name = "DURATION")]
    pub max_dirty_age: Option<Spelt<Seconds>>,
    /// Write all dirty data to the disks before a stop. A second signal stops at once
    #[arg(long)]
    pub drain_at_stop: bool,
    /// When a silent device counts as hung [default: 30s]
    #[arg(long, value_name = "DURATION")]
    pub io_timeout: Option<Spelt<Timeout>>,
    /// Allow write-back on an NBD disk that offers no flush, whose server can lose what it has taken
    #[arg(long)]
    pub allow_write_back_without_flush: bool,
    /// Serve NBD at unix:PATH or HOST:PORT. Repeatable [default: nbd.sock in the run directory]
    #[arg(long, value_name = "ADDRESS")]
    pub nbd: Vec<Spelt<NbdAddress>>,
    /// Require TLS and a client certificate on TCP. DIR holds ca-cert.pem, server-cert.pem,
    /// server-key.pem and, if any is revoked, ca-crl.pem
    #[arg(long, value_name = "DIR")]
    pub tls_certificates: Option<PathBuf>,
    /// The most NBD connections at a time [default: 1024]
    #[arg(long, value_name = "NUMBER")]
    pub max_connections: Option<NonZeroU16>,
    /// Allow NBD beyond loopback without TLS, where anyone who can connect can read and write the disks
    #[arg(long)]
    pub allow_unauthenticated_nbd: bool,
    /// Create a block device, /dev/ringcache/NAME, for each disk
    #[arg(long)]
    pub ublk: bool,
    /// Serve each disk to virtual machines, at vhost/NAME.sock in the run directory
    #[arg(long)]
    pub vhost_user_blk: bool,
    /// Let this group connect to the disks' unix sockets
    #[arg(long, value_name = "GROUP")]
    pub socket_group: Option<String>,
    /// Let one client at a time write to each disk
    #[arg(long)]
    pub one_writer: bool,
    /// Serve Prometheus metrics at HOST:PORT, or off [default: 127.0.0.1:9733]
    #[arg(long, value_name = "ADDRESS")]
    pub metrics: Option<Spelt<MetricsAddress>>,
    /// A device to model through the probe, without caching it. Repeatable
    #[arg(long, value_name = "PATH")]
    pub watch: Vec<PathBuf>,
    /// Fix the policy of the categories that match, such as backup.service=never. Repeatable
    #[arg(long, value_name = "CATEGORY=POLICY")]
    pub pin: Vec<Spelt<Pin>>,
    /// Whether to load the eBPF probe, which the guard and the labels need too [default: auto]
    #[arg(long)]
    pub probe: Option<ProbeUse>,
    /// Where the control socket lives [default: /run/ringcache]
    #[arg(long, value_name = "DIR")]
    pub run_dir: Option<PathBuf>,
    /// Where what must be known without the cache is noted [default: /var/lib/ringcache]
    #[arg(long, value_name = "DIR")]
    pub state_dir: Option<PathBuf>,
    #[command(flatten)]
    #[serde(skip)]
    pub options: CacheOptions,
    #[command(flatten)]
    #[serde(skip)]
    pub cluster: ClusterOptions,
    #[arg(skip)]
    #[serde(skip)]
    pub node: NodeOptions,
    #[arg(skip)]
    #[serde(skip)]
    pub duty: Duty,
}

impl Config {
    /// Takes from the file what the flags left open.
    pub fn or(self, mut file: Self) -> Self {
        for disk in &mut file.disk {
            disk.mode = disk.mode.filter(|_| self.options.mode.is_none());
            disk.admission = disk.admission.filter(|_| self.options.admission.is_none());
            disk.drain_rate = disk.drain_rate.filter(|_| self.options.drain_rate.is_none());
            disk.read_only = disk.read_only.filter(|_| !self.read_only);
            disk.let_sleep = disk.let_sleep.filter(|_| !self.let_sleep);
            disk.one_writer = disk.one_writer.filter(|_| !self.one_writer);
            disk.socket_group.take_if(|_| self.socket_group.is_some());
        }
        if self.duty.role() == Role::Node {
            // LRU admits everything, so even a scan would pass through the node.
            file.options.ram_policy.get_or_insert(RamPolicy::TinylfuAv);
        }
        fn or_list<T>(flags: Vec<T>, file: Vec<T>) -> Vec<T> {
            if flags.is_empty() { file } else { flags }
        }
        Self {
            disk: or_list(self.disk, file.disk),
            read_only: self.read_only || file.read_only,
            cache: self.cache.or(file.cache),
            cache_mirror: self.cache_mirror.or(file.cache_mirror),
            allow_write_back_without_mirror: self.allow_write_back_without_mirror
                || file.allow_write_back_without_mirror,
            let_sleep: self.let_sleep || file.let_sleep,
            max_dirty_age: self.max_dirty_age.or(file.max_dirty_age),
            drain_at_stop: self.drain_at_stop || file.drain_at_stop,
            io_timeout: self.io_timeout.or(file.io_timeout),
            allow_write_back_without_flush: self.allow_write_back_without_flush
                || file.allow_write_back_without_flush,
            nbd: or_list(self.nbd, file.nbd),
            tls_certificates: self.tls_certificates.or(file.tls_certificates),
            max_connections: self.max_connections.or(file.max_connections),
            allow_unauthenticated_nbd: self.allow_unauthenticated_nbd
                || file.allow_unauthenticated_nbd,
            ublk: self.ublk || file.ublk,
            vhost_user_blk: self.vhost_user_blk || file.vhost_user_blk,
            socket_group: self.socket_group.or(file.socket_group),
            one_writer: self.one_writer || file.one_writer,
            metrics: self.metrics.or(file.metrics),
            watch: or_list(self.watch, file.watch),
            pin: or_list(self.pin, file.pin),
            probe: self.probe.or(file.probe),
            run_dir: self.run_dir.or(file.run_dir),
            state_dir: self.state_dir.or(file.state_dir),
            options: self.options.or(file.options),
            cluster: self.cluster.or(file.cluster),
            node: self.node.or(file.node),
            duty: self.duty,
        }
    }

    pub fn check(&self) -> Result<(), String> {
        self.cluster.check(&self.duty)?;
        if self.duty.role() == Role::Node && self.node.layer.is_none() {
            return Err("a node needs a layer; give --layer a or --layer b".to_owned());
        }
        let has_work = !self.disk.is_empty() || !self.watch.is_empty() || self.cache.is_some();
        if !has_work && self.duty.role() == Role::Home {
            return Err(
                "there is nothing to serve; give --disk NAME=PATH or --watch PATH, or put a \
                 [[disk]] in the file of --config"
                    .to_owned(),
            );
        }
        if self.disk.len() > MAX_DISKS as usize {
            return Err(format!("one daemon serves at most {MAX_DISKS} disks; start another"));
        }
        for (index, disk) in self.disk.iter().enumerate() {
            check_name(&disk.name)?;
            NbdUri::of(&disk.path).transpose()?;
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
        if self.cache.is_none() && self.cache_mirror.is_some() {
            return Err("--cache-mirror needs a cache to mirror; give --cache PATH".to_owned());
        }
        let nbd = self.nbd.iter().map(|address| address.0.clone());
        let all: Vec<NbdAddress> = nbd.chain(self.metrics_address().map(NbdAddress::Tcp)).collect();
        for (_, address) in all.iter().enumerate().filter(|&(at, it)| all[..at].contains(it)) {
            let shown = match address {
                NbdAddress::Tcp(address) if address.port() == 0 => continue,
                NbdAddress::Tcp(address) => address.to_string(),
                NbdAddress::Unix(path) => path.display().to_string(),
            };
            return Err(format!("{shown} is given twice; check --nbd and --metrics"));
        }
        self.check_authentication()
    }

    fn check_authentication(&self) -> Result<(), String> {
        let mut ports = self.nbd.iter().filter_map(|address| match address.0 {
            NbdAddress::Tcp(address) => Some(address),
            NbdAddress::Unix(_) => None,
        });
        if self.tls_certificates.is_some() {
            let no_port = || "TLS is for TCP; give --nbd HOST:PORT".to_owned();
            return ports.next().map(drop).ok_or_else(no_port);
        }
        match ports.find(|address| !address.ip().is_loopback()) {
            Some(address) if !self.allow_unauthenticated_nbd => Err(format!(
                "NBD has no authentication, and {address} is beyond loopback; give \
                 --tls-certificates, use unix:PATH or 127.0.0.1, or accept the risk with \
                 --allow-unauthenticated-nbd"
            )),
            _ => Ok(()),
        }
    }

    pub fn wanted_cache(&self) -> WantedCache {
        let paths = self.cache.iter().chain(&self.cache_mirror).cloned().collect();
        WantedCache { paths, size_bytes: self.options.cache_bytes() }
    }

    pub fn is_read_only(&self, disk: &DiskSpec) -> bool {
        disk.read_only.unwrap_or(self.read_only)
    }

    pub fn has_one_writer(&self, disk: &DiskSpec) -> bool {
        disk.one_writer.unwrap_or(self.one_writer)
    }

    pub fn socket_group_of<'a>(&'a self, disk: &'a DiskSpec) -> Option<&'a str> {
        disk.socket_group.as_deref().or(self.socket_group.as_deref())
    }

    /// Before the planner has given the disk a share.
    pub fn settings_of(&self, disk: &DiskSpec) -> Settings {
        let own =
            CacheOptions { mode: disk.mode, drain_rate: disk.drain_rate, ..Default::default() };
        let sleeping_dirty_ns =
            disk.let_sleep.unwrap_or(self.let_sleep).then(|| self.max_dirty_age_ns());
        Settings { sleeping_dirty_ns, ..own.or(self.options.clone()).settings() }
    }

    pub fn admission_of(&self, disk: &DiskSpec) -> AdmissionRule {
        disk.admission.map_or(self.options.admission_rule(), |rule| rule.0)
    }

    pub fn pin_rules(&self) -> Arc<[Pin]> {
        self.pin.iter().map(|pin| pin.0.clone()).collect()
    }

    pub fn max_connections(&self) -> u16 {
        self.max_connections.map_or(DEFAULT_MAX_CONNECTIONS, u16::from)
    }

    pub fn max_dirty_age_ns(&self) -> u64 {
        let seconds = self.max_dirty_age.map_or(DEFAULT_MAX_DIRTY_AGE_SECONDS, |age| age.0.0);
        ((seconds * SECOND_NS as f64) as u64).min(u64::MAX / 2)
    }

    pub fn io_timeout_ns(&self) -> u64 {
        self.io_timeout.map_or(DEFAULT_IO_TIMEOUT_NS, |timeout| timeout.0.0.as_nanos() as u64)
    }

    pub fn metrics_address(&self) -> Option<SocketAddr> {
        self.metrics.map_or(Some(SocketAddr::from(([127, 0, 0, 1], 9733))), |address| address.0.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nbd_beyond_loopback_needs_the_flag_that_names_the_risk() {
        let check = |address: &str, allow_unauthenticated_nbd: bool| {
            let (disk, nbd) = (vec!["a=a.img".parse().unwrap()], vec![address.parse().unwrap()]);
            Config { disk, nbd, allow_unauthenticated_nbd, ..Config::default() }.check()
        };
        for address in ["0.0.0.0:10809", "[::]:10809", "192.0.2.1:10809"] {
            assert!(check(address, false).unwrap_err().contains("--allow-unauthenticated-nbd"));
            assert_eq!(check(address, true), Ok(()));
        }
        assert_eq!(check("[::1]:10809", false), Ok(()));
    }

    #[test]
    fn tls_allows_any_tcp_address_and_needs_one() {
        let check = |address: &str| {
            let (disk, nbd) = (vec!["a=a.img".parse().unwrap()], vec![address.parse().unwrap()]);
            Config { disk, nbd, tls_certificates: Some("pki".into()), ..Config::default() }.check()
        };
        assert_eq!(check("0.0.0.0:10809"), Ok(()));
        assert!(check("unix:nbd.sock").unwrap_err().contains("--nbd HOST:PORT"));
    }
}
