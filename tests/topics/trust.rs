//! Steps of an operator after which a cache could serve old bytes, or drain them to the wrong disk.

use std::fs;

use support::nbd::EIO;
use support::{
    Daemon, FaultyDevice, Host, KIB, LoopDevice, MIB, Mount, Process, Run, eventually, mentions,
    needs_root, noise,
};

const SIZES: &str = "--cache-size 32M --ram 0 --admission on-miss";
const CACHE: &str = "--cache cache.img --cache-size 32M --ram 0 --admission on-miss";
const HELD_DIRTY: &str = "--mode write-back --drain-rate 1";
const DIRTY_BYTES: u64 = 800 * KIB;

fn host_with_disks() -> Host {
    let host = Host::new();
    host.write("a.img", noise(1, 8 * MIB));
    host.write("b.img", noise(2, 8 * MIB));
    host
}

fn dirty(daemon: &Daemon, disk: &str, seed: u64) {
    let mut client = daemon.connect(disk);
    client.write(2 * MIB, &noise(seed, DIRTY_BYTES)).and(client.flush()).unwrap();
    assert!(daemon.count(disk, "dirty_bytes") >= DIRTY_BYTES);
}

#[track_caller]
fn holds(daemon: &Daemon, disk: &str, seed: u64) {
    assert!(daemon.connect(disk).read(2 * MIB, DIRTY_BYTES) == Ok(noise(seed, DIRTY_BYTES)));
}

fn leave_dirty(host: &Host, flags: &str, disk: &str, seed: u64) {
    let daemon = host.start(flags);
    dirty(&daemon, disk, seed);
    daemon.stop();
}

fn copy(host: &Host, from: &str, to: &str) {
    host.tool(&format!("cp -aT {from} {to}")).succeeds();
}

fn notes(host: &Host) -> impl Iterator<Item = std::path::PathBuf> {
    fs::read_dir(host.path("state")).unwrap().map(|entry| entry.unwrap().path())
}

fn has_write_back_note(host: &Host) -> bool {
    notes(host).any(|note| note.extension().unwrap() == "write-back")
}

#[test]
fn an_older_copy_of_a_cache_is_refused() {
    let host = host_with_disks();
    let with = |cache: &str| format!("--disk a=a.img --cache {cache} {SIZES} {HELD_DIRTY}");
    leave_dirty(&host, &with("cache.img"), "a", 3);
    copy(&host, "cache.img", "copy.img");
    let daemon = host.start(&with("copy.img"));
    holds(&daemon, "a", 3);
    copy(&host, "copy.img", "live.img");
    dirty(&daemon, "a", 4);
    daemon.stop();
    for older in ["cache.img", "live.img"] {
        host.refuses(&with(older), 1, &["800 KiB of dirty data", "newer copy", "--keep-dirty a"]);
    }
    // Formatting the older one gives up only what that holds.
    host.ringcache("format cache.img --discard-dirty").succeeds();
    host.refuses(&with("cache.img"), 1, &["copy.img may hold dirty data"]);
    holds(&host.start(&with("copy.img")), "a", 4);
}

#[test]
fn keeping_dirty_data_does_not_give_up_that_of_a_newer_copy() {
    let (host, flags) = (host_with_disks(), format!("--disk a=a.img {SIZES} {HELD_DIRTY} --cache"));
    host.start(&format!("{flags} cache.img")).stop();
    copy(&host, "cache.img", "clean.img");
    leave_dirty(&host, &format!("{flags} cache.img"), "a", 3);
    host.refuses(
        &format!("{flags} clean.img --keep-dirty a"),
        1,
        &["cache.img may hold dirty data"],
    );
}

#[test]
fn a_draining_disk_stops() {
    let host = host_with_disks();
    let flags =
        format!("--disk a=nbd+unix:///?socket={} {CACHE}", host.path("store.sock").display());
    // The stop reads the fingerprint, and so lasts longer than a look at whether it is complete.
    let _server = host.nbd_server("--filter=delay", "delay-read=400ms");
    leave_dirty(&host, &format!("{flags} {HELD_DIRTY}"), "a", 3);
    mentions(&host.start(&format!("{flags} --drain-rate 1")).stop(), &["dirty data stays"]);
}

#[test]
fn a_disk_that_returns_to_a_cache_that_had_failed_keeps_its_new_data() {
    let (host, flags) = (host_with_disks(), format!("--disk a=a.img {CACHE} --mode write-back"));
    let daemon = host.start(&flags);
    let limit = |to: &str| {
        host.tool(&format!("prlimit --pid {} --fsize={to}:", daemon.process.id())).succeeds()
    };
    limit("262144");
    daemon.connect("a").write(0, &[1; 4096]).unwrap();
    daemon.shows_fault("a", "cache-failed", "the cache device has failed");
    host.control("detach a").succeeds();
    limit("unlimited");
    host.control("attach a=a.img").succeeds();
    host.control("set --drain-rate 1").succeeds();
    dirty(&daemon, "a", 3);
    daemon.stop();
    holds(&host.start(&flags), "a", 3);
}

#[test]
fn an_attach_refuses_a_blank_cache_as_a_start_does() {
    for is_formatted in [false, true] {
        let (host, flags) = (host_with_disks(), format!("--disk b=b.img {CACHE} --drain-rate 1"));
        let daemon = host.start(&flags);
        host.control("attach a=a.img --mode write-back").succeeds();
        dirty(&daemon, "a", 3);
        daemon.stop();
        host.write_at("cache.img", 0, &vec![0; 32 * MIB as usize]);
        if is_formatted {
            host.ringcache("format cache.img").succeeds();
        }
        let daemon = host.start(&flags);
        let refusal = host.control("attach a=a.img").fails_with(1);
        mentions(&refusal, &["cache.img may hold dirty data", "--discard-dirty a"]);
        assert!(daemon.status("a").is_null());
        host.control("attach a=a.img --discard-dirty a").succeeds();
    }
}

#[test]
fn a_format_that_the_operator_has_agreed_to_needs_no_second_word() {
    let (host, flags) = (host_with_disks(), format!("--disk a=a.img {CACHE} {HELD_DIRTY}"));
    leave_dirty(&host, &flags, "a", 3);
    host.ringcache("format cache.img --discard-dirty").succeeds();
    host.start(&flags).kill();
    // Nor does a new size, after a kill that left no dirty data.
    host.start(&flags.replace("32M", "16M")).stop();
}

#[test]
fn notes_that_are_unreadable_missing_or_old_are_doubt() {
    type Damage = fn(&Host);
    let damages: [(&str, Damage); 3] = [
        ("unreadable", |host| notes(host).for_each(|it| fs::write(it, noise(5, 64)).unwrap())),
        ("missing", |host| fs::remove_dir_all(host.path("state")).unwrap()),
        ("older than the cache", |host| copy(host, "backup", "state")),
    ];
    for (word, damage) in damages {
        let (host, flags) = (host_with_disks(), format!("--disk a=a.img {CACHE} {HELD_DIRTY}"));
        leave_dirty(&host, &flags, "a", 3);
        copy(&host, "state", "backup");
        leave_dirty(&host, &flags, "a", 4);
        damage(&host);
        if word != "missing" {
            host.refuses("--disk a=a.img", 1, &["may hold dirty data", "--discard-dirty a"]);
        }
        host.refuses(&flags, 1, &[word, "--keep-dirty a"]);
        holds(&host.start(&format!("{flags} --keep-dirty a")), "a", 4);
    }
}

#[test]
fn damaged_notes_cost_a_complete_disk_nothing() {
    let (host, flags) = (host_with_disks(), format!("--disk a=a.img {CACHE}"));
    let daemon = host.start(&flags);
    daemon.warm("a", 4 * MIB);
    daemon.stop();
    notes(&host).for_each(|note| fs::write(note, noise(5, 64)).unwrap());
    assert_eq!(host.start(&flags).flash_hit_ratio("a", 4 * MIB), 1.0);
}

#[test]
fn there_is_no_write_back_while_the_state_folder_cannot_be_written() {
    let host = host_with_disks();
    host.write("state", "in the way");
    let daemon = host.start(&format!("--disk a=a.img {CACHE} {HELD_DIRTY}"));
    daemon.shows_fault("a", "state-unwritable", "it gets no write-back");
    daemon.connect("a").write(0, &[1; 4096]).unwrap();
    assert_eq!(host.read_at("a.img", 0, 4096), [1; 4096]);
    mentions(&host.control("set a --mode write-back").fails_with(1), &["--state-dir"]);
    fs::remove_file(host.path("state")).unwrap();
    host.control("set a --mode write-back").succeeds();
    dirty(&daemon, "a", 3);
    assert_eq!(daemon.status("a")["state"], "serving");
}

#[test]
fn a_stable_path_means_what_it_says() {
    let host = host_with_disks();
    leave_dirty(&host, &format!("--disk data=a.img {CACHE} {HELD_DIRTY}"), "data", 3);
    // First one disk is new, and then both are known by the other's name.
    for (data, old) in [("b.img", "a.img"), ("a.img", "b.img")] {
        let daemon =
            host.start(&format!("--disk data={data} --disk old={old} {CACHE} --drain-rate 1"));
        host.control("set --drain-rate off").succeeds();
        holds(&daemon, if data == "a.img" { "data" } else { "old" }, 3);
        let mark = [data.as_bytes()[0]; 512];
        daemon.connect("data").write(0, &mark).unwrap();
        assert_eq!(host.read_at(data, 0, 512), mark);
        assert_ne!(host.read_at(old, 0, 512), mark);
        daemon.stop();
    }
}

#[test]
fn a_file_and_its_twin_in_a_copy_of_the_filesystem_are_two_disks() {
    needs_root!();
    let host = Host::new();
    let first = LoopDevice::attach(&host.sparse_file("one.fs", 32 * MIB)).unwrap();
    let mount = Mount::new_ext4(&host, first.path(), "one");
    host.write("one/a.img", noise(1, 8 * MIB));
    drop(mount);
    copy(&host, "one.fs", "two.fs");
    let second = LoopDevice::attach(&host.path("two.fs")).unwrap();
    let _mounts =
        [(&first, "one"), (&second, "two")].map(|(it, at)| Mount::existing(&host, it.path(), at));
    leave_dirty(&host, &format!("--disk a=one/a.img {CACHE} {HELD_DIRTY}"), "a", 3);
    host.refuses(&format!("--disk a=two/a.img {CACHE}"), 1, &["another device of this name"]);
    // It might be the same disk, moved to another device.
    host.refuses("--disk a=two/a.img", 1, &["cache.img may hold dirty data"]);
    let daemon = host.start(&format!("--disk b=two/a.img --disk a=one/a.img {CACHE}"));
    holds(&daemon, "a", 3);
    host.control("drain a").succeeds();
    assert!(daemon.connect("b").read_all(0..8 * MIB) == Ok(noise(1, 8 * MIB)));
    assert!(host.read("two/a.img") == noise(1, 8 * MIB));
}

#[test]
fn arrays_whose_uuid_is_all_zeroes_are_two_disks() {
    needs_root!();
    let host = host_with_disks();
    let [a, b] = ["a.img", "b.img"].map(|file| LoopDevice::attach(&host.path(file)).unwrap());
    let disguise = |device: &LoopDevice| {
        let folder = format!("/sys/block/{}/", device.name());
        let uuid = "00000000-0000-0000-0000-000000000000";
        format!("mount -t tmpfs none {folder}; mkdir {folder}md; echo {uuid} > {folder}md/uuid;")
    };
    host.write("arrays.sh", format!("set -e; {} {} exec \"$@\"", disguise(&a), disguise(&b)));
    let serve = host.serve(&format!("--disk a={a} --disk b={b} {CACHE}"));
    let daemon = Daemon::start(&host, &mut host.wrap("unshare --mount sh arrays.sh", &serve));
    assert_eq!(daemon.status("a")["identity"], format!("path:{a}"));
    assert_eq!(daemon.status("b")["identity"], format!("path:{b}"));
}

#[test]
fn a_file_that_is_edited_on_the_raw_disk_after_a_kill_reads_as_edited() {
    needs_root!();
    let host = Host::new();
    let disk = LoopDevice::attach(&host.sparse_file("a.img", 24 * MIB)).unwrap();
    let mount = Mount::new_ext4(&host, disk.path(), "mnt");
    host.write("mnt/file", noise(1, 4 * MIB));
    drop(mount);
    let flags = format!("--disk a={disk} {CACHE}");
    let daemon = host.start(&flags);
    daemon.warm("a", 24 * MIB);
    let mut client = daemon.connect("a");
    client.read(0, 2 * MIB).and_then(|start| client.write(0, &start)).unwrap();
    daemon.kill();
    let mount = Mount::existing(&host, disk.path(), "mnt");
    host.write_at("mnt/file", 3 * MIB + 4096, b"edited");
    drop(mount);
    assert!(host.start(&flags).connect("a").read_all(0..24 * MIB) == Ok(host.read("a.img")));
}

#[test]
fn what_a_start_has_no_time_to_compare_is_served_only_once_it_has_been() {
    let host = Host::new();
    host.write("a.img", noise(1, 24 * MIB));
    let flags =
        format!("--disk a=nbd+unix:///?socket={} {CACHE}", host.path("store.sock").display());
    let server = host.nbd_server("", "");
    let daemon = host.start(&flags);
    daemon.warm("a", 24 * MIB);
    drop((daemon.stop(), server));
    host.write_at("a.img", 13 * MIB + 4096, b"changed");
    let expected = host.read("a.img");
    // A kill in between must not make the rest count as compared.
    let server = host.nbd_server("--filter=delay", "delay-read=700ms");
    for _ in 0..2 {
        let daemon = host.start(&flags);
        assert!(daemon.count("a", "unverified_bytes") > 0);
        assert!(
            daemon.connect("a").read(13 * MIB, 8 * KIB).unwrap() == expected[13 << 20..][..8192]
        );
        daemon.kill();
    }
    let daemon = host.start(&flags);
    assert!(eventually(|| daemon.metric("unverified_bytes", "disk=a") == 0.0));
    assert!(daemon.flash_hit_ratio("a", 24 * MIB) > 0.99);
    assert!(daemon.connect("a").read_all(0..24 * MIB) == Ok(expected));
    drop((daemon, server));
}

fn partition(host: &Host) -> (LoopDevice, String) {
    let disk = LoopDevice::attach(&host.write("whole.img", noise(1, 16 * MIB))).unwrap();
    let partition = disk.add_partition(1, MIB, 8 * MIB).display().to_string();
    (disk, partition)
}

#[test]
fn a_partition_that_is_written_through_its_parent_has_no_stale_block() {
    needs_root!();
    for (offset_bytes, length_bytes) in [(0, 8 * MIB), (5 * MIB + 4096, 512)] {
        let host = Host::new();
        let (disk, partition) = partition(&host);
        let flags = format!("--disk a={partition} {CACHE}");
        let daemon = host.start(&flags);
        daemon.warm("a", 8 * MIB);
        daemon.stop();
        host.start(&flags).kill();
        host.write_at(&disk.to_string(), MIB + offset_bytes, &noise(2, length_bytes));
        let expected = host.read_at("whole.img", MIB, 8 * MIB);
        assert!(host.start(&flags).connect("a").read_all(0..8 * MIB) == Ok(expected));
    }
}

#[test]
fn a_rescan_of_the_partitions_puts_no_dirty_data_in_doubt() {
    needs_root!();
    let host = Host::new();
    let (disk, partition) = partition(&host);
    let flags = format!("--disk a={partition} {CACHE} {HELD_DIRTY}");
    host.write_at(&partition, 0, &[1; 4096]);
    leave_dirty(&host, &flags, "a", 3);
    host.tool(&format!("delpart {disk} 1")).succeeds();
    disk.add_partition(1, MIB, 8 * MIB);
    holds(&host.start(&flags), "a", 3);
}

#[test]
fn writes_that_the_flush_of_a_start_has_lost_fail_all_later_flushes() {
    needs_root!();
    for (cache, is_killed) in [(CACHE, true), (CACHE, false), ("", true)] {
        let host = host_with_disks();
        let disk = FaultyDevice::removable(&host, "a.img");
        let flags = format!("--disk a={disk} {cache}");
        let daemon = host.start(&flags);
        daemon.connect("a").write(0, &[1; 4096]).unwrap();
        if is_killed {
            daemon.kill()
        } else {
            drop(daemon.stop())
        }
        disk.fail();
        match cache {
            "" => host.start(&flags).kill(),
            _ => mentions(&host.serve(&flags).fails_with(1), &["the disk fails"]),
        }
        disk.repair();
        let flushed = host.start(&flags).connect("a").flush();
        assert_eq!(flushed, if is_killed { Err(EIO) } else { Ok(()) }, "{cache}");
    }
}

#[test]
fn a_disk_that_has_left_write_back_mode_is_draining_until_it_is_complete() {
    let host = host_with_disks();
    leave_dirty(&host, &format!("--disk a=a.img {CACHE} {HELD_DIRTY}"), "a", 3);
    let daemon = host.start(&format!("--disk a=a.img {CACHE} --drain-rate 1"));
    assert_eq!(daemon.status("a")["state"], "draining");
    assert!(has_write_back_note(&host));
    host.control("set --drain-rate off").succeeds();
    assert!(eventually(|| daemon.status("a")["state"] == "serving" && !has_write_back_note(&host)));
    daemon.kill();
    holds(&host.start("--disk a=a.img"), "a", 3);
}

#[test]
fn of_commands_that_race_for_a_missing_disk_one_takes_effect_whole() {
    let host = host_with_disks();
    let flags = format!("--disk a=a.img --disk b=b.img {CACHE} {HELD_DIRTY}");
    for round in 0..8 {
        leave_dirty(&host, &flags, "a", round);
        host.rename("a.img", "away.img");
        let daemon = host.start(&flags);
        host.rename("away.img", "a.img");
        host.control("set --drain-rate off").succeeds();
        let commands = ["attach a=a.img", "detach a --discard-dirty", "detach a --discard-dirty"];
        let racing = commands.map(|line| Process::spawn(&mut host.control(line)).unwrap());
        let [attached, first, second] = racing.map(|it| u8::from(it.wait().status.success()));
        let entries = u8::from(!daemon.status("a").is_null());
        // Each detach that succeeds has removed an entry, and an attach has added at most one.
        assert!((1..=1 + attached).contains(&(first + second + entries)), "round {round}");
        assert_eq!(daemon.status("a")["state"] == "serving", entries == 1 && attached == 1);
        daemon.stop();
    }
}

/// Each holds `cache.img`, `state` and `disks.fs`, an ext4 image with `a.img`, as version 0.1.0
/// left them. That disk has 4 MiB of 0x11, of which the first MiB is cached, under 800 KiB of dirty
/// 0xdd at 2 MiB. In the last, a cache that failed for a moment has two records of the disk.
#[test]
fn what_the_released_version_left_with_dirty_data_opens_whole() {
    needs_root!();
    for ending in ["stopped", "killed", "reattached"] {
        let host = Host::new();
        let archive =
            support::workspace_root().join(format!("tests/fixtures/0.1.0-{ending}.tar.xz"));
        host.tool("tar -xJf").arg(archive).succeeds();
        let device = LoopDevice::attach(&host.path("disks.fs")).unwrap();
        // Reading a file that is a day old would otherwise write its access time to the image.
        let _mount = Mount::existing_with(&host, device.path(), "disks", &["-o", "noatime"]);
        let mut expected = vec![0x11; 4 << 20];
        expected[2 << 20..][..DIRTY_BYTES as usize].fill(0xdd);
        let before = host.read("disks.fs");
        host.refuses("--disk a=disks/a.img", 1, &["may hold dirty data"]);
        assert!(host.read("disks.fs") == before, "{ending}");
        for is_first in [true, false] {
            let report = host.ringcache("check --json cache.img").json();
            assert_eq!(report["format_version"], if is_first { 1 } else { 2 }, "{ending}");
            let daemon =
                host.start(&format!("--disk a=disks/a.img --cache cache.img --ram 0 {HELD_DIRTY}"));
            assert_eq!(daemon.count("a", "dirty_bytes"), DIRTY_BYTES, "{ending}");
            assert!(daemon.flash_hit_ratio("a", MIB) >= 0.9, "{ending}");
            assert!(daemon.connect("a").read_all(0..4 * MIB).unwrap() == expected, "{ending}");
            if !is_first {
                host.control("set --drain-rate off").succeeds();
                host.control("detach a").succeeds();
            }
            daemon.kill();
        }
        assert!(host.read("disks/a.img") == expected && !has_write_back_note(&host), "{ending}");
    }
}
