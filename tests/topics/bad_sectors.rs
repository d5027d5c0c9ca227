//! Bad sectors on either device. Each costs its own block, and the operator learns where it is.

use std::ops::Range;

use serde_json::{Value, json};
use support::nbd::EIO;
use support::{
    FaultyDevice, Host, KIB, MIB, Process, Run, eventually, mentions, needs_root, noise,
};

const FLAGS: &str =
    "--disk a=nbd+unix:///?socket=store.sock --cache cache.img --cache-size 16M --ram 0";
const BLOCK: u64 = 4 * KIB;

/// Serves `a.img`, and refuses writes to these bytes.
fn refusing(host: &Host, places: impl Iterator<Item = Range<u64>>) -> Process {
    let places: Vec<String> =
        places.map(|it| format!("protect={}-{}", it.start, it.end - 1)).collect();
    host.nbd_server("--filter=protect", &places.join(" "))
}

fn ranges(offsets: impl IntoIterator<Item = u64>) -> Value {
    offsets.into_iter().map(|it| json!({"offset_bytes": it, "length_bytes": BLOCK})).collect()
}

#[test]
fn one_unwritable_sector_among_its_neighbours_costs_its_block() {
    let host = Host::new();
    host.sparse_file("a.img", 4 * MIB);
    let bad = 100 * BLOCK;
    let _server = refusing(&host, std::iter::once(bad + 512..bad + 1024));
    let flags = format!("{FLAGS} --mode write-back");
    let (daemon, mut data) = (host.start(&flags), noise(1, MIB));
    daemon.connect("a").write(0, &data).unwrap();
    mentions(&host.control("drain a").fails_with(1), &["4096 bytes at byte 409600", "is kept"]);
    daemon.shows_fault("a", "data-unwritable", "cannot be written to the disk");
    assert_eq!(daemon.status("a")["unwritable_ranges"], ranges([bad]));
    assert_eq!(daemon.metric("unwritable_bytes", "disk=a"), 4096.0);
    assert!(daemon.connect("a").read(0, MIB).unwrap() == data);
    daemon.stop();
    let report = host.ringcache("check cache.img --json").json();
    assert_eq!(report["disks"][0]["dirty_ranges"], ranges([bad]));

    let _daemon = host.start(&flags);
    let said = host.control("detach a --discard-dirty").succeeds();
    mentions(&said, &["4 KiB of dirty data was discarded", "4096 bytes at byte 409600"]);
    data[bad as usize..][..4096].fill(0);
    assert!(host.read_at("a.img", 0, MIB) == data);
}

#[test]
fn the_cleaner_and_writers_go_on_past_many_bad_sectors() {
    let host = Host::new();
    host.sparse_file("a.img", 128 * MIB);
    let bad: Vec<u64> = (0..24).map(|nth| nth * 2 * BLOCK).collect();
    let _server = refusing(&host, bad.iter().map(|&it| it..it + 512));
    let daemon = host.start(&format!("{FLAGS} --mode write-back"));
    let (mut client, mut image) = (daemon.connect("a"), host.read("a.img"));
    bad.iter().for_each(|&offset| client.write(offset, &[1; 4096]).unwrap());
    // Three times the flash, and the last 2,000 are still dirty at the detach.
    for nth in 0..12_000 {
        let (offset, data) = (MIB + nth * 2 * BLOCK, noise(nth, BLOCK));
        client.write(offset, &data).unwrap();
        image[offset as usize..][..4096].copy_from_slice(&data);
    }
    client.flush().unwrap();
    assert_eq!(daemon.status("a")["unwritable_ranges"], ranges(bad.clone()));
    assert_eq!(client.read(0, BLOCK).unwrap(), [1; 4096]);
    let said = host.control("detach a --disconnect --discard-dirty").succeeds();
    bad.iter().for_each(|offset| mentions(&said, &[&format!(" 4096 bytes at byte {offset}\n")]));
    assert_eq!(said.lines().count(), 1 + bad.len());
    assert!(host.read("a.img") == image);
}

#[test]
fn prefetch_avoids_a_place_that_could_not_be_read() {
    let host = Host::new();
    let (data, bad) = (noise(1, MIB), 31 * BLOCK);
    host.write("a.img", &data);
    let parameters = format!("logfile=log {}", host.unreadable("a.img", bad..bad + 512));
    let _server = host.nbd_server("--filter=log --filter=ddrescue", &parameters);
    let daemon = host.start(&format!("{FLAGS} --admission prefetch-on-miss"));
    let mut client = daemon.connect("a");
    for offset in (0..64).map(|nth| nth * 37 % 64 * BLOCK).filter(|&it| it != bad) {
        assert!(client.read(offset, BLOCK).unwrap() == data[offset as usize..][..4096]);
    }
    assert_eq!(String::from_utf8_lossy(&host.read("log")).matches("EIO").count(), 1);
    assert_eq!(client.read(bad, BLOCK), Err(EIO));
}

/// Leaves 64 dirty blocks, and returns them with the place of the tenth on the cache.
fn leave_dirty(host: &Host, flags: &str) -> (Vec<u8>, u64) {
    host.sparse_file("a.img", 64 * MIB);
    let (daemon, data) = (host.start(flags), noise(1, 64 * BLOCK));
    daemon.connect("a").write(0, &data).unwrap();
    daemon.stop();
    let slot = host.read("cache.img").chunks(4096).position(|it| *it == data[40960..45056]);
    (data, slot.unwrap() as u64 * BLOCK)
}

#[test]
fn an_unreadable_dirty_block_holds_up_no_other_and_is_not_given_up() {
    needs_root!();
    let host = Host::new();
    let flags = |cache: &dyn std::fmt::Display| {
        format!("--disk a=a.img --cache {cache} --ram 0 --mode write-back")
    };
    host.sparse_file("cache.img", 2 * MIB);
    let (data, place) = leave_dirty(&host, &flags(&"cache.img"));
    let cache = FaultyDevice::with_unreadable(&host, "cache.img", place..place + 512);
    let report = host.ringcache(&format!("check {cache} --json")).finished().stdout;
    let report: Value = serde_json::from_str(&report).unwrap();
    assert_eq!(report["disks"][0]["unreadable_ranges"], ranges([10 * BLOCK]));
    let daemon = host.start(&flags(&cache));
    mentions(&host.control("drain a").fails_with(1), &["4096 bytes at byte 40960"]);
    let status = daemon.status("a");
    assert_eq!(status["unreadable_ranges"], ranges([10 * BLOCK]));
    assert_eq!((&status["dirty_bytes"], &status["lost_bytes"]), (&json!(BLOCK), &json!(0)));
    let mut client = daemon.connect("a");
    assert_eq!(client.read(10 * BLOCK, BLOCK), Err(EIO));
    // Three times the flash.
    (0..96).for_each(|nth| client.write(MIB + nth * 32 * BLOCK, &[2; 65536]).unwrap());
    client.flush().unwrap();
    assert!(!daemon.status("a")["faults"].to_string().contains("cache-failed"));
    daemon.stop();

    drop(cache);
    let daemon = host.start(&flags(&"cache.img"));
    assert!(daemon.connect("a").read(0, 64 * BLOCK).unwrap() == data);
}

#[test]
fn the_scrubber_reports_rot_in_dirty_data_that_nobody_reads() {
    let host = Host::new();
    let flags = "--disk a=a.img --cache cache.img --cache-size 8M --mode write-back --drain-rate 1";
    let (_, place) = leave_dirty(&host, flags);
    let daemon = host.start(flags);
    host.write_at("cache.img", place + 100, b"rot");
    daemon.shows_fault("a", "data-lost", "dirty blocks are lost");
    assert_eq!(daemon.status("a")["lost_ranges"], ranges([10 * BLOCK]));
    assert_eq!(daemon.metric("cleaned_bytes_total", "disk=a"), 0.0);
    assert!(eventually(|| daemon.metric("scrubbed_bytes_total", "disk=a") > 0.0));
    daemon.stop();
    let report = host.ringcache("check cache.img").finished().stdout;
    mentions(&report, &["this is lost: 4096 bytes at byte 40960"]);
}
