//! The cluster: its throughput with real nodes, its pauses when one is lost, and its simulation.

use std::time::{Duration, Instant};

use anyhow::Result;
use clap::ValueEnum;
use support::cluster::{Cluster, Member};
use support::{KIB, MIB, Proxy, Signal};

use super::speed::fio::{self, Target};
use crate::packages::{install_missing, package};
use crate::shell::{self, announce, cargo, release_binary};

const DISK_BYTES: u64 = 256 * MIB;
const READS_PER_NODE: u32 = 500;
const ROUNDS: usize = 3;
const SECONDS: u32 = 5;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Part {
    Scaling,
    HotStripe,
    SlowNode,
    Restart,
    Loss,
    Absorption,
    Simulation,
}

pub fn run(only: Option<Part>) -> Result<()> {
    let is_wanted = |part: Part| only.is_none_or(|only| only == part);
    if only != Some(Part::Simulation) {
        install_missing(&[package("etcd-server", "etcd"), package("fio", "fio")])?;
        support::use_binary(&release_binary()?);
    }
    Part::value_variants().iter().filter(|&&part| is_wanted(part)).try_for_each(|part| match part {
        Part::Scaling => scaling(),
        Part::HotStripe => hot_stripe(),
        Part::SlowNode => slow_node(),
        Part::Restart => restart(),
        Part::Loss => loss(),
        Part::Absorption => absorption(),
        Part::Simulation => shell::run(&mut cargo("run --locked --release --example balance")),
    })
}

/// Runs fio on every gateway at once, and returns the reads a second of all.
fn drive(cluster: &Cluster, job: &str, seconds: u32) -> Result<f64> {
    let job = format!("--rw=randread --bs=4k {job} --time_based --runtime={seconds}");
    let target = Target::Nbd("run/nbd.sock".to_owned());
    let started = cluster.gateways.iter().map(|gateway| fio::start(&gateway.host, &target, &job));
    let running: Vec<_> = started.collect::<Result<_>>()?;
    running.into_iter().map(|fio| Ok(fio::finish(fio)?.requests_per_second)).sum()
}

fn total(members: &[Member], key: &str) -> f64 {
    members.iter().map(|member| member.count(key) as f64).sum()
}

/// The reads a second that nodes have answered. Those that went to the home do not count.
fn rate_of(layers: &str, reads: &str) -> Result<f64> {
    let flags = layers.chars().map(|layer| format!("{layer} --rate-limit {READS_PER_NODE}"));
    let flags: Vec<String> = flags.collect();
    let cluster = Cluster::start(DISK_BYTES, "", &Vec::from_iter(flags.iter().map(|it| &**it)), 2);
    // One seed, so that both gateways have the same hot blocks.
    let job = format!("--iodepth=64 {reads} --randseed={}", fastrand::u32(1..));
    drive(&cluster, &job, 1)?;
    let sources = || ["node_bytes", "home_bytes"].map(|key| total(&cluster.gateways, key));
    let (before, rate, after) = (sources(), drive(&cluster, &job, SECONDS)?, sources());
    let [nodes, home] = [0, 1].map(|index| after[index] - before[index]);
    Ok(rate * nodes / (nodes + home))
}

fn scaling() -> Result<()> {
    announce(&format!("Zipf 0.99 reads, with each node limited to {READS_PER_NODE} a second"));
    println!(
        "| Round | One node | Two layers of 4 | Of 8 times one | One layer of 8 | Of 8 times one |"
    );
    println!("|---|---|---|---|---|---|");
    for round in 1..=ROUNDS {
        let rate = |layers: &str| rate_of(layers, "--random_distribution=zipf:0.99");
        let (one, two_hashes, one_hash) = (rate("a")?, rate("abababab")?, rate("aaaaaaaa")?);
        let cells = |rate: f64| format!("{rate:.0} | {:.1}%", 100.0 * rate / (8.0 * one));
        println!("| {round} | {one:.0} | {} | {} |", cells(two_hashes), cells(one_hash));
    }
    Ok(())
}

fn hot_stripe() -> Result<()> {
    announce(&format!("Reads of one stripe, with each node limited to {READS_PER_NODE} a second"));
    println!("| Round | Two nodes | Eight nodes |\n|---|---|---|");
    for round in 1..=ROUNDS {
        let (two, eight) = (rate_of("ab", "--size=1M")?, rate_of("abababab", "--size=1M")?);
        println!("| {round} | {two:.0} | {eight:.0} |");
    }
    Ok(())
}

fn slow_node() -> Result<()> {
    announce("One reader of 16 MiB, through two nodes, of which one is late by turns");
    println!("| Late by, ms | Reads a second | The late node's share |\n|---|---|---|");
    let (mut cluster, proxy) = (Cluster::start(16 * MIB, "", &["a"], 1), Proxy::start(""));
    cluster.add_node(&cluster.etcd.url.clone(), &format!("b --peer-advertise {}", proxy.address));
    proxy.set_target(&cluster.nodes[1].peer_address());
    drive(&cluster, "--iodepth=16", SECONDS)?;
    for late_ms in [0, 50].repeat(ROUNDS) {
        proxy.set_round_trip(Duration::from_millis(late_ms));
        let reads = || [&cluster.nodes[1], &cluster.gateways[0]].map(|it| it.disk_count("reads"));
        let (before, rate, after) = (reads(), drive(&cluster, "--iodepth=1", SECONDS)?, reads());
        let share = (after[0] - before[0]) as f64 / (after[1] - before[1]) as f64;
        println!("| {late_ms} | {rate:.0} | {:.1}% |", 100.0 * share);
    }
    Ok(())
}

/// The share of the disk that one pass gets from the node's flash.
fn flash_share(cluster: &Cluster) -> f64 {
    let (gateway, node) = (&cluster.gateways[0], &cluster.nodes[0]);
    let mut client = gateway.connect();
    let mut read = |start: u64| drop(client.read(start, 64 * KIB).expect("no read fails"));
    while gateway.node_share(|| read(0)) < 1.0 {}
    let before_bytes = node.disk_count("flash_read_bytes");
    (0..DISK_BYTES).step_by(64 * KIB as usize).for_each(read);
    (node.disk_count("flash_read_bytes") - before_bytes) as f64 / DISK_BYTES as f64
}

fn restart() -> Result<()> {
    announce("The hits of the first pass after a restart, with all of the disk on a node's flash");
    println!("| Restart | Hits |\n|---|---|");
    let node = "a --cache cache.img --cache-size 512M --ram 0 --admission on-miss";
    let mut cluster = Cluster::start(DISK_BYTES, "", &[node], 1);
    for (is_home, is_clean) in [(false, true), (false, false), (true, true), (true, false)] {
        while flash_share(&cluster) < 1.0 {}
        let member = if is_home { &mut cluster.home } else { &mut cluster.nodes[0] };
        is_clean.then(|| member.stop());
        member.restart();
        let who = if is_home { "home" } else { "node" };
        let how = if is_clean { "stopped" } else { "killed" };
        println!("| The {who} is {how} | {:.1}% |", 100.0 * flash_share(&cluster));
    }
    Ok(())
}

/// The slowest of the requests that one client makes in three seconds.
fn slowest(gateway: &Member, is_write: bool) -> Duration {
    let (mut client, begun, mut slowest) = (gateway.connect(), Instant::now(), Duration::ZERO);
    while begun.elapsed() < Duration::from_secs(3) {
        let (offset_bytes, started) = (fastrand::u64(..16) * MIB, Instant::now());
        match is_write {
            true => client.write(offset_bytes, &[1; 4096]).expect("no write fails"),
            false => drop(client.read(offset_bytes, 4 * KIB).expect("no read fails")),
        }
        slowest = slowest.max(started.elapsed());
        std::thread::sleep(Duration::from_millis(1));
    }
    slowest
}

fn loss() -> Result<()> {
    announce("The slowest request around a loss, with readers and writers of the same 16 blocks");
    println!("| Loss | Slowest read, ms | Slowest write, ms |\n|---|---|---|");
    type Strike = fn(&mut Cluster);
    let losses: [(&str, Strike); 5] = [
        ("None", |_| {}),
        ("One of 2 nodes killed", |cluster| cluster.nodes[0].kill()),
        ("One of 2 nodes frozen", |cluster| cluster.nodes[0].signal(Signal::SIGSTOP)),
        ("Both frozen", |it| it.nodes.iter_mut().for_each(|node| node.signal(Signal::SIGSTOP))),
        ("etcd killed", |cluster| cluster.etcd.kill()),
    ];
    for (name, strike) in losses {
        let mut worst: [Duration; 2] = Default::default();
        for _ in 0..ROUNDS {
            let mut cluster = Cluster::start(16 * MIB, "", &["a", "b"], 2);
            let gateways = std::mem::take(&mut cluster.gateways);
            std::thread::scope(|scope| {
                let clients = [(0, false), (1, false), (1, true)].map(|(index, is_write)| {
                    let gateway = &gateways[index];
                    (usize::from(is_write), scope.spawn(move || slowest(gateway, is_write)))
                });
                std::thread::sleep(Duration::from_millis(1000 + fastrand::u64(..200)));
                strike(&mut cluster);
                for (kind, client) in clients {
                    worst[kind] = worst[kind].max(client.join().expect("no client fails"));
                }
            });
        }
        println!("| {name} | {} | {} |", worst[0].as_millis(), worst[1].as_millis());
    }
    Ok(())
}

fn absorption() -> Result<()> {
    announce("Uniform reads of 32 MiB, through 4 nodes with 32 MiB of RAM each");
    let nodes = ["a --ram 32M", "a --ram 32M", "b --ram 32M", "b --ram 32M"];
    let cluster = Cluster::start(DISK_BYTES, "", &nodes, 2);
    let counts = || {
        let [nodes, home] = ["node_bytes", "home_bytes"].map(|key| total(&cluster.gateways, key));
        (nodes + home, home + cluster.home.count("fill_bytes") as f64)
    };
    for period in ["first", "next"] {
        let before = counts();
        drive(&cluster, "--iodepth=16 --size=32M", SECONDS)?;
        let (read_bytes, home_bytes) = (counts().0 - before.0, counts().1 - before.1);
        let (share, read_mib) = (100.0 * (1.0 - home_bytes / read_bytes), read_bytes / MIB as f64);
        println!("In the {period} {SECONDS} s, nodes absorbed {share:.1}% of {read_mib:.0} MiB");
    }
    Ok(())
}
