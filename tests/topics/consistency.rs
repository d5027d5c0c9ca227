//! A read returns the last write: in every mode, under eviction, on disks of every shape.

use support::nbd::{FLUSH, NO_HOLE, READ, Request, TRIM, WRITE_ZEROES};
use support::{FaultyDevice, GIB, Host, KIB, Ledger, LoopDevice, MIB, Run, needs_root, noise};

/// Its last block has three sectors.
const DISK_BYTES: u64 = 6 * MIB + 1536;
const SMALL_CACHE: &str = "--cache cache.img --cache-size 2M --ram 256K";

/// Returns how many bytes the RAM and the flash served.
fn agrees_with_the_ledger(flags: &str, seed: u64) -> [u64; 2] {
    let host = Host::new();
    let mut ledger = Ledger::create(&host, "a.img", DISK_BYTES, seed);
    let daemon = host.start(&format!("--disk a=a.img {flags}"));
    ledger.exercise(|| daemon.connect("a"), 120);
    ledger.verify_export(daemon.connect("a"));
    daemon.connect("a").flush().unwrap();
    if flags.contains("write-back") {
        host.control("drain a").succeeds();
    }
    ledger.verify(&host.read("a.img"));
    assert_eq!(daemon.count("a", "checksum_errors"), 0);
    let hits = ["ram_read_bytes", "flash_read_bytes"].map(|key| daemon.count("a", key));
    daemon.stop();
    hits
}

fn is_right_under_eviction(mode: &str) {
    for (seed, admission) in (1..).zip(["auto", "on-write", "prefetch-on-miss"]) {
        let flags = format!("{SMALL_CACHE} --mode {mode} --admission {admission}");
        let hits = agrees_with_the_ledger(&flags, seed);
        assert!(admission == "auto" || !hits.contains(&0), "{flags}: {hits:?}");
    }
}

#[test]
fn write_through_is_right_under_eviction() {
    is_right_under_eviction("write-through");
}

#[test]
fn write_back_is_right_under_eviction() {
    is_right_under_eviction("write-back");
}

#[test]
fn write_around_is_right_under_eviction() {
    is_right_under_eviction("write-around");
}

#[test]
fn pass_through_and_ram_alone_are_right() {
    assert_eq!(agrees_with_the_ledger(&format!("{SMALL_CACHE} --mode pass-through"), 4), [0, 0]);
    assert!(matches!(agrees_with_the_ledger("--ram 1M", 5), [(1..), 0]));
}

#[test]
fn disks_that_share_a_cache_stay_apart_while_their_modes_change() {
    let host = Host::new();
    let mut ledgers = [("a", 6), ("b", 7), ("c", 8)]
        .map(|(name, seed)| (name, Ledger::create(&host, name, 3 * MIB, seed)));
    let daemon =
        host.start(&format!("--disk a=a --disk b=b --disk c=c {SMALL_CACHE} --admission on-write"));
    std::thread::scope(|scope| {
        let daemon = &daemon;
        let workers = ledgers.each_mut().map(|(name, ledger)| {
            scope.spawn(move || ledger.exercise(|| daemon.connect(name), 100))
        });
        let modes = ["write-back", "pass-through", "write-back", "write-around", "write-through"];
        while !workers.iter().all(|worker| worker.is_finished()) {
            modes.iter().for_each(|it| drop(host.control(&format!("set --mode {it}")).succeeds()));
        }
    });
    for (name, ledger) in &mut ledgers {
        ledger.verify_export(daemon.connect(name));
        ledger.verify(&host.read(name));
    }
}

#[test]
fn slow_misses_and_a_slow_cleaner_race_writes() {
    needs_root!();
    let host = Host::new();
    let mut ledger = Ledger::create(&host, "a.img", 2 * MIB, 9);
    let disk = FaultyDevice::slow(&host, "a.img", 5);
    let daemon = host.start(&format!(
        "--disk a={disk} --cache cache.img --cache-size 1M --ram 64K --admission on-miss"
    ));
    for mode in ["write-back", "write-through"] {
        host.control(&format!("set --mode {mode}")).succeeds();
        ledger.exercise(|| daemon.connect("a"), 30);
        ledger.verify_export(daemon.connect("a"));
    }
    assert!(daemon.metric("cleaned_bytes_total", "disk=a") > 0.0);
    ledger.verify(&host.read("a.img"));
}

#[test]
fn a_slow_miss_holds_up_no_hit() {
    needs_root!();
    let host = Host::new();
    host.write("a.img", noise(1, MIB));
    let disk = FaultyDevice::slow(&host, "a.img", 1000);
    let daemon = host.start(&format!("--disk a={disk}"));
    let mut client = daemon.connect("a");
    client.read(0, 4 * KIB).unwrap();
    let mut send = |offset| client.send(Request::new(READ, offset, 4 * KIB), &[]).unwrap();
    let (miss, hit) = (send(512 * KIB), send(0));
    assert_eq!([(); 2].map(|()| client.receive().unwrap().0), [hit, miss]);
}

#[test]
fn an_export_has_the_sector_size_of_its_disk_and_not_of_the_cache() {
    needs_root!();
    for (disk_sector_bytes, cache_sector_bytes) in [(512, 4096), (4096, 512)] {
        let host = Host::new();
        let mut ledger = Ledger::create(&host, "a.img", 4 * MIB, 10);
        ledger.unit_bytes = disk_sector_bytes;
        let attach = |file, bytes: u64| {
            LoopDevice::attach_with(file, &[&format!("--sector-size={bytes}")]).unwrap()
        };
        let files = [host.path("a.img"), host.sparse_file("cache.img", 2 * MIB)];
        let disk = attach(&files[0], disk_sector_bytes);
        let cache = attach(&files[1], cache_sector_bytes);
        let flags =
            format!("--disk a={disk} --cache {cache} --mode write-back --admission on-miss");
        let daemon = host.start(&flags);
        let info = host.tool("nbdinfo --json nbd+unix:///a?socket=run/nbd.sock").json();
        assert_eq!(info["exports"][0]["block_size_minimum"], disk_sector_bytes);
        ledger.exercise(|| daemon.connect("a"), 40);
        daemon.kill();
        let daemon = host.start(&flags);
        ledger.verify_export(daemon.connect("a"));
        host.control("drain a").succeeds();
        ledger.verify(&host.read("a.img"));
    }
}

#[test]
fn no_address_wraps_on_a_disk_of_over_2_tib() {
    let (host, size_bytes) = (Host::new(), 3072 * GIB + 512);
    host.sparse_file("a.img", size_bytes);
    let flags = format!("--disk a=a.img {SMALL_CACHE} --mode write-back");
    let offsets = [0, 4 * GIB, 2048 * GIB - 512, 2052 * GIB, size_bytes - 1024];
    let daemon = host.start(&flags);
    offsets.iter().for_each(|&at| daemon.connect("a").write(at, &noise(at, 1024)).unwrap());
    daemon.kill();
    let daemon = host.start(&flags);
    offsets
        .iter()
        .for_each(|&at| assert!(daemon.connect("a").read(at, 1024) == Ok(noise(at, 1024))));
    host.control("drain a").succeeds();
    offsets.iter().for_each(|&at| assert!(host.read_at("a.img", at, 1024) == noise(at, 1024)));
    assert_eq!(host.path("a.img").metadata().unwrap().len(), size_bytes);
}

#[test]
fn huge_unaligned_and_empty_discards_spare_their_neighbours() {
    let (start, end) = (MIB + 1536, MIB + 4 * GIB - 1024);
    for mode in ["write-through", "write-back"] {
        let host = Host::new();
        host.sparse_file("a.img", 5 * GIB);
        let daemon =
            host.start(&format!("--disk a=a.img {SMALL_CACHE} --mode {mode} --admission on-write"));
        let mut client = daemon.connect("a");
        for command in [TRIM, WRITE_ZEROES] {
            let places = [start, 2 * GIB, end].map(|middle| middle - 8 * KIB);
            places.iter().for_each(|&at| client.write(at, &[7; 16 << 10]).unwrap());
            client.call(Request::new(command, start - 512, 0), &[]).unwrap();
            client.call(Request::new(command, start, end - start), &[]).unwrap();
            client.call(Request::new(FLUSH, 0, 0), &[]).unwrap();
            for (at, halves) in places.into_iter().zip([[7, 0], [0, 0], [0, 7]]) {
                let expected = halves.map(|byte| [byte; 8 << 10]).concat();
                assert!(client.read(at, 16 * KIB).unwrap() == expected, "{mode} {command} {at}");
            }
        }
        client.call(Request::new(WRITE_ZEROES, end + 512, 512).with(NO_HOLE), &[]).unwrap();
        host.control("drain a").succeeds();
        assert!(host.read_at("a.img", end, 1536) == [[7; 512], [0; 512], [7; 512]].concat());
        // It is quick because no zeroes are written.
        assert!(daemon.metric("disk_bytes_total", "disk=a op=write") < MIB as f64);
    }
}

#[test]
#[should_panic(expected = "should have a version of")]
fn the_ledger_notices_writes_that_were_lost() {
    let host = Host::new();
    let mut ledger = Ledger::create(&host, "a.img", MIB, 11);
    let daemon = host.start("--disk a=a.img");
    ledger.exercise(|| daemon.connect("a"), 5);
    let outdated = host.read("a.img");
    ledger.exercise(|| daemon.connect("a"), 1);
    ledger.verify(&outdated);
}
