//! What `status` says that the cache has gained, and its answer to a monitor.

use std::fs;

use support::{Host, MIB, Run, Traffic, eventually, measure_savings, mentions};

/// The prices are given, since a measurement of them would make this a timed test.
#[test]
fn the_saved_disk_time_is_what_the_modelled_disk_counts() {
    let prices = "--positioning-time 10ms --disk-bandwidth 200MB";
    for (traffic, rounds, mode) in [
        (Traffic::Reads, 400, "write-through"),
        (Traffic::Commits, 150, "write-back"),
        (Traffic::Overwrites, 300, "write-back"),
        (Traffic::Scans, 200, "write-through"),
    ] {
        let savings = measure_savings(traffic, rounds, &format!("--mode {mode} {prices}"));
        assert!(
            savings.counted_seconds > savings.uncached_seconds / 3.0,
            "{traffic:?}: {savings:?}"
        );
        assert!(savings.error().abs() < 0.15, "{traffic:?}: {savings:?}");
    }
    let none = measure_savings(Traffic::Commits, 20, &format!("--mode pass-through {prices}"));
    assert!(none.reported_seconds.abs() < 0.05 * none.uncached_seconds, "{none:?}");
}

#[test]
fn status_leads_with_the_saving_and_the_metrics_have_the_same_figures() {
    let host = Host::new();
    ["a.img", "b.img"].iter().for_each(|name| _ = host.sparse_file(name, 1024 * MIB));
    let daemon = host
        .start("--disk a=a.img --disk b=b.img --cache cache --cache-size 16M --admission on-miss");
    let mut client = daemon.connect("a");
    (0..100).for_each(|nth| drop(client.read((1 + nth % 10) * 64 * MIB, 4096).unwrap()));

    let text = host.control("status").succeeds();
    let lines: Vec<Vec<&str>> = text
        .lines()
        .map(|it| it.split("  ").map(str::trim).filter(|it| !it.is_empty()).collect())
        .collect();
    assert_eq!(lines[0], ["in the last", "5 minutes", "hour", "day"], "{text}");
    assert_eq!(lines[1], ["disk time saved", "0.9s (90%)", "0.9s (90%)", "0.9s (90%)"], "{text}");
    assert_eq!(lines[2], ["seeks saved", "90", "90", "90"], "{text}");
    mentions(&text, &["read latency", "10.0 ms", "flash written"]);
    assert_eq!(daemon.metric("recent_saved_seeks", "disk=a window=1h"), 90.0);
    let [with, without] =
        ["disk_seconds_total", "uncached_disk_seconds_total"].map(|it| daemon.metric(it, "disk=a"));
    let saved = daemon.status("a")["benefit"]["day"]["saved_disk_seconds"].as_f64().unwrap();
    assert!((without - with - saved).abs() < 1e-9);

    assert!(eventually(|| daemon.status("a")["owners"][0]["hits"] == 90));
    mentions(
        &host.control("status a").succeeds(),
        &["a.img", "random/small", "as it is", "4 times"],
    );
    let other = host.control("status b --json").json();
    assert_eq!(
        (other["disks"].as_array().unwrap().len(), &other["benefit"]["day"]["reads"]),
        (1, &0.0.into())
    );
    mentions(&host.control("status c").fails_with(1), &["no disk named \"c\""]);
}

#[test]
fn a_check_fails_for_a_disk_that_is_not_served_and_without_a_daemon() {
    let host = Host::new();
    ["a.img", "b.img"].iter().for_each(|name| _ = host.sparse_file(name, MIB));
    let flags = "--disk a=a.img --disk b=b.img --cache cache --cache-size 4M";
    let daemon = host.start(flags);
    mentions(&host.control("status --check").succeeds(), &["OK"]);
    daemon.stop();
    host.control("status --check").fails_with(1);

    fs::remove_file(host.path("b.img")).unwrap();
    let daemon = host.start(flags);
    let check = host.control("status --check").finished();
    assert_eq!((check.status.code(), &*check.stderr), (Some(1), ""));
    mentions(&check.stdout, &["FAULT: b: the disk is missing"]);
    host.control("status --check --json").fails_with(1);
    host.control("status a --check").succeeds();
    daemon.stop();

    host.write("cache", [1; 4096]);
    let _daemon = host.start("--disk a=a.img --cache cache");
    mentions(
        &host.control("status a --check").finished().stdout,
        &["FAULT: a: it is served without its cache"],
    );
}
