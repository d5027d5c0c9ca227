//! Every way in which a home's disk changes reaches the nodes.

use support::cluster::{Cluster, DISK, Etcd, Member};
use support::nbd::{Failure, Request, TRIM, WRITE_ZEROES};
use support::{LoopDevice, MIB, Run, Signal, eventually, mentions, needs_root, noise};

use super::warm;

const DISK_BYTES: u64 = 2 * MIB;
const NODES: [&str; 2] = ["a", "b --cache cache.img --cache-size 8M --ram 0 --admission on-miss"];

#[test]
fn writes_discards_and_zeroes_from_gateways_and_from_the_home() {
    let cluster = Cluster::start(DISK_BYTES, "", &NODES, 2);
    let mut offset_bytes = MIB - 4096 - 512;
    for writer in [&cluster.gateways[1], &cluster.home] {
        for command in [None, Some(TRIM), Some(WRITE_ZEROES)] {
            let before = warm(&cluster.gateways[0], 0..DISK_BYTES);
            match command {
                None => writer.connect().write(offset_bytes, &noise(2, 16384)).unwrap(),
                Some(it) => {
                    drop(writer.connect().call(Request::new(it, offset_bytes, 16384), &[]).unwrap())
                }
            }
            let after = cluster.home.host.read("data.img");
            assert!(after != before);
            assert!(cluster.gateways[0].connect().read(0, DISK_BYTES).unwrap() == after);
            assert!(warm(&cluster.gateways[0], 0..DISK_BYTES) == after);
            offset_bytes += 65536;
        }
    }
}

#[test]
fn a_write_that_goes_around_the_home() {
    needs_root!();
    let (etcd, mut home) = (Etcd::start(), Member::new(""));
    let device = LoopDevice::attach(&home.host.write("data.img", noise(1, DISK_BYTES))).unwrap();
    let path = device.path().display().to_string();
    home.line = format!("serve --etcd {} --disk {DISK}={path} --probe on", etcd.url);
    home.restart();
    let [_node, gateway] = ["node --layer a", "gateway"]
        .map(|role| Member::start(&format!("{role} --etcd {}", etcd.url)));
    warm(&gateway, 0..DISK_BYTES);
    home.host.write_at(&path, MIB, &[7; 4096]);
    assert!(eventually(|| warm(&gateway, 0..DISK_BYTES) == home.host.read("data.img")));
    home.stop();
}

#[test]
fn a_disk_that_changes_while_it_is_away_or_its_node_is() {
    let mut cluster = Cluster::start(DISK_BYTES, "", &NODES, 1);
    let change = |cluster: &Cluster, seed: u64| {
        cluster.home.host.write_at("data.img", 0, &noise(seed, DISK_BYTES))
    };
    let expect = |cluster: &Cluster, seed: u64| {
        // A client that comes before the gateway has learnt of a change is fenced.
        let read = || cluster.gateways[0].connect().read(0, DISK_BYTES);
        assert!(eventually(|| read()
            .inspect(|it| assert!(*it == noise(seed, DISK_BYTES)))
            .is_ok()));
        cluster.wait_for_leases();
        assert!(warm(&cluster.gateways[0], 0..DISK_BYTES) == noise(seed, DISK_BYTES));
    };
    expect(&cluster, 1);

    // As when a power cut takes writes back.
    cluster.home.kill();
    change(&cluster, 2);
    cluster.home.restart();
    expect(&cluster, 2);

    // The connection for earlier clients may be just about to end.
    assert!(eventually(|| cluster.home.count("gateways") == 0));
    let mut client = cluster.gateways[0].connect();
    assert!(eventually(|| cluster.home.count("gateways") == 1));
    mentions(&cluster.home.host.control("detach data").fails_with(1), &["1 open", "--disconnect"]);
    cluster.home.host.control("detach data --disconnect").succeeds();
    change(&cluster, 3);
    cluster.home.host.control("attach data=data.img").succeeds();
    assert!(eventually(|| {
        assert!(client.flush().is_err());
        client.read(0, 512) == Err(Failure::HungUp)
    }));
    expect(&cluster, 3);

    cluster.nodes.remove(0).stop();
    for (seed, is_clean) in [(4, true), (5, false)] {
        assert!(eventually(|| {
            warm(&cluster.gateways[0], 0..DISK_BYTES);
            cluster.nodes[0].status()["disks"][0]["cached_bytes"] == DISK_BYTES
        }));
        if is_clean {
            cluster.nodes[0].stop()
        } else {
            cluster.nodes[0].kill()
        }
        cluster.home.connect().write(0, &noise(seed, DISK_BYTES)).unwrap();
        cluster.nodes[0].restart();
        expect(&cluster, seed);
        assert_eq!(cluster.nodes[0].count("stale_stripes"), DISK_BYTES / MIB);
    }
}

#[test]
fn a_node_that_falls_far_behind_is_cut_off_and_drops_what_it_has_missed() {
    let mut cluster = Cluster::start(DISK_BYTES, "", &["a"], 1);
    warm(&cluster.gateways[0], 0..DISK_BYTES);
    cluster.nodes[0].signal(Signal::SIGSTOP);
    let mut client = cluster.home.connect();
    (0..4200).for_each(|_| client.write(0, &[1; 512]).unwrap());
    client.write(MIB, &[2; 512]).unwrap();
    cluster.nodes[0].signal(Signal::SIGCONT);
    assert!(warm(&cluster.gateways[0], 0..DISK_BYTES) == cluster.home.host.read("data.img"));
    assert_eq!(cluster.nodes[0].count("stale_stripes"), 2);
}
