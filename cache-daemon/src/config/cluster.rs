//! The settings that place a daemon in a cluster, and their checks.

use std::fmt;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::options::Spelt;
use crate::device::tcp::{self, host_and_port};

pub const ACCEPT_RISK: &str = "or accept the risk with --allow-unauthenticated-cluster";

const ETCD_PORT: u16 = 2379;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct EtcdUrl {
    pub uses_tls: bool,
    pub host: String,
    pub port: u16,
}

impl FromStr for EtcdUrl {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parse = || {
            let (scheme, rest) = text.split_once("://")?;
            let uses_tls = ["http", "https"].iter().position(|&it| it == scheme)? == 1;
            let (host, port) = host_and_port(rest.trim_end_matches('/'), Some(ETCD_PORT))?;
            Some(Self { uses_tls, host: host.to_owned(), port })
        };
        parse().ok_or_else(|| format!("'{text}' is not a URL of etcd; write https://HOST:2379"))
    }
}

impl fmt::Display for EtcdUrl {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let scheme = if self.uses_tls { "https" } else { "http" };
        write!(out, "{scheme}://{}", tcp::address(&self.host, self.port))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Role {
    Home,
    Node,
    Gateway,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Layer {
    A,
    B,
}

/// What the subcommand makes of the daemon.
#[derive(Clone, Debug)]
pub enum Duty {
    /// With the names that it may take from a home that has not stopped cleanly.
    Serve {
        take_over: Vec<String>,
    },
    Node,
    Gateway,
}

impl Default for Duty {
    fn default() -> Self {
        Self::Serve { take_over: Vec::new() }
    }
}

impl Duty {
    /// In a cluster, that is.
    pub fn role(&self) -> Role {
        match self {
            Self::Serve { .. } => Role::Home,
            Self::Node => Role::Node,
            Self::Gateway => Role::Gateway,
        }
    }
}

/// `HOST:PORT`, as it was written, since a certificate may name the host.
#[derive(Clone, Debug)]
pub struct PeerAddress(pub String);

impl FromStr for PeerAddress {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let address = host_and_port(text, None).map(|_| Self(text.to_owned()));
        address.ok_or_else(|| format!("'{text}' is not an address; write HOST:PORT"))
    }
}

#[derive(Clone, Debug, Default, clap::Args, Deserialize)]
#[serde(rename_all = "kebab-case", default)]
pub struct ClusterOptions {
    /// Join the cluster whose etcd is at this URL. Repeatable, for etcd's other members
    #[arg(long, value_name = "URL", value_delimiter = ',', help_heading = "Cluster")]
    pub etcd: Vec<Spelt<EtcdUrl>>,
    /// Log in to etcd as this user
    #[arg(long, value_name = "NAME", help_heading = "Cluster")]
    pub etcd_user: Option<String>,
    /// The file whose first line is that user's password
    #[arg(long, value_name = "FILE", help_heading = "Cluster")]
    pub etcd_password_file: Option<PathBuf>,
    /// Serve the cluster at HOST:PORT [default: with etcd on loopback, a free port there]
    #[arg(long, value_name = "ADDRESS", help_heading = "Cluster")]
    pub peer_listen: Option<Spelt<PeerAddress>>,
    /// The HOST:PORT that peers are to call [default: that of --peer-listen]
    #[arg(long, value_name = "ADDRESS", help_heading = "Cluster")]
    pub peer_advertise: Option<Spelt<PeerAddress>>,
    /// Use mutual TLS with peers and etcd. DIR holds ca-cert.pem, server-cert.pem, server-key.pem
    /// and, if any is revoked, ca-crl.pem
    #[arg(long, value_name = "DIR", help_heading = "Cluster")]
    pub cluster_certificates: Option<PathBuf>,
    /// Allow peers and etcd beyond loopback without TLS, where anyone who can connect can read and
    /// write the disks
    #[arg(long, help_heading = "Cluster")]
    pub allow_unauthenticated_cluster: bool,
}

fn is_loopback(host: &str) -> bool {
    host == "localhost" || host.parse().is_ok_and(|address: IpAddr| address.is_loopback())
}

impl ClusterOptions {
    /// Takes from `file` what the flags left open.
    pub fn or(self, file: Self) -> Self {
        Self {
            etcd: if self.etcd.is_empty() { file.etcd } else { self.etcd },
            etcd_user: self.etcd_user.or(file.etcd_user),
            etcd_password_file: self.etcd_password_file.or(file.etcd_password_file),
            peer_listen: self.peer_listen.or(file.peer_listen),
            peer_advertise: self.peer_advertise.or(file.peer_advertise),
            cluster_certificates: self.cluster_certificates.or(file.cluster_certificates),
            allow_unauthenticated_cluster: self.allow_unauthenticated_cluster
                || file.allow_unauthenticated_cluster,
        }
    }

    pub fn listen_text(&self) -> &str {
        self.peer_listen.as_ref().map_or("127.0.0.1:0", |address| &address.0.0)
    }

    pub fn listen_address(&self) -> Result<SocketAddr, String> {
        let text = self.listen_text();
        let address = text.to_socket_addrs().ok().and_then(|mut all| all.next());
        address.ok_or_else(|| format!("{text} has no address; check --peer-listen"))
    }

    pub fn check(&self, duty: &Duty) -> Result<(), String> {
        let (has_tls, takes_risk) =
            (self.cluster_certificates.is_some(), self.allow_unauthenticated_cluster);
        let names_address = self.peer_listen.is_some() || self.peer_advertise.is_some();
        if self.etcd_user.is_some() != self.etcd_password_file.is_some() {
            return Err("a login needs both --etcd-user and --etcd-password-file; give both".into());
        }
        if self.etcd.is_empty() {
            let is_alone = matches!(duty, Duty::Serve { take_over } if take_over.is_empty());
            return match is_alone && !has_tls && !names_address && self.etcd_user.is_none() {
                true => Ok(()),
                false => Err("a cluster needs etcd; give --etcd URL".to_owned()),
            };
        }
        for Spelt(url) in &self.etcd {
            if url.uses_tls && !has_tls {
                return Err(format!("{url} needs certificates; give --cluster-certificates"));
            } else if !url.uses_tls && !is_loopback(&url.host) && !takes_risk {
                return Err(format!(
                    "{url} is beyond loopback, without TLS; use https:// with \
                     --cluster-certificates, {ACCEPT_RISK}"
                ));
            }
        }
        if duty.role() == Role::Gateway {
            return match names_address {
                true => {
                    Err("nobody calls a gateway; drop --peer-listen and --peer-advertise".into())
                }
                false => Ok(()),
            };
        }
        if self.peer_listen.is_none() && !self.etcd.iter().all(|url| is_loopback(&url.0.host)) {
            return Err("other hosts need an address to call; give --peer-listen HOST:PORT".into());
        }
        match self.listen_address()? {
            address if !address.ip().is_loopback() && !has_tls && !takes_risk => Err(format!(
                "{address} is beyond loopback, and peers can read and write the disks; give \
                 --cluster-certificates, {ACCEPT_RISK}"
            )),
            address if address.ip().is_unspecified() && self.peer_advertise.is_none() => {
                Err(format!("peers cannot call {address}; give --peer-advertise HOST:PORT"))
            }
            _ => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use clap::{Args, Command, FromArgMatches};

    use super::*;

    fn check(flags: &str) -> Result<(), String> {
        let command = ClusterOptions::augment_args(Command::new("serve").no_binary_name(true));
        let matches = command.get_matches_from(flags.split_whitespace());
        ClusterOptions::from_arg_matches(&matches).unwrap().check(&Duty::default())
    }

    #[test]
    fn beyond_loopback_it_needs_tls_or_the_flag_that_names_the_risk() {
        let (risk, tls) = ("--allow-unauthenticated-cluster", "--cluster-certificates pki");
        let far_peers = "--etcd http://localhost --peer-listen 192.0.2.1:7";
        let far_etcd = "--peer-listen [::1]:7 --etcd http://127.0.0.1,http://192.0.2.1";
        for flags in [far_peers, far_etcd, &format!("{far_etcd} {tls}")] {
            assert!(check(flags).unwrap_err().contains(risk), "{flags}");
            assert_eq!(check(&format!("{flags} {risk}")), Ok(()));
        }
        assert_eq!(check(&format!("{far_peers} --etcd https://192.0.2.1 {tls}")), Ok(()));
    }

    #[test]
    fn what_is_missing_is_named() {
        for (flags, missing) in [
            ("--peer-listen 127.0.0.1:7", "--etcd"),
            ("--etcd http://localhost --etcd-user a", "--etcd-password-file"),
            ("--etcd https://localhost", "--cluster-certificates"),
            ("--etcd https://192.0.2.1 --cluster-certificates pki", "--peer-listen"),
            ("--etcd http://[::1] --cluster-certificates pki --peer-listen [::]:7", "-advertise"),
        ] {
            assert!(check(flags).unwrap_err().contains(missing), "{flags}");
        }
    }
}
