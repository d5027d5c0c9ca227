//! `format` and `check`, and caches that `serve` must leave alone.

use support::{Host, KIB, MIB, Run, mentions, noise};

const FLAGS: &str = "--disk a=a.img --cache cache.img --ram 0 --admission on-miss";

/// A cache of 8 MiB with 1 MiB of disk `a`, and after it this much dirty data.
fn used_cache(dirty_bytes: u64) -> Host {
    let host = Host::new();
    host.write("a.img", noise(1, 2 * MIB));
    host.ringcache("format cache.img --cache-size 8M").succeeds();
    let daemon = host.start(&format!("{FLAGS} --mode write-back --drain-rate 1"));
    daemon.warm("a", MIB);
    daemon.connect("a").write(MIB, &noise(2, dirty_bytes)).unwrap();
    daemon.stop();
    host
}

#[test]
fn check_reports_dirty_and_damaged_data_and_writes_nothing() {
    let host = used_cache(64 * KIB);
    let before = host.files();
    mentions(&host.ringcache("check cache.img").succeeds(), &["64 KiB of dirty data"]);
    let disk = &host.ringcache("check cache.img --json").json()["disks"][0];
    assert_eq!([&disk["cached_bytes"], &disk["dirty_bytes"]], [MIB + 64 * KIB, 64 * KIB]);
    mentions(&host.ringcache("check a.img").fails_with(1), &["holds no cache"]);
    assert_eq!(host.files(), before);

    let first = host.read_at("a.img", 0, 4 * KIB);
    let block = host.read("cache.img").chunks(4096).position(|block| block == first).unwrap();
    host.write_at("cache.img", block as u64 * 4096, &[0; 512]);
    mentions(&host.ringcache("check cache.img").fails_with(1), &["damaged"]);
    assert!(host.start(FLAGS).connect("a").read(0, 4 * KIB) == Ok(first));
}

#[test]
fn dirty_data_is_formatted_away_only_by_the_flag_that_says_so() {
    let host = used_cache(64 * KIB);
    let (before, words) = (host.files(), ["64 KiB for disk a", "--discard-dirty"]);
    for flags in ["", "--overwrite-unknown-data", "--cache-size 4M"] {
        mentions(&host.ringcache(&format!("format cache.img {flags}")).fails_with(1), &words);
    }
    assert_eq!(host.files(), before);
    host.refuses(&format!("{FLAGS} --cache-size 1024G"), 1, &words);
    host.ringcache("format cache.img --discard-dirty").succeeds();
    assert!(host.start(FLAGS).connect("a").read_all(0..2 * MIB) == Ok(noise(1, 2 * MIB)));
}

#[test]
fn unknown_data_is_formatted_away_only_by_the_flag_that_says_so() {
    let host = Host::new();
    host.write("cache.img", noise(1, 4 * MIB));
    for flags in ["", "--discard-dirty"] {
        let error = host.ringcache(&format!("format cache.img {flags}")).fails_with(1);
        mentions(&error, &["--overwrite-unknown-data"]);
    }
    assert!(host.read("cache.img") == noise(1, 4 * MIB));
    host.ringcache("format cache.img --overwrite-unknown-data").succeeds();
    assert_eq!(host.ringcache("check cache.img --json").json()["size_bytes"], 4 * MIB);
}

#[test]
fn a_clean_cache_takes_a_new_size_and_one_in_use_is_not_formatted() {
    let host = used_cache(0);
    for size_bytes in [16 * MIB, 4 * MIB] {
        let daemon = host.start(&format!("{FLAGS} --cache-size {size_bytes}"));
        assert_eq!(host.path("cache.img").metadata().unwrap().len(), size_bytes);
        daemon.warm("a", MIB);
        daemon.stop();
    }
    let daemon = host.start(FLAGS);
    mentions(&host.ringcache("format cache.img --discard-dirty").fails_with(1), &["in use"]);
    assert_eq!(daemon.flash_hit_ratio("a", MIB), 1.0);
}

#[test]
fn a_newer_format_is_refused_untouched() {
    let host = used_cache(0);
    let magic = b"ringcache format";
    let at = host.read("cache.img").windows(magic.len()).position(|it| it == magic).unwrap();
    host.write_at("cache.img", (at + magic.len()) as u64, &99_u32.to_le_bytes());
    let before = host.files();
    host.refuses(FLAGS, 1, &["cache format 99"]);
    for command in ["check cache.img", "format cache.img", "format cache.img --discard-dirty"] {
        mentions(&host.ringcache(command).fails_with(1), &["cache format 99"]);
    }
    assert_eq!(host.files(), before);
}

#[test]
fn a_cache_that_was_cut_short_or_reused_is_left_alone() {
    let host = used_cache(64 * KIB);
    host.resize("cache.img", 6 * MIB);
    host.refuses(FLAGS, 1, &["shrunk from 8 MiB to 6 MiB"]);
    let host = used_cache(0);
    host.tool("mkfs.ext4 -q -F -E nodiscard cache.img").succeeds();
    let before = host.read("cache.img");
    host.start(FLAGS).shows_fault("a", "cache-missing", "--overwrite-unknown-data");
    assert!(host.read("cache.img") == before);
}

#[test]
fn dirty_data_outlives_either_copy_of_the_metadata() {
    for offset in [0, 8 * MIB - 256 * KIB] {
        let host = used_cache(64 * KIB);
        host.write_at("cache.img", offset, &noise(3, 256 * KIB));
        if offset == 0 {
            // It might as well be somebody's new data.
            host.refuses(FLAGS, 1, &["zero its first 128 KiB"]);
            host.write_at("cache.img", 0, &[0; 128 << 10]);
        }
        assert!(host.start(FLAGS).connect("a").read(MIB, 64 * KIB) == Ok(noise(2, 64 * KIB)));
    }
}
