//! Concurrent reads and writes of a sector, through two gateways and the home, while things fail.

use std::io::{self, Read};
use std::net::TcpStream;
use std::time::Duration;

use support::cluster::{Cluster, Etcd, Member};
use support::history::{History, Operation, check_linearizable};
use support::nbd::{EIO, READ, Request, WRITE};
use support::{MIB, Proxy, Signal, eventually, mentions};

const DISK_BYTES: u64 = 4 * MIB;
/// Kinds of frame, which are their second bytes.
const DATA: u8 = 10;
const INVALIDATE: u8 = 15;
const FLASH: &str = "--cache cache.img --cache-size 4M";

/// Its home is called through the proxy, and it has no nodes yet.
fn start_behind(proxy: &Proxy, home_flags: &str) -> Cluster {
    let etcd = Etcd::start();
    let flags = format!("--peer-advertise {} {home_flags}", proxy.address);
    let mut home = Member::home(&etcd.url, &vec![0; DISK_BYTES as usize], &flags);
    home.restart();
    proxy.set_target(&home.peer_address());
    let gateways = [(); 2].map(|()| Member::start(&format!("gateway --etcd {}", etcd.url))).into();
    Cluster { gateways, nodes: Vec::new(), home, etcd }
}

fn record(cluster: &Cluster) -> History {
    let members = cluster.gateways.iter().chain(&cluster.gateways).chain([&cluster.home]);
    History::record(members.map(|member| member.host.path("run/nbd.sock")).collect())
}

/// A history in which no node answers would show nothing.
#[track_caller]
fn advance_on_nodes(cluster: &Cluster, history: &History) {
    cluster.wait_for_leases();
    for node in &cluster.nodes {
        let hit_bytes = || {
            let disk = &node.status()["disks"][0];
            ["ram_read_bytes", "flash_read_bytes"]
                .map(|key| disk[key].as_u64())
                .into_iter()
                .flatten()
                .sum::<u64>()
        };
        let before_bytes = hit_bytes();
        assert!(eventually(|| hit_bytes() > before_bytes));
    }
    history.advance();
}

#[test]
fn it_holds_while_nodes_are_killed_frozen_and_cut_off() {
    let to_home = Proxy::start("");
    let mut cluster = start_behind(&to_home, "");
    let (to_etcd, etcd_url) = (Proxy::start(&cluster.etcd.address), cluster.etcd.url.clone());
    cluster.add_node(&etcd_url, "a");
    cluster.add_node(
        &format!("http://{}", to_etcd.address),
        &format!("b {FLASH} --ram 0 --admission on-miss"),
    );
    let history = record(&cluster);
    advance_on_nodes(&cluster, &history);

    for victim in 0..2 {
        let waits = cluster.home.count("lease_waits");
        cluster.nodes[victim].signal(Signal::SIGSTOP);
        history.advance();
        cluster.nodes[victim].signal(Signal::SIGCONT);
        advance_on_nodes(&cluster, &history);

        // First what was held back arrives late, and then it is lost.
        let caller = format!("\"{}\"", cluster.nodes[victim].peer_address());
        for is_lost in [false, true] {
            to_home.cut(&caller);
            history.advance();
            if is_lost {
                to_home.sever(&caller);
            }
            to_home.mend();
            advance_on_nodes(&cluster, &history);
        }
        assert!(cluster.home.count("lease_waits") > waits);
        assert!(cluster.nodes[victim].count("stale_stripes") > 0);

        cluster.nodes[victim].kill();
        history.advance();
        cluster.nodes[victim].restart();
        assert!(eventually(|| cluster.gateways.iter().all(|it| it.known_nodes() == 2)));
        advance_on_nodes(&cluster, &history);
    }

    to_etcd.cut("");
    assert!(eventually(|| cluster.gateways.iter().all(|it| it.known_nodes() == 1)));
    history.advance();
    to_etcd.mend();
    advance_on_nodes(&cluster, &history);

    assert_eq!(history.failed_writes(), 0);
    check_linearizable(&history.finish()).unwrap();
}

#[test]
fn it_holds_while_the_home_or_etcd_restarts() {
    let to_home = Proxy::start("");
    let mut cluster = start_behind(&to_home, &format!("{FLASH} --mode write-back"));
    let etcd_url = cluster.etcd.url.clone();
    cluster.add_node(&etcd_url, "a");
    cluster.add_node(&etcd_url, &format!("b {FLASH} --admission prefetch-on-miss"));
    let history = record(&cluster);
    advance_on_nodes(&cluster, &history);

    // In the last round the nodes do not hear that their home has gone.
    for (is_clean, is_unheard) in [(true, false), (false, false), (false, true)] {
        if is_clean {
            cluster.home.stop();
        } else if is_unheard {
            to_home.cut("\"node\"");
        }
        cluster.home.restart();
        to_home.set_target(&cluster.home.peer_address());
        history.advance();
        to_home.mend();
        advance_on_nodes(&cluster, &history);
    }

    // The gateways lose their connections, with requests in flight. A read is sent again unseen,
    // so this is repeated until a write was among them, which fails.
    let failed_before = history.failed_writes();
    assert!(eventually(|| {
        to_home.cut("\"gateway\"");
        assert!(eventually(|| to_home.held().iter().any(|message| !message.is_empty())));
        to_home.sever("\"gateway\"");
        to_home.mend();
        advance_on_nodes(&cluster, &history);
        history.failed_writes() > failed_before
    }));

    cluster.etcd.restart();
    advance_on_nodes(&cluster, &history);
    cluster.etcd.kill();
    history.advance();
    cluster.etcd.wipe();
    cluster.etcd.restart();
    assert!(eventually(|| cluster
        .gateways
        .iter()
        .all(|it| it.is_connected() && it.known_nodes() == 2)));
    advance_on_nodes(&cluster, &history);

    check_linearizable(&history.finish()).unwrap();
}

/// Its stripes follow from its address, which it keeps.
fn warm_node(layer: &str) -> String {
    format!("{layer} {FLASH} --ram 0 --admission on-miss --peer-listen {}:9734", Etcd::own_host())
}

#[test]
fn it_holds_while_hot_stripes_are_spread_nodes_return_warm_and_etcd_loses_its_leader() {
    let mut etcds = Vec::from(Etcd::start_three());
    let urls = Vec::from_iter(etcds.iter().map(|it| it.url.clone())).join(",");
    let mut home = Member::home(&urls, &vec![0; DISK_BYTES as usize], "");
    home.restart();
    let gateways = [(); 2].map(|()| Member::start(&format!("gateway --etcd {urls}"))).into();
    assert!(eventually(|| etcds.iter().any(Etcd::is_leader)));
    etcds.sort_by_cached_key(Etcd::is_leader);
    let mut cluster = Cluster { gateways, nodes: Vec::new(), home, etcd: etcds.pop().unwrap() };
    ["a", "b", "a", "b"].iter().for_each(|layer| cluster.add_node(&urls, &warm_node(layer)));
    let history = record(&cluster);
    history.heat_up();
    let advance_spread = |cluster: &Cluster| {
        assert!(eventually(|| cluster.gateways.iter().all(|it| it.count("hot_stripes") > 0)));
        advance_on_nodes(cluster, &history);
    };
    advance_spread(&cluster);

    // This stripe is never written, so every node that has had it returns with it.
    let mut reader = cluster.gateways[0].connect();
    assert!(eventually(|| {
        (0..500).for_each(|_| drop(reader.read(3 * MIB, 4096).unwrap()));
        cluster.nodes.iter().all(|node| node.disk_count("cached_bytes") > 0)
    }));
    for (victim, is_clean) in [(0, true), (1, false)] {
        if is_clean {
            cluster.nodes[victim].stop()
        } else {
            cluster.nodes[victim].kill()
        }
        if !is_clean {
            cluster.etcd.kill();
        }
        history.advance();
        cluster.nodes[victim].restart();
        advance_spread(&cluster);
        let node = &cluster.nodes[victim];
        assert!(!is_clean || node.log().contains("the cache is warm"), "{}", node.log());
        assert_eq!(node.count("resets"), 0);
    }
    assert!(etcds.iter().any(Etcd::is_leader));
    cluster.home.stop();
    cluster.home.restart();
    advance_spread(&cluster);
    assert!(cluster.nodes.iter().all(|node| node.count("resets") == 0));

    assert_eq!(history.failed_writes(), 0);
    check_linearizable(&history.finish()).unwrap();
}

/// A greeting, or a frame with its data.
fn next_message(home: &mut TcpStream) -> io::Result<Vec<u8>> {
    let mut take = |message: &mut Vec<u8>, count: u64| {
        let taken = Read::take(&mut *home, count).read_to_end(message)?;
        if taken as u64 == count { Ok(()) } else { Err(io::Error::other("it has hung up")) }
    };
    let number = |bytes: &[u8]| bytes.iter().fold(0, |number, &it| number << 8 | u64::from(it));
    let mut message: Vec<u8> = Vec::new();
    take(&mut message, 12)?;
    if message.starts_with(b"RINGPEER") {
        let length_bytes = number(&message[10..]);
        return take(&mut message, length_bytes).map(|()| message);
    }
    take(&mut message, 20)?;
    let data_bytes = if message[1] == DATA { number(&message[24..]) } else { 0 };
    take(&mut message, data_bytes).map(|()| message)
}

/// Turns each invalidation to a sector that nobody uses.
fn without_invalidations(home: &mut TcpStream) -> io::Result<Vec<u8>> {
    let mut message = next_message(home)?;
    if message[1] == INVALIDATE {
        message[16..24].copy_from_slice(&(DISK_BYTES - 512).to_be_bytes());
    }
    Ok(message)
}

#[test]
fn the_check_fails_when_invalidations_are_taken_out() {
    let to_home = Proxy::start_with("", without_invalidations);
    let mut cluster = start_behind(&to_home, "");
    let etcd_url = cluster.etcd.url.clone();
    cluster.add_node(&etcd_url, "a");
    let history = record(&cluster);
    advance_on_nodes(&cluster, &history);
    assert!(eventually(|| cluster.nodes[0].count("invalidations") > 50));
    advance_on_nodes(&cluster, &history);
    mentions(&check_linearizable(&history.finish()).unwrap_err(), &["meanwhile"]);
}

/// Tells a node that returns that nothing has changed. Only that answer has data and the id 0.
fn without_changes(home: &mut TcpStream) -> io::Result<Vec<u8>> {
    let mut message = next_message(home)?;
    if message[1] == DATA && message[8..16] == [0; 8] {
        message[32..].fill(0);
    }
    Ok(message)
}

#[test]
fn the_check_fails_when_a_warm_node_does_not_check_its_stripes() {
    let to_home = Proxy::start_with("", without_changes);
    let mut cluster = start_behind(&to_home, "");
    cluster.add_node(&cluster.etcd.url.clone(), &warm_node("a"));
    super::warm(&cluster.gateways[0], 0..MIB);
    assert!(eventually(|| cluster.nodes[0].disk_count("cached_bytes") == MIB));
    cluster.nodes[0].stop();
    let history = record(&cluster);
    (0..3).for_each(|_| history.advance());
    cluster.nodes[0].restart();
    (0..2).for_each(|_| advance_on_nodes(&cluster, &history));
    mentions(&check_linearizable(&history.finish()).unwrap_err(), &["meanwhile"]);
}

#[test]
fn a_write_that_has_failed_does_not_land_over_the_next() {
    let to_home = Proxy::start("");
    let cluster = start_behind(&to_home, "");
    let mut client = cluster.gateways[0].connect();
    client.write(0, &[1; 512]).unwrap();
    let old_connection = to_home.greetings().remove(0);
    to_home.cut(&old_connection);
    client.send(Request::new(WRITE, 0, 512), &[2; 512]).unwrap();
    assert!(eventually(|| to_home.is_holding()));
    to_home.drop_clients();
    assert_eq!(client.receive().unwrap().1, Err(EIO));
    client.write(0, &[3; 512]).unwrap();
    to_home.mend();
    assert!(eventually(|| !to_home.greetings().contains(&old_connection)));
    assert!(eventually(|| cluster.home.count("gateways") == 1));
    assert_eq!(client.read(0, 512).unwrap(), [3; 512]);
}

#[test]
fn a_gateway_answers_no_read_with_the_data_of_an_earlier_one() {
    let to_home = Proxy::start_with("", next_message);
    let cluster = start_behind(&to_home, "");
    let (mut early, mut late) = (cluster.gateways[0].connect(), cluster.gateways[0].connect());
    // The gateway must have connected, or its greeting's answer would be held.
    early.flush().unwrap();
    to_home.cut_replies("\"gateway\"");
    let holds_old_data =
        || to_home.held().iter().any(|it| it.get(1) == Some(&DATA) && it.ends_with(&[0; 512]));
    early.send(Request::new(READ, 0, 512), &[]).unwrap();
    assert!(eventually(holds_old_data));
    cluster.home.connect().write(0, &[1; 512]).unwrap();
    late.send(Request::new(READ, 0, 512), &[]).unwrap();
    let has_asked_again = || cluster.home.status()["disks"][0]["reads"] == 2;
    assert!(eventually(has_asked_again), "the late read waits for the early one's reply");
    assert!(holds_old_data());
    to_home.mend();
    assert_eq!(early.receive().unwrap().1.unwrap(), [0; 512]);
    assert_eq!(late.receive().unwrap().1.unwrap(), [1; 512]);
}

#[test]
fn a_read_does_not_wait_for_a_write_of_its_block() {
    let to_home = Proxy::start("");
    let mut cluster = start_behind(&to_home, "");
    cluster.add_node(&cluster.etcd.url.clone(), "a");
    super::warm(&cluster.gateways[0], 0..MIB);
    let (mut writer, mut reader) = (cluster.gateways[0].connect(), cluster.gateways[0].connect());
    writer.flush().unwrap();
    to_home.cut("\"gateway\"");
    writer.send(Request::new(WRITE, 0, 512), &[1; 512]).unwrap();
    assert!(eventually(|| to_home.is_holding()));
    // Only the node can answer, and it may be late, so the read is repeated.
    let answered = || cluster.gateways[0].status()["disks"][0]["reads"].as_u64();
    let before = answered();
    assert!(eventually(|| {
        reader.send(Request::new(READ, 0, 512), &[]).unwrap();
        answered() > before
    }));
    to_home.mend();
    writer.receive().unwrap().1.unwrap();
}

/// Whether some order of the rest fits both their times and a sector that holds `value`.
fn has_order(rest: &[Operation], value: u64) -> bool {
    let may_be_first = |first: &Operation| {
        rest.iter().all(|it| it.end >= first.start) && (first.is_write || first.value == value)
    };
    rest.is_empty()
        || (0..rest.len()).filter(|&index| may_be_first(&rest[index])).any(|index| {
            has_order(&[&rest[..index], &rest[index + 1..]].concat(), rest[index].value)
        })
}

#[test]
fn the_check_agrees_with_a_search_of_all_orders() {
    let (mut random, mut sound) = (fastrand::Rng::with_seed(1), 0);
    for _ in 0..20_000 {
        let mut times: Vec<Duration> = (1..=12).map(Duration::from_secs).collect();
        random.shuffle(&mut times);
        let operation = |(index, pair): (usize, &[Duration])| {
            let (is_write, start) = (index < 3, pair[0].min(pair[1]));
            let value = if is_write { index as u64 + 1 } else { random.u64(..4) };
            let end =
                if is_write && random.u8(..8) == 0 { Duration::MAX } else { pair[0].max(pair[1]) };
            Operation { client: index, sector: 0, is_write, value, start, end }
        };
        let history: Vec<Operation> = times.chunks(2).enumerate().map(operation).collect();
        assert_eq!(check_linearizable(&history).is_ok(), has_order(&history, 0), "{history:#?}");
        sound += u32::from(has_order(&history, 0));
    }
    assert!((2000..18_000).contains(&sound), "{sound}");
}
