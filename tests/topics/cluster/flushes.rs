//! A gateway's flush never succeeds over a write that is lost.

use std::process::Command;

use support::cluster::{Cluster, DISK, Etcd, Member};
use support::nbd::{EIO, Failure};
use support::{MIB, Run, eventually, mentions, needs_root, noise};

/// The home, as it would start after its host had.
fn after_reboot(home: &Member, boot: &str) -> Command {
    home.host.write("boot", boot);
    home.host.write("boot.sh", "mount --bind boot /proc/sys/kernel/random/boot_id && exec \"$@\"");
    home.host.wrap("unshare --mount sh boot.sh", &home.command())
}

#[test]
fn flushes_fail_only_if_the_home_may_have_lost_writes() {
    needs_root!();
    let Cluster { gateways, mut home, etcd: _etcd, .. } = Cluster::start(MIB, "", &[], 2);
    let [mut client, mut bystander] = [0, 1].map(|index| gateways[index].connect());
    client.write(0, &[1; 512]).unwrap();
    home.restart();
    client.flush().unwrap();

    bystander.flush().unwrap();
    client.write(0, &[2; 512]).unwrap();
    home.stop();
    home.restart_as(after_reboot(&home, "second"));
    client.flush().unwrap();

    client.write(0, &[3; 512]).unwrap();
    assert_eq!(bystander.read(0, 512).unwrap(), [3; 512]);
    home.restart_as(after_reboot(&home, "third"));
    assert_eq!([bystander.flush(), client.flush(), client.flush()], [Err(EIO); 3]);
    assert_eq!(gateways[0].status()["disks"][0]["faults"][0], "flush-failed");

    gateways[0].host.control("detach data --disconnect").succeeds();
    gateways[0].connect().flush().unwrap();
}

#[test]
fn a_gateway_remembers_the_homes_crash_when_its_clients_leave_and_when_it_restarts() {
    needs_root!();
    let Cluster { mut gateways, mut home, etcd: _etcd, .. } = Cluster::start(MIB, "", &[], 1);
    let gateway = &mut gateways[0];
    let mut client = gateway.connect();
    client.read(0, 512).unwrap();
    home.kill();
    assert!(eventually(|| gateway.log().contains("cannot reach")));
    drop(client);
    home.restart_as(after_reboot(&home, "second"));
    assert!(eventually(|| gateway.status()["disks"][0]["faults"][0] == "flush-failed"));
    gateway.restart();
    assert_eq!(gateway.connect().flush(), Err(EIO));
}

#[test]
fn gateways_hang_up_once_a_format_has_taken_dirty_data() {
    let flags = "--cache cache.img --cache-size 16M --mode write-back";
    let Cluster { gateways, mut home, etcd: _etcd, .. } = Cluster::start(MIB, flags, &[], 1);
    let mut client = gateways[0].connect();
    client.write(0, &[1; 512]).and_then(|()| client.flush()).unwrap();
    home.stop();
    home.host.ringcache("format cache.img --discard-dirty").succeeds();
    home.restart();
    assert!(client.read(0, 512).is_err());
    assert!(eventually(|| client.flush() == Err(Failure::HungUp)));
}

#[test]
fn a_kill_costs_nothing_where_the_server_needs_no_flush() {
    let etcd = Etcd::start();
    let mut home = Member::new(&format!(
        "serve --etcd {} --disk {DISK}=nbd+unix:///?socket=store.sock",
        etcd.url
    ));
    let _server = home.host.nbd_server_without_flush();
    home.restart();
    home.connect().write(0, &[0; 512]).unwrap();
    home.restart();
    home.connect().flush().unwrap();
}

#[test]
fn a_killed_home_remembers_that_its_server_had_unflushed_writes() {
    let (etcd, disk) = (Etcd::start(), format!("{DISK}=nbd+unix:///?socket=store.sock"));
    let mut home = Member::new(&format!("serve --etcd {} --disk {disk}", etcd.url));
    home.host.write("a.img", noise(1, MIB));
    let server = home.host.volatile_nbd_server();
    home.restart();
    let gateway = Member::start(&format!("gateway --etcd {}", etcd.url));
    let mut client = gateway.connect();
    client.write(0, &[1; 512]).and_then(|()| client.flush()).unwrap();
    home.restart();
    client.flush().unwrap();
    client.write(0, &[2; 512]).unwrap();
    home.stop();
    home.restart();
    client.flush().unwrap();

    client.write(0, &[3; 512]).unwrap();
    home.kill();
    drop(server);
    let _server = home.host.volatile_nbd_server();
    home.restart();
    assert_eq!(client.read(0, 512).unwrap(), [2; 512]);
    assert_eq!(home.connect().flush(), Err(EIO));
    assert_eq!(client.flush(), Err(EIO));
    mentions(&home.log(), &["was killed with writes"]);

    home.host.control("detach data --disconnect").succeeds();
    home.host.control(&format!("attach {disk}")).succeeds();
    home.restart();
    home.connect().flush().unwrap();
}
