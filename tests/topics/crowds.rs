//! Many clients that are idle or slow.

use std::net::TcpStream;

use support::nbd::{Failure, READ, Request, WRITE};
use support::{Daemon, Host, MIB, Nbd, Run, eventually, mentions, noise};

const NBDINFO: &str = "nbdinfo nbd+unix:///a?socket=run/nbd.sock";
const ERR_POLICY: Failure = Failure::Code(1 << 31 | 2);

#[test]
fn one_process_cannot_take_every_connection() {
    let host = Host::new();
    host.sparse_file("a.img", MIB);
    let daemon = host.start("--disk a=a.img --max-connections 8");
    let mut idle: Vec<Nbd> = (0..6).map(|_| daemon.connect("a")).collect();
    assert_eq!(Nbd::connect(&daemon.socket(), "a").err(), Some(ERR_POLICY));
    mentions(&daemon.log(), &["--max-connections"]);
    host.tool(NBDINFO).succeeds();
    idle.iter_mut().for_each(|client| client.flush().unwrap());
    idle.clear();
    assert!(eventually(|| Nbd::connect(&daemon.socket(), "a").is_ok()));
}

#[test]
fn silent_callers_take_neither_the_clients_places_nor_all_descriptors() {
    let host = Host::new();
    host.sparse_file("a.img", MIB);
    host.sparse_file("b.img", MIB);
    let serve = host.serve("--disk a=a.img --nbd 127.0.0.1:0 --nbd unix:run/nbd.sock");
    let daemon = Daemon::start(&host, &mut host.wrap("prlimit --nofile=128", &serve));
    let mut in_handshake = Nbd::greet(&daemon.socket(), 3).unwrap();
    let address = daemon.address("nbd");
    let _silent: Vec<Nbd> = (0..150).map(|_| Nbd::greet_tcp(&address, 3).unwrap()).collect();
    let address = daemon.address("http");
    let _idle: Vec<TcpStream> = (0..150).map(|_| TcpStream::connect(&address).unwrap()).collect();
    in_handshake.option(3, &[]).unwrap();
    host.tool(NBDINFO).succeeds();
    mentions(&daemon.metrics(), &["ringcache_requests_total"]);
    host.control("attach b=b.img").succeeds();
    daemon.stop();
}

#[test]
fn stalled_clients_beyond_the_bound_are_cut_off_and_idle_ones_never() {
    let (host, data) = (Host::new(), noise(1, 9 * MIB));
    host.write("a.img", &data);
    let daemon = host.start("--disk a=a.img --ram 0");
    let mut idle: Vec<Nbd> = (0..20).map(|_| daemon.connect("a")).collect();
    idle.iter_mut().for_each(|client| client.write(0, &data[..2 * MIB as usize]).unwrap());
    let stall = |number: u64| {
        let (mut client, is_read) = (daemon.connect("a"), number.is_multiple_of(2));
        let (command, sent) =
            if is_read { (READ, &[][..]) } else { (WRITE, &data[..data.len() - 100]) };
        client.send(Request::new(command, 0, 9 * MIB), sent).unwrap();
        (client, is_read)
    };
    let stalled: Vec<(Nbd, bool)> = (0..20).map(stall).collect();
    assert!(eventually(|| daemon.log().matches("is cut off").count() >= 4));
    assert!(eventually(|| daemon.count("a", "connections") == 20 + 16));
    // Those that are borne can go on.
    let resume = |(mut client, is_read): (Nbd, bool)| {
        client.put(if is_read { &[] } else { &data[data.len() - 100..] }).ok()?;
        let reply = client.receive().ok()?.1.unwrap();
        assert!(!is_read || reply == data);
        Some(())
    };
    assert_eq!(stalled.into_iter().filter_map(resume).count(), 16);
    idle.iter_mut().for_each(|client| client.flush().unwrap());
}

#[test]
fn clients_that_stall_together_share_one_bound_and_hold_up_no_small_request() {
    let host = Host::new();
    host.sparse_file("a.img", 2048 * MIB);
    let daemon = host.start("--disk a=a.img --ram 0");
    let mut crowd: Vec<Nbd> = (0..48).map(|_| daemon.connect("a")).collect();
    for (number, client) in (0..).zip(&mut crowd) {
        client.send(Request::new(READ, number * 32 * MIB, 32 * MIB), &[]).unwrap();
    }
    assert!(eventually(|| daemon.count("a", "reads") >= 32));
    assert_eq!(daemon.connect("a").read(0, 4096).unwrap(), [0; 4096]);
    let reads = daemon.count("a", "reads");
    assert!(reads == 33 || daemon.log().contains("is cut off"), "{reads}");
    crowd.clear();
    assert!(eventually(|| daemon.count("a", "connections") == 0));
}
