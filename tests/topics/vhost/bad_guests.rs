//! A guest or a front end that breaks the rules harms only its own device.

use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use support::front_end::{
    AVAILABLE, DESCRIPTORS, DEVICE_WRITES, DISCARD, Descriptor, FrontEnd, INDIRECT, MEMORY_BYTES,
    NEXT, READ, WRITE, WRITE_ZEROES,
};
use support::{KIB, MIB, Run, Signal, VirtioClient, eventually, mentions, noise};

use super::{DISK_BYTES, FAILED, SERVE, UNSUPPORTED, host, range};

#[test]
fn a_request_that_makes_no_sense_fails_and_changes_nothing() {
    let host = host();
    let daemon = host.start(SERVE);
    let mut guest = FrontEnd::boot(&daemon.vhost_socket("data"));
    let refusals = [
        (WRITE, DISK_BYTES - 512, vec![1; 1024], FAILED),
        (WRITE, 0, vec![1; 513], FAILED),
        (READ, u64::MAX, vec![1; 512], FAILED),
        (DISCARD, 0, range(0, DISK_BYTES + 512, 0), FAILED),
        (DISCARD, 0, range(0, MIB, 1), UNSUPPORTED),
        (WRITE_ZEROES, 0, range(0, MIB, 2), UNSUPPORTED),
        (WRITE_ZEROES, 0, range(0, MIB, 0).repeat(2), UNSUPPORTED),
        (WRITE_ZEROES, 0, range(0, MIB, 0)[..15].to_vec(), FAILED),
        (WRITE_ZEROES, 0, [1 << 55, 8u64].map(u64::to_le_bytes).concat(), FAILED),
        (99, 0, vec![1; 512], UNSUPPORTED),
    ];
    for (kind, offset_bytes, data, status) in refusals {
        assert_eq!(guest.call(kind, offset_bytes, &data), Err(status), "{kind} at {offset_bytes}");
    }
    let changes: [fn(&mut [Descriptor; 3]); 6] = [
        |chain| chain[1].0 = MEMORY_BYTES - 512,
        |chain| chain[1].0 = u64::MAX - 511,
        |chain| chain[1].1 = 0xffff_f000,
        |chain| chain[1].2 ^= DEVICE_WRITES,
        |chain| chain[0].0 = MEMORY_BYTES,
        |chain| (chain[0].1, chain[1].1) = (15, 0),
    ];
    for (change, kind) in changes.iter().flat_map(|it| [(it, WRITE), (it, READ)]) {
        let mut chain = guest.prepare(0, kind, 0, &[1; 4096]);
        change(&mut chain);
        guest.describe(DESCRIPTORS, 0, &chain);
        guest.offer(0);
        assert_eq!(guest.completion(), (0, FAILED), "{chain:?}");
    }
    assert!(guest.read(0, 128 * KIB) == Ok(noise(1, 128 * KIB)));
    daemon.stop();
    assert!(host.read("a.img") == noise(1, DISK_BYTES));
}

#[test]
fn a_queue_that_cannot_be_followed_stops_until_the_guest_is_reset() {
    let host = host();
    let daemon = host.start(SERVE);
    let socket = daemon.vhost_socket("data");
    let mut other = VirtioClient::connect(&socket).unwrap();
    let changes: [fn(&mut [Descriptor; 3]); 8] = [
        |chain| chain[1].3 = 0,
        |chain| chain[1].3 = 256,
        |chain| chain[2].2 = 0,
        |chain| chain[2].0 = MEMORY_BYTES,
        |chain| chain[2] = (0, 1, NEXT | DEVICE_WRITES, 0),
        |chain| chain[0] = (DESCRIPTORS, 48, INDIRECT, 0),
        |chain| chain[0] = (MEMORY_BYTES - 8, 48, INDIRECT, 0),
        |_| {},
    ];
    for (index, change) in changes.into_iter().enumerate() {
        let mut guest = FrontEnd::boot(&socket);
        let mut chain = guest.prepare(0, WRITE, 0, &[1; 4096]);
        change(&mut chain);
        guest.describe(DESCRIPTORS, 0, &chain);
        match index {
            7 => (guest.poke(AVAILABLE + 2, &300u16.to_le_bytes()), guest.kick()).1,
            _ => guest.offer(0),
        }
        assert!(eventually(|| daemon.log().matches("queue is stopped").count() == index + 1));
        assert!(!guest.has_completion() && other.read(0, 4096).unwrap() == noise(1, 4096));
        guest.reset();
        guest.read(0, 512).unwrap();
    }
    daemon.stop();
}

#[test]
fn a_front_end_that_takes_its_memory_away_or_talks_nonsense_is_cut_off_alone() {
    let host = host();
    let daemon = host.start(SERVE);
    let socket = daemon.vhost_socket("data");
    let mut other = VirtioClient::connect(&socket).unwrap();
    for left_bytes in [0, FrontEnd::places(0)[2]] {
        let mut guest = FrontEnd::boot(&socket);
        guest.prepare(0, WRITE, 0, &[1; 4096]);
        guest.memory.set_len(left_bytes).unwrap();
        if left_bytes == 0 {
            guest.kick()
        } else {
            guest.offer(0)
        }
        assert!(eventually(|| !guest.is_connected()));
    }
    let words = |values: &[u64]| Vec::from_iter(values.iter().flat_map(|it| it.to_ne_bytes()));
    for mistake in 0..6 {
        let guest = FrontEnd::boot(&socket);
        let memory = [guest.memory.as_raw_fd()];
        let sent = match mistake {
            0 => guest.send(5, &words(&[1, 0, 2 * MEMORY_BYTES, 0, 0]), &memory),
            1 => guest.send(5, &words(&[2, 0, MIB, 0, 0, 4096, MIB, MIB, 0]), &[memory[0]; 2]),
            2 => guest.send(8, &words(&[256 | 128 << 32]), &[]),
            3 => guest.send(12, &words(&[0]), &memory),
            4 => guest.send(31, &words(&[0, 0, 0xffff_ffff]), &[]),
            _ => guest.send(999, &[], &[]),
        };
        assert!(sent.is_ok() && !guest.is_connected(), "{mistake}");
    }
    let mut silent = UnixStream::connect(&socket).unwrap();
    silent.write_all(&[1, 0, 0]).unwrap();
    assert!(other.read(0, 4096).unwrap() == noise(1, 4096));
    mentions(
        &daemon.stop(),
        &["its memory has shrunk", "larger than the file", "overlaps", "eventfd"],
    );
}

#[test]
fn a_guest_that_changes_its_buffer_in_flight_spoils_no_checksum() {
    let host = host();
    let daemon = host.start(&format!("{SERVE} --mode write-back --ram 0"));
    let mut guest = FrontEnd::boot(&daemon.vhost_socket("data"));
    let (memory, is_done) = (guest.memory.try_clone().unwrap(), AtomicBool::new(false));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for value in (0..=255).cycle().take_while(|_| !is_done.load(Relaxed)) {
                let place = FrontEnd::places(0)[2];
                std::os::unix::fs::FileExt::write_all_at(&memory, &[value; 1 << 16], place)
                    .unwrap();
            }
        });
        let has_met_change = eventually(|| {
            let written = (0..100).try_for_each(|it| guest.write(it * 64 * KIB, &[0; 1 << 16]));
            let cached = daemon.connect("data").read_all(0..6 * MIB);
            is_done.store(written.is_err() || cached.is_err(), Relaxed);
            written.unwrap();
            cached.unwrap().iter().any(|&it| it != 0)
        });
        is_done.store(true, Relaxed);
        assert!(has_met_change);
    });
    let cached = daemon.connect("data").read_all(0..DISK_BYTES).unwrap();
    host.control("drain data").succeeds();
    assert!(host.read("a.img") == cached);
    assert_eq!(daemon.status("data")["state"], "serving");
}

#[test]
fn a_greedy_guest_holds_little_memory_and_keeps_nobody_waiting() {
    let host = host();
    host.resize("a.img", 64 * MIB);
    let mut server = host.nbd_server("", "");
    let daemon = host.start("--disk data=nbd+unix:///?socket=store.sock --ram 4M --vhost-user-blk");
    let socket = daemon.vhost_socket("data");
    let (mut greedy, mut modest) = (FrontEnd::boot(&socket), FrontEnd::boot(&socket));
    modest.read(0, 4096).unwrap();
    server.signal(Signal::SIGSTOP);
    // One request of 32 MiB, offered again and again.
    let mut chain = greedy.prepare(0, WRITE, 32 * MIB, &[]);
    chain[1].1 = 32 << 20;
    greedy.describe(DESCRIPTORS, 0, &chain);
    (0..200).for_each(|_| greedy.offer(0));
    (0..50).for_each(|_| drop(modest.read(0, 4096).unwrap()));
    std::thread::scope(|scope| {
        let taken = scope.spawn(|| greedy.stop().unwrap());
        (0..50).for_each(|_| drop(modest.read(0, 4096).unwrap()));
        server.signal(Signal::SIGCONT);
        // Each of 200 would have been copied at once.
        assert!(taken.join().unwrap() < 50);
    });
}
