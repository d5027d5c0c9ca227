//! A disk that is another NBD server's export.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use support::nbd::{EIO, EPERM, READ, Request, TRIM, WRITE};
use support::{
    Daemon, Host, Ledger, MIB, Process, Proxy, Run, Signal, eventually, mentions, needs_root, noise,
};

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
fn an_unanswered_write_fails_flushes_only_once_it_could_undo_a_newer_one() {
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
        proxy.mend();
    });
    host.control("drain a").succeeds();
    assert_eq!(store.read("a.img")[..4096], [1; 4096]);
    client.write(0, &[2; 4096]).and_then(|()| client.flush()).unwrap();
    host.control("drain a").succeeds();
    daemon.shows_fault("a", "flush-failed", "may have lost");
    assert_eq!(client.flush(), Err(EIO));
}

#[test]
fn over_tcp_it_is_warm_after_a_restart_unless_the_export_has_changed() {
    let (store, host) = (Host::new(), Host::new());
    store.write("a.img", noise(1, MIB));
    let server = store.start("--disk a=a.img --nbd 127.0.0.1:0 --read-only --ram 0");
    let uri = format!("nbd://{}", server.address("nbd"));
    host.refuses(&format!("--disk a={uri}/b"), 1, &["no such export"]);
    host.refuses("--disk a=nbds://127.0.0.1/a?tls-verify-peer=false", 2, &["tls-certificates"]);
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

#[test]
fn a_server_on_tcp_that_stalls_under_a_long_write_fails_no_flush() {
    let (store, host) = (Host::new(), Host::new());
    store.sparse_file("a.img", 64 * MIB);
    let mut server = store.start("--disk a=a.img --nbd 127.0.0.1:0 --ram 0");
    let daemon = host.start(&format!("--disk a=nbd://{}/a --ram 0", server.address("nbd")));
    let (mut client, data) = (daemon.connect("a"), noise(1, 8 * MIB));
    client.write(0, &[1; 512]).unwrap();
    server.process.signal(Signal::SIGSTOP);
    client.send(Request::new(WRITE, MIB, 8 * MIB), &data).unwrap();
    daemon.shows_fault("a", "disk-hung", "does not answer");
    std::thread::sleep(Duration::from_secs(8));
    server.process.signal(Signal::SIGCONT);
    client.receive().unwrap().1.unwrap();
    client.flush().unwrap();
    assert!(store.read_at("a.img", MIB, 8 * MIB) == data);
}

#[test]
fn a_host_that_vanishes_under_a_request_is_noticed() {
    needs_root!();
    let host = Host::new();
    host.sparse_file("a.img", MIB);
    let line = "ip link set lo up; exec nbdkit -f -i 127.0.0.1 -P store.pid file a.img";
    let mut server = Process::spawn(host.tool("unshare --net sh -c").arg(line)).unwrap();
    server.wait_until(|_| host.path("store.pid").exists()).unwrap();
    let inside = format!("nsenter --net --target {}", server.id());
    let serve = host.serve("--disk a=nbd://127.0.0.1 --ram 0");
    let daemon = Daemon::start(&host, &mut host.wrap(&inside, &serve));
    let mut client = daemon.connect("a");
    // With the link down, a send would fail on this host. This way it is lost on its way.
    host.tool(&format!("{inside} tc qdisc add dev lo root pfifo limit 0")).succeeds();
    client.send(Request::new(READ, 0, 512), &[]).unwrap();
    assert!(eventually(|| daemon.log().contains("connecting again")));
}

#[test]
fn a_server_that_dies_under_a_write_gets_it_again_and_fails_no_flush() {
    let host = Host::new();
    host.sparse_file("a.img", MIB);
    let mut server = host.nbd_server("", "");
    let daemon = host.start(&format!("{DISK} --ram 0 --io-timeout 1s"));
    let mut client = daemon.connect("a");
    server.signal(Signal::SIGSTOP);
    client.send(Request::new(WRITE, 0, 512), &[1; 512]).unwrap();
    daemon.shows_fault("a", "disk-hung", "does not answer");
    drop(server);
    let _server = host.nbd_server("", "");
    client.receive().unwrap().1.unwrap();
    assert_eq!(host.read_at("a.img", 0, 512), [1; 512]);
    client.write(0, &[2; 512]).and_then(|()| client.flush()).unwrap();
}

#[test]
fn a_server_without_a_flush_is_a_fault_and_gets_write_back_only_by_a_flag() {
    let host = Host::new();
    let _server = host.nbd_server_without_flush();
    let (flags, risk) = (format!("{DISK} {CACHE}"), "--allow-write-back-without-flush");
    let daemon = host.start(&flags);
    daemon.shows_fault("a", "no-flush", "offers no flush");
    mentions(&host.control("set --mode write-back").fails_with(1), &[risk]);
    daemon.stop();
    mentions(&host.serve(&format!("{flags} --mode write-back")).fails_with(1), &[risk]);
    let daemon = host.start(&format!("{flags} --mode write-back {risk}"));
    assert_eq!(daemon.status("a")["mode"], "write-back");
}

#[test]
fn qemu_nbd_keeps_its_discards_after_a_small_one_and_may_return_with_other_flags() {
    let host = Host::new();
    host.tool("qemu-img create -q -f qcow2 a.qcow2 128M").succeeds();
    let serve = |options: &str| {
        let _ = std::fs::remove_file(host.path("store.pid"));
        let line = format!(
            "qemu-nbd -t -f qcow2 --discard=unmap --pid-file=store.pid {options} a.qcow2 -k"
        );
        let mut server = Process::spawn(host.tool(&line).arg(host.path("store.sock"))).unwrap();
        server
            .wait_until(|_| ["store.pid", "store.sock"].iter().all(|it| host.path(it).exists()))
            .unwrap();
        server
    };
    let server = serve("");
    let daemon = host.start(&format!("{DISK} --ram 0"));
    let mut client = daemon.connect("a");
    [0, 16, 40, 63].iter().for_each(|nth| client.write(nth * MIB, &noise(1, MIB)).unwrap());
    for (offset, length) in [(4096, 4096), (8192, 64 * MIB)] {
        client.call(Request::new(TRIM, offset, length), &[]).unwrap();
    }
    client.flush().unwrap();
    server.stop(Signal::SIGTERM);
    let _server = serve("--shared=4");
    for nth in [16, 40, 63] {
        assert!(client.read(nth * MIB, MIB).unwrap() == vec![0; MIB as usize]);
    }
}

#[test]
fn a_detach_and_a_stop_say_goodbye_to_the_server() {
    let host = Host::new();
    host.sparse_file("a.img", MIB);
    let server = host.nbd_server("-v", "");
    let goodbyes = || server.stderr().matches("NBD_CMD_DISC").count();
    let daemon = host.start(DISK);
    host.control("detach a").succeeds();
    assert!(eventually(|| goodbyes() == 1));
    host.control("attach a=nbd+unix:///?socket=store.sock").succeeds();
    daemon.stop();
    assert!(eventually(|| goodbyes() == 2));
}
