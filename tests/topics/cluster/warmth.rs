//! What nodes keep across restarts, and what gateways' clients are told.

use support::cluster::{Cluster, Member};
use support::nbd::Failure;
use support::{MIB, Run, eventually, noise};

use super::{read_in_pieces, warm};

const DISK_BYTES: u64 = 16 * MIB;

/// The share of one pass over the disk that the node serves from flash.
fn flash_share(cluster: &Cluster) -> f64 {
    let (gateway, node) = (&cluster.gateways[0], &cluster.nodes[0]);
    let mut client = gateway.connect();
    let reach_node = || gateway.node_share(|| drop(client.read(0, 512).unwrap())) == 1.0;
    assert!(eventually(reach_node));
    let before_bytes = node.disk_count("flash_read_bytes");
    assert!(read_in_pieces(&mut client, 0..DISK_BYTES) == cluster.home.host.read("data.img"));
    (node.disk_count("flash_read_bytes") - before_bytes) as f64 / DISK_BYTES as f64
}

#[test]
fn flash_stays_warm_across_restarts_of_the_node_and_clean_ones_of_the_home() {
    let node = "a --cache cache.img --cache-size 32M --ram 0 --admission on-miss";
    let mut cluster = Cluster::start(DISK_BYTES, "", &[node], 1);
    assert!(eventually(|| flash_share(&cluster) == 1.0));
    type Step = fn(&mut Member);
    let steps: [(bool, Step); 3] =
        [(false, Member::stop), (false, Member::kill), (true, Member::stop)];
    for (is_home, end) in steps {
        let member = if is_home { &mut cluster.home } else { &mut cluster.nodes[0] };
        let address = member.peer_address();
        end(member);
        member.restart();
        // Another program may have taken its port, and the old one stays in etcd for a while.
        if member.peer_address() != address {
            assert!(eventually(|| !cluster.gateways[0].status().to_string().contains(&address)));
        }
        let share = flash_share(&cluster);
        assert!(share >= 0.9, "{share}");
    }

    // Both are away, one after the other, and one stripe is written between.
    cluster.nodes[0].stop();
    cluster.home.connect().write(5 * MIB + 512, &[1; 512]).unwrap();
    cluster.home.stop();
    cluster.home.restart();
    cluster.nodes[0].restart();
    assert!(flash_share(&cluster) >= 0.9);
    assert_eq!(["stale_stripes", "resets"].map(|key| cluster.nodes[0].count(key)), [1, 0]);

    // A disk that has left meanwhile gives its flash back.
    cluster.nodes[0].stop();
    cluster.home.host.control("detach data --disconnect").succeeds();
    cluster.nodes[0].restart();
    assert!(eventually(|| cluster.nodes[0].status()["disks"][0].is_null()));
}

#[test]
fn clients_are_fenced_if_an_uncached_disk_was_changed_while_its_home_was_down() {
    let mut cluster = Cluster::start(MIB, "", &["a"], 1);
    for (seed, is_clean) in [(2, true), (3, false)] {
        let mut client = cluster.gateways[0].connect();
        warm(&cluster.gateways[0], 0..MIB);
        for is_changed in [false, true] {
            if is_clean {
                cluster.home.stop()
            } else {
                cluster.home.kill()
            }
            is_changed.then(|| cluster.home.host.write_at("data.img", 0, &noise(seed, MIB)));
            cluster.home.restart();
            assert_eq!(client.flush().and(client.read(0, 512)).is_err(), is_changed);
        }
        assert!(eventually(|| client.read(0, 512) == Err(Failure::HungUp)));
        assert!(warm(&cluster.gateways[0], 0..MIB) == noise(seed, MIB));
    }
}
