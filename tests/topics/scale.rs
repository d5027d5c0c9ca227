//! Many disks, large caches and little memory.

use support::{Daemon, GIB, Host, KIB, MIB, Run, eventually, mentions, needs_root};

fn disk_flags(host: &Host, count: u64) -> String {
    let flag = |nth| {
        host.sparse_file(&format!("d{nth}"), 64 * MIB);
        format!(" --disk d{nth}=d{nth}")
    };
    (0..count).map(flag).collect()
}

#[test]
fn two_hundred_disks_share_a_few_threads_and_little_locked_memory() {
    needs_root!();
    let host = Host::new();
    let limits = "prlimit --memlock=8388608 setpriv --bounding-set=-ipc_lock --reuid=48879";
    host.tool("chmod 777 .").succeeds();
    std::fs::copy(support::ringcache().get_program(), host.path("ringcache")).unwrap();
    let serve = host.serve(&disk_flags(&host, 200));
    host.tool("chown -R 48879 .").succeeds();
    let daemon =
        Daemon::start(&host, host.tool(&format!("{limits} ./ringcache")).args(serve.get_args()));
    for nth in 0..200 {
        daemon.connect(&format!("d{nth}")).read(0, 4 * KIB).unwrap();
    }
    let threads =
        || std::fs::read_dir(format!("/proc/{}/task", daemon.process.id())).unwrap().count();
    let cores = std::thread::available_parallelism().unwrap().get();
    assert!(eventually(|| threads() <= cores + 16), "{}", threads());
    daemon.stop();
}

#[test]
fn too_many_disks_are_refused_by_a_check_too() {
    let host = Host::new();
    let log = host.serve(&format!("--check {}", disk_flags(&host, 257))).fails_with(2);
    mentions(&log, &["at most 256 disks"]);
}

#[test]
fn the_largest_cache_is_replayed_in_little_memory() {
    let host = Host::new();
    host.write("trace", "time_us,op,offset,length\n0,R,0,4096\n9,R,0,4096\n");
    let replay = host.ringcache("replay trace --json --cache-size 16T --ram 0 --admission on-miss");
    let report = host.wrap(&format!("prlimit --as={GIB}"), &replay).json();
    assert_eq!(report["disk_read_ops"], 1, "{report}");
}

#[test]
fn the_busy_disk_gets_the_ram_tier() {
    let host = Host::new();
    let daemon = host.start(&format!("--ram 48M {}", disk_flags(&host, 24)));
    let mut client = daemon.connect("d7");
    assert!(eventually(|| {
        let before_bytes = daemon.count("d7", "ram_read_bytes");
        client.read_all(0..40 * MIB).unwrap();
        daemon.count("d7", "ram_read_bytes") - before_bytes == 40 * MIB
    }));
    let quotas = (0..24).map(|nth| daemon.count(&format!("d{nth}"), "ram_quota_bytes"));
    assert!(quotas.sum::<u64>() <= 48 * MIB);
}

#[test]
fn scattered_blocks_beyond_the_memory_limit_are_evicted() {
    let host = Host::new();
    let offsets = (0..600_000_u64).map(|nth| format!("{nth},R,{},4096\n", nth * 8 * KIB));
    host.write("trace", format!("time_us,op,offset,length\n{}", offsets.collect::<String>()));
    let quota_bytes = |flags: &str| {
        let replay =
            format!("replay trace --json --cache-size 4G --ram 0 --admission on-miss {flags}");
        host.ringcache(&replay).json()["disks"][0]["quota_bytes"].as_u64().unwrap()
    };
    assert!(quota_bytes("") > 3 * GIB);
    assert!((GIB / 2..2 * GIB).contains(&quota_bytes("--memory-limit 145M")));
}

#[test]
fn a_large_cache_is_whole_again_after_a_kill() {
    let host = Host::new();
    let cache = host.sparse_file("cache", 5 * GIB);
    host.write("a", support::noise(1, 96 * MIB));
    let flags = format!("--disk a=a --cache {} --ram 0 --admission on-miss", cache.display());
    let daemon = host.start(&flags);
    daemon.warm("a", 96 * MIB);
    daemon.stop();
    for round in 1..=2 {
        let daemon = host.start(&flags);
        let mut client = daemon.connect("a");
        client.write(round * MIB, &[round as u8; 4096]).unwrap();
        let left = || daemon.count("a", "unloaded_bytes") + daemon.count("a", "unverified_bytes");
        assert!(eventually(|| left() == 0 && daemon.log().contains("the index is loaded")));
        assert!(daemon.flash_hit_ratio("a", 96 * MIB) > 0.98);
        assert!(client.read_all(0..96 * MIB).unwrap() == host.read("a"));
        daemon.kill();
    }
}
