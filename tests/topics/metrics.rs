//! The metrics, as promtool and Prometheus see them.

use std::fs::{self, File};
use std::path::PathBuf;

use serde_json::{Value, json};
use support::cluster::{Cluster, Member};
use support::nbd::{Request, TRIM};
use support::{
    Daemon, Host, KIB, Ledger, MIB, Process, Run, eventually, http_get, mentions, workspace_root,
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

fn packaged(name: &str) -> PathBuf {
    workspace_root().join("packaging").join(name)
}

/// A Prometheus that scrapes these addresses and evaluates the alert rules, and its address.
fn start_prometheus(host: &Host, targets: &[String]) -> (Process, String) {
    let job = json!({"job_name": "ringcache", "static_configs": [{"targets": targets}]});
    let config = json!({
        "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
        "rule_files": [packaged("prometheus-alerts.yml")],
        "scrape_configs": [job],
    });
    host.write("prometheus.yml", config.to_string());
    let mut command = host.tool(
        "prometheus --config.file=prometheus.yml --storage.tsdb.path=tsdb \
         --web.listen-address=127.0.0.1:0",
    );
    let mut prometheus = Process::spawn(&mut command).unwrap();
    prometheus
        .wait_for_log("Listening on")
        .and(prometheus.wait_for_log("Server is ready"))
        .unwrap();
    let log = prometheus.stderr();
    let line = log.lines().find(|line| line.contains("Listening on")).unwrap();
    let address = line.split("address=").nth(1).unwrap().to_owned();
    (prometheus, address)
}

/// The values that a query gives, as far as they are numbers.
fn query(prometheus: &str, expression: &str) -> Vec<f64> {
    let encoded: String = expression.bytes().map(|byte| format!("%{byte:02x}")).collect();
    let answer = http_get(prometheus, &format!("/api/v1/query?query={encoded}"));
    let answer: Value = serde_json::from_str(&answer.expect(expression)).unwrap();
    let series = answer["data"]["result"].as_array().unwrap().iter();
    let values = series.map(|series| series["value"][1].as_str().unwrap().parse::<f64>().unwrap());
    values.filter(|value| value.is_finite()).collect()
}

#[test]
fn prometheus_scrapes_them_and_has_data_for_the_dashboard_and_the_alerts() {
    let host = Host::new();
    let mut ledger = Ledger::create(&host, "a.img", 8 * MIB, 1);
    host.sparse_file("b.img", MIB);
    let flags = "--disk a=a.img --disk b=b.img --cache cache.img --cache-size 4M --ram 0";
    host.start(flags).stop();
    fs::remove_file(host.path("b.img")).unwrap();
    let daemon = host.start(&format!("{flags} --mode write-back"));
    (0..3).for_each(|_| drop(daemon.connect("a").read(0, 512).unwrap()));
    let cluster = Cluster::start(MIB, "", &["a"], 1);
    let members = [&cluster.home, &cluster.nodes[0], &cluster.gateways[0]];
    let targets = members.map(Member::metrics_address).into_iter().chain([daemon.address("http")]);
    let (_process, prometheus) = start_prometheus(&host, &Vec::from_iter(targets));
    assert!(eventually(|| query(&prometheus, "sum(ringcache_requests_total)") == [3.0]));
    let alert = r#"ALERTS{alertname="RingcacheFault", disk="b", fault="missing"}"#;
    assert!(eventually(|| query(&prometheus, alert) == [1.0]));
    assert_eq!(query(&prometheus, "count(ALERTS{alertstate='firing'})"), [1.0]);

    let dashboard = fs::read(packaged("grafana-dashboard.json")).unwrap();
    let dashboard: Value = serde_json::from_slice(&dashboard).unwrap();
    let list = |value: &Value| value.as_array().unwrap().clone();
    let targets = list(&dashboard["panels"]).into_iter().flat_map(|panel| list(&panel["targets"]));
    let mut wanted: Vec<String> = targets.map(|it| it["expr"].as_str().unwrap().into()).collect();
    assert!(wanted.len() > 20);
    for variable in list(&dashboard["templating"]["list"]) {
        let arguments = variable["query"].as_str().unwrap().strip_prefix("label_values(");
        let parts = arguments.and_then(|it| it.trim_end_matches(')').rsplit_once(", "));
        wanted.extend(parts.map(|(series, label)| format!("count by ({label}) ({series})")));
    }
    // Most alerts are silent, but the series that they watch must be there.
    let rules = fs::read_to_string(packaged("prometheus-alerts.yml")).unwrap();
    let words = rules.split(|it: char| !it.is_alphanumeric() && it != '_');
    wanted.extend(words.filter(|word| word.starts_with("ringcache_")).map(str::to_owned));
    let instance = daemon.address("http");
    let values =
        [("$instance", &*instance), ("$disk", "a"), ("$__rate_interval", "1m"), ("$__range", "1m")];
    let fill =
        |text: &str| values.iter().fold(text.to_owned(), |text, it| text.replace(it.0, it.1));
    let _ = eventually(|| {
        ledger.exercise(|| daemon.connect("a"), 5);
        wanted.retain(|expression| query(&prometheus, &fill(expression)).is_empty());
        wanted.is_empty()
    });
    assert_eq!(wanted, [""; 0], "these give no data");
}

#[test]
fn promtool_accepts_the_rules_and_sees_each_fire_only_when_it_should() {
    let host = Host::new();
    let [rules, cases] = ["prometheus-alerts.yml", "prometheus-alerts.test.yml"].map(packaged);
    host.tool("promtool check rules").arg(&rules).succeeds();
    host.tool("promtool test rules").arg(&cases).succeeds();
    let [rules, cases] = [rules, cases].map(|path| fs::read_to_string(path).unwrap());
    for name in rules.lines().filter_map(|line| line.trim().strip_prefix("- alert: ")) {
        mentions(&cases, &[name]);
    }
}
