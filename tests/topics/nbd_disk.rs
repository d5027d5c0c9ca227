//! A disk that is another NBD server's export.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use support::nbd::{EIO, EPERM};
use support::{Host, Ledger, MIB, Proxy, Run, Signal, eventually, mentions, noise};

const DISK: &str = "--disk a=nbd+unix:///?socket=store.sock";
const CACHE: &str = "--cache cache.img --cache-size 2M";

#[test]
fn every_sector_is_right_whatever_the_server_offers() {
    let strict = "blocksize-maximum=64K blocksize-minimum=512 blocksize-preferred=4K blocksize-error-policy=error";
    for (mode, options, parameters) in [
        ("write-through", "", ""),
        ("write-back", "--filter=nozero", ""),
        ("write-back", "--filter=blocksize-policy", strict),
    ] {
        let host = Host::new();
        let mut ledger = Ledger::create(&host, "a.img", 4 * MIB + 512, 1);
        let _server = host.nbd_server(options, parameters);
        let flags = format!("{DISK} {CACHE} --mode {mode}");
        let daemon = host.start(&flags);
        ledger.exercise(|| daemon.connect("a"), 20);
        daemon.kill();
        let daemon = host.start(&flags);
        ledger.verify_export(daemon.connect("a"));
        host.control("detach a").succeeds();
        ledger.verify(&host.read("a.img"));
        host.control("attach a=nbd+unix:///?socket=store.sock").succeeds();
        ledger.verify_export(daemon.connect("a"));
        daemon.stop();
    }
}

#[test]
fn a_server_may_restart_but_not_take_unflushed_writes_unnoticed() {
    let host = Host::new();
    host.write("a.img", noise(1, MIB));
    let server = host.nbd_server("", "");
    let daemon = host.start(&format!("{DISK} --ram 0"));
    let mut client = daemon.connect("a");
    client.write(0, &[1; 512]).and_then(|()| client.flush()).unwrap();
    drop(server);
    let server = host.nbd_server("", "");
    assert_eq!(client.read(0, 512).unwrap(), [1; 512]);
    client.flush().unwrap();

    client.write(0, &[2; 512]).unwrap();
    drop(server);
    assert_eq!(client.read(0, 512), Err(EIO));
    let _server = host.nbd_server("", "");
    assert!(eventually(|| client.read(0, 512).is_ok()));
    assert_eq!(client.flush(), Err(EIO));
    daemon.shows_fault("a", "flush-failed", "not flushed");
}

#[test]
fn a_server_that_stops_in_good_order_is_let_go() {
    let host = Host::new();
    host.write("a.img", noise(1, MIB));
    let server = host.nbd_server("", "");
    let daemon = host.start(&format!("{DISK} --ram 0"));
    let mut client = daemon.connect("a");
    client.write(0, &[1; 512]).and_then(|()| client.flush()).unwrap();
    let is_back = AtomicBool::new(false);
    let _successor = std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_back.load(Relaxed) {
                assert_eq!(client.read(0, 512).unwrap(), [1; 512]);
            }
        });
        let stopped = server.stop(Signal::SIGTERM);
        let successor = host.nbd_server("", "");
        is_back.store(true, Relaxed);
        assert!(stopped.status.success());
        successor
    });
    client.write(0, &[2; 512]).and_then(|()| client.flush()).unwrap();
}

#[test]
fn a_server_that_refuses_and_hangs_up_at_once_costs_no_request() {
    let host = Host::new();
    host.write("a.img", noise(1, MIB));
    let mut server = host.nbd_server("-t 1", "");
    let daemon = host.start(&format!("{DISK} --ram 0"));
    let mut client = daemon.connect("a");
    for round in 0..10 {
        client.write(0, &[round; 512]).and_then(|()| client.flush()).unwrap();
        // It lingers until the next request.
        server.signal(Signal::SIGTERM);
        let mut old = std::mem::replace(&mut server, host.nbd_server("-t 1", ""));
        assert!(eventually(|| {
            assert_eq!(client.read(0, 512).unwrap(), [round; 512]);
            !old.is_running()
        }));
    }
}

#[test]
fn an_outage_with_nothing_unflushed_fails_no_flush() {
    let host = Host::new();
    host.write("a.img", noise(1, MIB));
    let server = host.nbd_server("", "");
    let daemon = host.start(&format!("{DISK} {CACHE}"));
    let mut client = daemon.connect("a");
    client.write(0, &[1; 512]).and_then(|()| client.flush()).unwrap();
    drop(server);
    assert_eq!(client.write(0, &[2; 512]), Err(EIO));
    client.flush().unwrap();
    let _server = host.nbd_server("", "");
    assert!(eventually(|| client.write(0, &[3; 512]).is_ok()));
    client.flush().unwrap();
    daemon.stop();
}

#[test]
fn the_cleaner_writes_again_what_the_server_has_lost() {
    let host = Host::new();
    host.write("a.img", noise(1, 8 * MIB));
    let server = host.volatile_nbd_server();
    let daemon = host.start(&format!("{DISK} {CACHE} --mode write-back --drain-rate 4K"));
    let mut client = daemon.connect("a");
    let offsets = (0..20).map(|index| index * 65536);
    offsets.clone().for_each(|offset| client.write(offset, &[1; 4096]).unwrap());
    client.flush().unwrap();
    let _server = std::thread::scope(|scope| {
        scope.spawn(|| host.control("drain a").output());
        assert!(eventually(|| daemon.metric("disk_operations_total", "disk=a op=write") >= 2.0));
        // This gives the second write time to be answered. The next is a second away.
        client.read(MIB + MIB / 2, 4096).unwrap();
        drop(server);
        let server = host.volatile_nbd_server();
        client.write(2 * MIB, &noise(2, 5 * MIB)).and_then(|()| client.flush()).unwrap();
        host.control("set a --drain-rate 1G").succeeds();
        server
    });
    host.control("drain a").succeeds();
    offsets.for_each(|offset| assert_eq!(host.read_at("a.img", offset, 4096), [1; 4096]));
    daemon.stop();
}

#[test]
fn copies_of_writes_that_the_server_has_lost_are_dropped_at_once() {
    let host = Host::new();
    host.write("a.img", noise(1, MIB));
    let server = host.volatile_nbd_server();
    let daemon = host.start(&format!("{DISK} {CACHE} --admission on-write"));
    let mut client = daemon.connect("a");
    client.write(0, &[1; 4096]).and_then(|()| client.flush()).unwrap();
    assert_eq!(client.read(0, 4096).unwrap(), [1; 4096]);
    client.write(0, &[2; 4096]).unwrap();
    drop(server);
    daemon.shows_fault("a", "flush-failed", "not flushed");
    let _server = host.volatile_nbd_server();
    let on_disk = host.read("a.img")[..4096].to_vec();
    assert!(eventually(|| client.read(0, 4096).unwrap() == on_disk));
}

#[test]
fn an_unanswered_write_of_the_cleaner_fails_flushes() {
    let (store, host) = (Host::new(), Host::new());
    store.write("a.img", noise(1, MIB));
    let server = store.start("--disk a=a.img --nbd 127.0.0.1:0 --ram 0");
    let proxy = Proxy::start_for_greeter(&server.address("nbd"));
    let daemon =
        host.start(&format!("--disk a=nbd://{}/a {CACHE} --mode write-back", proxy.address));
    let mut client = daemon.connect("a");
    client.write(0, &[1; 4096]).and_then(|()| client.flush()).unwrap();
    proxy.cut("");
    std::thread::scope(|scope| {
        scope.spawn(|| host.control("drain a").output());
        assert!(eventually(|| proxy.is_holding()));
        proxy.drop_clients();
        daemon.shows_fault("a", "flush-failed", "may have lost");
        proxy.mend();
    });
    host.control("drain a").succeeds();
    assert_eq!(store.read("a.img")[..4096], [1; 4096]);
    assert_eq!(client.flush(), Err(EIO));
}

#[test]
fn over_tcp_it_is_warm_after_a_restart_unless_the_export_has_changed() {
    let (store, host) = (Host::new(), Host::new());
    store.write("a.img", noise(1, MIB));
    let server = store.start("--disk a=a.img --nbd 127.0.0.1:0 --read-only --ram 0");
    let uri = format!("nbd://{}", server.address("nbd"));
    host.refuses(&format!("--disk a={uri}/b"), 1, &["no such export"]);
    host.refuses("--disk a=nbds://127.0.0.1/a", 2, &["TLS"]);
    host.refuses(DISK, 1, &["cannot open nbd+unix://", "store.sock"]);
    let flags = format!("--disk a={uri}/a {CACHE} --ram 0 --admission on-miss");
    let daemon = host.start(&flags);
    assert_eq!(daemon.connect("a").write(0, &[0; 512]), Err(EPERM));
    Host::new().refuses(&format!("--disk a={uri}/a"), 1, &["is in use"]);
    let by_name = uri.replace("127.0.0.1", "localhost");
    Host::new().refuses(&format!("--disk a={by_name}/a"), 1, &["is in use"]);
    daemon.warm("a", MIB);
    daemon.stop();
    let daemon = host.start(&flags);
    assert_eq!(daemon.flash_hit_ratio("a", MIB), 1.0);
    daemon.stop();
    store.write_at("a.img", 0, &noise(2, MIB));
    let daemon = host.start(&flags);
    assert!(daemon.connect("a").read(0, MIB).unwrap() == noise(2, MIB));
    mentions(&daemon.stop(), &["changed while ringcache was down"]);
}
