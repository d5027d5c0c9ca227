//! What flushed writes cost the devices, by the kernel's counters, and what they wait for.

use support::nbd::{Request, WRITE_ZEROES};
use support::{
    CommitPattern, Host, KIB, LoopDevice, MIB, Mount, Run, Signal, WriteCost, measure_commits,
    measure_mirrored_commits, measure_overwrite, needs_root, noise,
};

#[test]
fn a_flushed_write_costs_one_flush_and_two_pages_of_flash_and_no_flush_of_the_disk() {
    needs_root!();
    for pattern in [CommitPattern::Scattered, CommitPattern::Appended, CommitPattern::WithDiscards]
    {
        let cost @ WriteCost { writes, cache, disks, .. } = measure_commits(pattern, 1);
        assert!((writes..=writes * 11 / 10).contains(&cache.flushes), "{pattern:?}: {cost:?}");
        assert!(cache.bytes <= writes * 10 * KIB, "{pattern:?}: {cost:?}");
        assert!(disks.flushes <= writes / 50, "{pattern:?}: {cost:?}");
    }
}

#[test]
fn a_flushed_write_costs_each_member_of_a_mirror_the_same() {
    needs_root!();
    let cost @ WriteCost { writes, cache, mirror, disks } = measure_mirrored_commits();
    for member in [cache, mirror] {
        assert!((writes..=writes * 11 / 10).contains(&member.flushes), "{cost:?}");
        assert!((writes * 8 * KIB..=writes * 10 * KIB).contains(&member.bytes), "{cost:?}");
    }
    assert!(disks.flushes <= writes / 50, "{cost:?}");
}

#[test]
fn overwriting_cached_data_in_write_through_mode_costs_few_flushes_of_the_cache() {
    needs_root!();
    let cost = measure_overwrite();
    assert!(cost.writes == 512 && cost.cache.flushes <= 32, "{cost:?}");
}

#[test]
fn a_stopped_disk_holds_up_no_flush_after_a_stream_and_no_zeroes() {
    let host = Host::new();
    host.write("a.img", noise(1, 32 * MIB));
    let mut expected = host.read("a.img");
    let mut server = host.nbd_server("", "");
    let flags = "--disk a=nbd+unix:///?socket=store.sock --cache cache.img --cache-size 64M --mode write-back";
    let daemon = host.start(flags);
    let mut client = daemon.connect("a");
    client.write(0, &noise(2, 8 * MIB)).unwrap();
    expected[..8 << 20].copy_from_slice(&noise(2, 8 * MIB));
    assert_eq!(daemon.count("a", "dirty_bytes"), 0);
    server.signal(Signal::SIGSTOP);
    client.call(Request::new(WRITE_ZEROES, 9 * MIB, 7 * MIB + 512), &[]).unwrap();
    expected[9 << 20..(16 << 20) + 512].fill(0);
    client.write(12 * MIB, &[7; 512]).unwrap();
    expected[12 << 20..][..512].fill(7);
    client.flush().unwrap();
    assert!(client.read_all(9 * MIB..16 * MIB).unwrap() == expected[9 << 20..16 << 20]);
    daemon.kill();
    server.signal(Signal::SIGCONT);
    let report = host.ringcache("check --json cache.img").json();
    assert_eq!(report["format_version"], 2);
    let ranges = serde_json::json!([{ "offset_bytes": 9 * MIB, "length_bytes": 7 * MIB + 512 }]);
    assert_eq!(report["disks"][0]["dirty_ranges"], ranges);
    let daemon = host.start(flags);
    assert!(daemon.connect("a").read_all(0..32 * MIB).unwrap() == expected);
    host.control("drain a").succeeds();
    assert!(host.read("a.img") == expected);
}

#[test]
fn a_cache_file_on_a_drive_with_large_sectors_takes_commits_without_data() {
    needs_root!();
    let host = Host::new();
    let drive = host.sparse_file("ssd.img", 64 * MIB);
    let drive = LoopDevice::attach_with(&drive, &["--sector-size=4096"]).unwrap();
    let _mount = Mount::new_ext4(&host, drive.path(), "ssd");
    host.sparse_file("a.img", 8 * MIB);
    let daemon = host.start("--disk a=a.img --cache ssd/cache --cache-size 16M --mode write-back");
    let mut client = daemon.connect("a");
    for start in [0, MIB] {
        client.call(Request::new(WRITE_ZEROES, start, MIB), &[]).unwrap();
    }
    let log = daemon.stop();
    assert!(!log.contains("ERROR") && !log.contains("page cache"), "{log}");
}
