//! `ringcache replay`, and whether a live daemon does what it predicts.

use std::fmt::Write;

use serde_json::Value;
use support::{Host, KIB, LoopDevice, MIB, Run, mentions, needs_root};

const DISK_BYTES: u64 = 64 * MIB;

/// Skewed and unaligned, with one write in four. Returns each request's op, offset and length.
fn write_trace(host: &Host, file: &str, seed: u64) -> Vec<(char, u64, u64)> {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut text = "time_us,op,offset,length\n".to_owned();
    let mut request = |number: u64| {
        let op = if random.u8(..4) == 0 { 'W' } else { 'R' };
        let offset = (random.f64().powi(4) * (DISK_BYTES - MIB) as f64) as u64 / 512 * 512;
        let length = random.u64(1..=48) * 512;
        writeln!(text, "{},{op},{offset},{length}", number * 1000).unwrap();
        (op, offset, length)
    };
    let requests = (0..6000).map(&mut request).collect();
    host.write(file, text);
    requests
}

fn number(of: &Value, key: &str) -> f64 {
    of[key].as_f64().unwrap_or_else(|| panic!("no {key} in {of}"))
}

#[test]
fn its_figures_add_up_and_repeat() {
    let host = Host::new();
    write_trace(&host, "a.csv", 1);
    write_trace(&host, "b.csv", 2);
    let replay = || host.ringcache("replay a.csv b.csv --cache-size 16M --json").json();
    let total = replay();
    assert_eq!(total, replay());
    assert_eq!([&total["disks"][0]["name"], &total["disks"][1]["name"]], ["a", "b"]);
    let per_op = ["read", "write"]
        .into_iter()
        .flat_map(|op| ["ops", "bytes", "seconds"].map(|unit| format!("disk_{op}_{unit}")));
    for key in per_op.chain(["flash_written_bytes".into(), "cost_seconds".into()]) {
        let sum = number(&total["disks"][0], &key) + number(&total["disks"][1], &key);
        assert!(sum > 0.0 && (sum / number(&total, &key) - 1.0).abs() < 1e-9, "{key}");
    }
    mentions(&host.ringcache("replay a.csv b.csv --cache-size 16M").succeeds(), &["total"]);
}

#[test]
fn the_disk_log_is_a_trace_of_what_the_figures_count() {
    let host = Host::new();
    write_trace(&host, "a.csv", 3);
    let flags = "--cache-size 8M --mode write-back --disk-log disk.csv --json";
    let figures = host.ringcache(&format!("replay a.csv {flags}")).json();
    let logged = &host.ringcache("analyze disk.csv --json --no-advice").json()["disks"][0];
    for op in ["read", "write"] {
        assert_eq!(logged[format!("{op}s")], figures[format!("disk_{op}_ops")]);
        assert_eq!(logged[format!("{op}_bytes")], figures[format!("disk_{op}_bytes")]);
    }
    mentions(&host.ringcache("replay a.csv --disk-log a.csv").fails_with(2), &["--disk-log"]);
}

#[test]
fn a_flush_costs_half_a_revolution_after_a_write_and_nothing_in_write_back() {
    let host = Host::new();
    let commit = |n: u64| format!("{n}000,W,{},4096\n{n}000,F,0,0\n{n}001,F,0,0\n", n * 4096);
    let trace = format!("time_us,op,offset,length\n{}", (0..100).map(commit).collect::<String>());
    host.write("a.csv", &trace);
    host.write(
        "b.csv",
        trace.lines().filter(|it| !it.contains('F')).collect::<Vec<&str>>().join("\n") + "\n",
    );
    let replay =
        |flags: &str| host.ringcache(&format!("replay --json --cache-size 8M {flags}")).json();
    let logs_flushes = || host.read("log.csv").contains(&b'F');

    let through = replay("a.csv --disk-log log.csv");
    for of in [&through, &through["disks"][0], &replay("log.csv")] {
        assert!((number(of, "disk_flush_seconds") - 0.417).abs() < 1e-9, "{of}");
        assert_eq!([number(of, "commits"), number(of, "uncached_cost_seconds")], [100.0, 0.0]);
    }
    assert!(number(&through, "commit_wait_seconds") > 0.427 && logs_flushes());
    let back = replay("a.csv --mode write-back");
    assert!(
        number(&back, "disk_flush_seconds") < 0.02 && back["commit_wait_seconds"] == 0.0,
        "{back}"
    );
    assert!(number(&replay("b.csv --mode write-back --disk-log log.csv"), "disk_flush_ops") > 0.0);
    assert!(!logs_flushes());
}

#[test]
fn write_back_saves_disk_writes() {
    let host = Host::new();
    write_trace(&host, "a.csv", 4);
    let [through, back] = ["write-through", "write-back"].map(|mode| {
        let figures =
            host.ringcache("replay a.csv --cache-size 32M --json --mode").arg(mode).json();
        number(&figures, "disk_write_seconds")
    });
    assert!(back > 0.0 && back < 0.6 * through, "{back} against {through}");
}

#[test]
fn a_live_daemon_reads_what_it_predicts() {
    needs_root!();
    for admission in ["on-miss", "on-second-miss", "prefetch-on-second-miss"] {
        let host = Host::new();
        let requests = write_trace(&host, "a.csv", 5);
        let flags = format!("--cache-size 16M --ram 1M --admission {admission}");
        let figures = host.ringcache(&format!("replay a.csv --json {flags}")).json();
        let [disk, cache] = [("a.img", DISK_BYTES), ("cache.img", 16 * MIB)]
            .map(|(name, bytes)| LoopDevice::attach(&host.sparse_file(name, bytes)).unwrap());
        let daemon = host.start(&format!("--disk a={disk} --cache {cache} {flags}"));
        let (mut client, before_bytes) = (daemon.connect("a"), disk.read_bytes());
        for (op, offset, length) in requests {
            match op {
                'R' => drop(client.read(offset, length).unwrap()),
                _ => client.write(offset, &[1; 24 * KIB as usize][..length as usize]).unwrap(),
            }
        }
        let ratio = (disk.read_bytes() - before_bytes) as f64 / number(&figures, "disk_read_bytes");
        println!("{admission}: the disk was read {ratio:.4} times as much as predicted");
        assert!((0.95..=1.05).contains(&ratio));
        assert!(daemon.count("a", "flash_read_bytes") > 2 * MIB, "the cache played no part");
    }
}
