//! Where a gateway's reads go.

use std::time::Duration;

use support::cluster::Cluster;
use support::{MIB, Proxy, Run, eventually, mentions};

use super::warm;

#[test]
fn reads_go_around_a_node_that_is_50_ms_late_and_return_when_it_recovers() {
    let (mut cluster, proxy) = (Cluster::start(4 * MIB, "", &["a"], 1), Proxy::start(""));
    cluster.add_node(&cluster.etcd.url.clone(), &format!("b --peer-advertise {}", proxy.address));
    let (gateway, late) = (&cluster.gateways[0], &cluster.nodes[1]);
    proxy.set_target(&late.peer_address());
    let mut client = gateway.connect();
    let mut share_of_late = || {
        let before = late.disk_count("reads");
        (0..400).for_each(|step| drop(client.read(step % 4 * MIB, 4096).unwrap()));
        (late.disk_count("reads") - before) as f64 / 400.0
    };
    warm(gateway, 0..4 * MIB);
    assert!(eventually(|| share_of_late() > 0.4));

    proxy.set_round_trip(Duration::from_millis(50));
    let share = (0..5).map(|_| share_of_late()).sum::<f64>() / 5.0;
    assert!(share < 0.1, "{share}");
    assert!(eventually(|| share_of_late() < 0.1 && gateway.count("slow_nodes") == 1));
    assert_eq!(gateway.status()["cluster"]["slow_nodes"][0], proxy.address);
    mentions(&gateway.host.control("status").succeeds(), &["slow from here"]);

    proxy.set_round_trip(Duration::ZERO);
    assert!(eventually(|| share_of_late() > 0.4 && gateway.count("slow_nodes") == 0));
}
