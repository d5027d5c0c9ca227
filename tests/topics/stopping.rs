//! What clients of NBD meet when the daemon stops.

use support::nbd::{ESHUTDOWN, OPT_GO};
use support::{Host, MIB, Nbd, Process, Signal, eventually, noise};

const ERR_SHUTDOWN: u32 = 1 << 31 | 7;

fn host() -> Host {
    let host = Host::new();
    host.write("a.img", noise(1, MIB));
    host
}

#[test]
fn a_client_is_told_and_can_still_flush() {
    let host = host();
    let mut daemon = host.start("--disk a=a.img");
    let mut client = daemon.connect("a");
    let mut newcomer = Nbd::greet(&daemon.socket(), 3).unwrap();
    daemon.process.signal(Signal::SIGTERM);
    let refusal = std::iter::repeat_with(|| client.read(0, 512)).find_map(Result::err);
    assert_eq!(refusal, Some(ESHUTDOWN));
    assert_eq!((client.write(0, &[1; 512]), client.flush()), (Err(ESHUTDOWN), Ok(())));
    assert_eq!(newcomer.option(OPT_GO, &Nbd::naming("a")).unwrap()[0].0, ERR_SHUTDOWN);
    assert!(daemon.process.wait().status.success());
    assert!(host.read("a.img") == noise(1, MIB));
}

#[test]
fn qemu_with_a_reconnect_delay_sees_no_error_through_stops_and_kills() {
    let host = host();
    let mut daemon = host.start("--disk a=a.img");
    let mut qemu = host.tool(
        "qemu-io --image-opts driver=nbd,server.type=unix,server.path=run/nbd.sock,export=a,reconnect-delay=170",
    );
    let (reader, mut commands) = std::io::pipe().unwrap();
    let qemu = Process::spawn_reading(&mut qemu, reader).unwrap();
    let is_done = std::sync::atomic::AtomicBool::new(false);
    std::thread::scope(|scope| {
        let is_done = &is_done;
        scope.spawn(move || {
            for value in (0..=255u8).cycle() {
                let lines = format!("write -q -P {value} 0 64k\nread -q -P {value} 0 64k\n");
                let sent = std::io::Write::write_all(&mut commands, lines.as_bytes());
                if sent.is_err() || is_done.load(std::sync::atomic::Ordering::Relaxed) {
                    return;
                }
            }
        });
        for round in 0..3 {
            let has_written = eventually(|| daemon.count("a", "writes") > 0);
            is_done.store(round == 2 || !has_written, std::sync::atomic::Ordering::Relaxed);
            assert!(has_written, "{}", qemu.stdout());
            daemon.process.signal(if round == 1 { Signal::SIGKILL } else { Signal::SIGTERM });
            assert!(eventually(|| !daemon.process.is_running()));
            daemon = host.start("--disk a=a.img");
        }
    });
    let output = qemu.wait().success().unwrap();
    assert!(!output.contains("failed"), "{output}");
}

#[test]
fn a_ringcache_in_front_flushes_before_it_leaves_and_so_loses_nothing() {
    let (back, front) = (host(), Host::new());
    let mut server = back.start("--disk a=a.img");
    let daemon =
        front.start(&format!("--disk a=nbd+unix:///a?socket={}", server.socket().display()));
    let mut client = daemon.connect("a");
    client.write(0, &[1; 512]).unwrap();
    std::thread::scope(|scope| {
        let writing = scope.spawn(|| {
            while !daemon.log().contains("connecting again") {
                client.write(512, &[2; 512]).unwrap();
            }
        });
        server.process.signal(Signal::SIGTERM);
        assert!(eventually(|| !server.process.is_running()));
        server = back.start("--disk a=a.img");
        writing.join().unwrap();
    });
    assert_eq!(client.flush(), Ok(()), "{}", daemon.log());
    assert_eq!(daemon.status("a")["state"], "serving");
}
