//! `ringcache analyze`.

use std::fs::File;

use serde_json::json;
use support::{Process, Run, Scratch, ringcache};

/// A write of 1 MiB, and then three passes that read it.
fn looping_trace() -> String {
    let reads = (0..48).map(|n| format!("{},R,{},65536\n", (n + 1) * 1000, n % 16 * 65536));
    format!("time_us,op,offset,length\n0,W,0,1048576\n{}", reads.collect::<String>())
}

#[test]
fn a_loop_gives_its_counts_curve_and_categories() {
    let scratch = Scratch::new();
    let trace = scratch.write("loop.csv", looping_trace());
    let report = ringcache().args(["analyze", "--json", "--sizes=512k,2M"]).arg(&trace).json();
    let disk = &report["disks"][0];
    assert_eq!(disk["name"], "loop");
    assert_eq!([&disk["reads"], &disk["read_bytes"]], [48, 3 << 20]);
    assert_eq!([&disk["writes"], &disk["write_bytes"]], [1, 1 << 20]);
    assert_eq!(
        disk["curve"],
        json!([
            {"cache_bytes": 512 << 10, "miss_ratio": 1.0},
            {"cache_bytes": 2 << 20, "miss_ratio": 0.25},
        ])
    );
    assert_eq!(disk["categories"][0]["name"], "sequential/large");
    assert_eq!(disk["categories"][0]["reads"], 45);
    assert_eq!(report["dropped_events"], 0);

    let mut piped = ringcache();
    let piped =
        Process::spawn_reading(piped.args(["analyze", "--exact", "-"]), File::open(trace).unwrap());
    let text = piped.unwrap().wait().success().unwrap();
    assert!(text.starts_with("stdin: 48 reads (3 MiB) and 1 writes (1 MiB)"), "{text}");
    assert!(text.contains("1 MiB       25.0%"), "{text}");
}

#[test]
fn names_from_a_trace_stay_text() {
    let scratch = Scratch::new();
    let rows = "0,R,0,512,\x1b[2Ja,\x07db\n0,W,0,512,b,\n";
    let trace = scratch.write("t.csv", format!("time_us,op,offset,length,disk,category\n{rows}"));
    let text = ringcache().arg("analyze").arg(trace).succeeds();
    assert!(text.contains("\\u{1b}[2Ja: 1 reads") && text.contains("b: 0 reads"), "{text}");
    assert!(text.contains("\\u{7}db/random/small"), "{text}");
}

#[test]
fn a_fault_gets_one_message_and_no_report() {
    let scratch = Scratch::new();
    let good = scratch.write("good.csv", looping_trace());
    let bad = scratch.write("bad.csv", looping_trace() + "1,R,oops,512\n");
    for (trace, cause) in
        [(bad, "line 51: offset is 'oops'"), (scratch.path("none"), "check the path")]
    {
        let run = ringcache().arg("analyze").args([&good, &trace]).finished();
        assert_eq!((run.status.code(), &*run.stdout, run.stderr.lines().count()), (Some(1), "", 1));
        assert!(run.stderr.contains(cause), "{}", run.stderr);
    }
    for wrong in [["--sizes", "big"], ["--sample", "64"], ["-", "-"]] {
        ringcache().arg("analyze").args(wrong).arg(&good).fails_with(2);
    }
}

#[test]
fn a_closed_pipe_is_quiet_and_a_full_disk_is_not() {
    let scratch = Scratch::new();
    let mut analyze = ringcache();
    analyze.arg("analyze").arg(scratch.write("loop.csv", looping_trace()));
    let (_, closed) = std::io::pipe().map(|(reader, writer)| (drop(reader), writer)).unwrap();
    let output = analyze.stdout(closed).output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
    let output = analyze.stdout(File::create("/dev/full").unwrap()).output().unwrap();
    assert_eq!(output.status.code(), Some(1));
}
