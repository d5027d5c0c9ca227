//! Starts without the SSD or without a disk, and their return.

use support::{
    Host, Ledger, LoopDevice, MIB, Mount, Nbd, Run, eventually, mentions, needs_root, noise,
};

const FLAGS: &str = "--ram 0 --admission on-miss";

#[test]
fn a_complete_disk_is_served_without_its_cache_and_takes_it_up_without_trusting_it() {
    let host = Host::new();
    let mut ledger = Ledger::create(&host, "a.img", 2 * MIB, 1);
    host.sparse_file("cache.img", 8 * MIB);
    let flags = format!("--disk a=a.img --cache cache.img {FLAGS}");
    let daemon = host.start(&flags);
    daemon.warm("a", 2 * MIB);
    daemon.stop();
    host.rename("cache.img", "away.img");
    host.refuses("--disk a=a.img --cache cahce.img", 1, &["check the path"]);
    let daemon = host.start(&flags);
    daemon.shows_fault("a", "cache-missing", "cache.img is missing");
    mentions(&host.control("status").succeeds(), &["MISSING"]);
    ledger.exercise(|| daemon.connect("a"), 10);
    host.rename("away.img", "cache.img");
    assert!(eventually(|| daemon.status("a")["state"] == "serving"));
    ledger.verify_export(daemon.connect("a"));
    daemon.warm("a", 2 * MIB);
    daemon.stop();
    let daemon = host.start(&flags);
    assert_eq!(daemon.flash_hit_ratio("a", 2 * MIB), 1.0);
    ledger.verify_export(daemon.connect("a"));
}

#[test]
fn only_a_disk_that_may_lack_dirty_data_waits_for_an_ssd_that_failed_to_mount() {
    needs_root!();
    let host = Host::new();
    ["a.img", "b.img"].iter().for_each(|file| drop(host.write(file, noise(1, MIB))));
    let ssd = LoopDevice::attach(&host.sparse_file("ssd.img", 32 * MIB)).unwrap();
    let mount = Mount::new_ext4(&host, ssd.path(), "ssd");
    let cache = "--cache ssd/cache --cache-size 8M --mode write-back";
    let flags = format!("--disk a=a.img --disk b=b.img {cache} {FLAGS}");
    let daemon = host.start(&flags);
    daemon.connect("a").write(0, &[1; 4096]).unwrap();
    daemon.stop();
    drop(mount);

    host.start(&format!("--disk b=b.img {cache}")).shows_fault("b", "cache-missing", "not mounted");
    let daemon = host.start(&flags);
    daemon.shows_fault("a", "refused", "may hold dirty data");
    let mut client = daemon.connect("b");
    client.write(0, &[2; 4096]).and_then(|()| client.flush()).unwrap();
    assert_eq!(host.read_at("b.img", 0, 4096), [2; 4096]);
    assert!(!host.path("ssd/cache").exists());

    let _mount = Mount::existing(&host, ssd.path(), "ssd");
    assert!(eventually(|| ["a", "b"].iter().all(|it| daemon.status(it)["state"] == "serving")));
    assert_eq!(daemon.connect("a").read(0, 4096).unwrap(), [1; 4096]);
    client.write(0, &[3; 4096]).and_then(|()| client.flush()).unwrap();
    assert_eq!(daemon.count("b", "dirty_bytes"), 4096);
    daemon.kill();
    mentions(&host.serve("--disk b=b.img").fails_with(1), &["may hold dirty data"]);
    assert_eq!(host.start(&flags).connect("b").read(0, 4096).unwrap(), [3; 4096]);
}

#[test]
fn a_cache_file_that_was_deleted_is_made_anew() {
    let host = Host::new();
    host.write("a.img", noise(1, MIB));
    let flags = "--disk a=a.img --cache cache.img --cache-size 8M";
    host.start(flags).stop();
    std::fs::remove_file(host.path("cache.img")).unwrap();
    assert_eq!(host.start(flags).status("a")["state"], "serving");
}

#[test]
fn a_missing_disk_is_served_when_it_appears_unless_it_is_another_or_was_detached() {
    let host = Host::new();
    ["a.img", "b.img", "c.img", "d.img"]
        .iter()
        .for_each(|file| drop(host.write(file, noise(1, MIB))));
    let disks = "--disk a=a.img --disk b=b.img --disk c=c.img --disk d=d.img";
    let flags = format!("{disks} --cache cache.img --cache-size 16M --mode write-back");
    let daemon = host.start(&flags);
    daemon.connect("a").write(0, &[1; 4096]).unwrap();
    daemon.stop();
    ["a", "b", "c"].iter().for_each(|name| host.rename(&format!("{name}.img"), name));
    let daemon = host.start(&flags);
    host.control("detach c").succeeds();
    host.rename("c", "c.img");
    host.write("b.img", noise(2, MIB));
    daemon.shows_fault("b", "refused", "may be another disk");
    host.rename("a", "a.img");
    assert!(eventually(|| daemon.status("a")["state"] == "serving"));
    assert_eq!(daemon.connect("a").read(0, 4096).unwrap(), [1; 4096]);
    // A script that attaches a disk on its return still succeeds.
    host.control("attach a=a.img").succeeds();
    assert!(daemon.status("c").is_null());
}

#[test]
fn a_cache_that_comes_late_and_full_is_shared_out_whole() {
    let host = Host::new();
    host.write("a.img", noise(1, 8 * MIB));
    host.sparse_file("cache.img", 8 * MIB);
    let flags = format!("--disk a=a.img --cache cache.img {FLAGS}");
    let daemon = host.start(&flags);
    daemon.warm("a", 5 * MIB);
    let quota_bytes = daemon.count("a", "quota_bytes");
    daemon.stop();
    host.rename("cache.img", "away.img");
    let daemon = host.start(&flags);
    host.rename("away.img", "cache.img");
    assert!(eventually(|| daemon.count("a", "quota_bytes") == quota_bytes));
}

#[test]
fn without_the_cache_a_name_still_follows_its_drive_and_never_leads_to_another() {
    needs_root!();
    let host = Host::new();
    let drives = [1, 2, 3].map(|seed| {
        LoopDevice::attach(&host.write(&format!("{seed}.img"), noise(seed, MIB))).unwrap()
    });
    host.sparse_file("cache.img", 8 * MIB);
    let flags = |a: usize, b: usize| {
        format!("--disk a={} --disk b={} --cache cache.img", drives[a], drives[b])
    };
    host.start(&flags(0, 1)).stop();
    host.rename("cache.img", "away.img");
    // The first drive has gone, and the others have moved up.
    let daemon = host.start(&flags(1, 2));
    assert!(daemon.connect("b").read(0, MIB) == Ok(noise(2, MIB)));
    assert!(Nbd::connect(&daemon.socket(), "a").is_err());
}
