//! The rules of NBD, and clients that break them.

use support::nbd::*;
use support::{Daemon, Host, KIB, MIB, eventually, noise};

const SIZE_BYTES: u64 = 40 * MIB;
const OPT_EXPORT_NAME: u32 = 1;
const OPT_ABORT: u32 = 2;
const OPT_LIST: u32 = 3;
const OPT_INFO: u32 = 6;
const ERR_UNSUP: u32 = 1 << 31 | 1;
const ERR_INVALID: u32 = 1 << 31 | 3;
const ERR_UNKNOWN: u32 = 1 << 31 | 6;

/// Afterwards a client that was connected all along must find its data untouched.
fn beside_a_good_client(test: impl FnOnce(&Daemon)) {
    let host = Host::new();
    host.sparse_file("a.img", SIZE_BYTES);
    let daemon = host.start("--disk a=a.img --cache cache.img --cache-size 8M --mode write-back");
    let (mut good, data) = (daemon.connect("a"), noise(1, 256 * KIB));
    good.write(0, &data).unwrap();
    test(&daemon);
    assert!(eventually(|| daemon.count("a", "connections") == 1));
    assert!(good.read(0, 256 * KIB) == Ok(data));
    daemon.stop();
}

#[test]
fn options_are_answered_and_unknown_ones_refused() {
    beside_a_good_client(|daemon| {
        let mut client = Nbd::greet(&daemon.socket(), 3).unwrap();
        let mut last = |option, data: &[u8]| client.option(option, data).unwrap().pop().unwrap().0;
        // TLS, extended headers, and one that nobody has defined.
        for option in [5, 11, 4242] {
            assert_eq!(last(option, b"data"), ERR_UNSUP);
        }
        // The option for structured replies takes no data.
        assert_eq!(last(8, b"data"), ERR_INVALID);
        assert_eq!(last(OPT_LIST, b"data"), ERR_INVALID);
        assert_eq!(last(OPT_GO, &[0xff; 9]), ERR_INVALID);
        assert_eq!(last(OPT_GO, &Nbd::naming("other")), ERR_UNKNOWN);
        assert_eq!(last(OPT_INFO, &Nbd::naming("")), REP_ACK);
        assert_eq!(client.option(OPT_LIST, &[]).unwrap()[0], (2, b"\0\0\0\x01a".to_vec()));
        let info = client.option(OPT_INFO, &Nbd::naming("a")).unwrap();
        assert_eq!(info[0].1[2..10], SIZE_BYTES.to_be_bytes());
        assert_eq!(client.option(OPT_ABORT, &[]).unwrap(), [(REP_ACK, vec![])]);
        assert_eq!(client.take(1), Err(Failure::HungUp));
    });
}

#[test]
fn a_client_that_asks_for_nothing_gets_simple_replies_and_512_byte_sectors() {
    beside_a_good_client(|daemon| {
        for (client_flags, padding_bytes) in [(1, 124), (3, 0)] {
            let mut client = Nbd::greet(&daemon.socket(), client_flags).unwrap();
            client.send_option(OPT_EXPORT_NAME, b"a").unwrap();
            assert_eq!(client.take_number(8), Ok(SIZE_BYTES));
            client.take(2 + padding_bytes).unwrap();
            client.write(MIB + 512, &[client_flags as u8; 512]).unwrap();
            assert_eq!(client.read(MIB + 512, 512).unwrap(), [client_flags as u8; 512]);
        }
    });
}

#[test]
fn payloads_reach_32_mib_and_any_command_may_have_fua() {
    beside_a_good_client(|daemon| {
        let (mut client, data) = (daemon.connect("a"), noise(2, 32 * MIB));
        client.write(MIB + 512, &data).unwrap();
        assert!(client.read(MIB + 512, 32 * MIB) == Ok(data));
        for request in [
            Request::new(READ, 0, 512),
            Request::new(FLUSH, 0, 0),
            Request::new(TRIM, MIB, 39 * MIB),
            Request::new(WRITE_ZEROES, MIB, 39 * MIB),
        ] {
            client.call(request.with(FUA), &[]).unwrap();
        }
    });
}

#[test]
fn a_bad_request_gets_an_error_and_the_connection_goes_on() {
    beside_a_good_client(|daemon| {
        let mut client = daemon.connect("a");
        for (request, expected) in [
            (Request::new(READ, SIZE_BYTES, 512), EINVAL),
            (Request::new(READ, u64::MAX - 511, 1024), EINVAL),
            (Request::new(READ, 0, 32 * MIB + 512), EINVAL),
            (Request::new(READ, 1, 512), EINVAL),
            (Request::new(WRITE, 0, 100), EINVAL),
            (Request::new(WRITE, 0, 512).with(1 << 15), EINVAL),
            (Request::new(WRITE, SIZE_BYTES - 512, MIB), ENOSPC),
            (Request::new(WRITE, u64::MAX - 511, 1024), ENOSPC),
            (Request::new(WRITE_ZEROES, 0, SIZE_BYTES + 512), ENOSPC),
            (Request::new(TRIM, 0, SIZE_BYTES + 512), EINVAL),
            (Request::new(99, 0, 512), EINVAL),
        ] {
            let data = noise(3, if request.command == WRITE { request.length_bytes } else { 0 });
            assert_eq!(client.call(request, &data), Err(expected), "{request:?}");
            assert_eq!(client.read(SIZE_BYTES - 512, 512).unwrap(), [0; 512]);
        }
        assert_eq!(daemon.metric("request_errors_total", "disk=a op=write"), 4.0);
    });
}

#[test]
fn a_client_that_cannot_be_followed_is_dropped() {
    beside_a_good_client(|daemon| {
        let greet = |client_flags| Nbd::greet(&daemon.socket(), client_flags).unwrap();
        let mut clients = [greet(!0), greet(3), greet(3), greet(3)];
        clients[1].put(b"GET / HTTP/1.0\r\n\r\n").unwrap();
        clients[2].put(b"IHAVEOPT\0\0\0\x07\xff\xff\xff\xff").unwrap();
        clients[3].send_option(OPT_EXPORT_NAME, b"other").unwrap();
        let mut connected = [(); 3].map(|()| daemon.connect("a"));
        connected[0].put(&noise(4, 100)).unwrap();
        connected[1].send(Request::new(WRITE, 0, u32::MAX.into()), &[]).unwrap();
        connected[2].send(Request::new(DISCONNECT, 0, 0), &[]).unwrap();
        for mut client in clients.into_iter().chain(connected) {
            assert_eq!(client.take(1), Err(Failure::HungUp));
        }
    });
}

#[test]
fn a_client_that_hangs_up_halfway_changes_nothing() {
    beside_a_good_client(|daemon| {
        Nbd::greet(&daemon.socket(), 3).unwrap().put(b"IHAVE").unwrap();
        daemon.connect("a").put(b"\x25\x60\x95\x13\0").unwrap();
        for sent_bytes in [0, 512, 200 * KIB] {
            let write = Request::new(WRITE, 0, 256 * KIB);
            daemon.connect("a").send(write, &noise(5, sent_bytes)).unwrap();
        }
        let mut client = daemon.connect("a");
        client.send(Request::new(READ, 0, 32 * MIB), &[]).unwrap();
        client.take(MIB).unwrap();
    });
}

#[test]
fn a_client_that_takes_no_replies_holds_up_neither_others_nor_a_stop() {
    let host = Host::new();
    host.sparse_file("a.img", SIZE_BYTES);
    let daemon = host.start("--disk a=a.img");
    let mut deaf = daemon.connect("a");
    for _ in 0..100 {
        deaf.send(Request::new(READ, 0, 4 * MIB), &[]).unwrap();
    }
    assert!(eventually(|| daemon.count("a", "reads") > 0));
    daemon.connect("a").write(0, &[1; 512]).unwrap();
    assert!(daemon.count("a", "reads") < 20, "replies pile up without a bound");
    daemon.stop();
}
