//! Categories from the kernel, on a ublk device.

use serde_json::Value;
use support::guest::Guest;
use support::needs_guest;

use super::{DEVICE, SERVE, machine};

const VERSION_2: &str = "/sys/fs/cgroup";

/// Returns a function: `as GROUP COMMAND...` runs in that cgroup of the hierarchy at `root`.
fn serve_with_cgroups(guest: &mut Guest, root: &str, flags: &str) -> String {
    guest.run(&format!(
        "mkdir {root}/{{database,backup}}.service
        {SERVE} --ublk --probe on --positioning-time 10ms --disk-bandwidth 200MB {flags}"
    ));
    format!("as() {{ (echo $BASHPID > {root}/$1/cgroup.procs; shift; \"$@\") > /dev/null; }}")
}

fn categories(status: &Value) -> &[Value] {
    status["disks"][0]["tuning"]["categories"].as_array().unwrap()
}

/// The share of a category that is written to flash at its first miss.
fn admitted_at_once(status: &Value, name: &str) -> f64 {
    let category = categories(status).iter().find(|it| it["name"] == name);
    let shares = category.expect(name)["shares"].as_object().unwrap().iter();
    let eager =
        shares.filter(|(policy, _)| policy.contains("on-miss") || policy.contains("on-write"));
    eager.map(|(_, share)| share.as_f64().unwrap()).sum()
}

#[test]
fn a_backup_and_a_database_get_different_policies_unasked() {
    needs_guest!();
    let machine = machine();
    let mut guest = machine.boot();
    let helper = serve_with_cgroups(&mut guest, VERSION_2, "");
    // Their requests are alike. Only the database comes back to its blocks.
    let fio = format!("fio --name=a --filename={DEVICE} --direct=1 --rw=randread --bs=64k");
    let status = guest.json(&format!(
        "{helper}
        as database.service {fio} --size=8m --loops=12 &
        as backup.service {fio} --offset=16m --io_size=128m
        wait $!
        ringcache status --json"
    ));
    assert!(admitted_at_once(&status, "backup.service/random/large") < 0.1, "{status:#}");
    assert!(admitted_at_once(&status, "database.service/random/large") > 0.9, "{status:#}");
    guest.assert_healthy();
}

#[test]
fn version_1_names_owners_too_and_a_rule_pins_them() {
    needs_guest!();
    let machine = machine();
    let mut guest = machine.boot();
    guest.run(&format!(
        "echo -io > {VERSION_2}/cgroup.subtree_control
        mkdir /run/blkio
        await mount -t cgroup -o blkio none /run/blkio"
    ));
    let flags = "--admission on-miss --pin backup.service=never";
    let helper = serve_with_cgroups(&mut guest, "/run/blkio", flags);
    let mut cached_after = |group: &str, skipped: u32| {
        let status = guest.json(&format!(
            "{helper}
            as {group} dd if={DEVICE} iflag=direct bs=64k count=32 skip={skipped}
            ringcache status --json"
        ));
        status["disks"][0]["cached_bytes"].as_u64().unwrap() >> 20
    };
    assert_eq!(cached_after("backup.service", 100), 0);
    assert_eq!(cached_after("database.service", 200), 2);
    guest.assert_healthy();
}

#[test]
fn writeback_metadata_and_read_ahead_keep_their_owner() {
    needs_guest!();
    let machine = machine();
    let mut guest = machine.boot();
    let helper = serve_with_cgroups(&mut guest, VERSION_2, "");
    let status = guest.json(&format!(
        "{helper}
        mkfs.ext4 -q -E nodiscard {DEVICE}
        mount {DEVICE} /mnt
        as database.service dd if=/dev/zero of=/mnt/file bs=1M count=24
        mkdir /mnt/{{1..200}}
        umount /mnt
        mount -t ext4 {DEVICE} /mnt
        as backup.service ls -R /mnt
        as backup.service cat /mnt/file
        ringcache status --json"
    ));
    let names: Vec<&str> =
        categories(&status).iter().map(|it| it["name"].as_str().unwrap()).collect();
    for part in ["database.service/", "backup.service/read-ahead/", "backup.service/metadata/"] {
        assert!(names.iter().any(|name| name.contains(part)), "{part} is not in {names:?}");
    }
    guest.assert_healthy();
}
