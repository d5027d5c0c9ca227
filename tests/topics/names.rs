//! Names from outside stay text, wherever they are shown.

use std::fs::File;
use std::os::unix::fs::symlink;
use std::process::Command;

use support::{Host, Process, Run, Signal, eventually, http_get, mentions, needs_root};

use crate::observe::{disk, fio};

/// A formula, markup, a shell's substitution, a label's end and a terminal's command at once.
const NAME: &str = "=<b>$(id)\"}\\\x1b[2J\u{202e}\n,x";
const SHOWN: &str = r#"=<b>$(id)"}\\u{1b}[2J\u{202e}\n,x"#;

#[track_caller]
fn assert_harmless(text: &str) {
    assert!(!text.contains(['\x1b', '\u{202e}']) && !text.contains("\n,x"), "{text:?}");
}

#[test]
fn the_name_of_a_trace() {
    let host = Host::new();
    let trace = host.write(
        NAME,
        format!("time_us,op,offset,length\n{}", "0,R,0,4096\n0,R,9437184,4096\n".repeat(9)),
    );
    for command in ["analyze", "replay --disk-log log.csv"] {
        let text = host.ringcache(command).args([&trace, &trace]).succeeds();
        assert_harmless(&text);
        mentions(&text, &[SHOWN]);
    }
    mentions(&host.ringcache("analyze").arg(&trace).succeeds(), &["--disk b_id_2J_x=/dev/DISK1 "]);
    mentions(
        &String::from_utf8(host.read("log.csv")).unwrap(),
        &[",\"'=<b>$(id)\"\"}\\?[2J??,x\"\n"],
    );
    assert_eq!(host.ringcache("analyze --json").arg(&trace).json()["disks"][0]["name"], NAME);

    host.write(NAME, "no trace");
    for command in ["analyze", "analyze none --html", "replay log.csv --disk-log", "observe"] {
        let message = host.ringcache(command).arg(&trace).fails_with(1);
        assert_harmless(&message);
        mentions(&message, &["$(id)"]);
    }
}

#[test]
fn the_names_of_a_device_and_of_a_process() {
    needs_root!();
    let host = Host::new();
    let (disk, link, reader) = (disk(&host, "disk"), host.path(NAME), host.path("=<i>\x1b[2J\"dd"));
    symlink(disk.path(), &link).unwrap();
    symlink("/bin/dd", &reader).unwrap();
    let mut observe = host.ringcache("observe --record t.csv --html page.html");
    let mut observer = Process::spawn(observe.arg(&link)).unwrap();
    observer.wait_for_log("observing").unwrap();
    let daemon = support::Daemon::start(&host, host.serve("--probe on").arg("--watch").arg(&link));
    let input = format!("if={disk}");
    Command::new(&reader).args([&input, "of=/dev/null", "iflag=direct", "count=1"]).succeeds();
    fio(disk.path(), "--rw=randread --bs=64k --size=4m --loops=4");

    let run = observer.stop(Signal::SIGINT);
    let status = || host.control("status").succeeds();
    assert!(eventually(|| status().contains("saw 257 reads")));
    for text in [&run.stdout, &run.stderr, &status(), &daemon.log()] {
        assert_harmless(text);
        mentions(text, &[SHOWN]);
    }
    let live = http_get(&daemon.address("http"), "/").unwrap();
    for page in [live, String::from_utf8(host.read("page.html")).unwrap()] {
        assert_harmless(&page);
        assert!(
            page.contains("=&#60;b&#62;$(id)") && !page.contains("<b>") && !page.contains("<i>")
        );
    }
    let trace = String::from_utf8(host.read("t.csv")).unwrap();
    assert_harmless(&trace);
    assert!(!trace.contains(",=") && !trace.contains(",\"="), "{trace}");
    assert_eq!(host.ringcache("analyze t.csv --json --no-advice").json()["disks"][0]["reads"], 257);

    assert_harmless(&daemon.metrics());
    let metrics = File::open(host.write("metrics", daemon.metrics())).unwrap();
    let promtool = Process::spawn_reading(&mut host.tool("promtool check metrics"), metrics);
    promtool.unwrap().wait().success().unwrap();

    let command = run.stdout.lines().last().unwrap();
    let script = format!("ringcache() {{ printf %s \"$3\"; }}; {command}");
    let argument = Command::new("bash").args(["-c", &script]).succeeds();
    assert_eq!(argument, format!("b_id_2J_x={}", link.display()));
}
