//! Devices that stop answering, and callers that stop waiting. Neither holds up anything else.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use support::nbd::{READ, Request, WRITE};
use support::{
    FaultyDevice, Host, Ledger, MIB, Process, Run, Signal, eventually, mentions, needs_root, noise,
};

const HUNG: &str = "--disk a=nbd+unix:///?socket=store.sock";
const CACHE: &str = "--cache cache.img --cache-size 32M --ram 0";

fn host(disks: &[&str]) -> Host {
    let host = Host::new();
    disks.iter().for_each(|name| drop(host.write(&format!("{name}.img"), noise(1, MIB))));
    host
}

#[test]
fn a_disk_carries_on_when_its_cache_hangs_and_late_writes_undo_nothing() {
    needs_root!();
    let host = host(&["b"]);
    let mut ledger = Ledger::create(&host, "a.img", 2 * MIB, 1);
    host.sparse_file("cache.img", 16 * MIB);
    let mut cache = FaultyDevice::over(&host, "cache.img");
    let flags =
        format!("--disk a=a.img --disk b=b.img --cache {cache} --ram 0 --admission on-write");
    let daemon = host.start(&format!("{flags} --io-timeout 3s"));
    daemon.warm("a", 2 * MIB);
    daemon.warm("b", MIB);
    cache.hang();
    // Its read of the cache outlasts its detach, which must free the disk all the same.
    assert!(daemon.connect("b").read(0, MIB) == Ok(noise(1, MIB)));
    ledger.exercise(|| daemon.connect("a"), 10);
    ledger.verify_export(daemon.connect("a"));
    daemon.shows_fault("a", "cache-failed", "does not answer");
    host.control("detach b").succeeds();
    host.control("attach b=b.img").succeeds();
    assert!(daemon.connect("b").read(0, MIB) == Ok(noise(1, MIB)));

    cache.resume();
    assert!(eventually(|| ["a", "b"].iter().all(|it| daemon.status(it)["state"] == "serving")));
    ledger.exercise(|| daemon.connect("a"), 10);
    daemon.warm("a", 2 * MIB);
    ledger.verify_export(daemon.connect("a"));
    daemon.stop();
    ledger.verify_export(host.start(&flags).connect("a"));
}

#[test]
fn a_cache_that_hangs_at_the_start_keeps_no_complete_disk_offline() {
    needs_root!();
    let host = host(&["a"]);
    host.sparse_file("cache.img", 16 * MIB);
    let mut cache = FaultyDevice::over(&host, "cache.img");
    let flags = format!("--disk a=a.img --cache {cache} --io-timeout 2s");
    host.start(&flags).stop();
    cache.hang();
    let daemon = host.start(&flags);
    assert!(daemon.connect("a").read(0, MIB) == Ok(noise(1, MIB)));
    daemon.shows_fault("a", "cache-missing", "does not answer");
    cache.resume();
    assert!(eventually(|| daemon.status("a")["state"] == "serving"));
}

#[test]
fn a_file_on_a_hung_filesystem_holds_up_no_disk_of_its_worker() {
    needs_root!();
    let names: Vec<String> = (0..2 * std::thread::available_parallelism().unwrap().get())
        .map(|nth| format!("d{nth}"))
        .collect();
    let host = host(&Vec::from_iter(names.iter().map(String::as_str).chain(["a"])));
    let _store = host.nbd_server("", "");
    std::fs::create_dir(host.path("fuse")).unwrap();
    let mut fuse =
        Process::spawn(&mut host.tool("nbdfuse fuse/file nbd+unix:///?socket=store.sock")).unwrap();
    fuse.wait_until(|_| host.path("fuse/file").exists()).unwrap();
    let disks: String = names.iter().map(|name| format!(" --disk {name}={name}.img")).collect();
    let daemon = host.start(&format!("--disk hung=fuse/file {disks} {CACHE}"));
    let mut client = daemon.connect("hung");
    fuse.signal(Signal::SIGSTOP);
    client.send(Request::new(WRITE, 0, 4096), &[1; 4096]).unwrap();
    for nth in 1..200 {
        client.send(Request::new(READ, nth * 4096, 4096), &[]).unwrap();
    }
    let others = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
        for name in &names {
            let mut other = daemon.connect(name);
            assert!(other.read(0, MIB) == Ok(noise(1, MIB)));
            other.write(0, &[2; 4096]).and_then(|()| other.flush()).unwrap();
        }
        let threads = std::fs::read_dir(format!("/proc/{}/task", daemon.process.id())).unwrap();
        assert!(threads.count() < 64 + 4 * names.len());
    }));
    fuse.signal(Signal::SIGCONT);
    (0..200).for_each(|_| drop(client.receive().unwrap().1.unwrap()));
    daemon.stop();
    host.tool("fusermount3 -u fuse").succeeds();
    others.unwrap();
}

#[test]
fn a_hung_filesystem_behind_a_strangers_loop_device_holds_up_no_start() {
    needs_root!();
    let host = host(&["a", "other"]);
    let mut other = FaultyDevice::over(&host, "other.img");
    other.hang_filesystem();
    // The kernel remembers a name for a second.
    std::thread::sleep(std::time::Duration::from_millis(1500));
    assert!(host.start("--disk a=a.img").connect("a").read(0, MIB) == Ok(noise(1, MIB)));
}

#[test]
fn a_disk_that_hangs_at_the_start_holds_up_neither_another_nor_a_stop() {
    needs_root!();
    let host = host(&["a", "b"]);
    let mut disk = FaultyDevice::over(&host, "a.img");
    let flags =
        format!("--disk a={disk} --disk b=b.img {CACHE} --admission on-miss --io-timeout 1h");
    let daemon = host.start(&flags);
    daemon.warm("a", MIB);
    daemon.stop();
    disk.hang();
    let daemon = host.start(&flags);
    assert!(daemon.connect("b").read(0, MIB) == Ok(noise(1, MIB)));
    daemon.shows_fault("a", "disk-hung", "does not answer");
    daemon.stop();

    // The read that hangs still holds the device.
    let daemon = host.start(&flags);
    assert!(daemon.connect("b").read(0, MIB) == Ok(noise(1, MIB)));
    disk.resume();
    assert!(eventually(|| daemon.status("a")["state"] == "serving"));
    assert!(daemon.connect("a").read(0, MIB) == Ok(noise(1, MIB)));
}

#[test]
fn a_disk_that_is_slow_to_start_stays_warm_or_stays_detached() {
    let host = host(&["a", "b"]);
    let mut server = host.nbd_server("", "");
    let flags = format!("{HUNG} --disk b=b.img {CACHE} --admission on-miss");
    let daemon = host.start(&flags);
    daemon.warm("a", MIB);
    daemon.stop();
    server.signal(Signal::SIGSTOP);
    let daemon = host.start(&flags);
    server.signal(Signal::SIGCONT);
    assert!(eventually(|| daemon.status("a")["state"] == "serving"));
    assert_eq!(daemon.count("a", "cached_bytes"), MIB);
    daemon.stop();

    server.signal(Signal::SIGSTOP);
    let daemon = host.start(&flags);
    host.control("detach a").succeeds();
    server.signal(Signal::SIGCONT);
    std::thread::sleep(Duration::from_secs(2));
    assert!(daemon.status("a").is_null());
}

#[test]
fn with_one_of_eight_disks_hung_the_others_serve_and_take_every_command() {
    let others = ["b", "c", "d", "e", "f", "g", "h"];
    let host = host(&[&["a"], &others[..]].concat());
    let mut server = host.nbd_server("", "");
    let disks: String = others.map(|name| format!(" --disk {name}={name}.img")).concat();
    let daemon = host.start(&format!("{HUNG}{disks} {CACHE} --mode write-back --io-timeout 2s"));
    let mut waiting = daemon.connect("a");
    waiting.write(0, &[1; 4096]).unwrap();
    server.signal(Signal::SIGSTOP);
    waiting.send(Request::new(READ, 8192, 4096), &[]).unwrap();
    daemon.shows_fault("a", "disk-hung", "does not answer");
    assert_eq!(daemon.connect("a").read(0, 4096).unwrap(), [1; 4096]);
    let mut drain = Process::spawn(&mut host.control("drain a")).unwrap();
    let mut detach = Process::spawn(&mut host.control("detach a --disconnect")).unwrap();
    assert!(eventually(|| daemon.status("a")["state"] == "detaching"));
    for name in others {
        daemon.connect(name).write(0, &[2; 4096]).unwrap();
        for command in
            ["drain N", "set N --mode write-through", "set --ram 1M", "detach N", "attach N=N.img"]
        {
            host.control(&command.replace('N', name)).succeeds();
        }
        assert_eq!(daemon.connect(name).read(0, 4096).unwrap(), [2; 4096]);
    }
    assert!(drain.is_running() && detach.is_running());

    drop((drain, detach));
    assert!(eventually(|| daemon.status("a")["state"] == "degraded"));
    server.signal(Signal::SIGCONT);
    assert!(eventually(|| daemon.status("a")["faults"] == serde_json::json!([])));
    host.control("detach a").succeeds();
    assert_eq!(host.read_at("a.img", 0, 4096), [1; 4096]);
}

#[test]
fn a_stop_gives_up_on_a_hung_disk_and_keeps_its_dirty_data() {
    let host = host(&["a", "b"]);
    let mut server = host.nbd_server("", "");
    let flags = format!("{HUNG} --disk b=b.img {CACHE} --mode write-back --io-timeout 2s");
    let daemon = host.start(&flags);
    let mut client = daemon.connect("a");
    client.write(0, &[1; 4096]).unwrap();
    server.signal(Signal::SIGSTOP);
    client.send(Request::new(READ, 8192, 4096), &[]).unwrap();
    daemon.shows_fault("a", "disk-hung", "does not answer");
    mentions(&daemon.stop(), &["giving up on the disk"]);
    server.signal(Signal::SIGCONT);
    let daemon = host.start(&flags);
    let mut client = daemon.connect("a");
    assert_eq!(client.read(0, 4096).unwrap(), [1; 4096]);
    client.flush().unwrap();
}

#[test]
fn a_hung_disk_can_be_given_up_and_is_not_served_again_while_a_write_can_land() {
    let host = host(&["a"]);
    let mut server = host.nbd_server("", "");
    let daemon = host.start(&format!("{HUNG} {CACHE} --io-timeout 2s"));
    let mut client = daemon.connect("a");
    server.signal(Signal::SIGSTOP);
    client.send(Request::new(WRITE, 0, 4096), &[1; 4096]).unwrap();
    daemon.shows_fault("a", "disk-hung", "does not answer");
    host.control("detach a --disconnect --discard-dirty").succeeds();
    let attach = "attach a=nbd+unix:///?socket=store.sock";
    mentions(&host.control(attach).fails_with(1), &["is in use"]);
    server.signal(Signal::SIGCONT);
    assert!(eventually(|| host.control(attach).finished().status.success()));
    assert_eq!(daemon.connect("a").read(0, 4096).unwrap(), [1; 4096]);
}

#[test]
fn interrupted_drains_hold_nothing() {
    let host = host(&["a"]);
    let daemon = host.start(&format!("--disk a=a.img {CACHE} --mode write-back --drain-rate 1"));
    daemon.connect("a").write(0, &[1; 4096]).unwrap();
    let ask = || {
        let mut socket = UnixStream::connect(host.path("run/control.sock")).unwrap();
        let _ = writeln!(socket, r#"{{"drain":{{"name":"a"}}}}"#);
        socket
    };
    for _ in 0..300 {
        let socket = ask();
        std::thread::sleep(Duration::from_millis(2));
        drop(socket);
    }
    // While a drain lasts, writes go to the disk.
    let mut offsets = (2..).map(|block| block % 250 * 4096);
    assert!(eventually(|| {
        daemon.connect("a").write(offsets.next().unwrap(), &[2; 4096]).unwrap();
        daemon.count("a", "dirty_bytes") > 4096
    }));

    let (patient, mut answer) = (ask(), String::new());
    patient.shutdown(std::net::Shutdown::Write).unwrap();
    std::thread::sleep(Duration::from_millis(200));
    host.control("set --drain-rate off").succeeds();
    BufReader::new(patient).read_line(&mut answer).unwrap();
    assert_eq!(answer, "{\"Ok\":null}\n");
}
