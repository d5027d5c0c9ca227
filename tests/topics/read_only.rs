//! Read-only exports, and disks that can only be read.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use support::nbd::{EPERM, Request, TRIM, WRITE_ZEROES};
use support::{Daemon, Host, KIB, LoopDevice, MIB, Process, Run, mentions, needs_root, noise};

const CACHE: &str = "--cache cache.img --cache-size 4M --ram 0 --admission on-miss";

fn is_advertised_read_only(host: &Host, name: &str) -> bool {
    let uri = format!("nbd+unix:///{name}?socket=run/nbd.sock");
    host.tool("nbdinfo --json").arg(uri).json()["exports"][0]["is_read_only"] == true
}

#[test]
fn every_change_is_refused_and_reads_are_cached() {
    let (host, data) = (Host::new(), noise(1, MIB));
    host.write("a.img", &data);
    let daemon = host.start(&format!("--disk a=a.img {CACHE} --mode write-back --read-only"));
    assert!(is_advertised_read_only(&host, "a"));
    mentions(&host.control("status").succeeds(), &["read-only"]);
    let mut client = daemon.connect("a");
    assert_eq!(client.write(0, &[1; 4096]), Err(EPERM));
    for command in [TRIM, WRITE_ZEROES] {
        assert_eq!(client.call(Request::new(command, 0, MIB), &[]), Err(EPERM));
    }
    client.flush().unwrap();
    daemon.warm("a", MIB);
    assert!(client.read(0, MIB) == Ok(data.clone()));
    assert_eq!(daemon.status("a")["state"], "serving");
    mentions(&host.tool("qemu-io -f raw -c flush a.img").fails_with(1), &["lock"]);
    daemon.kill();
    assert!(host.read("a.img") == data);
    // It can have left no dirty data, so it needs its cache no more.
    host.start("--disk a=a.img").stop();
}

#[test]
fn each_disk_has_its_own_setting_which_follows_it_to_another_path() {
    let host = Host::new();
    for name in ["a.img", "b.img", "c.img"] {
        host.sparse_file(name, MIB);
    }
    let file = "disk = ['a=a.img', {name = 'b', path = 'b.img', read-only = true}]";
    host.write("ringcache.toml", file);
    for _ in 0..2 {
        let daemon = host.start(&format!("--config ringcache.toml {CACHE}"));
        host.control("attach c=c.img --read-only").succeeds();
        assert_eq!(
            ["a", "b", "c"].map(|it| is_advertised_read_only(&host, it)),
            [false, true, true]
        );
        assert_eq!(daemon.connect("a").write(0, &[1; 512]), Ok(()));
        daemon.stop();
        for [from, to] in [["a.img", "spare"], ["b.img", "a.img"], ["spare", "b.img"]] {
            host.rename(from, to);
        }
    }
}

#[test]
fn dirty_data_is_served_and_kept_until_the_disk_is_writable() {
    let (host, old, new) = (Host::new(), noise(1, 16 * MIB), noise(2, 200 * KIB));
    host.write("a.img", &old);
    let flags = format!("--disk a=a.img {CACHE}");
    let daemon = host.start(&format!("{flags} --mode write-back --drain-rate 1"));
    daemon.connect("a").write(0, &new).unwrap();
    daemon.kill();
    let whole = [&new, &old[new.len()..]].concat();

    host.refuses(&format!("{flags} --read-only --keep-dirty a"), 2, &["read-only", "--keep-dirty"]);
    for stop in [Daemon::kill, |daemon: Daemon| drop(daemon.stop())] {
        let daemon = host.start(&format!("{flags} --read-only"));
        // Far more than the cache holds, so that the log comes round to the dirty data.
        for _ in 0..2 {
            assert!(daemon.connect("a").read_all(0..16 * MIB).unwrap() == whole);
        }
        daemon.connect("a").flush().unwrap();
        for command in ["drain a", "detach a"] {
            mentions(&host.control(command).fails_with(1), &["read-only", "200 KiB", "writable"]);
        }
        assert_eq!(daemon.count("a", "disk_errors"), 0);
        stop(daemon);
        assert!(host.read("a.img") == old);
    }
    host.refuses("--disk a=a.img --read-only", 1, &["dirty data"]);
    let _daemon = host.start(&flags);
    host.control("detach a").succeeds();
    assert!(host.read("a.img") == whole);
}

#[test]
fn a_write_protected_device_is_read_only_unasked() {
    needs_root!();
    let (host, data) = (Host::new(), noise(1, MIB));
    let device = LoopDevice::attach_with(&host.write("a.img", &data), &["--read-only"]).unwrap();
    let daemon = host.start(&format!("--disk a={device} {CACHE} --mode write-back"));
    assert_eq!(daemon.connect("a").write(0, &[1; 512]), Err(EPERM));
    assert!(daemon.connect("a").read(0, MIB) == Ok(data));
    mentions(&daemon.stop(), &["write-protected"]);
}

#[test]
fn a_file_that_may_only_be_read_needs_the_flag() {
    needs_root!();
    let host = Host::new();
    fs::set_permissions(host.sparse_file("a.img", MIB), fs::Permissions::from_mode(0o400)).unwrap();
    let bound_by_modes = |flags: &str| host.wrap("setpriv --bounding-set=-all", &host.serve(flags));
    mentions(&bound_by_modes("--disk a=a.img").fails_with(1), &["--read-only"]);
    Daemon::start(&host, &mut bound_by_modes("--disk a=a.img --read-only")).stop();
}

#[test]
fn a_file_that_qemu_has_open_is_refused() {
    let host = Host::new();
    host.sparse_file("a.img", MIB);
    let socket = host.path("qemu.sock");
    let mut qemu = host.tool("qemu-nbd -t -f raw a.img --pid-file qemu.pid -k");
    let mut qemu = Process::spawn(qemu.arg(socket)).unwrap();
    qemu.wait_until(|_| host.path("qemu.pid").exists()).unwrap();
    mentions(&host.serve("--disk a=a.img --read-only").fails_with(1), &["in use"]);
}
