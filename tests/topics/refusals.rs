//! What `serve` refuses to start with. Each gets one message, and nothing is written.

use std::net::TcpListener;
use std::os::unix::fs::symlink;

use support::{GIB, Host, LoopDevice, MIB, Mount, Run, mentions, needs_root, noise};

const NEW_CACHE: &str = "--cache cache.img --cache-size 8M";

fn host_with_disk() -> Host {
    let host = Host::new();
    host.write("a.img", noise(1, MIB));
    host
}

#[test]
fn a_wrong_path_or_size_is_named() {
    let host = host_with_disk();
    host.write("odd.img", [1; 1000]);
    host.write("empty.img", []);
    for (disk, cause) in [
        ("typo.img", "No such file"),
        ("odd.img", "whole sectors"),
        ("empty.img", "0 bytes"),
        (".", "neither a block device nor a regular file"),
    ] {
        host.refuses(&format!("--disk a=a.img --disk b={disk} {NEW_CACHE}"), 1, &[disk, cause]);
    }
    for (flags, words) in [
        ("--cache cache.img", ["cache.img", "--cache-size"]),
        ("--cache typo/cache.img --cache-size 8M", ["typo/cache.img", "No such file"]),
        ("--cache cache.img --cache-size 100K", ["100 KiB", "1M to 16T"]),
        ("--cache cache.img --cache-size 17T", ["17 TiB", "1M to 16T"]),
        ("--config typo.toml", ["typo.toml", "No such file"]),
    ] {
        host.refuses(&format!("--disk a=a.img {flags}"), 1, &words);
    }
}

#[test]
fn wrong_usage_exits_with_2() {
    let host = host_with_disk();
    host.refuses("", 2, &["--disk NAME=PATH"]);
    for (flags, advice) in [
        ("--disk b.img", "NAME=PATH"),
        ("--disk b/c=b.img", "cannot name a disk"),
        ("--disk a=b.img", "two disks are named a"),
        ("--ram lots", "512M"),
        ("--mode fast", "write-through"),
        ("--admission always", "on-miss"),
        ("--mode write-back", "--cache"),
        ("--cache-size 8M", "--cache PATH"),
        ("--nbd nbd.sock", "unix:PATH"),
        ("--nbd unix:nbd.sock --nbd unix:nbd.sock", "given twice"),
        ("--discard-dirty b", "no --disk is named"),
    ] {
        host.refuses(&format!("--disk a=a.img {flags}"), 2, &[advice]);
    }
}

#[test]
fn an_address_that_is_taken_is_left_to_its_owner() {
    let host = host_with_disk();
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (taken, flags) = (listener.local_addr().unwrap(), format!("--disk a=a.img {NEW_CACHE}"));
    for flag in ["--nbd", "--metrics"] {
        host.refuses(&format!("{flags} {flag} {taken}"), 1, &[&taken.to_string(), flag]);
    }
    host.refuses(&format!("{flags} --nbd unix:a.img"), 1, &["a.img", "no socket"]);
    host.refuses(&format!("{flags} --nbd unix:typo/nbd.sock"), 1, &["typo/nbd.sock"]);
    host.refuses(&format!("{flags} --nbd unix:run/control.sock"), 1, &["control socket"]);
    host.sparse_file("b.img", MIB);
    let first = host.start("--disk b=b.img");
    host.refuses(&flags, 1, &["another ringcache", "--run-dir"]);
    first.connect("b").flush().unwrap();
}

#[test]
fn a_cache_path_that_holds_unknown_data_is_refused() {
    let host = host_with_disk();
    host.write("notes.txt", "my only copy");
    host.sparse_file("ext4.img", 16 * MIB);
    host.tool("mkfs.ext4 -q ext4.img").succeeds();
    host.sparse_file("sparse.img", 4 * GIB);
    host.write_at("sparse.img", 2 * GIB + MIB + 5, b"x");
    host.write("tail.img", [&[0; 2 << 20][..], b"x"].concat());
    for file in ["notes.txt", "ext4.img", "sparse.img", "tail.img"] {
        let words = [file, "unknown data", "--overwrite-unknown-data"];
        host.refuses(&format!("--disk a=a.img --cache {file} --cache-size 8M"), 1, &words);
    }
}

#[test]
fn what_would_not_fit_in_ram_is_refused_with_the_amount() {
    let (host, flags) = (host_with_disk(), "--disk a=a.img --cache cache.img --cache-size 16T");
    host.refuses(&format!("{flags} --ram 1P"), 1, &["PiB of RAM", "1 PiB for the RAM tier"]);
    host.refuses(&format!("{flags} --memory-limit 1G"), 1, &["--memory-limit allows 1 GiB"]);
}

#[test]
fn a_file_given_twice_or_served_already_is_refused() {
    let host = host_with_disk();
    symlink("a.img", host.path("link")).unwrap();
    host.refuses("--disk a=a.img --disk b=link", 1, &["twice", "disk a", "disk b"]);
    host.refuses("--disk a=a.img --cache link", 1, &["twice", "disk a", "the cache"]);
    let (daemon, other) = (host.start("--disk a=a.img"), Host::new());
    symlink(host.path("a.img"), other.path("link")).unwrap();
    let holder = format!("process {} (", daemon.process.id());
    other.refuses("--disk a=link", 1, &["in use", &holder]);
    mentions(&host.tool("qemu-io -f raw -c flush a.img").fails_with(1), &["lock"]);
}

#[test]
fn a_device_that_is_in_use_is_refused_with_its_holder() {
    needs_root!();
    let host = Host::new();
    let device = LoopDevice::attach(&host.sparse_file("a.img", 32 * MIB)).unwrap();
    let partition = device.add_partition(1, MIB, 16 * MIB);
    let _mount = Mount::new_ext4(&host, &partition, "mnt");
    let mounted = format!("{}p1 is mounted on", device.name());
    for (flags, holder) in [
        (format!("--disk a={}", partition.display()), mounted.clone()),
        (format!("--cache {device}"), mounted),
        ("--disk a=a.img".to_owned(), format!("behind {device}")),
    ] {
        mentions(&host.serve(&flags).fails_with(1), &["in use", &holder]);
    }
}

#[test]
fn ublk_without_the_driver_gives_the_nbd_client_command() {
    needs_root!();
    let host = host_with_disk();
    let control = std::path::Path::new("/dev/ublk-control");
    for (nbd, server) in [("", "-unix run/nbd.sock"), ("--nbd 127.0.0.1:10809", "127.0.0.1 10809")]
    {
        let serve = host.serve(&format!("--ublk --disk a=a.img {NEW_CACHE} {nbd}"));
        // Where there is a driver, a namespace hides it. Without a PATH, none gets loaded.
        let mut hidden = host.tool("unshare --mount sh -c");
        let hide = if control.exists() { "mount -t tmpfs none /dev && " } else { "" };
        hidden.arg(format!("{hide}PATH=/nonexistent exec \"$@\"")).arg("sh");
        let log = hidden.arg(serve.get_program()).args(serve.get_args()).fails_with(1);
        mentions(&log, &["no ublk_drv", &format!("nbd-client {server} /dev/nbd0 -name a")]);
        assert!(!host.path("cache.img").exists());
    }
}
