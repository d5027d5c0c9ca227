//! `ringcache doctor`.

use serde_json::Value;
use support::{Host, MIB, Run, mentions, needs_root};

fn check(report: &Value, name: &str) -> Value {
    let mut checks = report["checks"].as_array().unwrap().iter();
    checks.find(|check| check["name"] == name).expect("the check is there").clone()
}

#[test]
fn it_covers_the_host_and_whatever_lacks_has_a_remedy() {
    let host = Host::new();
    let (report, text) =
        (host.ringcache("doctor --json").json(), host.ringcache("doctor").succeeds());
    assert_eq!(report["can_serve"], true);
    for name in ["kernel", "io_uring", "btf", "probe", "ublk", "nbd", "privileges", "locked-memory"]
    {
        let check = check(&report, name);
        assert_eq!(check["ok"] == true, check["remedy"].is_null(), "{check}");
        mentions(&text, &[name, check["remedy"].as_str().unwrap_or_default()]);
    }
    // Where it says no, so does the daemon.
    if check(&report, "ublk")["ok"] == false {
        host.sparse_file("a.img", MIB);
        host.refuses("--disk a=a.img --ublk", 1, &["ublk"]);
    }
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
