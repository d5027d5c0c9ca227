//! `drain --all`, `drain -- COMMAND`, and a drain at the stop.

use std::fs;

use support::{Daemon, Host, MIB, Process, Run, Signal, eventually, mentions, noise};

const FLAGS: &str =
    "--disk a=a.img --disk b=b.img --cache cache --cache-size 32M --mode write-back";

/// Each disk has dirty data, which is `noise(1, ..)` in its first 256 KiB.
fn start<'a>(host: &'a Host, flags: &str) -> Daemon<'a> {
    ["a.img", "b.img"].iter().for_each(|name| _ = host.sparse_file(name, 8 * MIB));
    let daemon = host.start(&format!("{FLAGS} {flags}"));
    for disk in ["a", "b"] {
        daemon.connect(disk).write(0, &noise(1, MIB / 4)).unwrap();
        assert!(!has(host, disk, 1));
    }
    daemon
}

fn has(host: &Host, disk: &str, seed: u64) -> bool {
    host.read_at(&format!("{disk}.img"), 0, MIB / 4) == noise(seed, MIB / 4)
}

/// Its command runs until the file `done` is there.
fn hold(host: &Host, disks: &str) -> Process {
    let _ = ["began", "done"].map(|name| fs::remove_file(host.path(name)));
    let script =
        "trap 'touch signalled; exit' TERM; touch began; until [ -e done ]; do sleep 0.02; done";
    let mut drain =
        Process::spawn(host.control(&format!("drain {disks}")).args(["--", "sh", "-c", script]))
            .unwrap();
    drain.wait_until(|_| host.path("began").exists()).unwrap();
    drain
}

#[test]
fn a_disk_is_complete_for_as_long_as_the_command_runs() {
    let host = Host::new();
    let daemon = start(&host, "");
    let [first, second] = ["a", "--all"].map(|disks| hold(&host, disks));
    assert!(has(&host, "a", 1) && has(&host, "b", 1));
    mentions(&host.control("status").succeeds(), &["keeps it complete"]);
    // Neither the end of another drain nor a change of mode ends it.
    first.stop(Signal::SIGKILL);
    assert!(eventually(|| host.path("signalled").exists()));
    for command in ["drain a", "set --mode write-through", "set --mode write-back"] {
        host.control(command).succeeds();
    }
    daemon.connect("a").write(0, &noise(2, MIB / 4)).unwrap();
    assert!(has(&host, "a", 2));
    host.write("done", "");
    second.wait().success().unwrap();
    assert!(eventually(|| {
        daemon.connect("a").write(4 * MIB, &[1; 4096]).unwrap();
        daemon.count("a", "dirty_bytes") > 0
    }));
}

#[test]
fn the_daemon_lets_go_when_the_caller_is_killed() {
    let host = Host::new();
    let daemon = start(&host, "");
    hold(&host, "a").stop(Signal::SIGKILL);
    assert!(!has(&host, "b", 1));
    assert!(eventually(|| {
        daemon.connect("a").write(0, &[1; 4096]).unwrap();
        daemon.count("a", "dirty_bytes") > 0 && daemon.status("a")["held_complete"] == false
    }));
}

#[test]
fn the_status_is_the_commands_unless_the_disk_has_not_stayed_complete() {
    let host = Host::new();
    let mut daemon = start(&host, "");
    let run = |script: &str| host.control("drain a").args(["--", "sh", "-c", script]).finished();
    assert_eq!(run("echo seen; exit 7").stdout, "seen\n");
    assert_eq!(["exit 7", "kill -KILL $$"].map(|it| run(it).status.code()), [Some(7), Some(137)]);
    mentions(&host.control("drain a").args(["--", "./none"]).fails_with(1), &["cannot run ./none"]);
    host.control("drain c").args(["--", "touch", "ran"]).fails_with(1);
    assert!(!host.path("ran").exists());
    ["drain", "drain a --all"].iter().for_each(|usage| _ = host.control(usage).fails_with(2));

    for how in ["kill", "stop", "detach"] {
        let drain = hold(&host, "a");
        if how == "detach" {
            ["detach a", "attach a=a.img"].iter().for_each(|it| _ = host.control(it).succeeds());
        } else {
            if how == "kill" {
                daemon.kill()
            } else {
                drop(daemon.stop())
            }
            daemon = host.start(FLAGS);
        }
        host.write("done", "");
        let ended = drain.wait();
        assert_eq!(ended.status.code(), Some(1), "{how}");
        mentions(&ended.stderr, &["may not have stayed complete"]);
    }
}

#[test]
fn all_disks_are_drained_and_one_that_is_missing_with_dirty_data_is_a_failure() {
    let host = Host::new();
    start(&host, "").stop();
    host.rename("b.img", "away.img");
    let _daemon = host.start(FLAGS);
    mentions(
        &host.control("drain --all").args(["--", "touch", "ran"]).fails_with(1),
        &["b was not served"],
    );
    assert!(has(&host, "a", 1) && !host.path("ran").exists());
    host.rename("away.img", "b.img");
    assert!(eventually(|| host.control("drain --all").finished().status.success()));
    assert!(has(&host, "b", 1));

    let drain = hold(&host, "--all");
    host.sparse_file("c.img", MIB);
    host.control("attach c=c.img").succeeds();
    host.write("done", "");
    mentions(&drain.wait().stderr, &["may not have stayed complete", "c was not served"]);
}

#[test]
fn a_stop_drains_if_it_is_set_to_whatever_the_rate() {
    let host = Host::new();
    start(&host, "--drain-at-stop --drain-rate 1").stop();
    assert!(has(&host, "a", 1) && has(&host, "b", 1));
    host.start("--disk a=a.img --disk b=b.img").stop();

    let host = Host::new();
    start(&host, "").stop();
    host.rename("b.img", "away.img");
    let mut daemon = host.start(&format!("{FLAGS} --drain-at-stop"));
    daemon.process.signal(Signal::SIGTERM);
    let ended = daemon.process.wait();
    assert!(has(&host, "a", 1) && !ended.status.success());
    mentions(&ended.stderr, &["b was not served"]);
}

#[test]
fn a_stop_gives_its_drain_up_for_a_silent_disk_or_a_second_signal() {
    for is_signalled_twice in [false, true] {
        let host = Host::new();
        host.sparse_file("a.img", 8 * MIB);
        let mut server = host.nbd_server("", "");
        let flags = "--disk a=nbd+unix:///?socket=store.sock --cache cache --cache-size 8M --mode write-back";
        let mut daemon = host.start(&format!("{flags} --drain-at-stop --io-timeout 1s"));
        daemon.connect("a").write(0, &noise(1, MIB / 4)).unwrap();
        server.signal(Signal::SIGSTOP);
        daemon.process.signal(Signal::SIGTERM);
        daemon.process.wait_for_log("draining 256 KiB").unwrap();
        if is_signalled_twice {
            daemon.process.signal(Signal::SIGTERM);
        }
        let log = daemon.process.wait().stderr;
        mentions(&log, &["dirty data stays in the cache"]);
        assert!(is_signalled_twice || log.contains("gets no further"), "{log}");
        server.signal(Signal::SIGCONT);
        assert!(host.start(flags).connect("a").read(0, MIB / 4).unwrap() == noise(1, MIB / 4));
    }
}
