//! Traces as other tools write and pack them.

use std::fs::File;

use serde_json::{Value, json};
use support::{Host, Process, Run, mentions, ringcache};

const TRACE: &str = "time_us,op,offset,length,disk\n0,R,0,4096,a\n9,W,0,512,b\n5,R,0,4096,a\n";

fn counts(disk: &Value) -> Value {
    json!([disk["reads"], disk["read_bytes"], disk["writes"], disk["write_bytes"]])
}

#[test]
fn what_the_real_packers_write_is_read_from_a_file_or_a_pipe() {
    let host = Host::new();
    host.write("plain", TRACE);
    let plain = host.ringcache("analyze --json plain").json();
    assert_eq!(counts(&plain["disks"][0]), json!([2, 8192, 0, 0]));
    for (packer, file) in [("gzip", "plain.gz"), ("xz", "plain.xz")] {
        host.tool(&format!("{packer} --keep plain")).succeeds();
        host.rename(file, "nameless");
        assert_eq!(host.ringcache("analyze --json nameless").json(), plain);
        let input = File::open(host.path("nameless")).unwrap();
        let piped = Process::spawn_reading(&mut host.ringcache("replay --json -"), input);
        let disks = &piped.unwrap().wait().json().unwrap()["disks"];
        assert_eq!([&disks[0]["reads"], &disks[1]["disk_write_ops"]], [2, 1]);
    }
}

#[test]
fn a_log_by_fio_gives_what_fio_did_in_the_time_that_it_took() {
    let host = Host::new();
    let job = "fio --name=job --filename=data --size=8m --rw=randrw --bsrange=4k-64k --fsync=20 \
               --number_ios=100 --thinktime=2ms --write_iolog=log --output-format=json";
    let job = &host.tool(job).json()["jobs"][0];
    let disk = &host.ringcache("analyze --json log").json()["disks"][0];
    let [reads, writes] = ["read", "write"].map(|op| &job[op]);
    let issued =
        [&reads["total_ios"], &reads["io_bytes"], &writes["total_ios"], &writes["io_bytes"]];
    assert_eq!((counts(disk), &disk["name"]), (json!(issued), &json!("data")));
    let share =
        disk["duration_seconds"].as_f64().unwrap() * 1000.0 / job["job_runtime"].as_f64().unwrap();
    assert!((0.01..10.0).contains(&share), "the log's times are not microseconds: {share}");
}

#[test]
fn a_format_in_doubt_is_refused_until_it_is_named() {
    let host = Host::new();
    host.write("t", "1,16,8,0,3\n2,16,8,1,3\n");
    mentions(&host.ringcache("analyze t").fails_with(1), &["t, line 1", "--format"]);
    let report = host.ringcache("analyze t --json --format Tencent").json();
    assert_eq!(counts(&report["disks"][0]), json!([1, 4096, 1, 4096]));
    assert_eq!(host.ringcache("replay t --json --format tencent").json()["read_bytes"], 4096);
    mentions(&host.ringcache("analyze t --format excel").fails_with(2), &["blkparse"]);
}

#[test]
fn progress_shows_on_a_terminal_alone() {
    let host = Host::new();
    host.write("t", TRACE);
    for command in ["analyze", "replay"] {
        assert_eq!(host.ringcache(command).arg("t").finished().stderr, "");
        let mut script = host.tool("script --quiet --return /dev/null --command");
        script.arg(format!("\"$BINARY\" {command} t > /dev/null")).env("TERM", "xterm");
        mentions(&script.env("BINARY", ringcache().get_program()).succeeds(), &["reading", "left"]);
    }
}
