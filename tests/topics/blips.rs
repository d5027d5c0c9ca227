//! Devices that fail for a moment. That costs no data, and needs no restart.

use std::thread::sleep;
use std::time::Duration;

use support::nbd::EIO;
use support::{
    Daemon, FaultyDevice, Host, KIB, Ledger, MIB, Process, Run, eventually, mentions, needs_root,
    noise,
};

const FLAGS: &str = "--ram 0 --admission on-miss --mode write-back";

/// Writes and flushes `count` blocks that are not neighbours, and returns what the disk is to hold.
fn make_dirty(host: &Host, daemon: &Daemon, count: u64) -> Vec<u8> {
    let (mut client, mut image) = (daemon.connect("a"), host.read("a.img"));
    for (nth, pair) in (0..count).zip(image.chunks_mut(8192)) {
        pair[..4096].copy_from_slice(&noise(nth, 4 * KIB));
        client.write(nth * 8192, &pair[..4096]).unwrap();
    }
    client.flush().unwrap();
    image
}

fn host() -> Host {
    let host = Host::new();
    host.sparse_file("a.img", 8 * MIB);
    host.sparse_file("cache.img", 32 * MIB);
    host
}

#[test]
fn reads_of_the_cache_that_fail_under_the_cleaner_lose_nothing() {
    needs_root!();
    let host = host();
    let cache = FaultyDevice::failing_reads(&host, "cache.img");
    let flags = format!("--disk a=a.img --cache {cache} {FLAGS}");
    let daemon = host.start(&flags);
    let image = make_dirty(&host, &daemon, 10);
    cache.fail();
    let drain = Process::spawn(&mut host.control("drain a")).unwrap();
    assert!(eventually(|| daemon.count("a", "cache_errors") > 0));
    sleep(Duration::from_millis(300));
    cache.repair();
    drain.wait();
    assert_eq!(daemon.count("a", "lost_bytes"), 0);
    daemon.stop();
    let daemon = host.start(&flags);
    assert!(daemon.connect("a").read_all(0..8 * MIB) == Ok(image));
}

#[test]
fn a_cache_that_has_failed_is_drained_and_not_discarded_once_it_answers() {
    needs_root!();
    let host = host();
    let cache = FaultyDevice::failing_reads(&host, "cache.img");
    let daemon = host.start(&format!("--disk a=a.img --cache {cache} {FLAGS}"));
    let image = make_dirty(&host, &daemon, 1000);
    cache.fail();
    host.control("drain a").fails_with(1);
    daemon.shows_fault("a", "cache-failed", "the cache device has failed");
    cache.repair();
    assert_eq!(host.control("detach a --discard-dirty").succeeds(), "");
    assert!(host.read("a.img") == image);
}

#[test]
fn a_cache_that_has_failed_drains_and_returns_by_itself() {
    needs_root!();
    let host = host();
    let mut ledger = Ledger::create(&host, "a.img", 2 * MIB, 1);
    let cache = FaultyDevice::over(&host, "cache.img");
    let flags = format!("--disk a=a.img --cache {cache} {FLAGS}");
    let daemon = host.start(&flags);
    for returns in [1.0, 2.0] {
        ledger.exercise(|| daemon.connect("a"), 5);
        cache.fail();
        host.control("drain a").fails_with(1);
        daemon.shows_fault("a", "data-unreadable", "cannot be read from the cache");
        daemon.shows_fault("a", "cache-failed", "the cache device has failed");
        cache.repair();
        assert!(eventually(|| daemon.metric("cache_returns_total", "disk=a") == returns));
        assert_eq!(daemon.status("a")["state"], "serving");
        ledger.verify(&host.read("a.img"));
    }
    ledger.exercise(|| daemon.connect("a"), 5);
    assert!(daemon.count("a", "dirty_bytes") > 0);
    daemon.kill();
    ledger.verify_export(host.start(&flags).connect("a"));
}

#[test]
fn a_disk_that_fails_with_nothing_unflushed_fails_no_later_flush() {
    needs_root!();
    for mode in ["write-through", "write-back"] {
        let host = host();
        let disk = FaultyDevice::removable(&host, "a.img");
        let daemon =
            host.start(&format!("--disk a={disk} --cache cache.img --ram 0 --mode {mode}"));
        let mut client = daemon.connect("a");
        client.write(0, &[1; 4096]).and_then(|()| client.flush()).unwrap();
        disk.fail();
        assert_eq!(client.read(MIB, 4096), Err(EIO));
        assert_eq!(client.write(2 * MIB, &noise(1, 5 * MIB)), Err(EIO));
        assert_eq!(client.flush(), Err(EIO));
        disk.repair();
        client.write(0, &[2; 4096]).and_then(|()| client.flush()).unwrap();
        daemon.stop();
    }
}

#[test]
fn a_request_outlives_an_error_that_passes() {
    let host = Host::new();
    host.write("a.img", noise(1, MIB));
    let parameters = "error=EIO error-rate=1 error-file=fails logfile=log";
    let _server = host.nbd_server("--filter=log --filter=error", parameters);
    let daemon = host.start("--disk a=nbd+unix:///?socket=store.sock --ram 0");
    let mut client = daemon.connect("a");
    host.write("fails", "");
    std::thread::scope(|scope| {
        scope.spawn(|| {
            assert!(eventually(|| String::from_utf8_lossy(&host.read("log")).contains("EIO")));
            std::fs::remove_file(host.path("fails")).unwrap();
        });
        client.write(0, &[1; 4096]).and_then(|()| client.flush()).unwrap();
    });
    drop(client);
    daemon.stop();
    mentions(&String::from_utf8_lossy(&host.read("log")), &["EIO"]);
}
