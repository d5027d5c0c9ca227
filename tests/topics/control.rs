//! `status`, `attach`, `detach`, `set` and `drain`.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use support::nbd::Failure;
use support::{
    Host, KIB, Ledger, MIB, Nbd, Process, Run, eventually, mentions, needs_root, noise, ringcache,
};

const FLAGS: &str = "--disk a=a.img --cache cache.img --cache-size 8M";

fn host_with_disk() -> Host {
    let host = Host::new();
    host.write("a.img", noise(1, 16 * MIB));
    host
}

#[test]
fn a_command_says_when_the_daemon_or_the_disk_is_not_there() {
    let host = host_with_disk();
    mentions(&host.control("status").fails_with(1), &["run/control.sock", "--run-dir"]);
    let _daemon = host.start("--disk a=a.img");
    mentions(&host.control("status").succeeds(), &["no flash", "serving", "16 MiB"]);
    for command in ["drain b", "detach b", "set b --admission never"] {
        mentions(&host.control(command).fails_with(1), &["no disk named \"b\""]);
    }
    mentions(&host.control("set --mode write-back").fails_with(1), &["--cache"]);
    mentions(&host.control("set --ram 1P").fails_with(1), &["1 PiB"]);
    host.sparse_file("b.img", MIB);
    mentions(&host.control("attach a=b.img").fails_with(1), &["a is served already"]);
    mentions(&host.control("attach b=a.img").fails_with(1), &["served already, as a"]);
    mentions(&host.control("attach b=typo.img").fails_with(1), &["typo.img", "No such file"]);
    host.control("set").fails_with(2);
}

#[test]
fn a_disk_comes_and_goes_while_another_is_busy() {
    let host = Host::new();
    let mut busy = Ledger::create(&host, "a.img", 12 * MIB, 1);
    let mut visitor = Ledger::create(&host, "b.img", 2 * MIB, 2);
    let daemon = host.start(&format!("{FLAGS} --admission on-write"));
    let whole_bytes = daemon.count("a", "quota_bytes");
    std::thread::scope(|scope| {
        let visits = scope.spawn(|| {
            for _ in 0..3 {
                host.control("attach b=b.img --mode write-back").succeeds();
                assert!(eventually(|| {
                    visitor.exercise(|| daemon.connect("b"), 5);
                    daemon.count("b", "dirty_bytes") > 0
                }));
                host.control("detach b --disconnect").succeeds();
                visitor.verify(&host.read("b.img"));
                assert!(daemon.status("b").is_null() && !daemon.metrics().contains("disk=\"b\""));
            }
        });
        while !visits.is_finished() {
            busy.exercise(|| daemon.connect("a"), 5);
        }
    });
    busy.verify_export(daemon.connect("a"));
    assert!(eventually(|| daemon.count("a", "quota_bytes") == whole_bytes));
}

#[test]
fn detach_cuts_off_clients_only_when_told_to() {
    let host = host_with_disk();
    let daemon = host.start(&format!("{FLAGS} --mode write-back"));
    let mut client = daemon.connect("a");
    mentions(&host.control("detach a").fails_with(1), &["1 open connection", "--disconnect"]);
    client.write(0, &[1; 512]).unwrap();
    host.control("detach a --disconnect").succeeds();
    assert_eq!(client.flush(), Err(Failure::HungUp));
    assert!(Nbd::connect(&daemon.socket(), "a").is_err());
    host.tool("qemu-io -f raw a.img -c").arg("read -P 1 0 512").succeeds();
    daemon.stop();
    assert_eq!(host.ringcache("check cache.img --json").json()["disks"], serde_json::json!([]));
}

#[test]
fn set_changes_admission_ram_and_mode_at_once() {
    let host = host_with_disk();
    let daemon = host.start(&format!("{FLAGS} --ram 0 --admission never"));
    assert_eq!([(); 3].map(|()| daemon.flash_hit_ratio("a", MIB)), [0.0; 3]);
    host.control("set a --admission on-miss").succeeds();
    daemon.warm("a", MIB);
    assert_eq!(daemon.flash_hit_ratio("a", MIB), 1.0);

    host.control("set --ram 4M").succeeds();
    let mut client = daemon.connect("a");
    (0..3).for_each(|_| drop(client.read(0, 4 * KIB).unwrap()));
    assert!(daemon.count("a", "ram_read_bytes") > 0);
    host.control("set --ram 0").succeeds();
    assert_eq!(daemon.count("a", "ram_bytes"), 0);

    host.control("set a --mode write-back --drain-rate 1").succeeds();
    client.write(0, &[1; 4096]).unwrap();
    assert_eq!(daemon.count("a", "dirty_bytes"), 4 * KIB);
    host.control("set a --mode write-through --drain-rate off").succeeds();
    assert_eq!(host.read_at("a.img", 0, 4 * KIB), [1; 4096]);
}

#[test]
fn a_disk_that_is_never_idle_stays_under_its_dirty_limit() {
    let host = Host::new();
    let mut ledger = Ledger::create(&host, "a.img", 16 * MIB, 3);
    let daemon = host.start(&format!("{FLAGS} --mode write-back --dirty-limit 20%"));
    let limit_bytes = daemon.count("a", "quota_bytes") / 5;
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| ledger.exercise(|| daemon.connect("a"), 150));
        while !writer.is_finished() {
            assert!(daemon.count("a", "dirty_bytes") <= limit_bytes);
        }
    });
    assert!(daemon.metric("cleaned_bytes_total", "disk=a") > 2.0 * limit_bytes as f64);
}

#[test]
fn drain_keeps_to_the_rate_cap_and_shows_a_bar_on_a_terminal() {
    let host = host_with_disk();
    let daemon = host.start(&format!("{FLAGS} --mode write-back --drain-rate 1"));
    daemon.connect("a").write(0, &noise(2, MIB)).unwrap();
    let line = format!("'{}' drain a --run-dir run", ringcache().get_program().display());
    let mut script = host.tool("script --return --flush --quiet terminal.txt --command");
    let mut drain = Process::spawn(script.arg(line).env("TERM", "xterm")).unwrap();
    let screen = || fs::read_to_string(host.path("terminal.txt")).unwrap_or_default();
    drain.wait_until(|_| screen().contains("of 1.00 MiB")).unwrap();
    assert_eq!(daemon.metric("disk_bytes_total", "disk=a op=write"), 0.0);
    host.control("set --drain-rate off").succeeds();
    drain.wait().success().unwrap();
    assert!(host.read_at("a.img", 0, MIB) == noise(2, MIB));
    assert_eq!(daemon.metric("disk_operations_total", "disk=a op=write"), 1.0);
}

#[test]
fn a_stop_ends_a_detach_and_discards_nothing() {
    let (host, flags) = (host_with_disk(), format!("{FLAGS} --mode write-back --drain-rate 1"));
    let daemon = host.start(&flags);
    daemon.connect("a").write(0, &noise(2, MIB)).unwrap();
    let detach = Process::spawn(&mut host.control("detach a --discard-dirty")).unwrap();
    assert!(eventually(|| daemon.status("a")["state"] == "detaching"));
    assert!(!daemon.stop().contains("discarding"));
    let detach = detach.wait();
    assert!(!detach.status.success() && !detach.stderr.contains("repair"), "{detach:?}");
    assert!(host.start(&flags).connect("a").read(0, MIB) == Ok(noise(2, MIB)));
}

#[test]
fn long_sequential_writes_go_straight_to_the_disk() {
    let host = host_with_disk();
    let daemon = host.start(&format!("{FLAGS} --mode write-back --drain-rate 1"));
    let mut client = daemon.connect("a");
    (0..128).for_each(|part| client.write(part * 128 * KIB, &[1; 128 << 10]).unwrap());
    assert_eq!(daemon.count("a", "dirty_bytes"), MIB);
}

#[test]
fn the_sockets_and_the_cache_are_for_their_owner_alone() {
    needs_root!();
    let host = host_with_disk();
    let daemon = host.start(FLAGS);
    for file in ["run", "run/control.sock", "run/nbd.sock", "cache.img"] {
        assert_eq!(host.path(file).metadata().unwrap().permissions().mode() & 0o077, 0, "{file}");
    }
    let allow = |file| fs::set_permissions(host.path(file), Permissions::from_mode(0o777)).unwrap();
    // The build's folder may be closed to other users.
    host.tool("cp").arg(ringcache().get_program()).arg("ringcache").succeeds();
    [".", "ringcache"].into_iter().for_each(allow);
    let as_nobody = || {
        let mut command = Command::new(host.path("ringcache"));
        command.args(["detach", "a", "--run-dir", "run"]).current_dir(host.root());
        command.uid(65534).gid(65534).fails_with(1)
    };
    mentions(&as_nobody(), &["Permission denied", "the daemon's user"]);
    ["run", "run/control.sock"].into_iter().for_each(allow);
    mentions(&as_nobody(), &["the daemon's user"]);
    assert_eq!(daemon.status("a")["state"], "serving");
}
