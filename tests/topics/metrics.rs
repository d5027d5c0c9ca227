//! The metrics, as promtool and Prometheus see them.

use std::fs::{self, File};

use serde_json::Value;
use support::nbd::{Request, TRIM};
use support::{
    Daemon, Host, KIB, Ledger, MIB, Process, eventually, http_get, mentions, workspace_root,
};

fn start(host: &Host) -> Daemon<'_> {
    host.start("--disk a=a.img --cache cache.img --cache-size 4M --ram 0 --mode write-back")
}

#[test]
fn they_count_what_a_client_did() {
    let host = Host::new();
    host.sparse_file("a.img", 8 * MIB);
    let daemon = start(&host);
    let mut client = daemon.connect("a");
    client.write(0, &[1; 8 << 10]).unwrap();
    client.read(0, 8 * KIB).unwrap();
    client.read(MIB, 12 * KIB).unwrap();
    client.call(Request::new(TRIM, 2 * MIB, MIB), &[]).unwrap();
    client.flush().unwrap();
    for (name, labels, expected) in [
        ("requests_total", "op=read", 2),
        ("requests_total", "op=write", 1),
        ("requests_total", "op=discard", 1),
        ("requests_total", "op=flush", 1),
        ("request_duration_seconds_count", "op=read", 2),
        ("request_duration_seconds_bucket", "op=read le=+Inf", 2),
        ("read_bytes_total", "source=ram", 0),
        ("read_bytes_total", "source=flash", 8 * KIB),
        ("read_bytes_total", "source=disk", 12 * KIB),
        ("written_bytes_total", "", 8 * KIB),
        ("checksum_errors_total", "", 0),
        ("connections", "", 1),
    ] {
        let found = daemon.metric(name, &format!("disk=a {labels}"));
        assert_eq!(found, expected as f64, "{name} {labels}");
    }
    let value = |name: &str| daemon.metric(name, "disk=a") as u64;
    assert_eq!(value("dirty_bytes") + value("cleaned_bytes_total"), 8 * KIB);
    assert!(value("flash_written_bytes_total") >= 8 * KIB);
    assert!((3 * MIB..4 * MIB).contains(&value("quota_bytes")));
    // Of seven block accesses, two were to blocks that had been seen.
    let miss_ratio = || daemon.metric("miss_ratio", "disk=a cache_bytes=16777216");
    assert!(eventually(|| (0.5..0.9).contains(&miss_ratio())), "{}", miss_ratio());
    assert_eq!(daemon.metric("probe_events_total", ""), 0.0);
    assert_eq!(daemon.metric("probe_dropped_events_total", ""), 0.0);
}

#[test]
fn the_page_passes_promtool_and_the_manual_has_all_of_it() {
    let host = Host::new();
    let mut ledger = Ledger::create(&host, "a.img", 8 * MIB, 1);
    let daemon = start(&host);
    assert!(eventually(|| {
        ledger.exercise(|| daemon.connect("a"), 20);
        daemon.metrics().contains("ringcache_policy_ratio")
    }));
    let page = daemon.metrics();
    let input = File::open(host.write("page.txt", &page)).unwrap();
    let promtool = Process::spawn_reading(&mut host.tool("promtool check metrics"), input);
    promtool.unwrap().wait().success().unwrap();
    let manual = fs::read_to_string(workspace_root().join("docs/metrics.md")).unwrap();
    for line in page.lines().filter_map(|line| line.strip_prefix("# TYPE ringcache_")) {
        mentions(&manual, &[&format!("`{}`", line.split(' ').next().unwrap())]);
    }
}

#[test]
fn prometheus_scrapes_them() {
    let host = Host::new();
    host.sparse_file("a.img", 8 * MIB);
    let daemon = start(&host);
    (0..3).for_each(|_| drop(daemon.connect("a").read(0, 512).unwrap()));
    let target = daemon.address("http");
    let job = format!(
        "job_name: ringcache, scrape_interval: 1s, static_configs: [targets: ['{target}']]"
    );
    host.write("prometheus.yml", format!("scrape_configs: [{{{job}}}]"));
    let mut command = host.tool(
        "prometheus --config.file=prometheus.yml --storage.tsdb.path=tsdb \
         --web.listen-address=127.0.0.1:0",
    );
    let mut prometheus = Process::spawn(&mut command).unwrap();
    prometheus
        .wait_until(|prometheus| {
            let log = prometheus.stderr();
            let line = log.lines().find(|line| line.contains("\"Listening on\""));
            let address = line.and_then(|line| line.split("address=").nth(1));
            let query = "/api/v1/query?query=sum(ringcache_requests_total)";
            let answer = address.and_then(|address| http_get(address, query));
            let answer = answer.and_then(|text| serde_json::from_str::<Value>(&text).ok());
            answer.is_some_and(|answer| answer["data"]["result"][0]["value"][1] == "3")
        })
        .unwrap();
}
