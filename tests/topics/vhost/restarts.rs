//! The daemon goes and comes back under a guest.

use std::os::unix::fs::FileExt;

use support::cluster::{Cluster, DISK, Member};
use support::front_end::{FLUSH, FrontEnd, READ, WRITE};
use support::{Daemon, Host, KIB, MIB, Run, Signal, eventually, mentions, noise};

use super::{DISK_BYTES, FAILED, SERVE, host};

#[test]
fn requests_in_flight_at_a_kill_are_completed_once_each() {
    let host = host();
    host.write("b.img", noise(1, DISK_BYTES));
    let mut server = host.nbd_server("", "");
    let flags = "--disk data=nbd+unix:///?socket=store.sock --ram 4M --vhost-user-blk";
    let daemon = host.start(flags);
    let socket = daemon.vhost_socket("data");
    let mut guest = FrontEnd::boot(&socket);
    guest.read(0, 4 * KIB).unwrap();
    // The hit overtakes the other two, so the used ring does not show which are left.
    server.signal(Signal::SIGSTOP);
    guest.submit(1, READ, MIB, &[0; 4096]);
    guest.submit(2, READ, 2 * MIB, &[0; 4096]);
    guest.submit(3, READ, 0, &[0; 4096]);
    assert_eq!(guest.completion(), (3, 0));
    daemon.kill();
    server.signal(Signal::SIGCONT);
    guest.submit(4, WRITE, 3 * MIB, &[4; 4096]);

    let _daemon = host.start(flags);
    guest.reconnect(&socket);
    let mut ended = [(); 3].map(|()| guest.completion());
    ended.sort();
    assert_eq!(ended, [(1, 0), (2, 0), (4, 0)]);
    assert!(guest.peek(FrontEnd::places(2)[2], 4096) == host.read_at("b.img", 2 * MIB, 4096));
    assert_eq!(guest.read(3 * MIB, 4096), Ok(vec![4; 4096]));
    assert_eq!((guest.stop().unwrap(), guest.has_completion()), (6, false));
}

#[test]
fn a_busy_guest_sees_no_error_through_kills_stops_and_pauses() {
    let (host, mut random) = (host(), fastrand::Rng::with_seed(2));
    let flags = format!("{SERVE} --mode write-back --ram 1M --one-writer");
    let mut daemon = host.start(&flags);
    let socket = daemon.vhost_socket("data");
    let (mut guest, mut expected) = (FrontEnd::boot(&socket), noise(1, DISK_BYTES));
    const SLOTS: u16 = 48;
    for round in 0..18 {
        let mut reads = Vec::new();
        for slot in 0..SLOTS {
            let offset = u64::from(slot) * 128 * KIB + 512 * random.u64(..128);
            let part = &mut expected[offset as usize..][..512 * random.usize(1..128)];
            match random.u8(..8) {
                0 => guest.submit(slot, FLUSH, 0, &[]),
                1..4 => {
                    reads.push((slot, part.to_vec()));
                    guest.submit(slot, READ, offset, &vec![0; part.len()]);
                }
                _ => {
                    random.fill(part);
                    guest.submit(slot, WRITE, offset, part);
                }
            }
        }
        let mut ended = Vec::from_iter((0..random.u16(..8)).map(|_| guest.completion()));
        if round % 6 == 5 {
            guest.stop().and_then(|_| guest.start()).unwrap();
        } else {
            if round % 6 == 4 {
                drop(daemon.stop())
            } else {
                daemon.kill()
            }
            daemon = host.start(&flags);
            guest.reconnect(&socket);
        }
        ended.extend(Vec::from_iter((ended.len()..SLOTS.into()).map(|_| guest.completion())));
        ended.sort();
        assert!(ended.iter().copied().eq((0..SLOTS).map(|slot| (slot, 0))), "{round}: {ended:?}");
        for (slot, data) in reads {
            assert!(guest.peek(FrontEnd::places(slot)[2], data.len() as u64) == data);
        }
    }
    assert!(daemon.connect("data").read_all(0..DISK_BYTES).unwrap() == expected);
}

#[test]
fn a_guest_is_fenced_for_good_once_its_disk_may_have_changed() {
    type Meddling = fn(&Host, Daemon) -> String;
    let meddlings: [Meddling; 7] = [
        |host, daemon| {
            daemon.stop();
            host.write_at("a.img", 5 * MIB, &[9; 512]);
            SERVE.to_owned()
        },
        |host, daemon| {
            // The start that sees the change is over before the guest returns.
            daemon.stop();
            host.write_at("a.img", 5 * MIB, &[9; 512]);
            host.start(SERVE).stop();
            SERVE.to_owned()
        },
        |host, daemon| {
            daemon.stop();
            host.write("b.img", noise(1, DISK_BYTES));
            SERVE.replace("a.img", "b.img")
        },
        |host, daemon| {
            mentions(&host.control("detach data").fails_with(1), &["1 open connections"]);
            host.control("detach --disconnect data").succeeds();
            assert!(!daemon.vhost_socket("data").exists());
            SERVE.to_owned()
        },
        |host, daemon| {
            daemon.kill();
            host.start(&SERVE.replace("--vhost-user-blk", "")).stop();
            SERVE.to_owned()
        },
        |host, daemon| {
            host.control("set data --mode write-back").succeeds();
            host.control("set --drain-rate 1K").succeeds();
            daemon.connect("data").write(MIB, &[5; 4096]).unwrap();
            daemon.kill();
            std::fs::remove_file(host.path("cache.img")).unwrap();
            format!("{SERVE} --discard-dirty data")
        },
        |_, daemon| {
            daemon.kill();
            format!("{SERVE} --read-only")
        },
    ];
    for (index, meddle) in meddlings.into_iter().enumerate() {
        let host = host();
        let daemon = host.start(SERVE);
        let socket = daemon.vhost_socket("data");
        let mut guest = FrontEnd::boot(&socket);
        guest.write(0, &[1; 512]).unwrap();
        let flags = meddle(&host, daemon);
        guest.submit(1, WRITE, 0, &[2; 512]);
        let daemon = host.start(&flags);
        guest.reconnect(&socket);
        assert_eq!(guest.completion(), (1, FAILED), "{index}");
        assert_eq!(guest.read(0, 512), Err(FAILED));
        daemon.shows_fault("data", "guest-fenced", "start that guest anew");
        daemon.stop();

        let daemon = host.start(&flags.replace("--read-only", ""));
        guest.reconnect(&socket);
        assert_eq!(guest.call(FLUSH, 0, &[]), Err(FAILED), "{index}");
        guest.reset();
        assert_ne!(guest.read(0, 512).unwrap(), [2; 512]);
        assert_eq!(daemon.status("data")["state"], "serving");
    }
}

#[test]
fn a_front_end_that_carries_on_without_our_record_is_fenced() {
    for is_foreign in [false, true] {
        let host = host();
        let daemon = host.start(SERVE);
        let (socket, mut guest) = (daemon.vhost_socket("data"), FrontEnd::new());
        guest.keeps_inflight = is_foreign;
        guest.reconnect(&socket);
        guest.read(0, 512).unwrap();
        guest.hang_up();
        guest.inflight.iter().for_each(|it| it.1.write_all_at(&[0; 8], 0).unwrap());
        guest.reconnect(&socket);
        assert_eq!(guest.read(0, 512), Err(FAILED));
    }
}

#[test]
fn a_new_guest_waits_for_the_writes_of_one_that_was_killed() {
    let host = host();
    let mut server = host.nbd_server("", "");
    let daemon = host.start("--disk data=nbd+unix:///?socket=store.sock --ram 4M --vhost-user-blk");
    let socket = daemon.vhost_socket("data");
    let mut old = FrontEnd::boot(&socket);
    old.read(MIB, 4 * KIB).unwrap();
    server.signal(Signal::SIGSTOP);
    old.submit(1, WRITE, 0, &[1; 512]);
    old.read(MIB, 4 * KIB).unwrap();
    old.hang_up();
    std::thread::scope(|scope| {
        let new = scope.spawn(|| FrontEnd::boot(&socket));
        assert!(eventually(|| daemon.count("data", "connections") == 2));
        std::thread::sleep(std::time::Duration::from_millis(200));
        assert!(!new.is_finished());
        server.signal(Signal::SIGCONT);
        assert_eq!(new.join().unwrap().read(0, 512), Ok(vec![1; 512]));
    });
    assert!(!old.has_completion());
}

#[test]
fn a_gateways_guest_outlives_restarts_and_is_fenced_with_the_home() {
    let mut cluster = Cluster::start(DISK_BYTES, "", &[], 0);
    let mut gateway =
        Member::start(&format!("gateway --etcd {} --vhost-user-blk", cluster.etcd.url));
    let socket = gateway.host.path(&format!("run/vhost/{DISK}.sock"));
    let mut guest = FrontEnd::boot(&socket);
    guest.write(0, &[1; 512]).and_then(|()| guest.call(FLUSH, 0, &[])).unwrap();
    gateway.restart();
    guest.reconnect(&socket);
    cluster.home.restart();
    assert_eq!(guest.read(0, 512), Ok(vec![1; 512]));

    cluster.home.stop();
    cluster.home.host.write_at("data.img", 0, &[2; 512]);
    cluster.home.restart();
    assert!(eventually(|| !guest.is_connected()));
    assert!(eventually(|| guest.connect(&socket).and_then(|()| guest.start()).is_ok()));
    assert_eq!(guest.read(0, 512), Err(FAILED));
    guest.reset();
    assert_eq!(guest.read(0, 512), Ok(vec![2; 512]));
}
