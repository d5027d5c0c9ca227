//! Sequences of operator commands and faults that could serve old bytes or lose dirty data.

use std::fs;

use support::{Host, KIB, MIB, Run, mentions, noise};

const CACHE: &str = "--cache cache.img --cache-size 16M --ram 0 --admission on-miss";
const HELD_DIRTY: &str = "--mode write-back --drain-rate 1";

fn host_with_disks() -> Host {
    let host = Host::new();
    ["a.img", "b.img"].iter().for_each(|name| drop(host.sparse_file(name, 32 * MIB)));
    host
}

/// Makes writes at or beyond this offset fail, in every file of a process.
fn limit_writes(host: &Host, pid: u32, offset: &str) {
    host.tool(&format!("prlimit --pid {pid} --fsize={offset}:")).succeeds();
}

#[test]
fn a_cache_and_a_blank_disk_that_swap_their_paths_are_refused() {
    let host = host_with_disks();
    let flags = format!("--disk a=a.img --cache b.img {HELD_DIRTY}");
    let daemon = host.start(&flags);
    daemon.connect("a").write(0, &[7; 4096]).unwrap();
    daemon.stop();
    host.refuses("--disk a=b.img --cache a.img", 1, &["b.img is a cache, not a disk"]);
}

#[test]
fn a_cache_is_not_trusted_after_its_disk_was_served_without_it() {
    let (host, flags) = (host_with_disks(), format!("--disk a=a.img {CACHE}"));
    let daemon = host.start(&flags);
    daemon.warm("a", 12 * MIB);
    daemon.connect("a").write(20 * MIB, &[1; 512]).unwrap();
    daemon.kill();
    let daemon = host.start("--disk a=a.img");
    daemon.connect("a").write(5 * MIB + 4096, &[2; 4096]).unwrap();
    daemon.stop();
    let daemon = host.start(&flags);
    mentions(&daemon.log(), &["in use without it since"]);
    assert_eq!(daemon.connect("a").read(5 * MIB + 4096, 4096).unwrap(), [2; 4096]);
}

#[test]
fn a_disk_can_write_while_an_absent_one_holds_nearly_all_of_the_cache() {
    let host = host_with_disks();
    let flags = format!("--disk a=a.img --disk b=b.img {CACHE} --mode write-back");
    host.start(&flags).stop();
    host.rename("a.img", "away.img");
    let daemon = host.start(&flags);
    let mut client = daemon.connect("b");
    (0..96).rev().for_each(|nth| client.write(nth * 256 * KIB, &noise(nth, 256 * KIB)).unwrap());
    daemon.stop();
    host.rename("away.img", "a.img");
    host.rename("b.img", "away.img");
    let daemon = host.start(&flags);
    let mut client = daemon.connect("a");
    client.write(0, &noise(1, MIB)).unwrap();
    assert!(client.read(0, MIB) == Ok(noise(1, MIB)));
    assert_eq!(daemon.status("a")["state"], "serving");
}

#[test]
fn a_new_disk_may_be_listed_before_one_that_fills_the_cache() {
    let host = host_with_disks();
    let daemon = host.start(&format!("--disk b=b.img {CACHE}"));
    daemon.connect("b").read_all(0..32 * MIB).unwrap();
    daemon.stop();
    let daemon = host.start(&format!("--disk a=a.img --disk b=b.img {CACHE}"));
    assert_eq!(daemon.status("a")["state"], "serving");
}

#[test]
fn data_that_was_drained_from_a_failed_cache_is_never_offered_again() {
    let (host, flags) = (host_with_disks(), format!("--disk a=a.img {CACHE} {HELD_DIRTY}"));
    let daemon = host.start(&flags);
    let mut client = daemon.connect("a");
    client.write(0, &[1; 65536]).and(client.flush()).unwrap();
    limit_writes(&host, daemon.process.id(), "262144");
    host.control("set --drain-rate off").succeeds();
    host.control("drain a").succeeds();
    client.write(0, &[2; 65536]).and(client.flush()).unwrap();
    assert_eq!(daemon.status("a")["faults"][0], "cache-failed");
    daemon.kill();
    assert_eq!(host.start(&flags).connect("a").read(0, 65536).unwrap(), [2; 65536]);
}

#[test]
fn keep_dirty_gives_up_nothing() {
    let (host, flags) = (host_with_disks(), format!("--disk a=a.img {CACHE} {HELD_DIRTY}"));
    let daemon = host.start(&flags);
    [0, 20 * MIB].iter().for_each(|&at| daemon.connect("a").write(at, &[3; 8192]).unwrap());
    daemon.stop();
    host.resize("a.img", 16 * MIB);
    let log = host.serve(&format!("{flags} --keep-dirty a")).fails_with(1);
    mentions(
        &log,
        &["8 KiB of its dirty data", "8192 bytes at byte 20971520", "--discard-dirty a"],
    );
    host.resize("a.img", 32 * MIB);
    host.start(&format!("{flags} --keep-dirty a")).stop();
    assert_eq!([0, 20 * MIB].map(|at| host.read_at("a.img", at, 8192)), [[3; 8192]; 2]);
}

#[test]
fn a_former_cache_that_starts_with_other_data_is_left_alone() {
    let host = host_with_disks();
    host.ringcache("format cache.img --cache-size 16M").succeeds();
    host.write_at("cache.img", 0, &noise(1, 20 * KIB));
    let before = fs::read(host.path("cache.img")).unwrap();
    host.refuses(&format!("--disk a=a.img {CACHE}"), 1, &["--overwrite-unknown-data"]);
    host.ringcache("format cache.img").fails_with(1);
    assert!(host.read("cache.img") == before);
}

#[test]
fn a_bad_superblock_is_repaired_before_the_other_goes_bad() {
    let (host, flags) = (host_with_disks(), format!("--disk a=a.img {CACHE} {HELD_DIRTY}"));
    host.start(&flags).connect("a").write(0, &[4; 4096]).unwrap();
    for offset in [0, 16 * MIB - 4096] {
        host.write_at("cache.img", offset, &noise(offset, 4096));
        assert_eq!(host.start(&flags).connect("a").read(0, 4096).unwrap(), [4; 4096]);
    }
}

#[test]
fn a_block_that_the_disk_refuses_holds_up_no_other() {
    let host = host_with_disks();
    let daemon = host.start(&format!("--disk a=a.img {CACHE} --mode write-back"));
    limit_writes(&host, daemon.process.id(), &(24 * MIB).to_string());
    let mut client = daemon.connect("a");
    client.write(30 * MIB, &[5; 4096]).unwrap();
    (0..80).rev().for_each(|nth| client.write(nth * 256 * KIB, &noise(nth, 256 * KIB)).unwrap());
    host.control("drain a").fails_with(1);
    assert_eq!(daemon.count("a", "dirty_bytes"), 4096);
    limit_writes(&host, daemon.process.id(), "unlimited");
    host.control("drain a").succeeds();
    assert_eq!(host.read_at("a.img", 30 * MIB, 4096), [5; 4096]);
    assert!(host.read_at("a.img", 0, 256 * KIB) == noise(0, 256 * KIB));
}

#[test]
fn a_cache_that_has_turned_blank_does_not_take_its_dirty_data_along_unnoticed() {
    let (host, flags) = (host_with_disks(), format!("--disk a=a.img {CACHE} {HELD_DIRTY}"));
    host.start(&flags).connect("a").write(0, &[6; 4096]).unwrap();
    host.write_at("cache.img", 0, &vec![0; 16 * MIB as usize]);
    host.refuses(&flags, 1, &["may hold dirty data", "--discard-dirty a"]);
    host.start(&format!("{flags} --discard-dirty a")).stop();
}

#[test]
fn detaching_from_one_cache_does_not_forget_the_dirty_data_in_another() {
    let (host, both) = (host_with_disks(), format!("--disk a=a.img --disk b=b.img {CACHE}"));
    host.start(&both).stop();
    let other = format!("--disk a=a.img --cache other.img --cache-size 16M {HELD_DIRTY}");
    host.start(&other).connect("a").write(0, &[7; 4096]).unwrap();
    let _daemon = host.start(&both);
    host.control("detach a").succeeds();
    mentions(&host.control("attach a=a.img").fails_with(1), &["other.img may hold dirty data"]);
}
