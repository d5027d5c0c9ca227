//! Caches that come, move, change their size and go, and disks that grow, under clients that stay.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use support::cluster::{Cluster, DISK};
use support::{
    Host, Ledger, LoopDevice, MIB, Nbd, Process, Run, eventually, mentions, needs_root, noise,
};

#[test]
fn clients_stay_connected_while_a_cache_comes_changes_and_goes() {
    let host = Host::new();
    let mut ledger = Ledger::create(&host, "a.img", 16 * MIB, 1);
    let daemon = host.start("--disk a=a.img --ram 0");
    mentions(&host.control("set --cache-size 8M").fails_with(1), &["has no cache"]);
    let (mut clients, is_done) = ([(); 3].map(|()| daemon.connect("a")), AtomicBool::new(false));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(SeqCst) {
                assert_eq!(ledger.round(&mut clients, |_| ()), support::REQUESTS_PER_ROUND);
            }
        });
        let changes = [
            ("--cache one --cache-size 16M --mode write-back", 16),
            ("--cache-size 40M", 40),
            ("--cache-mirror two", 40),
            ("--cache-size 10M", 10),
            ("--cache three --cache-size 24M", 24),
            ("--cache-mirror off", 24),
            ("--cache off", 0),
            ("--cache one --cache-mirror two --cache-size 12M", 12),
        ];
        let outcomes = changes.map(|(flags, size_mib)| {
            let finished = host.control(&format!("set {flags}")).finished();
            (finished, size_mib, host.control("status --json").finished().json())
        });
        is_done.store(true, SeqCst);
        for (finished, size_mib, status) in outcomes {
            let status = status.unwrap();
            assert!(finished.status.success(), "{finished:#?}");
            assert_eq!(status["cache"]["size_bytes"].as_u64().unwrap_or(0), size_mib * MIB);
            assert_eq!(status["disks"][0]["faults"], serde_json::json!([]));
            assert_eq!(status["disks"][0]["mode"] == "write-back", size_mib > 0);
        }
    });
    assert_eq!(fs::metadata(host.path("three")).unwrap().len(), 24 * MIB);
    mentions(&host.ringcache("check three").succeeds(), &["No dirty data"]);
    ledger.exercise(|| daemon.connect("a"), 2);
    daemon.kill();
    let daemon = host.start("--disk a=a.img --cache two");
    ledger.verify_export(daemon.connect("a"));
    host.control("set --cache off").succeeds();
    ledger.verify(&host.read("a.img"));
    daemon.kill();
    ledger.verify_export(host.start("--disk a=a.img").connect("a"));
}

#[test]
fn a_change_of_size_keeps_the_cache_warm_and_its_dirty_data_also_at_a_start() {
    let host = Host::new();
    host.write("a.img", noise(1, 64 * MIB));
    let flags = |size: &str| {
        format!(
            "--disk a=a.img --cache one --cache-size {size} --ram 0 --admission on-miss --mode write-back"
        )
    };
    let mut daemon = host.start(&flags("32M"));
    daemon.warm("a", 12 * MIB);
    daemon.connect("a").write(60 * MIB, &[7; 4096]).unwrap();
    for (size_mib, restarts) in [(96, false), (24, false), (128, true), (20, true)] {
        if restarts {
            daemon.stop();
            daemon = host.start(&flags(&format!("{size_mib}M")));
        } else {
            host.control(&format!("set --cache-size {size_mib}M")).succeeds();
        }
        assert!(eventually(|| fs::metadata(host.path("one")).unwrap().len() == size_mib * MIB));
        assert_eq!(daemon.flash_hit_ratio("a", 12 * MIB), 1.0, "{size_mib}");
        assert_eq!(daemon.connect("a").read(60 * MIB, 4096).unwrap(), [7; 4096]);
    }
    host.control("set --cache-size 80M").succeeds();
    daemon.warm("a", 56 * MIB);
    for size in ["1M", "17T"] {
        mentions(&host.control(&format!("set --cache-size {size}")).fails_with(1), &["cannot"]);
    }
    daemon.stop();
    host.ringcache("check one").succeeds();
}

#[test]
fn the_cache_stays_while_a_disk_that_is_away_has_dirty_data_in_it() {
    let host = Host::new();
    ["a.img", "b.img"].iter().for_each(|name| drop(host.sparse_file(name, MIB)));
    let flags = "--disk a=a.img --cache one --cache-size 8M --mode write-back";
    let daemon = host.start(&format!("{flags} --disk b=b.img"));
    daemon.connect("b").write(0, &[7; 512]).unwrap();
    daemon.stop();
    let daemon = host.start(flags);
    for change in ["--cache off", "--cache two"] {
        mentions(&host.control(&format!("set {change}")).fails_with(1), &["b is not served"]);
    }
    host.control("set --cache-mirror two --cache-size 16M").succeeds();
    daemon.kill();
    let daemon = host.start("--disk b=b.img --cache two");
    assert_eq!(daemon.connect("b").read(0, 512).unwrap(), [7; 512]);
}

#[test]
fn a_cache_that_is_missing_is_not_removed_while_a_disk_waits_for_its_dirty_data() {
    let host = Host::new();
    ["a.img", "b.img"].iter().for_each(|name| drop(host.sparse_file(name, MIB)));
    let flags = "--disk a=a.img --disk b=b.img --cache one --mode write-back --drain-rate 1";
    let daemon = host.start(&format!("{flags} --cache-size 8M"));
    daemon.connect("b").write(0, &[7; 8192]).unwrap();
    host.control("detach a").succeeds();
    daemon.stop();
    host.write("one", noise(1, 8 * MIB));
    let _daemon = host.start(flags);
    mentions(&host.control("set --cache off").fails_with(1), &["b may have dirty data"]);
    host.control("attach b=b.img --discard-dirty b").succeeds();
    host.control("set --cache off").succeeds();
}

#[test]
fn a_shrink_ends_when_the_dirty_data_that_does_not_fit_cannot_be_drained() {
    let host = Host::new();
    host.sparse_file("a.img", 32 * MIB);
    let flags = "--disk a=a.img --cache one --ram 0 --drain-rate 1";
    let daemon = host.start(&format!("{flags} --cache-size 64M --mode write-back"));
    let mut client = daemon.connect("a");
    (0..22 * 16).for_each(|nth| client.write(nth * 37 % 512 * 65536, &noise(nth, 65536)).unwrap());
    daemon.stop();
    let _daemon = host.start(&format!("{flags} --read-only"));
    mentions(&host.control("set --cache-size 24M").fails_with(1), &["cannot be drained"]);
}

#[test]
fn a_resized_cache_on_a_resized_device_opens_without_its_first_sector() {
    needs_root!();
    for (cache_mib, device_mib) in [(10, 12), (24, 32)] {
        let host = Host::new();
        host.sparse_file("a.img", MIB);
        let ssd = LoopDevice::attach(&host.sparse_file("ssd.img", 16 * MIB)).unwrap();
        let resize_device = || {
            host.resize("ssd.img", device_mib * MIB);
            host.tool(&format!("losetup --set-capacity {ssd}")).succeeds();
        };
        let flags = format!("--disk a=a.img --cache {ssd} --mode write-back --drain-rate 1");
        let daemon = host.start(&flags);
        daemon.connect("a").write(0, &[7; 8192]).unwrap();
        (device_mib > 16).then(resize_device);
        host.control(&format!("set --cache-size {cache_mib}M")).succeeds();
        resize_device();
        daemon.stop();
        host.start(&flags).stop();
        host.write_at(&ssd.to_string(), 0, &[0; 512]);
        assert_eq!(host.start(&flags).connect("a").read(0, 8192).unwrap(), [7; 8192]);
    }
}

#[test]
fn a_smaller_ssd_shrinks_the_cache_and_a_larger_one_is_used_whole() {
    needs_root!();
    let host = Host::new();
    host.write("a.img", noise(1, 8 * MIB));
    let [medium, small, large] = [24, 16, 48].map(|mib| {
        LoopDevice::attach(&host.sparse_file(&format!("{mib}.img"), mib * MIB)).unwrap()
    });
    let daemon =
        host.start(&format!("--disk a=a.img --cache {medium} --ram 0 --admission on-miss"));
    daemon.warm("a", 8 * MIB);
    for (device, size_mib) in [(&small, 16), (&large, 48)] {
        host.control(&format!("set --cache {device}")).succeeds();
        assert_eq!(host.control("status --json").json()["cache"]["size_bytes"], size_mib * MIB);
        assert_eq!(daemon.flash_hit_ratio("a", 8 * MIB), 1.0);
    }
    mentions(&host.control("set --cache-size 64M").fails_with(1), &["has 48 MiB"]);
    host.resize("48.img", 64 * MIB);
    host.tool(&format!("losetup --set-capacity {large}")).succeeds();
    host.control("set --cache-size 64M").succeeds();
}

#[test]
fn a_disk_that_grows_keeps_its_dirty_and_clean_data() {
    let host = Host::new();
    let mut expected = noise(1, 4 * MIB + 512);
    host.write("a.img", &expected);
    let flags = "--disk a=a.img --cache one --cache-size 16M --ram 1M --admission on-miss --mode write-back";
    let mut daemon = host.start(flags);
    daemon.warm("a", 4 * MIB);
    let mut old_client = daemon.connect("a");
    old_client.read(4 * MIB, 512).unwrap();
    for (size_mib, how) in [(6, "resize"), (7, "kill"), (8, "stop")] {
        let end = expected.len();
        daemon.connect("a").write(end as u64 - 512, &[size_mib; 512]).unwrap();
        expected[end - 512..].fill(size_mib);
        expected.resize(usize::from(size_mib) << 20, 0);
        if how == "resize" {
            host.resize("a.img", expected.len() as u64);
            mentions(&host.control("resize a").succeeds(), &["a has 6 MiB"]);
            assert!(old_client.read(0, 512).unwrap() == expected[..512]);
        } else {
            if how == "kill" {
                daemon.kill()
            } else {
                drop(daemon.stop())
            }
            host.resize("a.img", expected.len() as u64);
            daemon = host.start(flags);
        }
        assert_eq!(Nbd::describe(&daemon.socket(), "a").unwrap().0, expected.len() as u64);
        assert!(
            daemon.count("a", "dirty_bytes") > 0 && daemon.count("a", "cached_bytes") > 3 * MIB
        );
        assert!(daemon.connect("a").read_all(0..expected.len() as u64).unwrap() == expected);
    }
    host.resize("a.img", 5 * MIB);
    mentions(&host.control("resize a").fails_with(1), &["has shrunk from 8 MiB to 5 MiB"]);
    mentions(&host.control("resize b").fails_with(1), &["no disk named"]);
    daemon.kill();
    host.refuses(flags, 1, &["it has shrunk"]);
}

#[test]
fn an_nbd_disk_grows_with_its_unflushed_writes() {
    let host = Host::new();
    host.sparse_file("a.img", MIB);
    let _server = host.nbd_server("", "");
    let daemon = host.start("--disk a=nbd+unix:///?socket=store.sock");
    let mut client = daemon.connect("a");
    client.write(0, &[1; 512]).unwrap();
    host.resize("a.img", 2 * MIB);
    host.control("resize a").succeeds();
    daemon.connect("a").write(2 * MIB - 512, &[2; 512]).unwrap();
    client.flush().unwrap();
    assert_eq!(host.read_at("a.img", 2 * MIB - 512, 512), [2; 512]);
}

#[test]
fn a_resize_does_not_end_a_server_that_lives_for_one_connection() {
    let host = Host::new();
    host.write("a.img", noise(1, MIB));
    let _server =
        Process::spawn(host.tool("qemu-nbd -f raw -e 2 a.img -k").arg(host.path("store.sock")))
            .unwrap();
    assert!(eventually(|| host.path("store.sock").exists()));
    let daemon = host.start("--disk a=nbd+unix:///?socket=store.sock");
    host.control("resize a").succeeds();
    assert!(daemon.connect("a").read_all(0..MIB) == Ok(noise(1, MIB)));
}

#[test]
fn gateways_and_nodes_follow_a_disk_that_grows_and_keep_their_clients() {
    ["--cache one --cache-size 8M", ""].into_iter().for_each(follow_growth);
}

fn follow_growth(home_flags: &str) {
    let mut cluster = Cluster::start(4 * MIB, home_flags, &["a --ram 16M"], 1);
    let mut old_client = cluster.gateways[0].connect();
    for (size_bytes, restarts) in [(300 * MIB, false), (600 * MIB, true)] {
        if restarts {
            cluster.home.stop();
        }
        cluster.home.host.resize("data.img", size_bytes);
        match restarts {
            true => cluster.home.restart(),
            false => drop(cluster.home.host.control(&format!("resize {DISK}")).succeeds()),
        }
        for member in [&cluster.gateways[0], &cluster.nodes[0]] {
            assert!(eventually(|| member.status()["disks"][0]["size_bytes"] == size_bytes));
        }
        let mut client = cluster.gateways[0].connect();
        for byte in [1, 2] {
            client.write(size_bytes - 4096, &[byte; 4096]).unwrap();
            let mut read =
                || assert_eq!(client.read(size_bytes - 4096, 4096).unwrap(), [byte; 4096]);
            assert!(eventually(|| cluster.gateways[0].node_share(&mut read) > 0.0));
        }
        assert!(old_client.read(0, 512).unwrap() == noise(1, 4 * MIB)[..512]);
    }
}
