//! Requests a second and CPU time for each, with the servers taking turns.

use anyhow::Result;
use support::{Daemon, Host, MIB, Process};

use super::Setup;
use super::fio::{self, Target};
use super::servers::{DATA_MIB, OWN_SOCKET, Peer, data_file, warm};
use crate::bench::rounds::Rounds;
use crate::bench::usage;

const QEMU_DIRECT: &str = "qemu-nbd --cache=none --aio=io_uring";
/// Request sizes and queue depths.
const READS: [(&str, u32); 4] = [("4k", 32), ("4k", 1), ("128k", 8), ("1m", 8)];

pub fn ram(setup: &Setup) -> Result<()> {
    let host = Host::new();
    let peers = [
        Peer::serve(&host, "plain", "nbdkit file")?,
        Peer::serve(&host, "filtered", "nbdkit --filter=cache file cache-on-read=true")?,
        Peer::serve(&host, "qemu", "qemu-nbd --aio=io_uring")?,
    ];
    reads(setup, &host, "RAM", &format!("--ram {}M", 2 * DATA_MIB), &peers)
}

pub fn flash(setup: &Setup) -> Result<()> {
    let host = Host::new();
    let peers = [Peer::serve(&host, "qemu", QEMU_DIRECT)?, Peer::direct("cache")];
    reads(
        setup,
        &host,
        "Flash",
        &format!("--ram 0 --cache cache --cache-size {}M", 2 * DATA_MIB),
        &peers,
    )
}

/// Each load gets a new cache, which that load fills.
fn reads(setup: &Setup, host: &Host, tier: &str, flags: &str, peers: &[Peer]) -> Result<()> {
    data_file(host, "disk")?;
    for (size, depth) in READS {
        let _ = std::fs::remove_file(host.path("cache"));
        let daemon = host.start(&format!("--disk data=disk {flags}"));
        warm(host, &daemon, &format!("--rw=randread --bs={size} --iodepth=32"))?;
        println!("\n{tier} hits: random reads of {size} at depth {depth}\n");
        compare(
            setup,
            host,
            &daemon,
            peers,
            &format!("--rw=randread --bs={size} --iodepth={depth}"),
        )?;
        daemon.stop();
    }
    Ok(())
}

pub fn write_back(setup: &Setup) -> Result<()> {
    let host = Host::new();
    let peers = [Peer::serve(&host, "qemu", QEMU_DIRECT)?];
    data_file(&host, "disk")?;
    let size_mib = 4 * DATA_MIB;
    let daemon = host.start(&format!(
        "--disk data=disk --cache cache --cache-size {size_mib}M --mode write-back"
    ));
    let job = "--rw=randwrite --bs=4k --iodepth=32";
    // Until the log has turned, there would be neither eviction nor cleaning.
    while daemon.count("data", "flash_written_bytes") < 2 * size_mib * MIB {
        fio::run_for(&host, &Target::Nbd(OWN_SOCKET.to_owned()), job, setup.seconds)?;
    }
    println!("\nWrite-back: random writes of 4k at depth 32\n");
    compare(setup, &host, &daemon, &peers, job)
}

fn compare(setup: &Setup, host: &Host, daemon: &Daemon, peers: &[Peer], job: &str) -> Result<()> {
    let own = Target::Nbd(OWN_SOCKET.to_owned());
    let mut servers: Vec<(&str, &Target, Option<&Process>)> =
        vec![("ringcache", &own, Some(&daemon.process))];
    servers.extend(peers.iter().map(|peer| (peer.name, &peer.target, peer.server.as_ref())));
    let mut figures: Vec<[Rounds; 2]> = vec![Default::default(); servers.len()];
    for _ in 0..setup.rounds {
        for (&(_, target, server), [thousands, cpu_us]) in servers.iter().zip(&mut figures) {
            let cpu_seconds = || server.map_or(Ok(0.0), usage::cpu_seconds);
            let before = cpu_seconds()?;
            let measured = fio::run_for(host, target, job, setup.seconds)?;
            thousands.0.push(measured.requests_per_second / 1e3);
            cpu_us.0.push((cpu_seconds()? - before) * 1e6 / measured.requests);
        }
    }
    println!("| Server | Thousand a second | ringcache's ratio | Server's CPU, µs each |");
    println!("|---|---|---|---|");
    for ((name, _, server), [thousands, cpu_us]) in servers.iter().zip(&figures) {
        let cpu = server.map_or(String::new(), |_| format!("{:.1}", cpu_us.median()));
        println!("| {name} | {thousands:.1} | {:.2} | {cpu} |", figures[0][0].over(thousands));
    }
    Ok(())
}
