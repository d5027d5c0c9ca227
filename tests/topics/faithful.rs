//! An export is to be what its disk is: with its discards, its holes and its preferred sizes.

use std::fs;

use serde_json::Value;
use support::nbd::{self, Request};
use support::{
    Daemon, GIB, Host, KIB, LoopDevice, MIB, Nbd, Run, eventually, mentions, needs_root, noise,
};

const REMOTE: &str = "--disk a=nbd+unix:///?socket=store.sock";
const URI: &str = "nbd+unix:///a?socket=run/nbd.sock";

fn discard(client: &mut Nbd, offset_bytes: u64, length_bytes: u64) {
    client.call(Request::new(nbd::TRIM, offset_bytes, length_bytes), &[]).unwrap();
}

#[test]
fn a_discard_reaches_a_block_device_as_a_discard_and_a_format_trims_the_ssd() {
    needs_root!();
    let host = Host::new();
    let [disk, ssd] = ["a.img", "ssd.img"]
        .map(|name| LoopDevice::attach(&host.write(name, noise(1, 64 * MIB))).unwrap());
    let trimmed_bytes = ssd.discarded_bytes();
    host.ringcache(&format!("format --overwrite-unknown-data --cache-size 32M {ssd}")).succeeds();
    assert_eq!(ssd.discarded_bytes() - trimmed_bytes, 30 * MIB);
    // The device's last block takes a copy of the superblock.
    assert!(host.read_at("ssd.img", 32 * MIB, 31 * MIB) == noise(1, 64 * MIB)[32 << 20..63 << 20]);
    for mode in ["write-through", "write-back"] {
        let daemon = host.start(&format!("--disk a={disk} --cache {ssd} --mode {mode}"));
        let mut client = daemon.connect("a");
        client.write(40 * MIB, &noise(2, MIB)).unwrap();
        let (discarded_bytes, written) =
            (disk.discarded_bytes(), [&disk, &ssd].map(LoopDevice::written));
        [0, 32 * MIB].into_iter().for_each(|start| discard(&mut client, start, 32 * MIB));
        host.control("drain a").succeeds();
        assert_eq!(disk.discarded_bytes() - discarded_bytes, 64 * MIB, "{mode}");
        assert_eq!(disk.written().since(written[0]).bytes, 0, "{mode}");
        assert!(ssd.written().since(written[1]).bytes < 2 * MIB, "{mode}");
        assert!(client.read(40 * MIB, MIB).unwrap() == vec![0; MIB as usize]);
        drop(client);
        daemon.stop();
    }
}

#[test]
fn a_disk_that_may_keep_what_is_discarded_never_shows_older_bytes() {
    let host = Host::new();
    host.write("a.img", noise(1, 8 * MIB));
    let _server =
        host.nbd_server("--filter=log --filter=nozero --filter=fua", "logfile=log fuamode=pass");
    let daemon = host.start(&format!("{REMOTE} --cache cache --cache-size 8M --mode write-back"));
    let (mut client, new) = (daemon.connect("a"), noise(2, 64 * KIB));
    client.write(MIB, &new).unwrap();
    (0..2).for_each(|_| discard(&mut client, 0, 2 * MIB));
    let log = host.read_to_string("log");
    mentions(&log, &["offset=0x0 count=0x100000", "offset=0x110000 count=0xf0000"]);
    assert_eq!(log.lines().filter(|it| it.contains(" Trim id=")).count(), 4, "{log}");
    host.control("drain a").succeeds();
    assert!(client.read(MIB, 64 * KIB).unwrap() == new);
}

/// The stretches that libnbd is told to hold data.
fn data_in(host: &Host) -> Vec<(u64, u64)> {
    let map = host.tool(&format!("nbdinfo --map --json {URI}")).json();
    let data = map.as_array().unwrap().iter().filter(|it| it["type"] == 0);
    data.map(|it| (it["offset"].as_u64().unwrap(), it["length"].as_u64().unwrap())).collect()
}

fn copy_reads_only_data(host: &Host, daemon: &Daemon) {
    let (mut client, dirty) = (daemon.connect("a"), noise(2, 8 * KIB));
    client.write(900 * MIB, &dirty).unwrap();
    client.call(Request::new(nbd::WRITE_ZEROES, 100 * MIB, MIB), &[]).unwrap();
    client.write(100 * MIB + 512, &dirty[..512]).unwrap();
    assert_eq!(data_in(host), [(100 * MIB, 4 * KIB), (101 * MIB, 7 * MIB), (900 * MIB, 8 * KIB)]);
    host.tool(&format!("nbdcopy {URI} copy.img")).succeeds();
    let read_bytes =
        ["ram", "flash", "disk"].map(|it| daemon.count("a", &format!("{it}_read_bytes")));
    assert!(read_bytes.iter().sum::<u64>() < 8 * MIB, "{read_bytes:?}");
    host.tool(&format!("qemu-img compare -f raw -F raw {URI} copy.img")).succeeds();
    host.control("drain a").succeeds();
    host.tool("cmp a.img copy.img").succeeds();
    assert!(host.read_at("copy.img", 900 * MIB, 8 * KIB) == dirty);
}

#[test]
fn block_status_spares_a_copy_the_holes_and_counts_dirty_data_as_data() {
    for server in ["none", "nbdkit", "qemu-nbd"] {
        let host = Host::new();
        host.sparse_file("a.img", GIB);
        host.write_at("a.img", 100 * MIB, &noise(1, 8 * MIB));
        let qemu = || {
            let line = format!("qemu-nbd -t -f raw -k {} a.img", host.path("store.sock").display());
            let mut qemu = support::Process::spawn(&mut host.tool(&line)).unwrap();
            qemu.wait_until(|_| Nbd::connect(&host.path("store.sock"), "").is_ok()).unwrap();
            qemu
        };
        let (_server, disk) = match server {
            "none" => (None, "--disk a=a.img"),
            "nbdkit" => (Some(host.nbd_server("", "")), REMOTE),
            _ => (Some(qemu()), REMOTE),
        };
        let daemon =
            host.start(&format!("{disk} --cache cache --cache-size 16M --mode write-back"));
        copy_reads_only_data(&host, &daemon);
        // qemu-nbd answers this in chunks of data and of holes.
        let read = daemon.connect("a").read(107 * MIB, 2 * MIB).unwrap();
        assert!(read == host.read_at("a.img", 107 * MIB, 2 * MIB), "{server}");
    }
}

#[test]
fn structured_replies_carry_errors_and_are_only_for_clients_that_ask() {
    let host = Host::new();
    host.write("a.img", noise(1, MIB));
    let daemon = host.start("--disk a=a.img");
    const BLOCK_STATUS: u16 = 7;
    assert_eq!(daemon.connect("a").call(Request::new(BLOCK_STATUS, 0, 512), &[]), Err(nbd::EINVAL));

    let mut client = Nbd::greet(&daemon.socket(), 3).unwrap();
    let context = [&Nbd::naming("a")[..5], &[0, 0, 0, 1, 0, 0, 0, 15], b"base:allocation"].concat();
    let kinds = |replies: Vec<(u32, Vec<u8>)>| Vec::from_iter(replies.iter().map(|it| it.0));
    assert_eq!(kinds(client.option(10, &context).unwrap()), [1 << 31 | 3]);
    assert_eq!(kinds(client.option(8, &[]).unwrap()), [nbd::REP_ACK]);
    assert_eq!(kinds(client.option(10, &context[..20]).unwrap()), [1 << 31 | 3]);
    assert_eq!(kinds(client.option(10, &context).unwrap()), [4, nbd::REP_ACK]);
    client.option(nbd::OPT_GO, &Nbd::naming("a")).unwrap();
    let mut chunk = |request: Request| {
        let cookie = client.send(request, &[]).unwrap();
        let [magic, flags, kind, answered, length] =
            [4, 2, 2, 8, 4].map(|it| client.take_number(it).unwrap());
        assert_eq!((magic, flags, answered), (0x668e_33ef, 1, cookie));
        (kind, client.take(length).unwrap())
    };
    let invalid = (1 << 15 | 1, vec![0, 0, 0, 22, 0, 0]);
    let data = [&512_u64.to_be_bytes()[..], &noise(1, MIB)[512..1024]].concat();
    assert_eq!(chunk(Request::new(nbd::READ, 512, 512).with(4)), (1, data));
    assert_eq!(chunk(Request::new(nbd::READ, 0, 0)), (0, Vec::new()));
    assert_eq!(
        chunk(Request::new(BLOCK_STATUS, 512, 1024).with(8)),
        (5, vec![0, 0, 0, 1, 0, 0, 4, 0, 0, 0, 0, 0])
    );
    for (command, offset_bytes, length_bytes) in
        [(nbd::READ, MIB, 512), (BLOCK_STATUS, 0, 0), (BLOCK_STATUS, 0, 2 * MIB)]
    {
        assert_eq!(chunk(Request::new(command, offset_bytes, length_bytes)), invalid);
    }
}

#[test]
fn the_size_that_a_disk_prefers_is_passed_up() {
    let host = Host::new();
    host.sparse_file("a.img", 8 * MIB);
    let _server = host.nbd_server("--filter=blocksize-policy", "blocksize-preferred=256K");
    let _daemon = host.start(REMOTE);
    let export: Value = host.tool(&format!("nbdinfo --json {URI}")).json()["exports"][0].take();
    assert_eq!([&export["block_size_minimum"], &export["block_size_preferred"]], [512, 256 * KIB]);
}

#[test]
fn idle_disks_with_clients_are_no_iowait() {
    let host = Host::new();
    let disk = |nth: u32| {
        format!("--disk {nth}={} ", host.sparse_file(&format!("{nth}.img"), MIB).display())
    };
    let daemon = host.start(&(0..16).map(disk).collect::<String>());
    let _clients: Vec<Nbd> = (0..16).map(|nth| daemon.connect(&nth.to_string())).collect();
    // Other tests may be waiting for I/O at any one moment.
    let blocked = || fs::read_to_string("/proc/stat").unwrap().contains("procs_blocked 0\n");
    assert!(eventually(blocked));
}
