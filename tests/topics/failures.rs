//! Devices that fail while they are in use. Each failure shows in `status`, the log and the metrics.

use std::fs;

use support::nbd::{EIO, ENOSPC};
use support::{
    FaultyDevice, Host, KIB, Ledger, LoopDevice, MIB, Mount, Process, Run, Signal, eventually,
    mentions, needs_root, noise,
};

const CACHE: &str = "--cache cache.img --cache-size 8M";
const FLASH_ONLY: &str = "--ram 0 --admission on-miss";
const DIRTY: [u8; 4096] = [0xdd; 4096];

#[test]
fn noise_over_a_write_through_cache_spoils_no_read() {
    let host = Host::new();
    let mut ledger = Ledger::create(&host, "a.img", 4 * MIB, 1);
    let daemon = host.start(&format!("--disk a=a.img {CACHE} {FLASH_ONLY}"));
    daemon.warm("a", 4 * MIB);
    for seed in 0..3 {
        host.write("noise", noise(seed, 8 * MIB));
        // The kernel fails flushes of a file where buffered and direct writes collide.
        let mut dd = host.tool("dd if=noise of=cache.img bs=64K oflag=direct conv=notrunc");
        let dd = Process::spawn(&mut dd).unwrap();
        ledger.exercise(|| daemon.connect("a"), 20);
        dd.wait().success().unwrap();
        ledger.verify_export(daemon.connect("a"));
    }
    assert!(daemon.count("a", "checksum_errors") > 0);
    assert!(daemon.metric("checksum_errors_total", "disk=a") > 0.0);
    mentions(&host.control("status").succeeds(), &["failed their checksums"]);
    mentions(&daemon.stop(), &["failed their checksums"]);
    ledger.verify(&host.read("a.img"));
}

#[test]
fn a_few_failed_reads_show_although_they_are_no_fault_yet() {
    let host = Host::new();
    host.write("a.img", noise(1, 2 * MIB));
    let flags = format!("--disk a=a.img {CACHE} {FLASH_ONLY}");
    let daemon = host.start(&flags);
    daemon.warm("a", MIB);
    daemon.stop();
    let daemon = host.start(&flags);
    host.resize("cache.img", 0);
    host.resize("a.img", MIB);
    let mut client = daemon.connect("a");
    assert_eq!(client.read(MIB, 512), Err(EIO));
    assert!(client.read(0, 512) == Ok(noise(1, 512)));
    let words = ["operations on the cache device have failed", "on the disk have failed"];
    mentions(&host.control("status").succeeds(), &words);
    mentions(&daemon.log(), &["a read of the cache device failed", "a read of the disk"]);
}

#[test]
fn a_bad_dirty_block_fails_until_it_is_overwritten() {
    let host = Host::new();
    host.sparse_file("a.img", MIB);
    let flags = format!("--disk a=a.img {CACHE} {FLASH_ONLY} --mode write-back");
    let daemon = host.start(&flags);
    daemon.connect("a").write(0, &[DIRTY, [1; 4096]].concat()).unwrap();
    daemon.stop();
    let block = host.read("cache.img").chunks(4096).position(|block| block == DIRTY).unwrap();
    host.write_at("cache.img", block as u64 * 4096 + 100, b"x");
    let check = host.ringcache("check cache.img --json").finished();
    assert_eq!(check.status.code(), Some(1));
    mentions(&check.stdout.replace(' ', ""), &["\"bad_dirty_blocks\":1"]);

    let daemon = host.start(&flags);
    let mut client = daemon.connect("a");
    assert_eq!(client.read(0, 8 * KIB), Err(EIO));
    assert_eq!(client.read(4 * KIB, 4 * KIB).unwrap(), [1; 4096]);
    mentions(&host.control("drain a").fails_with(1), &["4 KiB of dirty data is lost"]);
    daemon.shows_fault("a", "data-lost", "dirty blocks are lost");
    daemon.kill();
    let daemon = host.start(&flags);
    let mut client = daemon.connect("a");
    assert_eq!(client.read(0, 512), Err(EIO));
    client.write(0, &[2; 4096]).unwrap();
    host.control("drain a").succeeds();
    assert_eq!(daemon.status("a")["state"], "serving");
    assert!(host.read_at("a.img", 0, 8 * KIB) == [[2; 4096], [1; 4096]].concat());
}

#[test]
fn a_clean_disk_carries_on_when_the_cache_dies_and_distrusts_it_when_it_returns() {
    needs_root!();
    let host = Host::new();
    let mut ledger = Ledger::create(&host, "a.img", 2 * MIB, 2);
    host.sparse_file("cache.img", 8 * MIB);
    let cache = FaultyDevice::over(&host, "cache.img");
    let flags = format!("--disk a=a.img --cache {cache} {FLASH_ONLY}");
    let daemon = host.start(&flags);
    daemon.warm("a", 2 * MIB);
    cache.fail();
    ledger.exercise(|| daemon.connect("a"), 20);
    ledger.verify_export(daemon.connect("a"));
    daemon.shows_fault("a", "cache-failed", "the cache device has failed");
    assert!(daemon.metric("device_errors_total", "disk=a device=cache") > 0.0);
    daemon.stop();
    host.start(&flags).shows_fault("a", "cache-missing", &format!("the cache {cache} fails"));

    cache.repair();
    let daemon = host.start(&flags);
    mentions(&daemon.log(), &["dropping"]);
    ledger.verify_export(daemon.connect("a"));
    let mut notes = fs::read_dir(host.path("state")).unwrap().map(|entry| entry.unwrap().path());
    assert!(
        notes.all(|note| ["served-by", "endurance"]
            .iter()
            .any(|it| note.extension().unwrap() == *it))
    );
}

#[test]
fn when_the_cache_dies_only_dirty_ranges_fail_and_disks_can_be_detached() {
    needs_root!();
    let host = Host::new();
    let data = noise(1, MIB);
    ["a.img", "b.img"].iter().for_each(|file| drop(host.write(file, &data)));
    host.sparse_file("cache.img", 8 * MIB);
    let cache = FaultyDevice::over(&host, "cache.img");
    let flags = format!("--disk a=a.img --disk b=b.img --cache {cache} {FLASH_ONLY}");
    let daemon = host.start(&format!("{flags} --mode write-back --drain-rate 1"));
    daemon.connect("a").write(0, &DIRTY).unwrap();
    daemon.stop();
    let daemon = host.start(&format!("{flags} --mode write-back"));
    cache.fail();
    let mut client = daemon.connect("a");
    assert_eq!(client.read(0, 4 * KIB), Err(EIO));
    assert!(client.read(4 * KIB, 4 * KIB).unwrap() == data[4096..8192]);
    client.write(8 * KIB, &[1; 4096]).unwrap();
    client.flush().unwrap();
    assert_eq!(host.read_at("a.img", 8 * KIB, 4 * KIB), [1; 4096]);
    daemon.shows_fault("a", "cache-failed", "the cache device has failed");
    daemon.shows_fault("a", "data-unreadable", "cannot be read from the cache");
    drop(client);
    host.control("detach b").succeeds();
    mentions(&host.control("detach a").fails_with(1), &["4 KiB", "--discard-dirty"]);
    host.control("detach a --discard-dirty").succeeds();
    host.control("attach b=b.img").succeeds();
    daemon.shows_fault("b", "cache-failed", "the cache device fails");
    daemon.stop();
    assert!(host.start("--disk a=a.img --disk b=b.img").connect("b").read(0, MIB) == Ok(data));
}

#[test]
fn a_disk_that_is_pulled_fails_misses_and_flushes_and_gets_its_dirty_data_on_return() {
    needs_root!();
    let host = Host::new();
    host.write("a.img", noise(1, MIB));
    let disk = FaultyDevice::removable(&host, "a.img");
    let daemon = host.start(&format!("--disk a={disk} {CACHE} {FLASH_ONLY} --mode write-back"));
    let mut client = daemon.connect("a");
    client.write(0, &DIRTY).unwrap();
    disk.fail();
    assert_eq!(client.read(64 * KIB, 4 * KIB), Err(EIO));
    assert_eq!(client.flush(), Err(EIO));
    assert_eq!(client.read(0, 4 * KIB).unwrap(), DIRTY);
    daemon.shows_fault("a", "disk-failing", "a read of the disk at byte 65536 failed");
    assert!(daemon.metric("device_errors_total", "disk=a device=disk") > 0.0);
    for command in ["drain a", "detach a --disconnect"] {
        mentions(&host.control(command).fails_with(1), &["dirty data is kept"]);
    }
    assert_eq!(daemon.count("a", "dirty_bytes"), 4 * KIB);
    disk.repair();
    host.control("detach a").succeeds();
    assert_eq!(host.read_at("a.img", 0, 4 * KIB), DIRTY);
}

#[test]
fn a_failed_flush_stays_failed_on_every_connection() {
    needs_root!();
    let host = Host::new();
    host.sparse_file("a.img", MIB);
    let disk = FaultyDevice::removable(&host, "a.img");
    let daemon = host.start(&format!("--disk a={disk}"));
    let fail_once = || {
        daemon.connect("a").write(0, &DIRTY).unwrap();
        disk.fail();
        assert_eq!(daemon.connect("a").flush(), Err(EIO));
        disk.repair();
    };
    fail_once();
    assert_eq!(daemon.connect("a").flush(), Err(EIO));
    daemon.shows_fault("a", "flush-failed", "all flushes now fail");
    host.control("detach a --disconnect").succeeds();
    host.control(&format!("attach a={disk}")).succeeds();
    daemon.connect("a").flush().unwrap();
    fail_once();
    let stopped = daemon.process.stop(Signal::SIGTERM);
    assert_eq!(stopped.status.code(), Some(1));
    mentions(&stopped.stderr, &["recent writes may be lost"]);
    let daemon = host.start(&format!("--disk a={disk}"));
    assert_eq!(daemon.connect("a").flush(), Err(EIO));
    daemon.shows_fault("a", "flush-failed", "a flush failed before this start");
    host.control("detach a --disconnect").succeeds();
    daemon.stop();
    host.start(&format!("--disk a={disk}")).connect("a").flush().unwrap();
}

#[test]
fn a_full_filesystem_fails_writes_and_loses_no_dirty_data() {
    needs_root!();
    let host = Host::new();
    let device = LoopDevice::attach(&host.sparse_file("small.img", 16 * MIB)).unwrap();
    let _mount = Mount::new_ext4(&host, device.path(), "mnt");
    host.sparse_file("mnt/a.img", 64 * MIB);
    let too_large = "--disk a=mnt/a.img --cache mnt/cache.img --cache-size 32M";
    mentions(&host.serve(too_large).fails_with(1), &["No space left", "smaller"]);
    assert!(!host.path("mnt/cache.img").exists());

    let daemon = host.start(&format!("--disk a=mnt/a.img {CACHE}"));
    assert!(fs::write(host.path("mnt/ballast"), noise(1, 16 * MIB)).is_err());
    host.tool("sync --file-system mnt").succeeds();
    let (mut client, data) = (daemon.connect("a"), noise(2, MIB));
    assert_eq!(client.write(32 * MIB, &noise(3, 4 * MIB)), Err(ENOSPC));
    daemon.shows_fault("a", "disk-full", "No space left");
    host.control("set --mode write-back").succeeds();
    client.write(0, &data).unwrap();
    mentions(&host.control("drain a").fails_with(1), &["dirty data is kept"]);
    assert!(client.read(0, MIB).unwrap() == data);

    fs::remove_file(host.path("mnt/ballast")).unwrap();
    host.tool("sync --file-system mnt").succeeds();
    host.control("drain a").succeeds();
    assert!(host.read_at("mnt/a.img", 0, MIB) == data);
    assert!(eventually(|| daemon.status("a")["state"] == "serving"));
    daemon.stop();
}
