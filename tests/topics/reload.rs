//! `reload`, SIGHUP and `set`, and how `status` compares the daemon with its file.

use serde_json::{Value, json};
use support::{Daemon, Host, MIB, Nbd, Run, Signal, eventually, mentions, noise};

const CACHE: &str = "cache = 'cache'\ncache-size = '32M'\n";

fn start<'a>(host: &'a Host, settings: &str) -> Daemon<'a> {
    ["a.img", "b.img", "c.img"].iter().for_each(|name| _ = host.sparse_file(name, 8 * MIB));
    host.write("file", format!("{CACHE}{settings}"));
    host.start("--config file")
}

fn reload(host: &Host, settings: &str) -> std::process::Command {
    host.write("file", format!("{CACHE}{settings}"));
    host.control("reload")
}

fn differences(host: &Host) -> Vec<String> {
    let status = host.control("status --json").json();
    let each = status["configuration"]["differences"].as_array().unwrap().iter();
    each.map(|it| {
        format!("{} {}", it["disk"].as_str().unwrap_or("all"), it["key"].as_str().unwrap())
    })
    .collect()
}

#[test]
fn a_reload_applies_disks_modes_quotas_pins_and_limits() {
    let host = Host::new();
    let daemon = start(
        &host,
        "mode = 'write-back'\nadmission = 'on-miss'\nram = 0\ndisk = ['a=a.img', 'b=b.img']",
    );
    let (mut client, data) = (daemon.connect("a"), noise(1, MIB / 4));
    ["a", "b"].iter().for_each(|disk| daemon.connect(disk).write(0, &data).unwrap());
    let settings = "admission = 'on-miss'\nram = '2M'\npin = 'small=never'\nmax-connections = 1\ndrain-rate = '100M'
        disk = ['c=c.img', {name = 'a', path = 'a.img', max-quota = '4M', let-sleep = true}]";
    host.write("file", format!("{CACHE}{settings}"));
    mentions(
        &host.control("status").succeeds(),
        &["differs from", "mode is write-back, and in the file write-through"],
    );
    let report = host.control("reload").succeeds();
    mentions(
        &report,
        &[
            "b is detached",
            "c is attached",
            "a: max-quota is now 4 MiB",
            "mode is now write-through",
        ],
    );
    assert_eq!(differences(&host), [""; 0]);
    assert!(["a.img", "b.img"].iter().all(|disk| host.read_at(disk, 0, MIB / 4) == data));
    let (a, keys) = (daemon.status("a"), ["mode", "drain_rate_bytes", "lets_sleep"]);
    assert_eq!(
        keys.map(|key| a[key].clone()),
        [json!("write-through"), json!(100 * MIB), json!(true)]
    );
    assert_eq!(
        (daemon.status("b"), &daemon.status("c")["state"]),
        (Value::Null, &json!("serving"))
    );
    assert!(eventually(|| daemon.count("a", "quota_bytes") <= 4 * MIB));
    assert_eq!(host.control("status --json").json()["ram_bytes"], 2 * MIB);
    assert!(Nbd::connect(&daemon.socket(), "c").is_err());

    let cached_bytes = daemon.count("a", "cached_bytes");
    client.read(4 * MIB, 4096).unwrap();
    client.read(6 * MIB, 65536).unwrap();
    assert!(eventually(|| daemon.count("a", "cached_bytes") > cached_bytes));
    assert_eq!(daemon.count("a", "cached_bytes"), cached_bytes + 65536);
    mentions(&host.control("reload").succeeds(), &["No setting has changed"]);
}

#[test]
fn a_bad_file_changes_nothing() {
    let host = Host::new();
    let mut daemon = start(&host, "disk = ['a=a.img', 'b=b.img']");
    let state = || ["a", "b", "c"].map(|disk| daemon.status(disk)["mode"].clone());
    for (settings, cause) in [
        ("disk = 'a=a.img'\nram = ", "line 5"),
        ("disk = 'a=a.img'\ndirty-limt = 5", "did you mean dirty-limit"),
        ("disk = ['a=a.img', 'c=none.img']", "none.img"),
        ("disk = ['a=a.img', 'c=a.img']", "given twice"),
        ("disk = ['a=a.img', 'c=c.img', 'd=./c.img']", "given twice"),
        ("disk = ['a=a.img', 'c=cache']", "given twice"),
        ("disk = 'a=a.img'\nram = '1P'", "--ram"),
        ("disk = 'a=a.img'\nmemory-limit = '1M'", "--memory-limit"),
    ] {
        let error = reload(&host, &format!("mode = 'write-back'\n{settings}")).fails_with(1);
        mentions(&error, &["nothing is reloaded", cause]);
        assert_eq!(state(), [json!("write-through"), json!("write-through"), Value::Null]);
    }
    host.write("file", "cache = 'no/such/folder/cache'\nmode = 'write-back'\ndisk = 'a=a.img'");
    mentions(&host.control("reload").fails_with(1), &["nothing else is reloaded"]);
    assert_eq!(state(), [json!("write-through"), json!("write-through"), Value::Null]);
    host.write("file", "");
    mentions(
        &host.control("status").succeeds(),
        &["The next start would fail", "nothing to serve"],
    );
    daemon.process.signal(Signal::SIGHUP);
    daemon.process.wait_for_log("nothing is reloaded").unwrap();
    host.control("status --check").succeeds();
}

#[test]
fn sighup_applies_the_file_but_a_flag_still_wins_and_a_restart_is_named() {
    let host = Host::new();
    start(&host, "disk = 'a=a.img'").stop();
    let mut daemon = host.start("--config file --admission never");
    let settings = "mode = 'write-back'\nadmission = 'on-miss'\nio-timeout = '5s'\ndisk = [{name = 'a', path = 'a.img', read-only = true}]";
    host.write("file", format!("{CACHE}{settings}"));
    daemon.process.signal(Signal::SIGHUP);
    daemon
        .process
        .wait_for_log("io-timeout is 30s, and in the file 5s; that needs a restart")
        .unwrap();
    let a = daemon.status("a");
    assert_eq!([&a["mode"], &a["admission"]], ["write-back", "never"]);
    assert_eq!(differences(&host), ["all io-timeout", "a read-only"]);
    mentions(
        &host.control("reload").succeeds(),
        &["Not applied: a: read-only is false, and in the file true; that needs a restart"],
    );
    assert_eq!(daemon.metric("configuration_differences", ""), 2.0);
}

#[test]
fn the_reload_that_renews_certificates_undoes_nothing_that_was_done_by_hand() {
    let host = Host::new();
    let daemon = start(&host, "disk = ['a=a.img', 'b=b.img']");
    host.control("set a --mode pass-through").succeeds();
    host.control("detach b").succeeds();
    host.control("reload --if-changed").succeeds();
    assert_eq!(differences(&host), ["a mode", "b disk"]);
    host.write("file", format!("{CACHE}ram = '1M'\ndisk = ['a=a.img', 'b=b.img']"));
    mentions(&host.control("reload --if-changed").succeeds(), &["ram is now 1 MiB"]);
    assert_eq!(daemon.status("b"), Value::Null);
    mentions(&host.control("reload").succeeds(), &["b is attached"]);
}

#[test]
fn a_change_by_hand_says_that_it_will_not_last_and_status_shows_it() {
    let host = Host::new();
    let daemon = start(&host, "disk = 'a=a.img'");
    let all = "--dirty-limit 20 --background-fill off --split equal --pin small=never --max-connections 9 \
        --drive-writes-per-day 2 --positioning-time 4ms --disk-bandwidth 100M --flash-cost 5 --max-dirty-age 1h \
        --memory-limit 1G --drain-at-stop --let-sleep on";
    for command in
        ["attach b=b.img", "set a --mode write-back --min-quota 2M", &format!("set {all}")]
    {
        mentions(&host.control(command).finished().stderr, &["will not last", "/file"]);
    }
    let found = differences(&host);
    for key in all.split(' ').filter_map(|it| it.strip_prefix("--")) {
        assert!(found.contains(&format!("all {key}")), "{key} is not in {found:?}");
    }
    assert_eq!(found[13..], ["a mode", "a min-quota", "b disk"]);
    ["set a --split auto", "set --max-quota 1M", "set a"]
        .iter()
        .for_each(|it| _ = host.control(it).fails_with(2));

    // A disk that was attached by hand is not taken from whoever may be about to use it.
    mentions(
        &host.control("reload").succeeds(),
        &["Not applied: b is served, and is not in the file"],
    );
    assert_eq!(differences(&host), ["b disk"]);
    assert_eq!(daemon.status("a")["mode"], "write-through");
    assert_eq!(host.control("detach b").finished().stderr, "");
    daemon.stop();

    let _daemon = host.start("--disk a=a.img");
    mentions(&host.control("set --ram 1M").finished().stderr, &["will not last"]);
    mentions(&host.control("reload").fails_with(1), &["--config"]);
}

#[test]
fn a_disk_with_a_client_stays_until_a_later_reload_and_a_renamed_one_moves() {
    let host = Host::new();
    let daemon = start(&host, "disk = ['a=a.img', 'b=b.img']");
    let mut client = daemon.connect("b");
    mentions(&reload(&host, "disk = 'new=a.img'").fails_with(1), &["b stays", "open connections"]);
    client.write(0, &[1; 512]).unwrap();
    assert_eq!(differences(&host), ["b disk"]);
    drop(client);
    mentions(&host.control("reload").succeeds(), &["b is detached"]);
}

#[test]
fn the_cache_follows_the_file_and_stays_warm_but_never_goes_back_to_a_replaced_device() {
    let host = Host::new();
    let rest = "admission = 'on-miss'\nram = 0\ndisk = 'a=a.img'";
    let daemon = start(&host, rest);
    daemon.warm("a", 4 * MIB);
    host.write(
        "file",
        format!("cache = 'cache'\ncache-size = '48M'\ncache-mirror = 'mirror'\n{rest}"),
    );
    host.control("reload").succeeds();
    let cache = || host.control("status --json").json()["cache"].take();
    assert_eq!(
        (&cache()["size_bytes"], cache()["members"].as_array().unwrap().len()),
        (&json!(48 * MIB), 2)
    );
    assert_eq!((daemon.flash_hit_ratio("a", 4 * MIB), differences(&host)), (1.0, Vec::new()));
    host.control("set --cache new").succeeds();
    host.control("reload").succeeds();
    assert_eq!(differences(&host), ["all cache"]);

    host.write(
        "file",
        format!("cache = 'new'\ncache-size = '40M'\ncache-mirror = 'mirror'\n{rest}"),
    );
    daemon.stop();
    let daemon = host.start("--config file");
    assert!(eventually(|| cache()["size_bytes"] == 40 * MIB));
    assert_eq!(daemon.flash_hit_ratio("a", 4 * MIB), 1.0);
}
