//! What nodes take off the home, what goes on without them, and what each role shows.

use std::fs::{self, File};

use support::cluster::{Cluster, Member};
use support::nbd::EPERM;
use support::{Host, Ledger, MIB, Process, Run, eventually, mentions, noise, workspace_root};

use super::{read_in_pieces, warm};

fn bytes_served(home: &Member) -> u64 {
    let disk = &home.status()["disks"][0];
    ["ram", "flash", "disk"]
        .iter()
        .map(|it| disk[format!("{it}_read_bytes")].as_u64().unwrap())
        .sum()
}

#[test]
fn nodes_absorb_a_hot_set_that_fits_and_come_and_go() {
    const HOT_BYTES: u64 = 16 * MIB;
    let nodes =
        ["a --ram 16M", "a --ram 16M", "b --ram 16M", "b --ram 0 --cache c --cache-size 32M"];
    let mut cluster = Cluster::start(2 * HOT_BYTES, "", &nodes, 2);
    let expected = noise(1, 2 * HOT_BYTES)[..HOT_BYTES as usize].to_vec();
    let mut clients: Vec<_> = cluster.gateways.iter().map(Member::connect).collect();
    let mut pass =
        || clients.iter_mut().for_each(|it| assert!(read_in_pieces(it, 0..HOT_BYTES) == expected));
    let mut is_absorbed = |cluster: &Cluster| {
        let before_bytes = bytes_served(&cluster.home);
        pass();
        (bytes_served(&cluster.home) - before_bytes) * 10 <= 2 * HOT_BYTES
    };
    assert!(!is_absorbed(&cluster));
    assert!(eventually(|| is_absorbed(&cluster)));

    cluster.etcd.kill();
    assert!(eventually(|| cluster.nodes.iter().all(|node| !node.is_connected())));
    assert!(eventually(|| cluster.gateways[0].node_share(|| _ = is_absorbed(&cluster)) == 0.0));
    cluster.gateways[1].connect().write(HOT_BYTES, &[1; 512]).unwrap();
    mentions(&cluster.gateways[0].host.control("status").succeeds(), &["etcd cannot be reached"]);
    cluster.etcd.restart();
    assert!(eventually(|| is_absorbed(&cluster)));

    cluster.nodes.clear();
    assert!(!is_absorbed(&cluster));
    cluster.gateways[0].connect().write(0, &[2; 512]).unwrap();
    assert_eq!(cluster.gateways[1].connect().read(0, 512).unwrap(), [2; 512]);
    assert!(eventually(|| cluster.gateways[0].known_nodes() == 0));
}

#[test]
fn what_a_node_would_not_admit_does_not_pass_through_it() {
    let flash = "a --ram 0 --cache c --cache-size 16M --admission on-second-miss";
    let mut cluster = Cluster::start(8 * MIB, "", &[flash], 1);
    let (gateway, mut client) = (&cluster.gateways[0], cluster.gateways[0].connect());
    warm(gateway, 0..MIB);
    let fill_bytes = cluster.home.count("fill_bytes");
    assert_eq!(gateway.node_share(|| drop(read_in_pieces(&mut client, MIB..8 * MIB))), 0.0);
    assert_eq!(cluster.home.count("fill_bytes"), fill_bytes);
    assert!(cluster.nodes[0].count("bypassed_bytes") > 2 * MIB);
    warm(gateway, MIB..2 * MIB);

    // RAM that is full of what is read often turns a scan away too.
    cluster.nodes.remove(0).stop();
    cluster.add_node(&cluster.etcd.url.clone(), "a --ram 1088K");
    let gateway = &cluster.gateways[0];
    (0..2).for_each(|_| drop(warm(gateway, 0..MIB)));
    assert!(gateway.node_share(|| drop(read_in_pieces(&mut client, MIB..8 * MIB))) < 0.1);
    assert!(cluster.nodes[0].count("bypassed_bytes") > 2 * MIB);
}

#[test]
fn overlapping_requests_of_every_kind_keep_every_sector_right() {
    let nodes = ["a --ram 1M", "b --cache c --cache-size 2M --admission prefetch-1m-on-miss"];
    let mut cluster = Cluster::start(MIB, "--cache c --cache-size 2M --mode write-back", &nodes, 2);
    cluster.home.host.control("detach data").succeeds();
    assert!(eventually(|| cluster.gateways.iter().all(|it| it.status()["disks"][0].is_null())));
    let mut ledger = Ledger::create(&cluster.home.host, "odd.img", 3 * MIB + 512, 1);
    cluster.home.host.control("attach data=odd.img").succeeds();
    let turn = std::cell::Cell::new(0);
    assert!(eventually(|| {
        ledger.exercise(|| cluster.gateways[turn.replace(turn.get() + 1) % 2].connect(), 10);
        cluster.gateways.iter().all(|gateway| gateway.count("node_bytes") > MIB)
    }));
    ledger.verify_export(cluster.gateways[0].connect());
    cluster.gateways.iter_mut().chain(&mut cluster.nodes).for_each(Member::stop);
    cluster.home.host.control("drain data").succeeds();
    ledger.verify(&cluster.home.host.read("odd.img"));
}

#[test]
fn each_role_has_its_status_its_metrics_and_its_refusals() {
    let cluster = Cluster::start(MIB, "--read-only", &["b --capacity 3"], 1);
    let (home, node, gateway) = (&cluster.home, &cluster.nodes[0], &cluster.gateways[0]);
    warm(gateway, 0..MIB);
    assert_eq!(gateway.connect().write(0, &[0; 512]), Err(EPERM));
    assert_eq!(gateway.host.control("status --json").json()["cluster"]["nodes"][0]["capacity"], 3);
    let manual = |page: &str| fs::read_to_string(workspace_root().join("docs").join(page)).unwrap();
    for (member, role) in
        [(home, "a home at"), (node, "a node of layer b at"), (gateway, "a gateway;")]
    {
        mentions(&member.host.control("status").succeeds(), &[role, &home.peer_address()]);
        let page = member.metrics();
        let input = File::open(member.host.write("page.txt", &page)).unwrap();
        let promtool =
            Process::spawn_reading(&mut member.host.tool("promtool check metrics"), input);
        promtool.unwrap().wait().success().unwrap();
        mentions(&page, &["ringcache_cluster_connected"]);
        for line in page.lines().filter_map(|line| line.strip_prefix("# TYPE ringcache_")) {
            mentions(&manual("metrics.md"), &[&format!("`{}`", line.split(' ').next().unwrap())]);
        }
    }
    mentions(&gateway.host.control("set --ram 1M").fails_with(1), &["caches nothing"]);
    mentions(&node.host.control("set --mode write-around").fails_with(1), &["no writes"]);
    mentions(&node.host.control("attach x=x.img").fails_with(1), &["to a home"]);
    node.host.control("set --ram 1M").succeeds();

    let (host, manuals) = (Host::new(), manual("configuration.md") + &manual("cluster.md"));
    for role in ["node", "gateway"] {
        let help = host.ringcache(&format!("{role} -h")).succeeds();
        let flags =
            help.lines().filter_map(|line| line.strip_prefix("      --")?.split(' ').next());
        flags.for_each(|flag| mentions(&manuals, &[&format!("`--{flag}")]));
    }
    mentions(&host.control("gateway").fails_with(2), &["--etcd"]);
    mentions(&host.control("node --layer a --mode write-back").fails_with(2), &["no writes"]);
}
