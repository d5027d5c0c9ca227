//! A cache on two members: failures, stale members, replacements and what each command says.

use std::fs;

use serde_json::Value;
use support::{
    Daemon, FaultyDevice, Host, Ledger, LoopDevice, MIB, Process, Run, eventually, mentions,
    needs_root, noise,
};

const MIRRORED: &str =
    "--disk a=a.img --cache one --cache-mirror two --cache-size 32M --ram 0 --mode write-back";

fn cache(host: &Host) -> Value {
    host.control("status --json").json()["cache"].clone()
}

fn is_whole_and_writing_back(host: &Host, daemon: &Daemon) -> bool {
    let disk = daemon.status("a");
    cache(host)["degraded"] == false && disk["mode"] == "write-back" && disk["state"] == "serving"
}

#[test]
fn fio_sees_nothing_of_noise_on_one_member_its_replacement_and_the_end_of_the_other() {
    let host = Host::new();
    host.sparse_file("a.img", 24 * MIB);
    let daemon = host.start(MIRRORED);
    let fio = format!(
        "fio --name=job --ioengine=nbd --uri=nbd+unix:///a?socket={} --rw=randwrite --bs=4k \
         --iodepth=8 --size=8M --fsync=32 --verify=crc32c --verify_fatal=1 --verify_state_save=0 \
         --verify_backlog=512",
        daemon.socket().display()
    );
    let write = || {
        let (before, load) = (daemon.count("a", "writes"), format!("{fio} --loops=3"));
        let fio = Process::spawn(&mut host.tool(&load)).unwrap();
        assert!(eventually(|| daemon.count("a", "writes") > before + 1000));
        fio
    };
    let load = write();
    host.write_at("one", 0, &noise(1, 32 * MIB));
    host.control("set --cache three").succeeds();
    load.wait().success().unwrap();
    assert!(is_whole_and_writing_back(&host, &daemon) && daemon.count("a", "dirty_bytes") > 0);

    let load = write();
    host.write_at("two", 0, &noise(2, 32 * MIB));
    load.wait().success().unwrap();
    assert!(daemon.metric("cache_repaired_blocks_total", "member=two") > 0.0);
    mentions(&host.control("status").succeeds(), &["two has every write", "have been repaired"]);
    assert_eq!(daemon.metric("request_errors_total", "op=read"), 0.0);
    let expected = daemon.connect("a").read_all(0..8 * MIB).unwrap();
    daemon.kill();

    fs::remove_file(host.path("two")).unwrap();
    assert!(host.read_at("a.img", 0, 8 * MIB) != expected);
    let daemon = host.start(&MIRRORED.replace("one", "three"));
    assert!(daemon.connect("a").read_all(0..8 * MIB).unwrap() == expected);
    daemon.shows_fault("a", "mirror-degraded", "two is missing");
    assert!(eventually(|| daemon.count("a", "dirty_bytes") == 0));
    assert_eq!(daemon.status("a")["mode"], "write-through");
    assert!(host.read_at("a.img", 0, 8 * MIB) == expected);
    host.control("set --cache-mirror two").succeeds();
    assert!(is_whole_and_writing_back(&host, &daemon));
    daemon.stop();
}

#[test]
fn a_member_that_fails_or_hangs_costs_no_request_and_returns_by_itself() {
    needs_root!();
    let host = Host::new();
    let mut ledger = Ledger::create(&host, "a.img", 8 * MIB, 1);
    host.sparse_file("one", 16 * MIB);
    host.sparse_file("two", 20 * MIB);
    let mut first = FaultyDevice::over(&host, "one");
    let second = LoopDevice::attach_with(&host.path("two"), &["--sector-size=4096"]).unwrap();
    let daemon = host.start(&format!(
        "--disk a=a.img --cache {first} --cache-mirror {second} --ram 0 --mode write-back --io-timeout 3s"
    ));
    assert_eq!(cache(&host)["size_bytes"], 16 * MIB);
    for hangs in [false, true] {
        ledger.exercise(|| daemon.connect("a"), 5);
        if hangs {
            first.hang()
        } else {
            first.fail()
        }
        ledger.exercise(|| daemon.connect("a"), 5);
        daemon.shows_fault("a", "mirror-degraded", "the cache goes on without");
        assert_eq!(
            daemon.metric("cache_member_state", &format!("member={first} state=failed")),
            1.0
        );
        mentions(&host.control("status").succeeds(), &["DEGRADED", "ringcache set --cache PATH"]);
        mentions(&host.control("doctor").succeeds(), &["NO  mirror", "ringcache set --cache PATH"]);
        assert!(eventually(|| daemon.count("a", "dirty_bytes") == 0));
        ledger.exercise(|| daemon.connect("a"), 2);
        ledger.verify(&host.read("a.img"));
        if hangs {
            first.resume()
        } else {
            first.repair()
        }
        assert!(eventually(|| is_whole_and_writing_back(&host, &daemon)));
    }
    ledger.exercise(|| daemon.connect("a"), 5);
    daemon.kill();
    let daemon = host.start(&format!("--disk a=a.img --cache {first}"));
    ledger.verify_export(daemon.connect("a"));
}

#[test]
fn a_member_that_has_missed_writes_is_refused_alone_and_caught_up_beside_the_other() {
    let host = Host::new();
    let mut ledger = Ledger::create(&host, "a.img", 8 * MIB, 1);
    let flags = format!("{MIRRORED} --allow-write-back-without-mirror");
    let serve = |ledger: &mut Ledger| {
        let daemon = host.start(&flags);
        ledger.exercise(|| daemon.connect("a"), 3);
        assert!(daemon.status("a")["mode"] == "write-back" && daemon.count("a", "dirty_bytes") > 0);
        daemon.kill();
    };
    serve(&mut ledger);
    mentions(&host.ringcache("check one --cache-mirror two").succeeds(), &["two has every write"]);
    mentions(&host.ringcache("check two").succeeds(), &["one member of a mirror"]);
    host.rename("two", "aside");
    serve(&mut ledger);
    host.rename("aside", "two");
    let checked = host.ringcache("check one --cache-mirror two").finished();
    assert!(checked.status.code() == Some(1) && checked.stdout.contains("two has missed writes"));

    host.rename("one", "aside");
    host.refuses(&flags, 1, &["two may lack writes", "/one"]);
    host.rename("aside", "one");
    let daemon = host.start(&flags);
    assert!(eventually(|| cache(&host)["degraded"] == false));
    daemon.kill();
    fs::remove_file(host.path("one")).unwrap();
    ledger.verify_export(host.start(&flags).connect("a"));
}

#[test]
fn a_stale_member_is_left_alone_until_all_dirty_data_of_the_other_can_be_checked() {
    let host = Host::new();
    ["a.img", "b.img"].iter().for_each(|name| drop(host.sparse_file(name, MIB)));
    let daemon = host.start(&format!("{MIRRORED} --disk b=b.img --drain-rate 1"));
    daemon.connect("b").write(0, &[7; 8192]).unwrap();
    daemon.stop();
    host.rename("two", "aside");
    host.start(MIRRORED).stop();
    host.rename("aside", "two");
    let (stale, _daemon) = (host.read("two"), host.start(MIRRORED));
    assert!(eventually(|| cache(&host)["members"][1]["problem"]
        .to_string()
        .contains("b is not served")));
    assert!(host.read("two") == stale);
    host.control("attach b=b.img").succeeds();
    assert!(eventually(|| cache(&host)["degraded"] == false));
}

#[test]
fn check_counts_the_bad_blocks_of_each_member() {
    let host = Host::new();
    host.sparse_file("a.img", 8 * MIB);
    let daemon = host.start(MIRRORED);
    daemon.connect("a").write(0, &noise(1, 64 << 10)).unwrap();
    daemon.stop();
    host.write_at("two", MIB, &noise(2, 4 * MIB));
    let (checked, before) =
        (host.ringcache("check one --cache-mirror two --json").finished(), host.files());
    let report: Value = serde_json::from_str(&checked.stdout).unwrap();
    let bad_blocks = [0, 1].map(|index| report["members"][index]["repairable_blocks"].clone());
    assert!(checked.status.code() == Some(1) && bad_blocks == [0, 16], "{checked:#?}");
    assert!(report["disks"][0]["bad_dirty_blocks"] == 0 && host.files() == before);
}

#[test]
fn a_mirror_that_can_only_be_a_mistake_is_refused_untouched() {
    let host = Host::new();
    host.sparse_file("a.img", 8 * MIB);
    host.write("photos", noise(1, 32 * MIB));
    let single = "--disk a=a.img --cache one --cache-size 32M";
    host.refuses("--disk a=a.img --cache-mirror two", 2, &["give --cache"]);
    for (path, words) in [
        ("photos", "unknown data"),
        ("one", "given twice"),
        ("a.img", "given twice"),
        ("/dev/no-such-ssd", "does not exist"),
    ] {
        host.refuses(&format!("{single} --cache-mirror {path}"), 1, &[words]);
    }
    let daemon = host.start(single);
    for (path, words) in [
        ("photos", "unknown data"),
        ("one", "both members"),
        ("a.img", "in use"),
        ("no/such", "cannot create"),
    ] {
        mentions(&host.control(&format!("set --cache-mirror {path}")).fails_with(1), &[words]);
        assert_eq!(cache(&host)["members"].as_array().unwrap().len(), 1);
    }
    assert!(host.read("photos") == noise(1, 32 * MIB));
    host.control("set a --cache-mirror two").fails_with(2);
    host.control("set").fails_with(2);

    host.control("set --cache-mirror two").succeeds();
    let warning = "put the mirror on another drive";
    mentions(&daemon.log(), &[warning]);
    mentions(&host.control("status").succeeds(), &[warning]);
    mentions(&host.ringcache("doctor --cache one --cache-mirror two").succeeds(), &[warning]);
    host.control("set --cache-mirror off").succeeds();
    host.ringcache("format two").succeeds();
    daemon.stop();
}
