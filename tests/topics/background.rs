//! What a live daemon does with a disk beside its clients' requests: fill, `warm`, and their order.

use std::time::Duration;

use serde_json::Value;
use support::nbd::{READ, Request};
use support::{Daemon, HardDisk, Host, KIB, MIB, Mount, NbdDevice, Run};
use support::{eventually, http_get, mentions, needs_root, noise};

const CACHE: &str = "--cache cache.img --cache-size 256M --ram 0";

/// Waits until a count has stopped growing.
fn settled(daemon: &Daemon, key: &str) -> u64 {
    let mut count = 0;
    assert!(eventually(|| {
        std::thread::sleep(Duration::from_millis(500));
        std::mem::replace(&mut count, daemon.count("a", key)) == count && count > 0
    }));
    count
}

fn endurance(host: &Host) -> Value {
    host.control("status --json").json()["cache"]["endurance"].clone()
}

#[test]
fn a_miss_on_a_hard_disk_brings_its_neighbours_and_shows_it() {
    let (host, data) = (Host::new(), noise(1, 16 * MIB + 512));
    host.write("a.img", &data);
    let disk = HardDisk::serve(&host, "a.img", "a.sock");
    let daemon = host.start(&format!("--disk a={} {CACHE}", disk.uri()));
    let mut client = daemon.connect("a");
    client.read(5 * MIB, 4096).unwrap();
    assert!(eventually(|| daemon.count("a", "cached_bytes") > 16 * MIB));
    let (reads, filled_bytes) = (disk.totals().reads, settled(&daemon, "filled_bytes"));
    assert!(client.read_all(8 * MIB..16 * MIB + 512).unwrap() == data[8 * MIB as usize..]);
    assert_eq!(disk.totals().reads, reads);
    assert_eq!(daemon.count("a", "used_fill_bytes"), 8 * MIB + 4096);
    assert_eq!(daemon.metric("filled_bytes_total", "disk=a"), filled_bytes as f64);
    assert!(daemon.metric("read_wait_seconds_total", "disk=a") >= 0.01);
    assert!(daemon.metric("endurance_spent_bytes_total", "") >= filled_bytes as f64);
    for text in [host.control("status").succeeds(), http_get(&daemon.address("http"), "/").unwrap()]
    {
        mentions(&text, &["was filled in idle time, and 8", "of endurance is spent"]);
    }
}

#[test]
fn a_disk_that_is_not_rotational_is_filled_only_on_request() {
    let host = Host::new();
    host.write("a.img", noise(1, MIB));
    let _server = host.nbd_server("", "");
    for (flags, fills) in [("", false), ("--background-fill on", true)] {
        let daemon =
            host.start(&format!("--disk a=nbd+unix:///?socket=store.sock {CACHE} {flags}"));
        assert_eq!(daemon.status("a")["fills"], fills);
        daemon.stop();
    }
}

#[test]
fn fill_and_warm_pass_over_holes() {
    let host = Host::new();
    host.sparse_file("a.img", 200 * MIB);
    [MIB, 3 * MIB + 64 * KIB]
        .iter()
        .for_each(|&at| host.write_at("a.img", at, &noise(at, 256 * KIB)));
    let daemon =
        host.start(&format!("--disk a=a.img {CACHE} --admission on-miss --background-fill on"));
    daemon.connect("a").read(MIB, 4096).unwrap();
    assert_eq!(settled(&daemon, "filled_bytes"), 508 * KIB);
    mentions(&host.control("warm a").succeeds(), &["200 MiB is warm, of which 0 B"]);
}

#[test]
fn spent_endurance_survives_a_stop_and_a_kill() {
    let host = Host::new();
    host.write("a.img", noise(1, 64 * MIB));
    let flags = format!("--disk a=a.img {CACHE} --admission never");
    let daemon = host.start(&flags);
    let figures =
        || ["written_bytes", "credit_bytes"].map(|key| endurance(&host)[key].as_u64().unwrap());
    let [_, first_credit] = figures();
    host.control("warm a --length 1M").succeeds();
    daemon.stop();
    let daemon = host.start(&flags);
    assert!(figures()[0] >= MIB);
    host.control("warm a").succeeds();
    let is_noted = |entry: std::fs::DirEntry| {
        let note = std::fs::read(entry.path())
            .ok()
            .and_then(|it| serde_json::from_slice::<Value>(&it).ok());
        // A note that is still being written has another name.
        entry.path().extension().is_some_and(|it| it == "endurance")
            && note.is_some_and(|it| it["written_bytes"].as_u64() >= Some(60 * MIB))
    };
    assert!(eventually(|| host.path("state").read_dir().unwrap().flatten().any(is_noted)));
    daemon.kill();
    let _daemon = host.start(&flags);
    let [written, credit] = figures();
    assert!(written >= 60 * MIB && credit < first_credit - 59 * MIB, "{written} {credit}");
}

#[test]
fn warm_brings_in_a_range_whatever_the_policy_and_refuses_what_cannot_work() {
    let (host, data) = (Host::new(), noise(1, 48 * MIB));
    host.write("a.img", &data);
    let daemon = host.start("--disk a=a.img --cache cache.img --cache-size 48M --ram 0 --admission never --mode write-back");
    let mut client = daemon.connect("a");
    client.write(2 * MIB, &[7; 4096]).unwrap();
    mentions(&host.control("warm a --offset 1M --length 33M").succeeds(), &["33 MiB is warm"]);
    let mut expected = data[MIB as usize..34 * MIB as usize].to_vec();
    expected[MIB as usize..][..4096].fill(7);
    assert!(client.read_all(MIB..34 * MIB).unwrap() == expected);
    assert_eq!(
        [daemon.count("a", "disk_read_bytes"), daemon.count("a", "cached_bytes")],
        [0, 33 * MIB]
    );
    host.write("small", "text");
    for (arguments, status, words) in [
        ("a", 1, "warm less"),
        ("a --offset 47M --length 2M", 1, "ends at 48 MiB"),
        ("b", 1, "neither a disk nor a file"),
        ("a a.img", 2, "warm it alone"),
        ("a.img --length 1M", 2, "are for a disk"),
        ("small", 1, "not on a disk that this daemon caches"),
    ] {
        mentions(&host.control(&format!("warm {arguments}")).fails_with(status), &[words]);
    }
    host.write("elsewhere", noise(2, MIB));
    mentions(&host.control("warm elsewhere --disk a").succeeds(), &["only 0 B came through"]);
    host.control("set a --mode pass-through").succeeds();
    mentions(&host.control("warm a --length 1M").fails_with(1), &["pass-through"]);
}

#[test]
fn warm_does_not_evict_its_own_start_from_a_cache_of_data_that_was_hit() {
    let host = Host::new();
    host.write("a.img", noise(1, 96 * MIB));
    let daemon =
        host.start("--disk a=a.img --cache cache.img --cache-size 48M --ram 0 --admission on-miss");
    let mut client = daemon.connect("a");
    for _ in 0..5 {
        client.read_all(64 * MIB..88 * MIB).unwrap();
    }
    host.control("warm a --length 32M").succeeds();
    let before_bytes = daemon.count("a", "disk_read_bytes");
    host.control("set --admission never").succeeds();
    client.read_all(0..32 * MIB).unwrap();
    assert_eq!(daemon.count("a", "disk_read_bytes"), before_bytes);
}

#[test]
fn warm_brings_in_the_files_of_a_folder_and_no_others() {
    needs_root!();
    let host = Host::new();
    host.sparse_file("a.img", 128 * MIB);
    let daemon =
        host.start("--disk a=a.img --cache cache.img --cache-size 64M --ram 32M --admission never");
    let export = NbdDevice::attach(&host, "run/nbd.sock", "a");
    let _mount = Mount::new_ext4(&host, export.device.path(), "mnt");
    std::fs::create_dir_all(host.path("mnt/hot/deep")).unwrap();
    let files = [
        ("hot/one", 5 * MIB),
        ("hot/deep/two", 3 * MIB + 100),
        ("hot/empty", 0),
        ("cold", 16 * MIB),
    ];
    for (name, length_bytes) in files {
        host.write(&format!("mnt/{name}"), noise(length_bytes, length_bytes));
    }
    host.sparse_file("mnt/hot/sparse", 1 << 40);
    std::os::unix::fs::symlink("../cold", host.path("mnt/hot/link")).unwrap();
    host.tool("sync -f mnt").succeeds();
    mentions(&host.control("warm mnt/hot").succeeds(), &["in 4 files is warm"]);
    assert!((8 * MIB..10 * MIB).contains(&settled(&daemon, "cached_bytes")));
    host.control("set --ram 0").succeeds();
    let before_bytes = daemon.count("a", "disk_read_bytes");
    host.tool("dd if=mnt/hot/one of=/dev/null bs=1M iflag=direct").succeeds();
    assert_eq!(daemon.count("a", "disk_read_bytes"), before_bytes);
    assert!(daemon.count("a", "flash_read_bytes") >= 5 * MIB);
}

#[test]
fn a_stream_that_hits_in_part_reaches_the_disk_in_order() {
    const PART_BYTES: u64 = 128 * KIB;
    let host = Host::new();
    host.sparse_file("a.img", 128 * MIB);
    let disk = HardDisk::serve(&host, "a.img", "a.sock");
    let daemon = host.start(&format!("--disk a={} {CACHE} --admission on-miss", disk.uri()));
    let mut client = daemon.connect("a");
    (0..350).for_each(|nth| drop(client.read(nth * 91 * 4096, 4096).unwrap()));
    assert!(eventually(|| daemon.count("a", "cached_bytes") == 350 * 4096));
    host.control("set --admission never").succeeds();
    let seeks = disk.totals().seeks;
    // In fours, so that the daemon finds a partial hit and later misses together.
    for first in (0..128 * MIB).step_by(4 * PART_BYTES as usize) {
        let read = |nth: u64| Request::new(READ, first + nth * PART_BYTES, PART_BYTES);
        (0..4).for_each(|nth| _ = client.send(read(nth), &[]).unwrap());
        (0..4).for_each(|_| drop(client.receive().unwrap().1.unwrap()));
    }
    let seeks = disk.totals().seeks - seeks;
    assert!(seeks <= 10, "{seeks}");
}
