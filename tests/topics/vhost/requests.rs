//! What a well-behaved guest gets.

use std::time::Duration;

use blkio::ReqFlags;
use support::front_end::{
    DESCRIPTORS, DEVICE_WRITES, DISCARD, FEATURE_FLUSH, FLUSH, FrontEnd, GET_ID, INDIRECT, NEXT,
    READ, WRITE_ZEROES,
};
use support::{KIB, Load, MIB, Run, VirtioClient, eventually, mentions, noise};

use super::{DISK_BYTES, FAILED, SERVE, host, range};

#[test]
fn every_kind_of_request_on_every_queue_agrees_with_nbd_and_the_disk() {
    for mode in ["write-through", "write-back"] {
        let (host, mut random) = (host(), fastrand::Rng::with_seed(1));
        let daemon = host.start(&format!("{SERVE} --ram 2M --mode {mode}"));
        let mut client =
            VirtioClient::connect_with(&daemon.vhost_socket("data"), 4, false).unwrap();
        assert_eq!(client.device.get_u64("capacity").unwrap(), DISK_BYTES);
        let sizes = ["request-alignment", "optimal-io-alignment", "optimal-io-size"];
        assert_eq!(sizes.map(|it| client.device.get_i32(it).unwrap()), [512, 4096, 4096]);
        let mut expected = noise(1, DISK_BYTES);
        for step in 0..600 {
            client.queue = step % 4;
            let length = 512 * random.u64(1..if step % 50 == 0 { 4096 } else { 40 });
            let offset = 512 * random.u64(..=(DISK_BYTES - length) / 512);
            let part = &mut expected[offset as usize..][..length as usize];
            match random.u8(..10) {
                0..4 => assert!(client.read(offset, length).unwrap() == part, "step {step}"),
                4..7 => {
                    random.fill(part);
                    client.write(offset, part).unwrap();
                }
                7 => client.flush().unwrap(),
                kind => {
                    part.fill(0);
                    let flags = if step % 2 == 0 { ReqFlags::NO_UNMAP } else { ReqFlags::empty() };
                    let zeroed = client.run(|queue| match kind {
                        8 => queue.write_zeroes(offset, length, 0, flags),
                        _ => queue.discard(offset, length, 0, ReqFlags::empty()),
                    });
                    zeroed.unwrap();
                    if kind == 9 {
                        part.copy_from_slice(&client.read(offset, length).unwrap());
                    }
                }
            }
        }
        assert!(client.read(0, DISK_BYTES).unwrap() == expected);
        assert!(daemon.connect("data").read_all(0..DISK_BYTES).unwrap() == expected);
        assert!(daemon.metric("requests_total", "disk=data op=discard") > 0.0);
        host.control("drain data").succeeds();
        assert!(host.read("a.img") == expected);
    }
}

#[test]
fn a_request_may_be_divided_among_descriptors_in_any_way() {
    let host = host();
    let daemon = host.start(SERVE);
    let mut guest = FrontEnd::boot(&daemon.vhost_socket("data"));
    let ([header, status, data], table) = (FrontEnd::places(0), 32 * KIB);
    // The second read is a hit.
    for _ in 0..2 {
        guest.prepare(0, READ, 512, &[0; 8193]);
        let parts = [
            (header, 5, NEXT, 3),
            (data, 4097, NEXT | DEVICE_WRITES, 2),
            (data + 4097, 4096, DEVICE_WRITES, 0),
            (header + 5, 11, NEXT, 1),
        ];
        guest.describe(table, 0, &parts);
        guest.describe(DESCRIPTORS, 0, &[(table, 64, INDIRECT, 0)]);
        guest.poke(data + 8192, &[0xff]);
        guest.offer(0);
        guest.completion();
        assert!(guest.peek(data, 8193) == [&noise(1, DISK_BYTES)[512..8704], &[0]].concat());
        assert_eq!(guest.peek(status, 1), [0xff]);
    }
    assert_eq!(guest.call(GET_ID, 0, &[9; 20]).unwrap(), [&b"data"[..], &[0; 16]].concat());
    assert_eq!(guest.stop().unwrap(), 3);
    let status = daemon.status("data");
    assert_eq!(
        (&status["connections"], &status["vhost_socket"]),
        (&1.into(), &"run/vhost/data.sock".into())
    );
}

#[test]
fn a_read_only_disk_says_so_and_takes_no_change() {
    let host = host();
    let daemon = host.start(&format!("{SERVE} --read-only"));
    let socket = daemon.vhost_socket("data");
    assert!(VirtioClient::connect(&socket).is_err());
    let mut reader = VirtioClient::connect_with(&socket, 1, true).unwrap();
    assert!(reader.read(0, MIB).unwrap() == noise(1, MIB));
    let mut guest = FrontEnd::boot(&socket);
    assert_eq!(guest.write(0, &[1; 512]), Err(FAILED));
    for kind in [DISCARD, WRITE_ZEROES] {
        assert_eq!(guest.call(kind, 0, &range(0, MIB, 0)), Err(FAILED));
    }
    assert!(host.read("a.img") == noise(1, DISK_BYTES));
}

#[test]
fn a_write_is_stable_after_a_flush_or_at_once_if_the_driver_cannot_flush() {
    for (declined_features, flushes, is_stable) in
        [(0, false, false), (0, true, true), (FEATURE_FLUSH, false, true)]
    {
        let host = host();
        let _server = host.volatile_nbd_server();
        let daemon = host.start("--disk data=nbd+unix:///?socket=store.sock --vhost-user-blk");
        let mut guest = FrontEnd::new();
        guest.declined_features = declined_features;
        guest.reconnect(&daemon.vhost_socket("data"));
        guest.write(0, &[7; 4096]).unwrap();
        if flushes {
            guest.call(FLUSH, 0, &[]).unwrap();
        }
        assert_eq!(host.read_at("a.img", 0, 4096) == [7; 4096], is_stable);
    }
}

#[test]
fn a_guest_hears_that_its_disk_has_grown_even_while_the_daemon_was_away() {
    let host = host();
    let daemon = host.start(SERVE);
    let socket = daemon.vhost_socket("data");
    let mut guest = FrontEnd::boot(&socket);
    assert_eq!(guest.read(DISK_BYTES, 512), Err(FAILED));
    host.resize("a.img", 2 * DISK_BYTES);
    host.control("resize data").succeeds();
    guest.wait_for_config_change();
    assert_eq!(guest.size_bytes(), 2 * DISK_BYTES);
    guest.write(DISK_BYTES, &[3; 512]).unwrap();

    daemon.stop();
    host.resize("a.img", 3 * DISK_BYTES);
    let _daemon = host.start(SERVE);
    guest.reconnect(&socket);
    guest.wait_for_config_change();
    assert_eq!(guest.size_bytes(), 3 * DISK_BYTES);
    assert_eq!(guest.read(DISK_BYTES, 512), Ok(vec![3; 512]));
}

#[test]
fn the_workers_sleep_once_a_guest_is_idle() {
    let host = host();
    let daemon = host.start("--disk data=a.img --ram 16M --vhost-user-blk");
    let mut client = VirtioClient::connect(&daemon.vhost_socket("data")).unwrap();
    let load = Load { writes: false, request_bytes: 4 * KIB, depth: 8 };
    client.drive(load, Duration::from_millis(300)).unwrap();
    // A thread that polls is never seen asleep.
    let all_sleep = || {
        let threads = std::fs::read_dir(format!("/proc/{}/task", daemon.process.id())).unwrap();
        let mut states =
            threads.flat_map(|it| std::fs::read_to_string(it.unwrap().path().join("stat")));
        states.all(|it| !it.contains(") R "))
    };
    assert!(eventually(|| (0..50).all(|_| all_sleep())));
    client.read(0, 512).unwrap();
}

#[test]
fn a_sockets_path_that_is_too_long_is_refused_before_anything_is_written() {
    let (host, name) = (host(), "n".repeat(64));
    let line = format!("serve --disk {name}=a.img --vhost-user-blk --run-dir {}", "r".repeat(40));
    mentions(&host.ringcache(&line).fails_with(1), &["too long for a socket"]);
    assert_eq!(std::fs::read_dir(host.root()).unwrap().count(), 1);
}

#[test]
fn a_request_waits_while_its_memory_is_mapped_anew() {
    let host = host();
    let daemon = host.start(SERVE);
    let mut guest = FrontEnd::boot(&daemon.vhost_socket("data"));
    guest.remap(|guest| guest.submit(0, READ, 0, &[0; 512])).unwrap();
    assert_eq!(guest.completion(), (0, 0));
}
