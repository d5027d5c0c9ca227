//! Stops and kills: no acknowledged write is lost, and the cache comes back warm.

use support::nbd::Failure;
use support::{
    Host, KIB, Ledger, MIB, REQUESTS_PER_ROUND, Run, Signal, eventually, measure_recovery,
    mentions, needs_root, noise,
};

const WARM: &str = "--disk a=a.img --cache cache.img --cache-size 32M --ram 0 --admission on-miss";

fn survives_100_kills(mode: &str) {
    let host = Host::new();
    let mut ledger = Ledger::create(&host, "a.img", 3 * MIB + 512, 1);
    let flags = format!(
        "--disk a=a.img --cache cache.img --cache-size 2M --ram 128K --admission on-write --mode {mode}"
    );
    let (mut random, mut cut_short, mut warm) = (fastrand::Rng::with_seed(2), 0, 0);
    for _ in 0..100 {
        let mut daemon = host.start(&flags);
        warm += usize::from(daemon.log().contains("the cache is warm"));
        ledger.verify_export(daemon.connect("a"));
        ledger.exercise(|| daemon.connect("a"), random.usize(..5));
        let mut clients = [daemon.connect("a"), daemon.connect("a")];
        let fatal_reply = random.usize(..REQUESTS_PER_ROUND / 2);
        let answered = ledger.round(&mut clients, |replies| {
            if replies == fatal_reply {
                daemon.process.signal(Signal::SIGKILL);
            }
        });
        cut_short += usize::from(answered < REQUESTS_PER_ROUND);
    }
    assert!(cut_short > 10 && warm == 99, "{cut_short} kills met requests; {warm} warm starts");
    let daemon = host.start(&flags);
    ledger.verify_export(daemon.connect("a"));
    if mode == "write-back" {
        host.control("drain a").succeeds();
    }
    ledger.verify(&host.read("a.img"));
}

#[test]
fn write_through_survives_100_kills() {
    survives_100_kills("write-through");
}

#[test]
fn write_back_survives_100_kills() {
    survives_100_kills("write-back");
}

#[test]
fn a_signal_stops_it_cleanly_and_it_comes_back_warm() {
    for signal in [Signal::SIGTERM, Signal::SIGINT] {
        let host = Host::new();
        host.write("a.img", noise(1, 8 * MIB));
        let mut daemon = host.start(WARM);
        daemon.process.signal(Signal::SIGHUP);
        daemon.warm("a", 8 * MIB);
        let (mut client, socket) = (daemon.connect("a"), daemon.socket());
        assert_eq!(daemon.process.stop(signal).success().unwrap(), "");
        assert_eq!(client.flush(), Err(Failure::HungUp));
        assert!(!socket.exists() && !host.path("run/control.sock").exists());
        assert_eq!(host.start(WARM).flash_hit_ratio("a", 8 * MIB), 1.0);
    }
}

#[test]
fn a_stop_under_load_keeps_dirty_data_and_says_so() {
    let host = Host::new();
    let mut ledger = Ledger::create(&host, "a.img", 4 * MIB, 3);
    let flags = format!("{WARM} --mode write-back --drain-rate 1");
    let mut daemon = host.start(&flags);
    ledger.exercise(|| daemon.connect("a"), 5);
    ledger.round(&mut [daemon.connect("a")], |_| daemon.process.signal(Signal::SIGTERM));
    mentions(&daemon.stop(), &["dirty data stays in the cache"]);
    // Any other mode drains it unasked.
    let daemon = host.start(WARM);
    ledger.verify_export(daemon.connect("a"));
    assert!(eventually(|| daemon.count("a", "dirty_bytes") == 0));
    ledger.verify(&host.read("a.img"));
}

#[test]
fn after_a_kill_nine_in_ten_blocks_are_still_hits() {
    for mode in ["write-through", "write-back"] {
        let (host, flags) = (Host::new(), format!("{WARM} --mode {mode}"));
        host.write("a.img", noise(1, 24 * MIB));
        let daemon = host.start(&flags);
        daemon.warm("a", 16 * MIB);
        let mut client = daemon.connect("a");
        // Each flush waits for the devices, so that these take longer than a checkpoint.
        for block in 0..200 {
            client.write(16 * MIB + block * 32 * KIB, &[1; 4096]).unwrap();
            client.flush().unwrap();
        }
        client.write(16 * MIB, &[2; 4096]).unwrap();
        daemon.kill();
        assert!(host.path("run/nbd.sock").exists(), "the next start has a socket to take over");
        let ratio = host.start(&flags).flash_hit_ratio("a", 16 * MIB);
        assert!(ratio >= 0.9, "{mode}: {ratio}");
    }
}

#[test]
fn a_write_through_disk_needs_nothing_from_its_cache_after_a_crash() {
    let host = Host::new();
    let mut ledger = Ledger::create(&host, "a.img", 4 * MIB, 4);
    let daemon = host.start(WARM);
    ledger.exercise(|| daemon.connect("a"), 20);
    daemon.kill();
    ledger.verify(&host.read("a.img"));
    let daemon = host.start(WARM);
    assert_eq!(daemon.count("a", "dirty_bytes"), 0);
    let before = host.path("a.img").metadata().unwrap().modified().unwrap();
    host.control("detach a").succeeds();
    assert_eq!(host.path("a.img").metadata().unwrap().modified().unwrap(), before);
}

#[test]
fn recovery_reads_summaries_and_not_data() {
    needs_root!();
    let recovery = measure_recovery(256 * MIB);
    assert!(recovery.recovered_bytes > 200 * MIB, "{}", recovery.recovered_bytes);
    // Records and the newest data weigh more in a small cache than in the benchmark's.
    assert!((1..256 * MIB / 50).contains(&recovery.read_bytes), "{}", recovery.read_bytes);
}
