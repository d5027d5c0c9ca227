//! Disks that were renamed, removed or changed while the daemon was down.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;

use support::{Host, KIB, LoopDevice, MIB, Nbd, Run, mentions, needs_root, noise};

const CACHE: &str = "--cache cache.img --cache-size 16M --ram 0 --admission on-miss";
const WRITE_BACK: &str = "--mode write-back --drain-rate 1";
const DISK_BYTES: u64 = 4 * MIB;
/// Away from the places that the fingerprint covers.
const MIDDLE: u64 = 2 * MIB;
const DIRTY: [u8; 8 << 10] = [0xdd; 8 << 10];

/// Leaves each disk cached whole, and in write-back mode with `DIRTY` at `MIDDLE`.
fn serve_once(host: &Host, flags: &str, disks: &[&str]) {
    let daemon = host.start(flags);
    for disk in disks {
        daemon.warm(disk, DISK_BYTES);
        if flags.contains("write-back") {
            daemon.connect(disk).write(MIDDLE, &DIRTY).unwrap();
        }
    }
    daemon.stop();
}

fn new_host() -> Host {
    let host = Host::new();
    host.write("a.img", noise(1, DISK_BYTES));
    host.write("b.img", noise(2, DISK_BYTES));
    host
}

#[track_caller]
fn is_noticed(
    disk: impl Fn(&Host) -> (String, Option<LoopDevice>),
    change: impl Fn(&Host, &str),
    how: &str,
) {
    let host = new_host();
    let (path, _device) = disk(&host);
    let flags = format!("--disk a={path} {CACHE}");
    serve_once(&host, &flags, &["a"]);
    change(&host, &path);
    let expected = host.read("a.img");
    let daemon = host.start(&flags);
    mentions(&daemon.log(), &[how, "dropping 4 MiB of cached data"]);
    assert!(daemon.connect("a").read_all(0..expected.len() as u64) == Ok(expected));
}

fn file(_: &Host) -> (String, Option<LoopDevice>) {
    ("a.img".to_owned(), None)
}

/// Like a real disk, a loop device over part of a file has no times that would give a change away.
fn device(host: &Host) -> (String, Option<LoopDevice>) {
    let device = LoopDevice::attach_with(&host.path("a.img"), &["--sizelimit=4M"]).unwrap();
    (device.to_string(), Some(device))
}

#[test]
fn a_change_to_a_file_is_noticed() {
    let write = |host: &Host, path: &str| host.write_at(path, MIDDLE, b"new");
    is_noticed(file, write, "its file has been modified");
    is_noticed(file, |host, path| host.resize(path, DISK_BYTES / 4 * 3), "it has shrunk");
    is_noticed(file, |host, path| host.rename("b.img", path), "another device of this name");
    let write_and_restore_time = |host: &Host, path: &str| {
        let file = File::open(host.path(path)).unwrap();
        let modified = file.metadata().unwrap().modified().unwrap();
        write(host, path);
        file.set_modified(modified).unwrap();
    };
    is_noticed(file, write_and_restore_time, "it differs from its cached blocks");
}

#[test]
fn a_change_to_a_device_is_noticed_by_its_counters_or_its_fingerprint() {
    needs_root!();
    is_noticed(device, |host, path| host.write_at(path, MIDDLE, b"new"), "kernel has counted");
    // Writes to the file go around the counters, as another machine's would.
    for offset in [1080, MIB + 1080, DISK_BYTES - 512] {
        let write = |host: &Host, _: &str| host.write_at("a.img", offset, b"new");
        is_noticed(device, write, "its first or last blocks have changed");
    }
}

/// A new loop device has new counters, as every disk has after a reboot.
#[test]
fn after_a_reboot_a_sample_of_blocks_tells_whether_a_device_has_changed() {
    needs_root!();
    let host = new_host();
    let boot = |inspect: &dyn Fn(&support::Daemon)| {
        let (path, device) = device(&host);
        let daemon = host.start(&format!("--disk a={path} {CACHE}"));
        inspect(&daemon);
        drop((daemon.stop(), device));
    };
    boot(&|daemon| daemon.warm("a", DISK_BYTES));
    boot(&|daemon| assert_eq!(daemon.flash_hit_ratio("a", DISK_BYTES), 1.0));
    host.write_at("a.img", 512 * KIB, &noise(3, 256 * KIB));
    boot(&|daemon| mentions(&daemon.log(), &["it differs from its cached blocks"]));
}

#[test]
fn a_changed_disk_with_dirty_data_is_refused_until_the_operator_chooses() {
    for choice in ["--discard-dirty a", "--keep-dirty a"] {
        let (host, flags) = (new_host(), format!("--disk a=a.img {CACHE} {WRITE_BACK}"));
        serve_once(&host, &flags, &["a"]);
        host.write_at("a.img", 0, b"new");
        host.refuses(&flags, 1, &["8 KiB of dirty data", "modified", choice]);
        let mut expected = host.read("a.img");
        if choice.contains("keep") {
            expected[MIDDLE as usize..][..DIRTY.len()].copy_from_slice(&DIRTY);
        }
        let daemon = host.start(&format!("{flags} {choice}"));
        assert!(daemon.connect("a").read_all(0..DISK_BYTES).unwrap() == expected, "{choice}");
        assert!(host.read("a.img") == expected, "{choice}");
    }
}

#[test]
fn a_change_of_permissions_puts_no_dirty_data_in_doubt() {
    let (host, flags) = (new_host(), format!("--disk a=a.img {CACHE} {WRITE_BACK}"));
    serve_once(&host, &flags, &["a"]);
    fs::set_permissions(host.path("a.img"), Permissions::from_mode(0o600)).unwrap();
    assert_eq!(host.start(&flags).connect("a").read(MIDDLE, 8 * KIB).unwrap(), DIRTY);
}

#[test]
fn a_refused_disk_keeps_no_other_from_starting() {
    let host = new_host();
    let flags = format!("--disk a=a.img --disk b=b.img {CACHE} {WRITE_BACK}");
    serve_once(&host, &flags, &["a", "b"]);
    host.resize("a.img", DISK_BYTES / 4 * 3);
    let daemon = host.start(&flags);
    daemon.shows_fault("a", "refused", "it has shrunk");
    assert_eq!(daemon.connect("b").read(MIDDLE, 8 * KIB).unwrap(), DIRTY);
    mentions(&host.control("attach a=a.img").fails_with(1), &["--keep-dirty a"]);
    host.control("attach a=a.img --keep-dirty a").succeeds();
    assert_eq!(daemon.connect("a").read(MIDDLE, 8 * KIB).unwrap(), DIRTY);
}

#[test]
fn disks_that_swap_their_paths_keep_their_names_and_their_data() {
    needs_root!();
    let host = new_host();
    let [a, b] = ["a.img", "b.img"].map(|file| LoopDevice::attach(&host.path(file)).unwrap());
    serve_once(&host, &format!("--disk a={a} --disk b={b} {CACHE} {WRITE_BACK}"), &["a", "b"]);
    let daemon = host.start(&format!("--disk a={b} --disk b={a} {CACHE}"));
    for name in ["a", "b"] {
        assert_eq!(daemon.flash_hit_ratio(name, MIDDLE), 1.0);
        host.control("drain").arg(name).succeeds();
        let image = host.read(&format!("{name}.img"));
        assert_eq!(image[MIDDLE as usize..][..DIRTY.len()], DIRTY);
        assert!(daemon.connect(name).read_all(0..DISK_BYTES) == Ok(image));
    }
}

#[test]
fn a_missing_disk_keeps_its_dirty_data_while_the_others_work() {
    let host = new_host();
    let flags = format!("--disk a=a.img --disk b=b.img {CACHE} --mode write-back");
    serve_once(&host, &format!("{flags} --drain-rate 1"), &["a", "b"]);
    host.rename("a.img", "away.img");
    for _ in 0..2 {
        let daemon = host.start(&flags);
        daemon.shows_fault("a", "missing", "8 KiB of dirty data is kept");
        assert_eq!(daemon.metric("dirty_bytes", "disk=a"), 8192.0);
        assert!(Nbd::connect(&daemon.socket(), "a").is_err());
        mentions(&host.control("detach a").fails_with(1), &["8 KiB", "--discard-dirty"]);
        let mut client = daemon.connect("b");
        (0..80).for_each(|seed| client.write(0, &noise(seed, 256 * KIB)).unwrap());
        daemon.stop();
    }
    let daemon = host.start(&flags);
    host.control("attach a=away.img").succeeds();
    assert_eq!(daemon.status("a")["state"], "serving");
    host.control("detach a").succeeds();
    assert_eq!(host.read_at("away.img", MIDDLE, 8 * KIB), DIRTY);
}

#[test]
fn a_disk_is_not_served_without_the_cache_that_has_its_dirty_data() {
    let (host, flags) = (new_host(), format!("--disk a=a.img {CACHE} {WRITE_BACK}"));
    serve_once(&host, &flags, &["a"]);
    host.rename("cache.img", "unmounted.img");
    for flags in [&flags, "--disk a=a.img"] {
        host.refuses(flags, 1, &["cache.img", "dirty data", "--discard-dirty a"]);
    }
    let daemon = host.start("--disk a=a.img --cache unmounted.img");
    assert_eq!(daemon.connect("a").read(MIDDLE, 8 * KIB).unwrap(), DIRTY);
    host.control("drain a").succeeds();
    daemon.kill();
    host.start(&flags).kill();
    host.refuses("--disk a=a.img", 1, &["--discard-dirty a"]);
    host.start("--disk a=a.img --discard-dirty a").stop();
    host.start("--disk a=a.img").stop();
}

#[test]
fn a_cache_that_served_another_disk_shows_none_of_its_blocks() {
    for format in [false, true] {
        let host = new_host();
        serve_once(&host, &format!("--disk a=a.img {CACHE}"), &["a"]);
        if format {
            host.ringcache("format cache.img").succeeds();
        }
        for name in ["b", "a"] {
            let daemon = host.start(&format!("--disk {name}=b.img {CACHE}"));
            assert!(daemon.connect(name).read_all(0..DISK_BYTES) == Ok(noise(2, DISK_BYTES)));
        }
    }
}
