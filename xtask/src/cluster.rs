//! `cargo xtask cluster`: a whole cluster on loopback, over a scratch disk.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use anyhow::Result;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use support::MIB;
use support::cluster::{Cluster, DISK};

use crate::packages::{install_missing, package};
use crate::shell::{announce, release_binary};

const DISK_BYTES: u64 = 256 * MIB;

#[derive(clap::Args)]
pub struct Args {
    /// They alternate between the layers
    #[arg(long, default_value_t = 4, value_parser = clap::value_parser!(u8).range(..=64))]
    nodes: u8,
    #[arg(long, default_value_t = 2, value_parser = clap::value_parser!(u8).range(1..=16))]
    gateways: u8,
}

pub fn run(args: &Args) -> Result<()> {
    install_missing(&[package("etcd-server", "etcd")])?;
    let binary = release_binary()?;
    support::use_binary(&binary);
    // A signal only raises a flag, so that everything is dropped, and so removed.
    let interrupted = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM, SIGHUP] {
        signal_hook::flag::register(signal, interrupted.clone())?;
    }
    announce("Starting etcd, a home, the nodes and the gateways");
    let layers: Vec<&str> = ["a", "b"].into_iter().cycle().take(args.nodes.into()).collect();
    let cluster = Cluster::start(DISK_BYTES, "", &layers, args.gateways.into());
    let mut out = std::io::stdout();
    writeln!(out, "etcd: {}", cluster.etcd.url)?;
    for member in [&cluster.home].into_iter().chain(&cluster.nodes).chain(&cluster.gateways) {
        let (role, folder) = (member.line.split(' ').next(), member.host.path("run"));
        let (role, folder) = (role.unwrap_or_default(), folder.display());
        writeln!(out, "{role}: {} status --run-dir {folder}", binary.display())?;
        writeln!(out, "    http://{}", member.logged_after("metrics at http://"))?;
        if role == "gateway" {
            writeln!(out, "    nbd+unix:///{DISK}?socket={folder}/nbd.sock")?;
        }
    }
    announce("Running until Ctrl-C");
    while !interrupted.load(Relaxed) {
        std::thread::sleep(Duration::from_millis(100));
    }
    drop(cluster);
    announce("Stopped, and removed the scratch disk");
    Ok(())
}
