//! `ringcache serve --watch`.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use serde_json::Value;
use support::{Process, Run, Scratch, Signal, eventually, needs_root, ringcache};

use crate::observe::{disk, fio, unprivileged_ringcache};

fn serve(mut command: Command, scratch: &Scratch, export: &str) -> Command {
    let file = scratch.path("served");
    command.args([
        "serve",
        "--ram=1M",
        "--metrics=127.0.0.1:0",
        "--run-dir=run",
        "--state-dir=state",
    ]);
    command.arg(format!("--disk={export}={}", file.display())).current_dir(scratch.root());
    command
}

fn scratch() -> Scratch {
    let scratch = Scratch::new();
    scratch.sparse_file("served", 1 << 20);
    scratch
}

fn start(command: &mut Command) -> Process {
    let mut daemon = Process::spawn(command).unwrap();
    daemon.wait_for_log("ready").unwrap();
    daemon
}

fn probe_status(scratch: &Scratch) -> Value {
    ringcache().args(["status", "--json", "--run-dir"]).arg(scratch.path("run")).json()["probe"]
        .take()
}

fn metrics(daemon: &Process) -> String {
    let log = daemon.stderr();
    let address = log.split_once("http://").unwrap().1.split_once('/').unwrap().0;
    let mut stream = TcpStream::connect(address).unwrap();
    stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).unwrap();
    response
}

#[test]
fn a_watched_device_gets_counts_and_a_curve() {
    needs_root!();
    let scratch = scratch();
    let [device, namesake] = ["one", "two"].map(|name| disk(&scratch, name));
    let mut command = serve(ringcache(), &scratch, namesake.name());
    command.arg("--watch").arg(device.path()).arg("--watch").arg(namesake.path());
    let daemon = start(command.arg("--probe=on"));
    fio(device.path(), "--rw=read --bs=64k --size=32m --loops=4");
    assert!(eventually(|| probe_status(&scratch)["events"] == 2048));

    let (page, name) = (metrics(&daemon), device.name());
    for line in [
        "ringcache_probe_events_total 2048".to_owned(),
        "ringcache_probe_dropped_events_total 0".to_owned(),
        format!("ringcache_requests_total{{disk=\"{name}\",op=\"read\"}} 2048"),
        format!("ringcache_miss_ratio{{disk=\"{name}\",cache_bytes=\"16777216\"}} 1"),
        format!("ringcache_miss_ratio{{disk=\"{name}\",cache_bytes=\"67108864\"}} 0.25"),
        format!("ringcache_requests_total{{disk=\"{} (watched)\",op=\"read\"}} 0", namesake.name()),
    ] {
        assert!(page.lines().any(|found| found == line), "{line} is not in\n{page}");
    }
    let text = ringcache().args(["status", "--run-dir"]).arg(scratch.path("run")).succeeds();
    assert!(text.contains("saw 2048 reads") && text.contains("25.0%"), "{text}");
    daemon.stop(Signal::SIGTERM).success().unwrap();
}

#[test]
fn without_root_it_says_so_once_and_serves_unless_the_probe_is_required() {
    needs_root!();
    let scratch = scratch();
    let device = disk(&scratch, "one");
    let mut command = serve(unprivileged_ringcache(&scratch), &scratch, "data");
    let daemon = start(command.arg("--watch").arg(device.path()));
    assert_eq!(probe_status(&scratch)["loaded"], false);
    assert!(metrics(&daemon).contains("\nringcache_probe_events_total 0\n"));
    let stopped = daemon.stop(Signal::SIGTERM);
    assert!(stopped.status.success());
    assert_eq!(stopped.stderr.matches("needs root").count(), 1, "{}", stopped.stderr);
    assert!(command.arg("--probe=on").fails_with(1).contains("needs root"));
}

#[test]
fn a_wrong_device_is_refused_before_anything_is_written() {
    let scratch = scratch();
    let mut command = serve(ringcache(), &scratch, "data");
    let message =
        command.args(["--watch=served", "--cache=cache", "--cache-size=32M"]).fails_with(1);
    assert!(message.contains("not a block device"), "{message}");
    assert!(!scratch.path("cache").exists());
}
