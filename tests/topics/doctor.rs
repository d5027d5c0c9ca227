//! `ringcache doctor`.

use std::process::Command;

use serde_json::Value;
use support::{Host, MIB, Nbd, Process, Run, Signal, mentions, needs_root};

fn check(report: &Value, name: &str) -> Value {
    let mut checks = report["checks"].as_array().unwrap().iter();
    checks.find(|check| check["name"] == name).expect("the check is there").clone()
}

#[test]
fn it_covers_the_host_and_prints_each_verdict_and_remedy() {
    let host = Host::new();
    let (report, text) =
        (host.ringcache("doctor --json").json(), host.ringcache("doctor").succeeds());
    for name in ["kernel", "io_uring", "btf", "probe", "ublk", "nbd", "privileges", "locked-memory"]
    {
        let check = check(&report, name);
        let verdict = format!("{}  {name} ", if check["ok"] == true { "ok" } else { "NO" });
        mentions(&text, &[&verdict, check["remedy"].as_str().unwrap_or_default()]);
    }
}

/// Finds out each thing without `doctor`. `under` is a program that runs the others.
fn agrees_with_the_host(under: &str) {
    let host = Host::new();
    let run = |command: Command| host.wrap(under, &command);
    let output = |line: &str| run(host.tool(line)).succeeds().trim().to_owned();
    let works = |line: &str| run(host.tool(line)).finished().status.success();
    host.sparse_file("a.img", MIB);
    let start = |flags: &str| {
        let serve = host.serve(&format!("--disk a=a.img --ram 1M {flags}"));
        let mut daemon = Process::spawn(&mut run(serve)).unwrap();
        let is_ready = daemon.wait_for_log("INFO ready").is_ok();
        let read = || Nbd::connect(&host.path("run/nbd.sock"), "a")?.read(0, 512);
        let serves = is_ready && read().is_ok();
        daemon.stop(Signal::SIGTERM);
        serves
    };
    let report = run(host.ringcache("doctor --json")).json();
    let expect = |name: &str, ok: bool| {
        assert_eq!(check(&report, name)["ok"], ok, "{name} under {under}: {report:#}");
    };

    let release = output("uname -r");
    let version: Vec<u32> = release.split(['.', '-']).map_while(|it| it.parse().ok()).collect();
    expect("kernel", version >= vec![6, 5]);
    mentions(&check(&report, "kernel").to_string(), &[&release]);

    let serves = start("");
    expect("io_uring", serves);
    assert_eq!(report["can_serve"], serves);
    expect("btf", works("test -r /sys/kernel/btf/vmlinux"));
    expect("probe", start("--probe on"));

    // Starting with `--ublk` could load a module into this kernel, which is left to the guest.
    let can_open_control = works("test -r /dev/ublk-control -a -w /dev/ublk-control");
    let is_loadable = !works("test -e /sys/module/ublk_drv") && works("/sbin/modinfo ublk_drv");
    expect("ublk", (can_open_control || is_loadable) && version >= vec![6, 5]);
    if check(&report, "ublk")["ok"] == false && !is_loadable {
        mentions(&run(host.serve("--disk a=a.img --ublk")).fails_with(1), &["ublk"]);
    }
    let has_client = works("which nbd-client") || works("test -x /usr/sbin/nbd-client");
    expect("nbd", output("cat /proc/devices").lines().any(|it| it.ends_with(" nbd")) && has_client);

    // Given twice, the flag lists the effective capabilities by name.
    let dump = output("setpriv --dump --dump");
    let effective = dump.lines().find_map(|it| it.strip_prefix("Effective capabilities: "));
    let has = |name: &str| effective.unwrap().split(',').any(|it| it == name);
    expect("privileges", has("sys_admin") && has("sys_resource"));
    let limit = output("prlimit --memlock --noheadings --output=SOFT");
    expect("locked-memory", has("ipc_lock") || limit == "unlimited");
}

#[test]
fn its_verdicts_agree_with_the_host() {
    agrees_with_the_host("env");
}

#[test]
fn its_verdicts_agree_with_the_host_without_capabilities() {
    needs_root!();
    agrees_with_the_host("setpriv --bounding-set=-all");
}

#[test]
fn it_sees_what_is_taken_away() {
    needs_root!();
    let host = Host::new();
    let doctor = host.ringcache("doctor --json");
    let whole = host.ringcache("doctor --json").json();
    assert_eq!([&check(&whole, "probe")["ok"], &check(&whole, "btf")["ok"]], [true, true]);

    let powerless =
        host.wrap("prlimit --memlock=1048576 setpriv --bounding-set=-all", &doctor).json();
    mentions(&check(&powerless, "probe").to_string(), &["not permitted", "CAP_BPF"]);
    mentions(&check(&powerless, "privileges").to_string(), &["no CAP_SYS_ADMIN", "as root"]);
    mentions(&check(&powerless, "locked-memory").to_string(), &["at most 1 MiB", "ulimit -l"]);

    host.write("no-btf.sh", "mount -t tmpfs none /sys/kernel/btf && exec \"$@\"");
    let blind = host.wrap("unshare --mount sh no-btf.sh", &doctor).json();
    mentions(&check(&blind, "btf").to_string(), &["CONFIG_DEBUG_INFO_BTF"]);
    assert_eq!([&check(&blind, "probe")["ok"], &blind["can_serve"]], [false, true]);
}

#[test]
fn it_finds_the_traps_in_a_configuration_and_in_fstab() {
    let host = Host::new();
    let disk = host.sparse_file("a.img", 8 * MIB);
    host.tool("mkfs.ext4 -q -L photos a.img").succeeds();
    let traps = |settings: &str, fstab: &str| {
        host.write("file", format!("ublk = true\ndisk = 'a={}'\n{settings}", disk.display()));
        host.write("fstab", fstab);
        let doctor = "doctor --json --config file --fstab fstab --crypttab none --unit-dir none";
        let report = host.ringcache(doctor).json();
        let checks = report["checks"].as_array().unwrap().iter();
        checks
            .filter(|it| it["name"] == "configuration" || it["name"] == "fstab")
            .filter(|it| it["ok"] == false)
            .map(Value::to_string)
            .collect::<String>()
    };
    let right = "/dev/ringcache/a /photos ext4 nofail\nLABEL=other /other ext4 defaults";
    assert_eq!(traps("", right), "");
    for (settings, fstab, words) in [
        ("mode = 'fast'", right, "line 3"),
        ("cache = '/photos/cache'", right, "is on a cached disk"),
        ("", "LABEL=photos /photos ext4 defaults", "name /dev/ringcache/a or its partition"),
        ("", &format!("{} /photos ext4 loop", disk.display()), "the disk beneath a"),
        ("", "/dev/ringcache/ab /photos ext4 defaults", "does not make"),
        (
            "",
            "/dev/ringcache/a /photos ext4 x-systemd.requires=ringcache.service",
            "hangs after a crash",
        ),
    ] {
        mentions(&traps(settings, fstab), &[words]);
    }
}
