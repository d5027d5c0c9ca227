//! The probe on cached disks: writes that go around the daemon, and measured service times.

use support::{
    Daemon, FaultyDevice, Host, KIB, LoopDevice, MIB, Run, eventually, mentions, needs_root, noise,
};

const CACHE: &str = "--cache cache.img --cache-size 32M --ram 2M --admission on-miss";

fn loop_disk(host: &Host) -> LoopDevice {
    host.write("new", noise(9, 64 * KIB));
    LoopDevice::attach(&host.write("a.img", noise(1, 16 * MIB))).unwrap()
}

fn dd(host: &Host, device: &str, offset_bytes: u64, flags: &str) {
    host.tool(&format!("dd if=new of={device} bs=4k seek={} {flags}", offset_bytes / 4096))
        .succeeds();
}

#[track_caller]
fn shows(daemon: &Daemon, offset_bytes: u64, expected: &[u8]) {
    let mut client = daemon.connect("a");
    assert!(eventually(|| client.read(offset_bytes, expected.len() as u64).unwrap() == expected));
}

#[test]
fn a_write_or_discard_around_the_daemon_shows_through_the_export() {
    needs_root!();
    let host = Host::new();
    let disk = loop_disk(&host);
    let flags = format!("--disk a={disk} {CACHE} --probe on");
    let daemon = host.start(&flags);
    daemon.warm("a", 16 * MIB);
    dd(&host, &disk.to_string(), MIB, "oflag=direct");
    shows(&daemon, MIB, &noise(9, 64 * KIB));
    mentions(&daemon.log(), &["(dd) writes to the disk around the cache"]);
    assert!(eventually(|| daemon.metric("foreign_writes_total", "disk=a") == 16.0));
    dd(&host, &disk.to_string(), 15 * MIB, "");
    shows(&daemon, 15 * MIB, &noise(9, 64 * KIB));
    host.tool(&format!("blkdiscard -f -o 3M -l 1M {disk}")).succeeds();
    shows(&daemon, 3 * MIB, &[0; 1 << 20]);
    assert!(daemon.flash_hit_ratio("a", 16 * MIB) > 0.7);
}

#[test]
fn the_daemons_own_writes_and_a_neighbours_raise_no_alarm() {
    needs_root!();
    let host = Host::new();
    let disk = loop_disk(&host);
    let [own, neighbour] =
        [1, 2].map(|nth| disk.add_partition(nth, u64::from(nth) * 4 * MIB, 4 * MIB));
    let daemon = host.start(&format!("--disk a={} {CACHE} --probe on", own.display()));
    daemon.warm("a", 4 * MIB);
    let uri = format!("nbd+unix:///a?socket={}", daemon.socket().display());
    let commands =
        ["write 0 1M", "write -z 1M 64k", "discard 2M 64k", "flush"].map(|it| ["-c", it]);
    host.tool("qemu-io -f raw").args(commands.concat()).arg(uri).succeeds();
    dd(&host, &neighbour.display().to_string(), 0, "oflag=direct");
    dd(&host, &disk.to_string(), 0, "oflag=direct");
    // Events come in order, so once this write through the parent shows, the others have been seen.
    dd(&host, &disk.to_string(), 7 * MIB, "oflag=direct");
    shows(&daemon, 3 * MIB, &noise(9, 64 * KIB));
    assert!(eventually(|| daemon.count("a", "foreign_writes") >= 16));
    assert_eq!(daemon.count("a", "foreign_writes"), 16);
}

#[test]
fn dirty_data_under_a_strangers_write_is_kept_and_raises_an_alarm() {
    needs_root!();
    let host = Host::new();
    let disk = loop_disk(&host);
    let daemon =
        host.start(&format!("--disk a={disk} {CACHE} --probe on --mode write-back --drain-rate 1"));
    daemon.warm("a", MIB);
    daemon.connect("a").write(0, &[7; 4096]).unwrap();
    dd(&host, &disk.to_string(), 0, "oflag=direct");
    shows(&daemon, 0, &[&[7; 4096], &noise(9, 64 * KIB)[4096..]].concat());
    daemon.shows_fault("a", "write-conflict", "may hold dirty data");
}

#[test]
fn when_events_are_lost_all_clean_data_goes() {
    needs_root!();
    let host = Host::new();
    let disk = loop_disk(&host);
    let mut daemon = host.start(&format!("--disk a={disk} {CACHE} --probe on"));
    daemon.warm("a", 16 * MIB);
    daemon.process.signal(support::Signal::SIGSTOP);
    host.tool(&format!("dd if=/dev/zero of={disk} bs=512 count=24576 oflag=direct")).succeeds();
    dd(&host, &disk.to_string(), 15 * MIB, "oflag=direct");
    daemon.process.signal(support::Signal::SIGCONT);
    shows(&daemon, 15 * MIB, &noise(9, 64 * KIB));
    assert!(daemon.metric("probe_dropped_events_total", "") > 0.0);
    mentions(&daemon.log(), &["all its clean data"]);
}

#[test]
fn a_slow_disks_positioning_time_is_measured_and_priced() {
    needs_root!();
    for probe in ["on", "off"] {
        let host = Host::new();
        host.sparse_file("a.img", 256 * MIB);
        let disk = FaultyDevice::slow(&host, "a.img", 20);
        let daemon =
            host.start(&format!("--disk a={disk} --cache c.img --cache-size 16M --probe {probe}"));
        let (mut client, mut offsets) =
            (daemon.connect("a"), (0..).map(|nth| nth * 101 % 256 * MIB + nth * 4096));
        // Load can only lengthen a read, so there is no upper bound.
        let is_slow = |seconds: &serde_json::Value| seconds.as_f64().is_some_and(|it| it > 0.015);
        assert!(eventually(|| {
            offsets.by_ref().take(20).for_each(|offset| drop(client.read(offset, 4096)));
            is_slow(&daemon.status("a")["tuning"]["positioning_seconds"])
        }));
        assert!(daemon.metric("disk_positioning_seconds", "disk=a") > 0.015);
        assert_eq!(daemon.status("a")["guarded"], probe == "on");
    }
}

#[test]
fn a_pinned_category_keeps_its_policy() {
    let host = Host::new();
    host.sparse_file("a.img", 16 * MIB);
    host.write("pins.toml", "pin = ['large=never']");
    let daemon = host.start(&format!("--disk a=a.img {CACHE} --config pins.toml"));
    let mut client = daemon.connect("a");
    client.read(0, MIB).and(client.read(2 * MIB, 4096)).unwrap();
    assert!(eventually(|| daemon.count("a", "cached_bytes") > 0));
    assert_eq!(daemon.count("a", "cached_bytes"), 4096);
}

#[test]
fn a_write_just_before_a_stop_leaves_nothing_stale() {
    needs_root!();
    let host = Host::new();
    let disk = loop_disk(&host);
    let flags = format!("--disk a={disk} {CACHE} --probe on");
    for (offset_bytes, dd_flags) in [(5 * MIB, "oflag=direct"), (7 * MIB, "")] {
        let daemon = host.start(&flags);
        daemon.warm("a", 8 * MIB);
        dd(&host, &disk.to_string(), offset_bytes, dd_flags);
        daemon.stop();
        assert!(
            host.start(&flags).connect("a").read(offset_bytes, 64 * KIB) == Ok(noise(9, 64 * KIB))
        );
    }
}

#[test]
fn a_log_that_dirty_data_has_filled_up_serves_no_stale_block_and_still_stops() {
    needs_root!();
    let host = Host::new();
    let disk = loop_disk(&host);
    let flags = format!(
        "--disk a={disk} --cache cache.img --cache-size 4M --ram 0 --admission on-miss --probe on"
    );
    let held_dirty = format!("{flags} --mode write-back --drain-rate 1");
    host.start(&held_dirty).connect("a").write(15 * MIB, &[7; 4096]).unwrap();
    let daemon = host.start(&format!("{flags} --read-only"));
    daemon.warm("a", MIB);
    daemon.connect("a").read_all(0..14 * MIB).unwrap();
    dd(&host, &disk.to_string(), 0, "oflag=direct");
    shows(&daemon, 0, &noise(9, 64 * KIB));
    shows(&daemon, 15 * MIB, &[7; 4096]);
    daemon.stop();
    let daemon = host.start(&format!("{flags} --keep-dirty a"));
    assert!(daemon.connect("a").read(0, 64 * KIB) == Ok(noise(9, 64 * KIB)));
    shows(&daemon, 15 * MIB, &[7; 4096]);
}
