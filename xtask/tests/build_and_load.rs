//! `cargo xtask build-and-load`, on the binary under test.

use std::fs;
use std::process::Command;

use support::{BINARY_VARIABLE, Process, Run, Scratch, Signal, needs_root, ringcache};

fn build_and_load(scratch: &Scratch) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_xtask"));
    command.args(["build-and-load", "--", "--metrics=127.0.0.1:0"]).env("TMPDIR", scratch.root());
    command.env(BINARY_VARIABLE, ringcache().get_program());
    command
}

fn assert_nothing_is_left(scratch: &Scratch) {
    assert_eq!(fs::read_dir(scratch.root()).unwrap().count(), 0);
    let loop_devices = Command::new("losetup").arg("--all").succeeds();
    assert!(!loop_devices.contains(scratch.root().to_str().unwrap()), "{loop_devices}");
}

#[test]
fn it_shows_the_curve_the_policies_the_saving_and_the_metrics() {
    needs_root!();
    let scratch = Scratch::new();
    let text = build_and_load(&scratch).args(["--ram", "4M"]).succeeds();
    for part in ["Miss ratio", "4 MiB of RAM", "  policy  ", "the probe saw", "Metrics: http://"] {
        assert!(text.contains(part), "{part} is not in\n{text}");
    }
    let saved = text.split_once("Disk reads saved: ").unwrap().1.split(' ').next().unwrap();
    assert!(saved.parse::<u64>().unwrap() > 5000, "{text}");
    assert_nothing_is_left(&scratch);
}

#[test]
fn it_cleans_up_when_interrupted_and_when_the_daemon_fails() {
    needs_root!();
    let scratch = Scratch::new();
    let mut demo = Process::spawn(&mut build_and_load(&scratch)).unwrap();
    demo.wait_for_log("through the export").unwrap();
    assert!(demo.stop(Signal::SIGINT).stderr.contains("interrupted"));
    assert_nothing_is_left(&scratch);
    assert!(build_and_load(&scratch).arg("--mode=fast").fails_with(1).contains("'fast'"));
    assert_nothing_is_left(&scratch);
}
