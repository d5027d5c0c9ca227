//! A name has one home.

use std::process::Command;

use support::cluster::{Cluster, Etcd, Member};
use support::nbd::Failure;
use support::{Host, MIB, Nbd, Proxy, Run, Signal, eventually, mentions, needs_root, noise};

#[test]
fn a_second_home_is_refused_until_the_first_has_stopped() {
    let mut cluster = Cluster::start(MIB, "", &["a"], 1);
    let mut second = Member::home(&cluster.etcd.url, &noise(2, MIB), "");
    mentions(
        &second.command().fails_with(1),
        &["has a disk of this name", &cluster.home.peer_address()],
    );
    let mut client = cluster.gateways[0].connect();
    assert!(super::warm(&cluster.gateways[0], 0..MIB) == noise(1, MIB));

    // A client of the first disk never gets the second one's bytes.
    cluster.home.stop();
    second.restart();
    assert!(client.read(0, 512).is_err());
    assert!(eventually(|| client.flush() == Err(Failure::HungUp)));
    assert!(super::warm(&cluster.gateways[0], 0..MIB) == noise(2, MIB));
}

fn on_another_host(home: &Member) -> Command {
    home.host.write("host.sh", "echo other > /proc/sys/kernel/hostname && exec \"$@\"");
    home.host.wrap("unshare --uts sh host.sh", &home.command())
}

#[test]
fn another_host_needs_the_operators_word_and_the_old_home_then_yields() {
    needs_root!();
    let etcd = Etcd::start();
    let proxy = Proxy::start(&etcd.address);
    let mut first = Member::home(&format!("http://{}", proxy.address), &noise(1, MIB), "");
    first.restart();
    let mut client = first.connect();
    proxy.cut("");
    let mut second = Member::home(&etcd.url, &noise(2, MIB), "");
    assert!(eventually(|| on_another_host(&second).fails_with(1).contains("--take-over data")));
    client.write(0, &[1; 512]).unwrap();

    second.line += " --take-over data";
    second.restart_as(on_another_host(&second));
    proxy.mend();
    assert!(eventually(|| client.read(0, 512) == Err(Failure::HungUp)));
    assert!(Nbd::connect(&first.host.path("run/nbd.sock"), "data").is_err());
    mentions(&first.host.control("status").succeeds(), &["another home took this name"]);
    first.stop();
    assert_eq!(second.status()["cluster"]["disks"][0]["home"], second.peer_address());

    second.stop();
    first.restart();
}

#[test]
fn a_home_that_gets_its_name_back_distrusts_its_cache() {
    needs_root!();
    let (etcd, store) = (Etcd::start(), Host::new());
    store.write("a.img", noise(1, 32 * MIB));
    let _server = store.nbd_server("", "");
    let uri = format!("nbd+unix:///?socket={}", store.path("store.sock").display());
    let line = format!("serve --etcd {} --disk data={uri}", etcd.url);
    let cache = "--cache cache.img --cache-size 16M --ram 0 --admission on-miss";
    let (mut first, mut second) = (Member::new(&format!("{line} {cache}")), Member::new(&line));
    let cached_bytes = |home: &Member| home.status()["disks"][0]["cached_bytes"].clone();
    first.restart();
    for detaches in [false, true] {
        assert!(eventually(|| {
            first.connect().read(8 * MIB, MIB).unwrap();
            cached_bytes(&first) == MIB
        }));
        first.stop();
        first.restart();
        assert_eq!(cached_bytes(&first), MIB);
        first.stop();

        second.restart_as(on_another_host(&second));
        // No sample of the cache can see this.
        second.connect().write(16 * MIB, &[2; 512]).unwrap();
        if detaches {
            second.host.control("detach data").succeeds();
        }
        second.stop();
        first.restart();
        assert_eq!(cached_bytes(&first), 0);
    }
}

#[test]
fn a_gateway_that_slept_through_another_hosts_turn_hangs_up() {
    needs_root!();
    let Cluster { mut gateways, mut home, etcd, .. } = Cluster::start(MIB, "", &[], 1);
    let mut client = gateways[0].connect();
    client.read(0, 512).unwrap();
    gateways[0].signal(Signal::SIGSTOP);
    home.stop();
    let mut second = Member::home(&etcd.url, &noise(2, MIB), "");
    second.restart_as(on_another_host(&second));
    second.stop();
    home.restart();
    gateways[0].signal(Signal::SIGCONT);
    assert!(eventually(|| client.read(0, 512) == Err(Failure::HungUp)));
}

#[test]
fn detaching_a_missing_disk_removes_its_name() {
    let etcd = Etcd::start();
    let flags = "--disk other=other.img --cache cache.img --cache-size 16M";
    let mut home = Member::home(&etcd.url, &noise(1, MIB), flags);
    home.host.write("other.img", noise(2, MIB));
    home.restart();
    let gateway = Member::start(&format!("gateway --etcd {}", etcd.url));
    let exports = || gateway.status()["disks"].as_array().unwrap().len();
    assert!(eventually(|| exports() == 2));
    home.stop();
    home.host.rename("data.img", "gone.img");
    home.restart();
    home.host.control("detach data").succeeds();
    assert!(eventually(|| exports() == 1));
}

#[test]
fn gateways_hang_up_only_if_the_disk_is_not_what_their_clients_knew() {
    let flags = "--cache cache.img --cache-size 16M --mode write-back --drain-rate 1";
    let mut cluster = Cluster::start(MIB, flags, &[], 1);
    let mut client = cluster.gateways[0].connect();
    client.write(0, &[1; 512]).and(client.flush()).unwrap();
    cluster.home.stop();
    cluster.home.line += " --discard-dirty data";
    cluster.home.restart();
    assert!(eventually(|| {
        let read = client.read(0, 512);
        assert_ne!(read, Err(Failure::HungUp));
        read == Ok(vec![1; 512])
    }));
    cluster.home.stop();
    cluster.home.host.write_at("data.img", 0, &[2; 512]);
    cluster.home.restart();
    assert!(eventually(|| {
        let read = client.read(0, 512);
        assert_ne!(read, Ok(vec![2; 512]));
        read == Err(Failure::HungUp)
    }));
}
