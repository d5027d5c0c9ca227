//! `ringcache gateway`: exports a cluster's disks to this host.

use std::num::NonZeroU16;
use std::path::PathBuf;

use anyhow::Result;

use super::member::Member;
use crate::config::cluster::Duty;
use crate::config::options::{Bytes, CacheOptions, Spelt};
use crate::config::serve::{Config, NbdAddress};
use crate::engine::settings::Mode;

#[derive(clap::Args)]
#[command(
    mut_arg("peer_listen", |flag| flag.hide(true)),
    mut_arg("peer_advertise", |flag| flag.hide(true))
)]
pub struct Args {
    /// Serve NBD at unix:PATH or HOST:PORT. Repeatable [default: nbd.sock in the run directory]
    #[arg(long, value_name = "ADDRESS")]
    nbd: Vec<Spelt<NbdAddress>>,
    /// Create a block device, /dev/ringcache/NAME, for each disk
    #[arg(long)]
    ublk: bool,
    /// Serve each disk to virtual machines, at vhost/NAME.sock in the run directory
    #[arg(long)]
    vhost_user_blk: bool,
    /// Let this group connect to the disks' unix sockets
    #[arg(long, value_name = "GROUP")]
    socket_group: Option<String>,
    /// Let one of this gateway's clients at a time write to each disk
    #[arg(long)]
    one_writer: bool,
    /// Refuse clients' writes
    #[arg(long)]
    read_only: bool,
    /// Require TLS and a client certificate for NBD on TCP, as for serve
    #[arg(long, value_name = "DIR")]
    tls_certificates: Option<PathBuf>,
    /// The most NBD connections at a time [default: 1024]
    #[arg(long, value_name = "NUMBER")]
    max_connections: Option<NonZeroU16>,
    /// Allow NBD beyond loopback without TLS, where anyone who can connect can read and write the disks
    #[arg(long)]
    allow_unauthenticated_nbd: bool,
    #[command(flatten)]
    member: Member,
}

pub fn run(args: Args) -> Result<()> {
    // Nobody would tell a gateway that a copy of its own has become stale.
    let (ram, mode) = (Some(Spelt(Bytes(0))), Some(Mode::PassThrough));
    args.member.run(Config {
        duty: Duty::Gateway,
        options: CacheOptions { ram, mode, ..CacheOptions::default() },
        nbd: args.nbd,
        ublk: args.ublk,
        vhost_user_blk: args.vhost_user_blk,
        socket_group: args.socket_group,
        one_writer: args.one_writer,
        read_only: args.read_only,
        tls_certificates: args.tls_certificates,
        max_connections: args.max_connections,
        allow_unauthenticated_nbd: args.allow_unauthenticated_nbd,
        ..Config::default()
    })
}
