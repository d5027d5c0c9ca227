//! A home that is short of descriptors.

use support::cluster::{Etcd, Member};
use support::{MIB, eventually, mentions};

use super::home_of_many;

#[test]
fn idle_nodes_take_few_connections_and_busy_ones_crowd_out_no_gateway() {
    const DISKS: usize = 24;
    let etcd = Etcd::start();
    let mut home = home_of_many(&etcd.url, DISKS);
    home.restart_as(home.host.wrap("prlimit --nofile=1024:1024", &home.command()));
    let start = |role: &str| Member::start(&format!("{role} --etcd {}", etcd.url));
    let _nodes = ["a", "b", "a", "b"].map(|it| start(&format!("node --ram 24M --layer {it}")));
    let holders = || -> u64 {
        let disks = home.status()["cluster"]["disks"].take();
        disks.as_array().unwrap().iter().map(|disk| disk["holders"].as_u64().unwrap()).sum()
    };
    assert!(eventually(|| holders() >= 16));
    assert_eq!(holders(), 16);
    let write_all = |gateway: &Member, byte: u8| {
        let clients = (0..DISKS).map(|index| gateway.connect_to(&format!("d{index}")));
        let mut clients = Vec::from_iter(clients);
        clients.iter_mut().for_each(|client| client.write(0, &[byte; 512]).unwrap());
        clients
    };
    let reader = start("gateway");
    let mut clients = write_all(&reader, 1);

    assert!(eventually(|| {
        for (client, stripe) in (0..DISKS).flat_map(|client| (0..8).map(move |it| (client, it))) {
            clients[client].read(stripe * MIB, 512).unwrap();
        }
        home.log().contains("connections of nodes")
    }));
    mentions(&home.log(), &["WARN peer 127.0.0.1 is refused", "ulimit"]);
    write_all(&start("gateway"), 2);
    clients.iter_mut().for_each(|client| assert_eq!(client.read(0, 512).unwrap(), [2; 512]));
    assert_eq!(home.status()["cluster"]["refused_peers"]["too-many-gateways"], 0);
}
