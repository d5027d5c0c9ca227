//! Requests a second and CPU time for each, with the servers taking turns.

use std::time::Duration;

use anyhow::Result;
use support::{Daemon, Host, KIB, Load, MIB, VirtioClient};

use super::Setup;
use super::fio::{self, Target};
use super::servers::{DATA_MIB, Door, OWN_SOCKET, Peer, data_file, warm};
use crate::bench::rounds::Rounds;
use crate::bench::targets::{Bound, Targets};
use crate::bench::usage;

const NBDKIT: &str = "nbdkit file";
const NBDKIT_CACHE: &str = "nbdkit --filter=cache file cache-on-read=true";
const QEMU_DIRECT: &str = "qemu-nbd --cache=none --aio=io_uring";
const OWN_VHOST_SOCKET: &str = "run/vhost/data.sock";
/// Request sizes and queue depths.
const READS: [(u64, usize); 4] = [(4 * KIB, 32), (4 * KIB, 1), (128 * KIB, 8), (MIB, 8)];

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Protocol {
    Nbd,
    VhostUserBlk,
}

/// For requests of 4 KiB at a depth: which peer, and how many times its rate ringcache is to have.
type Goal = (usize, usize, f64);

struct Comparison<'a> {
    setup: &'a Setup,
    host: Host,
    protocol: Protocol,
    what: &'static str,
    peers: Vec<Peer>,
    goals: &'static [Goal],
}

pub fn ram(setup: &Setup, protocol: Protocol, targets: &mut Targets) -> Result<()> {
    let host = Host::new();
    let (peers, goals): (Vec<Peer>, &[Goal]) = match protocol {
        Protocol::Nbd => (
            vec![
                Peer::serve(&host, "plain", NBDKIT)?,
                Peer::serve(&host, "filtered", NBDKIT_CACHE)?,
                Peer::serve(&host, "qemu", "qemu-nbd --aio=io_uring")?,
            ],
            &[(32, 1, 2.5), (1, 0, 1.0)],
        ),
        Protocol::VhostUserBlk => {
            (Peer::storage_daemons(&host, false)?, &[(32, 0, 2.5), (1, 0, 1.0)])
        }
    };
    let comparison = Comparison { setup, host, protocol, what: "RAM hits", peers, goals };
    comparison.reads(&format!("--ram {}M", 2 * DATA_MIB), targets)
}

fn direct_peers(host: &Host, protocol: Protocol) -> Result<Vec<Peer>> {
    match protocol {
        Protocol::Nbd => Ok(vec![Peer::serve(host, "qemu", QEMU_DIRECT)?]),
        Protocol::VhostUserBlk => Peer::storage_daemons(host, true),
    }
}

pub fn flash(setup: &Setup, protocol: Protocol, targets: &mut Targets) -> Result<()> {
    let host = Host::new();
    let mut peers = direct_peers(&host, protocol)?;
    peers.push(Peer::direct("cache"));
    let goals: &[Goal] =
        if protocol == Protocol::Nbd { &[] } else { &[(32, 0, 1.2), (32, 2, 0.75)] };
    let comparison = Comparison { setup, host, protocol, what: "Flash hits", peers, goals };
    comparison.reads(&format!("--ram 0 --cache cache --cache-size {}M", 2 * DATA_MIB), targets)
}

pub fn write_back(setup: &Setup, protocol: Protocol, targets: &mut Targets) -> Result<()> {
    let host = Host::new();
    let peers = direct_peers(&host, protocol)?;
    let goals: &[Goal] = if protocol == Protocol::Nbd { &[] } else { &[(32, 0, 1.0), (1, 0, 1.0)] };
    let comparison = Comparison { setup, host, protocol, what: "Write-back writes", peers, goals };
    data_file(&comparison.host, "disk")?;
    let size_mib = 4 * DATA_MIB;
    let daemon =
        comparison.start(&format!("--cache cache --cache-size {size_mib}M --mode write-back"));
    let load = Load { writes: true, request_bytes: 4 * KIB, depth: 32 };
    // Until the log has turned, there would be neither eviction nor cleaning.
    while daemon.count("data", "flash_written_bytes") < 2 * size_mib * MIB {
        comparison.run(&comparison.own_door(), load)?;
    }
    [32, 1]
        .into_iter()
        .try_for_each(|depth| comparison.compare(&daemon, Load { depth, ..load }, targets))
}

fn fio_job(Load { writes, request_bytes, depth }: Load) -> String {
    let kind = if writes { "randwrite" } else { "randread" };
    format!("--rw={kind} --bs={request_bytes} --iodepth={depth}")
}

impl Comparison<'_> {
    fn start(&self, flags: &str) -> Daemon<'_> {
        self.host.start(&format!("--disk data=disk --vhost-user-blk {flags}"))
    }

    fn own_door(&self) -> Door {
        match self.protocol {
            Protocol::Nbd => Door::Fio(Target::Nbd(OWN_SOCKET.to_owned())),
            Protocol::VhostUserBlk => Door::Vhost(self.host.path(OWN_VHOST_SOCKET)),
        }
    }

    /// Returns the requests, and those in a second.
    fn run(&self, door: &Door, load: Load) -> Result<(f64, f64)> {
        let seconds = self.setup.seconds;
        match door {
            Door::Fio(target) => fio::run_for(&self.host, target, &fio_job(load), seconds)
                .map(|it| (it.requests, it.requests_per_second)),
            Door::Vhost(socket) => VirtioClient::connect(socket)?
                .drive(load, Duration::from_secs(seconds.into()))
                .map(|(requests, seconds)| (requests as f64, requests as f64 / seconds)),
        }
    }

    /// Each load gets a new cache, which that load fills.
    fn reads(&self, flags: &str, targets: &mut Targets) -> Result<()> {
        data_file(&self.host, "disk")?;
        for (request_bytes, depth) in READS {
            let _ = std::fs::remove_file(self.host.path("cache"));
            let (daemon, load) = (self.start(flags), Load { writes: false, request_bytes, depth });
            warm(&self.host, &daemon, &fio_job(Load { depth: 32, ..load }))?;
            self.compare(&daemon, load, targets)?;
            daemon.stop();
        }
        Ok(())
    }

    fn compare(&self, daemon: &Daemon, load: Load, targets: &mut Targets) -> Result<()> {
        let own = self.own_door();
        let mut servers = vec![("ringcache", &own, Some(&daemon.process))];
        servers.extend(self.peers.iter().map(|peer| (peer.name, &peer.door, peer.server.as_ref())));
        let mut figures: Vec<[Rounds; 2]> = vec![Default::default(); servers.len()];
        for _ in 0..self.setup.rounds {
            for (&(_, door, server), [thousands, cpu_us]) in servers.iter().zip(&mut figures) {
                let cpu_seconds = || server.map_or(Ok(0.0), usage::cpu_seconds);
                let before = cpu_seconds()?;
                let (requests, per_second) = self.run(door, load)?;
                thousands.0.push(per_second / 1e3);
                cpu_us.0.push((cpu_seconds()? - before) * 1e6 / requests);
            }
        }
        let protocol = if self.protocol == Protocol::Nbd { "NBD" } else { "vhost-user-blk" };
        let (size_kib, depth) = (load.request_bytes / KIB, load.depth);
        let title = format!("{} over {protocol}, of {size_kib} KiB at depth {depth}", self.what);
        println!("\n{title}\n");
        println!("| Server | Thousand a second | ringcache's ratio | Server's CPU, µs each |");
        println!("|---|---|---|---|");
        for ((name, _, server), [thousands, cpu_us]) in servers.iter().zip(&figures) {
            let cpu = server.map_or(String::new(), |_| format!("{:.1}", cpu_us.median()));
            println!("| {name} | {thousands:.1} | {:.2} | {cpu} |", figures[0][0].over(thousands));
        }
        for &(_, peer, least) in self.goals.iter().filter(|it| (it.0, 4) == (depth, size_kib)) {
            let ratio = figures[0][0].over(&figures[1 + peer][0]).median();
            let what = format!("{title}, over {}", self.peers[peer].name);
            targets.add(&what, ratio, 2, Bound::AtLeast(least));
        }
        Ok(())
    }
}
