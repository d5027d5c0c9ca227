//! Traces as other tools write and pack them.

use std::fs::File;

use serde_json::{Value, json};
use support::{Host, Process, Run, mentions, ringcache, workspace_root};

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
        let log = host.ringcache(command).arg("t").finished().stderr;
        assert!(log.lines().count() == 1 && log.contains("t: read as ringcache"), "{log}");
        let mut script = host.tool("script --quiet --return /dev/null --command");
        script.arg(format!("\"$BINARY\" {command} t > /dev/null")).env("TERM", "xterm");
        mentions(&script.env("BINARY", ringcache().get_program()).succeeds(), &["reading", "left"]);
    }
}

#[test]
fn every_form_gives_its_counts_or_a_refusal_with_the_cause() {
    let folder = workspace_root().join("tests/fixtures/trace-forms");
    let causes = [("fio_bw.log", "bandwidth"), ("lengths_in_sectors.csv", "look like sectors")];
    let table = std::fs::read_to_string(folder.join("expected.tsv")).unwrap();
    assert_eq!(table.lines().count(), folder.read_dir().unwrap().count());
    for row in table.lines().skip(1) {
        let cells: Vec<&str> = row.split('\t').collect();
        let mut analyze = ringcache();
        analyze.args(["analyze", "--json", "--no-advice"]).arg(folder.join(cells[0]));
        if let Some((_, cause)) = causes.iter().find(|(file, _)| *file == cells[0]) {
            assert_eq!(cells[5], "yes");
            mentions(&analyze.fails_with(1), &[cause]);
            continue;
        }
        let expected = [1, 3, 2, 4].map(|column| cells[column].parse::<u64>().unwrap());
        let report = analyze.json();
        let found: Vec<Value> = report["disks"].as_array().unwrap().iter().map(counts).collect();
        assert_eq!(found, [json!(expected)], "{}", cells[0]);
    }
}

#[test]
fn what_tar_writes_is_read_from_a_file_or_a_pipe() {
    let (host, long_name) = (Host::new(), "a".repeat(150));
    host.write(&long_name, TRACE);
    host.write("README", "Taken on a Monday\n");
    for format in ["gnu", "pax"] {
        host.tool(&format!("tar --format {format} -czf all README {long_name}")).succeeds();
        let input = File::open(host.path("all")).unwrap();
        let piped = Process::spawn_reading(&mut host.ringcache("analyze --json -"), input);
        for run in [piped.unwrap().wait(), host.ringcache("analyze --json all").finished()] {
            mentions(&run.stderr, &["README", "passed over", &long_name]);
            assert_eq!(counts(&run.json().unwrap()["disks"][0]), json!([2, 8192, 0, 0]));
        }
    }
}

#[test]
fn the_files_of_a_disks_cpus_count_once_however_many_are_named() {
    let host = Host::new();
    let whole = workspace_root().join("tests/fixtures/trace-forms/sdb.blktrace.0");
    for (cpu, records) in std::fs::read(whole).unwrap().chunks(4 * 48).rev().enumerate() {
        host.write(&format!("sdb.blktrace.{cpu}"), records);
    }
    for names in ["sdb.blktrace.0 sdb.blktrace.1", "sdb.blktrace.1", "sdb"] {
        let report = host.ringcache(&format!("analyze --json {names}")).json();
        let found: Vec<Value> = report["disks"].as_array().unwrap().iter().map(counts).collect();
        assert_eq!(found, [json!([5, 286720, 3, 77824])]);
        assert_eq!(host.ringcache(&format!("replay --json {names}")).json()["read_bytes"], 286720);
    }
}

#[test]
fn any_table_is_read_once_its_columns_are_named() {
    let host = Host::new();
    host.write("t", "id,ms,rw,lba,len\n1,0.5,0,16,8\n2,9,1,16,16\n");
    mentions(&host.ringcache("analyze t").fails_with(1), &["--columns"]);
    let flag = "--columns -,time:ms,op:0/1,offset:sectors,length:sectors";
    let report = host.ringcache(&format!("analyze t --json {flag}")).json();
    assert_eq!(counts(&report["disks"][0]), json!([1, 4096, 1, 8192]));
    assert_eq!(host.ringcache(&format!("replay t --json {flag}")).json()["read_bytes"], 4096);
    mentions(&host.ringcache("analyze t --columns time").fails_with(2), &["time has no unit"]);
    host.ringcache(&format!("analyze t --format msr {flag}")).fails_with(2);
}
